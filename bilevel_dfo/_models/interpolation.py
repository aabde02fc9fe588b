"""Minimum Frobenius norm quadratic models (section 5.1); with (n+1)(n+2)/2 points, full interpolation."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from .._linalg import Array, row_norms

RIDGE, LEAST_RIDGE = 1e-13, 1e-22  # on each condition: the rounding of its row, so that an ill-poised set still solves
SLOPE_RIDGE, REFINEMENTS = 1e-8, 3  # on the gradient, where the set does not span; and the steps that undo it elsewhere


def interpolate(steps: Array, rises: Array) -> tuple[Array, Array]:
    """Gradients (k, n) and Hessians (k, n, n) of the models that vanish at 0 and take `rises` (p, k) at `steps`.

    An ill-poised set gets a slightly regularised fit, and no slope in directions that it does not span.
    """
    (p, n), k = steps.shape, rises.shape[1]
    if not p:
        return np.zeros((k, n)), np.zeros((k, n, n))
    lengths = row_norms(steps)
    unit, far = steps / lengths[:, None], lengths.max()
    near = lengths / far
    # Each condition is divided by its distance, which keeps near and far points in one system.
    kernel = 0.5 * (unit @ unit.T) ** 2 * np.outer(near, near)
    system = np.zeros((p + n, p + n))
    system[:p, :p], system[:p, p:], system[p:, :p] = kernel, unit, unit.T
    system[np.diag_indices(p + n)] += np.concatenate([RIDGE * near**2 + LEAST_RIDGE, np.full(n, -SLOPE_RIDGE)])
    gradients = np.concatenate([rises / lengths[:, None], np.zeros((n, k))])
    factors, pivots, solved, singular = lapack.dgesv(system, gradients)
    for _ in range(0 if singular else REFINEMENTS):  # refinement undoes the ridge on the gradient where the data decide
        gradients[p:] = -SLOPE_RIDGE * solved[p:]
        solved = lapack.dgetrs(factors, pivots, gradients)[0]
    if singular or not np.isfinite(solved).all():
        return np.zeros((k, n)), np.zeros((k, n, n))
    weights = solved[:p].T * near / far
    return solved[p:].T, (unit.T * weights[:, None, :]) @ unit
