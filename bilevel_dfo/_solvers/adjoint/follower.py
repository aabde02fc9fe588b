"""Lower solves that start from all that earlier ones learned."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._input.settings import Settings
from ..._linalg import PARALLEL, Array, largest, norm
from ..._models.function import Function
from ..._models.hessians import Hessians
from ..._models.noise import CLEAR, NO_SLOPE, SIGNIFICANT
from ..._models.quadratic import QUADRATIC
from ..._problem.problem import Problem
from ..._problem.units import RANGE
from ..._subproblem.merit import lowest_within
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import STIFF, curvature_range
from ..leader import lower_radii
from ..local.goal import Goal, Observer, WarmStart
from ..local.solve import solve_locally
from ..reduced import LowerStatus, Response

LONG_SOLVE = 60  # stencils: a stiff problem that takes so many is a curved valley
MIXED_ERROR = 0.1 * QUADRATIC  # relative, of mixed derivatives over a unit
PREDICTED_REACH = 20.0  # times the leader's move: the farthest that the model may send the answer
EXACT = 1e-12  # in units: the tightest accuracy that is asked of an answer without evidence


@dataclass(eq=False)
class LowerSolution(Response):
    warm: WarmStart | None = None
    error: float = np.inf  # estimated distance from the exact answer
    is_confirmed: bool = False
    mixed: Hessians | None = None  # the block (nl, nu) of the second derivatives of the lower values
    tie: float = 0.0  # a slope that was taken for none

    @property
    def is_predictable(self) -> bool:
        """Whether a quadratic program with linear constraints models the follower."""
        warm = self.warm
        return not (warm is None or self.mixed is None or warm.multipliers.any() or warm.bundle or warm.function.terms)

    def value_error(self) -> float:
        """How far the lower objective may be off either way, through noise and inexact constraints."""
        if self.warm is None:
            return 0.0
        errors, slope = self.warm.errors, largest(self.warm.derivatives.gradients[0])
        off_constraints = float(self.warm.multipliers @ (np.abs(self.values[1:]) + SIGNIFICANT * errors[1:]))
        return CLEAR * float(errors[0]) + SIGNIFICANT * NO_SLOPE * slope + 2 * off_constraints + RANGE * self.tie

    def gap(self) -> float:
        """How far it may be above its minimum."""
        bend = 0.0 if self.warm is None else largest(self.warm.axes)
        return self.value_error() + bend * min(self.error, 1.0) ** 2


class Follower:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self._settings = problem, settings
        self.noise = problem.lower.new_noise()
        self.radius, self.finest = lower_radii(problem, settings)
        self.obstacle: Obstacle | None = None  # the last that a solve has met

    def function(self, x: Array) -> Function:
        return self.problem.in_y(self.problem.lower, self.noise, x)

    def solve(
        self,
        x: Array,
        guess: Array,
        warm: WarmStart | None,
        accuracy: float,
        radius: float | None = None,
        watch: Observer | None = None,
        **hints: Any,
    ) -> LowerSolution:
        """Descend from `guess` until the error is below `accuracy`. At 0, until there is evidence for that.

        `hints` are further fields of the `Goal`.
        """
        x = self.problem.snap(x, slice(len(x)))
        if (y := self.problem.follower_region(x).project(guess)) is None:
            return LowerSolution(x, guess, np.array([np.nan]), LowerStatus.INFEASIBLE)
        if self.problem.lower.main.layout is None:  # the first value tells whether there are `Terms`
            self.problem.lower_at(x, y[None])
        allowed, count = max(accuracy * self._settings.inexact, self.finest), self.problem.lower.count
        goal = Goal(allowed, self.finest, radius or self.radius, not accuracy, **hints)
        end = solve_locally(self.function(x), y, warm if self._settings.reuse else None, goal, watch)
        if end is None:
            return LowerSolution(x, y, np.array([np.nan]), LowerStatus.FAILED, Evidence(obstacle=Obstacle.FAILURES))
        least, most = curvature_range(end.warm.axes)
        is_long = self.problem.lower.count - count > LONG_SOLVE * (len(y) + 1)
        if is_long and most > STIFF * least and not self.noise.has_kinks:
            self.obstacle = Obstacle.STIFFNESS
        self.obstacle = end.evidence.obstacle or self.obstacle
        is_feasible = self.problem.lower.holds(end.best.values, self.noise) and end.is_consistent
        is_feasible = is_feasible or end.best.violation == 0 or (bool(accuracy) and end.is_nearly_feasible)
        status = LowerStatus.of(end.ending, is_feasible)
        return LowerSolution(x, end.best.x, end.best.values, status, end.evidence, end.warm, end.error)

    def follow(self, old: LowerSolution, x: Array, accuracy: float, guess: Array | None = None) -> LowerSolution:
        """The answer at `x` on the same branch as `old`."""
        guess = self.predict(old, x) if guess is None else guess
        tie = self._tie(old, norm(x - old.x))
        shift = None if old.mixed is None else old.mixed @ (x - old.x)
        answer = self.solve(x, guess, old.warm, accuracy, tie=tie, distance=norm(x - old.x), shift=shift)
        is_linear = answer.warm is not None and not answer.warm.axes.any()
        return replace(answer, mixed=old.mixed, tie=tie * is_linear)

    def _tie(self, old: LowerSolution, distance: float) -> float:
        """The slope that counts as none. The leader can aim at a tie no better than it knows the mixed derivatives."""
        reach, ties = min(distance, 1.0), [old.tie * (distance <= NO_SLOPE)]
        if old.mixed is not None:
            ties.append(largest(old.mixed.objective) * max(NO_SLOPE, MIXED_ERROR * reach))
        if (warm := old.warm) and self.noise.is_printed and not warm.axes.any() and (width := warm.stencil.width):
            ties.append(SIGNIFICANT * warm.errors[0] / width * (1 + reach / width))
        return max(ties)

    def sharpen(self, answer: LowerSolution, accuracy: float) -> LowerSolution:
        if answer.error <= accuracy > 0 or answer.is_confirmed:
            return answer
        sharper = self.follow(answer, answer.x, accuracy, answer.y)
        return replace(sharper, error=min(sharper.error, accuracy or np.inf), is_confirmed=not accuracy)

    def predict(self, old: LowerSolution, x: Array) -> Array:
        """Minimise the remembered model of the lower objective at `x`."""
        warm, region = old.warm, self.problem.follower_region(x)
        y = region.project(old.y)
        if y is None or not old.is_predictable:
            return old.y
        assert warm is not None and old.mixed is not None
        h, shift = warm.derivatives.hessians.objective, x - old.x
        g = warm.derivatives.gradients[0] + h @ (warm.last_step + y - old.y) + old.mixed.objective @ shift
        h = h + np.eye(len(y)) * PARALLEL * (largest(h) or largest(g))
        if not np.isfinite(g.sum() + h.sum()):
            return y
        return y + lowest_within(region, y, g, h, max(PREDICTED_REACH * norm(shift), EXACT))
