"""The shape of a nonlinear uncertainty set, from calls of its constraints alone."""

from __future__ import annotations

import numpy as np

from .._calls.problem import Problem
from .._linalg import Array, largest


def chords(problem: Problem, z: Array) -> Array:
    """The set's length along each axis through a point deep inside it; inf where that is open or unknown."""
    x, y = z[: problem.nu], z[problem.nu :].copy()
    lengths = np.full(len(y), np.inf)
    if problem.set_violation(x, y[None])[0] <= 1e-6:
        for i in np.tile(np.arange(len(y)), 2):  # the first sweep only leaves the edge
            ahead, back = (_reach(problem, x, y, sign * np.eye(1, len(y), i)[0]) for sign in (1, -1))
            lengths[i] = ahead + back
            y[i] += (ahead - back) / 2 if np.isfinite(lengths[i]) else 0
    has_interior = problem.set_violation(x, y[None])[0] < 0
    return np.where(has_interior & (lengths > 0), lengths, np.inf)


def _reach(problem: Problem, x: Array, y: Array, axis: Array) -> float:
    """How far the set goes on from `y`, to within a factor of 1.5."""
    low, high = lowest, highest = -32.0, 32.0
    for _ in range(7):
        middle = (low + high) / 2
        is_inside = problem.set_violation(x, (y + 2**middle * axis)[None])[0] <= 0
        low, high = (middle, high) if is_inside else (low, middle)
    return 0.0 if low == lowest else np.inf if high == highest else 2**low


def onto_edge(problem: Problem, x: Array, y: Array, ends: Array) -> Array:
    """`ends`, and some points opposite `y`, drawn towards one that is well inside the set until they are inside too."""
    region, anchor = problem.follower_region(x), y
    for _ in range(3):  # the mean of the far ends of chords lies deeper inside than their start
        anchor = (anchor + _last_inside(problem, x, anchor, ends).mean(axis=0)) / 2
    given = region.project(problem.z0[len(x) :])
    anchors = np.array([anchor] if given is None or largest(given - y) < 1e-3 else [given, anchor])
    usable = anchors[problem.set_violation(x, anchors) <= 0]
    if not len(usable) or largest(usable[0] - y) < 1e-6:
        return ends
    anchor, along_axes = usable[0], np.eye(len(y)) * largest(ends - y)
    mirrored = [anchor + 3 * (anchor - y)], anchor + along_axes, anchor - along_axes
    more = [end for end in map(region.project, np.concatenate(mirrored)) if end is not None]
    return _last_inside(problem, x, anchor, np.concatenate([ends, more]))


def _last_inside(problem: Problem, x: Array, anchor: Array, ends: Array) -> Array:
    inside, outside = (problem.set_violation(x, ends) <= 0).astype(float), np.ones(len(ends))
    for _ in range(14):
        middle = np.where(inside > 0, (inside + outside) / 2, outside / 4)
        holds = problem.set_violation(x, anchor + middle[:, None] * (ends - anchor)) <= 0
        inside, outside = np.where(holds, middle, inside), np.where(holds, outside, middle)
    return anchor + inside[:, None] * (ends - anchor)
