"""The trust-region subproblem in the 2-norm, equation (4), solved exactly."""

from __future__ import annotations

import math

import numpy as np

from .._linalg import ULPS, Array, largest, newton_step, norm

NEWTON_STEPS, ON_SPHERE = 100, 1e-13  # on the secular equation: a cap, as they converge; and its rounding


def solve_ball(g: Array, h: Array, radius: float) -> Array:
    """A global minimiser of g.s + s.h.s / 2 over |s| <= radius."""
    size = max(largest(g) * radius, largest(h) * radius**2)
    if size == 0:
        return np.zeros(len(g))
    g, h = g * (radius / size), h * (radius**2 / size)
    step = newton_step(g, h)
    if step is None or norm(step) > 1:
        values, vectors = np.linalg.eigh(h)
        step = vectors @ _solve_diagonal(vectors.T @ g, values)
    return radius * step


def _solve_diagonal(g: Array, values: Array) -> Array:
    """The same for ascending eigenvalues and the unit ball."""
    gaps = values - min(values[0], 0.0)
    shift = max(float(np.max(np.abs(g) - gaps)), ULPS)
    step = -g / (gaps + shift)
    if norm(step) < 1:
        if values[0] < -2 * ULPS:  # the hard case: only the lowest eigenvector reaches the boundary
            step[0] = math.copysign(math.sqrt(1 - step[1:] @ step[1:]), step[0])
        return step
    # Newton's method on 1 / |step| = 1 rises to the root from below (Moré and Sorensen).
    for _ in range(NEWTON_STEPS):
        length = norm(step)
        if length < 1 + ON_SPHERE:
            break
        shift += (length - 1) * length**2 / float(step @ (step / (gaps + shift)))
        step = -g / (gaps + shift)
    return step / max(norm(step), 1.0)
