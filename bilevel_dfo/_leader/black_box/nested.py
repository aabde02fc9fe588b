"""The upper search for a response that the follower's optimality conditions do not describe, as at a kink in fl."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._engine import Sample
from ..._follower.branches import Branches, Point
from ..._follower.feasibility import noise_of
from ..._linalg import Array, largest, norm, row_norms
from ..._models.function import Function
from ..._models.noise import Noise
from ..._search.local_solve import Goal, solve_locally
from ..._subproblem.directions import nearest_step
from ..._verdict.evidence import Evidence
from ..leader import Watch

FAVOURITE_REACH = 10.0  # in units, for an fu that falls for ever in y
SHORTEST_TIE, BISECTIONS = 1e-6, 40  # of the way there; and halvings, which find its end to rounding
NEIGHBOURS = 50  # recent points, among which a lower solve takes the nearest to start from


def nested_search(
    branches: Branches, start: Point, radius: float, final_radius: float, watch: Watch
) -> tuple[Point, Evidence]:
    """The single-level solver on the reduced function, whose every value is a tight lower solve.

    If the follower's set moves, the variables go on with a feasible y, which keeps x in its domain at no cost.
    """
    nu, problem = len(start.x), branches.problem
    start = branches.sharpen(start, 0)
    favourite = None if start.failed else _favourite(branches, start)
    start = start if favourite is None else _along_tie(branches, start, favourite)
    known: dict[bytes, Point] = {start.x.tobytes(): start}

    def point_at(x: Array) -> Point:
        if x.tobytes() not in known:
            recent = [point for point in list(known.values())[-NEIGHBOURS:] if not point.failed] or [start]
            origin = recent[int(row_norms(np.array([point.x for point in recent]) - x).argmin())]
            point = branches.move(origin, x, 0, origin.response.y)
            known[x.tobytes()] = point if favourite is None or point.failed else _along_tie(branches, point, favourite)
        return known[x.tobytes()]

    def evaluate(points: Array) -> Array:
        found = [(z[:nu], point_at(z[:nu].copy())) for z in points]
        return np.array(
            [
                point.values if not point.failed and norm(point.x - x) < 1e-9 else np.nan * start.values
                for x, point in found
            ]
        )

    def follow(sample: Sample, radius: float) -> None:
        watch(point_at(sample.x[:nu].copy()), radius)

    if start.failed:
        return start, Evidence()
    region, z = branches.domain(start)
    noise = Noise(lambda: problem.upper.sides()[1])
    function = Function(
        evaluate,
        region,
        noise,
        bend=lambda points: region.clip(problem.snap(points, slice(len(z)))),
        grain=largest(problem.grain),
    )
    end = solve_locally(function, z, None, Goal(final_radius, final_radius**2, radius, confirm=True), follow)
    if end is None:
        return start, Evidence()
    return point_at(end.best.x[:nu].copy()), end.evidence


def _favourite(branches: Branches, at: Point) -> Array | None:
    """The y that fu likes best, towards which a tie of the follower is settled."""
    problem = branches.problem

    def evaluate(ys: Array) -> Array:
        return problem.values(problem.upper, np.column_stack([np.tile(at.x, (len(ys), 1)), ys]))

    function = Function(evaluate, problem.follower_region(at.x), noise_of(problem.upper))
    end = solve_locally(function, at.response.y, None, Goal(1e-4, 1e-6, 1.0, confirm=False), None)
    return (
        None if end is None else at.response.y + np.clip(end.best.x - at.response.y, -FAVOURITE_REACH, FAVOURITE_REACH)
    )


def _along_tie(branches: Branches, point: Point, favourite: Array) -> Point:
    """The follower's answer, moved towards `favourite` for as long as fl stays level."""
    answer, problem = point.response, branches.problem
    way = nearest_step(problem.follower_region(answer.x), answer.y, favourite - answer.y)
    level, low, high = np.maximum(answer.values, [-np.inf, *0 * answer.values[1:]]), 0.0, 1.0
    level[0] += 10 * branches.follower.noise.level(answer.values, 1.0)[0]
    for share in (SHORTEST_TIE, 1.0, *[None] * BISECTIONS):
        share = share or (low + high) / 2
        is_tied = (problem.lower_at(answer.x, (answer.y + share * way)[None])[0] <= level).all()
        low, high = (share, high) if is_tied else (low, share)
        if low == 1 or low == 0:
            break
    y = answer.y + low * way
    moved = branches.judge([replace(answer, y=y, values=problem.lower_at(answer.x, y[None])[0])])[0]
    return replace(moved, rivals=point.rivals) if moved.is_below(point, 0.0) else point
