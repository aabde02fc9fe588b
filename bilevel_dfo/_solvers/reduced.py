"""The reduced problem (2): the leader's values at the follower's answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Generic, TypeVar

import numpy as np

from .._engine import Ending, Sample
from .._linalg import Array
from .._models.noise import Noise
from .._problem.problem import Problem
from .._report.result import Pair
from .._report.status import Status, Stop
from .._subproblem.polytope import Polytope
from .._verdict.evidence import Evidence, Obstacle
from .._verdict.verdict import judge


class LowerStatus(Enum):
    """How a lower solve ended. Only the first gives an answer; its evidence says how good that is."""

    ANSWERED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    FAILED = auto()

    @classmethod
    def of(cls, ending: Ending, is_feasible: bool) -> LowerStatus:
        return cls.UNBOUNDED if ending is Ending.UNBOUNDED else cls.ANSWERED if is_feasible else cls.INFEASIBLE


@dataclass(eq=False)
class Response:
    """The follower's answer `y` at `x`, with the lower values there."""

    x: Array
    y: Array
    values: Array
    status: LowerStatus
    evidence: Evidence = Evidence()

    @property
    def f(self) -> float:
        return float(self.values[0])

    @property
    def z(self) -> Array:
        return np.concatenate([self.x, self.y])

    @property
    def exists(self) -> bool:
        return self.status is LowerStatus.ANSWERED


R = TypeVar("R", bound=Response)


@dataclass(eq=False)
class Candidate(Sample, Generic[R]):
    """A leader's point with the upper values at `response`. `rivals` are the follower's other local minima."""

    response: R
    rivals: tuple[R, ...] = ()
    continuation: R | None = None  # of the branch that the step came along, which may have been overtaken

    @property
    def is_outside(self) -> bool:
        return self.response.status in (LowerStatus.INFEASIBLE, LowerStatus.UNBOUNDED)


class Reduced(Generic[R]):
    """The leader's domain is the shadow of the joint polytope: where the follower has a feasible point."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def domain(self, at: Candidate[R]) -> tuple[Polytope, Array]:
        if not self.problem.follower_set_varies:
            return self.problem.leader, at.x
        return self.problem.joint_region(at.response.z), at.response.z

    def judge(self, responses: list[R]) -> list[Candidate[R]]:
        """Evaluate the upper level, in one batch, wherever the follower has an answer."""
        points = np.array([r.z for r in responses if r.exists]).reshape(-1, len(self.problem.z0))
        rows = iter(self.problem.values(self.problem.upper, points))
        return [Candidate(r.x, next(rows) if r.exists else np.array([np.nan]), r) for r in responses]

    def pair(self, candidate: Candidate[R]) -> Pair:
        return self.problem.pair(candidate.x, candidate.response.y, candidate.values, candidate.response.values)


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
    if upper.obstacle is Obstacle.RUNAWAY and problem.upper.holds(end.values, upper_noise):
        return judge(upper, "fu")
    is_feasible = end.response.status is LowerStatus.UNBOUNDED or problem.lower.holds(end.response.values, lower_noise)
    stop = judge(replace(lower, is_feasible=is_feasible), "fl", "constraints of the lower level", is_lower=True)
    if stop is not None and stop.status is Status.NOT_CONVERGED and not (lower.obstacle or upper.is_settled):
        stop = None  # the leader stopped before it asked for the follower's evidence
    is_feasible = end.failed or problem.upper.holds(end.values, upper_noise)
    culprit = "fl" if upper.obstacle is Obstacle.FAILURES and not problem.upper.main.has_failed else "fu"
    stop = stop or judge(replace(upper, is_feasible=is_feasible), culprit, problem.statement.upper_constraints)
    levels = ("fu", upper_noise, end.values), ("fl", lower_noise, end.response.values)
    sizes = [noise.describe(values, name) for name, noise, values in levels if noise and noise.matters]
    if stop is None or not sizes or Obstacle.NOISE not in (upper.obstacle, lower.obstacle):
        return stop
    return Stop(stop.status, f"{stop.detail} The noise is about {' and '.join(sizes)}.")
