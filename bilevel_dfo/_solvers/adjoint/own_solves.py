"""Our own lower solves, in the place of a `LowerSolver`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._calls.solves import Answer, Solver
from ..._linalg import Array, norm
from ..._problem.problem import Problem
from ..._subproblem.polytope import Polytope
from .branches import Point


class OwnSolves(Solver):
    """An answer is y in its units. `reduced` is the problem in x alone."""

    takes_start = True

    def __init__(self, problem: Problem, solve: Callable[[Array, Array | None], Point]) -> None:
        """`solve` gives the point at an x in units, from a guess of y."""
        super().__init__(problem.nl)
        self._problem, self._solve, nu = problem, solve, problem.nu
        statement = replace(problem.statement, y0=np.empty(0), follower=Polytope.everywhere(nu), moving=None)
        self.reduced = Problem(
            statement, problem.upper, problem.lower, problem.environment, problem.scale[:nu], problem.origin[:nu]
        )
        self.points: dict[Answer, Point] = {}

    @property
    def count(self) -> int:
        return len(self.answers)

    def keep(self, x: Array, point: Point) -> None:
        """`point` was solved for the user's `x`. It lies elsewhere if the follower has no answer there."""
        if point.failed or norm(point.x - self.reduced.from_user(x)) > 1e-9:
            answer = Answer(x, 0.0, np.empty(0), np.nan, np.array([np.nan]))
        else:
            answer = Answer(x, 0.0, point.response.y, point.response.f, point.values)
        self.answers[x.tobytes()], self.points[answer] = answer, point

    def at(self, xs: Array, starts: Array | None = None) -> list[Answer]:
        for i, x in enumerate(xs):
            if x.tobytes() not in self.answers:
                self.keep(x, self._solve(self.reduced.from_user(x), None if starts is None else starts[i]))
        return [self.answers[x.tobytes()] for x in xs]

    def values(self, xs: Array, ys: Array, with_entries: bool = False) -> Array:
        problem, rows = self._problem, []
        for x, y in zip(map(self.reduced.from_user, xs), ys):
            inside = problem.follower_region(x).project(y)
            rows.append(np.concatenate([x, y if inside is None else inside]))
        return problem.values(problem.upper, np.reshape(rows, (-1, len(problem.z0))), with_entries)
