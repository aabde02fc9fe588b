"""Slopes without curvature, for when there are too many functions to keep a Hessian of each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._engine import Sample
from .._linalg import EPS, Array, irregular
from .._subproblem.directions import feasible_directions
from .._subproblem.polytope import Polytope
from .function import Function
from .stencil import WIDEST, Stencil, even_steps

COARSE = 1e-5  # a relative error from which forward differences lose more than central ones cost


def difference_width(relative_error: float, is_central: bool, resolution: float) -> float:
    """The step at which noise and truncation err alike, if the error is given relative to the change over a unit."""
    error = max(relative_error, 4 * EPS)
    return max(min((3 * error) ** (1 / 3) if is_central else 2 * error**0.5, WIDEST), 16 * resolution)


@dataclass(frozen=True)
class Differences:
    steps: Array
    is_central: bool

    @classmethod
    def within(cls, region: Polytope, z: Array, width: float, is_central: bool) -> Differences:
        return cls(even_steps(region, z, width), is_central)

    def _factors(self, region: Polytope, z: Array) -> Array:
        """Each second point lies opposite the first or, if there is no room, twice as far."""
        return np.where(region.room(z, -self.steps) >= 1, -1.0, 2.0)[:, None]

    def moves(self, region: Polytope, z: Array) -> Array:
        return np.concatenate([self.steps, self._factors(region, z) * self.steps]) if self.is_central else self.steps

    def slopes(self, function: Function, at: Sample) -> tuple[Array, bool]:
        """A row for each column of `function`, and whether no direction was lost to failed points."""
        if self.is_central:  # one batch
            function.near(at, function.place(at.x + self.moves(function.region, at.x)))
        stencil = Stencil.take(function, at, self.steps, np.zeros(0))
        rises = stencil.rises
        if self.is_central:
            t = Differences(stencil.steps, True)._factors(function.region, at.x)
            second = function.near(at, function.place(at.x + t * stencil.steps)) - stencil.base
            rises = np.where(np.isfinite(second), (t * t * rises - second) / (t * t - t), rises)
        return (stencil.dual @ rises).T, stencil.complete


def is_kinked(function: Function, at: Sample, width: float, weights: Array, error: float) -> bool:
    """Whether a mix of the columns has a kink within `width`: a smooth bend grows 16-fold on a line 4 times as long."""
    free = feasible_directions(function.region, at.x, 4 * width)[0]
    if not len(free):
        return False
    line = width * irregular(len(free)) @ free / irregular(len(free)).max()
    line *= min(1.0, function.region.room(at.x, np.array([line, -line])).min() / 4)
    rises = (function.near(at, function.place(at.x + np.outer([-1, 1, -4, 4], line))) - function.columns(at)) @ weights
    near, far = rises[:2].sum(), rises[2:].sum()
    return bool(abs(near) > 30 * error and abs(far) < 8 * abs(near))
