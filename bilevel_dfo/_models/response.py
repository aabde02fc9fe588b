"""A smooth model of a vector that depends on x: kriging with a Taylor series as its prior, one kernel for all entries.

With second-order terms alone it is the minimum Frobenius norm model of section 5.1. The higher ones let far samples
count for less, and the samples' errors turn interpolation into regression.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from .._linalg import TINY, Array, norm, row_norms

FLAT = 3.0  # the prior on the slope is this many times the slope that was seen: more would cost digits
JITTER = 2e-14  # relative; what rounding can take from the kernel's diagonal
SURPRISE = 10.0  # standard deviations by which a sample must miss a model, to belong to another piece
LENGTHS = (0.15, 0.5, 1.0, 2.0, 4.0, 10.0, 40.0, 200.0)  # in units: the candidates for `Prior.length`
BENDS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # and for `Prior.bend`, as multiples of the first estimate


@dataclass(frozen=True)
class Prior:
    """The sizes of the first and second derivatives, as norms over the entries."""

    slope: float
    bend: float
    length: float = 2.0  # over which the second derivatives change by their own size

    @property
    def linear(self) -> float:
        return (FLAT * self.slope) ** 2 + TINY**0.5

    def curved(self, products: Array) -> Array:
        """The covariance of the terms of second to fifth order, from inner products of offsets."""
        t = products / self.length**2
        return (self.bend * products) ** 2 * (1 + t / 3 * (1 + t / 4 * (1 + t / 5)))

    def covariance(self, offsets: Array, errors: Array) -> Array:
        """Of the rises above a sample at 0. Its error comes first in `errors`."""
        products = offsets @ offsets.T
        kernel = self.linear * products + self.curved(products) + errors[0] ** 2
        beyond = (self.bend * products.diagonal() ** 3 / self.length**4) ** 2 / 360  # the sixth order, as an error
        return kernel + np.diag(JITTER * kernel.diagonal() + errors[1:] ** 2 + beyond + TINY)


@dataclass(frozen=True)
class Samples:
    """Rows of points, with a short vector and the size of its error at each. The first is the origin."""

    xs: Array
    ys: Array
    errors: Array

    @property
    def offsets(self) -> Array:
        return self.xs[1:] - self.xs[0]

    @property
    def rises(self) -> Array:
        return self.ys[1:] - self.ys[0]


def on_one_piece(samples: Samples, certain: int, prior: Prior) -> list[int]:
    """The first `certain` samples, and each later one that those before it predict."""
    offsets, rises, kept = samples.offsets, samples.rises.copy(), [0]
    left = prior.covariance(offsets, samples.errors)
    for i in range(len(offsets)):  # Cholesky's elimination, which leaves each sample's misfit and its variance
        deviation = np.sqrt(max(left[i, i], TINY))
        excess = norm(rises[i]) - SURPRISE * deviation if i + 1 >= certain else 0.0
        if excess > 0 and excess > prior.bend * row_norms(samples.xs[kept] - samples.xs[i + 1]).min() ** 2:
            continue
        kept.append(i + 1)
        column = left[i + 1 :, i] / deviation
        rises[i + 1 :] -= np.outer(column, rises[i] / deviation)
        left[i + 1 :, i + 1 :] -= np.outer(column, column)
    return kept


def likeliest(samples: Samples, prior: Prior) -> Prior:
    """The prior near `prior` under which `samples` are most likely."""
    offsets, rises = samples.offsets, samples.rises

    def cost(candidate: Prior) -> float:
        factor, failed = lapack.dpotrf(candidate.covariance(offsets, samples.errors), lower=True)
        if failed:
            return np.inf
        return float(np.log(factor.diagonal()).sum() + (lapack.dtrtrs(factor, rises, lower=True)[0] ** 2).sum() / 2)

    if len(offsets) <= offsets.shape[1]:
        return prior
    return min((replace(prior, bend=b * prior.bend, length=length) for b in BENDS for length in LENGTHS), key=cost)


class ResponseModel:
    """Fits `ys`, the full vectors at the points of `samples`. Time and memory are linear in their length."""

    def __init__(self, samples: Samples, ys: Sequence[Array], prior: Prior) -> None:
        self.prior, self._origin, self._offsets = prior, samples.xs[0], samples.offsets
        rises = np.array(ys[1:]).reshape(-1, len(ys[0]))
        rises -= ys[0]
        if len(rises):
            rises = lapack.dgesv(prior.covariance(self._offsets, samples.errors), rises)[2]
        # Summed once: the large weights of close samples would otherwise put fresh rounding into each prediction.
        self._weights, self._slopes = rises, prior.linear * self._offsets.T @ rises
        self._base = ys[0] + samples.errors[0] ** 2 * rises.sum(axis=0)

    def __call__(self, xs: Array, is_linear: bool = False) -> Array:
        d = xs - self._origin
        ys = self._base + d @ self._slopes
        return ys if is_linear else ys + self.prior.curved(d @ self._offsets.T) @ self._weights
