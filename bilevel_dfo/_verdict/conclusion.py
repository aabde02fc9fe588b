"""The verdict on a pair of answers, from the evidence of both levels."""

from __future__ import annotations

from dataclasses import replace

from .._calls.problem import Problem
from .._follower.feasibility import holds
from .._follower.response import Candidate, LowerStatus
from .._linalg import Array
from .._models.noise import Noise
from .._report.status import Status, Stop
from .evidence import Evidence, Obstacle
from .verdict import judge


def objection(
    problem: Problem,
    end: Candidate,
    upper: Evidence,
    lower: Evidence | None = None,
    upper_noise: Noise | None = None,
    lower_noise: Noise | None = None,
) -> Stop | None:
    """Why `end` is no solution; None if it is one. `lower` is by default what the answer carries."""
    lower = lower or end.response.evidence
    if upper.obstacle is Obstacle.RUNAWAY and holds(problem.upper, end.values, upper_noise):
        return judge(upper, "fu")
    is_feasible = end.response.status is LowerStatus.UNBOUNDED or holds(problem.lower, end.response.values, lower_noise)
    stop = judge(replace(lower, is_feasible=is_feasible), "fl", "constraints of the lower level", is_lower=True)
    if stop is not None and stop.status is Status.NOT_CONVERGED and not (lower.obstacle or upper.is_settled):
        stop = None  # the leader stopped before it asked for the follower's evidence
    given = (problem.statement.nonlinear["upper"], problem.statement.has_coupling)
    kinds = " or ".join(kind for kind, present in zip(("own", "coupling"), given) if present)
    is_feasible = end.failed or holds(problem.upper, end.values, upper_noise)
    culprit = "fl" if upper.obstacle is Obstacle.FAILURES and not problem.upper.main.has_failed else "fu"
    stop = stop or judge(replace(upper, is_feasible=is_feasible), culprit, f"upper level's {kinds} constraints")
    levels = ("fu", upper_noise, end.values), ("fl", lower_noise, end.response.values)
    sizes = [noise.describe(values, name) for name, noise, values in levels if noise and noise.matters]
    if stop is None or not sizes or Obstacle.NOISE not in (upper.obstacle, lower.obstacle):
        return stop
    return Stop(stop.status, f"{stop.detail} The noise is about {' and '.join(sizes)}.")


def obstacle_in(noise: Noise, seen: Obstacle | None) -> Obstacle | None:
    """What most slows the search on a function."""
    return Obstacle.KINK if noise.has_kinks else Obstacle.NOISE if noise.is_random else seen


def noise_remark(objectives: list[tuple[str, Noise, Array]]) -> str:
    """What a message of success adds if noise set the accuracy; from each objective's name, noise and values."""
    noisy = [noise.describe(values, name) for name, noise, values in objectives if noise.matters]
    is_drawn = any(noise.is_random and not noise.is_printed for _, noise, _ in objectives)
    remedy = " If that comes from random draws, more of them would lower it." * is_drawn
    return f"It stopped at the noise floor, about {' and '.join(noisy)}.{remedy}" if noisy else ""
