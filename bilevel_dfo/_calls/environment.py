"""The settings under which the solver's code runs, and those under which the user's does."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .blas import BlasLimit

OUT_OF_RANGE = ArithmeticError, ValueError  # what `math.exp` and `math.sqrt` raise


class Environment:
    """Switches BLAS threads and floating-point warnings between the solver's setting and the caller's."""

    def __init__(self) -> None:
        self.errors: Any = np.geterr()
        self.blas, self.is_solving = BlasLimit(), False
        self.failing: tuple[type[Exception], ...] = ()  # the exceptions that only mark a point as failed

    def solver(self) -> _Switch:
        self.errors = np.geterr()
        return _Switch(self, True, {"all": "ignore"})  # failed points travel as NaN

    def user(self) -> _Switch:
        return _Switch(self, False, {"all": "ignore"} if self.failing else self.errors)

    @contextmanager
    def probing(self, is_far: bool) -> Iterator[None]:
        """A probe that `is_far` from where any search has been may leave the range of the user's formulas."""
        old, self.failing = self.failing, OUT_OF_RANGE if is_far else self.failing
        try:
            yield
        finally:
            self.failing = old

    def switch(self, is_solving: bool) -> None:
        self.is_solving = is_solving
        (self.blas.impose if is_solving else self.blas.lift)()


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
            self._environment.blas.end()
            if isinstance(error, _CarriedStopIteration):
                raise error.args[0] from error.args[0].__cause__
        elif self._was_solving and isinstance(error, StopIteration):
            raise _CarriedStopIteration(error)
