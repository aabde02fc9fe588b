"""First-order optimality under constraints: multipliers, and the projected gradient of section 6.1."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.optimize import nnls

from .._linalg import Array, largest, norm, padded
from .polytope import NNLS_STEPS, Polytope
from .qp import solve_qp


def fit_multipliers(rows: Array, g: Array) -> tuple[Array, float]:
    """The mu >= 0 that brings g + rows' mu closest to 0, and the distance."""
    size = largest(g)
    if len(rows) and size > 0 and np.isfinite(size + rows.sum()):
        with suppress(RuntimeError):
            mu, distance = nnls(rows.T, -g / size, maxiter=NNLS_STEPS * len(rows))
            return mu * size, distance * size
    return np.zeros(len(rows)), norm(g)


def holding_rows(region: Polytope, z: Array, g: Array, least: float) -> Array:
    """The normals of the equalities, and of the faces at `z` that `g` presses by more than `least`."""
    faces = region.faces(z)
    forces = fit_multipliers(faces @ region.hull, g @ region.hull)[0]
    return np.concatenate([faces[forces > least], region.equalities[0]])


def projected_gradient(region: Polytope, z: Array, g: Array) -> float:
    """A measure that vanishes just where `z` is stationary. Variables beyond those of `g` move at no cost."""
    n, g = len(g), padded(g, after=len(z) - len(g))
    a, b = region.inequalities
    if region.is_box:
        return norm(np.clip(-g, region.lb - z, region.ub - z))
    if not len(b) and n == len(z):
        return norm(g @ region.hull)
    # The linear program min g.d over feasible |d_i| <= 1, whose value is the 1-norm of a projected gradient.
    eye = np.eye(n, len(z))
    rows, sides = np.concatenate([a, eye, -eye]), np.concatenate([b - a @ z, np.ones(2 * n)])
    d = solve_qp(g, np.zeros((len(z), len(z))), rows, sides, region.equalities[0])[0]
    return abs(float(g @ d)) if largest(g) else 0.0
