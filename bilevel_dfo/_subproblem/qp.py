"""A primal active-set method for small dense quadratic programs that may be indefinite or degenerate."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack, qr_delete, qr_insert

from .._linalg import Array, largest, newton_step, norm, null_space, row_norms


def solve_qp(
    g: Array, h: Array, a: Array, b: Array, equal: Array | None = None, start: Array | None = None
) -> tuple[Array, Array]:
    """A local minimiser of g.d + d.h.d / 2 with a d <= b and equal (d - start) = 0, and the multipliers of `a`.

    `start` (by default 0) must be feasible, and the value never rises above its value. The caller scales `equal`:
    a row 1e10 times shorter than the others counts as rounding.
    """
    if start is not None:
        step, multipliers = solve_qp(g + h @ start, h, a, b - a @ start, equal)
        return start + step, multipliers
    size = row_norms(a)
    basis = None
    if equal is not None and len(equal):
        basis = null_space(equal)
        g, h, a = g @ basis, basis.T @ h @ basis, a @ basis
    reduced = row_norms(a)
    kept = reduced > 1e-10 * size  # the equalities alone decide the other rows
    step, multipliers = np.zeros(len(g)), np.zeros(len(b))
    if len(g) and np.isfinite(g.sum() + h.sum()):
        reduced = reduced[kept]
        step, found = _active_set(g, h, a[kept] / reduced[:, None], np.maximum(b[kept], 0) / reduced)
        multipliers[kept] = found / reduced
    return (step if basis is None else basis @ step), multipliers


def _active_set(g: Array, h: Array, a: Array, slack: Array) -> tuple[Array, Array]:
    n = len(g)
    step, multipliers = np.zeros(n), np.zeros(len(slack))
    q, r = np.eye(n), np.empty((n, 0))  # QR factors of the working rows, updated as rows come and go
    working: list[int] = []
    at_minimum, stuck = False, 0
    slope_size, curvature_size = largest(g), largest(h)
    for _ in range(100 + 20 * n + 2 * len(slack)):
        k, slope = len(working), g + h @ step
        flat = 1e-13 * (slope_size + curvature_size * largest(step))
        if at_minimum or k == n:
            found = lapack.dtrtrs(r[:k], -slope @ q[:, :k])[0] if k else np.empty(0)
            wrong = np.flatnonzero(found < -flat)
            if not len(wrong):
                multipliers[working] = np.maximum(found, 0)
                break
            # After a run of zero steps, Bland's rule prevents a cycle.
            leaving = min(wrong, key=working.__getitem__) if stuck > n else int(found.argmin())
            q, r = qr_delete(q, r, leaving, which="col", check_finite=False)
            del working[leaving]
            at_minimum = False
            continue
        direction, is_ray = _direction(q[:, k:], slope, h, flat, 1e-13 * curvature_size)
        length, blocking = _room(a, slack, direction)
        if is_ray and abs(slope @ direction) <= flat:  # either sign goes down: take the longer way
            back = _room(a, slack, -direction)
            if back[0] > length:
                direction, (length, blocking) = -direction, back
        if not is_ray and length >= 1:
            length, at_minimum = 1.0, True
        if not np.isfinite(length):
            break
        step = step + length * direction
        slack = np.maximum(slack - length * (a @ direction), 0)
        stuck = stuck + 1 if length == 0 else 0
        if not at_minimum:
            slack[blocking] = 0
            q, r = qr_insert(q, r, a[blocking], k, which="col", check_finite=False)
            working.append(blocking)
    return step, multipliers


def _direction(basis: Array, slope: Array, h: Array, flat: float, straight: float) -> tuple[Array, bool]:
    """The step to the minimum within `basis`, or (with True) a ray along which the value falls for ever."""
    g, h = slope @ basis, basis.T @ h @ basis
    if h.diagonal().min() > straight and (step := newton_step(g, h)) is not None:
        return basis @ step, False
    values, vectors = np.linalg.eigh(h)
    g, curved = g @ vectors, values > straight
    downhill = np.where(curved, 0, -g)
    if norm(downhill) > flat:
        return basis @ (vectors @ downhill) / norm(downhill), True
    if values[0] < -straight:
        return basis @ vectors[:, 0], True
    return basis @ (vectors[:, curved] @ (-g[curved] / values[curved])), False


def _room(a: Array, slack: Array, direction: Array) -> tuple[float, int]:
    """How far one can go along `direction`, and the row that stops it."""
    rate = a @ direction
    closing = np.flatnonzero(rate > 1e-12 * norm(direction))
    if not len(closing):
        return np.inf, -1
    lengths = slack[closing] / rate[closing]
    first = lengths.argmin()
    return float(lengths[first]), int(closing[first])
