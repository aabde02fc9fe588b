"""The default method for each kind of follower: which leader it gets, and from which start."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ._engine import FEASIBLE
from ._input.settings import Settings
from ._outer.run import run_leader
from ._problem.problem import Problem
from ._problem.start import feasible_start
from ._report.monitor import Monitor
from ._report.status import CAPS, Status, Stop
from ._solvers.adjoint.leader import AdjointLeader
from ._solvers.response.leader import ResponseLeader
from ._solvers.response.problem import SolverProblem
from ._solvers.single_level import SingleLevel
from ._solvers.worst_case.leader import RobustLeader, with_generic_case


def default_method(problem: Problem, settings: Settings, monitor: Monitor) -> str:
    rng = np.random.default_rng(settings.rng)
    z = feasible_start(problem, monitor, rng)
    kind, z = (RobustLeader, with_generic_case(problem, z)) if problem.is_minimax else (AdjointLeader, z)
    return run_leader(lambda scaled: kind(scaled, settings, rng), problem, z, settings, monitor)


def single_level(problem: Problem, settings: Settings, monitor: Monitor) -> str:
    if settings.search == "global" and not problem.statement.whole:
        raise ValueError("trust_region_dfo does not take search='global'; use it inside one of SciPy's global solvers.")
    rng = np.random.default_rng(settings.rng)
    try:
        z = feasible_start(problem, monitor, rng)
        return run_leader(lambda scaled: SingleLevel(scaled, settings, rng), problem, z, settings, monitor)
    except Stop as stop:
        if stop.status in CAPS:
            with suppress(Stop):
                _report_lowest(problem, monitor)
        raise


def _report_lowest(problem: Problem, monitor: Monitor) -> None:
    """With no follower, every value is real: one in a stencil or a rejected step may be the best."""
    if problem.upper.lowest is None:
        return
    (x, values), best = problem.upper.lowest, monitor.best
    if best is None or best.maxcv > FEASIBLE or values[0] < best.fun:
        monitor.report(replace(problem.pair(problem.from_user(x), np.empty(0), values, values[:1]), x=x))


def lower_solver_method(problem: Problem, settings: Settings, monitor: Monitor) -> str:
    assert isinstance(problem, SolverProblem)
    rng = np.random.default_rng(settings.rng)
    try:
        with problem.solves.reserve():
            start = feasible_start(problem, monitor, rng)
            return run_leader(lambda scaled: ResponseLeader(scaled, settings, rng), problem, start, settings, monitor)
    except Stop as stop:
        with suppress(Stop):
            _report_best(problem, monitor, is_chosen=stop.status in (Status.CALLBACK, Status.UNBOUNDED))
        raise


def _report_best(problem: SolverProblem, monitor: Monitor, is_chosen: bool) -> None:
    """A run that ends early returns the best feasible answer of all, solved at the tightest tolerance."""
    solves, last = problem.solves, monitor.best or monitor.start
    feasible = [
        answer for answer in solves.answers.values() if not answer.failed and problem.upper.holds(answer.values)
    ]
    best = solves.answers.get((last.x + 0.0).tobytes()) if last else None
    best = best if is_chosen and best else min(feasible, key=lambda answer: answer.values[0], default=best)
    if best is None or best.failed:
        return
    monitor.best, solves.tol = monitor.best or solves.pair(best), solves.tightest
    with suppress(Stop):
        best = best if (tight := solves.at(best.x[None], best.y[None])[0]).failed else tight
    monitor.report(solves.pair(best))
