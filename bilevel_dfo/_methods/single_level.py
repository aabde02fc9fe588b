"""The default method's lower solver, on a problem with no follower."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._calls.problem import Problem
from .._engine import Ending, Sample
from .._follower.feasibility import holds, joint_function, noise_of
from .._follower.start import feasible_start
from .._input.settings import Settings
from .._linalg import Array, largest
from .._report.monitor import Monitor
from .._report.status import Status, Stop
from .._search.local_solve import Goal, solve_locally
from .._verdict.conclusion import noise_remark
from .._verdict.verdict import judge
from .units import Review, in_fitting_units


def single_level(problem: Problem, settings: Settings, monitor: Monitor) -> str:
    if settings.search == "global":
        raise ValueError("trust_region_dfo does not take search='global'; use it inside one of SciPy's global solvers.")

    def solve(scaled: Problem, x: Array, review: Review) -> Stop:
        unit, function = largest(scaled.scale), joint_function(scaled, scaled.upper, noise_of(scaled.upper), x)

        def report(sample: Sample) -> None:
            monitor.report(scaled.pair(sample.x, np.empty(0), sample.values, sample.values[:1]))

        def watch(sample: Sample, radius: float) -> None:
            report(sample)
            monitor.iteration(radius * unit)
            review(sample.x, False)

        if (start := function.sample(x)).failed:
            return Stop(Status.EVALUATION_FAILED, "A constraint failed at the start.")
        report(start)
        monitor.may_iterate()
        finest = 1e-8 if settings.final_tr_radius is None else max(settings.final_tr_radius / unit, 1e-14)
        radius = settings.initial_tr_radius / unit if settings.initial_tr_radius else 1.0
        end = solve_locally(function, x, None, Goal(finest, min(finest, radius / 10), radius, confirm=True), watch)
        assert end is not None
        report(end.best)
        is_feasible = holds(scaled.upper, end.best.values, function.noise) and (
            end.is_consistent or not end.best.violation
        )
        if (
            stop := judge(
                replace(end.evidence, is_feasible=is_feasible or end.ending is Ending.UNBOUNDED), "the objective"
            )
        ) is None or stop.status is Status.NOT_CONVERGED:
            review(end.best.x, True)
        return stop or Stop(Status.SUCCESS, noise_remark([("the objective", function.noise, end.best.values)]))

    stop = in_fitting_units(problem, feasible_start(problem, monitor, np.random.default_rng(settings.rng)), solve)
    if stop.status is not Status.SUCCESS:
        raise stop
    return stop.detail
