"""Where the audit looks."""

from __future__ import annotations

import numpy as np

from .._linalg import Array, irregular, norm, row_norms
from .._subproblem.directions import feasible_directions, nearest_step
from .claim import Claim, P

SHARE = 0.05  # of the run's calls so far. The first line is polled whatever it costs


def poll(claim: Claim[P]) -> list[P]:
    """Real points a step away, in two batches: the first line, and as many more as its cost shows to be affordable."""
    lines, before = _lines(claim), claim.calls()
    if not lines:
        return []
    points = claim.probe(lines[0])
    price = max(claim.calls() - before, len(points)) / len(points)
    counts = np.cumsum([len(line) for line in lines])
    more = lines[1 : np.searchsorted(counts, max(SHARE * before / price, 2), side="right")]
    return points + (claim.probe(np.concatenate(more)) if more else [])


def _lines(claim: Claim) -> list[Array]:
    """For each line, the feasible points each way.

    The first is the one that the search came along: it follows valleys and kinks, and mixes all variables. The others
    are the axes of the feasible set, beginning with those along which the search has moved least.
    """
    x, region, step = claim.point.x, claim.region, claim.step
    both_ways, one_way = feasible_directions(region, x, step)
    ways = [[axis, -axis] for axis in both_ways] + [[edge] for edge in one_way]
    ways.sort(key=lambda way: np.ptp(claim.path @ way[0]))
    if len(ways) > 1:
        onward = _onward(claim.path, x, 10 * step)
        ways.insert(0, [onward, -onward])
    moves = (np.array([nearest_step(region, x, step * direction) for direction in way]) for way in ways)
    lines = (x + line[row_norms(line) > 0.01 * step] for line in moves)
    return [line for line in lines if len(line)]


def _onward(path: Array, x: Array, distance: float) -> Array:
    """From the last iterate that lies `distance` away. If there is none, any mix of the variables."""
    ways = (x - path)[row_norms(x - path) > distance]
    way = ways[-1] if len(ways) else irregular(len(x))
    return way / norm(way)
