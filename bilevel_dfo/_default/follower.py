"""Lower solves that start from all that earlier ones learned."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._bilevel.feasibility import holds, noise_of
from .._bilevel.reduced import Response, Verdict
from .._core.interpolation_search import cross
from .._core.linalg import Array, largest, norm
from .._core.local_solve import Goal, Memory, Watch, solve_locally
from .._core.merit import TrustRegion
from .._core.newton_search import TIE
from .._core.stencil import WIDEST, Field
from .._run.problem import Problem
from .._run.settings import Settings


@dataclass(eq=False)
class Answer(Response):
    memory: Memory | None = None
    error: float = np.inf  # estimated distance from the exact answer
    is_confirmed: bool = False
    cross: Array | None = None  # the mixed second derivatives of the lower values, (values, nl, nu)

    def blur(self) -> float:
        """How far the lower objective may be off either way, through noise and inexact constraints."""
        if self.memory is None:
            return 0.0
        errors, multipliers = self.memory.stencil.errors, self.memory.multipliers
        off_constraints = float(multipliers @ (np.abs(self.values[1:]) + 3 * errors[1:]))
        return 10 * float(errors[0]) + 3 * TIE * largest(self.memory.terrain.slopes[0]) + 2 * off_constraints

    def doubt(self) -> float:
        """How far it may be above its minimum."""
        bend = 0.0 if self.memory is None else largest(self.memory.terrain.curvature[0])
        return self.blur() + bend * min(self.error, 1.0) ** 2


class Follower:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self._settings = problem, settings
        self.noise = noise_of(problem.lower)
        unit = largest(problem.scale[problem.nu :])
        self.radius = settings.initial_tr_radius_l / unit if settings.initial_tr_radius_l else 1.0
        self.finest = 1e-9 if settings.final_tr_radius_l is None else max(settings.final_tr_radius_l / unit, 1e-14)

    def field(self, x: Array) -> Field:
        problem, nu = self.problem, self.problem.nu

        def known_slopes(y: Array) -> Array:
            return problem.slopes(problem.lower, np.concatenate([x, y]))[:, nu:]

        known = known_slopes if problem.lower.has_slopes else None
        return Field(lambda ys: problem.lower_at(x, ys), problem.follower_region(x), self.noise, known)

    def solve(
        self,
        x: Array,
        guess: Array,
        memory: Memory | None,
        accuracy: float,
        radius: float | None = None,
        watch: Watch | None = None,
    ) -> Answer:
        """Descend from `guess` until the error is below `accuracy`. At 0, confirm the answer to second order."""
        field = self.field(x)
        if (y := field.region.project(guess)) is None:
            return Answer(x, guess, np.array([np.nan]), Verdict.INFEASIBLE)
        goal = Goal(
            max(accuracy * self._settings.inexact, self.finest), self.finest, radius or self.radius, not accuracy
        )
        end = solve_locally(field, y, memory if self._settings.reuse else None, goal, watch)
        if end is None:
            return Answer(x, y, np.array([np.nan]), Verdict.FAILED)
        is_feasible = holds(self.problem.lower, end.best.values, self.noise) and end.is_consistent
        is_feasible = is_feasible or end.best.violation == 0 or (not goal.confirm and end.is_nearly_feasible)
        return Answer(x, end.best.x, end.best.values, Verdict.of(end.ending, is_feasible), end.memory, end.error)

    def follow(self, old: Answer, x: Array, accuracy: float, guess: Array | None = None) -> Answer:
        """The answer at `x` on the same branch as `old`."""
        answer = self.solve(x, self.predict(old, x) if guess is None else guess, old.memory, accuracy)
        return replace(answer, cross=old.cross)

    def sharpen(self, answer: Answer, accuracy: float) -> Answer:
        if answer.error <= accuracy > 0 or answer.is_confirmed:
            return answer
        sharper = self.follow(answer, answer.x, accuracy, answer.y)
        return replace(sharper, error=min(sharper.error, accuracy or np.inf), is_confirmed=not accuracy)

    def is_drowned(self, answer: Answer) -> bool:
        """Whether the noise is so large, next to all that the objective does, that the answer means little."""
        memory = answer.memory
        if memory is None or memory.stencil.width < WIDEST / 3:
            return False
        noise, steps = memory.stencil.errors[0], memory.stencil.steps / WIDEST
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

    def predict(self, old: Answer, x: Array) -> Array:
        """Minimise the remembered model of the lower objective at `x`."""
        memory, region = old.memory, self.problem.follower_region(x)
        y = region.project(old.y)
        if y is None or memory is None or memory.multipliers.any() or old.cross is None:
            return old.y
        h, shift = memory.terrain.curvature[0], x - old.x
        g = memory.terrain.slopes[0] + h @ (memory.lead + y - old.y) + old.cross[0] @ shift
        near = TrustRegion(region, y, max(20 * norm(shift), 1e-12), len(y))
        h = h + np.eye(len(y)) * 1e-6 * (largest(h) or largest(g))
        if not np.isfinite(g.sum() + h.sum()):
            return y
        return y + near.minimize(g, h, np.empty((0, len(y))), np.empty(0), np.empty(0))[0]
