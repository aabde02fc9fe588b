"""What the solves so far say of other whole points: the real `fu` at a modelled answer, and how far off that may be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._engine import Sample
from ..._linalg import TINY, Array, row_norms
from ..._models.matern import Kriging
from ..._problem.problem import Problem
from ..._problem.units import RANGE
from ..._solvers.leader import Leader

CELL = 1 / 16  # in units: continuous variables that differ by less make one sample. The descents resolve the rest
SAMPLES, MOST_SAMPLES = 5, 400  # in a model, times n + 2; and in all, as a fit takes their cube
MOST_ENTRIES = 10**7  # of the answers in a model, which are copied for each fit
MEMORY = 5  # the latest misses, by which the model's deviation is turned into one of the objective
SURE = TINY**0.25  # a smaller deviation is that of a constant, and its misses would overflow when squared


@dataclass(frozen=True)
class Forecast:
    """Rows of points, each with its predicted [objective, constraints] and answer, and the model's deviation."""

    xs: Array
    values: Array
    deviations: Array
    vectors: Array

    def only(self, rows: Array | list[int]) -> Forecast:
        return Forecast(self.xs[rows], self.values[rows], self.deviations[rows], self.vectors[rows])


class Surrogate:
    def __init__(self, leader: Leader) -> None:
        self._leader, self._is_whole = leader, leader.problem.lattice.is_whole
        self._samples: dict[bytes, Sample] = {}  # by cell
        self._misses: list[float] = []  # in deviations

    def add(self, point: Sample) -> None:
        old = self._samples.get(cell := self._cell(point.x))
        if old is None or old.failed or not point.failed:
            self._samples[cell] = point

    def is_new(self, xs: Array) -> Array:
        return np.array([self._cell(x) not in self._samples for x in xs], bool)

    def note_miss(self, miss: float, deviation: float) -> None:
        if np.isfinite(miss) and deviation > SURE:
            self._misses.append(miss / deviation)

    @property
    def is_calibrated(self) -> bool:
        return 2 * len(self._misses) >= MEMORY

    def around(self, centre: Sample) -> LocalModel:
        """On the samples nearest to `centre`."""
        problem, samples = self._leader.problem, [p for p in self._samples.values() if (p.x != centre.x).any()]
        count = min(SAMPLES * (len(centre.x) + 2), MOST_SAMPLES, MOST_ENTRIES // (len(self._leader.vector(centre)) + 1))
        points = [centre, *samples]
        places = features(problem, np.array([point.x for point in points]))
        points = [points[i] for i in np.argsort(row_norms(places - places[0]), kind="stable")[:count]]
        price = float(np.sqrt(np.mean(np.square(self._misses[-MEMORY:] or [0.0]))))
        return LocalModel(self._leader, points, price)

    def _cell(self, x: Array) -> bytes:
        return (np.where(self._is_whole, x, np.round(x / CELL)) + 0.0).tobytes()


def features(problem: Problem, xs: Array) -> Array:
    """Each variable as a share of its range; by ratios, if it has `log_scale`."""
    region, is_whole = problem.lattice.region, problem.lattice.is_whole
    table = np.vstack([region.lb, region.ub, xs])
    is_log = is_whole & np.isin(np.arange(len(is_whole)), problem.statement.logarithms)
    table[:, is_log] = np.log(table[:, is_log])
    return table[2:] / np.where(is_whole & (table[1] > table[0]), table[1] - table[0], RANGE)


class LocalModel:
    """One kriging of the answers, and of the values for a first look. `points` begin with its centre."""

    def __init__(self, leader: Leader, points: list[Sample], price: float) -> None:
        self._leader, self.centre, self.price = leader, points[0], price
        places = features(leader.problem, np.array([point.x for point in points]))
        self._origin, self._has_failed = places[0], np.array([point.failed for point in points])
        good = [point for point in points if not point.failed]
        self._values = np.array([point.values for point in good]) - self.centre.values
        self._vectors = np.array([leader.vector(point) for point in good])
        self._vectors -= leader.vector(self.centre)
        self._usual = float(np.median(np.abs(self._values[1:, 0]))) if len(good) > 1 else 0.0
        self._values[:, 0] = self._softened(self._values[:, 0])
        rises = self._vectors if leader.looks else self._values / np.maximum(np.abs(self._values).max(axis=0), TINY)
        self._kriging = Kriging.fit(places[~self._has_failed] - self._origin, rises)
        self._failures = None
        if self._has_failed.any():
            self._failures = Kriging.fit(places - self._origin, 1.0 * self._has_failed[:, None])

    def miss(self, point: Sample, forecast: Forecast) -> float:
        """Of the objective at the one point of `forecast`."""
        real, predicted = np.array([point.f, forecast.values[0, 0]]) - self.centre.f
        return float(abs(self._softened(real) - (self._softened(predicted) if self._leader.looks else predicted)))

    def _softened(self, rises: Array) -> Array:
        """Beyond the usual size they count by their logarithms, so that one wild value does not rule the model."""
        return self._usual * np.arcsinh(rises / self._usual) if self._usual else rises

    def offsets(self, xs: Array) -> Array:
        return features(self._leader.problem, xs) - self._origin

    def glance(self, xs: Array) -> Forecast:
        """From the values alone, at no call."""
        return self._weighed(xs)[0]

    def look(self, xs: Array) -> Forecast:
        """With the answers; and with the real upper level at those, if the leader can afford that."""
        rough, weights = self._weighed(xs)
        vectors, values = self._leader.vector(self.centre) + weights @ self._vectors, rough.values
        if self._leader.looks and (is_due := np.isfinite(values[:, 0])).any():
            real = self._leader.composed(xs[is_due], vectors[is_due])
            values[is_due] = np.where(np.isfinite(real), real, values[is_due])  # fu may refuse a mere prediction
        return Forecast(xs, values, rough.deviations, vectors)

    def _weighed(self, xs: Array) -> tuple[Forecast, Array]:
        places = self.offsets(xs)
        weights, deviations = self._kriging.at(places)
        values = self.centre.values + weights @ self._values
        if self._failures is not None:
            values[self._failures.at(places)[0] @ self._has_failed > 0.5] = np.inf
        return Forecast(xs, values, deviations, xs[:, :0]), weights
