"""The default method from end to end: units, a first answer, a descent, and a global search if asked for."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._calls.problem import Problem
from .._engine import FEASIBLE, Sample
from .._follower.start import feasible_start
from .._input.settings import Settings
from .._leader.black_box.descent import Descent
from .._leader.cases.robust import RobustLeader, with_generic_case
from .._leader.global_search import GlobalSearch
from .._leader.leader import Leader, Outcome, Watch
from .._leader.single_level import SingleLevel
from .._linalg import Array
from .._report.monitor import Monitor, describe
from .._report.status import CAPS, Status, Stop
from .audited import audited
from .rescaling import Review, in_fitting_units


def default_method(problem: Problem, settings: Settings, monitor: Monitor) -> str:
    rng = np.random.default_rng(settings.rng)
    z = feasible_start(problem, monitor, rng)
    kind, z = (RobustLeader, with_generic_case(problem, z)) if problem.is_minimax else (Descent, z)
    return run_leader(lambda scaled: kind(scaled, settings, rng), problem, z, settings, monitor)


def single_level(problem: Problem, settings: Settings, monitor: Monitor) -> str:
    if settings.search == "global":
        raise ValueError("trust_region_dfo does not take search='global'; use it inside one of SciPy's global solvers.")
    rng = np.random.default_rng(settings.rng)
    z = feasible_start(problem, monitor, rng)
    return run_leader(lambda scaled: SingleLevel(scaled, settings, rng), problem, z, settings, monitor)


def run_leader(
    make: Callable[[Problem], Leader], problem: Problem, z: Array, settings: Settings, monitor: Monitor
) -> str:
    """`make` gives the leader for `problem` in fitting units; `z` is a feasible start in the user's."""
    runs: list[_Run] = []
    if settings.search == "global":
        monitor.fields["solutions"] = []

    def descend(scaled: Problem, z: Array, review: Review) -> Outcome:
        runs[:] = [_Run(make(scaled), monitor)]
        return runs[0].descend(z, review)

    try:
        outcome = in_fitting_units(problem, z, descend)
        outcome = runs[0].widen(outcome)
    except Stop as stop:
        if runs and stop.status in CAPS:
            runs[0].return_to_feasible()
            raise Stop(stop.status, runs[0].leader.diagnosis()) from None
        raise
    if outcome.objection is not None:
        raise outcome.objection
    return runs[0].leader.remark(outcome.point)


class _Run:
    """The search in one set of units."""

    def __init__(self, leader: Leader, monitor: Monitor) -> None:
        self.leader, self._monitor = leader, monitor
        self._feasible: Sample | None = None  # the lowest point seen at which the constraints hold
        self._last: Sample | None = None
        self._path = [leader.problem.z0[: leader.problem.nu]]  # from the user's start, whatever units came between

    def descend(self, z: Array, review: Review) -> Outcome:
        def watch(point: Sample, radius: float | None) -> None:
            self._watch(point, radius)
            review(self.leader.position(point), False)

        start = self.leader.first(z, self._monitor, self._watch)
        watch(start, None)
        self._monitor.may_iterate()
        outcome = self.leader.descend(start, watch, is_first=True)
        if outcome.objection is not None and not self._holds(outcome.point) and self._feasible is not None:
            outcome = self._from_feasible(self._feasible) or outcome
        self._watch(outcome.point, None)
        if outcome.status in (Status.SUCCESS, Status.NOT_CONVERGED):
            review(self.leader.position(outcome.point), True)
        return self._audited(outcome, watch, [])

    def _audited(self, outcome: Outcome, watch: Watch, others: list[Sample]) -> Outcome:
        """`others` are low points beside the iterates."""

        def known() -> list[Sample]:
            return others if self._feasible is None else [self._feasible, *others]

        def resume(point: Sample) -> Outcome:
            watch(point, None)
            return self.leader.descend(point, watch, is_first=True)

        outcome = audited(self.leader, outcome, self._path, known, resume)
        self._watch(outcome.point, None)
        return outcome

    def _from_feasible(self, point: Sample) -> Outcome | None:
        """A search that has seen a feasible point, and lost it, knows better than to call the problem infeasible."""
        lost = Stop(Status.NOT_CONVERGED, "The search could not keep to the constraints beyond this point.")
        kept = self.leader.confirm(Outcome(point, lost, 0.0), self._watch)
        if kept is None or not self._holds(kept.point):
            return None
        again = self.leader.descend(kept.point, self._watch, is_first=False)
        return again if self._holds(again.point) else kept

    def _holds(self, point: Sample) -> bool:
        return self.leader.pair(point).maxcv <= FEASIBLE

    def return_to_feasible(self) -> None:
        """For a run that ends early, on its way through infeasible points."""
        if self._feasible is not None and self._last is not None and not self._holds(self._last):
            with suppress(Stop):
                self._watch(self._feasible, None)

    def widen(self, outcome: Outcome) -> Outcome:
        """Search globally if asked to; else only if that is the way out of an infeasible corner."""
        status, is_global = outcome.objection and outcome.objection.status, self.leader.settings.search == "global"
        if status is Status.UNBOUNDED or not (is_global or (status is not None and outcome.point.violation > FEASIBLE)):
            return outcome
        search = GlobalSearch(self.leader, outcome, self._watch)

        def checked(best: Outcome) -> Outcome:
            if (end := self._audited(best, self._watch, [other.point for other in search.outcomes])) is not best:
                search.outcomes[search.outcomes.index(best)] = end
            return end

        if not is_global:
            search.round(lambda: search.best.objection is None)
            return checked(search.best)
        try:
            return checked(search.run())
        finally:
            self._monitor.fields["solutions"] = [describe(self.leader.pair(point)) for point in search.solutions()]

    def _watch(self, point: Sample, radius: float | None) -> None:
        self._monitor.fields.update(self.leader.fields(point))
        pair, old, self._last = self.leader.pair(point), self._feasible, point
        if self._path[-1] is not point.x:
            self._path.append(point.x)
        if old is not None and (
            np.array_equal(old.x, point.x) or not self._holds(old)
        ):  # a truer answer of the follower
            self._feasible = old = None
        if pair.maxcv <= FEASIBLE and (old is None or point.f < old.f):
            self._feasible = point
        self._monitor.report(pair)
        if radius is not None:
            self._monitor.iteration(radius * self.leader.unit)
