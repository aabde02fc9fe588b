"""Lower solves that start from all that earlier ones learned."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._bilevel.feasibility import holds, noise_of
from .._bilevel.reduced import Response, Verdict
from .._core.engine import Ending, Sample, StepRules, trust_region
from .._core.linalg import Array, largest, norm
from .._core.merit import TrustRegion
from .._core.newton_search import NewtonSearch
from .._core.polish import FieldLandscape, polish
from .._core.stencil import Field, Stencil, Terrain
from .._run.problem import Problem
from .._run.settings import Settings

FLAT_OFFSET = 1e-2
Watch = Callable[[Sample, float], None]


@dataclass(frozen=True, eq=False)
class Memory:
    """What a lower solve knows when it ends. The stencil is centred one short step from the answer."""

    stencil: Stencil
    terrain: Terrain  # in y
    cross: Array  # mixed second derivatives, (values, nl, nu)
    multipliers: Array
    lead: Array  # the model's step from the stencil's centre, which brings its slopes to those of the answer
    offset: float  # at a flat minimum, how far from it the curvature can be measured; else 0


@dataclass(eq=False)
class Answer(Response):
    memory: Memory | None = None
    error: float = np.inf  # estimated distance from the exact answer

    def doubt(self) -> float:
        """How far the lower objective may be from its minimum."""
        if self.memory is None:
            return 0.0
        bend = largest(self.memory.terrain.curvature[0])
        errors, multipliers = self.memory.stencil.errors, self.memory.multipliers
        off_constraints = float(multipliers @ (np.abs(self.values[1:]) + 3 * errors[1:]))
        return 10 * float(errors[0]) + bend * min(self.error, 1.0) ** 2 + 2 * off_constraints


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
        start = field.sample(y)
        if start.failed:
            return Answer(x, y, start.values, Verdict.FAILED)
        confirm = accuracy == 0
        accuracy = max(accuracy * self._settings.inexact, self.finest)
        known = memory if self._settings.reuse else None
        search, ending, offset = self._descend(field, start, known, accuracy, confirm, radius or self.radius, watch)
        best = search.best
        if not search.stencil.complete and ending is Ending.CRITICAL:
            ending = Ending.BLOCKED
        is_in_doubt = confirm and search.consistent and ending is not Ending.UNBOUNDED
        if is_in_doubt and (ending is not Ending.CRITICAL or search.is_at_a_kink()):
            best, ending = polish(FieldLandscape(field), best, self.finest, watch)
        is_feasible = holds(self.problem.lower, best.values, self.noise) and search.consistent
        is_feasible = is_feasible or best.violation == 0 or (not confirm and search.is_nearly_feasible())
        lead = (best.x - search.stencil.centre.x) / search.stretch
        cross = np.zeros((len(best.values), len(y), len(x))) if memory is None else memory.cross
        memory = Memory(search.stencil, search.terrain, cross, search.multipliers, lead, offset)
        return Answer(x, best.x, best.values, Verdict.of(ending, is_feasible), memory, min(search.error, self.radius))

    def _descend(
        self,
        field: Field,
        best: Sample,
        memory: Memory | None,
        accuracy: float,
        confirm: bool,
        radius: float,
        watch: Watch | None,
    ) -> tuple[NewtonSearch, Ending, float]:
        """Newton's method. At a flat minimum second differences say nothing, so it is approached from beside."""
        terrain, multipliers, lead, offset = None, None, best.x, 0.0
        if memory is not None:
            terrain, multipliers, lead, offset = memory.terrain, memory.multipliers, memory.lead, memory.offset
        rules = StepRules(max(self.finest, 0.01 * accuracy), max_iterations=100 + 20 * len(best.x))
        for remaining in range(10, -1, -1):
            start, near = best, field
            if offset:
                near, aside = replace(field, length=offset), field.region.project(best.x - offset * lead / norm(lead))
                start = best if aside is None or (sample := field.sample(aside)).failed else sample
            search = NewtonSearch(near, start, terrain, accuracy, confirm, multipliers)
            if offset:
                search.measure()
            if 0 < offset < 0.2 and remaining and not search.is_resolved():
                terrain, offset = search.terrain, 3 * offset
                continue
            ending = trust_region(search, max(radius, 3 * offset), rules, watch)
            if not search.is_flat:
                may_be_flat = not offset and (memory is None or search.has_leapt or confirm)
                direction = search.flat_direction() if may_be_flat and ending is not Ending.UNBOUNDED else None
                if direction is None:
                    return search, ending, 0.0
                best, terrain, lead, offset = search.best, search.terrain, -direction, FLAT_OFFSET
                continue
            terrain, multipliers, lead = search.terrain, search.multipliers, search.best.x - search.stencil.centre.x
            if best.f < search.best.f and best.violation <= search.best.violation:
                search.best = best
            best, is_closest, offset = search.best, norm(lead) < 5 * offset, offset or FLAT_OFFSET
            if search.error <= accuracy or is_closest:
                break
        return search, ending, offset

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
        g = memory.terrain.slopes[0] + h @ (memory.lead + y - old.y) + memory.cross[0] @ shift
        near = TrustRegion(region, y, max(20 * norm(shift), 1e-12), len(y))
        h = h + np.eye(len(y)) * 1e-6 * (largest(h) or largest(g))
        if not np.isfinite(g.sum() + h.sum()):
            return y
        return y + near.minimize(g, h, np.empty((0, len(y))), np.empty(0), np.empty(0))[0]
