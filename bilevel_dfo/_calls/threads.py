"""One BLAS thread for the solver's small algebra; the user's own setting for the user's code."""

from __future__ import annotations

import threading
import time
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# BLAS has one limit for the process, and lets one thread set it. So only the main thread does, and not while a solve
# runs in another. These two sets are all the state that solves share.
_LIMITING: set[Environment] = set()
_IN_OTHER_THREADS: set[Environment] = set()


class Environment:
    """Switches BLAS threads and floating-point warnings between the solver's setting and the caller's."""

    def __init__(self) -> None:
        self.errors: Any = np.geterr()
        self.is_solving = False
        self._users_limits: Any = None

    def solver(self) -> _SolverCode:
        return _SolverCode(self)

    def user(self) -> _UserCode:
        return _UserCode(self)

    @cached_property
    def _blas(self) -> ThreadpoolController:
        """The libraries that would use several threads."""
        blas = ThreadpoolController().select(user_api="blas")
        return blas.select(filepath=[entry["filepath"] for entry in blas.info() if entry["num_threads"] != 1])

    def limit(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            _IN_OTHER_THREADS.add(self)
            while _LIMITING:  # until the main thread's next call of the user's code
                time.sleep(1e-3)
        elif len(self._blas):
            _LIMITING.add(self)
            if _IN_OTHER_THREADS:
                _LIMITING.discard(self)
            else:
                self._users_limits = self._blas.limit().__enter__()  # first, so that Ctrl-C cannot lose them
                self._blas.limit(limits=1)

    def lift(self) -> None:
        if self._users_limits is not None:
            self._users_limits.__exit__(None, None, None)
            self._users_limits = None
        _LIMITING.discard(self)


class _CarriedStopIteration(Exception):
    """Takes a user's StopIteration past the solver's iterators, which would take it for their own end."""


# Classes, because a generator cannot raise StopIteration.
class _SolverCode:
    def __init__(self, environment: Environment) -> None:
        self._environment = environment
        self._errstate = np.errstate(all="ignore")  # failed points travel as NaN

    def __enter__(self) -> None:
        self._environment.errors, self._environment.is_solving = np.geterr(), True
        self._environment.limit()
        self._errstate.__enter__()

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._errstate.__exit__(kind, error, traceback)
        self._environment.is_solving = False
        self._environment.lift()
        _IN_OTHER_THREADS.discard(self._environment)
        if isinstance(error, _CarriedStopIteration):
            raise error.args[0] from error.args[0].__cause__


class _UserCode:
    def __init__(self, environment: Environment) -> None:
        self._environment, self._was_solving = environment, environment.is_solving
        self._errstate = np.errstate(**environment.errors)

    def __enter__(self) -> None:
        self._environment.is_solving = False
        self._environment.lift()
        self._errstate.__enter__()

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._errstate.__exit__(kind, error, traceback)
        if self._was_solving:
            self._environment.is_solving = True
            self._environment.limit()
            if isinstance(error, StopIteration):
                raise _CarriedStopIteration(error)
