"""The processes behind an integer `workers`. None outlives the run, however that ends."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from functools import partial
from multiprocessing import connection

from .._linalg import Array
from .batch import Batch, Outcome, attempt

GRACE = 2.0  # seconds for a call to end, or to clean up, before force is used
POLL = 0.2  # seconds


class Pool:
    """After an error, a `patient` pool lets the running calls finish, since a checkpoint will keep them."""

    smallest_batch = 2

    def __init__(self, size: int, patient: bool) -> None:
        self._size = min(size, 61) if sys.platform == "win32" else size  # Windows waits on no more
        self._patient = patient
        self._executor: ProcessPoolExecutor | None = None
        self._running: set[Future[Outcome]] = set()
        self._idle = True

    def run(self, batch: Batch) -> None:
        if self._executor is None:
            self._executor = ProcessPoolExecutor(self._size, initializer=_prepare_worker)
        call, self._idle = pickle.dumps(batch.call), False
        # No call waits in a queue, so each is counted as it starts, and none starts after maxtime or an error.
        for key, point in batch.points.items():
            while len(self._running) >= self._size:
                self._collect(batch)
            if not batch.begin(key):
                break
            self._running.add(self._executor.submit(_work, call, point))
        while self._running and (self._patient or not batch.failures):
            self._collect(batch)
        end = time.monotonic() + GRACE
        while self._running and time.monotonic() < end:
            self._collect(batch)
        self._idle = not self._running

    def _collect(self, batch: Batch) -> None:
        done = wait(self._running, POLL, FIRST_COMPLETED).done  # an endless wait is deaf to Ctrl-C on Windows
        for future in sorted(done, key=lambda future: future.exception() is not None):  # records before a crash
            self._running.remove(future)
            batch.finish(future.result())

    def close(self) -> None:
        executor, self._executor = self._executor, None
        if executor is None:
            return
        processes = list(executor._processes.values())  # there is no public way to them before Python 3.14
        try:
            if self._idle:
                executor.shutdown()
                return
            for process in processes:
                process.terminate()
            end = time.monotonic() + GRACE
            for process in processes:
                connection.wait([process.sentinel], max(0.0, end - time.monotonic()))
        finally:  # also after a second Ctrl-C
            for process in processes:
                process.kill()
            executor.shutdown(cancel_futures=True)


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, _ignore)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with_parent, args=(os.getppid(),), daemon=True).start()


def _ignore(*_: object) -> None:
    """Unlike SIG_IGN, this is not handed down to the programs that a user's function starts."""


def _die_with_parent(parent_id: int) -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    while parent.is_alive() and os.getppid() == parent_id:  # a forked sibling can keep `is_alive` true
        parent.join(POLL)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE)
    os._exit(1)


def _work(call: bytes, point: Array) -> Outcome:
    """A signal unwinds the user's function, so that `subprocess.run` kills its program, and ends the worker."""
    stopped = False

    def stop(*_: object) -> None:
        nonlocal stopped
        if not stopped:
            stopped = True
            raise SystemExit

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        return attempt(partial(_load_and_call, call), point)
    finally:
        if stopped:  # whatever the function made of the signal, its value must not be kept
            os._exit(1)
        for number, handler in before.items():
            signal.signal(number, handler)


def _load_and_call(call: bytes, point: Array) -> Array:
    try:
        function = pickle.loads(call)
    except Exception as error:
        raise TypeError(
            f"A function cannot be unpickled by the processes of workers ({error}). Define it in a module that they "
            "can import, or pass workers=ThreadPoolExecutor(n).map."
        ) from error
    return function(point)
