"""The caller's handle on one worker process and its keeper."""

from __future__ import annotations

import math
import multiprocessing
import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from ..._linalg import Array
from ..batch import Outcome
from .keeper import POLL, keep, kill_group
from .serve import READY
from .signals import ENDING_SIGNALS, blocked, send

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

    def __init__(
        self, context: Any, work: Callable[[Connection], None], kit: bytes, timeout: float, grace: float
    ) -> None:
        """`kit` is sent once the worker listens: a write to one that cannot start would wait for ever."""
        self._timeout, self._grace = timeout, grace
        self._kit: bytes | None = kit
        (self._jobs, jobs), (self._control, control) = context.Pipe(), context.Pipe()
        self._far_ends = jobs, control
        self._keeper = context.Process(
            target=keep, args=(context, work, jobs, control, os.getpid(), grace), daemon=False
        )
        self._begun = self._overran = self._is_stopping = False
        self.deadline = math.inf

    def start(self) -> None:
        """From the calling thread, so that a fork has its settings, its stack and its place in an import."""
        caller = multiprocessing.current_process()
        is_daemon, caller.daemon = caller.daemon, False  # a daemon may have no children, lest they outlive it
        try:
            with blocked(*ENDING_SIGNALS):  # until the worker is ready for them
                self._keeper.start()
        finally:
            caller.daemon = is_daemon
            for end in self._far_ends:
                end.close()

    def submit(self, name: str, point: Array, used: frozenset[int]) -> None:
        self._begun, self._job = False, (name, point, used)
        if self._kit is None:
            send(self._jobs, self._job)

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
                if message == READY:
                    send(self._jobs, self._kit)
                    send(self._jobs, self._job)
                    self._kit = None
                else:
                    self._begun, self.deadline = True, time.monotonic() + self._timeout
                ready = []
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
            return "was killed" if self._begun else "ended before its first call"
        return f"died of signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"

    def stop(self) -> None:
        """Have the keeper end it, without waiting."""
        self._is_stopping, self.deadline = True, math.inf
        send(self._control, None)

    def close(self) -> None:
        """Wait until it has gone, with its programs."""
        self.stop()
        if self._keeper.pid is not None:
            deadline = time.monotonic() + self._grace + CLEARING
            with suppress(OSError):
                while self._keeper.is_alive() and not self._control.poll(POLL) and time.monotonic() < deadline:
                    pass
            kill_group(self._keeper.pid)  # in case the keeper was killed itself
            self._keeper.kill()
            self._keeper.join()
        for end in (self._jobs, self._control, *self._far_ends):
            end.close()
