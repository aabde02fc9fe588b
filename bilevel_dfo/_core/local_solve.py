"""One single-level solve from end to end: Newton's method, with its remedies for flat minima and for kinks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .engine import Ending, Sample, StepRules, trust_region
from .linalg import Array, norm
from .newton_search import NewtonSearch
from .polish import FieldLandscape, polish
from .ridge import follow_ridge
from .stencil import Field, Stencil, Terrain, survey_like

FLAT_OFFSET = 1e-2
Watch = Callable[[Sample, float], None]


@dataclass(frozen=True)
class Goal:
    accuracy: float  # the error allowed in the answer
    finest: float  # the smallest radius
    radius: float  # the first one
    confirm: bool  # whether the answer must be checked to second order


@dataclass(frozen=True, eq=False)
class Memory:
    """What a solve knows when it ends. The stencil is centred one short step from the answer."""

    stencil: Stencil
    terrain: Terrain
    multipliers: Array
    lead: Array  # the model's step from the stencil's centre, which brings its slopes to those of the answer
    offset: float  # at a flat minimum, how far from it the curvature can be measured; else 0


@dataclass(frozen=True)
class Solution:
    best: Sample
    ending: Ending
    memory: Memory
    error: float  # estimated distance from the exact answer
    is_consistent: bool  # whether the linearised constraints could be met
    is_nearly_feasible: bool  # within what the accuracy allows


def _begin(field: Field, z: Array, memory: Memory | None) -> tuple[Sample, Stencil | None]:
    """The start and, if `memory` tells how to size it, its stencil: one batch for parallel workers instead of two."""
    if memory is None or memory.offset:
        return field.sample(z), None
    found = survey_like(field, z, memory.stencil, memory.terrain, memory.terrain.lagrangian(memory.multipliers))
    return (found.centre, found) if isinstance(found, Stencil) else (found, None)


def solve_locally(field: Field, z: Array, memory: Memory | None, goal: Goal, watch: Watch | None) -> Solution | None:
    """Descend from `z`; None if the field fails there."""
    start, stencil = _begin(field, z, memory)
    if start.failed:
        return None
    search, ending, offset = _descend(field, start, stencil, memory, goal, watch)
    best = search.best
    lead = (best.x - search.stencil.centre.x) / search.stretch
    if not search.stencil.complete and ending is Ending.CRITICAL:
        ending = Ending.BLOCKED
    may_polish = goal.confirm and search.consistent and ending is not Ending.UNBOUNDED
    if may_polish and (ending is not Ending.CRITICAL or search.is_at_a_kink()):
        best, ending = polish(FieldLandscape(field), best, goal.finest, watch)
        if len(z) > 1:
            best, has_ended = follow_ridge(FieldLandscape(field), best, 3 * search.stencil.errors[0])
            ending = ending if has_ended else Ending.TIRED
    memory = Memory(search.stencil, search.terrain, search.multipliers, lead, offset)
    error = min(search.error, goal.radius)
    if goal.confirm and ending in (Ending.CRITICAL, Ending.SMALL_RADIUS) and not offset:
        error = min(error, search.stencil.width)  # also where no step was accepted, which leaves no estimate
    return Solution(best, ending, memory, error, search.consistent, search.is_nearly_feasible())


def _descend(
    field: Field, best: Sample, stencil: Stencil | None, memory: Memory | None, goal: Goal, watch: Watch | None
) -> tuple[NewtonSearch, Ending, float]:
    """At a flat minimum second differences say nothing, so it is approached again and again from beside."""
    terrain, multipliers, lead, offset = None, None, best.x, 0.0
    if memory is not None:
        terrain, multipliers, lead, offset = memory.terrain, memory.multipliers, memory.lead, memory.offset
    rules = StepRules(max(goal.finest, 0.01 * goal.accuracy), max_iterations=100 + 20 * len(best.x))
    for remaining in range(10, -1, -1):
        near = replace(field, length=offset or 1.0)
        start = _beside(field, best, lead, offset) if offset else stencil or best
        search = NewtonSearch(near, start, terrain, goal.accuracy, goal.confirm, multipliers)
        if offset:
            search.measure()
            if offset < 0.2 and remaining and not search.is_resolved():
                terrain, offset = search.terrain, 3 * offset
                continue
        ending = trust_region(search, max(goal.radius, 3 * offset), rules, watch)
        terrain, multipliers, lead = search.terrain, search.multipliers, search.best.x - search.stencil.centre.x
        if search.is_flat:
            if best.f < search.best.f and best.violation <= search.best.violation:
                search.best = best
            best, is_closest, offset = search.best, norm(lead) < 5 * offset, offset or FLAT_OFFSET
            if search.error <= goal.accuracy or is_closest:
                break
            continue
        may_be_flat = not offset and (memory is None or search.has_leapt or goal.confirm)
        direction = search.flat_direction() if may_be_flat and ending is not Ending.UNBOUNDED else None
        if direction is None:
            return search, ending, 0.0
        best, lead, offset = search.best, -direction, FLAT_OFFSET
    return search, ending, offset


def _beside(field: Field, at: Sample, lead: Array, offset: float) -> Sample:
    if not (lead.any() and np.isfinite(lead).all()):
        return at
    aside = field.region.project(at.x - offset * lead / norm(lead))
    return at if aside is None or (sample := field.sample(aside)).failed else sample
