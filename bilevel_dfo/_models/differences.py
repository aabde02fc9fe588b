"""Slopes without curvature, for when there are too many functions to keep a Hessian of each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._engine import Sample
from .._linalg import ULPS, Array
from .._subproblem.directions import second_factors
from .._subproblem.polytope import Polytope
from .function import Function
from .stencil import WIDEST, Stencil

COARSE = 1e-5  # a relative error from which forward differences lose more than central ones cost


def difference_width(relative_error: float, is_central: bool, least: float = 0.0) -> float:
    """The step at which noise and truncation err alike, if the error is given relative to the change over a unit."""
    error = max(relative_error, ULPS)
    return max(min((3 * error) ** (1 / 3) if is_central else 2 * error**0.5, WIDEST), least)


@dataclass(frozen=True)
class Differences:
    steps: Array
    is_central: bool

    def moves(self, region: Polytope, z: Array) -> Array:
        steps = self.steps
        return np.concatenate([steps, second_factors(region, z, steps) * steps]) if self.is_central else steps

    def slopes(self, function: Function, at: Sample) -> tuple[Array, bool]:
        """A row for each column of `function`, and whether no direction was lost to failed points."""
        if self.is_central:  # one batch
            function.near(at, function.place(at.x + self.moves(function.region, at.x)))
        stencil = Stencil.take(function, at, self.steps, np.zeros(0))
        rises = stencil.rises
        if self.is_central:
            t = second_factors(function.region, at.x, stencil.steps)
            second = function.near(at, function.place(at.x + t * stencil.steps)) - stencil.base
            rises = np.where(np.isfinite(second), (t * t * rises - second) / (t * t - t), rises)
        return (stencil.dual @ rises).T, stencil.complete
