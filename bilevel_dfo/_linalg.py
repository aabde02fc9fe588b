"""Small dense linear algebra that the other modules share, and what counts as zero in it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
TINY = 1e-300  # keeps a divisor from 0, and stays a normal number

# For numbers that are exact but for rounding. `_models/noise.py` has the same for noise.
ULPS = 4 * EPS  # of a value: the rounding of the few operations that have made it
ROUNDOFF = 1e-14  # the same for a sum of many terms, or for a point that many steps have moved
NEGLIGIBLE = 1e-10  # of a value, or of 1: less may be the rounding of terms that cancel, or the follower's last error
DEPENDENT = 1e-10  # of an exact row of length one: if no more of it is left beside the others, it adds nothing
PARALLEL = 1e-6  # the same for measured slopes and curvatures, relative to the largest: a smaller one is their error
ON_FACE = 1e-9  # in units: a step that aims at a face ends so near it
GRID_STEPS = 16  # a large origin rounds points to a grid, and a difference must span so many of its steps
SHORTEST_STEP = 1e-11  # of a point's size: the shortest difference, whose length the point's rounding leaves 5 digits
SQUARABLE = 1e-4  # the least diagonal of a Cholesky factor of normal equations that leaves them half their digits
CONCAVE = 1e-4  # of the largest curvature: a negative one that is smaller may be the error of a second difference
RUNG, RUNGS = 8.0, 10  # a ladder of probes from a unit down to `ON_FACE`: the factor between two, and their number


def norm(v: Array) -> float:
    return math.sqrt(v @ v)


def largest(a: Array) -> float:
    """The largest magnitude in `a`; 0 if it is empty."""
    return float(np.abs(a).max(initial=0.0))


def row_norms(a: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", a, a))


def least_width(z: Array, resolution: float) -> float:
    """Of a difference at `z`, for a function that sees no move below `resolution`."""
    return max(SHORTEST_STEP * largest(z), GRID_STEPS * resolution)


def irregular(n: int) -> Array:
    """Weights in no simple ratio, so that a mix of directions lines up with no symmetry of the function."""
    return np.sqrt(np.arange(2.0, n + 2))


def normalised(rows: Array) -> Array:
    return unit_rows(rows, np.zeros(len(rows)))[0]


def unit_rows(a: Array, b: Array) -> tuple[Array, Array]:
    """The same system with rows of length one; zero rows stay as they are."""
    size = row_norms(a)
    size[size == 0] = 1.0
    return a / size[:, None], b / size


def null_space(rows: Array, tol: float = DEPENDENT) -> Array:
    """Orthonormal columns that `rows` send to zero. Coordinates that no row touches stay coordinates."""
    n = rows.shape[1]
    touched = rows.any(axis=0)
    basis = np.eye(n)[:, ~touched]
    if not touched.any():
        return basis
    _, values, vt = np.linalg.svd(rows[:, touched])
    rest = vt[np.count_nonzero(values > tol * values[0]) :]
    lifted = np.zeros((n, len(rest)))
    lifted[touched] = rest.T
    return np.hstack([basis, lifted])


def principal_axes(h: Array, basis: Array) -> Array:
    """The orthonormal columns `basis`, turned so that `h` is diagonal in them."""
    return basis @ np.linalg.eigh(basis.T @ h @ basis)[1]


def dual_basis(steps: Array) -> Array:
    """The pseudo-inverse of independent rows whose lengths may differ by many orders."""
    if not len(steps):
        return steps.T
    size = np.maximum(row_norms(steps), TINY)
    unit = steps / size[:, None]
    factor, solved, failed = lapack.dposv(unit @ unit.T, unit)
    if failed or factor.diagonal().min() < SQUARABLE:
        return np.linalg.pinv(unit, DEPENDENT) / size
    return solved.T / size


def newton_step(g: Array, h: Array) -> Array | None:
    """The minimiser of g.d + d.h.d / 2, or None unless `h` is safely positive definite."""
    factor, step, failed = lapack.dposv(h, -g)
    if failed:
        return None
    pivots = factor.diagonal()
    return step if pivots.min() > PARALLEL * pivots.max() else None


def padded(a: Array, before: int = 0, after: int = 0) -> Array:
    """`a` with zeros added along its last axis."""
    out = np.zeros((*a.shape[:-1], before + a.shape[-1] + after))
    out[..., before : before + a.shape[-1]] = a
    return out


def joined(x: Array, ys: Array) -> Array:
    """The rows [x, y]."""
    return np.concatenate([np.broadcast_to(x, (len(ys), len(x))), ys], axis=1)


def bordered(h: Array, extra: int) -> Array:
    """A square matrix with `extra` zero rows and columns added."""
    out = np.zeros((len(h) + extra, len(h) + extra))
    out[: len(h), : len(h)] = h
    return out


def convexified(h: Array, slope: float, share: float = PARALLEL) -> Array:
    """`h` with a little curvature where it has none but its own error, so that steps do not drift along ties."""
    if not np.isfinite(h).all():
        return np.zeros_like(h)
    if newton_step(h[0], h) is not None:
        return h
    values, vectors = np.linalg.eigh(h)
    size = largest(values)
    least = share * (size or slope or 1.0)
    return (vectors * np.where(values < -CONCAVE * size, values, np.maximum(np.abs(values), least))) @ vectors.T
