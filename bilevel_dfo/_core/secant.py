"""Least-change updates of a symmetric matrix, so that it takes a given value along one direction."""

from __future__ import annotations

import numpy as np

from .linalg import Array, norm


def weighted_update(h: Array, s: Array, residual: Array, u: Array) -> Array:
    """The rank-two change after which h s has grown by `residual`. u = s is Powell's update; u = h s, Davidon's."""
    u = u / (u @ s)
    half = np.outer(residual - 0.5 * (residual @ s) * u, u)
    return h + half + half.T


def secant_update(h: Array, s: Array, residual: Array) -> Array:
    """BFGS where the old and the new curvature along `s` are clearly positive; else Powell's symmetric update."""
    old = h @ s
    new = old + residual
    if not np.isfinite(new @ new) or not s.any():
        return h
    if min(s @ old - 1e-2 * norm(s) * norm(old), s @ new - 1e-2 * norm(s) * norm(new)) > 0:
        return h + np.outer(new, new / (s @ new)) - np.outer(old, old / (s @ old))
    return weighted_update(h, s, residual, s)
