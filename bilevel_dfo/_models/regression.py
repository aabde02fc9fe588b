"""A quadratic fitted to all nearby samples, which averages their noise away."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._linalg import Array

NEARBY = 1.3  # times the width: a box this large keeps most samples after a short step
RIDGE = 1e-8  # leaves no slope or curvature where the samples do not spread


def coefficients(n: int) -> int:
    return (n + 1) * (n + 2) // 2


@dataclass(frozen=True)
class Fit:
    centre: Array
    width: float
    weights: Array  # of the monomials, for each column
    scatter: Array  # of each column round the fit

    def __call__(self, points: Array) -> Array:
        return _monomials((points - self.centre) / self.width) @ self.weights


class SampleCloud:
    def __init__(self, n: int) -> None:
        self._points: list[Array] = [np.empty((0, n))]
        self._values: list[Array] = []

    def add(self, points: Array, values: Array) -> None:
        good = np.isfinite(values[:, 0])
        self._points.append(points[good])
        self._values.append(values[good])

    def count(self, centre: Array, width: float) -> int:
        return int(self._near(centre, width).sum())

    def _near(self, centre: Array, width: float) -> Array:
        return np.asarray(np.abs(np.concatenate(self._points) - centre).max(axis=1) <= NEARBY * width)

    def fit(self, centre: Array, width: float) -> Fit:
        near = self._near(centre, width)
        design = _monomials((np.concatenate(self._points)[near] - centre) / width)
        values = np.concatenate(self._values)[near]
        weights, _, rank, _ = np.linalg.lstsq(design, values - values.mean(axis=0), rcond=RIDGE)
        weights[0] += values.mean(axis=0)
        scatter = np.sqrt(((design @ weights - values) ** 2).sum(axis=0) / max(len(values) - rank, 1))
        return Fit(centre, width, weights, scatter)


def _monomials(u: Array) -> Array:
    i, j = np.triu_indices(u.shape[1])
    return np.column_stack([np.ones(len(u)), u, u[:, i] * u[:, j]])
