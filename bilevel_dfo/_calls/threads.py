"""One BLAS thread for the solver's small algebra; the user's own setting for the user's code."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

GLANCE = 1e-3  # seconds between looks at the main thread; short beside a step of its algebra

# BLAS has one limit for the process, and lets one thread set it. So only the main thread does, and not while a solve
# runs in another. These two sets are all the state that solves share.
_LIMITING: set[Environment] = set()
_IN_OTHER_THREADS: set[Environment] = set()


class Environment:
    """Switches BLAS threads and floating-point warnings between the solver's setting and the caller's."""

    def __init__(self) -> None:
        self.errors: Any = np.geterr()
        self.is_solving = False
        self.failing: tuple[type[Exception], ...] = ()  # the exceptions that only mark a point as failed
        self._users_limits: Any = None

    def solver(self) -> _Switch:
        self.errors = np.geterr()
        return _Switch(self, True, {"all": "ignore"})  # failed points travel as NaN

    def user(self) -> _Switch:
        return _Switch(self, False, {"all": "ignore"} if self.failing else self.errors)

    @contextmanager
    def scouting(self, is_far: bool) -> Iterator[None]:
        """A look that `is_far` from where any search has been may leave the range of `math.exp` or `math.sqrt`."""
        self.failing = (ArithmeticError, ValueError) if is_far else ()
        try:
            yield
        finally:
            self.failing = ()

    def switch(self, is_solving: bool) -> None:
        self.is_solving = is_solving
        (self._limit if is_solving else self._lift)()

    @cached_property
    def _blas(self) -> ThreadpoolController:
        """The libraries that would use several threads."""
        blas = ThreadpoolController().select(user_api="blas")
        return blas.select(filepath=[entry["filepath"] for entry in blas.info() if entry["num_threads"] != 1])

    def _limit(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            _IN_OTHER_THREADS.add(self)
            while _LIMITING:  # until the main thread's next call of the user's code
                time.sleep(GLANCE)
        elif len(self._blas):
            _LIMITING.add(self)
            if _IN_OTHER_THREADS:
                _LIMITING.discard(self)
            else:
                self._users_limits = self._blas.limit().__enter__()  # first, so that Ctrl-C cannot lose them
                self._blas.limit(limits=1)

    def _lift(self) -> None:
        if self._users_limits is not None:
            self._users_limits.__exit__(None, None, None)
            self._users_limits = None
        _LIMITING.discard(self)


class _CarriedStopIteration(Exception):
    """Takes a user's StopIteration past the solver's iterators, which would take it for their own end."""


class _Switch:
    """To the solver's code or to the user's, and back. A class, because a generator cannot raise StopIteration."""

    def __init__(self, environment: Environment, to_solver: bool, errors: Any) -> None:
        self._environment, self._was_solving, self._to_solver = environment, environment.is_solving, to_solver
        self._errstate = np.errstate(**errors)

    def __enter__(self) -> None:
        self._environment.switch(self._to_solver)
        self._errstate.__enter__()

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._errstate.__exit__(kind, error, traceback)
        self._environment.switch(self._was_solving)
        if self._to_solver:
            _IN_OTHER_THREADS.discard(self._environment)
            if isinstance(error, _CarriedStopIteration):
                raise error.args[0] from error.args[0].__cause__
        elif self._was_solving and isinstance(error, StopIteration):
            raise _CarriedStopIteration(error)
