"""The audit of the claim that the values fall for ever."""

from __future__ import annotations

import numpy as np

from .._linalg import Array, norm
from .claim import Claim, P

FARTHER = np.array([1e-4, 1.0, 1e2, 1e4])  # times the way that the search has come
STEADY = 0.1  # of a fall: the next, as many decades on, is no less. A logarithm passes, and a power of 1 / x does not
STRAY_VIOLATION = 1e-6  # of a far violation: one that is only rounding grows from less, over these eight decades
SETTLED = 1e-6  # of the whole way: a variable that has moved less is not running off, and stays where it is


def end_of_fall(claim: Claim[P], far: Array) -> P | None:
    """On the ray from the start through `far`: the lowest real point, if the fall turns, dies out or meets a limit."""
    start, region = claim.path[0], claim.region
    is_running = np.abs(far - start) > SETTLED * norm(far - start)
    origin, way = np.where(is_running, start, far), np.where(is_running, far - start, 0.0)
    xs = [region.project(origin + share * way) for share in FARTHER]
    points = [] if any(x is None for x in xs) else claim.probe(np.array(xs))
    # Far out, rounding alone breaks constraints and lower solves. Such points tell nothing.
    if not points or not all(np.isfinite(p.values[0]) for p in points):
        return None
    before, last, beyond, farthest = (point.values[0] for point in points)
    slack, broken = -points[0].values[1:], points[-1].values[1:]
    is_barred = ((broken > claim.allowed) & (slack > STRAY_VIOLATION * broken)).any()
    if farthest < beyond and last - farthest > STEADY * (before - last) and not is_barred:
        return None
    return min((p for p in points if (p.values[1:] <= claim.allowed).all()), key=lambda p: p.values[0], default=None)
