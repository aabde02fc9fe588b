"""One single-level solve from end to end: Newton's method while the function is smooth, and a bundle once it is not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._engine import FAR, Ending, Sample, StepRules, trust_region
from ..._linalg import Array, largest, norm
from ..._models.bundle import Bundle
from ..._models.function import Function
from ..._models.stencil import Stencil, assume_stencil, take_stencil_like
from ..._verdict.evidence import Evidence
from ..._verdict.verdict import concluded
from .bundle_search import BundleSearch
from .newton import NewtonSearch
from .warm_start import WarmStart

FLAT_OFFSET = 1e-2  # in units: from so far aside, a minimum without curvature is approached
FLAT_APPROACHES = 10
ASTRAY = 3.0  # times the move of the leader: how far the answer is first looked for
Observer = Callable[[Sample, float], None]


@dataclass(frozen=True)
class Goal:
    accuracy: float  # the error allowed in the answer
    finest: float  # the smallest radius
    radius: float  # the first one
    confirm: bool  # whether the answer needs evidence
    may_be_flat: bool = True  # whether the minimum may have no curvature
    tie: float = 0.0  # a slope that counts as none
    distance: float = 0.0  # about how far the answer lies from the start, if there is a warm start
    shift: Array | None = None  # how the gradients are expected to differ from those of the warm start's function

    def rules(self, n: int) -> StepRules:
        """A curved valley takes about as many steps as the cube root of its condition number, for each turn."""
        return StepRules(max(self.finest, 0.01 * self.accuracy), max_iterations=(600 if self.confirm else 300) + 30 * n)


@dataclass(frozen=True)
class Solution:
    best: Sample
    ending: Ending
    warm: WarmStart
    error: float  # estimated distance from the exact answer
    evidence: Evidence  # settled only if it was asked for, or came free
    is_consistent: bool  # whether the linearised constraints could be met
    is_nearly_feasible: bool  # within what the accuracy allows


def solve_locally(
    function: Function, z: Array, warm: WarmStart | None, goal: Goal, watch: Observer | None
) -> Solution | None:
    """Descend from `z`; None if the function fails there."""
    start = _begin(function, z, warm, goal)
    best = start.centre if isinstance(start, Stencil) else start
    if best.failed:
        return None
    if warm is None or not function.noise.has_kinks:
        solution = _smooth_solve(function, start, warm, goal, watch)
        if not function.noise.has_kinks or solution.ending is Ending.UNBOUNDED:
            return solution
        best, warm = solution.best, solution.warm
    bundle = Bundle(function, best, warm.bundle, goal.distance)
    search = BundleSearch(bundle, best, max(goal.accuracy, goal.finest))
    # Old patches may lack a piece, and the first step would then run to the end of the region.
    radius = min(goal.radius, max(ASTRAY * goal.distance, bundle.closest)) if goal.distance else goal.radius
    ending = trust_region(search, radius, goal.rules(10 * len(z)), watch)
    if search.evidence.is_settled and bundle.is_smooth() and function.noise.forget_kinks():
        return solve_locally(function, search.best.x, None, goal, watch)
    warm = replace(warm, multipliers=search.multipliers, offset=0.0, bundle=bundle)
    evidence, error = concluded(search.evidence, ending), min(search.error, goal.radius)
    return Solution(search.best, ending, warm, error, evidence, search.consistent, search.best.violation == 0)


def _begin(function: Function, z: Array, warm: WarmStart | None, goal: Goal) -> Sample | Stencil:
    """The start or, if `warm` tells how to size it, its stencil: one batch for parallel workers instead of two."""
    if warm is None or warm.offset or function.noise.has_kinks:
        return function.sample(z)
    if warm.is_quadratic and goal.shift is not None and not goal.confirm and not (at := function.sample(z)).failed:
        change = warm.derivatives.hessians @ (at.x - warm.stencil.centre.x)
        expected = replace(warm.derivatives, gradients=warm.derivatives.gradients + change + goal.shift)
        if (
            stencil := assume_stencil(function, at, expected, np.abs(change) + np.abs(goal.shift), warm.axes)
        ) is not None:
            return stencil
    return take_stencil_like(function, z, warm.stencil, warm.derivatives, warm.axes)


def _smooth_solve(
    function: Function, start: Sample | Stencil, warm: WarmStart | None, goal: Goal, watch: Observer | None
) -> Solution:
    search, ending, offset = _descend(function, start, warm, goal, watch)
    if not search.stencil.complete and ending is Ending.CRITICAL:
        ending = Ending.BLOCKED
    evidence, error = search.final_evidence(), min(search.error, goal.radius)
    if search.is_flat and goal.confirm:
        evidence = search.weigh_flat_minimum()
        if not evidence.is_settled:  # the leap ran along a curved valley
            return _smooth_solve(function, search.best, search.warm_start(0.0), replace(goal, may_be_flat=False), watch)
    elif evidence.is_settled and not offset:
        error = min(error, search.stencil.width)  # also where no step was accepted, which leaves no estimate
    evidence = concluded(evidence, ending)
    return Solution(
        search.best, ending, search.warm_start(offset), error, evidence, search.consistent, search.is_nearly_feasible()
    )


def _descend(
    function: Function, start: Sample | Stencil, warm: WarmStart | None, goal: Goal, watch: Observer | None
) -> tuple[NewtonSearch, Ending, float]:
    """At a flat minimum second differences say nothing, so it is approached again and again from beside."""
    best, is_cold = start.centre if isinstance(start, Stencil) else start, warm is None
    last_step, offset = (best.x, 0.0) if warm is None else (warm.last_step, warm.offset)
    horizon = FAR * max(1.0, largest(best.x))
    for remaining in range(FLAT_APPROACHES, -1, -1):
        start = _beside(function, best, last_step, offset) if offset else start
        search = NewtonSearch(
            replace(function, length=offset or 1.0), start, warm, goal.accuracy, goal.confirm, goal.tie
        )
        search.may_be_flat = goal.may_be_flat and not function.noise.is_random
        if offset:
            search.measure()
            if offset < 20 * FLAT_OFFSET and remaining and not search.is_resolved():
                warm, offset = search.warm_start(offset), 3 * offset
                continue
        ending = trust_region(search, max(goal.radius, 3 * offset), goal.rules(len(best.x)), watch)
        warm, last_step = search.warm_start(offset), search.best.x - search.stencil.centre.x
        if largest(search.best.x) > horizon:
            return search, Ending.UNBOUNDED, 0.0
        if search.is_flat:
            if best.f < search.best.f and best.violation <= search.best.violation:
                search.best = best
            best, is_closest, offset = search.best, norm(last_step) < 5 * offset, offset or FLAT_OFFSET
            if search.error <= goal.accuracy or is_closest:
                break
            continue
        may_be_flat = (
            search.may_be_flat
            and not (offset or function.noise.has_kinks)
            and (is_cold or search.has_leapt or goal.confirm)
        )
        direction = search.flat_direction() if may_be_flat and ending is not Ending.UNBOUNDED else None
        if direction is None:
            return search, ending, 0.0
        best, last_step, offset = search.best, -direction, FLAT_OFFSET
    return search, ending, offset


def _beside(function: Function, at: Sample, last_step: Array, offset: float) -> Sample:
    if not (last_step.any() and np.isfinite(last_step).all()):
        return at
    aside = function.region.project(at.x - offset * last_step / norm(last_step))
    return at if aside is None or (sample := function.sample(aside)).failed else sample
