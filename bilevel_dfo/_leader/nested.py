"""The upper search for a response that the follower's optimality conditions do not describe, as at a kink in fl."""

from __future__ import annotations

import numpy as np

from .._engine import Sample
from .._follower.branches import Branches, Point
from .._follower.feasibility import noise_of
from .._linalg import Array, largest, norm, row_norms
from .._models.function import Function
from .._models.noise import Noise
from .._search.local_solve import Goal, solve_locally
from .._verdict.evidence import Evidence
from .leader import Watch

FAVOURITE_REACH = 10.0  # in units, for an fu that falls for ever in y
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
    known: dict[bytes, Point] = {start.x.tobytes(): start}

    def point_at(x: Array) -> Point:
        if x.tobytes() not in known:
            recent = [point for point in list(known.values())[-NEIGHBOURS:] if not point.failed] or [start]
            origin = recent[int(row_norms(np.array([point.x for point in recent]) - x).argmin())]
            known[x.tobytes()] = branches.move(origin, x, 0, origin.response.y if favourite is None else favourite)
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
    return (start, Evidence()) if end is None else (point_at(end.best.x[:nu].copy()), end.evidence)


def _favourite(branches: Branches, at: Point) -> Array | None:
    """If fl may be level at its minimum: the y that fu likes best. Solves from there settle the tie its way."""
    problem, warm = branches.problem, at.response.warm
    if warm is None or not (
        warm.bundle.has_level_piece() if warm.bundle else np.linalg.matrix_rank(warm.axes) < problem.nl
    ):
        return None

    def evaluate(ys: Array) -> Array:
        return problem.values(problem.upper, np.column_stack([np.tile(at.x, (len(ys), 1)), ys]))

    function = Function(evaluate, problem.follower_region(at.x), noise_of(problem.upper))
    end = solve_locally(function, at.response.y, None, Goal(1e-4, 1e-6, 1.0, confirm=False), None)
    return (
        None if end is None else at.response.y + np.clip(end.best.x - at.response.y, -FAVOURITE_REACH, FAVOURITE_REACH)
    )
