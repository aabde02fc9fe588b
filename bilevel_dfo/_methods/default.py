"""The default method from end to end: units, a first answer, a descent, and a global search if asked for."""

from __future__ import annotations

import numpy as np

from .._calls.problem import Problem
from .._follower.branches import Branches, Point
from .._follower.challenge_starts import EXHAUSTIVE, LIGHT, THOROUGH
from .._input.settings import Settings
from .._leader.descent import Descent, Outcome
from .._leader.global_search import GlobalSearch
from .._linalg import Array, largest
from .._report.monitor import Monitor, describe
from .._report.status import Status, Stop
from .._verdict.conclusion import noise_remark
from .start import feasible_start, first_candidate
from .units import Review, in_fitting_units


def default_method(problem: Problem, settings: Settings, monitor: Monitor) -> str:
    rng = np.random.default_rng(settings.rng)
    scenarios: list[Array] = []
    if settings.search == "global":
        monitor.fields["solutions"] = []

    def descend(scaled: Problem, z: Array, review: Review) -> tuple[_Run, Outcome]:
        run = _Run(Branches(scaled, settings, scenarios), settings, monitor, rng)
        return run, run.descend(z, review)

    run, outcome = in_fitting_units(problem, feasible_start(problem, monitor, rng), descend)
    outcome = run.widen(outcome)
    if outcome.objection is not None:
        raise outcome.objection
    if run.is_lost(outcome):
        raise Stop(Status.NOT_CONVERGED, "The error in the follower's answer outweighs all that was gained.")
    return run.remark(outcome)


class _Run:
    """The search in one set of units."""

    def __init__(self, reduced: Branches, settings: Settings, monitor: Monitor, rng: np.random.Generator):
        self._reduced, self._problem, self._monitor = reduced, reduced.problem, monitor
        self._is_global = settings.search == "global"
        self._descent = Descent(self._reduced, settings, rng)

    def descend(self, z: Array, review: Review) -> Outcome:
        problem, descent = self._problem, self._descent
        effort = EXHAUSTIVE if self._is_global else THOROUGH if problem.is_minimax else LIGHT

        def respond(z: Array) -> Point:
            point = self._reduced.first(z)
            if self._is_global or problem.is_minimax:  # the wrong branch would mislead the whole descent
                if not point.failed:  # the budget may end within the challenge
                    self._watch(point, None)
                return descent.challenge(point, effort if self._is_global else LIGHT)
            return point

        def watch(point: Point, radius: float | None) -> None:
            self._watch(point, radius)
            review(point.response.z, False)

        start = first_candidate(problem, z, respond, self._monitor, descent.rng)
        watch(start, None)
        self._monitor.may_iterate()
        outcome = descent.run(start, effort, watch)
        if outcome.objection is None or outcome.objection.status is Status.NOT_CONVERGED:
            review(outcome.point.response.z, True)
        return outcome

    def widen(self, outcome: Outcome) -> Outcome:
        """Search globally if asked to; else only if that is the way out of an infeasible corner."""
        status = outcome.objection and outcome.objection.status
        if status is Status.UNBOUNDED or not (self._is_global or status is Status.INFEASIBLE):
            return outcome
        search = GlobalSearch(self._descent, outcome, self._watch)
        if not self._is_global:
            search.round(lambda: search.best.objection is None)
            return search.best
        try:
            return search.run()
        finally:
            self._monitor.fields["solutions"] = [describe(self._reduced.pair(p)) for p in search.solutions()]

    def _watch(self, point: Point, radius: float | None) -> None:
        if self._problem.is_minimax:
            self._monitor.fields["worst_cases"] = self._active_cases(point)
            self._reduced.scenarios.append(self._reduced.pair(point).y)
        self._monitor.report(self._reduced.pair(point))
        if radius is not None:
            self._monitor.iteration(radius * self._descent.unit)

    def _active_cases(self, point: Point) -> Array:
        worst = point.response
        spread = 0.0 if worst.warm is None else largest(worst.warm.derivatives.gradients[0])
        close = worst.doubt() + 1e-4 * max(spread, 1e-2 * abs(worst.f))
        cases = [answer.y for answer in (worst, *point.rivals) if answer.f <= worst.f + close]
        return np.array(cases) * self._problem.scale[self._problem.nu :]

    def is_lost(self, outcome: Outcome) -> bool:
        """Whether the run has gone far, to where its follower is too inexact to tell the end from the start."""
        start, end = self._monitor.start, self._reduced.pair(outcome.point)
        assert start is not None
        is_far = largest((end.x - start.x) / (1 + np.abs(start.x))) > 1
        return is_far and outcome.noise > start.fun - end.fun > 100 * self._reduced.noise.level(outcome.point.values)[0]

    def remark(self, outcome: Outcome) -> str:
        point, reduced = outcome.point, self._reduced
        levels = [("the upper objective", reduced.noise, point.values)]
        if not self._problem.is_minimax:
            levels.append(("the lower objective", reduced.follower.noise, point.response.values))
        return noise_remark(levels)
