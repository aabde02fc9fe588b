"""Drives any leader from end to end: units, a first answer, a descent, the audit, and a global search if asked for."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._engine import FEASIBLE, Sample
from .._input.settings import Settings
from .._linalg import Array
from .._problem.problem import Problem
from .._problem.rescaling import Review, in_fitting_units
from .._report.monitor import Monitor, describe
from .._report.status import CAPS, Status, Stop
from .._solvers.leader import Conclusion, Leader
from .audited import audited
from .global_search import GlobalSearch
from .integer.beyond import go_beyond
from .integer.search import IntegerSearch

FELT_BIAS = 1e-5  # of the objective, or of 1: an error that shows in its sixth digit is worth a word


def run_leader(
    make: Callable[[Problem], Leader], problem: Problem, z: Array, settings: Settings, monitor: Monitor
) -> str:
    """`make` gives the leader for `problem` in fitting units; `z` is a feasible start in the user's."""
    runs: list[_Run] = []
    if settings.search == "global":
        monitor.fields["solutions"] = []

    def solve(scaled: Problem, z: Array, review: Review) -> Conclusion:
        runs[:] = [_Run(make(scaled), monitor)]
        return runs[0].solve(z, review)

    try:
        outcome = in_fitting_units(problem, z, solve)
    except Stop as stop:
        if runs and stop.status in CAPS:
            runs[0].return_to_feasible()
            raise Stop(stop.status, runs[0].leader.diagnosis()) from None
        raise
    if outcome.objection is not None:
        raise outcome.objection
    is_felt = outcome.bias > FELT_BIAS * max(abs(outcome.point.f), 1.0)
    bias = f"Through the answer, the rounding of fl leaves fun uncertain by about {outcome.bias:.0e}." * is_felt
    return " ".join(filter(None, (runs[0].remark, runs[0].leader.remark(outcome.point), bias)))


class _Run:
    """The search in one set of units."""

    def __init__(self, leader: Leader, monitor: Monitor) -> None:
        self.leader, self._monitor = leader, monitor
        self._feasible: Sample | None = None  # the lowest point seen at which the constraints hold
        self._last: Sample | None = None
        self.remark = ""  # of the search over whole numbers
        self._path = [leader.problem.z0[: leader.problem.nu]]  # from the user's start, whatever units came between

    def solve(self, z: Array, review: Review) -> Conclusion:
        start = self.leader.first(z, self._monitor, self._watch)
        self._watch(start, None)
        self._monitor.may_iterate()
        if self.leader.problem.statement.whole:
            return self._over_whole_numbers(start, review)
        return self._widened(self._descend(start, review))

    def _over_whole_numbers(self, start: Sample, review: Review) -> Conclusion:
        def settle(point: Sample) -> Conclusion:
            self._path = [point.x]
            return self._descend(point, review)

        leader, search = self.leader, IntegerSearch(self.leader, start, self._watch, settle)
        is_global = leader.settings.search == "global"
        try:
            outcome = search.run()
            outcome = go_beyond(search, outcome, is_global)
            if is_global and not leader.problem.lattice.is_whole.all():
                with leader.problem.holding(outcome.point.x):
                    search.adopt(self._widened(outcome))
                outcome = search.run()
            self.remark = search.remark()
            return outcome
        finally:
            if is_global:
                self._list_solutions(sorted(search.solutions, key=lambda point: point.f))

    def _list_solutions(self, points: list[Sample]) -> None:
        self._monitor.fields["solutions"] = [describe(self.leader.pair(point)) for point in points]

    def _descend(self, start: Sample, review: Review) -> Conclusion:
        def check_units(point: Sample, is_last: bool = False) -> None:
            review(self.leader.position(point), is_last, self.leader.is_on_kink)

        def watch(point: Sample, radius: float | None) -> None:
            self._watch(point, radius)
            check_units(point)

        def reviewed_descent(point: Sample) -> Conclusion:
            """Each end is reviewed, also after a refutation: that often comes of a unit that is too small."""
            check_units(point)
            outcome = self.leader.descend(point, watch, is_first=True)
            self._watch(outcome.point, None)
            if outcome.status in (Status.SUCCESS, Status.NOT_CONVERGED):
                check_units(outcome.point, is_last=True)
            return outcome

        return self._audited(reviewed_descent(start), reviewed_descent, [])

    def _audited(
        self, outcome: Conclusion, descend: Callable[[Sample], Conclusion], others: list[Sample]
    ) -> Conclusion:
        """`others` are low points beside the iterates."""

        def known() -> list[Sample]:
            return others if self._feasible is None else [self._feasible, *others]

        def resume(point: Sample) -> Conclusion:
            self._watch(point, None)
            return descend(point)

        outcome = audited(self.leader, outcome, self._path, known, resume)
        self._watch(outcome.point, None)
        return outcome

    def _holds(self, point: Sample) -> bool:
        return self.leader.pair(point).maxcv <= FEASIBLE

    def return_to_feasible(self) -> None:
        """For a run that ends early, on its way through infeasible points."""
        if self._feasible is not None and self._last is not None and not self._holds(self._last):
            with suppress(Stop):
                self._watch(self._feasible, None)

    def _widened(self, outcome: Conclusion) -> Conclusion:
        """Search globally if asked to; else only if that is the way out of an infeasible corner."""
        status, is_global = outcome.objection and outcome.objection.status, self.leader.settings.search == "global"
        if status is Status.UNBOUNDED or not (is_global or (status is not None and outcome.point.violation > FEASIBLE)):
            return outcome
        search = GlobalSearch(self.leader, outcome, self._watch)

        def descend(point: Sample) -> Conclusion:
            return self.leader.descend(point, self._watch, is_first=True)

        def checked(best: Conclusion) -> Conclusion:
            if (end := self._audited(best, descend, [other.point for other in search.outcomes])) is not best:
                search.outcomes[search.outcomes.index(best)] = end
            return end

        if not is_global:
            search.round(lambda: search.best.objection is None)
            return checked(search.best)
        try:
            return checked(search.run())
        finally:
            self._list_solutions(search.solutions())

    def _watch(self, point: Sample, radius: float | None) -> None:
        self._monitor.fields.update(self.leader.fields(point))
        pair, old, self._last = self.leader.pair(point), self._feasible, point
        if self._path[-1] is not point.x:
            self._path.append(point.x)
        if old is not None and (np.array_equal(old.x, point.x) or not self._holds(old)):  # the follower was wrong there
            self._feasible = old = None
        if pair.maxcv <= FEASIBLE and (old is None or point.f < old.f):
            self._feasible = point
        self._monitor.report(pair)
        if radius is not None:
            self._monitor.iteration(radius * self.leader.unit)
