"""The model of a function that is smooth, or whose `Terms` declare its kinks: one stencil for all columns."""

from __future__ import annotations

import numpy as np

from .._engine import Sample, Step
from .._linalg import Array
from .._subproblem.merit import Model
from .function import Function
from .hessians import Hessians
from .stencil import Derivatives, assume_stencil, is_as_expected, take_stencil


class UpperModel:
    """It answers the same questions as a `Bundle`. Only the diagonal of each Hessian is measured."""

    def __init__(self, function: Function, at: Sample) -> None:
        self.function, self.form = function, function.composition(at)
        stencil = take_stencil(function, at, None)
        self.stencil, self.derivatives = stencil.refitted(stencil.no_curvature())
        self._columns, self._multipliers, self._shares = stencil.base, np.zeros(self.form.constraints), np.empty(0)
        self.is_central = self._is_quadratic = True

    def move(self, function: Function, at: Sample) -> None:
        hessians = self.derivatives.hessians
        change = hessians @ (at.x - self.stencil.centre.x)
        expected = Derivatives(self.derivatives.gradients + change, hessians)
        assumed = assume_stencil(function, at, expected, change) if self._is_quadratic else None
        self.function, self.stencil = function, assumed or take_stencil(function, at, self.derivatives)
        self._adopt(hessians)
        self._is_quadratic = is_as_expected(self.derivatives.gradients, expected.gradients, change, self.stencil)
        self._columns, self.is_central = self.stencil.base, False

    def centre(self, in_full: bool) -> None:
        """Measure the diagonal again, which makes the differences central; or all second derivatives."""
        self.stencil, self.derivatives = self.stencil.refitted(self.derivatives.hessians.aimed_at(self._weights))
        if in_full:
            self._adopt(self.stencil.with_mixed(self.derivatives.hessians))
        self.is_central = True

    def _adopt(self, hessians: Hessians) -> None:
        self.derivatives = Derivatives(self.stencil.gradients(hessians), hessians)

    @property
    def errors(self) -> Array:
        return self.stencil.noise

    @property
    def width(self) -> float:
        return self.stencil.width

    def model(self, at: Sample, h: Array) -> Model:
        self._columns = self.function.columns(at)
        return self.form.model(self._columns, self.derivatives.gradients, h)

    def weigh(self, step: Step) -> None:
        self._multipliers, self._shares = step.multipliers, step.shares

    @property
    def _weights(self) -> Array:
        return self.form.weights(self._columns, self._multipliers, self._shares)

    def gradient(self) -> Array:
        return self._weights @ self.derivatives.gradients

    def hessian(self) -> Array:
        return self.form.hessian(self._weights, self.derivatives.gradients, self.derivatives.hessians)

    def lagrangian(self, points: Array) -> Array:
        """With the multipliers of the last step, it is smooth."""
        columns, squared = self.function.near(self.stencil.centre, self.function.place(points)), self.form.squared
        rises = columns - self._columns
        return rises @ self._weights + (rises[:, squared] ** 2).sum(axis=1)

    def is_too_rough_for(self, step: Step) -> bool:
        """Whether remembered curvature accounts for much of the decrease, which central differences would mend."""
        return not self.is_central and self.stencil.correction(self.derivatives) * step.length > 0.3 * step.decrease > 0

    def blur(self) -> float:
        return 0.0

    def pieces_at(self, trial: Sample) -> Array:
        return self.form.piece_values(self.function.columns(trial))
