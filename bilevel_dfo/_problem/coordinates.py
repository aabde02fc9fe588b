"""Between the user's values and the solver's variables: logarithms, origins and units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._linalg import EPS, Array
from .._subproblem.polytope import Polytope

LOG_LIMITS = 1e-300, 1e300  # of a variable with a logarithm, which must reach the user neither as 0 nor as inf
NEIGHBOURS = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4])  # roundings by which a logarithm may miss its own exponential


@dataclass(frozen=True)
class Coordinates:
    """The user's point is origin + scale z; for the variables `logs`, their start times the exponential of that.

    `scale` holds powers of two, so that scaling rounds nothing. The start and the bounds come back exactly.
    """

    scale: Array
    origin: Array
    box: Polytope  # the user's
    logs: list[int]
    starts: Array  # of `logs`
    whole: list[int]  # they reach the user as whole numbers, whatever rounding a step has left in them

    def unscaled(self, points: Array) -> Array:
        return self.origin + self.scale * points

    def scaled(self, points: Array) -> Array:
        return (points - self.origin) / self.scale

    def to_user(self, points: Array) -> Array:
        points = self.unscaled(points)
        if self.logs:
            points[..., self.logs] = self._exponential(points[..., self.logs])
        if self.whole:
            points[..., self.whole] = np.round(points[..., self.whole]) + 0.0
        return self.box.clip(points)

    def from_user(self, point: Array) -> Array:
        point = point.copy()
        if self.logs:
            wanted = point[self.logs]
            t = self._logarithm(wanted)
            tries = t + np.outer(NEIGHBOURS, np.maximum(np.spacing(np.abs(t)), EPS / 4))
            point[self.logs] = tries[(self._exponential(tries) != wanted).argmin(axis=0), np.arange(len(t))]
        return self.scaled(point)

    def out_of_range(self, values: Array) -> list[int]:
        """The variables whose logarithms have run as far as the user's `values` can go."""
        return [i for i in self.logs if values[i] in LOG_LIMITS]

    def rates(self, point: Array) -> Array:
        """The derivative of each of the user's values."""
        rates = self.scale.copy()
        rates[self.logs] *= self.to_user(point)[self.logs]
        return rates

    def leader(self, region: Polytope) -> Polytope:
        """The upper level's `region`, none of whose rows involves a logarithm."""
        lb, ub, n = region.lb.copy(), region.ub.copy(), len(region.lb)
        lb[self.logs], ub[self.logs] = self._logarithm(lb[self.logs]), self._logarithm(ub[self.logs])
        return replace(region, lb=lb, ub=ub).scaled(self.scale[:n], self.origin[:n])

    def _logarithm(self, values: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(np.maximum(values, 0) / self.starts)

    def _exponential(self, t: Array) -> Array:
        lb, ub = self.box.lb[self.logs], self.box.ub[self.logs]
        with np.errstate(over="ignore"):
            inside = np.clip(self.starts * np.exp(t), *LOG_LIMITS)
        return np.where(t <= self._logarithm(lb), lb, np.where(t >= self._logarithm(ub), ub, inside))
