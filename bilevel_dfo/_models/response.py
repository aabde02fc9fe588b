"""A smooth model of a vector that depends on x: kriging with a Taylor series as its prior, one kernel for all entries.

With second-order terms alone it is the minimum Frobenius norm model of section 5.1. The higher ones let far samples
count for less, and the samples' errors turn interpolation into regression.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import lapack, qr
from scipy.spatial.distance import cdist

from .._linalg import TINY, Array, largest, norm, row_norms

COARSE_WIDTH = 0.25  # in units, of the first stencil. Fits gain 5% from a quarter of this, but tuning loses a third
SLOPE_PRIOR = 3.0  # the prior on the slope is this many times the slope that was seen: more would cost digits
JITTER = 2e-14  # relative; what rounding can take from the kernel's diagonal
SURPRISE = 10.0  # standard deviations by which a sample must miss a model, to belong to another piece
STRANGER = 2.0  # minus the logarithm of the odds that a given sample lies on another piece
LENGTHS = (0.15, 0.5, 1.0, 2.0, 4.0, 10.0, 40.0, 200.0)  # in units: the candidates for `Prior.length`
BENDS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # and for `Prior.bend`, as multiples of the first estimate
FIRST_KINKS = 0.01, 0.1  # and for `Prior.kinks`, as multiples of the bend, while it has none
WALK = 12  # doublings or halvings of the prior, for one new sample
FARTHEST = 10.0  # in units: the kernel of a sample that lies farther off would drown the others in rounding
WILD = 100.0  # times the slope to the nearest samples: one that lies so steeply off tells nothing of this place
KERNEL_BEND = 1e-6  # of the slope: the least bend, below which rounding would rule the kernel
STENCILS, CHECKS = 5, 2  # a model rests on so many stencils, each with so many more points; farther ones add little


@dataclass(frozen=True)
class Prior:
    """The sizes of the first and second derivatives, as norms over the entries."""

    slope: float
    bend: float
    length: float = 2.0  # over which the second derivatives change by their own size
    kinks: float = 0.0  # the change in slope over a unit from many small kinks; it grows as the root of the distance

    @property
    def linear(self) -> float:
        return (SLOPE_PRIOR * self.slope) ** 2 + TINY**0.5

    def curved(self, products: Array) -> Array:
        """The covariance of the terms of second to fifth order, from inner products of offsets."""
        t = products / self.length**2
        return (self.bend * products) ** 2 * (1 + t / 3 * (1 + t / 4 * (1 + t / 5)))

    def nonlinear(self, ones: Array, others: Array) -> Array:
        """The same with the kinks, whose sum is an integrated Brownian motion: the cubic radial basis function."""
        products = ones @ others.T
        if not self.kinks:
            return self.curved(products)
        a, b = row_norms(ones)[:, None], row_norms(others)
        cubic = cdist(ones, others) ** 3 - a**3 - b**3 + 3 * (a + b) * products
        return self.curved(products) + self.kinks**2 * cubic

    def rates(self, products: Array) -> tuple[Array, Array]:
        """The first and second derivatives of `curved`."""
        t, square = products / self.length**2, self.bend**2
        return square * products * (2 + t * (1 + t / 3 * (1 + t / 4))), square * (2 + t * (2 + t * (1 + t / 3)))

    def covariance(self, offsets: Array, errors: Array) -> Array:
        """Of the rises above a sample at 0. Its error comes first in `errors`."""
        products = offsets @ offsets.T
        kernel = self.linear * products + self.nonlinear(offsets, offsets) + errors[0] ** 2
        beyond = (self.bend * products.diagonal() ** 3 / self.length**4) ** 2 / 360  # the sixth order, as an error
        return kernel + np.diag(JITTER * kernel.diagonal() + errors[1:] ** 2 + beyond + TINY)


@dataclass(frozen=True)
class Samples:
    """Rows of points, with a short vector and the size of its error at each. The first is the origin."""

    xs: Array
    ys: Array
    errors: Array

    @classmethod
    def of(cls, rows: list[tuple[Array, Array, float]]) -> Samples:
        return cls(*map(np.array, zip(*rows)))

    @property
    def offsets(self) -> Array:
        return self.xs[1:] - self.xs[0]

    @property
    def rises(self) -> Array:
        return self.ys[1:] - self.ys[0]

    @property
    def slope(self) -> float:
        """The steepest from the origin."""
        return largest(row_norms(self.rises) / row_norms(self.offsets))

    def only(self, rows: Array) -> Samples:
        return Samples(self.xs[rows], self.ys[rows], self.errors[rows])


def model_size(n: int) -> int:
    """The most samples in a model of `n` variables."""
    return STENCILS * (n + 1 + CHECKS)


def alike(samples: Samples) -> tuple[Array, float]:
    """Of `samples`, the nearest first: those that one prior can describe, and their slope.

    A pole or an exponential makes some far vectors so large that they would rule the whole model.
    """
    distances, n = row_norms(samples.offsets), samples.xs.shape[1]
    slopes = row_norms(samples.rises) / np.maximum(distances, np.median(distances[: 2 * n + 1]))
    is_kept = slopes <= WILD * (np.quantile(slopes[: 2 * n + 1], 1 - 1 / (2 * n), method="lower") or np.inf)
    is_kept &= distances <= max(FARTHEST, distances[:n].max())
    is_kept[:n] = True
    return np.flatnonzero(np.append(True, is_kept)), float(slopes[is_kept].max())


def without_idle(samples: Samples) -> Samples:
    """With no offset in a variable that never changed the vector where it alone differs, as the price of a closed site.

    The kernel would give it a slope, from the errors of the others.
    """
    xs, kinds = samples.xs.copy(), np.unique(samples.ys, axis=0, return_inverse=True)[1].ravel()
    for i in np.flatnonzero(np.ptp(xs, axis=0)) if kinds.max() + 1 < len(xs) else ():
        lines = np.unique(np.delete(samples.xs, i, axis=1), axis=0, return_inverse=True)[1].ravel()
        if len(set(zip(lines, kinds))) == lines.max() + 1 < len(xs):
            xs[:, i] = xs[0, i]
    return replace(samples, xs=xs)


def on_one_piece(samples: Samples, certain: int, prior: Prior) -> tuple[list[int], float]:
    """The first `certain` samples, and each later one that those before it predict; and how unlikely that split is.

    A sample on another piece is expected to miss by the slope times its distance.
    """
    offsets, rises, kept, cost = samples.offsets, samples.rises.copy(), [0], 0.0
    left = prior.covariance(offsets, samples.errors)
    for i in range(len(offsets)):  # Cholesky's elimination, which leaves each sample's misfit and its variance
        deviation, miss = np.sqrt(max(left[i, i], TINY)), norm(rises[i])
        gap = row_norms(samples.xs[kept] - samples.xs[i + 1]).min()
        if i + 1 >= certain and miss > SURPRISE * deviation + prior.bend * gap**2:
            cost += np.log(max(miss, prior.slope * gap)) + STRANGER
            continue
        kept.append(i + 1)
        cost += np.log(deviation) + min(miss / deviation, SURPRISE) ** 2 / 2
        column = left[i + 1 :, i] / deviation
        rises[i + 1 :] -= np.outer(column, rises[i] / deviation)
        left[i + 1 :, i + 1 :] -= np.outer(column, column)
    return kept, float(cost)


def likeliest(samples: Samples, prior: Prior, near: bool = False) -> Prior:
    """The prior near `prior` under which `samples` are most likely; if very `near`, by a walk from it."""
    offsets, rises = samples.offsets, samples.rises
    if rises.shape[1] > len(rises):  # only their inner products count
        rises = qr(rises.T, mode="r")[0][: len(rises)].T

    @cache
    def cost(candidate: Prior) -> float:
        factor, failed = lapack.dpotrf(candidate.covariance(offsets, samples.errors), lower=True)
        if failed:
            return np.inf
        return float(np.log(factor.diagonal()).sum() + (lapack.dtrtrs(factor, rises, lower=True)[0] ** 2).sum() / 2)

    if len(offsets) <= offsets.shape[1]:
        return prior
    if near:
        for _ in range(WALK):
            lengths = np.clip(prior.length * np.array([0.5, 2]), LENGTHS[0], LENGTHS[-1])
            bends = np.clip(prior.bend * np.array([0.5, 2]), KERNEL_BEND * prior.slope, None)
            moves = [*(replace(prior, bend=b) for b in bends), *(replace(prior, length=each) for each in lengths)]
            kinks = np.array([0.5, 2]) * prior.kinks if prior.kinks else prior.bend * np.array(FIRST_KINKS)
            moves += [replace(prior, kinks=each) for each in (0.0, *kinks)]
            if (better := min([prior, *moves], key=cost)) is prior:
                break
            prior = better
        return prior
    return min((replace(prior, bend=b * prior.bend, length=length) for b in BENDS for length in LENGTHS), key=cost)


class ResponseModel:
    """Fits `ys`, the full vectors at the points of `samples`. Time and memory are linear in their length."""

    def __init__(self, samples: Samples, ys: Sequence[Array], prior: Prior) -> None:
        self.prior, self._origin, self._offsets = prior, samples.xs[0], samples.offsets
        rises = np.array(ys[1:]).reshape(-1, len(ys[0]))
        rises -= ys[0]
        self._covariance = prior.covariance(self._offsets, samples.errors)
        if len(rises):
            rises = lapack.dgesv(self._covariance, rises)[2]
        # Summed once: the large weights of close samples would otherwise put fresh rounding into each prediction.
        self._weights, self._slopes = rises, prior.linear * self._offsets.T @ rises
        self._base = ys[0] + samples.errors[0] ** 2 * rises.sum(axis=0)

    def __call__(self, xs: Array, is_linear: bool = False) -> Array:
        d = xs - self._origin
        ys = self._base + d @ self._slopes
        return ys if is_linear else ys + self.prior.nonlinear(d, self._offsets) @ self._weights

    def jacobian(self, x: Array) -> Array:
        """A row for each entry."""
        o, d = self._offsets, x - self._origin
        gaps, size, products = row_norms(d - o)[:, None], norm(d), (o @ d)[:, None]
        cubic = gaps * (d - o) - size * d + (size + row_norms(o)[:, None]) * o + products * d / max(size, TINY)
        rates = self.prior.rates(products)[0] * o + 3 * self.prior.kinks**2 * cubic
        return (self._slopes + rates.T @ self._weights).T

    def hessian(self, x: Array, weights: Array) -> Array:
        """Of the weighted sum of the entries. No entry has a Hessian of its own, so memory stays linear in them."""
        o, d, shares = self._offsets, x - self._origin, self._weights @ weights
        gaps, way, pull, eye = np.maximum(row_norms(d - o), TINY), d / max(norm(d), TINY), shares @ o, np.eye(len(d))
        cubic = ((d - o).T * (shares / gaps)) @ (d - o) + shares @ gaps * eye
        cubic += np.outer(way, pull) + np.outer(pull, way) + way @ pull * (eye - np.outer(way, way))
        cubic -= shares.sum() * norm(d) * (eye + np.outer(way, way))
        return (o.T * (self.prior.rates(o @ d)[1] * shares)) @ o + 3 * self.prior.kinks**2 * cubic

    def slope_covariance(self) -> Array:
        """What the samples leave unknown of the slopes at the origin."""
        seen = self._explained(self.prior.linear * self._offsets)
        return self.prior.linear * np.eye(len(self._origin)) - seen.T @ seen

    def bend_deviations(self, axes: Array) -> Array:
        """The same for the second derivative along each pair of the orthonormal rows `axes`."""
        k, along, square = len(axes), self._offsets @ axes.T, self.prior.bend**2
        variances = 2 * square * (1 + np.eye(k))
        if k * k / 2 <= 2 * len(along):  # with samples for under half of the entries, most of it stays unknown
            pairs = 2 * square * (along[:, :, None] * along[:, None]).reshape(len(along), -1)
            variances = variances - (self._explained(pairs) ** 2).sum(axis=0).reshape(k, k)
        return np.sqrt(np.maximum(variances, 0))

    def _explained(self, covariances: Array) -> Array:
        factor, failed = lapack.dpotrf(self._covariance, lower=True)
        return 0 * covariances if failed or not len(factor) else lapack.dtrtrs(factor, covariances, lower=True)[0]
