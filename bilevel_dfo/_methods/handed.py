"""The default method for a `LowerSolver`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._calls.evaluator import Evaluator
from .._calls.problem import Pair, Problem
from .._calls.solves import Answer, HandedProblem
from .._follower.feasibility import holds
from .._follower.start import feasible_start
from .._input.lower_solver import HandedStatement
from .._input.settings import Settings
from .._leader.handed.modelled_response import ResponseLeader, verdict_on
from .._linalg import Array
from .._report.monitor import Monitor
from .._report.status import Status, Stop
from .._verdict.evidence import Evidence
from .default import run_leader


def handed_method(problem: Problem, settings: Settings, monitor: Monitor) -> str:
    assert isinstance(problem, HandedProblem)
    rng = np.random.default_rng(settings.rng)
    try:
        with problem.solves.reserve():
            start = feasible_start(problem, monitor, rng)
            return run_leader(lambda scaled: ResponseLeader(scaled, settings, rng), problem, start, settings, monitor)
    except Stop as stop:
        with suppress(Stop):
            _report_best(problem, monitor, is_chosen=stop.status in (Status.CALLBACK, Status.UNBOUNDED))
        raise


def _report_best(problem: HandedProblem, monitor: Monitor, is_chosen: bool) -> None:
    """A run that ends early returns the best feasible answer of all, solved at the tightest tolerance."""
    solves, last = problem.solves, monitor.best or monitor.start
    feasible = [
        answer for answer in solves.answers.values() if not answer.failed and holds(problem.upper, answer.values)
    ]
    best = solves.answers.get((last.x + 0.0).tobytes()) if last else None
    best = best if is_chosen and best else min(feasible, key=lambda answer: answer.values[0], default=best)
    if best is None or best.failed:
        return
    monitor.best, solves.tol = monitor.best or solves.pair(best), solves.tightest
    with suppress(Stop):
        best = best if (tight := solves.at(best.x[None], best.y[None])[0]).failed else tight
    monitor.report(solves.pair(best))


class HandedSolver:
    """For `ReducedObjective`: tight solves, each warm from the nearest answer."""

    def __init__(self, statement: HandedStatement, settings: Settings) -> None:
        self._problem = HandedProblem.pose(statement, replace(settings, inexact=False), Evaluator(settings))

    def counts(self) -> tuple[int, int]:
        return self._problem.upper.count, self._problem.lower.count

    def solve(self, x: Array, guess: Array) -> tuple[Pair, Stop | None]:
        problem, none = self._problem, np.empty(0)
        if not (problem.leader.holds(x) and np.array_equal(problem.leader.clip(x), x)):
            stop = Stop(Status.INFEASIBLE, "The upper level's bounds or linear constraints rule out this xu.")
            return problem.solves.pair(Answer(x, 0.0, none, np.nan, np.array([np.nan]))), stop
        answer = problem.solves.at(x[None])[0]
        if answer.failed:
            return problem.solves.pair(answer), Stop(Status.EVALUATION_FAILED, "solve or fu failed at this xu.")
        evidence = Evidence(0.0, is_feasible=holds(problem.upper, answer.values))
        return problem.solves.pair(answer), verdict_on(problem, answer, evidence)
