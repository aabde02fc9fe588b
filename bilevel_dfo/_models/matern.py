"""Kriging with a Matérn kernel of order 5/2 (Rasmussen and Williams, 2006, section 4.2), one kernel for all entries.

Far from the samples it returns to a constant, where the Taylor series of `response` would run off. That suits
switches, for which every step crosses the whole range.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from .._linalg import TINY, Array, row_norms

LENGTHS = 0.5, 1.0, 2.0, 4.0, 8.0  # times the radius of the samples: the candidates for the kernel's length
NUGGETS = 1e-8, 1e-2  # the same for the share of the variance that is noise, or jumps


def kernel(distances: Array) -> Array:
    """The 1 that is added is the variance of the constant."""
    r = np.sqrt(5) * distances
    return 1 + (1 + r + r * r / 3) * np.exp(-r)


@dataclass(frozen=True)
class Kriging:
    points: Array
    length: float
    factor: Array  # Cholesky's, of the samples' covariance
    size: float  # of the vector's variation

    @classmethod
    def fit(cls, points: Array, rises: Array) -> Kriging:
        """The likeliest kernel for the vectors `rises` at `points`, of which the first is the origin of both."""
        distances, products, count = cdist(points, points), rises @ rises.T, len(points)
        radius, fits = float(row_norms(points).max()) or 1.0, []
        for length in LENGTHS:
            covariance = kernel(distances / (length * radius))
            for nugget in NUGGETS:
                factor = cholesky(covariance + nugget * np.eye(count), lower=True)
                variance = max(np.trace(cho_solve((factor, True), products)) / count, TINY)
                cost = np.log(factor.diagonal()).mean() + np.log(variance) / 2
                fits.append((cost, cls(points, length * radius, factor, float(np.sqrt(variance)))))
        return min(fits, key=lambda fit: fit[0])[1]

    def at(self, points: Array) -> tuple[Array, Array]:
        """For each of `points`: the weights of the samples in its prediction, and the deviation of that."""
        seen = solve_triangular(self.factor, kernel(cdist(self.points, points) / self.length), lower=True)
        deviations = self.size * np.sqrt(np.maximum(kernel(np.zeros(1)) - (seen**2).sum(axis=0), 0))
        return solve_triangular(self.factor, seen, lower=True, trans="T").T, deviations
