"""From the user's start to a first point at which both levels have values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from .._calls.problem import Problem
from .._linalg import Array
from .._report.monitor import Monitor
from .._report.status import Status, Stop
from .feasibility import meet_linear, meet_nonlinear, scatter
from .response import Candidate, LowerStatus, R


def feasible_start(problem: Problem, monitor: Monitor, rng: np.random.Generator) -> Array:
    """The nearest point found that meets the linear constraints and where the lower level does not fail."""
    z = None
    for z in _starts(problem, problem.z0, rng):
        lower = problem.values(problem.lower, z[None])[0]
        if monitor.start is None or np.isfinite(lower[0]):
            upper = problem.values(problem.upper, z[None])[0]
            monitor.start = problem.pair(z[: problem.nu], z[problem.nu :], upper, lower)
        if np.isfinite(lower[0]):
            return z
    if z is not None:
        culprit = "The lower level" if problem.nl and not problem.is_minimax else "The objective"
        raise Stop(Status.EVALUATION_FAILED, f"{culprit} failed at every start that was tried.")
    level = "upper" if problem.leader.project(problem.z0[: problem.nu]) is None else "lower"
    z = problem.fixed_region.clip(problem.z0)
    z = problem.joint_region(z).least_violation(z)
    monitor.start = problem.pair(z[: problem.nu], z[problem.nu :], np.array([np.nan]), np.array([np.nan]))
    where = f" of the {level} level" if problem.nl else ""
    raise Stop(Status.INFEASIBLE, f"No point was found that meets the linear constraints{where}.")


def first_candidate(
    problem: Problem, z: Array, respond: Callable[[Array], Candidate[R]], monitor: Monitor, rng: np.random.Generator
) -> Candidate[R]:
    """`respond` at `z` or, if the follower has no answer there, at the first other point where it has one."""
    failures: list[Candidate[R]] = []
    for start in _starts(problem, z, rng):
        candidate = respond(start)
        if candidate.response.status is LowerStatus.INFEASIBLE:
            candidate = respond(meet_nonlinear(problem, candidate.response.z))
        if not candidate.failed:
            return candidate
        failures.append(candidate)
        if sum(failure.is_outside for failure in failures) > 5:  # each of these took a whole search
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


def _starts(problem: Problem, z: Array, rng: np.random.Generator) -> Iterator[Array]:
    """`z`, then points ever farther from it, each moved onto the linear constraints."""

    def others() -> Iterator[Array]:
        centre = problem.fixed_region.clip(z)
        for share, point in zip(
            chain([1e-3, 0.03, 0.2, 0.2], [1] * 16), scatter(problem.fixed_region, centre, 20, rng)
        ):
            yield centre + share * (point - centre)

    for point in chain([z], others()):
        if (met := meet_linear(problem, point)) is not None:
            yield met
        elif not problem.is_moving:
            return
