"""Looks for a better point near a stop by real lower solves, which owe nothing to the upper models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._engine import Ending
from .._follower.branches import Branches, Point
from .._follower.challenge_starts import LIGHT, Effort
from .._linalg import Array, largest, norm, row_norms
from .._models.interpolation import interpolate
from .._search.interpolation import cross
from .._search.polish import POLISH_RADIUS
from .._search.ridge import follow_ridge
from .._subproblem.directions import nearest_step


@dataclass(frozen=True)
class Poll:
    reduced: Branches
    challenge: Callable[[Point, Effort], Point]
    radius: float
    final_radius: float
    looks_far: bool

    def downhill_from(self, point: Point, downhill: Array, noise: float, is_smooth: bool) -> tuple[Point | None, bool]:
        """A line search, since curvature learned far away can make a steep slope look like a stop.

        Also whether the slope was false, as at a kink: it promised a gain that a fitted step did not give.
        """
        slope, reach = norm(downhill), max(min(POLISH_RADIUS, self.radius), 1e-3 * largest(point.x))
        shortest, overshoots = (100 if is_smooth else 10) * self.final_radius, 0
        while overshoots < 4 and reach >= shortest and slope * reach > 3 * noise + 1e-9 * abs(point.f):
            if better := self._look_along(point, step := self._towards(point, downhill * reach / slope), noise):
                return better, False
            if not (rise := self._step_aside(point, point, step).f - point.f) > 0:
                break
            share = 0.5 * slope * reach / (slope * reach + rise)  # at the minimum of the parabola
            reach *= share if is_smooth else max(share, 0.15)
            overshoots += 1
        return None, overshoots > 1

    def _towards(self, point: Point, wish: Array) -> Array:
        return nearest_step(*self.reduced.domain(point), wish)

    def around(self, point: Point, origin: Array, noise: float, ending: Ending) -> Point | None:
        """A better point a little way off, found by real lower solves. This leaves saddles and plateaus."""
        steps = cross(*self.reduced.domain(point), min(POLISH_RADIUS, self.radius), len(point.x))
        if ending is Ending.CRITICAL and len(steps) > 6:
            # A search can end on a saddle only along directions that it never tried.
            travelled = np.abs(steps[: len(steps) // 2] @ (point.x - origin))
            chosen = np.argsort(travelled, kind="stable")[: max(3, np.count_nonzero(travelled < 1e-6))]
            steps = steps[np.concatenate([chosen, chosen + len(travelled)])]
        ends: list[Point | None] = []
        for step in steps:
            if len(steps) <= 6 or not any(ends):  # of many, the first gain will do
                ends.append(self._look_along(point, step, noise))
        if len(steps) > 2 and not any(ends):
            ends = self._look_between(point, steps, noise)
        if ends and not any(ends) and self.looks_far and self._is_piecewise(point):
            ends = [self._look_far(point, step, noise) for step in steps[:: -(-len(steps) // 6)]]
        return min((end for end in ends if end is not None), key=lambda end: (end.violation, end.f), default=None)

    def _look_between(self, point: Point, steps: Array, noise: float) -> list[Point | None]:
        """Along diagonals of the first few axes, and then where the values there curve downwards most."""
        count = len(steps) // 2
        ahead, back = steps[:count][:3], steps[count:][:3]
        i, j = np.triu_indices(len(ahead), 1)
        wishes = [*(ahead[i] + ahead[j]), *([steps[:count].sum(axis=0)] if count > 3 else [])]
        diagonals = [self._towards(point, wish) for wish in wishes]
        if any(ends := [self._look_along(point, step, noise) for step in diagonals]):
            return ends
        seen = np.concatenate([ahead, back, diagonals[: len(i)]])
        rises = np.array([self._step_aside(point, point, step).f - point.f for step in seen])  # all from the cache
        if not np.isfinite(rises).all():
            return ends
        bends, axes = np.linalg.eigh(interpolate(seen, rises[:, None])[1][0])
        wish = largest(row_norms(ahead)) * axes[:, 0]
        if bends[0] * (wish @ wish) > -3 * noise - 1e-3 * largest(rises):
            return ends
        return [self._look_along(point, self._towards(point, w), noise) for w in (wish, -wish)]

    def along_kink(self, point: Point, noise: float) -> Point | None:
        end = follow_ridge(self.reduced, point, noise)[0]
        return end if beats(end, point, noise) and beats(end := self.reduced.sharpen(end, 1e-9), point, noise) else None

    def _is_piecewise(self, point: Point) -> bool:
        """Whether the follower's constraints or rivals shape the answer: then it may be the best of one piece only."""
        answer = point.response
        a, b = self.reduced.problem.follower_region(answer.x).inequalities
        is_bound = bool((b - a @ answer.y < 1e-6).any() or (answer.values[1:] > -1e-6).any() or point.rivals)
        return is_bound and not self.reduced.problem.is_minimax and len(point.x) > 0

    def _look_far(self, point: Point, step: Array, noise: float) -> Point | None:
        last = point
        for reach in (0.5, 2.0, 8.0):
            wish = reach * self.radius * max(1.0, largest(point.x)) * step / norm(step)
            x = point.x + self._towards(point, wish)
            if norm(x - last.x) < POLISH_RADIUS or (last := self.reduced.move(last, x, 1e-2)).failed:
                break
            if beats(last, point, noise) and beats(found := self._confirmed(last), point, noise):
                return found
        return None

    def _confirmed(self, point: Point) -> Point:
        return self.challenge(self.reduced.sharpen(point, 1e-9), LIGHT)

    def _step_aside(self, point: Point, last: Point, step: Array) -> Point:
        return self.reduced.move(last, point.x + step, 0.1 * min(norm(step), 0.3) ** 2)

    def _look_along(self, point: Point, step: Array, noise: float) -> Point | None:
        """Go on in ever longer steps while the value stays level or falls."""
        best, last, reach = None, point, 8 * max(1.0, largest(point.x))
        for _ in range(25):
            trial = self._step_aside(point, last, step)
            if beats(trial, best or point, noise):
                trial = self.reduced.sharpen(trial, 1e-9)
            if trial.failed or norm(trial.x - last.x) < 0.1 * norm(step):
                break
            if beats(trial, best or point, noise):
                best = trial
            elif best or not is_like(trial, point, noise) or norm(step) > reach:
                break
            last, step = trial, 3 * step
        return best


def beats(one: Point, other: Point, noise: float) -> bool:
    if one.failed:
        return False
    if other.violation > 1e-6:
        return one.violation < 0.99 * other.violation
    return one.is_below(other, noise)


def is_like(one: Point, other: Point, noise: float) -> bool:
    same_violation = abs(one.violation - other.violation) <= 1e-8 + 1e-6 * other.violation
    return same_violation and (abs(one.f - other.f) <= noise + 1e-10 * abs(other.f) or other.violation > 1e-6)
