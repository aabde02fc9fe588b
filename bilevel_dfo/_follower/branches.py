"""The reduced function of the default method, which follows each known branch of the follower."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._calls.problem import Problem
from .._engine import Sample
from .._input.settings import Settings
from .._linalg import Array, largest, norm
from .black_box import Answer, Follower
from .feasibility import joint_function, meet_linear, meet_nonlinear, noise_of
from .response import Candidate, LowerStatus, Reduced

Point = Candidate[Answer]


def coincide(one: Answer, other: Answer) -> bool:
    return largest(one.y - other.y) <= 1e-3 + 3 * min(one.error + other.error, 0.03)


class Branches(Reduced[Answer]):
    def __init__(self, problem: Problem, settings: Settings, scenarios: list[Array] | None = None) -> None:
        """`scenarios` gathers the worst cases of a min-max problem in the user's units, to outlast a change of ours."""
        super().__init__(problem)
        self.scenarios = [] if scenarios is None else scenarios
        self.follower = Follower(problem, settings)
        self.noise = noise_of(problem.upper)
        self.max_rivals = 2 * problem.nu + 2 if problem.is_minimax else 3

    def first(self, z: Array) -> Point:
        return self.choose([self.follower.solve(z[: self.problem.nu], z[self.problem.nu :], None, 1e-3)])

    def move(self, origin: Point, x: Array, accuracy: float, guess: Array | None = None) -> Point:
        """The candidate at `x`, or near it if the follower has no feasible point there."""
        return self.choose(self.answers(origin, x, accuracy, guess))

    def answers(self, origin: Point, x: Array, accuracy: float, guess: Array | None = None) -> list[Answer]:
        problem, follower, nu = self.problem, self.follower, self.problem.nu
        guess = follower.predict(origin.response, x) if guess is None else guess
        z = meet_linear(problem, np.concatenate([x, guess]), attempts=6)
        if z is None:
            return [Answer(x, guess, np.array([np.nan]), LowerStatus.INFEASIBLE)]
        answer = follower.follow(origin.response, z[:nu], accuracy, z[nu:])
        if answer.status is LowerStatus.INFEASIBLE and np.isfinite(answer.f):
            z = meet_nonlinear(problem, answer.z)
            if norm(z[:nu] - x) < 0.5 * norm(x - origin.x):
                answer = follower.follow(origin.response, z[:nu], accuracy, z[nu:])
        return [answer, *(follower.follow(rival, answer.x, accuracy) for rival in origin.rivals)]

    def choose(self, answers: Sequence[Answer]) -> Point:
        """The follower takes its lowest answer; among equals, the one that is best for the leader."""
        ranked = self._ranked(answers)
        lowest = ranked[0]
        tied = [a for a in ranked if a is lowest or a.f - lowest.f <= a.doubt() + lowest.blur()]
        judged = self.judge(tied[:1] if self.problem.is_minimax else tied)
        best = min(judged, key=lambda c: (c.failed, max(c.violation, 1e-6), c.f))
        return replace(best, rivals=tuple(a for a in ranked if a is not best.response)[: self.max_rivals])

    def _ranked(self, answers: Sequence[Answer]) -> list[Answer]:
        """The distinct answers, lowest first; or the one that says why there is none."""
        if unbounded := [answer for answer in answers if answer.status is LowerStatus.UNBOUNDED]:
            return unbounded[:1]
        distinct: list[Answer] = []
        for answer in answers:
            if answer.exists:
                twin = next((i for i, other in enumerate(distinct) if coincide(answer, other)), None)
                if twin is None:
                    distinct.append(answer)
                elif answer.f < distinct[twin].f - distinct[twin].doubt() - answer.doubt():
                    distinct[twin] = answer
        return sorted(distinct, key=lambda answer: answer.f) or [answers[0]]

    def has_calmed(self, point: Point) -> bool:
        """Whether the noise of either level has turned out to be far lower at `point` than was thought."""
        answer, problem = point.response, self.problem
        upper = joint_function(problem, problem.upper, self.noise, answer.z).has_calmed(Sample(answer.z, point.values))
        return self.follower.function(answer.x).has_calmed(Sample(answer.y, answer.values)) or upper

    def visit(self, points: Array, origin: Point, slope: float | None) -> list[Point]:
        return [self.move(origin, x, 0.01 * min(norm(x - origin.x), 1.0) ** 2 + 1e-12) for x in points]

    def sharpen(self, at: Point, accuracy: float = 1e-12) -> Point:
        rivals = [self.follower.sharpen(rival, max(accuracy, 1e-6)) for rival in at.rivals]
        return self.choose([self.follower.sharpen(at.response, accuracy), *rivals])
