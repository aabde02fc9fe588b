"""A local solution may be the best of one piece of the response only, or lie on a plateau. So look farther."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._follower.branches import Branches, Point
from .._linalg import Array, largest, norm
from .._search.interpolation import cross
from .._subproblem.directions import nearest_step

REACHES = (0.5, 2.0, 8.0)  # times the first radius
PLATEAU_REACHES = (0.15, *REACHES)
DIRECTIONS = 6


def is_piecewise(branches: Branches, point: Point) -> bool:
    """Whether the follower's constraints or rivals shape the answer."""
    answer = point.response
    a, b = branches.problem.follower_region(answer.x).inequalities
    return bool((b - a @ answer.y < 1e-6).any() or (answer.values[1:] > -1e-6).any() or point.rivals)


def look_far(
    branches: Branches, point: Point, radius: float, noise: float, is_plateau: bool, confirm: Callable[[Point], Point]
) -> Point | None:
    """A better point along a few axes, if there is one."""
    steps = cross(*branches.domain(point), 0.05 * radius, len(point.x))
    ends = [
        _look_along(branches, point, radius * step / norm(step), noise, is_plateau, confirm)
        for step in steps[:: -(-len(steps) // DIRECTIONS) or 1]
    ]
    return min((end for end in ends if end is not None), key=lambda end: (end.violation, end.f), default=None)


def _look_along(
    branches: Branches, point: Point, unit: Array, noise: float, is_plateau: bool, confirm: Callable[[Point], Point]
) -> Point | None:
    last, x = point, point.x
    for reach in PLATEAU_REACHES if is_plateau else REACHES:
        x, before = point.x + nearest_step(*branches.domain(point), reach * max(1.0, largest(point.x)) * unit), x
        if norm(x - before) < 0.05 * norm(unit):
            break
        if (guess := branches.predicted(last, x)) is not None and not beats(guess, point, noise):
            continue
        if (last := branches.move(last, x, 1e-2)).failed:
            break
        if beats(last, point, noise) and beats(found := confirm(last), point, noise):
            return found
    return None


def beats(one: Point, other: Point, noise: float) -> bool:
    if one.failed:
        return False
    return one.violation < 0.99 * other.violation if other.violation > 1e-6 else one.is_below(other, noise)


def is_like(one: Point, other: Point, noise: float) -> bool:
    same_violation = bool(np.isclose(one.violation, other.violation, rtol=1e-6, atol=1e-8))
    return same_violation and (abs(one.f - other.f) <= noise + 1e-10 * abs(other.f) or other.violation > 1e-6)
