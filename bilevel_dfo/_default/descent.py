"""One local solve: the upper search, and the checks that its answer must pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._bilevel.conclusion import objection
from .._core.directions import nearest_step
from .._core.engine import Ending, StepRules, trust_region
from .._core.interpolation_search import cross
from .._core.linalg import Array, largest, norm
from .._core.polish import POLISH_RADIUS, polish
from .._run.settings import Settings
from .._run.status import Status, Stop
from .challenge import challenge
from .challenge_starts import LIGHT, Effort
from .leader_search import LeaderSearch
from .reduced import Point, RememberingReduced, coincide
from .upper_search import UpperSearch
from .worst_case_search import WorstCaseSearch


@dataclass(frozen=True)
class Outcome:
    point: Point
    objection: Stop | None
    noise: float  # the least change in the upper objective that means anything


class Descent:
    def __init__(self, reduced: RememberingReduced, settings: Settings, rng: np.random.Generator) -> None:
        self.reduced, self.rng, self._challenges = reduced, rng, settings.challenge
        self._is_local = settings.search == "local"
        self.unit = largest(reduced.problem.scale[: reduced.problem.nu])
        self._radius = settings.initial_tr_radius / self.unit if settings.initial_tr_radius else 1.0
        self._final = 1e-5 if settings.final_tr_radius is None else settings.final_tr_radius / self.unit
        self._final = min(self._final, self._radius / 10)

    def challenge(self, point: Point, effort: Effort) -> Point:
        return challenge(self.reduced, point, effort, self.rng) if self._challenges and not point.failed else point

    def run(
        self, point: Point, effort: Effort, watch: Callable[[Point, float | None], None], radius: float = np.inf
    ) -> Outcome:
        """`watch` sees each new point: with the radius after an iteration, and with None after a check."""
        reduced, nu, origin = self.reduced, len(point.x), point.x
        search: UpperSearch = (WorstCaseSearch if reduced.problem.is_minimax else LeaderSearch)(
            reduced, point, self._final
        )
        rules, radius = StepRules(self._final, max_iterations=30 + 3 * nu), min(radius, self._radius)
        sound = [point]  # on a path to infinity, the last iterate at which rounding has not broken the constraints

        def follow(point: Point, radius: float) -> None:
            if largest(point.response.z) < 1e4 * max(1.0, largest(origin)):
                sound[0] = point
            watch(point, radius)

        corrected: list[Array] = []
        was_polished, rounds = False, 20 + 5 * nu
        for remaining in range(rounds, -1, -1):
            before, ending = search.best, trust_region(search, radius, rules, follow)
            point, noise = search.best, 3 * search.noise()
            if ending is Ending.UNBOUNDED:
                watch(sound[-1], None)
                return Outcome(sound[-1], Stop(Status.UNBOUNDED), noise)
            if ending is Ending.TIRED and remaining and _beats(point, before, noise):
                search = type(search)(reduced, point, self._final)  # slow progress: forget what was learned
                continue
            checked = reduced.sharpen(point, 0)
            if coincide(checked.response, point.response):
                checked = self.challenge(checked, effort)
            if checked.failed:  # the follower's true answer is of no use to the leader
                return Outcome(point, objection(reduced.problem, checked, ending), noise)
            watch(checked, None)
            if ending is Ending.CRITICAL and not search.is_stationary():
                ending = Ending.SMALL_RADIUS
            is_unmoved = coincide(checked.response, point.response) or _is_like(checked, point, noise)
            if any(largest(checked.response.z - z) < 1e-6 for z in corrected):  # the models keep being misled here
                is_unmoved, ending = True, Ending.SMALL_RADIUS
            corrected += [] if is_unmoved else [checked.response.z]
            better, point = None if is_unmoved else checked, checked
            better = (
                better
                or self._look_downhill(point, search.downhill(), noise)
                or self._poll(point, origin, noise, ending)
            )
            if better is None and ending is not Ending.CRITICAL and not was_polished:
                polished, ending = polish(reduced, point, self._final, _when_better(watch, point, noise))
                better, was_polished = polished if _beats(polished, point, noise) else None, True
            if better is None:
                break
            point = better
            watch(point, None)
            if not remaining:
                ending = Ending.TIRED
                break
            search, radius = search.resume(point), min(radius, 0.3)
        stop = objection(reduced.problem, point, ending, reduced.noise, reduced.follower.noise)
        if stop is None and reduced.follower.is_drowned(point.response):
            stop = Stop(Status.NOT_CONVERGED, "Noise or rounding hides where the lower objective is lowest.")
        return Outcome(point, stop, noise)

    def _look_downhill(self, point: Point, downhill: Array, noise: float) -> Point | None:
        """A line search by real lower solves: curvature learned far away can make a steep slope look like a stop."""
        slope, reach = norm(downhill), min(POLISH_RADIUS, self._radius)
        for _ in range(3):
            if slope * reach <= 3 * noise + 1e-9 * abs(point.f) or reach < 100 * self._final:
                break
            step = nearest_step(*self.reduced.domain(point), downhill * reach / slope)
            trial = self._step_aside(point, point, step)
            if _beats(trial, point, noise):
                return self._look_along(point, step, noise)
            if not trial.f > point.f:
                break
            reach *= 0.5 * slope * reach / (slope * reach + trial.f - point.f)  # the minimum of the parabola
        return None

    def _poll(self, point: Point, origin: Array, noise: float, ending: Ending) -> Point | None:
        """A better point a little way off, found by real lower solves. This leaves saddles and plateaus."""
        steps = cross(*self.reduced.domain(point), min(POLISH_RADIUS, self._radius), len(point.x))
        if ending is Ending.CRITICAL and len(steps) > 6:
            # A search can end on a saddle only along directions that it never tried.
            travelled = np.abs(steps[: len(steps) // 2] @ (point.x - origin))
            chosen = np.argsort(travelled, kind="stable")[: max(3, np.count_nonzero(travelled < 1e-6))]
            steps = steps[np.concatenate([chosen, chosen + len(travelled)])]
        ends = [self._look_along(point, step, noise) for step in steps]
        if ends and not any(ends) and self._is_local and self._is_piecewise(point):
            ends = [self._look_far(point, step, noise) for step in steps[:: -(-len(steps) // 6)]]
        return min((end for end in ends if end is not None), key=lambda end: (end.violation, end.f), default=None)

    def _is_piecewise(self, point: Point) -> bool:
        """Whether the follower's constraints or rivals shape the answer: then it may be the best of one piece only."""
        answer = point.response
        a, b = self.reduced.problem.follower_region(answer.x).inequalities
        is_bound = bool((b - a @ answer.y < 1e-6).any() or (answer.values[1:] > -1e-6).any() or point.rivals)
        return is_bound and not self.reduced.problem.is_minimax and len(point.x) > 0

    def _look_far(self, point: Point, step: Array, noise: float) -> Point | None:
        last = point
        for reach in (0.5, 2.0, 8.0):
            wish = reach * self._radius * max(1.0, largest(point.x)) * step / norm(step)
            x = point.x + nearest_step(*self.reduced.domain(point), wish)
            if norm(x - last.x) < POLISH_RADIUS or (last := self.reduced.move(last, x, 1e-2)).failed:
                break
            if _beats(last, point, noise) and _beats(found := self._confirmed(last), point, noise):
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
            if _beats(trial, best or point, noise):
                trial = self.reduced.sharpen(trial, 1e-9)
            if trial.failed or norm(trial.x - last.x) < 0.1 * norm(step):
                break
            if _beats(trial, best or point, noise):
                best = trial
            elif best or not _is_like(trial, point, noise) or norm(step) > reach:
                break
            last, step = trial, 3 * step
        return best


def _beats(one: Point, other: Point, noise: float) -> bool:
    if one.failed:
        return False
    if other.violation > 1e-6:
        return one.violation < 0.99 * other.violation
    return one.violation <= max(other.violation, 1e-10) and one.f < other.f - noise - 1e-10 * abs(other.f)


def _is_like(one: Point, other: Point, noise: float) -> bool:
    same_violation = abs(one.violation - other.violation) <= 1e-8 + 1e-6 * other.violation
    return same_violation and (abs(one.f - other.f) <= noise + 1e-10 * abs(other.f) or other.violation > 1e-6)


def _when_better(watch: Callable[[Point, float | None], None], start: Point, noise: float) -> Callable:
    return lambda point, radius: watch(point if _beats(point, start, noise) else start, radius)
