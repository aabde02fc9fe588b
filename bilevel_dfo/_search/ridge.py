"""Descent along a kink, where every single slope is false: down the shortest mix of slopes from either side.

The method is Wolfe's (1975), with slopes from differences.
"""

from __future__ import annotations

import numpy as np

from .._engine import S
from .._linalg import TINY, Array, dual_basis, irregular, largest, norm, padded
from .._subproblem.directions import nearest_step, spanning_steps
from .._subproblem.stationarity import fit_multipliers
from .interpolation import Sampler

WIDEST, NARROWEST = 1e-2, 1e-5  # the reach within which slopes are mixed
SHARE = 0.03  # of the reach, for a difference


def follow_ridge(sampler: Sampler[S], start: S, noise: float) -> tuple[S, bool]:
    """The best point found, and whether the search ended for want of descent rather than of patience."""
    best, reach = start, WIDEST
    for _ in range(20 + 5 * len(start.x)):
        better = _step_down(sampler, best, reach, noise)
        if better is None and (reach := reach / 10) < NARROWEST:
            return best, True
        best = better or best
    return best, False


def _step_down(sampler: Sampler[S], at: S, reach: float, noise: float) -> S | None:
    """Each step that fails adds the slope at its end to the mix."""
    wish = irregular(len(at.x))  # to leave the kink
    gradients: list[Array] = []
    for _ in range(2 * len(at.x) + 3):
        step = nearest_step(*sampler.domain(at), reach * wish / norm(wish))
        trial = sampler.visit((at.x + step)[None], at, None)[0]
        if gradients and trial.is_below(at, noise + 0.1 * max(float(wish @ step), 0.0)):
            return _extend(sampler, at, trial, step)
        if trial.failed or not np.isfinite(slope := _slope(sampler, trial, SHARE * reach)).all():
            break
        gradients.append(slope)
        before, wish = wish, -_shortest_mix(np.array(gradients))
        if norm(wish) <= 1e-4 * norm(slope) or min(SHARE * norm(slope), norm(wish)) * reach <= 3 * noise:
            break
        if len(gradients) > 1 and norm(wish) > 0.999 * norm(before):
            break
    return None


def _extend(sampler: Sampler[S], at: S, best: S, step: Array) -> S:
    for factor in 3.0 ** np.arange(1, 9):
        x = at.x + nearest_step(*sampler.domain(at), factor * step)
        if not (trial := sampler.visit(x[None], best, None)[0]).is_below(best, 0.0):
            break
        best = trial
    return best


def _slope(sampler: Sampler[S], at: S, width: float) -> Array:
    steps = spanning_steps(*sampler.domain(at), width, len(at.x))
    return dual_basis(steps) @ np.array([sample.f - at.f for sample in sampler.visit(at.x + steps, at, None)])


def _shortest_mix(gradients: Array) -> Array:
    """The point of their convex hull that is nearest to 0."""
    rows = np.column_stack([gradients / max(largest(gradients), TINY), np.ones(len(gradients))])
    weights = fit_multipliers(rows, padded(-np.ones(1), gradients.shape[1]))[0]
    return weights @ gradients / max(weights.sum(), TINY)
