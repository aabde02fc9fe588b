"""The next whole point to solve: a local search on the lower confidence bound of the surrogate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._linalg import Array
from ..._problem.units import RANGE
from ..._subproblem.lattice import Lattice, pairs_of
from .surrogate import CELL, Forecast, LocalModel, Surrogate

MOVES = 4  # on the model, for one solve. Sixteen save no solves
FINALISTS = 100  # of the points that one move reaches: so many are fitted to the constraints and looked at closely

Rank = tuple[float, float]  # the excess over the constraints, then the objective


def ranks(values: Array, allowed: Array) -> Array:
    """A `Rank` for each row."""
    return np.column_stack([np.maximum(values[:, 1:] - allowed, 0).sum(axis=1), values[:, 0]])


def single_moves(lattice: Lattice, x: Array) -> Array:
    """The points that differ from `x` in one variable, by each power of two that its range holds."""
    region, is_whole = lattice.region, lattice.is_whole
    least = np.where(is_whole, lattice.spacing, 2 * CELL)
    most = np.where(is_whole, region.ub - region.lb, RANGE / 2)
    doublings = range(int(np.log2(max((most / least).max(), 1))) + 1)
    moves = np.concatenate([np.diag(least * 2**k)[least * 2**k <= most] for k in doublings])
    points = region.clip(x + np.concatenate([moves, -moves]))
    return points[(points != x).any(axis=1)]


@dataclass(frozen=True)
class Proposer:
    lattice: Lattice
    surrogate: Surrogate
    model: LocalModel
    allowed: Array  # the violation of each constraint
    finalists: int
    optimism: float  # deviations
    reach: float  # the trust region's radius, as a share of each range

    def lengths(self, xs: Array) -> Array:
        """Of the moves to `xs`, in the measure of `reach`. The shortest steps of a variable count as none."""
        centre = self.model.centre.x
        is_short = np.abs(xs - centre) <= np.where(self.lattice.is_whole, self.lattice.spacing, 2 * CELL)
        return (np.abs(self.model.offsets(xs)) * ~is_short).max(axis=1, initial=0.0)

    def hopes(self, forecast: Forecast) -> Array:
        """The `Rank` that each point may well have."""
        hopes = ranks(forecast.values, self.allowed)
        hopes[:, 1] -= self.optimism * self.model.price * forecast.deviations
        return np.where(np.isfinite(forecast.values[:, :1]), hopes, np.inf)

    def order(self, forecast: Forecast) -> Array:
        """The most hopeful first; among equals, the least known."""
        return np.lexsort((-forecast.deviations, *self.hopes(forecast).T[::-1]))

    def best_new(self, start: Array) -> tuple[Rank, Forecast] | None:
        """The most hopeful unsolved point on the way down from `start`, and its hope."""
        found: list[tuple[Rank, Forecast]] = []
        x, level = start, self._best(start[None], found)[1]
        for _ in range(MOVES):
            lower, hope = self._best(single_moves(self.lattice, x), found)
            if not hope < level:
                steps = self.lattice.unit_steps(x)
                lower, hope = self._best(x + pairs_of(steps, np.ones(len(steps), bool)), found)
            if not hope < level:
                break
            x, level = lower, hope
        return min(found, key=lambda pair: pair[0], default=None)

    def _best(self, xs: Array, found: list[tuple[Rank, Forecast]]) -> tuple[Array, Rank]:
        """The most hopeful of `xs`. The same of the unsolved ones joins `found`."""
        xs = xs[self.lattice.may_hold(xs) & (self.lengths(xs) <= self.reach)]
        if len(xs) > self.finalists:
            xs = xs[self.order(self.model.glance(xs))[: self.finalists]]
        if not len(xs := self.lattice.fitted(xs)):
            return xs, (np.inf, np.inf)
        forecast = self.model.look(xs)
        order, hopes = self.order(forecast), self.hopes(forecast)
        for i in order[self.surrogate.is_new(xs[order])][:1]:
            found.append((tuple(hopes[i]), forecast.only([i])))
        return xs[order[0]], tuple(hopes[order[0]])
