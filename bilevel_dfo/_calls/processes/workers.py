"""What a pool of processes and a user's map have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ..batch import Batch, Call, Outcome
from .draws import Draws


class Workers(ABC):
    """They make the `calls` of some channels, by name. Nothing is started before the first batch."""

    def __init__(self, calls: dict[str, Call]) -> None:
        self.calls, self.draws = calls, Draws([*calls.values()])

    @abstractmethod
    def run(self, batch: Batch) -> None:
        """Make its calls, and hand each outcome to `_finish`."""

    def _finish(self, batch: Batch, outcome: Outcome) -> None:
        self.draws.used |= outcome.used
        batch.finish(outcome)

    def remark(self) -> str:
        """For the result's message."""
        return ""

    def close(self) -> None:
        self.draws.move_on()
