"""Lower solves that start from all that earlier ones learned."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._bilevel.feasibility import holds, noise_of
from .._bilevel.reduced import Response, Verdict
from .._core.engine import Ending, StepRules, trust_region
from .._core.linalg import Array, largest, norm
from .._core.merit import TrustRegion
from .._core.newton_search import NewtonSearch
from .._core.polish import polish
from .._core.stencil import Field, Stencil, Terrain
from .._run.problem import Problem
from .._run.settings import Settings


@dataclass(frozen=True, eq=False)
class Memory:
    """What a lower solve knows when it ends. The stencil is centred one short step from the answer."""

    stencil: Stencil
    terrain: Terrain  # in y
    cross: Array  # mixed second derivatives, (values, nl, nu)
    multipliers: Array


@dataclass(eq=False)
class Answer(Response):
    memory: Memory | None = None
    error: float = np.inf  # estimated distance from the exact answer

    def doubt(self) -> float:
        """How far the lower objective may be from its minimum."""
        if self.memory is None:
            return 0.0
        bend = largest(self.memory.terrain.curvature[0])
        return 10 * float(self.memory.stencil.errors[0]) + bend * min(self.error, 1.0) ** 2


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

    def solve(self, x: Array, guess: Array, memory: Memory | None, accuracy: float, watch=None) -> Answer:
        """Descend from `guess` until the error is below `accuracy`. At 0, confirm the answer to second order."""
        field = self.field(x)
        if (y := field.region.project(guess)) is None:
            return Answer(x, guess, np.array([np.nan]), Verdict.INFEASIBLE)
        start = field.sample(y)
        if start.failed:
            return Answer(x, y, start.values, Verdict.FAILED)
        confirm = accuracy == 0
        accuracy = max(accuracy * self._settings.inexact, self.finest)
        if memory is None or not self._settings.reuse:
            search = NewtonSearch(field, start, None, accuracy, confirm)
        else:
            search = NewtonSearch(field, start, memory.terrain, accuracy, confirm, memory.multipliers)
        rules = StepRules(self.finest, max_iterations=100 + 20 * len(y))
        ending, _ = trust_region(search, self.radius, rules, watch and (lambda radius: watch(search.best, radius)))
        best = search.best
        if not search.stencil.complete and ending is Ending.CRITICAL:
            ending = Ending.BLOCKED
        if confirm and ending in (Ending.SMALL_RADIUS, Ending.TIRED) and search.consistent:
            best, ending = polish(field, best, self.finest)
        is_feasible = holds(self.problem.lower, best.values, self.noise) and search.consistent
        is_feasible = is_feasible or best.violation == 0 or (not confirm and search.is_nearly_feasible())
        cross = np.zeros((len(best.values), len(y), len(x))) if memory is None else memory.cross
        memory = Memory(search.stencil, search.terrain, cross, search.multipliers)
        return Answer(x, best.x, best.values, Verdict.of(ending, is_feasible), memory, min(search.error, self.radius))

    def follow(self, old: Answer, x: Array, accuracy: float, guess: Array | None = None) -> Answer:
        """The answer at `x` on the same branch as `old`."""
        return self.solve(x, self.predict(old, x) if guess is None else guess, old.memory, accuracy)

    def sharpen(self, answer: Answer, accuracy: float) -> Answer:
        if answer.error <= accuracy:
            return answer
        sharper = self.solve(answer.x, answer.y, answer.memory, accuracy)
        return replace(sharper, error=min(sharper.error, accuracy or np.inf))

    def predict(self, old: Answer, x: Array) -> Array:
        """Minimise the remembered model of the lower objective at `x`."""
        memory, region = old.memory, self.problem.follower_region(x)
        y = region.project(old.y)
        if y is None or memory is None or memory.multipliers.any() or not memory.cross[0].any():
            return old.y
        h, shift = memory.terrain.curvature[0], x - old.x
        g = memory.terrain.slopes[0] + h @ (y - memory.stencil.centre.x) + memory.cross[0] @ shift
        near = TrustRegion(region, y, max(20 * norm(shift), 1e-12), len(y))
        h = h + np.eye(len(y)) * 1e-6 * (largest(h) or largest(g))
        if not np.isfinite(g.sum() + h.sum()):
            return y
        return y + near.minimize(g, h, np.empty((0, len(y))), np.empty(0), np.empty(0))[0]
