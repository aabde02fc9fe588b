"""The model of a function that is smooth, or whose `Terms` declare its kinks: one stencil for all columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._engine import Sample, Step
from .._linalg import TINY, Array, irregular, largest, norm, row_norms
from .._subproblem.directions import feasible_directions
from .._subproblem.merit import Model
from .._subproblem.stationarity import fit_multipliers
from .function import Function
from .hessians import Hessians, quadratic_forms
from .kinks import dips_in_corner, find_kink, find_kink_in_corner, holds_corner
from .secant import secant_update, weighted_update
from .stencil import Derivatives, Stencil, plan_steps, take_stencil
from .terms import Composition

QUADRATIC = 3e-5  # the relative error of measured curvature: a function that follows it so well is quadratic
FORESEEN = 10 * QUADRATIC  # the same for a value at the end of a long step, where the errors of all directions add up
NEARLY_ACTIVE = 1e-3  # in units: a constraint that is as near has been met by a step, up to its bend
BLURRED = 15.0  # noise levels: a second difference below this is at least a sixth noise
MISS = 5.0  # noise levels: what rounding adds to a prediction that is made of a few differences


@dataclass(eq=False)
class QuadraticModel:
    """Slopes are measured at each iterate, and curvature is remembered. It answers the same questions as a `Bundle`."""

    stencil: Stencil
    derivatives: Derivatives
    columns: Array  # at the point of the last subproblem
    multipliers: Array  # of the constraints in that subproblem
    shares: Array  # the same for the pieces
    is_central: bool = True  # whether the diagonal was measured on this stencil, which makes its differences central
    is_quadratic: bool = True  # whether the slopes have changed as the curvature predicts

    @staticmethod
    def at(function: Function, at: Sample) -> QuadraticModel:
        """Only the diagonal of each Hessian is measured. A kink at `at` is noted in the record of the noise."""
        stencil = take_stencil(function, at, None)
        stencil, derivatives = stencil.refitted(stencil.no_curvature())
        model = QuadraticModel(stencil, derivatives, stencil.base, np.zeros(len(at.values) - 1), np.empty(0))
        was_presumed = function.noise.is_presumed and not function.noise.matters
        is_smooth = not model.lies_on_kink()
        # The search for a kink measures the noise, which the stencil may then prove too narrow for.
        return QuadraticModel.at(function, at) if was_presumed and is_smooth and function.noise.matters else model

    @property
    def function(self) -> Function:
        return self.stencil.function

    @property
    def form(self) -> Composition:
        return self.function.composition(self.stencil.centre)

    @property
    def errors(self) -> Array:
        return self.stencil.noise

    @property
    def width(self) -> float:
        return self.stencil.width

    @property
    def weights(self) -> Array:
        """Of the columns in the Lagrangian."""
        return self.form.weights(self.columns, self.multipliers, self.shares)

    def gradient(self) -> Array:
        return self.weights @ self.derivatives.gradients

    def hessian(self) -> Array:
        return self.form.hessian(self.weights, self.derivatives.gradients, self.derivatives.hessians)

    def model(self, at: Sample, h: Array) -> Model:
        self.columns = self.stencil.base if at is self.stencil.centre else self.function.columns(at)
        return self.form.model(self.columns, self.derivatives.gradients, h)

    def weigh(self, step: Step) -> None:
        self.multipliers, self.shares = step.multipliers, step.shares

    def fit_multipliers(self) -> None:
        """From the slopes here. Those of the last subproblem may have been shared with faces that it ran into."""
        at, region, model = self.stencil.centre, self.function.region, self.model(self.stencil.centre, np.empty(0))
        if (near := model.c > -max(self.width, NEARLY_ACTIVE) * row_norms(model.a)).any():
            rows = np.concatenate([model.a[near], region.faces(at.x)]) @ region.hull
            sizes, self.multipliers = np.maximum(row_norms(rows), TINY), np.zeros(len(near))
            forces = fit_multipliers(rows / sizes[:, None], model.g @ region.hull)[0] / sizes
            self.multipliers[near] = forces[: near.sum()]

    def aimed(self) -> Hessians:
        """The curvature, ready to learn more of that which the next steps need."""
        return self.derivatives.hessians.aimed_at(self.weights)

    def adopt(self, stencil: Stencil, hessians: Hessians, is_central: bool = False) -> None:
        self.stencil, self.columns, self.is_central = stencil, stencil.base, is_central
        self.derivatives = Derivatives(stencil.gradients(hessians), hessians)

    def move(
        self,
        function: Function,
        at: Sample,
        axes: Array | None = None,
        shift: Array | float = 0.0,
        planned: Array | None = None,
    ) -> None:
        """To `at`. A function that has been quadratic gets one call to show that it still is, in place of a stencil.

        `shift` is how the gradients of `function` are expected to differ from those of the last one. `axes` and
        `planned` are those of `take_stencil`.
        """
        hessians = self.derivatives.hessians
        turn = hessians @ (at.x - self.stencil.centre.x)
        expected = Derivatives(self.derivatives.gradients + turn + shift, hessians)
        change = np.abs(turn) + np.abs(shift)
        assumed = _assume_stencil(function, at, expected, change, axes) if self.is_quadratic else None
        self.adopt(assumed or take_stencil(function, at, self.derivatives, axes, planned), hessians)
        self.is_quadratic = _is_as_expected(self.derivatives.gradients, expected.gradients, turn + shift, self.stencil)

    def learn_curvature(self, move: Array, old_gradients: Array) -> None:
        """From the change in slope over `move`, as far as it shows through the noise."""
        hessians = self.aimed()
        if norm(move) > self.width and not self.stencil.is_assumed:
            residuals = self.stencil.credible(self.stencil.gradients(hessians) - old_gradients - hessians @ move)
            matrices = weighted_update(hessians.matrices, move, hessians.gather(residuals.T).T, move)
            matrices[0] = secant_update(hessians.objective, move, residuals[0])
            hessians = hessians.with_matrices(matrices)
        self.adopt(self.stencil, hessians)

    def lies_on_kink(self) -> bool:
        """A stencil across a kink finds a curvature that is gone at a point farther out."""
        stencil = self.stencil
        if (move := stencil.overstated_bend(self.derivatives)) is None:
            return False
        # At the end of a line a kink looks like a jump, so the line keeps to the faces, where it can go both ways.
        along = feasible_directions(self.function.region, stencil.centre.x, 2 * stencil.width)[0]
        return find_kink(self.function, stencil.centre, move @ along.T @ along if len(along) else move, stencil.errors)

    def hides_kink_in_corner(self) -> bool:
        """Whether one runs through the corner that the stencil is in, and may lead down from there."""
        stencil = self.stencil
        return dips_in_corner(stencil) and not holds_corner(stencil, self.weights) and find_kink_in_corner(stencil)

    def is_blurred(self) -> bool:
        """Whether fresh noise drowns the second differences, and neither faces nor constraints hold the answer."""
        if not self.function.noise.is_random:
            return False
        stencil, least = self.stencil, BLURRED * self.errors[0]
        is_held = (stencil.is_edge & (stencil.rises[:, 0] > least)).all() or self.multipliers.any()
        return not is_held and largest(quadratic_forms(self.hessian()[None], stencil.steps)) < least

    def lagrangian(self, points: Array) -> Array:
        """With the multipliers of the last step, it is smooth."""
        rises = self.function.near(self.stencil.centre, self.function.place(points)) - self.columns
        return rises @ self.weights + (rises[:, self.form.squared] ** 2).sum(axis=1)

    def value_error(self) -> float:
        return 0.0

    def pieces_at(self, trial: Sample) -> Array:
        return self.form.piece_values(self.function.columns(trial))


def _assume_stencil(
    function: Function, at: Sample, expected: Derivatives, change: Array, axes: Array | None
) -> Stencil | None:
    """The stencil of a quadratic function, for one call that checks it; None if the gradients are not as `expected`.

    They have been predicted to move by `change`, and are as uncertain as that.
    """
    errors = expected.errors(function, at)
    steps = plan_steps(function, at.x, expected, errors, axes)
    if len(steps) < 2 or function.noise.matters or function.resolution or function.noise.is_stale(at.f):
        return None
    weights = irregular(len(steps))
    point = function.place((at.x + 2 * weights @ steps / weights.sum())[None])
    moves = np.concatenate([point - at.x, steps])
    rises = moves @ expected.gradients.T + 0.5 * expected.hessians.along(moves)
    miss = np.abs(function.near(at, point)[0] - function.columns(at) - rises[0])
    allowed = MISS * errors + QUADRATIC * norm(moves[0]) * row_norms(change) / len(at.x) ** 0.5
    return Stencil(function, at, steps, rises[1:], errors, is_assumed=True) if (miss <= allowed).all() else None


def _is_as_expected(found: Array, expected: Array, change: Array, stencil: Stencil) -> bool:
    """Whether gradients that were predicted to move by `change` have done so, as those of a quadratic do."""
    miss = row_norms((found - expected) @ stencil.steps.T)
    allowed = MISS * stencil.errors * len(stencil.steps) + QUADRATIC * row_norms(change @ stencil.steps.T)
    return bool((miss <= allowed).all())
