"""Least-change updates of a symmetric matrix, so that it takes a given value along one direction."""

from __future__ import annotations

import numpy as np

from .._linalg import PARALLEL, Array, norm

POSITIVE = 1e-2  # the cosine of a step with its change in slope, from which its curvature is clearly positive
SAFE_RANK_ONE = 0.1  # the same with the residual, from which SR1's denominator is safe
FIRST_FLOOR, FLOOR = 0.2, 1e-3  # of the curvature along a step: the least that others get, at first and later
DEFINITE = 0.9  # a rank-one update may take this share of the determinant; at 1 it leaves a singular matrix
LEARNING_WIDTHS = 3.0  # of a one-sided difference: over a shorter step, a change in slope is mostly its error


def weighted_update(h: Array, s: Array, residual: Array, u: Array) -> Array:
    """The rank-two change after which h s has grown by `residual`. u = s is Powell's update; u = h s, Davidon's.

    `h` and `residual` may be stacks.
    """
    u = u / (u @ s)
    half = (residual - 0.5 * (residual @ s)[..., None] * u)[..., :, None] * u
    return h + half + np.swapaxes(half, -1, -2)


def secant_update(h: Array, s: Array, residual: Array) -> Array:
    """BFGS where the old and the new curvature along `s` are clearly positive; else Powell's symmetric update."""
    old = h @ s
    new = old + residual
    if not np.isfinite(new @ new) or not s.any():
        return h
    if min(s @ old - POSITIVE * norm(s) * norm(old), s @ new - POSITIVE * norm(s) * norm(new)) > 0:
        return h + np.outer(new, new / (s @ new)) - np.outer(old, old / (s @ old))
    return weighted_update(h, s, residual, s)


def rank_one_update(h: Array, s: Array, change: Array) -> Array:
    """SR1 where it is safe. It learns a quadratic in n steps, be it convex or not."""
    residual = change - h @ s
    if abs(residual @ s) > SAFE_RANK_ONE * norm(residual) * norm(s):
        return h + np.outer(residual, residual) / (residual @ s)
    return secant_update(h, s, residual)


class QuasiNewton:
    """Updates a matrix that starts as a part of the true one, and so may be too small or indefinite."""

    def __init__(self) -> None:
        self._is_sized = False

    def updated(self, h: Array, s: Array, change: Array) -> Array:
        """`h` after the gradient has changed by `change` over the step `s`."""
        if s @ change > POSITIVE * norm(s) * norm(change) and np.isfinite(h).all():
            seen, expected = s @ change / (s @ s), s @ h @ s / (s @ s)
            values, vectors = np.linalg.eigh(h)
            if not self._is_sized and seen > 2 * expected:  # what is missing along s is missing in all directions
                values += seen - expected
            floor, self._is_sized = (FLOOR if self._is_sized else FIRST_FLOOR) * seen, True
            values = np.where(values > PARALLEL * seen, values, np.maximum(-values, floor))
            h = vectors * values @ vectors.T
            # BFGS is slow to lower a curvature. The rank-one update is quick, and here keeps h safely definite.
            r = change - h @ s
            if (r @ vectors) ** 2 @ (1 / values) < -DEFINITE * (r @ s):
                return h + np.outer(r, r / (r @ s))
        return secant_update(h, s, change - h @ s)
