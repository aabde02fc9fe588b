"""The calls of a `LowerSolver`, and of the cheap upper level at its answers, in the user's units."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from .._input.functions import UserFunction, read_values
from .._input.linear import Sides, bounds_at, common_box, read_sides
from .._input.lower_solver import MAX_ANSWER, SolverStatement
from .._input.settings import Settings
from .._linalg import Array, largest, row_norms
from .._report.result import Pair
from .._report.status import Status
from .batch import Channel, key_of
from .evaluator import Evaluator
from .outputs import Outputs, Source

WARM_STARTS = 512  # the latest answers among which the nearest is sought; so a call's time does not grow with the cache


@dataclass(frozen=True)
class SolveCall:
    """From [xu, tol, the warm start if there is one] to [0, the object's `fun`, xl], or to [NaN] if there is none."""

    solve: UserFunction
    takes_start: bool
    takes_tol: bool

    @property
    def functions(self) -> list[UserFunction]:
        return [self.solve]

    def __call__(self, point: Array) -> Array:
        x = point[self.solve.pieces[0]].copy()
        tol, start = point[len(x)].item(), point[len(x) + 1 :].copy()
        keywords: dict[str, Any] = {"tol": tol} if self.takes_tol else {}
        if self.takes_start:
            keywords["x0"] = start if len(start) else None
        return _record(self.solve.fun(x, *self.solve.args, **keywords))


def _record(returned: Any) -> Array:
    def field(name: str, default: Any) -> Any:
        return returned.get(name, default) if isinstance(returned, Mapping) else getattr(returned, name, default)

    given, fun, success = field("x", returned), field("fun", None), field("success", None)
    if given is None or not (success is None or success):
        return np.array([np.nan])
    y = np.atleast_1d(read_values(given, "what solve returns"))
    if y.ndim != 1 or not 0 < len(y) <= MAX_ANSWER:
        raise ValueError(f"solve must return a 1-D array of 1 to {MAX_ANSWER:,} entries; its shape is {y.shape}.")
    fun = fun.item() if isinstance(fun, np.ndarray) and fun.size == 1 else fun
    head = [0.0, float(fun) if isinstance(fun, numbers.Real) else np.nan]
    return np.concatenate([head, y]) if np.isfinite(y).all() else np.array([np.nan])


@dataclass(frozen=True, eq=False)
class Answer:
    """What `solve` returned at `x`, with the upper level's `values` there. `y` is empty if it failed."""

    x: Array
    tol: float
    y: Array
    fun: float
    values: Array

    @property
    def failed(self) -> bool:
        return not np.isfinite(self.values[0])


class Solver(ABC):
    """All answers so far. `tol` is the tolerance of the next solves; 0 if the solver takes none."""

    takes_start: bool

    def __init__(self, nl: int) -> None:
        self.answers: dict[bytes, Answer] = {}  # the tightest at each xu
        self.nl = nl
        self.tol = self.loosest = self.tightest = 0.0

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def at(self, xs: Array, starts: Array | None = None) -> list[Answer]:
        """The answers at `xs`. The warm starts are `starts`, or else the nearest answers."""

    @abstractmethod
    def values(self, xs: Array, ys: Array, with_entries: bool = False) -> Array:
        """The upper level's rows, with each answer moved to where `fu` may be called."""


class Solves(Solver):
    """The user's."""

    def __init__(self, statement: SolverStatement, settings: Settings, evaluator: Evaluator) -> None:
        self._statement, self._evaluator, nu = statement, evaluator, len(statement.x0)
        super().__init__(0 if statement.first_guess is None else len(statement.first_guess))
        solver, self._reuses, self.takes_start = statement.solver, settings.reuse, statement.solver.warm_start
        loosest, self.tightest = solver.tol or (0.0, 0.0)
        may_be_loose = settings.inexact and min(settings.maxfev, settings.maxfev_l) > 1
        self.tol = self.loosest = loosest if may_be_loose else self.tightest
        assert statement.fl is not None
        call = SolveCall(statement.fl, solver.warm_start, solver.tol is not None)
        # A stored solve is known by its xu and its tolerance, whatever warm start follows them.
        channel = Channel("solve", call, settings.maxfev_l, Status.MAXFEV_L, costly=True, known_by=nu + 1)
        self.channel = evaluator.add(channel)
        # Calls of fu are not worth a worker, and a checkpoint would hold a whole predicted answer for each.
        source, nonlinear = partial(Source, evaluator, is_local=True), statement.nonlinear
        own = source("leader", nu, None, nonlinear["upper"]) if nonlinear["upper"] else None
        main = source("upper", nu + MAX_ANSWER, statement.fu, nonlinear["coupling"], settings.maxfev)
        self.upper = Outputs(main, own)

    @property
    def count(self) -> int:
        return self.channel.count

    @contextmanager
    def reserve(self) -> Iterator[None]:
        """Hold back the calls that it takes to solve one loose answer again."""
        channels = [self.channel, self.upper.main.channel] * (self.loosest > self.tightest)
        for channel in channels:
            channel.limit -= 1
        try:
            yield
        finally:
            for channel in channels:
                channel.limit += 1

    def at(self, xs: Array, starts: Array | None = None) -> list[Answer]:
        xs = xs + 0.0
        new = {x.tobytes(): i for i, x in enumerate(xs) if self.known(x) is None}
        guesses = [self._start(xs[i], None if starts is None else starts[i]) for i in new.values()]
        points = np.array([np.concatenate([xs[i], [self.tol], y]) for i, y in zip(new.values(), guesses)])
        try:
            if new:
                self._evaluator.evaluate(self.channel, points)
        finally:  # a budget may end the batch half way
            for i, point in zip(new.values(), points):
                if (record := self.channel.records.get(key_of(point + 0.0))) is not None:
                    self._keep(xs[i], record)
        return [answer for x in xs if (answer := self.known(x))]

    def known(self, x: Array) -> Answer | None:
        """The tightest answer at `x`, if it is tight enough."""
        answer = self.answers.get((x + 0.0).tobytes())
        return answer if answer and answer.tol <= self.tol else None

    def values(self, xs: Array, ys: Array, with_entries: bool = False) -> Array:
        points = np.concatenate([xs, ys], axis=1)
        if self._statement.fixed_bounds or self._statement.moving_bounds:
            for x, y in zip(xs, points[:, xs.shape[1] :]):
                y[:] = self._clipped(x, y)
        return self.upper.values(points, with_entries)

    def _clipped(self, x: Array, y: Array) -> Array:
        lb, ub = self._box(x)
        return np.minimum(np.maximum(y, lb), ub)

    def _box(self, x: Array) -> Sides:
        """The "lower" bounds at `x`. Where they cross, every answer lies `outside`."""
        if not self._statement.moving_bounds:
            return self._fixed_box
        with self._evaluator.environment.user():
            return common_box([self._fixed_box, *bounds_at(x, self._statement.moving_bounds, self.nl)], self.nl)

    @cached_property
    def _fixed_box(self) -> Sides:
        name = "bounds['lower'], on what solve returns"
        return common_box((read_sides(*box, name, self.nl) for box in self._statement.fixed_bounds), self.nl)

    def _start(self, x: Array, predicted: Array | None) -> Array:
        if not self.takes_start:
            return np.empty(0)
        latest = islice(reversed(self.answers.values()), WARM_STARTS)
        first, good = self._statement.first_guess, [answer for answer in latest if len(answer.y)]
        if not (good and self._reuses):
            return np.empty(0) if first is None else first
        if predicted is None:
            predicted = good[int(row_norms(np.array([answer.x for answer in good]) - x).argmin())].y
        return self._clipped(x, predicted)

    def _keep(self, x: Array, record: Array) -> None:
        y, fun, values = record[2:], np.nan, np.array([np.nan])
        if len(y):
            if len(y) != (nl := self.nl or len(y)):
                source = "its earlier answers" if any(len(a.y) for a in self.answers.values()) else "x0l"
                raise ValueError(f"solve returned {len(y)} entries, against {nl} in {source}. Keep their number.")
            self.nl, fun = nl, float(record[1])
            values = self.values(x[None], y[None])[0]
        self.answers[x.tobytes()] = Answer(x, self.tol, y, fun, values)

    def outside(self, answer: Answer) -> float:
        """How far `answer` lies beyond the "lower" bounds."""
        if not len(answer.y):
            return 0.0
        lb, ub = self._box(answer.x)
        return largest(np.maximum(lb - answer.y, answer.y - ub).clip(min=0))

    def pair(self, answer: Answer) -> Pair:
        y = answer.y if len(answer.y) else np.full(max(self.nl, 1), np.nan)
        maxcv = np.nanmax([self._statement.leader.violation(answer.x), self.outside(answer), *answer.values[1:]])
        return Pair(answer.x, y, float(answer.values[0]), answer.fun, float(maxcv))
