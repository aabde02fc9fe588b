"""The upper search for a response that the follower's optimality conditions do not describe, as at a kink in fl."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._linalg import Array, joined, norm
from ..._models.function import Function
from ..._models.noise import CLEAR
from ..._subproblem.directions import nearest_step
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import HIDDEN, ROUNDING
from ..leader import Watch
from ..local.goal import Goal
from ..local.solve import solve_locally
from ..response.descent import ResponseDescent
from ..response.follower import SolverFollower
from .branches import Branches, Point
from .own_solves import OwnSolves

FAVOURITE_REACH = 10.0  # in units, for an fu that falls for ever in y
SHORTEST_TIE, BISECTIONS = 1e-6, 40  # of the way there; and halvings, which find its end to rounding
NEIGHBOURS = 50  # recent points, among which a lower solve takes the nearest to start from


def nested_search(
    branches: Branches, start: Point, radius: float, final_radius: float, rng: np.random.Generator, watch: Watch
) -> tuple[Point, Evidence]:
    """A search whose every value is a tight lower solve."""
    if (start := branches.sharpen(start, 0)).failed:
        return start, Evidence()
    solves = _TightSolves(branches, start)
    if branches.follower.noise.has_kinks:
        return _on_answers(solves, radius, final_radius, rng, watch)
    return _on_values(solves, radius, final_radius, watch)


class _TightSolves:
    """Each starts from the nearest known answer, and settles a tie of the follower for the leader."""

    def __init__(self, branches: Branches, start: Point) -> None:
        self.branches, self._favourite = branches, _favourite(branches, start)
        self.start = self._settled(start)
        self._known = {start.x.tobytes(): self.start}

    def at(self, x: Array, guess: Array | None = None) -> Point:
        if x.tobytes() not in self._known:
            recent = [point for point in list(self._known.values())[-NEIGHBOURS:] if not point.failed] or [self.start]
            origin = min(recent, key=lambda point: norm(point.x - x))
            point = self.branches.move(origin, x.copy(), 0, origin.response.y if guess is None else guess)
            self._known[x.tobytes()] = self._settled(point)
        return self._known[x.tobytes()]

    def _settled(self, point: Point) -> Point:
        return point if self._favourite is None or point.failed else _along_tie(self.branches, point, self._favourite)


def _on_answers(
    tight: _TightSolves, radius: float, final_radius: float, rng: np.random.Generator, watch: Watch
) -> tuple[Point, Evidence]:
    """The leader of a `LowerSolver`. Among kinks a solve takes hundreds of calls, so it pays to model the answer."""
    solves = OwnSolves(tight.branches.problem, tight.at)
    solves.keep(solves.reduced.to_user(tight.start.x), tight.start)
    follower = SolverFollower(solves.reduced, solves, final_radius)
    end = ResponseDescent(follower, final_radius, rng).run(
        follower.points[0], radius, lambda point, radius: watch(solves.points[point.answer], radius)
    )
    # Solves that differ by this much at one x have not placed the answer, so their scatter is no floor to stop at.
    is_scattered = follower.error(end.point) > HIDDEN * min(follower.slope, 1.0)
    is_hidden = is_scattered and end.evidence.error > end.evidence.tolerance + ROUNDING * abs(end.point.f)
    return solves.points[end.point.answer], Evidence(obstacle=Obstacle.NOISE) if is_hidden else end.evidence


def _on_values(tight: _TightSolves, radius: float, final_radius: float, watch: Watch) -> tuple[Point, Evidence]:
    """The single-level solver on the reduced function, for an answer that jumps or has infinite slopes.

    If the follower's set moves, the variables go on with a feasible y, which keeps x in its domain at no cost.
    """
    problem, start, nu = tight.branches.problem, tight.start, len(tight.start.x)

    def values(points: Array) -> Array:
        ends = ((tight.at(x), x) for x in points[:, :nu])
        return np.array([np.nan * start.values if p.failed or norm(p.x - x) >= 1e-9 else p.values for p, x in ends])

    region, z = tight.branches.domain(start)
    function = problem.posed(slice(len(z)), values, region, problem.upper.new_noise())
    goal = Goal(final_radius, final_radius**2, radius, confirm=True)
    end = solve_locally(function, z, None, goal, lambda sample, radius: watch(tight.at(sample.x[:nu]), radius))
    return (start, Evidence()) if end is None else (tight.at(end.best.x[:nu]), end.evidence)


def _favourite(branches: Branches, at: Point) -> Array | None:
    """The y that fu likes best, towards which a tie of the follower is settled."""
    problem, y = branches.problem, at.response.y
    region = problem.follower_region(at.x).around(y, FAVOURITE_REACH)
    function = Function(lambda ys: problem.values(problem.upper, joined(at.x, ys)), region, problem.upper.new_noise())
    end = solve_locally(function, y, None, Goal(1e-3, 1e-4, 1.0, confirm=False), None)
    return None if end is None else end.best.x


def _along_tie(branches: Branches, point: Point, favourite: Array) -> Point:
    """The follower's answer, moved towards `favourite` for as long as fl stays level."""
    answer, problem = point.response, branches.problem
    way = nearest_step(problem.follower_region(answer.x), answer.y, favourite - answer.y)
    level, low, high = np.maximum(answer.values, [-np.inf, *0 * answer.values[1:]]), 0.0, 1.0
    level[0] += CLEAR * branches.follower.noise.level(answer.values, 1.0)[0]
    for share in (SHORTEST_TIE, 1.0, *[None] * BISECTIONS):
        share = share or (low + high) / 2
        is_tied = (problem.lower_at(answer.x, (answer.y + share * way)[None])[0] <= level).all()
        low, high = (share, high) if is_tied else (low, share)
        if low == 1 or low == 0:
            break
    y = answer.y + low * way
    moved = branches.judge([replace(answer, y=y, values=problem.lower_at(answer.x, y[None])[0])])[0]
    return replace(moved, rivals=point.rivals) if moved.is_below(point, 0.0) else point
