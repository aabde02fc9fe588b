"""One single-level solve from end to end: Newton's method while the function is smooth, and a bundle once it is not."""

from __future__ import annotations

from dataclasses import replace

from ..._engine import FAR, FINAL_SHARE, Ending, Sample, StepRules, trust_region
from ..._linalg import Array, largest, norm
from ..._models.bundle import Bundle
from ..._models.function import Function
from ..._verdict.verdict import concluded
from .bundle_search import BundleSearch
from .flat import beside, flat_direction, is_resolved, weigh_flat_minimum
from .goal import Goal, Observer, Solution, WarmStart
from .newton import NewtonSearch

STEPS, STEPS_PER_VARIABLE = 300, 30  # twice the first for evidence: a curved valley takes cond^(1/3) steps a turn
FLAT_OFFSET, WIDEST_OFFSET = 1e-2, 0.2  # in units: from so far aside, a minimum without curvature is approached
FLAT_APPROACHES = 10  # each cuts the distance by the error of a leap, about a hundredth
CLOSEST = 5.0  # offsets: a leap that is as short has come from as near as curvature can be measured
WIDER = 3.0  # times an offset: the next to try; and the first radius, since a leap goes three Newton steps
KINKED = 10  # times as many steps for each variable among kinks, where most are null steps


def solve_locally(
    function: Function, z: Array, warm: WarmStart | None, goal: Goal, watch: Observer | None
) -> Solution | None:
    """Descend from `z`; None if the function fails there."""
    if warm is not None:
        warm.prefetch(function, z, goal)
    if (best := function.sample(z)).failed:
        return None
    if warm is None or not function.noise.has_kinks:
        solution = _smooth_solve(function, best, warm, goal, watch)
        if not function.noise.has_kinks or solution.ending is Ending.UNBOUNDED:
            return solution
        best, warm = solution.best, solution.warm
    bundle = Bundle(function, best, warm.bundle, goal.distance)
    search = BundleSearch(bundle, best, max(goal.accuracy, goal.finest))
    ending = trust_region(search, goal.radius, replace(_rules(goal, KINKED * len(z)), max_null_steps=len(z) + 1), watch)
    step, evidence = search.step, concluded(search.evidence, ending)
    warm = replace(warm, multipliers=step.multipliers, offset=0.0, bundle=bundle)
    error = min(step.length, goal.radius) if evidence.is_settled else goal.radius
    return Solution(search.best, ending, warm, error, evidence, step.consistent, search.best.violation == 0)


def _rules(goal: Goal, n: int) -> StepRules:
    return StepRules(max(goal.finest, FINAL_SHARE * goal.accuracy), STEPS * (1 + goal.confirm) + STEPS_PER_VARIABLE * n)


def _smooth_solve(
    function: Function, start: Sample, warm: WarmStart | None, goal: Goal, watch: Observer | None
) -> Solution:
    search, ending, offset = _approach(function, start, warm, goal, watch)
    state, model = search.state, search.model
    ending = Ending.BLOCKED if ending is Ending.CRITICAL and not model.stencil.complete else ending
    evidence, error = state.evidence, min(state.error, goal.radius)
    if state.is_flat and goal.confirm:
        if not (evidence := weigh_flat_minimum(model, search.best)).is_settled:  # the leap ran along a curved valley
            return _smooth_solve(function, search.best, search.warm_start(0.0), replace(goal, may_be_flat=False), watch)
    elif evidence.is_settled and not offset:
        error = min(error, model.width)  # also where no step was accepted, which leaves no estimate
    evidence, warm = concluded(evidence, ending), search.warm_start(offset)
    return Solution(search.best, ending, warm, error, evidence, state.is_consistent, search.is_nearly_feasible())


def _approach(
    function: Function, best: Sample, warm: WarmStart | None, goal: Goal, watch: Observer | None
) -> tuple[NewtonSearch, Ending, float]:
    """One Newton search. But at a flat minimum second differences say nothing, so more follow, from an offset aside."""
    is_suspect, horizon = warm is None or goal.confirm, FAR * max(1.0, largest(best.x))
    last_step, offset = (best.x, 0.0) if warm is None else (warm.last_step, warm.offset)
    for remaining in range(FLAT_APPROACHES, -1, -1):
        start, goal = (beside(function, best, last_step, offset), replace(goal, shift=None)) if offset else (best, goal)
        search = NewtonSearch(replace(function, length=offset or 1.0), start, warm, goal)
        if offset:
            search.measure()
            if offset < WIDEST_OFFSET and remaining and not is_resolved(search.model):
                warm, offset = search.warm_start(offset), WIDER * offset
                continue
        ending = trust_region(search, max(goal.radius, WIDER * offset), _rules(goal, len(best.x)), watch)
        warm, last_step, state = search.warm_start(offset), search.best.x - search.model.stencil.centre.x, search.state
        if ending is Ending.UNBOUNDED or largest(search.best.x) > horizon:
            return search, Ending.UNBOUNDED, 0.0
        if not state.is_flat:
            may_hide = search.may_be_flat and is_suspect and not (offset or function.noise.has_kinks)
            if not may_hide or (direction := flat_direction(search.model)) is None:
                return search, ending, 0.0
            best, last_step, offset = search.best, -direction, FLAT_OFFSET
            continue
        if best.f < search.best.f and best.violation <= search.best.violation:
            search.best = best
        best, is_closest, offset = search.best, norm(last_step) < CLOSEST * offset, offset or FLAT_OFFSET
        if state.error <= goal.accuracy or is_closest:
            break
    return search, ending, offset
