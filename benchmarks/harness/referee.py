"""Decides what an answer is worth, by solving the lower level again with exact values and no budget."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum

import numpy as np
from scipy.optimize import minimize

from ..problems.problem import Problem
from ..problems.region import Region

FEASIBLE = 1e-5
STARTS = 24


class Verdict(StrEnum):
    SOLVED = "solved"
    ADMISSIBLE = "admissible"  # the follower is optimal, but fu is above the reference
    LOWER_LOCAL = "lower-local"  # the follower has a better answer elsewhere
    LOWER_UNSOLVED = "lower-unsolved"  # the follower has a better answer close by
    INFEASIBLE = "infeasible"


def verdict(p: Problem, xu: np.ndarray, xl: np.ndarray) -> Verdict:
    region = p.lower_region(xu)
    feasible = p.upper_region().violation(xu) <= FEASIBLE and region.violation(xl) <= FEASIBLE
    if not (feasible and worst_violation(p, xu) <= FEASIBLE and np.isfinite([p.fu(xu, xl), p.fl(xu, xl)]).all()):
        return Verdict.INFEASIBLE
    value = p.fl(xu, xl)
    floor = value - (1e-4 if p.digits else 1e-5) * max(1, abs(value))
    if any(p.fl(xu, answer) < floor for answer in _lower_solutions(p, xu, xl)):
        nearby = _descend(p, xu, xl, region.around(xl, 0.02 * (1 + abs(xl))))
        unsolved = p.convex or (nearby is not None and p.fl(xu, nearby) < floor)
        return Verdict.LOWER_UNSOLVED if unsolved else Verdict.LOWER_LOCAL
    # The follower's error must not be what brings the leader on target.
    solved = on_target(p, xu, xl) and on_target(p, xu, true_response(p, xu, xl))
    return Verdict.SOLVED if solved else Verdict.ADMISSIBLE


def worst_violation(p: Problem, xu: np.ndarray) -> float:
    """Of the robust constraints, each taken as the objective of a follower."""
    if p.robust is None:
        return 0.0
    sides = (replace(p, fl=lambda x, q, i=i: -p.robust(x, q)[i]) for i in range(len(p.robust(xu, p.x0l))))
    return max(-side.fl(xu, true_response(side, xu, p.x0l)) for side in sides)


def on_target(p: Problem, xu: np.ndarray, xl: np.ndarray) -> bool:
    return p.fu(xu, xl) <= p.best + target_error(p)


def target_error(p: Problem) -> float:
    return (3e-3 if p.digits else 1e-4) * max(1, abs(p.best))


def true_response(p: Problem, xu: np.ndarray, near: np.ndarray) -> np.ndarray:
    return min(_lower_solutions(p, xu, near), key=lambda xl: p.fl(xu, xl))


def true_value(p: Problem, xu: np.ndarray, near: np.ndarray) -> float:
    """The reduced function: fu at the follower's true answer."""
    return float(p.fu(xu, true_response(p, xu, near)))


def tight_minimum(fun, start: np.ndarray, region: Region) -> np.ndarray:
    """A local minimiser of a smooth, exact function, as accurate as central differences allow."""
    options = {"ftol": 1e-15, "maxiter": 300}
    return minimize(fun, region.clip(start), method="SLSQP", jac="3-point", options=options, **region.keywords).x


def _lower_solutions(p: Problem, xu: np.ndarray, near: np.ndarray) -> Iterator[np.ndarray]:
    """Feasible lower points that include the best. They come lazily, since one refutation is enough."""
    if p.scenarios is not None:
        yield from p.scenarios
        return
    if p.response is not None:
        yield p.response(xu)
        return
    region = p.lower_region(xu)
    if region.violation(near) <= 1e-8:
        yield near
    for start in [near] if p.convex else [near, *region.scatter(STARTS)]:
        if (end := _descend(p, xu, start, region)) is not None:
            yield end


def _descend(p: Problem, xu: np.ndarray, start: np.ndarray, region: Region) -> np.ndarray | None:
    end = tight_minimum(lambda xl: p.fl(xu, xl), start, region)
    return end if region.violation(end) <= 1e-8 and np.isfinite(p.fl(xu, end)) else None
