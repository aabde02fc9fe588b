"""The audit of a minimum. A poll that finds nothing proves little, but one real value that is lower refutes it.

1. Poll a short step along feasible directions, each way; farther if the values are printed, or show no change.
2. If a constraint rules out the lower points, try the mix of the points that it allows.
3. Take the feasible one with the steepest fall that an exact solve bears out, and the lowest of the run's own points.
4. Follow a fall farther out. It counts only if it does not end at once.
5. One that is left refutes the claim, unless nearby values show it to be noise.
6. So does a lower value on the bounds beside the point, however near they are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Generic

import numpy as np
from scipy.optimize import linprog

from .._linalg import ROUNDOFF, Array, norm
from .._subproblem.directions import nearest_step
from .claim import RADII, Claim, P, Point
from .noise import FRACTIONS, scatter
from .poll import on_the_bounds, poll

SUSPECTS = 3  # points that are solved exactly, at most: of the poll, and of the run
ACCURATE = 1e-2  # of the poll's least rise: a fall by less is that of a move far within the final radius
# How far a fall is followed, in roots of the step; and the share of the slope of the rise out there, below which it is
# only the last of a minimum that was found. The first is for a parabola, and the second for a minimum of fourth order.
# The others forgive nothing. They follow a long fall so far that the review of the units sees its variable grow.
LOOKS = (1, 0.3), (10, 0.03), (300, 0.0), (1e4, 0.0), (3e5, 0.0)
WITHIN = 7.0  # roots of the step: that share for a parabola whose minimum lies four steps away. No more is forgiven
KEPT_SLOPE = 0.5  # of a fall: where it has kept so much, a parabola has yet to reach its minimum
SLIGHT = 10.0  # noise levels, or last digits: the most that a fall may gain and still be the last, if the step is long
ZIGZAGS = 6.0  # the scatter on a line is about one deviation, and the lowest of many draws lies four below the rest
TANGENT = 1e-3  # of a constraint's change over the poll: so far a step along a curved edge may cross it
PRICE = 10.0  # times the multiplier that the poll suggests: what a gain must pay for crossing it
LESS_BROKEN = 1e-3  # of a violation: near its minimum a search leaves about so much. Far off, any fall counts
WIDER = (0.1, 10.0, 1e4)  # in units: further polls of a violation, since a constraint may have a scale of its own
SHORT_OF_CLAIM = 0.9  # of the way back: the line for noise must not end on the claimed point, whose value was chosen


@dataclass(frozen=True)
class Finding(Generic[P]):
    point: P  # better than the claimed one
    refutes: bool  # else it lies so near that the claim holds for it too


def lower_point(claim: Claim[P]) -> Finding[P] | None:
    """A feasible point whose real value is below that of a claimed minimum; None if none is found."""
    return _Audit(claim, lambda point: point.values, 0.0).run()


def less_infeasible_point(claim: Claim[P]) -> Finding[P] | None:
    """The same for the claim that no point nearby is feasible: one with less violation, and no more of any."""
    claim = replace(claim, bias=0.0)  # it is that of the objective, and says nothing of a violation
    broken = np.maximum(claim.point.values[1:], 0)

    def violations(point: Point) -> Array:
        return np.append(np.maximum(point.values[1:], 0).sum(), point.values[1:] - broken)

    for step in sorted({claim.step, *WIDER}):
        found = _Audit(replace(claim, step=step), violations, LESS_BROKEN * broken.sum() / max(step, 1.0)).run()
        if found is not None and found.refutes:
            return found
    return None


class _Audit(Generic[P]):
    def __init__(self, claim: Claim[P], read: Callable[[Point], Array], least_gain: float) -> None:
        """`read` gives a point's [value, constraints]."""
        self._claim, self._read, self._x, self._own = claim, read, claim.point.x, read(claim.point)
        self._polled = list(filter(_has_values, poll(claim)))
        self._table = table = np.array([self._own, *map(read, self._polled)])
        steps = np.array([norm(point.x - self._x) for point in self._polled]) / claim.step
        rises = (table[1:, 0] - self._own[0]) / np.maximum(steps, 1.0) ** 2  # over one step, if they are parabolas
        least_rise = min(rises[rises >= 0], default=0.0)  # 0 if a line is level: there no accuracy is known
        least_change = claim.least_change(table[:, 0])
        self._bar = self._own[0] - max(least_change, ACCURATE * least_rise, least_gain)
        self._slight = np.inf if claim.noise is None else SLIGHT * max(claim.noise, least_change)
        self._broken, sizes = np.maximum(self._own[1:], 0) + ROUNDOFF, np.ptp(table, axis=0)
        self._limits = np.maximum(self._broken, np.minimum(self._broken + TANGENT * sizes[1:], claim.allowed))
        self._prices = PRICE * sizes[0] / np.maximum(sizes[1:], ROUNDOFF)

    def run(self) -> Finding[P] | None:
        nearby = list(filter(self._is_lower, self._polled)) or list(filter(self._is_lower, self._mixed()))
        known = sorted(filter(self._is_lower, self._claim.solved), key=self._value)
        close = []
        for point in chain(islice(self._confirmed(sorted(nearby, key=self._slope)), 1), self._confirmed(known)):
            lowest = self._followed(point)
            if lowest is None and self._own[0] - self._value(point) <= self._slight:
                close.append(point)
            elif not self._is_noise(lowest or point):
                return Finding(lowest or point, refutes=True)
        for point in self._confirmed(list(filter(self._is_lower, on_the_bounds(self._claim)))):
            if not self._is_noise(point):
                return Finding(point, refutes=True)
        return Finding(min(close, key=self._value), refutes=False) if close else None

    def _confirmed(self, suspects: list[P]) -> Iterator[P]:
        """Those of the first few that stay lower when they are solved exactly."""
        return filter(self._is_lower, map(self._claim.exact, filter(self._is_lower, suspects[:SUSPECTS])))

    def _value(self, point: Point) -> float:
        return float(self._read(point)[0])

    def _slope(self, point: Point) -> float:
        return (self._value(point) - self._own[0]) / norm(point.x - self._x)

    def _is_lower(self, point: Point) -> bool:
        return _has_values(point) and self._passes(self._read(point))

    def _passes(self, values: Array) -> bool:
        bought = self._prices @ np.maximum(values[1:] - self._broken, 0)
        return bool(values[0] + bought < self._bar and (values[1:] <= self._limits).all())

    def _mixed(self) -> list[P]:
        """The lowest feasible mean of the polled points. On a convex problem it is at least as good as its values."""
        rises, sizes = self._table - self._own, np.ptp(self._table, axis=0)
        if len(sizes) == 1 or self._table[:, 0].min() >= self._bar:
            return []
        sizes[sizes == 0] = 1.0
        rows, room = (rises / sizes).T, np.maximum(-self._own[1:], 0) / sizes[1:]
        mix = linprog(rows[0], rows[1:], np.minimum(room, 1.0), np.ones((1, len(rises))), [1.0])
        if not (mix.success and mix.x @ self._table[:, 0] < self._bar):
            return []
        return self._claim.probe((self._x + mix.x[1:] @ [point.x - self._x for point in self._polled])[None])

    def _followed(self, point: P) -> P | None:
        """`point` or a lower one beyond it; None if the fall soon fades, and turns into a far steeper rise."""
        claim, first, move = self._claim, point, point.x - self._x
        if norm(move) < claim.step / RADII:  # within the accuracy that was asked for
            return None
        for times, gentle in LOOKS:
            reach, fallen = times * np.sqrt(claim.step), max(norm(point.x - self._x), claim.step)
            if reach <= 2 * fallen:
                continue
            if not (_has_values(far := self._along(move, reach)) and _has_values(far := claim.exact(far))):
                break
            if not self._is_lower(far):
                fall, rise = self._own[0] - self._value(point), abs(self._value(far) - self._own[0])
                if fall / fallen > min(gentle, WITHIN * np.sqrt(claim.step)) * rise / reach:
                    return point
                # A wall rises steeply too, however far off it stands. But a fall towards one keeps its slope.
                point = self._along(move, np.sqrt(fallen * reach)) if point is first else point
                is_kept = self._is_lower(point) and self._slope(point) < KEPT_SLOPE * self._slope(first)
                return next(self._confirmed([point]), None) if is_kept else None
            point = min(point, far, key=self._value)
        return point

    def _along(self, move: Array, reach: float) -> P:
        step = nearest_step(self._claim.region, self._x, move * reach / norm(move))
        return self._claim.probe((self._x + step)[None])[0]

    def _is_noise(self, point: P) -> bool:
        """Whether the values next to `point` scatter by so much that its gain, or its feasibility, is luck."""
        claim, way, line = self._claim, self._x - point.x, {0.0: self._read(point)}
        way = way * min(SHORT_OF_CLAIM, claim.step / norm(way))
        for fractions in FRACTIONS:
            points = [claim.exact(p) if _has_values(p) else p for p in claim.probe(point.x + np.outer(fractions, way))]
            line |= {t: self._read(p) for t, p in zip(fractions, points) if _has_values(p)}
            noise = ZIGZAGS * scatter(line)
            self._bar = min(self._bar, self._own[0] - noise[0])
            if not self._passes(self._read(point) + np.append(0.0, np.maximum(noise[1:] - ROUNDOFF, 0))):
                return True
        return False


def _has_values(point: Point) -> bool:
    return bool(np.isfinite(point.values[0]))
