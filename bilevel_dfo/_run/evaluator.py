"""The one place that calls the user's functions: counts, budgets and the cache."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import blake2b

from .._core.linalg import Array
from .settings import Settings
from .status import Status, Stop
from .threads import Environment


@dataclass
class Channel:
    """One function of a point, and all that it has returned."""

    name: str
    call: Callable[[Array], Array]
    limit: float = math.inf
    exhausted: Status = Status.MAXFEV
    count: int = 0
    # Keyed by a digest, so that an entry's size does not depend on the number of variables.
    records: dict[bytes, Array] = field(default_factory=dict)


class Evaluator:
    def __init__(self, settings: Settings) -> None:
        self.environment = Environment()
        self.deadline = time.monotonic() + settings.maxtime

    def evaluate(self, channel: Channel, points: Array) -> list[Array]:
        """The records at `points`. If the budget covers only some, those are made before the run is stopped."""
        points = points + 0.0  # -0.0 and 0.0 are one point
        keys = [blake2b(point.tobytes(), digest_size=16).digest() for point in points]
        missing = {key: point for key, point in zip(keys, points) if key not in channel.records}
        if missing:
            affordable = int(min(len(missing), channel.limit - channel.count))
            with self.environment.user():
                self._run(channel, list(missing.items())[:affordable])
            if affordable < len(missing):
                raise Stop(channel.exhausted)
        return [channel.records[key] for key in keys]

    def _run(self, channel: Channel, batch: list[tuple[bytes, Array]]) -> None:
        for key, point in batch:
            if channel.count and time.monotonic() > self.deadline:  # the start is always evaluated
                raise Stop(Status.MAXTIME)
            channel.count += 1
            channel.records[key] = channel.call(point)
