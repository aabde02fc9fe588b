"""Points spread over an uncertainty set: inside it, on its edge, and on lines through a case."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.stats import qmc

from ..._linalg import Array, largest
from ..._problem.start import OPEN_REACH, search_box
from ..._subproblem.polytope import ROW_ERROR
from .uncertainty_set import UncertaintySet

BISECTIONS = 14  # towards a curved edge; a climb does the rest
ISLANDS = 4  # starts in the search for other pieces of a curved set, and as many more for each parameter
TO_VERTEX, TO_EDGE = 30.0, 1.5  # widths of the set: from so far outside, a projection ends on a vertex; on the edge
JITTER = 0.6  # of their spacing, for the points on a line, so that they do not keep step with a ripple


class SetSampler:
    """The set at one design. Successive draws go on with one quasi-random sequence, so they fill each other's gaps."""

    def __init__(self, shape: UncertaintySet, x: Array, p: Array, rng: np.random.Generator) -> None:
        self.x, self._shape, self._rng, self._region = x, shape, rng, shape.problem.follower_region(x)
        self._sequence, self._reach = qmc.Halton(len(p), rng=rng), OPEN_REACH * (1 + largest(p))
        self._low, self._high = search_box(self._region, p, np.full(len(p), self._reach))
        self._islands, self.centre = np.empty((0, len(p))), (self._low + self._high) / 2
        self.is_box = self._region.is_box and not shape.is_curved
        if not self.is_box:
            self._enclose(p)

    def _enclose(self, p: Array) -> None:
        """Shrink the box to the set, and find a point deep inside."""
        axes, flat = np.concatenate([np.eye(len(p)), -np.eye(len(p))]), np.zeros((len(p), len(p)))
        ends = np.array([p + self._shape.lowest(self.x, p, axis, flat, self._reach) for axis in axes])
        if self._shape.is_curved:
            self._islands = self._onto(self._in_box(ISLANDS + len(p)))
        known = np.concatenate([ends, self._islands])
        self._low, self._high = known.min(axis=0), known.max(axis=0)
        self._islands = self._islands[~self._holds((self._islands + ends.mean(axis=0)) / 2)]
        self.centre = ends.mean(axis=0) if self._holds(ends.mean(axis=0)[None])[0] else p

    def _in_box(self, count: int) -> Array:
        return self._low + self._sequence.random(count) * (self._high - self._low)

    def _holds(self, ps: Array) -> Array:
        return np.asarray((self._shape.excess(self.x, ps) <= 0).all(axis=1))

    def _onto(self, ps: Array) -> Array:
        found = [self._shape.nearest(self.x, p) for p in ps]
        return np.array([p for p in found if p is not None]).reshape(-1, len(self.centre))

    def _projected(self, ps: Array) -> Array:
        if self._region.is_box:
            return self._region.clip(ps)
        found = [self._region.project(p) for p in ps]
        return np.array([self.centre if p is None else p for p in found]).reshape(ps.shape)

    def _drawn_in(self, start: Array, ends: Array) -> Array:
        """`ends`, which meet the linear constraints, moved towards `start` until they meet the others."""
        lost, ends = ~self._holds(ends), ends.copy()
        if not lost.any():
            return ends
        inside, outside, rays = np.zeros(lost.sum()), np.ones(lost.sum()), ends[lost] - start
        for _ in range(BISECTIONS):
            middle = (inside + outside) / 2
            holds = self._holds(start + middle[:, None] * rays)
            inside, outside = np.where(holds, middle, inside), np.where(holds, outside, middle)
        ends[lost] = start + inside[:, None] * rays
        return ends

    def _placed(self, ps: Array) -> Array:
        ps = self._projected(ps)
        if not self._shape.is_curved:
            return ps
        has_interior = (self._shape.excess(self.x, self.centre[None]) < -ROW_ERROR).all() and not len(self._islands)
        return self._drawn_in(self.centre, ps) if has_interior else self._onto(ps)

    def inside(self, count: int) -> Array:
        """Of the points that fall outside, as most do in many dimensions, half are left on the edge."""
        drawn = self._in_box(count)
        ps = self._placed(drawn)
        if len(ps) < count or len(self._islands):
            return ps
        is_moved = (ps != drawn).any(axis=1) & (self._rng.random(count) < 0.5)
        depths = np.where(is_moved, self._rng.random(count) ** (1 / drawn.shape[1]), 1.0)[:, None]
        deeper = np.where(depths < 1, self.centre + depths * (ps - self.centre), ps)
        return np.where(self._holds(deeper)[:, None], deeper, ps)

    def extremes(self, count: int) -> Array:
        """Vertices of the linear constraints, or the edge on the way to them. All those of a box, if `count` allows."""
        n, is_box = len(self.centre), self.is_box
        if is_box and 2**n <= count:
            return np.array(list(product(*zip(self._low, self._high))))
        directions = self._rng.normal(size=(count, n))
        if is_box:
            return np.where(directions > 0, self._high, self._low)
        reach = 1 if self._shape.is_curved else TO_VERTEX
        return self._placed(self.centre + directions * (self._high - self._low) * reach)

    def opposite(self, ps: Array) -> Array:
        """Worst cases often come in opposite pairs."""
        return self._placed(self.centre + (self.centre - ps) * (TO_EDGE if self._shape.is_curved else 1.0))

    def lines(self, p: Array, count: int) -> list[Array]:
        """For each parameter, points from one end of its range to the other, with the others as in `p`."""
        lines = []
        for i in np.flatnonzero(self._low < self._high):
            line = np.tile(p, (count, 1))
            shares = np.linspace(0, 1, count)
            shares[1:-1] += (self._rng.random() - 0.5) / (count - 1) * JITTER
            line[:, i] = (1 - shares) * self._low[i] + shares * self._high[i]
            lines.append(self._placed(line))
        return [line for line in lines if len(line)]
