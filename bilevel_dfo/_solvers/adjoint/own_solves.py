"""Tight lower solves in the form of a `LowerSolver`'s answers, with the follower's ties settled along one line."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._calls.solves import Answer, Solver
from ..._engine import FINAL_SHARE
from ..._linalg import ON_FACE, Array, norm
from ..._models.noise import CLEAR, SIGNIFICANT
from ..._problem.problem import Problem
from ..._subproblem.directions import nearest_step
from ..._subproblem.polytope import Polytope
from ..local.goal import ROUGH, Goal
from ..local.solve import solve_locally
from .branches import Branches, Point

FAVOURITE_REACH = 10.0  # in units, for an fu that falls for ever in y
SHORTEST_TIE = 1e-4  # in units: over less, the error of an answer at a smooth minimum would pass for a tie
BISECTIONS = 40  # which find the end of a tie to rounding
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
        self._favourite, self.start = _favourite(branches, start), start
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
        if self._favourite is not None and not point.failed:
            point = _along_tie(self._branches, point, self._favourite)
        if point.failed or norm(point.x - self.reduced.from_user(x)) > ON_FACE:
            answer = Answer(x, 0.0, np.empty(0), np.nan, np.array([np.nan]))
        else:
            answer = Answer(x, 0.0, point.response.y, point.response.f, point.values)
        self.answers[x.tobytes()], self.points[answer] = answer, point

    def values(self, xs: Array, ys: Array, with_entries: bool = False) -> Array:
        problem, rows = self._branches.problem, []
        for x, y in zip(map(self.reduced.from_user, xs), ys):
            inside = problem.follower_region(x).project(y)
            rows.append(np.concatenate([x, y if inside is None else inside]))
        return problem.values(problem.upper, np.reshape(rows, (-1, len(problem.z0))), with_entries)


def _favourite(branches: Branches, at: Point) -> Array | None:
    """The y that fu likes best, towards which a tie of the follower is settled."""
    problem, y = branches.problem, at.response.y
    function = problem.in_y(problem.upper, problem.upper.new_noise(), at.x)
    function = replace(function, region=function.region.around(y, FAVOURITE_REACH))
    end = solve_locally(function, y, None, Goal(ROUGH, FINAL_SHARE * ROUGH, 1.0, confirm=False), None)
    return None if end is None else end.best.x


def _along_tie(branches: Branches, point: Point, favourite: Array) -> Point:
    """The follower's answer, moved towards `favourite` for as long as fl stays level."""
    answer, problem = point.response, branches.problem
    region = problem.follower_region(answer.x)
    if not (way := nearest_step(region, answer.y, favourite - answer.y)).any():
        return point
    level = np.maximum(answer.values, [-np.inf, *0 * answer.values[1:]])
    level[0] += (error := CLEAR * branches.follower.noise.level(answer.values, 1.0)[0])

    def is_tied(share: float) -> bool:
        return bool((problem.lower_at(answer.x, (answer.y + share * way)[None])[0] <= level).all())

    # Over a shorter move any minimum is level within the noise. So this one may go past `favourite`, or else backwards.
    least = max(SHORTEST_TIE, SIGNIFICANT * error**0.5) / norm(way)
    ahead, back = region.room(answer.y, np.array([way, -way]))
    if not is_tied(least if least <= max(ahead, 1.0) else -min(least, back)):
        return point
    low, high = 1.0 if is_tied(1.0) else least * (least < 1), 1.0
    for _ in range(BISECTIONS * (low < high)):
        low, high = (middle, high) if is_tied(middle := (low + high) / 2) else (low, middle)
    y = answer.y + low * way
    moved = branches.judge([replace(answer, y=y, values=problem.lower_at(answer.x, y[None])[0])])[0]
    return replace(moved, rivals=point.rivals) if moved.is_below(point, 0.0) else point
