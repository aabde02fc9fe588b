"""Tight lower solves in the form of a `LowerSolver`'s answers, with the follower's ties settled for the leader."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._calls.solves import Answer, Solver
from ..._linalg import ON_FACE, Array, norm
from ..._problem.problem import Problem
from ..._subproblem.polytope import Polytope
from .branches import Branches, Point
from .level_set import TieBreaker

NEIGHBOURS = 50  # recent points, among which a lower solve takes the nearest to start from


class OwnSolves(Solver):
    """Our own lower solves in the place of the user's. An answer is y in units. `reduced` is the problem in x alone."""

    takes_start = True

    def __init__(self, branches: Branches, start: Point) -> None:
        self._branches, problem, nu = branches, branches.problem, len(start.x)
        super().__init__(problem.nl)
        statement = replace(problem.statement, y0=np.empty(0), follower=Polytope.everywhere(nu), moving=None)
        self.reduced = Problem(
            statement, problem.upper, problem.lower, problem.environment, problem.scale[:nu], problem.origin[:nu]
        )
        self.points: dict[Answer, Point] = {}
        self.start, self.ties = start, TieBreaker(branches, start)
        self._keep(self.reduced.to_user(start.x), start)

    @property
    def count(self) -> int:
        return len(self.answers)

    def at(self, xs: Array, starts: Array | None = None) -> list[Answer]:
        for i, given in enumerate(xs):
            if given.tobytes() not in self.answers:
                x, recent = self.reduced.from_user(given), list(self.points.values())[-NEIGHBOURS:]
                origin = min((p for p in recent if not p.failed), key=lambda p: norm(p.x - x), default=self.start)
                self._keep(given, self._branches.move(origin, x, 0, origin.response.y if starts is None else starts[i]))
        return [self.answers[x.tobytes()] for x in xs]

    def _keep(self, x: Array, point: Point) -> None:
        """`point` was solved for the user's `x`. It lies elsewhere if the follower has no answer there."""
        point = self.ties.best(point)
        rounding = ON_FACE + norm(self.reduced.resolution)  # a large origin rounds x off the leader's faces
        if point.failed or norm(point.x - self.reduced.from_user(x)) > rounding:
            answer = Answer(x, 0.0, np.empty(0), np.nan, np.array([np.nan]))
        else:
            answer = Answer(x, 0.0, point.response.y, point.response.f, point.values)
        self.answers[x.tobytes()], self.points[answer] = answer, point

    def values(self, xs: Array, ys: Array, with_entries: bool = False) -> Array:
        problem, rows = self._branches.problem, []
        for x, y in zip(map(self.reduced.from_user, xs), ys):
            x = _within(problem.leader, x)  # the user's values have rounded it
            rows.append(np.concatenate([x, _within(problem.follower_region(x), y)]))
        return problem.values(problem.upper, np.reshape(rows, (-1, len(problem.z0))), with_entries)


def _within(region: Polytope, z: Array) -> Array:
    return z if (nearest := region.project(z)) is None else nearest
