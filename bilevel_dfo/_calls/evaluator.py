"""The one place that calls the user's functions: counts, budgets, the cache, workers and the checkpoint."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from .._input.settings import Settings
from .._linalg import Array
from .._report.status import Status, Stop
from .batch import Batch, Workers, key_of
from .checkpoint import Checkpoint
from .threads import Environment


@dataclass
class Channel:
    """One function of a point, and all that it has returned. `name` and the records are stored in checkpoints."""

    name: str
    call: Callable[[Array], Array]
    limit: float = math.inf
    exhausted: Status = Status.MAXFEV
    costly: bool = False  # whether it goes to the workers
    count: int = 0
    records: dict[bytes, Array] = field(default_factory=dict)


class Evaluator:
    """By itself it is serial and holds nothing open. The driver lends it workers and a checkpoint."""

    def __init__(self, settings: Settings) -> None:
        self.environment = Environment()
        self.deadline = time.monotonic() + settings.maxtime
        self.workers: Workers | None = None
        self.checkpoint: Checkpoint | None = None
        self.on_record: Callable[[], None] | None = None

    def evaluate(self, channel: Channel, points: Array) -> list[Array]:
        """The records at `points`. If the budget covers only some, those are made before the run is stopped."""
        points = points + 0.0  # -0.0 and 0.0 are one point
        keys = [key_of(point) for point in points]
        missing = {key: point for key, point in zip(keys, points) if key not in channel.records}
        if missing:
            affordable = int(min(len(missing), channel.limit - channel.count))
            jobs = list(missing.items())[:affordable]
            if self.checkpoint is not None:
                jobs = [(key, point) for key, point in jobs if not self._replay(self.checkpoint, channel, key)]
            if jobs:
                with self.environment.user():
                    self._run(channel, jobs)
            if affordable < len(missing):
                raise Stop(channel.exhausted)
        return [channel.records[key] for key in keys]

    def _replay(self, checkpoint: Checkpoint, channel: Channel, key: bytes) -> bool:
        """A stored record counts as a call, so that a resumed run decides as the unbroken one did."""
        record = checkpoint.take(channel.name, key)
        if record is None:
            return False
        channel.count += 1
        channel.records[key] = record
        if self.on_record is not None:
            self.on_record()
        return True

    def _run(self, channel: Channel, jobs: list[tuple[bytes, Array]]) -> None:
        if self.workers is not None and channel.costly and len(jobs) >= self.workers.smallest_batch:
            self._run_on(self.workers, channel, dict(jobs))
            return
        for key, point in jobs:
            if self._is_late(channel):
                raise Stop(Status.MAXTIME)
            channel.count += 1
            self._keep(channel, key, point, channel.call(point))

    def _run_on(self, workers: Workers, channel: Channel, points: dict[bytes, Array]) -> None:
        def count() -> None:
            channel.count += 1

        if self._is_late(channel):
            raise Stop(Status.MAXTIME)
        with Batch(channel.call, points, count, partial(self._keep, channel), partial(self._is_late, channel)) as batch:
            workers.run(batch)
        batch.check()

    def _is_late(self, channel: Channel) -> bool:
        return channel.count > 0 and time.monotonic() > self.deadline  # the start is always evaluated

    def _keep(self, channel: Channel, key: bytes, point: Array, record: Array) -> None:
        channel.records[key] = record
        if self.checkpoint is not None:
            self.checkpoint.store(channel.name, point, record)
        if self.on_record is not None:
            self.on_record()
