"""One local solve: the upper search, and the checks that its answer must pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._engine import FAR, Ending, StepRules, trust_region
from .._follower.branches import Branches, Point, coincide
from .._follower.challenge import challenge
from .._follower.challenge_starts import Effort
from .._input.settings import Settings
from .._linalg import Array, largest
from .._report.status import Status, Stop
from .._search.polish import polish
from .._verdict.conclusion import objection
from .adjoint import AdjointSearch
from .poll import Poll, beats, is_like
from .upper_search import UpperSearch
from .worst_case import WorstCaseSearch

Watch = Callable[[Point, float | None], None]  # sees each new point: with the radius after an iteration, else with None


@dataclass(frozen=True)
class Outcome:
    point: Point
    objection: Stop | None
    noise: float  # the least change in the upper objective that means anything


class _Trail:
    """What a descent remembers from one search to the next."""

    def __init__(self, start: Point, watch: Watch) -> None:
        self.start, self.watch, self.was_polished = start, watch, False
        self.corrected: list[Array] = []  # where a check has changed the follower's answer
        self.last_sound = start  # on a path to infinity, the last iterate at which rounding has broken no constraint

    def follow(self, point: Point, radius: float) -> None:
        if largest(point.response.z) < 1e4 * max(1.0, largest(self.start.x)):
            self.last_sound = point
        self.watch(point, radius)


class Descent:
    def __init__(self, reduced: Branches, settings: Settings, rng: np.random.Generator) -> None:
        self.reduced, self.rng, self._challenges = reduced, rng, settings.challenge
        self.unit = largest(reduced.problem.scale[: reduced.problem.nu])
        self._radius = settings.initial_tr_radius / self.unit if settings.initial_tr_radius else 1.0
        # A large start may be an offset rather than a unit, as with a pressure in pascals.
        usual = min(max(0.01 / self.unit, 1e-9), 1e-5)
        self._final = usual if settings.final_tr_radius is None else settings.final_tr_radius / self.unit
        self._final = min(self._final, self._radius / 10)
        self._poll = Poll(reduced, self.challenge, self._radius, self._final, looks_far=settings.search == "local")

    def challenge(self, point: Point, effort: Effort) -> Point:
        return challenge(self.reduced, point, effort, self.rng) if self._challenges and not point.failed else point

    def run(self, point: Point, effort: Effort, watch: Watch, radius: float = np.inf) -> Outcome:
        """Search and check in turns, until a check finds nothing better."""
        reduced, trail = self.reduced, _Trail(point, watch)
        kind = WorstCaseSearch if reduced.problem.is_minimax else AdjointSearch
        search: UpperSearch = kind(reduced, point, self._final)
        rules, radius = StepRules(self._final, max_iterations=30 + 3 * len(point.x)), min(radius, self._radius)
        for remaining in range(20 + 5 * len(point.x), -1, -1):
            before, ending = search.best, trust_region(search, radius, rules, trail.follow)
            point, noise = search.best, self._least_gain(search, trail.start)
            if ending is Ending.UNBOUNDED or largest(point.x) > FAR * max(1.0, largest(trail.start.x)):
                watch(trail.last_sound, None)
                return Outcome(trail.last_sound, Stop(Status.UNBOUNDED), noise)
            is_slow = ending is Ending.TIRED and beats(point, before, noise)
            if remaining and (is_slow or reduced.has_calmed(point)):
                search = kind(reduced, point, self._final)  # forget what was learned
                continue
            checked = self._checked(point, effort)
            if checked.failed:  # the follower's true answer is of no use to the leader
                return Outcome(point, objection(reduced.problem, checked, ending), noise)
            watch(checked, None)
            better, ending = self._improve(search, checked, ending, noise, trail)
            if better is None:
                return self._conclude(checked, ending, noise)
            point = better
            watch(point, None)
            if remaining:
                search, radius = search.resume(point), min(radius, 0.3)
        return self._conclude(point, Ending.TIRED, noise)

    def _least_gain(self, search: UpperSearch, start: Point) -> float:
        """The search's estimate of its noise. Where the values are exact, a wild one must not blind the checks."""
        reduced, best = self.reduced, search.best
        if reduced.noise.matters or reduced.follower.noise.matters:
            return 3 * search.noise()
        plausible = 1e-4 * (abs(best.f) + abs(start.f - best.f)) + 3 * reduced.noise.level(best.values)[0]
        return min(3 * search.noise(), plausible)

    def _checked(self, point: Point, effort: Effort) -> Point:
        sharper = self.reduced.sharpen(point, 0)
        return self.challenge(sharper, effort) if coincide(sharper.response, point.response) else sharper

    def _improve(
        self, search: UpperSearch, checked: Point, ending: Ending, noise: float, trail: _Trail
    ) -> tuple[Point | None, Ending]:
        """A point to go on from, if there is one; and how the search is then taken to have ended."""
        if ending is Ending.CRITICAL and not search.is_stationary():
            ending = Ending.SMALL_RADIUS
        if any(largest(checked.response.z - z) < 1e-6 for z in trail.corrected):  # the models keep being misled here
            ending = Ending.SMALL_RADIUS
        elif not (coincide(checked.response, search.best.response) or is_like(checked, search.best, noise)):
            trail.corrected.append(checked.response.z)
            return checked, ending
        may_be_kinked = ending is not Ending.CRITICAL
        better, was_misled = self._poll.downhill_from(checked, search.downhill(), noise, is_smooth=not may_be_kinked)
        better = better or self._poll.around(checked, trail.start.x, noise, ending)
        if better is None and may_be_kinked and not trail.was_polished:
            polished, ending = polish(self.reduced, checked, self._final, _when_better(trail.watch, checked, noise))
            better, trail.was_polished = polished if beats(polished, checked, noise) else None, True
        if better is None and (may_be_kinked or was_misled) and len(checked.x) > 1:
            better = self._poll.along_kink(checked, noise)
        return better, ending

    def _conclude(self, point: Point, ending: Ending, noise: float) -> Outcome:
        reduced = self.reduced
        stop = objection(reduced.problem, point, ending, reduced.noise, reduced.follower.noise)
        if stop is None and reduced.follower.is_drowned(point.response):
            stop = Stop(Status.NOT_CONVERGED, "Noise or rounding hides where the lower objective is lowest.")
        return Outcome(point, stop, noise)


def _when_better(watch: Watch, start: Point, noise: float) -> Callable:
    return lambda point, radius: watch(point if beats(point, start, noise) else start, radius)
