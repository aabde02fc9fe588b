"""Where the audit looks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._linalg import RUNG, RUNGS, Array, irregular, norm, row_norms
from .._printed import FELT, Format
from .._subproblem.directions import feasible_directions, nearest_step
from .claim import Claim, P

SHARE = 0.05  # of the run's calls so far. The first line is polled whatever it costs
LONGER, LONGEST = 30.0, 300.0  # the factor by which a step that shows nothing grows, and in units how far
BEHIND, BEHIND_SHARE = 10.0, 1e-3  # in steps, and of the whole way: nearer iterates zigzag, and show no direction
BLOCKED = 0.01  # of a step: if the faces leave less of it, it is not worth a call


def poll(claim: Claim[P]) -> list[P]:
    """Real points on the first line, on as many more as its cost shows to be affordable, and farther where in doubt."""
    lines, before = _lines(claim), claim.calls()
    if not lines:
        return []
    points = claim.probe(lines[0])
    price = max(claim.calls() - before, len(points)) / len(points)
    counts = np.cumsum([len(line) for line in lines])
    more = lines[1 : np.searchsorted(counts, max(SHARE * before / price, 2), side="right")]
    points += claim.probe(np.concatenate(more)) if more else []
    if Format.of(point.values[0] for point in points).is_printed:
        points += _unfelt(claim, lines[1 + len(more) :])
    points += _past_the_last_digit(claim, points)
    return points + _off_a_plateau(claim, points)


def on_the_bounds(claim: Claim[P]) -> list[P]:
    """For each variable beside a bound, the claimed point with it on that bound: a fixed charge ends there."""
    x, region = claim.point.x, claim.region
    nearer, xs = np.where(x - region.lb < region.ub - x, region.lb, region.ub), []
    for i in np.flatnonzero((nearer != x) & (np.abs(nearer - x) < claim.step)):
        lb, ub = region.lb.copy(), region.ub.copy()
        lb[i] = ub[i] = nearer[i]
        if (moved := replace(region, lb=lb, ub=ub).project(x)) is not None:
            xs.append(moved)
    return claim.probe(np.array(xs)) if xs else []


def _unfelt(claim: Claim[P], lines: list[Array]) -> list[P]:
    """A long step on each of `lines`, and the other way too where printed values hardly feel it.

    In too small a unit a variable changes no digit over a stencil, so no search has tried it.
    """
    own = claim.point
    ends = _farther(claim, [line[0] for line in lines])
    is_faint = [abs(end.values[0] - own.values[0]) <= FELT * abs(own.values[0]) for end in ends]
    return ends + _farther(claim, [x for line, faint in zip(lines, is_faint) if faint for x in line[1:]])


def _farther(claim: Claim[P], xs: list[Array]) -> list[P]:
    x = claim.point.x
    return claim.probe(x + np.array([nearest_step(claim.region, x, LONGER * (end - x)) for end in xs])) if xs else []


def _past_the_last_digit(claim: Claim[P], points: list[P]) -> list[P]:
    """A feasible value that has not changed says nothing, as at the saddle of 1 + x y z, so look farther that way."""
    own, farther = claim.point, list[P]()
    least = claim.least_change([point.values[0] for point in (own, *points)])
    allowed = claim.allowed if (own.values[1:] <= claim.allowed).all() else np.inf

    def is_level(point: P) -> bool:
        return bool(abs(point.values[0] - own.values[0]) <= least and (point.values[1:] <= allowed).all())

    for _ in range(int(np.log(LONGEST / claim.step) / np.log(LONGER))):
        points = _farther(claim, [point.x for point in points if is_level(point)])
        farther += points
    return farther


def _off_a_plateau(claim: Claim[P], points: list[P]) -> list[P]:
    """Ever nearer to each bound that one of `points` has reached with a rise, for as long as the values do not rise.

    A search may step over the whole effect of a variable that starts on its bound, as of a small decay rate.
    """
    own, nearer = claim.point, list[P]()
    bar = own.values[0] + claim.least_change([point.values[0] for point in (own, *points)])
    ends = [point.x for point in points if point.values[0] > bar and claim.region.meets_bound(own.x, point.x)]
    for k in range(1, RUNGS + 1):
        found = claim.probe(np.array([end + (own.x - end) / RUNG**k for end in ends])) if ends else []
        ends = [end for end, point in zip(ends, found) if point.values[0] <= bar]
        nearer += found
    return nearer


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
