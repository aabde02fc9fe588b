"""The reduced function of the default method, which follows each known branch of the follower."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._input.settings import Settings
from ..._linalg import Array, largest, norm
from ..._models.noise import SIGNIFICANT
from ..._problem.problem import Problem
from ..._problem.start import meet_linear
from ..first_answer import meet_nonlinear
from ..reduced import Candidate, LowerStatus, Reduced
from .follower import Follower, LowerSolution

Point = Candidate[LowerSolution]
FIRST_ACCURACY = 1e-2  # in units; the first step asks for more if it needs it
SAME_MINIMUM = 1e-3  # in units, beside three times the errors of the answers
LARGEST_ERROR = 0.03  # in units: a rougher estimate of those errors would merge distinct minima
MAX_RIVALS = 3  # each costs a lower solve at every step
RIVAL_ACCURACY = 1e-6  # in units: its value, which is all that ranks it, is then exact to rounding


def coincide(one: LowerSolution, other: LowerSolution, apart: float = 0.0) -> bool:
    """Whether they are one minimum, seen from places whose answers should lie `apart`."""
    error = min(one.error + other.error, LARGEST_ERROR)
    return largest(one.y - other.y) <= SAME_MINIMUM + 2 * apart + SIGNIFICANT * error


class Branches(Reduced[LowerSolution]):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem)
        self.follower = Follower(problem, settings)
        self.noise = problem.upper.new_noise()
        self.answer_error = np.zeros(problem.nl)  # of a tight solve among kinks, as far as it has shown

    def first(self, z: Array) -> Point:
        return self.choose([self.follower.solve(z[: self.problem.nu], z[self.problem.nu :], None, FIRST_ACCURACY)])

    def move(self, origin: Point, x: Array, accuracy: float, guess: Array | None = None) -> Point:
        """The candidate at `x`, or near it if the follower has no feasible point there."""
        answers = self.answers(origin, x, accuracy, guess)
        point = self.choose(answers)
        point.continuation = point.response if coincide(point.response, answers[0]) else answers[0]
        return point

    def answers(self, origin: Point, x: Array, accuracy: float, guess: Array | None = None) -> list[LowerSolution]:
        guess = self.follower.predict(origin.response, x) if guess is None else guess
        answer = self.along(origin.response, np.concatenate([x, guess]), accuracy)
        return [answer, *(self.follower.follow(rival, answer.x, accuracy) for rival in origin.rivals)]

    def choose(self, answers: Sequence[LowerSolution]) -> Point:
        """The follower takes its lowest answer; among equals, the one that is best for the leader."""
        ranked = self._ranked(answers)
        lowest, has_ties = ranked[0], not self.follower.noise.is_random  # the luck of a draw is no tie
        tied = [a for a in ranked if a is lowest or (has_ties and a.f - lowest.f <= a.gap() + lowest.value_error())]
        judged = self.judge(tied)
        best = min(judged, key=lambda c: (c.failed, c.rank))
        return replace(best, rivals=tuple(a for a in ranked if a is not best.response)[:MAX_RIVALS])

    def _ranked(self, answers: Sequence[LowerSolution]) -> list[LowerSolution]:
        """The distinct answers, lowest first; or the one that says why there is none."""
        if unbounded := [answer for answer in answers if answer.status is LowerStatus.UNBOUNDED]:
            return unbounded[:1]
        distinct: list[LowerSolution] = []
        for answer in answers:
            if answer.exists:
                twin = next((i for i, other in enumerate(distinct) if coincide(answer, other)), None)
                if twin is None:
                    distinct.append(answer)
                elif answer.f < distinct[twin].f - distinct[twin].gap() - answer.gap():
                    distinct[twin] = answer
        return sorted(distinct, key=lambda answer: answer.f) or [answers[0]]

    def along(self, origin: LowerSolution, z: Array, accuracy: float) -> LowerSolution:
        """The answer near the predicted `z` on the branch of `origin`; x moves if the follower has no point there."""
        problem, follower, nu, x = self.problem, self.follower, self.problem.nu, z[: self.problem.nu]
        if (met := meet_linear(problem, z)) is None:
            return LowerSolution(x, z[nu:], np.array([np.nan]), LowerStatus.INFEASIBLE)
        answer = follower.follow(origin, met[:nu], accuracy, met[nu:])
        if answer.status is LowerStatus.INFEASIBLE and np.isfinite(answer.f):
            met = meet_nonlinear(problem, answer.z)
            if norm(met[:nu] - x) < 0.5 * norm(x - origin.x):
                answer = follower.follow(origin, met[:nu], accuracy, met[nu:])
        return answer

    def predicted(self, origin: Point, x: Array) -> Point | None:
        """The candidate at `x` with the model's answer, for one call of fu; None if the model cannot tell."""
        if origin.rivals or not origin.response.is_predictable or len(origin.response.values) > 1:
            return None
        return self.judge([replace(origin.response, x=x, y=self.follower.predict(origin.response, x))])[0]

    def sharpen(self, at: Point, accuracy: float) -> Point:
        rivals = [self.follower.sharpen(rival, max(accuracy, RIVAL_ACCURACY)) for rival in at.rivals]
        return self.choose([self.follower.sharpen(at.response, accuracy), *rivals])
