"""Follows a run: its best point, its history, and the user's callback."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
from scipy.optimize import OptimizeResult

from .._input.settings import Settings
from .result import Pair, Result
from .status import Status, Stop


class Counted(Protocol):
    """What a report needs to know of the problem."""

    nl: int
    is_minimax: bool

    @property
    def counts(self) -> tuple[int, int]: ...


class Monitor:
    def __init__(
        self,
        problem: Counted,
        settings: Settings,
        callback: Callable | None,
        as_user: Callable[[], AbstractContextManager],
    ) -> None:
        """`as_user` gives the callback the user's own thread limits and error state."""
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable or None, not {type(callback).__name__}.")
        self._settings, self._callback, self._as_user = settings, callback, as_user
        self._wants_result = callback is not None and _parameters(callback) == {"intermediate_result"}
        self.on_report: Callable[[Pair], None] | None = None
        self.on_iteration: Callable[[OptimizeResult], None] | None = None
        self.begin(problem)

    def begin(self, problem: Counted) -> None:
        """From nothing; also when a run goes on from a stored solution."""
        self.problem = problem
        self.best: Pair | None = None
        self.start: Pair | None = None  # stands in for `best` until the follower has answered once
        self.history: list[OptimizeResult] = []
        self.fields: dict[str, Any] = {}  # what a method adds to the result

    def report(self, pair: Pair) -> None:
        """Make `pair` the best point."""
        old, self.best = self.best, pair
        if self.on_report is not None:
            self.on_report(pair)
        if self._callback is None or (old and np.array_equal(old.x, pair.x) and np.array_equal(old.y, pair.y)):
            return
        with self._as_user():
            try:
                if self._wants_result:
                    self._callback(intermediate_result=self.snapshot(pair))
                else:
                    self._callback(pair.x.copy())
            except StopIteration:
                self._callback = None
                raise Stop(Status.CALLBACK) from None

    def may_iterate(self) -> None:
        if len(self.history) >= self._settings.maxiter:
            raise Stop(Status.MAXITER)

    def iteration(self, radius: float) -> None:
        """Record an upper iteration that has ended with `radius`, in the user's units."""
        assert self.best is not None
        row = self.snapshot(self.best)
        row.update(nit=row.nit + 1, radius=radius)
        self.history.append(row)
        if self.on_iteration is not None:
            self.on_iteration(row)
        self.may_iterate()

    def snapshot(self, pair: Pair) -> OptimizeResult:
        result = describe(pair)
        result.update(nfev=self.problem.counts[0], nit=len(self.history))
        if self.problem.nl or not self.problem.is_minimax:
            result.update(nfev_l=self.problem.counts[1])
        return result


def describe(pair: Pair) -> OptimizeResult:
    result = Result(x=pair.x.copy(), fun=pair.fun, maxcv=pair.maxcv)
    if len(pair.y):  # else there is one level only
        result.update(xu=result.x, xl=pair.y.copy(), fun_l=pair.fun_l)
    return result


def _parameters(function: Callable) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return set()
