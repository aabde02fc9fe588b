"""Lower solves that start from all that earlier ones learned."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._engine import FEASIBLE
from ..._input.settings import Settings
from ..._linalg import Array, irregular, largest, norm
from ..._models.function import Function
from ..._models.hessians import Hessians
from ..._models.stencil import QUADRATIC, WIDEST
from ..._problem.problem import Problem
from ..._subproblem.directions import cross, nearest_step
from ..._subproblem.merit import TrustRegion
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import STIFF, curvature_range
from ..local.newton import TIE
from ..local.solve import Goal, Observer, solve_locally
from ..local.warm_start import WarmStart
from ..reduced import LowerStatus, Response

LONG_SOLVE = 60  # stencils: a stiff problem that takes so many is a curved valley
RIPPLE_REACH = 0.3  # in units: a line that crosses many kinks, if there are many
EDGE = 100 * FEASIBLE
MISJUDGED = 1e-4  # in units: an error that was far underestimated matters from here


@dataclass(eq=False)
class LowerSolution(Response):
    warm: WarmStart | None = None
    error: float = np.inf  # estimated distance from the exact answer
    is_confirmed: bool = False
    cross: Hessians | None = None  # the block (nl, nu) of the second derivatives of the lower values
    tie: float = 0.0  # a slope that was taken for none
    is_cross_constant: bool = False  # they were found unchanged after a step

    @property
    def is_at_edge(self) -> bool:
        """Whether a nonlinear constraint holds tight and bears no force, as at the edge of the leader's domain."""
        return self.warm is not None and bool(((self.values[1:] > -EDGE) & (self.warm.multipliers == 0)).any())

    @property
    def is_predictable(self) -> bool:
        """Whether a quadratic program with linear constraints models the follower."""
        warm = self.warm
        return not (
            warm is None or self.cross is None or warm.multipliers.any() or warm.bundle or warm.stencil.function.terms
        )

    def blur(self) -> float:
        """How far the lower objective may be off either way, through noise and inexact constraints."""
        if self.warm is None:
            return 0.0
        errors, multipliers = self.warm.stencil.noise, self.warm.multipliers
        off_constraints = float(multipliers @ (np.abs(self.values[1:]) + 3 * errors[1:]))
        return (
            10 * float(errors[0])
            + 3 * TIE * largest(self.warm.derivatives.gradients[0])
            + 2 * off_constraints
            + 4 * self.tie
        )

    def doubt(self) -> float:
        """How far it may be above its minimum."""
        bend = 0.0 if self.warm is None else largest(self.warm.axes)
        return self.blur() + bend * min(self.error, 1.0) ** 2


class Follower:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self._settings = problem, settings
        self.noise = problem.lower.new_noise()
        unit = largest(problem.scale[problem.nu :])
        self.radius = settings.initial_tr_radius_l / unit if settings.initial_tr_radius_l else 1.0
        self.obstacle: Obstacle | None = None  # the last that a solve has met
        self.needs_evidence = False
        self.finest = 1e-9 if settings.final_tr_radius_l is None else max(settings.final_tr_radius_l / unit, 1e-14)

    def function(self, x: Array) -> Function:
        problem, nu, region = self.problem, self.problem.nu, self.problem.follower_region(x)

        def known_gradients(y: Array) -> Array:
            return problem.gradients(problem.lower, np.concatenate([x, y]))[:, nu:]

        return Function(
            lambda ys: problem.lower_at(x, ys),
            region,
            self.noise,
            known_gradients if problem.lower.has_gradients else None,
            bend=(lambda ys: region.clip(problem.snap(ys, slice(nu, None)))) if problem.origin.any() else None,
            terms=problem.lower.terms(lambda ys: problem.lower_at(x, ys, with_entries=True)),
            grain=largest(problem.grain[nu:]),
        )

    def solve(
        self,
        x: Array,
        guess: Array,
        warm: WarmStart | None,
        accuracy: float,
        radius: float | None = None,
        watch: Observer | None = None,
        hints: dict[str, Any] | None = None,
    ) -> LowerSolution:
        """Descend from `guess` until the error is below `accuracy`. At 0, until there is evidence for that."""
        x = self.problem.snap(x, slice(len(x)))
        if (y := self.problem.follower_region(x).project(guess)) is None:
            return LowerSolution(x, guess, np.array([np.nan]), LowerStatus.INFEASIBLE)
        if self.problem.lower.main.layout is None:  # the first value tells whether there are `Terms`
            self.problem.lower_at(x, y[None])
        confirm, count = not accuracy or self.needs_evidence, self.problem.lower.count
        accuracy = accuracy**2 if confirm else accuracy  # evidence counts on a last step that squares the error
        goal = Goal(
            max(accuracy * self._settings.inexact, self.finest),
            self.finest,
            radius or self.radius,
            confirm,
            **(hints or {}),
        )
        end = solve_locally(self.function(x), y, warm if self._settings.reuse else None, goal, watch)
        if end is None:
            return LowerSolution(x, y, np.array([np.nan]), LowerStatus.FAILED, Evidence(obstacle=Obstacle.FAILURES))
        least, most = curvature_range(end.warm.axes)
        if (
            self.problem.lower.count - count > LONG_SOLVE * (len(y) + 1)
            and most > STIFF * least
            and not self.noise.has_kinks
        ):
            self.obstacle = Obstacle.STIFFNESS
        self.obstacle = end.evidence.obstacle or self.obstacle
        is_feasible = self.problem.lower.holds(end.best.values, self.noise) and end.is_consistent
        is_feasible = is_feasible or end.best.violation == 0 or (bool(accuracy) and end.is_nearly_feasible)
        return LowerSolution(
            x, end.best.x, end.best.values, LowerStatus.of(end.ending, is_feasible), end.evidence, end.warm, end.error
        )

    def follow(self, old: LowerSolution, x: Array, accuracy: float, guess: Array | None = None) -> LowerSolution:
        """The answer at `x` on the same branch as `old`."""
        guess = self.predict(old, x) if guess is None else guess
        tie = self._tie(old, norm(x - old.x))
        shift = None if old.cross is None else old.cross @ (x - old.x)
        answer = self.solve(
            x, guess, old.warm, accuracy, hints={"tie": tie, "distance": norm(x - old.x), "shift": shift}
        )
        return replace(
            answer,
            cross=old.cross,
            is_cross_constant=old.is_cross_constant,
            tie=tie * (answer.warm is not None and not answer.warm.axes.any()),
        )

    def _tie(self, old: LowerSolution, distance: float) -> float:
        """The slope that counts as none. The leader can aim at a tie no better than it knows the mixed derivatives."""
        reach, ties = min(distance, 1.0), [old.tie * (distance <= TIE)]
        if old.cross is not None:
            ties.append(largest(old.cross.objective) * max(TIE, 0.1 * QUADRATIC * reach))
        if (warm := old.warm) and self.noise.is_printed and not warm.axes.any() and (width := warm.stencil.width):
            ties.append(3 * warm.stencil.noise[0] / width * (1 + reach / width))
        return max(ties)

    def sharpen(self, answer: LowerSolution, accuracy: float) -> LowerSolution:
        if answer.error <= accuracy > 0 or answer.is_confirmed:
            return answer
        sharper = self.follow(answer, answer.x, accuracy, answer.y)
        # Remembered curvature has hidden a long way down, as in a stiff valley. It will do so again.
        self.needs_evidence |= (
            not accuracy
            and norm(sharper.y - answer.y) > max(30 * answer.error, MISJUDGED)
            and self.obstacle is Obstacle.STIFFNESS
        )
        return replace(sharper, error=min(sharper.error, accuracy or np.inf), is_confirmed=not accuracy)

    def evidence(self, answer: LowerSolution) -> Evidence:
        return Evidence(obstacle=Obstacle.NOISE) if self.is_drowned(answer) else answer.evidence

    def is_blurred(self, answer: LowerSolution) -> bool:
        return answer.warm is not None and self.noise.is_random and answer.warm.is_blurred

    def ripple(self, answer: LowerSolution) -> float:
        """If the curvature of fl is made of many small kinks, as in a sample average: its scatter. Else 0."""
        function, weights = self.function(answer.x), irregular(len(answer.y))
        wishes = (
            nearest_step(function.region, answer.y, sign * RIPPLE_REACH * weights / norm(weights)) for sign in (1, -1)
        )
        line = max(wishes, key=norm)
        t = np.linspace(-min(1.0, float(function.region.room(answer.y, -line))), 1, 13)
        close = 0.618 + np.array([-1e-4, 0, 1e-4])  # most likely between two kinks
        values = function.evaluate(function.place(answer.y + np.append(t, close)[:, None] * line))[:, 0]
        if not np.isfinite(values).all():
            return 0.0
        parabola, own = np.polyfit(t, values[:-3], 2), np.diff(values[-3:], 2)[0] / 2e-8
        scatter = float(np.std(np.polyval(parabola, t) - values[:-3]))
        return scatter if max(20 * scatter, 5 * abs(own)) < parabola[0] else 0.0

    def is_drowned(self, answer: LowerSolution) -> bool:
        """Whether the noise is so large, next to all that the objective does, that the answer means little."""
        warm = answer.warm
        if warm is None or warm.bundle or warm.stencil.width < WIDEST / 3:
            return False
        noise, steps = warm.stencil.noise[0], warm.stencil.steps / WIDEST
        signal = self._spread(answer.x, answer.y, steps)
        if not ((self.noise.matters or signal > 10 * noise) and 0 < signal < 300 * noise):
            return False
        # A follower that the leader has made indifferent is not so at other x.
        others = answer.x + cross(self.problem.leader, answer.x, WIDEST, len(answer.x))
        return all(self._spread(x, answer.y, steps) < 300 * noise for x in others)

    def _spread(self, x: Array, y: Array, steps: Array) -> float:
        """The most that the objective changes over `steps`, either way."""
        region, steps = self.problem.follower_region(x), np.concatenate([0 * steps[:1], steps, -steps])
        if (centre := region.project(y)) is None:
            return 0.0
        values = self.problem.lower_at(x, centre + steps * np.minimum(region.room(centre, steps), 1.0)[:, None])[:, 0]
        return largest(np.nan_to_num(values - values[:1]))

    def predict(self, old: LowerSolution, x: Array) -> Array:
        """Minimise the remembered model of the lower objective at `x`."""
        warm, region = old.warm, self.problem.follower_region(x)
        y = region.project(old.y)
        if y is None or not old.is_predictable:
            return old.y
        assert warm is not None and old.cross is not None
        h, shift = warm.derivatives.hessians.objective, x - old.x
        g = warm.derivatives.gradients[0] + h @ (warm.last_step + y - old.y) + old.cross.objective @ shift
        near = TrustRegion(region, y, max(20 * norm(shift), 1e-12), len(y))
        h = h + np.eye(len(y)) * 1e-6 * (largest(h) or largest(g))
        if not np.isfinite(g.sum() + h.sum()):
            return y
        return y + near.minimize(g, h, np.empty((0, len(y))), np.empty(0), np.empty(0))[0]
