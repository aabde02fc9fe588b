"""The caller's handle on one worker process and its keeper."""

from __future__ import annotations

import contextvars
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from ..._linalg import Array
from ..batch import Outcome
from .keeper import ENDING_SIGNALS, keep, kill_group

UNLIMITED_STACK = 2**30  # bytes of address space that stand in for `ulimit -s unlimited`; a thread would get 2 MB
CLEARING = 5.0  # seconds that a keeper may take to kill what has ignored its grace


@dataclass(frozen=True)
class Loss:
    """The end of a worker. Its point is not to blame unless the call had `begun`."""

    cause: str
    begun: bool


def start_context() -> Any:
    """Forks where multiprocessing would: they need no main guard, and see a notebook's functions and globals."""
    known, method = multiprocessing.get_all_start_methods(), multiprocessing.get_start_method(allow_none=True)
    forks = (method if method in known else known[0]) == "fork"  # joblib's workers have a method of their own
    return multiprocessing.get_context("fork" if forks else "spawn")  # a keeper must be the caller's own child


class WorkerProcess:
    """Has one job at a time, so that it is known which point killed it."""

    def __init__(self, context: Any, work: Callable[[Connection], None], timeout: float, grace: float) -> None:
        self._timeout, self._grace = timeout, grace
        (self._jobs, jobs), (self._control, control) = context.Pipe(), context.Pipe()
        self._far_ends = jobs, control
        self._keeper = context.Process(
            target=keep, args=(context, work, jobs, control, os.getpid(), grace), daemon=False
        )
        self._started: Future[None] = Future()
        self._known: set[str] = set()
        self._begun = self._overran = self._is_stopping = False
        self.deadline = math.inf

    def start(self) -> None:
        """From a new thread: in a fork of a thread that has used OpenMP, that waits for helpers which are not there."""
        starter = threading.Thread(target=contextvars.copy_context().run, args=(self._start,))
        usual = threading.stack_size(_stack_size())  # the thread's stack becomes the worker's
        try:
            starter.start()
        finally:
            threading.stack_size(usual)
        self._started.result()

    def _start(self) -> None:
        if not self._started.set_running_or_notify_cancel():
            return
        caller = multiprocessing.current_process()
        is_daemon, caller.daemon = caller.daemon, False  # a daemon may have no children, lest they outlive it
        try:
            if sys.platform != "win32":  # until the worker is ready for them
                signal.pthread_sigmask(signal.SIG_BLOCK, ENDING_SIGNALS)
            self._keeper.start()
        except BaseException as error:
            self._started.set_exception(error)
        finally:
            if is_daemon:
                caller.daemon = True
        for end in self._far_ends:
            end.close()
        if not self._started.done():
            self._started.set_result(None)

    def submit(self, name: str, packed: bytes, point: Array, used: frozenset[int]) -> None:
        self._begun = False
        with suppress(OSError):  # it has died, which `collect` will find
            self._jobs.send((name, None if name in self._known else packed, point, used))
        self._known.add(name)

    @property
    def pipes(self) -> list[Connection]:
        """Those that may have news."""
        return [self._control] if self._is_stopping else [self._control, self._jobs]

    def collect(self, ready: list[Any]) -> Outcome | Loss | None:
        """What became of the job, or None while it runs. `ready` are the pipes that were seen to have news."""
        has_ended = self._control in ready or (self._jobs not in ready and not self._keeper.is_alive())
        is_overdue = time.monotonic() >= self.deadline
        try:
            while not self._is_stopping and (self._jobs in ready or (has_ended or is_overdue) and self._jobs.poll()):
                if isinstance(message := self._jobs.recv(), Outcome):
                    self.deadline = math.inf
                    return message
                self._begun, self.deadline, ready = True, time.monotonic() + self._timeout, []
        except (EOFError, OSError):
            self.stop()
        if has_ended:
            return Loss(f"overran timeout={self._timeout:g}" if self._overran else self._death(), self._begun)
        if is_overdue and not self._is_stopping:
            self._overran = True
            self.stop()
        return None

    def _death(self) -> str:
        code = None
        with suppress(EOFError, OSError):
            code = self._control.recv() if self._control.poll() else None
        if code is None:
            return "was killed"
        return f"died of signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"

    def stop(self) -> None:
        """Have the keeper end it, without waiting."""
        self._is_stopping, self.deadline = True, math.inf
        with suppress(OSError):
            self._control.send(None)

    def close(self) -> None:
        """Wait until it has gone, with its programs."""
        self.stop()
        if not self._started.cancel() and self._started.exception() is None:
            deadline = time.monotonic() + self._grace + CLEARING
            with suppress(OSError):
                while self._keeper.is_alive() and not self._control.poll(0.1) and time.monotonic() < deadline:
                    pass
            kill_group(self._keeper.pid)  # in case the keeper was killed itself
            self._keeper.kill()
            self._keeper.join()
        for end in (self._jobs, self._control, *self._far_ends):
            end.close()


def _stack_size() -> int:
    """That of the main thread, which simulators in Fortran may fill. 0 is the platform's choice."""
    if sys.platform != "linux":
        return 0
    import resource

    limit = resource.getrlimit(resource.RLIMIT_STACK)[0]
    return UNLIMITED_STACK if limit == resource.RLIM_INFINITY else limit
