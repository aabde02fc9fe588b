"""Where the audit looks."""

from __future__ import annotations

import numpy as np

from .._linalg import NEGLIGIBLE, Array, irregular, norm, row_norms
from .._printed import least_change
from .._subproblem.directions import feasible_directions, nearest_step
from .claim import Claim, P

SHARE = 0.05  # of the run's calls so far. The first line is polled whatever it costs
LONGER, LONGEST = 30.0, 300.0  # the factor by which a step that shows nothing grows, and in units how far
BEHIND, BEHIND_SHARE = 10.0, 1e-3  # in steps, and of the whole way: nearer iterates zigzag, and show no direction
BLOCKED = 0.01  # of a step: if the faces leave less of it, it is not worth a call


def poll(claim: Claim[P]) -> list[P]:
    """Real points a step away, in two batches: the first line, and as many more as its cost shows to be affordable."""
    lines, before = _lines(claim), claim.calls()
    if not lines:
        return []
    points = claim.probe(lines[0])
    price = max(claim.calls() - before, len(points)) / len(points)
    counts = np.cumsum([len(line) for line in lines])
    more = lines[1 : np.searchsorted(counts, max(SHARE * before / price, 2), side="right")]
    points += claim.probe(np.concatenate(more)) if more else []
    return points + _past_the_last_digit(claim, points)


def _past_the_last_digit(claim: Claim[P], points: list[P]) -> list[P]:
    """A value that has not changed says nothing, as at the saddle of 1 + x y z, so look farther that way."""
    own, farther = claim.point, list[P]()
    least = least_change(np.array([point.values[0] for point in (own, *points)]), NEGLIGIBLE)
    for _ in range(int(np.log(LONGEST / claim.step) / np.log(LONGER))):
        moves = [LONGER * (p.x - own.x) for p in points if abs(p.values[0] - own.values[0]) <= least]
        points = claim.probe(own.x + np.array([nearest_step(claim.region, own.x, m) for m in moves])) if moves else []
        farther += points
    return farther


def _lines(claim: Claim) -> list[Array]:
    """For each line, the feasible points each way.

    The first is the one that the search came along: it follows valleys and kinks, and mixes all variables. With it goes
    one point off the faces. The others are the axes of the feasible set, first those on which the search moved least.
    """
    x, region, step = claim.point.x, claim.region, claim.step
    both_ways, one_way = feasible_directions(region, x, step)
    ways = [[axis, -axis] for axis in both_ways] + [[edge] for edge in one_way]
    ways.sort(key=lambda way: np.ptp(claim.path @ way[0]))
    if len(ways) > 1:
        onward = _onward(claim.path, x, max(BEHIND * step, BEHIND_SHARE * norm(x - claim.path[0])))
        inward = [(way := irregular(len(one_way)) @ one_way) / norm(way)] if len(one_way) else []
        ways.insert(0, [onward, -onward, *inward])
    moves = (np.array([nearest_step(region, x, step * direction) for direction in way]) for way in ways)
    lines = (x + line[row_norms(line) > BLOCKED * step] for line in moves)
    return [line for line in lines if len(line)]


def _onward(path: Array, x: Array, distance: float) -> Array:
    """From the last iterate that lies `distance` away. If there is none, any mix of the variables."""
    ways = (x - path)[row_norms(x - path) > distance]
    way = ways[-1] if len(ways) else irregular(len(x))
    return way / norm(way)
