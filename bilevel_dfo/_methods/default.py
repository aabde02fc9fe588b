"""The default method from end to end: units, a first answer, a descent, and a global search if asked for."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._calls.problem import Problem
from .._engine import Sample
from .._follower.start import feasible_start
from .._input.settings import Settings
from .._leader.descent import Descent
from .._leader.global_search import GlobalSearch
from .._leader.leader import Leader, Outcome
from .._linalg import Array
from .._report.monitor import Monitor, describe
from .._report.status import CAPS, Status, Stop
from .units import Review, in_fitting_units


def default_method(problem: Problem, settings: Settings, monitor: Monitor) -> str:
    rng = np.random.default_rng(settings.rng)
    return run_leader(
        lambda scaled: Descent(scaled, settings, rng), problem, feasible_start(problem, monitor, rng), settings, monitor
    )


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
            raise Stop(stop.status, runs[0].leader.diagnosis()) from None
        raise
    if outcome.objection is not None:
        raise outcome.objection
    return runs[0].leader.remark(outcome.point)


class _Run:
    """The search in one set of units."""

    def __init__(self, leader: Leader, monitor: Monitor) -> None:
        self.leader, self._monitor = leader, monitor

    def descend(self, z: Array, review: Review) -> Outcome:
        def watch(point: Sample, radius: float | None) -> None:
            self._watch(point, radius)
            review(self.leader.position(point), False)

        start = self.leader.first(z, self._monitor, self._watch)
        watch(start, None)
        self._monitor.may_iterate()
        outcome = self.leader.descend(start, watch, is_first=True)
        self._watch(outcome.point, None)
        if outcome.objection is None or outcome.objection.status is Status.NOT_CONVERGED:
            review(self.leader.position(outcome.point), True)
        return outcome

    def widen(self, outcome: Outcome) -> Outcome:
        """Search globally if asked to; else only if that is the way out of an infeasible corner."""
        status, is_global = outcome.objection and outcome.objection.status, self.leader.settings.search == "global"
        if status is Status.UNBOUNDED or not (is_global or (status is not None and outcome.point.violation > 1e-6)):
            return outcome
        search = GlobalSearch(self.leader, outcome, self._watch)
        if not is_global:
            search.round(lambda: search.best.objection is None)
            return search.best
        try:
            return search.run()
        finally:
            self._monitor.fields["solutions"] = [describe(self.leader.pair(point)) for point in search.solutions()]

    def _watch(self, point: Sample, radius: float | None) -> None:
        self._monitor.fields.update(self.leader.fields(point))
        self._monitor.report(self.leader.pair(point))
        if radius is not None:
            self._monitor.iteration(radius * self.leader.unit)
