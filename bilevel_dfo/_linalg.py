"""Small dense linear algebra that the other modules share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
TINY = 1e-300


def norm(v: Array) -> float:
    return math.sqrt(v @ v)


def largest(a: Array) -> float:
    """The largest magnitude in `a`; 0 if it is empty."""
    return float(np.abs(a).max(initial=0.0))


def row_norms(a: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", a, a))


def irregular(n: int) -> Array:
    """Weights in no simple ratio, so that a mix of directions lines up with no symmetry of the function."""
    return np.sqrt(np.arange(2.0, n + 2))


def printed_format(value: float) -> tuple[int, int]:
    """The significant digits, and the decimal places, of the shortest text that gives `value`."""
    mantissa, exponent = np.format_float_scientific(abs(value), trim="-").split("e")
    digits = len(mantissa.replace(".", ""))
    return digits, digits - 1 - int(exponent)


def normalised(rows: Array) -> Array:
    return unit_rows(rows, np.zeros(len(rows)))[0]


def unit_rows(a: Array, b: Array) -> tuple[Array, Array]:
    """The same system with rows of length one; zero rows stay as they are."""
    size = row_norms(a)
    size[size == 0] = 1.0
    return a / size[:, None], b / size


def null_space(rows: Array, tol: float = 1e-10) -> Array:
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


def dual_basis(steps: Array) -> Array:
    """The pseudo-inverse of independent rows whose lengths may differ by many orders."""
    if not len(steps):
        return steps.T
    size = np.maximum(row_norms(steps), TINY)
    unit = steps / size[:, None]
    factor, solved, failed = lapack.dposv(unit @ unit.T, unit)
    if failed or factor.diagonal().min() < 1e-4:
        return np.linalg.pinv(unit, 1e-9) / size
    return solved.T / size


def newton_step(g: Array, h: Array) -> Array | None:
    """The minimiser of g.d + d.h.d / 2, or None unless `h` is safely positive definite."""
    factor, step, failed = lapack.dposv(h, -g)
    if failed:
        return None
    pivots = factor.diagonal()
    return step if pivots.min() > 1e-6 * pivots.max() else None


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


def convexified(h: Array, slope: float, share: float = 1e-6) -> Array:
    """`h` with a little curvature where it has none but its own error, so that steps do not drift along ties."""
    if not np.isfinite(h).all():
        return np.zeros_like(h)
    if newton_step(h[0], h) is not None:
        return h
    values, vectors = np.linalg.eigh(h)
    size = largest(values)
    least = share * (size or slope or 1.0)
    return (vectors * np.where(values < -1e-4 * size, values, np.maximum(np.abs(values), least))) @ vectors.T
