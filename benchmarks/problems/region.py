"""The feasible set of one level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint


@dataclass(frozen=True)
class Region:
    lb: np.ndarray
    ub: np.ndarray
    constraints: list

    @classmethod
    def of(cls, n: int, bounds: Bounds | None, constraints) -> Region:
        bounds = bounds or Bounds()
        return cls(np.full(n, bounds.lb, float), np.full(n, bounds.ub, float), list(constraints))

    @property
    def keywords(self) -> dict:
        """The region as `scipy.optimize.minimize` takes it."""
        return {"bounds": Bounds(self.lb, self.ub), "constraints": self.constraints}

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lb, self.ub)

    def around(self, x: np.ndarray, reach) -> Region:
        x = self.clip(x)
        return Region(np.maximum(self.lb, x - reach), np.minimum(self.ub, x + reach), self.constraints)

    def scatter(self, count: int) -> np.ndarray:
        """Repeatable random points within the bounds, which must be finite."""
        return np.random.default_rng(0).uniform(self.lb, self.ub, (count, len(self.lb)))

    def excess(self, x: np.ndarray) -> np.ndarray:
        """How far `x` is beyond each finite side of the constraints; negative inside."""
        rows = [np.empty(0)]
        for c in self.constraints:
            value = np.atleast_1d(c.A @ x if isinstance(c, LinearConstraint) else c.fun(x))
            rows += [c.lb - value, value - c.ub]
        sides = np.concatenate(rows)
        return sides[~np.isneginf(sides)]

    def violation(self, x: np.ndarray) -> float:
        return float(np.concatenate([[0.0], self.lb - x, x - self.ub, self.excess(x)]).max())
