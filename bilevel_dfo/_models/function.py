"""What a model is made of: values at batches of points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._engine import Sample
from .._linalg import Array, irregular
from .._subproblem.directions import feasible_directions
from .._subproblem.polytope import Polytope
from .noise import Noise
from .terms import Composition

NOISE_REACH = 0.3  # in units: the longest line on which noise is measured


@dataclass(frozen=True)
class Function:
    """An objective with its nonlinear constraints, on a polytope.

    Models are made of its columns: the objective, or the smooth part of its `Terms`; the constraints; and the entries.
    """

    evaluate: Callable[[Array], Array]  # rows of [objective, constraints]
    region: Polytope
    noise: Noise
    known_gradients: Callable[[Array], Array] | None = None  # of those; NaN where unknown
    length: float = 1.0  # over which the curvature changes by its own size
    onto: Callable[[Array], Array] | None = None  # makes points fit to evaluate, if `region` is not exact
    terms: tuple[Composition, Callable[[Array], Array]] | None = None  # of `Terms`, with the rows of their columns
    resolution: float = 0.0  # the least move that it can see

    def composition(self, at: Sample) -> Composition:
        return self.terms[0] if self.terms else Composition(len(at.values) - 1)

    def columns(self, at: Sample) -> Array:
        """It is known, and costs no call."""
        return self.terms[1](at.x[None])[0] if self.terms else at.values

    def place(self, points: Array) -> Array:
        return self.region.clip(points) if self.onto is None else self.onto(points)

    def sample(self, z: Array) -> Sample:
        z = self.place(z[None])
        return Sample(z[0], self.evaluate(z)[0])

    def near(self, centre: Sample, points: Array) -> Array:
        """The columns at `points` next to `centre`, which also show how they were printed."""
        if not len(points):
            return np.empty((0, len(self.columns(centre))))
        values = (self.terms[1] if self.terms else self.evaluate)(points)
        self.noise.observe(values[:, 0])
        return values

    def measure_noise(self, at: Sample) -> None:
        directions = np.concatenate(feasible_directions(self.region, at.x, NOISE_REACH))
        weights = irregular(len(directions))
        reach = NOISE_REACH * weights @ directions / max(weights.sum(), 1)
        start = Sample(at.x, self.columns(at))
        self.noise.measure(lambda points: self.near(at, self.place(points)), start, reach, at.f, self._snap)

    def _snap(self, z: Array) -> Array:
        return self.place(z[None])[0] if self.resolution else z
