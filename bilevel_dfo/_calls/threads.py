"""One BLAS thread for the solver's small algebra; the user's own setting for the user's code."""

from __future__ import annotations

import os
import threading
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


class _BlasLimit:
    """The limit is process-wide, so its users are counted process-wide: the package's only shared state.

    It is on while some solve runs and none is inside the user's code.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._solves = self._in_user_code = 0
        self._libraries: list[Any] | None = None
        self._saved: list[tuple[Any, int]] | None = None
        if hasattr(os, "register_at_fork"):  # a child must not inherit a held lock
            lock = self._lock
            os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)

    def count(self, solves: int = 0, in_user_code: int = 0) -> None:
        with self._lock:
            self._solves += solves
            self._in_user_code += in_user_code
            wanted = self._solves > 0 and self._in_user_code == 0
            if wanted and self._saved is None:
                if self._libraries is None:
                    self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
                self._saved = [(library, n) for library in self._libraries if (n := library.num_threads or 1) > 1]
                for library, _ in self._saved:
                    library.set_num_threads(1)
            elif not wanted and self._saved is not None:
                for library, n in self._saved:
                    library.set_num_threads(n)
                self._saved = None


_LIMIT = _BlasLimit()


class Environment:
    """Switches BLAS threads and floating-point warnings between the solver's setting and the caller's."""

    def __init__(self) -> None:
        self.errors: Any = np.geterr()
        self.solves = 0

    def solver(self) -> _SolverCode:
        return _SolverCode(self)

    def user(self) -> _UserCode:
        return _UserCode(self)


class ThreadSettings:
    """What the calling thread has set for itself alone, and a worker should have too."""

    def __init__(self, forks: bool) -> None:
        self._errors: Any = np.geterr()
        libraries = ThreadpoolController().select(user_api="openmp").lib_controllers if forks else []
        self._openmp = [(library, library.num_threads) for library in libraries]

    def apply(self) -> None:
        np.seterr(**self._errors)
        for library, n in self._openmp:
            library.set_num_threads(n)


class _CarriedStopIteration(Exception):
    """Takes a user's StopIteration past the solver's iterators, which would take it for their own end."""


# Classes, because a generator cannot raise StopIteration.
class _SolverCode:
    def __init__(self, environment: Environment) -> None:
        self._environment = environment
        self._errstate = np.errstate(all="ignore")  # failed points travel as NaN

    def __enter__(self) -> None:
        self._environment.errors = np.geterr()
        self._environment.solves += 1
        _LIMIT.count(solves=1)
        self._errstate.__enter__()

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._errstate.__exit__(kind, error, traceback)
        _LIMIT.count(solves=-1)
        self._environment.solves -= 1
        if isinstance(error, _CarriedStopIteration):
            raise error.args[0] from error.args[0].__cause__


class _UserCode:
    def __init__(self, environment: Environment) -> None:
        self._environment = environment
        self._errstate = np.errstate(**environment.errors)

    def __enter__(self) -> None:
        _LIMIT.count(in_user_code=1)
        self._errstate.__enter__()

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._errstate.__exit__(kind, error, traceback)
        _LIMIT.count(in_user_code=-1)
        if isinstance(error, StopIteration) and self._environment.solves:
            raise _CarriedStopIteration(error)
