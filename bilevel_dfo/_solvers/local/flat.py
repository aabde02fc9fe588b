"""Minima without curvature, such as that of x^4. There a second difference tells only the width of its stencil."""

from __future__ import annotations

import numpy as np

from ..._engine import Sample
from ..._linalg import TINY, Array, largest, norm, row_norms
from ..._models.function import Function
from ..._models.hessians import quadratic_forms
from ..._models.noise import CLEAR, PRECISE, SIGNIFICANT
from ..._models.quadratic import QuadraticModel
from ..._models.stencil import take_stencil
from ..._verdict.evidence import Evidence
from ..._verdict.remaining_gain import REACH

ROOM = 1e-3  # in units: a direction with less ends at a face, and is not flat
STEEPER = 5.0  # times what its curvature predicts: a rise farther out that shows a term of higher order
RESOLVED = 10.0  # stencil widths from the minimum: there the curvature holds across the stencil
LEFT = 1e-2  # of what a leap has gained: a larger decrement at its end shows that it missed the minimum


def flat_direction(model: QuadraticModel) -> Array | None:
    """The stencil's weakest direction, if the function rises along it much faster than its curvature says."""
    stencil, steps = model.stencil, model.stencil.steps
    slopes, bends = _along_steps(model)
    has_room = model.function.region.room(stencil.centre.x, steps) * row_norms(steps) >= ROOM
    is_level = has_room & (slopes <= PRECISE * bends + CLEAR * stencil.errors[0])
    if model.multipliers.any() or model.form.entries or not is_level.any():
        return None
    weakest = steps[np.argmin(np.where(is_level, bends / row_norms(steps) ** 2, np.inf))]
    _, found, expected, noise = stencil.bend_along(weakest, model.derivatives)
    return weakest if found[0] > STEEPER * max(expected[0], noise[0]) else None


def beside(function: Function, at: Sample, last_step: Array, offset: float) -> Sample:
    """The point at `offset` back along `last_step`; `at` if there is none."""
    if not (last_step.any() and np.isfinite(last_step).all()):
        return at
    aside = function.region.project(at.x - offset * last_step / norm(last_step))
    return at if aside is None or (sample := function.sample(aside)).failed else sample


def is_resolved(model: QuadraticModel) -> bool:
    slopes, bends = _along_steps(model)
    return not len(slopes) or largest(slopes) > RESOLVED * largest(bends)


def weigh_flat_minimum(model: QuadraticModel, end: Sample) -> Evidence:
    """The decrement along each axis at the `end` of a leap from the centre of `model`, against what that has gained."""
    stencil = take_stencil(model.function, end, model.derivatives, model.hessian())
    hessians = stencil.with_diagonal(model.derivatives.hessians)
    slopes, bends = stencil.steps @ stencil.gradients(hessians)[0], hessians.along(stencil.steps)[:, 0]
    slopes[(slopes > 0) & (model.function.region.room(end.x, -stencil.steps) < 1)] = 0
    slopes = np.maximum(np.abs(slopes) - SIGNIFICANT * stencil.errors[0], 0)
    gains = np.minimum(slopes**2 / np.maximum(2 * bends, TINY), slopes * REACH / row_norms(stencil.steps))
    return Evidence(float(gains.sum()), stencil.errors[0], LEFT * abs(model.stencil.centre.f - end.f))


def _along_steps(model: QuadraticModel) -> tuple[Array, Array]:
    """The sizes of the objective's first and second differences."""
    steps, known = model.stencil.steps, model.derivatives
    return np.abs(steps @ known.gradients[0]), np.abs(quadratic_forms(known.hessians.matrices[:1], steps)[:, 0])
