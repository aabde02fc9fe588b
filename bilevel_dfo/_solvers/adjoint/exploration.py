"""A local solution may be the best of one piece of the response only, or lie on a plateau. So look farther."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from ..._engine import FEASIBLE, FINAL_SHARE
from ..._linalg import NEGLIGIBLE, Array, largest, norm
from ..._problem.start import spread_points
from ..._subproblem.directions import cross, nearest_step
from ..._verdict.remaining_gain import INFEASIBLE_SHARE
from .branches import FIRST_ACCURACY, Branches, Point

NEAR = 0.05  # times the first radius: about as far as the local model sees
REACHES, BLIND_REACHES = (0.4, 1.2, 3.6, 10.0), (NEAR, 0.15)  # the stops on a ray; and first, if that may be blind
BLOCKED = 0.1 * NEAR  # a stop that the faces keep so near the last one ends its ray
DIRECTIONS, SCATTERED = 6, 12  # rays, and single points: together a tenth of a small run


def is_piecewise(branches: Branches, point: Point) -> bool:
    """Whether the follower's constraints, kinks or rivals shape the answer."""
    answer, form = point.response, branches.problem.lower.composition
    faces = branches.problem.follower_region(answer.x).faces(answer.y, FEASIBLE)
    has_kinks = form.entries > form.squares or branches.follower.noise.has_kinks
    return bool(len(faces) or (answer.values[1:] > -FEASIBLE).any() or point.rivals or has_kinks)


@dataclass(frozen=True)
class Exploration:
    branches: Branches
    point: Point
    radius: float
    noise: float
    rng: np.random.Generator
    confirm: Callable[[Point], Point]

    def better(self, blind_direction: Array | None) -> Point | None:
        """A better point on a few rays, if there is one. With a `blind_direction`, the local model is not trusted."""
        axes = list(cross(*self.branches.domain(self.point), NEAR * self.radius, len(self.point.x)))
        steps = axes[:: -(-len(axes) // DIRECTIONS) or 1]
        if blind_direction is not None and len(axes) > 2 and blind_direction.any():
            steps.insert(0, blind_direction)
        ends: list[Point | None] = []
        for step in steps:
            if len(steps) <= DIRECTIONS or not any(ends):  # of many, the first gain will do
                ends.append(self._along(self.radius * step / norm(step), blind_direction is not None))
        if not any(ends) and len(self.point.x) > 1:
            ends = [self._scattered()]
        return min((end for end in ends if end is not None), key=lambda end: end.rank, default=None)

    def _scattered(self) -> Point | None:
        """Where the follower's model predicts its answer, a point anywhere in the domain costs one call of fu."""
        branches, point = self.branches, self.point
        far = spread_points(branches.problem.leader, point.x, SCATTERED, self.rng)
        guesses = (branches.predicted(point, point.x + nearest_step(*branches.domain(point), x - point.x)) for x in far)
        better = [guess for guess in takewhile(bool, guesses) if guess and beats(guess, point, self.noise)]
        best = min(better, key=lambda guess: guess.f, default=None)
        if best is None or not beats(solved := branches.move(point, best.x, NEAR**2), point, self.noise):
            return None
        return found if beats(found := self.confirm(solved), point, self.noise) else None

    def _along(self, unit: Array, is_blind: bool) -> Point | None:
        branches, point = self.branches, self.point
        last, x = point, point.x
        for reach in BLIND_REACHES * is_blind + REACHES:
            x, before = point.x + nearest_step(*branches.domain(point), reach * max(1.0, largest(point.x)) * unit), x
            if norm(x - before) < BLOCKED * norm(unit):
                break
            guess = None if is_blind and reach == NEAR else branches.predicted(last, x)
            if guess is not None and not beats(guess, point, self.noise):
                continue
            if (last := branches.move(last, x, min(reach**2, FIRST_ACCURACY))).failed:
                break
            if beats(last, point, self.noise) and beats(found := self.confirm(last), point, self.noise):
                return found
        return None


def beats(one: Point, other: Point, noise: float) -> bool:
    if other.violation > FEASIBLE:
        return not one.failed and one.violation < (1 - INFEASIBLE_SHARE) * other.violation
    return one.is_below(other, noise)


def is_like(one: Point, other: Point, noise: float) -> bool:
    same_violation = bool(np.isclose(one.violation, other.violation, rtol=FEASIBLE, atol=FINAL_SHARE * FEASIBLE))
    return same_violation and (abs(one.f - other.f) <= noise + NEGLIGIBLE * abs(other.f) or other.violation > FEASIBLE)
