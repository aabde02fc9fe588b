"""One single-level solve from end to end: Newton's method, with its remedies for flat minima and for kinks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._engine import Ending, Sample, StepRules, trust_region
from .._linalg import Array, norm
from .._models.function import Function
from .._models.stencil import Derivatives, Stencil, take_stencil_like
from .newton import NewtonSearch
from .polish import FunctionSampler, polish
from .ridge import follow_ridge

FLAT_OFFSET = 1e-2
Watch = Callable[[Sample, float], None]


@dataclass(frozen=True)
class Goal:
    accuracy: float  # the error allowed in the answer
    finest: float  # the smallest radius
    radius: float  # the first one
    confirm: bool  # whether the answer must be checked to second order


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a solve knows when it ends. The stencil is centred one short step from the answer."""

    stencil: Stencil
    derivatives: Derivatives
    multipliers: Array
    last_step: Array  # the model's step from the stencil's centre, which brings its slopes to those of the answer
    offset: float  # at a flat minimum, how far from it the curvature can be measured; else 0


@dataclass(frozen=True)
class Solution:
    best: Sample
    ending: Ending
    warm: WarmStart
    error: float  # estimated distance from the exact answer
    is_consistent: bool  # whether the linearised constraints could be met
    is_nearly_feasible: bool  # within what the accuracy allows


def _begin(function: Function, z: Array, warm: WarmStart | None) -> tuple[Sample, Stencil | None]:
    """The start and, if `warm` tells how to size it, its stencil: one batch for parallel workers instead of two."""
    if warm is None or warm.offset:
        return function.sample(z), None
    found = take_stencil_like(
        function, z, warm.stencil, warm.derivatives, warm.derivatives.lagrangian(warm.multipliers)
    )
    return (found.centre, found) if isinstance(found, Stencil) else (found, None)


def solve_locally(
    function: Function, z: Array, warm: WarmStart | None, goal: Goal, watch: Watch | None
) -> Solution | None:
    """Descend from `z`; None if the field fails there."""
    start, stencil = _begin(function, z, warm)
    if start.failed:
        return None
    search, ending, offset = _descend(function, start, stencil, warm, goal, watch)
    best = search.best
    last_step = (best.x - search.stencil.centre.x) / search.stretch
    if not search.stencil.complete and ending is Ending.CRITICAL:
        ending = Ending.BLOCKED
    may_polish = goal.confirm and search.consistent and ending is not Ending.UNBOUNDED
    if may_polish and (ending is not Ending.CRITICAL or search.is_at_a_kink()):
        best, ending = polish(FunctionSampler(function), best, goal.finest, watch)
        if len(z) > 1:
            best, has_ended = follow_ridge(FunctionSampler(function), best, 3 * search.stencil.errors[0])
            ending = ending if has_ended else Ending.TIRED
    warm = WarmStart(search.stencil, search.derivatives, search.multipliers, last_step, offset)
    error = min(search.error, goal.radius)
    if goal.confirm and ending in (Ending.CRITICAL, Ending.SMALL_RADIUS) and not offset:
        error = min(error, search.stencil.width)  # also where no step was accepted, which leaves no estimate
    return Solution(best, ending, warm, error, search.consistent, search.is_nearly_feasible())


def _descend(
    function: Function, best: Sample, stencil: Stencil | None, warm: WarmStart | None, goal: Goal, watch: Watch | None
) -> tuple[NewtonSearch, Ending, float]:
    """At a flat minimum second differences say nothing, so it is approached again and again from beside."""
    derivatives, multipliers, last_step, offset = None, None, best.x, 0.0
    if warm is not None:
        derivatives, multipliers, last_step, offset = warm.derivatives, warm.multipliers, warm.last_step, warm.offset
    rules = StepRules(max(goal.finest, 0.01 * goal.accuracy), max_iterations=100 + 20 * len(best.x))
    for remaining in range(10, -1, -1):
        near = replace(function, length=offset or 1.0)
        start = _beside(function, best, last_step, offset) if offset else stencil or best
        search = NewtonSearch(near, start, derivatives, goal.accuracy, goal.confirm, multipliers)
        if offset:
            search.measure()
            if offset < 0.2 and remaining and not search.is_resolved():
                derivatives, offset = search.derivatives, 3 * offset
                continue
        ending = trust_region(search, max(goal.radius, 3 * offset), rules, watch)
        derivatives, multipliers, last_step = (
            search.derivatives,
            search.multipliers,
            search.best.x - search.stencil.centre.x,
        )
        if search.is_flat:
            if best.f < search.best.f and best.violation <= search.best.violation:
                search.best = best
            best, is_closest, offset = search.best, norm(last_step) < 5 * offset, offset or FLAT_OFFSET
            if search.error <= goal.accuracy or is_closest:
                break
            continue
        may_be_flat = not offset and (warm is None or search.has_leapt or goal.confirm)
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
