"""The processes behind an integer `workers`, or `timeout`. One that dies or overruns costs only its own point.

Executors, loky's too, do not serve here: one death breaks all running calls, and none can end a single call.
"""

from __future__ import annotations

import math
import pickle
import sys
import time
from collections import deque
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.connection import wait

import numpy as np

from ..._input.settings import warn
from ..batch import Batch, Outcome
from ..interrupts import SETTLE
from ..threads import ThreadSettings
from .keeper import POLL
from .process import Loss, WorkerProcess, start_context
from .serve import Kit, serve

GRACE = 2.0  # seconds for a call to end, or to clean up, before force is used
FALSE_STARTS = 3  # for each worker, in a row. More are no accident: the processes cannot start at all
WINDOWS_WORKERS = 30  # it waits on 63 pipes at most, and each has two


@dataclass
class _Call:
    """A channel's function as the workers get it, and how it has fared."""

    packed: bytes
    names: str
    has_returned: bool = False
    causes: set[str] = field(default_factory=set)


class Pool:
    """After an error, a `patient` pool lets the running calls finish, since a checkpoint will keep them."""

    def __init__(self, size: int, kit: Kit, timeout: float, patient: bool) -> None:
        self._size = min(size, WINDOWS_WORKERS) if sys.platform == "win32" else size
        self._kit, self._timeout, self._patient = kit, timeout, patient
        self._context = start_context()
        self.takes_all = forks = self._context.get_start_method() == "fork"
        self.draws = kit.draws
        self._work = partial(serve, kit if forks else pickle.dumps(kit), ThreadSettings(forks))
        self._calls: dict[str, _Call] = {}
        self._workers: list[WorkerProcess] = []
        self._busy: dict[WorkerProcess, bytes] = {}  # with the key of its point
        self._starts = self._false_starts = 0

    def run(self, batch: Batch) -> None:
        if batch.name not in self._calls:
            packed, names = self._kit.pack(batch.call)
            self._calls[batch.name] = _Call(packed, names or batch.name)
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
            worker = WorkerProcess(self._context, partial(self._work, self._starts), self._timeout, grace)
            self._workers.append(worker)  # first, so that it is closed even if Ctrl-C comes now
            worker.start()
        self._busy[worker] = key
        worker.submit(batch.name, self._calls[batch.name].packed, batch.points[key], self.draws.used)

    def _collect(self, batch: Batch) -> None:
        left = min(worker.deadline for worker in self._busy) - time.monotonic()
        ready = wait([pipe for worker in self._busy for pipe in worker.pipes], min(max(left, 0.0), POLL))
        for worker in list(self._busy):
            if (news := worker.collect(ready)) is None:
                continue
            key = self._busy.pop(worker)
            if isinstance(news, Outcome):
                self._calls[batch.name].has_returned, self._false_starts = True, 0
                self.draws.learn(news)
                batch.finish(news)
            else:
                worker.close()
                self._workers.remove(worker)
                (self._fail if news.begun else self._retry)(batch, key, news)

    def _fail(self, batch: Batch, key: bytes, loss: Loss) -> None:
        if self._patient:  # a scheduler that ends the whole job may have reached the worker first
            time.sleep(SETTLE)
        batch.finish(Outcome(key, np.array([np.nan])))
        is_first, call = not any(call.causes for call in self._calls.values()), self._calls[batch.name]
        call.causes.add(loss.cause)
        self._false_starts = 0
        if is_first:
            warn(
                f"A call of {call.names} {loss.cause}, at {np.array2string(batch.points[key], threshold=12)}. Its "
                "worker is replaced, and the point counts as failed. So do later ones, with no further warning."
            )

    def _retry(self, batch: Batch, key: bytes, loss: Loss) -> None:
        self._false_starts += 1
        if self._false_starts > FALSE_STARTS * self._size:
            advice = (
                ""
                if self.takes_all
                else ' They import your script, so put its work under `if __name__ == "__main__":`.'
            )
            raise RuntimeError(f"The processes for workers or timeout cannot start: the last {loss.cause}.{advice}")
        self._submit(batch, key)

    def remark(self) -> str:
        dead = [call for call in self._calls.values() if call.causes and not call.has_returned]
        return " ".join(f"Every call of {call.names} {' or '.join(sorted(call.causes))}." for call in dead)

    def close(self) -> None:
        for worker in self._workers:  # all at once; and a second Ctrl-C leaves the rest to the keepers
            worker.stop()
        while self._workers:
            self._workers.pop().close()
        self.draws.move_on()
