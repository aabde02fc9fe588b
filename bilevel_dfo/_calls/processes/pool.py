"""The processes behind an integer `workers`, or `timeout`. One that dies or overruns costs only its own point.

Executors, loky's too, do not serve here: one death breaks all running calls, and none can end a single call.
"""

from __future__ import annotations

import math
import os
import pickle
import sys
import time
from collections import deque
from functools import partial
from multiprocessing.connection import wait

import numpy as np

from ..._input.settings import Settings, warn
from ..batch import Batch, Channel, Outcome
from ..interrupts import SETTLE
from .keeper import POLL
from .process import Loss, WorkerProcess, start_context
from .serve import require_picklable, rest_openmp, serve
from .workers import Workers

GRACE = 2.0  # seconds for a call to end, or to clean up, before force is used
FALSE_STARTS = 3  # for each worker, in a row. More are no accident: the processes cannot start at all
WINDOWS_WORKERS = 30  # it waits on 63 pipes at most, and each has two
GUARD = ' They import your script, so put its work under `if __name__ == "__main__":`.'


class Pool(Workers):
    """Forks take all channels. Other processes need pickles, and so take only the costly ones."""

    def __init__(self, settings: Settings, channels: dict[str, Channel]) -> None:
        self._context = start_context()
        self._forks = self._context.get_start_method() == "fork"
        costly = {name: channel.call for name, channel in channels.items() if channel.costly}
        if settings.workers != 1 or not self._forks:  # a parallel script should run on any platform
            require_picklable([function for call in costly.values() for function in call.functions])
        super().__init__(costly | {name: channel.call for name, channel in channels.items() if self._forks})
        # A worker gets those two once, since `args` may be large. A fork has them already.
        self._pickled = b"" if self._forks else pickle.dumps((self.calls, self.draws))
        self._size, self._timeout = _size(settings.workers), settings.timeout
        self._patient = settings.checkpoint is not None  # after an error, running calls finish if they will be kept
        self._losses: dict[str, set[str]] = {}  # their causes, by channel
        self._returned: set[str] = set()  # the channels of which some call has
        self._workers: list[WorkerProcess] = []
        self._busy: dict[WorkerProcess, bytes] = {}  # with the key of its point
        self._starts = self._false_starts = 0

    def run(self, batch: Batch) -> None:
        waiting, give_up = deque(batch.points), math.inf
        # No call waits in a queue, so each is counted as it starts, and none starts after maxtime or an error.
        while (waiting or self._busy) and time.monotonic() < give_up:
            if waiting and len(self._busy) < self._size:
                if batch.begin(key := waiting.popleft()):
                    self._submit(batch, key)
                continue
            self._collect(batch)
            if batch.failures and not self._patient:
                give_up = min(give_up, time.monotonic() + GRACE)

    def _submit(self, batch: Batch, key: bytes) -> None:
        worker = next((worker for worker in self._workers if worker not in self._busy), None)
        if worker is None:
            self._starts += 1
            grace = min(GRACE, self._timeout)  # cleaning up may take no longer than a whole call
            kit, stuck = ((self.calls, self.draws), rest_openmp()) if self._forks else (None, [])
            work = partial(serve, kit, np.geterr(), stuck, self._starts)
            worker = WorkerProcess(self._context, work, self._pickled, self._timeout, grace)
            self._workers.append(worker)  # first, so that it is closed even if Ctrl-C comes now
            worker.start()
        self._busy[worker] = key
        worker.submit(batch.channel.name, batch.points[key], self.draws.used)

    def _collect(self, batch: Batch) -> None:
        left = min(worker.deadline for worker in self._busy) - time.monotonic()
        ready = wait([pipe for worker in self._busy for pipe in worker.pipes], min(max(left, 0.0), POLL))
        for worker in list(self._busy):
            if (news := worker.collect(ready)) is None:
                continue
            key = self._busy.pop(worker)
            if isinstance(news, Outcome):
                self._returned.add(batch.channel.name)
                self._false_starts = 0
                self._finish(batch, news)
            else:
                worker.close()
                self._workers.remove(worker)
                (self._fail if news.begun else self._retry)(batch, key, news)

    def _fail(self, batch: Batch, key: bytes, loss: Loss) -> None:
        if self._patient:  # a scheduler that ends the whole job may have reached the worker first
            time.sleep(SETTLE)
        batch.finish(Outcome(key, np.array([np.nan])))
        name, is_first, self._false_starts = batch.channel.name, not self._losses, 0
        self._losses.setdefault(name, set()).add(loss.cause)
        if is_first:
            end = self.calls[name].functions[0].pieces[-1].stop  # a solve's point goes on with its tolerance
            where = np.array2string(batch.points[key][:end], threshold=12)
            warn(
                f"A call of {self._names(name)} {loss.cause}, at {where}. Its worker is replaced, and the point "
                "counts as failed. So do later ones, with no further warning."
            )

    def _retry(self, batch: Batch, key: bytes, loss: Loss) -> None:
        self._false_starts += 1
        if self._false_starts > FALSE_STARTS * self._size:
            advice = "" if self._forks else GUARD
            raise RuntimeError(f"The processes for workers or timeout cannot start: the last {loss.cause}.{advice}")
        self._submit(batch, key)

    def remark(self) -> str:
        dead = {name: sorted(causes) for name, causes in self._losses.items() if name not in self._returned}
        return " ".join(f"Every call of {self._names(name)} {' or '.join(causes)}." for name, causes in dead.items())

    def _names(self, channel: str) -> str:
        return " or ".join(dict.fromkeys(function.name for function in self.calls[channel].functions))

    def close(self) -> None:
        for worker in self._workers:  # all at once; and a second Ctrl-C leaves the rest to the keepers
            worker.stop()
        while self._workers:
            self._workers.pop().close()
        super().close()


def _size(workers: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    size = cores if workers == -1 else int(workers)
    if sys.platform == "win32" and size > WINDOWS_WORKERS:
        warn(f"workers={size} is cut to {WINDOWS_WORKERS}, the most that Windows can wait for.")
        return WINDOWS_WORKERS
    return size
