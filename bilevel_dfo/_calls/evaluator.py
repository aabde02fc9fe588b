"""The one place that calls the user's functions: counts, budgets, the cache, workers and the checkpoint."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing

from .._input.settings import Settings
from .._linalg import Array
from .._report.status import Status, Stop
from .batch import Batch, Channel, key_of
from .checkpoint.replay import Replay
from .environment import Environment
from .interrupts import Interrupts
from .processes.workers import Workers

# A map copies, pickles or queues all that it is given. These bound that, and still fill a large cluster.
BATCH_POINTS = 4096
BATCH_NUMBERS = 2**20
NEW_CALLS_SHARE = 0.5  # of maxtime is left for new calls however long the replay took, so that each job advances


class Evaluator:
    """By itself it is serial and holds nothing open. The driver lends it workers and a checkpoint's replay."""

    def __init__(self, settings: Settings) -> None:
        self.environment, self.interrupts = Environment(), Interrupts()
        self._maxtime, self.deadline = settings.maxtime, time.monotonic() + settings.maxtime
        self.workers: Workers | None = None
        self.replay: Replay | None = None
        self.on_record: Callable[[], None] = lambda: None
        self.channels: dict[str, Channel] = {}  # but for the local ones
        self._has_caught_up = False
        self._sent: set[str] = set()  # the channels that have had a batch

    def add(self, channel: Channel) -> Channel:
        if not channel.is_local:
            self.channels[channel.name] = channel
        return channel

    def evaluate(self, channel: Channel, points: Array) -> list[Array]:
        """The records at `points`. If the budget covers only some, those are made before the run is stopped."""
        keys = [key_of(point + 0.0) for point in points]  # -0.0 and 0.0 are one point
        missing = {key: i for i, key in enumerate(keys) if key not in channel.records}
        if missing:
            affordable = int(min(len(missing), channel.limit - channel.count))
            jobs = list(missing)[:affordable]
            if self.replay is not None and not channel.is_local:
                jobs = self._unstored(self.replay, channel, {key: points[missing[key]] for key in jobs})
            workers = self.workers if self.workers and channel.name in self.workers.calls else None
            while jobs:
                # A first call alone shows which generators the function draws from, before its copies all draw alike.
                is_first = workers is not None and workers.draws.is_in_doubt and channel.name not in self._sent
                size = 1 if is_first else max(1, min(BATCH_POINTS, BATCH_NUMBERS // max(points.shape[1], 1)))
                with self.environment.user():
                    self._run(channel, {key: points[missing[key]] + 0.0 for key in jobs[:size]}, workers)
                del jobs[:size]
            if affordable < len(missing):
                raise Stop(channel.exhausted)
        return [channel.records[key] for key in keys]

    def _unstored(self, replay: Replay, channel: Channel, points: dict[bytes, Array]) -> list[bytes]:
        """A stored record counts as a call, so that a resumed run decides as the unbroken one did."""
        for key, point in points.items():
            if (record := replay.take(channel.name, point)) is not None:
                channel.count += 1
                channel.records[key] = record
                self.on_record()
        if unstored := [key for key in points if key not in channel.records]:
            replay.admit(len(unstored))
            if not self._has_caught_up:
                self.deadline = max(self.deadline, time.monotonic() + NEW_CALLS_SHARE * self._maxtime)
                self._has_caught_up = not replay.is_behind
        return unstored

    def _run(self, channel: Channel, points: dict[bytes, Array], workers: Workers | None) -> None:
        if self._is_late(channel):
            raise Stop(Status.MAXTIME)
        self._sent.add(channel.name)
        batch = Batch(channel, points, self._keep, self._is_late, self.interrupts, self.environment.failing)
        with closing(batch):
            (workers.run if workers else Batch.run_here)(batch)
        batch.check()

    def _is_late(self, channel: Channel) -> bool:
        """The start is always evaluated, and so is all that a replay needs on its way to the first new call."""
        is_replaying = self.replay is not None and not self._has_caught_up and channel.is_local
        return channel.count > 0 and not is_replaying and time.monotonic() > self.deadline

    def _keep(self, channel: Channel, point: Array, record: Array, is_sound: bool) -> None:
        if self.replay is not None and is_sound and not channel.is_local:
            self.replay.store(channel.name, point, record)
        self.on_record()
