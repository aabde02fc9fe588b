"""The way to a point at which the follower has an answer."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._engine import Sample, StepRules, trust_region
from .._linalg import Array
from .._models.function import Function
from .._problem.problem import Problem
from .._problem.start import starts_from
from .._report.monitor import Monitor
from .._report.status import Status, Stop
from .local.goal import ROUGH, Goal
from .local.newton import NewtonSearch
from .reduced import Candidate, LowerStatus, R

OUTSIDE_STARTS = 5  # at which the follower has no feasible point; each takes a search, which moves no whole number
AIM_INSIDE = 1e-2  # of a violation. On the very edge of the domain the follower's set is a degenerate point
SMALLEST_RADIUS, STEPS = 1e-8, 50  # of the search for such a point: the error of a difference; and a cap on its cost


def first_candidate(
    problem: Problem, z: Array, respond: Callable[[Array], Candidate[R]], monitor: Monitor, rng: np.random.Generator
) -> Candidate[R]:
    """`respond` at `z` or, if the follower has no answer there, at the first other point where it has one."""
    failures: list[Candidate[R]] = []
    for start in starts_from(problem, z, rng):
        candidate = respond(start)
        if candidate.response.status is LowerStatus.INFEASIBLE:
            candidate = respond(meet_nonlinear(problem, candidate.response.z))
        if not candidate.failed:
            return candidate
        failures.append(candidate)
        if sum(failure.is_outside for failure in failures) > OUTSIDE_STARTS and not problem.statement.whole:
            break
    statuses = [failure.response.status for failure in failures]
    if LowerStatus.UNBOUNDED in statuses:
        raise Stop(Status.UNBOUNDED_L)
    if any(failure.response.exists for failure in failures) or LowerStatus.INFEASIBLE not in statuses:
        raise Stop(Status.EVALUATION_FAILED, "No start was found at which both levels have values.")
    responses = [failure.response for failure in failures if np.isfinite(failure.response.f)]
    if responses:
        least = min(responses, key=lambda response: response.values[1:].max(initial=0.0))
        upper = problem.values(problem.upper, least.z[None])[0]
        monitor.start = problem.pair(least.x, least.y, upper, least.values)
    raise Stop(Status.INFEASIBLE, "No point was found that meets the constraints of the lower level.")


def meet_nonlinear(problem: Problem, z: Array) -> Array:
    """A point near `z` that breaks the follower's nonlinear constraints as little as could be found."""
    values = problem.values(problem.lower, z[None])[0]
    if not values[1:].max(initial=0.0) > 0:
        return z
    margin = AIM_INSIDE * np.maximum(values[1:], 0) * ~problem.lower.sides()[1]

    def evaluate(points: Array) -> Array:
        table = problem.values(problem.lower, points)
        table[:, 0] = 0 * table[:, 0] + 0.5 * ((points - z) ** 2).sum(axis=1)
        table[:, 1:] += margin
        return table

    with problem.holding(z):
        function = Function(evaluate, problem.fixed_region, problem.lower.new_noise(), onto=problem.place)
        goal = Goal(ROUGH, SMALLEST_RADIUS, 1.0, confirm=False, may_be_flat=False)
        search = NewtonSearch(function, Sample(z, evaluate(z[None])[0]), None, goal)
        trust_region(search, 1.0, StepRules(SMALLEST_RADIUS, STEPS))
    return search.best.x
