"""One local solve: the upper search, and the checks that its answer must pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._calls.problem import Pair, Problem
from .._engine import FAR, Ending, StepRules, trust_region
from .._follower.branches import Branches, Point, coincide
from .._follower.challenge import challenge
from .._follower.challenge_starts import EXHAUSTIVE, LIGHT, THOROUGH, Effort
from .._follower.feasibility import meet_linear, meet_nonlinear
from .._follower.response import LowerStatus
from .._follower.start import first_candidate
from .._input.settings import Settings
from .._linalg import Array, largest
from .._report.monitor import Monitor
from .._report.status import Status, Stop
from .._search.polish import polish
from .._verdict.conclusion import noise_remark, objection
from .adjoint import AdjointSearch
from .leader import Leader, Outcome, Watch
from .poll import Poll, beats, is_like
from .upper_search import UpperSearch
from .worst_case import WorstCaseSearch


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


class Descent(Leader[Point]):
    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        super().__init__(problem, settings, rng)
        self.reduced, self._challenges = Branches(problem, settings), settings.challenge
        self._radius, self._final = self.radius, self.final_radius
        self._poll = Poll(self.reduced, self.challenge, self._radius, self._final, looks_far=settings.search == "local")
        self._effort = EXHAUSTIVE if settings.search == "global" else THOROUGH if problem.is_minimax else LIGHT

    def first(self, z: Array, monitor: Monitor, watch: Watch) -> Point:
        def respond(z: Array) -> Point:
            point = self.reduced.first(z)
            if self._effort is not LIGHT:  # the wrong branch would mislead the whole descent
                if not point.failed:  # the budget may end within the challenge
                    watch(point, None)
                return self.challenge(point, EXHAUSTIVE if self._effort is EXHAUSTIVE else LIGHT)
            return point

        return first_candidate(self.problem, z, respond, monitor, self.rng)

    def descend(self, start: Point, watch: Watch, is_first: bool) -> Outcome:
        if is_first:
            return self.run(start, self._effort, watch)
        return self.run(start, THOROUGH if self.problem.is_minimax else LIGHT, watch, radius=0.3)

    def confirm(self, outcome: Outcome, watch: Watch) -> Outcome | None:
        checked = self.challenge(outcome.point, EXHAUSTIVE)
        if checked.failed:
            return None
        same = checked.response is outcome.point.response
        return replace(outcome, point=checked) if same else self.run(checked, EXHAUSTIVE, watch)

    def sample(self, z: Array, origin: Point) -> Point | None:
        problem, reduced, nu = self.problem, self.reduced, self.problem.nu
        if (met := meet_linear(problem, z, attempts=6)) is None:
            return None
        z = met
        answers = reduced.answers(
            origin if problem.is_minimax else replace(origin, rivals=origin.rivals[:1]), z[:nu], 3e-2
        )
        if answers[0].status is LowerStatus.INFEASIBLE:
            z, answers = meet_nonlinear(problem, z), []
        if not answers or (origin.rivals and problem.nl < 3):
            answers.append(reduced.follower.solve(z[:nu], z[nu:], origin.response.warm, 3e-2))
        sample = reduced.choose([answer for answer in answers if np.array_equal(answer.x, answers[0].x)])
        return None if sample.failed else sample

    def position(self, point: Point) -> Array:
        return point.response.z

    def pair(self, point: Point) -> Pair:
        return self.reduced.pair(point)

    def fields(self, point: Point) -> dict:
        if not self.problem.is_minimax:
            return {}
        self.reduced.scenarios.append(self.pair(point).y)
        worst = point.response
        spread = 0.0 if worst.warm is None else largest(worst.warm.derivatives.gradients[0])
        close = worst.doubt() + 1e-4 * max(spread, 1e-2 * abs(worst.f))
        cases = [answer.z for answer in (worst, *point.rivals) if answer.f <= worst.f + close]
        return {"worst_cases": self.problem.to_user(np.array(cases))[:, self.problem.nu :]}

    def remark(self, point: Point) -> str:
        levels = [("the upper objective", self.reduced.noise, point.values)]
        if not self.problem.is_minimax:
            levels.append(("the lower objective", self.reduced.follower.noise, point.response.values))
        return noise_remark(levels)

    def diagnosis(self) -> str:
        return ""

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
