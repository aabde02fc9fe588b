"""The reduced function near an iterate: models of fu and of the follower, kept apart and composed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._engine import Sample, Step
from ..._linalg import TINY, Array, largest, norm
from ..._models.bundle import Bundle
from ..._models.function import Function
from ..._models.hessians import quadratic_forms
from ..._models.kinks import find_kink, find_kink_in_corner
from ..._models.noise import CLEAR, SIGNIFICANT
from ..._models.quadratic import QuadraticModel
from ..._models.secant import POSITIVE, QuasiNewton
from ..._models.stencil import Stencil
from ..._subproblem.merit import Merit
from ..._subproblem.polytope import Polytope
from ..._verdict.remaining_gain import STIFF, curvature_range
from .branches import Branches, Point
from .follower import EXACT
from .measurement import Face, Lagrangian, Measurement, measure
from .sensitivity import Sensitivity
from .subproblem import ResponseRegion
from .tangent import Tangent

INEXACT_SHARE = 0.05  # of the predicted decrease, which the follower's error may change fu by (section 4.1.2)
SPOILING = 4 * INEXACT_SHARE  # the same, from which the iterate is solved again: it would move the ratio too far
LOOSEST = 0.02  # of the step: the largest error of a lower solve
CHEAP = 1.5  # probes: if all the follower's second derivatives cost no more, they are measured at each step
FAR_OFF = 0.5  # a probe that corrects them by this share has them measured anew
WIDE = 3e-4  # in units: from this width, the bias of one-sided differences can decide a step
UPPER_WIDTH = 1e-4  # in units: the most for which fu's stencil counts in that; the follower's sets the bias
ROUGH_SLOPES = 0.3  # of a step's decrease: if the bias of one-sided differences may be more, they are made central
SOFTENING = 0.8  # of the curvature along a step whose ratio was near 2, the most that a quadratic allows


class ReducedModel:
    """An iteration costs a few stencils in [x, y], rather than a lower solve for each upper variable."""

    def __init__(self, branches: Branches, point: Point) -> None:
        self.branches, self.problem, self.point = branches, branches.problem, point
        self.merit, self._quasi_newton = Merit(), QuasiNewton()
        self.measured: Measurement | None = None
        self._model_upper()
        self.sensitivity = Sensitivity(branches.follower, point.response)
        self.tangent = Tangent(self.sensitivity.conditions(), self.problem.nu)
        self._measure_follower()
        if self.sensitivity.check_quadratic() and isinstance(self.upper, QuadraticModel):
            self._measure_own_curvature(self.upper)
        self.is_behind = False  # whether `point` has moved on, and the models have yet to follow

    @property
    def at(self) -> Sample:
        return Sample(self.point.response.z, self.point.values)

    @property
    def width(self) -> float:
        return max(self.sensitivity.stencil.width, min(self.upper.width, UPPER_WIDTH))

    @property
    def follower_has_kinks(self) -> bool:
        """Whether fl has shown a kink, so that its optimality conditions no longer describe its answer."""
        return self.branches.follower.noise.has_kinks

    def _function(self) -> Function:
        return self.problem.function(self.problem.upper, self.branches.noise, self.point.response.z)

    def _model_upper(self) -> None:
        at = self.at
        self.upper, self._z, self.measured = _model_of(self._function(), at), at.x, None
        self._extra_h = np.zeros((len(at.x), len(at.x)))  # what the upper model's own Hessian lacks, along the surface
        self._extra_g = np.zeros(len(at.x))  # the same for its gradient, where that was measured

    def finds_kink_on(self, move: Array) -> bool:
        """Whether fu or a constraint has an unknown kink on `move`. If so, a bundle models them from now on."""
        return self._finds_kink(lambda stencil: find_kink(stencil.function, self.at, move, stencil.errors))

    def finds_kink_in_corner(self) -> bool:
        """The same through the corner that `point` is in. `holds_corner` proves nothing here, as it holds y still."""
        return self._finds_kink(find_kink_in_corner)

    def _finds_kink(self, test: Callable[[Stencil], bool]) -> bool:
        if is_found := isinstance(self.upper, QuadraticModel) and test(self.upper.stencil):
            self._model_upper()
        return is_found

    def gains_piece(self, sample: Sample, step: Step, ratio: float) -> bool:
        """Whether `sample` lies on a piece of fu that the bundle lacked, and now has."""
        return isinstance(self.upper, Bundle) and self.upper.gains_piece(sample, step, ratio, self.merit)

    def _measure_follower(self) -> None:
        self.sensitivity.measure()
        self._linearise()
        least, most = curvature_range(self.tangent.lower_hessian)
        if most > STIFF * least:  # differences across a valley err most; now it is known how to stay in it
            self.sensitivity = Sensitivity(self.branches.follower, self.point.response)
            self.sensitivity.measure()
            self._linearise()

    def _linearise(self) -> None:
        """A reduced Hessian that was measured stays, however the estimate of the surface changes."""
        self.sensitivity.remember()
        old, self.tangent = self.tangent, Tangent(self.sensitivity.conditions(), self.problem.nu)
        self._is_central, self._extra_g = False, 0 * self._extra_g
        if self.measured is not None and self.tangent.is_on_piece_of(old):
            self._set_hessian(*self.tangent.frame, self._carried(old))

    def hessian(self) -> Array:
        return self.upper.hessian() + self._extra_h

    def _carried(self, old: Tangent) -> Array:
        """The reduced Hessian along the `old` surface, in the coordinates of the present one."""
        basis = old.frame[0] @ (old.frame[1] @ self.tangent.frame[0])
        return basis.T @ self.hessian() @ basis

    def _set_hessian(self, basis: Array, coordinates: Array, h: Array) -> None:
        self._extra_h = self._extra_h + coordinates.T @ (h - basis.T @ self.hessian() @ basis) @ coordinates

    def _measure_own_curvature(self, upper: QuadraticModel) -> None:
        """A quadratic follower responds linearly, so the reduced Hessian is fu's own, and takes calls of fu alone."""
        self.step(1.0, self.problem.leader)
        g, z = upper.gradient(), self.point.response.z
        face = Face.at(self.tangent, self.problem.leader, self.point.x, np.empty((0, len(z))), g, 0.0)
        if len(face.coordinates) > 1 and not upper.function.noise.matters:
            resolution = largest(self.problem.resolution)
            found = measure(face, z, upper.lagrangian, g, self.hessian(), upper.errors[0], resolution, is_random=False)
            self._set_hessian(face.basis, face.coordinates, found.hessian)

    def adopt(self, found: Measurement) -> None:
        face, self.measured = found.face, found
        self._set_hessian(face.basis, face.coordinates, found.hessian)
        self._extra_g = (found.gradient - self.upper.gradient() @ face.basis) @ face.coordinates

    def follow(self) -> None:
        """Bring the models to `point`."""
        old, upper, at, follower = self.tangent, self.upper, self.at, self.branches.follower
        old_g, move, self._z, self.is_behind = upper.gradient(), at.x - self._z, at.x, False
        if isinstance(upper, QuadraticModel):
            upper.move(self._function(), at)
            g = upper.gradient()
        else:
            upper.function, g = replace(self._function(), terms=None), old_g + upper.hessian() @ move
        self.sensitivity = sensitivity = Sensitivity(follower, self.point.response, self.sensitivity)
        is_cheap = sensitivity.cost_of_measuring <= CHEAP
        if is_cheap or sensitivity.probe(Tangent(sensitivity.conditions(), self.problem.nu).adjoint(g)) > FAR_OFF:
            self._measure_follower()
        else:
            self._linearise()
        self.measured = self.measured if self.measured and self.measured.holds_at(at.x) else None
        basis, coordinates = self.tangent.frame
        if self.measured is None and norm(coordinates @ move) > self.width and self.tangent.is_on_piece_of(old):
            # Only the curvature along the surface can be learned from steps along it.
            h, change = self._carried(old), (g - old.reduced(old_g)) @ basis
            self._set_hessian(basis, coordinates, self._quasi_newton.updated(h, coordinates @ move, change))

    def step(self, radius: float, leader: Polytope) -> Step:
        model = self.upper.model(self.at, self.hessian())
        self.model = replace(model, g=model.g + self._extra_g)
        self.subproblem = ResponseRegion(self.tangent.conditions, leader, self.point.x, radius)
        self.merit.margin = self.branches.noise.margin()
        step = self.merit.step(self.model, self.subproblem)
        self.upper.weigh(step)
        return step

    def refine(self, step: Step) -> bool:
        """Make the models as exact as `step` needs; say whether they changed."""
        is_biased = self._bias() * step.length > ROUGH_SLOPES * step.decrease
        if changed := is_biased and self.width > WIDE and not self._is_central:
            self.sensitivity.probe(self.tangent.adjoint(self.upper.gradient()), both_sides=True)
            self._linearise()
            self._is_central = True
        # An incumbent that looks better than it is would defeat every step (Ehrhardt and Roberts, 2021).
        if self.error_in_merit(self.point.response.error) > max(SPOILING * step.decrease, self.noise()):
            changed = self.sharpen(self.accuracy_for(step), step.length) or changed
        return changed

    def is_held_by_biased_slope(self, face: Face) -> bool:
        """No slope off `face` is measured, and on printed values a one-sided difference may have the wrong sign."""
        is_one_sided = isinstance(self.upper, QuadraticModel) and not self.upper.is_central
        return is_one_sided and self.branches.noise.is_printed and face.basis.shape != self.tangent.frame[0].shape

    def centre(self, in_full: bool) -> None:
        """Measure fu's own curvature again. Steps along the follower's ties need all of it, having no other."""
        if not isinstance(upper := self.upper, QuadraticModel):
            return
        old, in_full = upper.hessian(), in_full or self.tangent.has_ties
        stencil, derivatives = upper.stencil.refitted(upper.aimed())
        upper.adopt(stencil, stencil.with_mixed(derivatives.hessians) if in_full else derivatives.hessians, True)
        basis, coordinates = self.tangent.frame
        self._extra_h = coordinates.T @ basis.T @ (self._extra_h + old - upper.hessian()) @ basis @ coordinates
        if in_full:
            self._extra_h, self._quasi_newton = 0 * self._extra_h, QuasiNewton()

    def sharpen(self, accuracy: float, allowed: float = 0.0) -> bool:
        """Solve the lower level at `point` again; say whether it moved by so much that the models had to follow."""
        if not (sharper := self.branches.sharpen(self.point, accuracy)).failed:
            self.point = sharper
        has_moved = norm(self.point.response.z - self._z) > max(allowed, CLEAR * self.width)
        if has_moved and not self.follower_has_kinks:
            self.follow()
        return has_moved

    def confirm_follower(self) -> None:
        """Its answer, and all its second derivatives: steps correct only those that the gradient rests on."""
        old, has_followed = self.point.response, self.sharpen(0)
        if self.follower_has_kinks:
            return
        if not has_followed and self.point.response is not old:
            self.sensitivity = Sensitivity(self.branches.follower, self.point.response)
        self._measure_follower()

    def remeasure(self) -> None:
        """All that the gradient rests on."""
        self.measured = None
        self.confirm_follower()
        if isinstance(self.upper, QuadraticModel) and not self.follower_has_kinks:
            self.retake_upper()
            self.centre(in_full=False)

    def retake_upper(self) -> None:
        if isinstance(self.upper, QuadraticModel):
            self.upper.move(self._function(), self.at)
            self._z = self.at.x

    def soften(self, move: Array) -> None:
        """Gradients teach nothing over a step shorter than the stencil, but its value has shown less curvature."""
        push = self.model.h @ move
        if push @ move > POSITIVE * norm(push) * norm(move):
            self._extra_h = self._extra_h - SOFTENING * np.outer(push, push) / (push @ move)

    def lagrangians(self, g: Array, accuracy: float) -> Iterator[tuple[Lagrangian, float]]:
        """The leader's Lagrangian at the follower's true answer, for points on the tangent; and its noise.

        The cheap way comes first. It needs two given calls for each point, whereas a solve steps round those that fail.
        """
        answer, follower, own = self.point.response, self.branches.follower, self.upper.lagrangian
        if (pull := self.sensitivity.pull(self.tangent.adjoint(g))) is not None:
            yield lambda points: own(points) + pull[0](points - answer.z), self.noise() + pull[1]

        def solved(points: Array) -> Array:
            ends = [self.branches.along(answer, z, accuracy) if (z != answer.z).any() else answer for z in points]
            values, exists = np.full(len(ends), np.nan), [end.exists for end in ends]
            values[exists] = own(np.array([end.z for end in ends])[exists])
            return values

        yield solved, self.noise() + self.error_in_merit(max(follower.finest, accuracy))

    def _gradients_in_y(self) -> Array:
        g = self.upper.gradient() if self.model.pieces else self.model.g
        return np.concatenate([g[None], self.model.a])[:, self.problem.nu :]

    def error_in_merit(self, error: float) -> float:
        """What an error in the follower's answer does to the leader's merit."""
        nu, model = self.problem.nu, self.model
        slopes = np.linalg.norm(self._gradients_in_y() @ self.tangent.free, axis=1)
        slopes[0] += largest(model.pieces.gradients[:, nu:] @ self.tangent.free) if model.pieces else 0
        return self.merit.noise(slopes) * error + largest(model.h[nu:, nu:]) * error * error

    def accuracy_for(self, step: Step) -> float:
        """Section 4.1.2, with the constants that the models supply."""
        loosest = LOOSEST * min(step.length, 1.0)
        share = max(INEXACT_SHARE * step.decrease, self.noise() / SIGNIFICANT) / max(self.error_in_merit(loosest), TINY)
        return max(loosest * min(share, 1.0), EXACT)

    def noise(self) -> float:
        """The least change in merit that means anything."""
        rounding = self.model.change_within(largest(self.problem.resolution) * len(self._z))
        return self.merit.noise(self.upper.errors) + self.answer_noise() + rounding

    def answer_noise(self) -> float:
        """The part of it that the noise of fl makes, by misplacing the answer."""
        nu, free = self.problem.nu, self.tangent.free
        errors = self.sensitivity.answer_errors() @ free @ free.T
        first_order = np.linalg.norm(self._gradients_in_y() @ errors.T, axis=1)
        return self.merit.noise(first_order) + largest(quadratic_forms(self.model.h[None, nu:, nu:], errors))

    def slope_error(self) -> float:
        """The error that one-sided differences and noise leave in the gradient."""
        return self._bias() + SIGNIFICANT * self.noise() / max(self.width, TINY)

    def slope_change(self, step: Step) -> float:
        """The most by which `step` may change the gradient in any direction, by the Cauchy-Schwarz inequality."""
        basis, h = self.tangent.frame[0], self.model.h
        return float(np.sqrt(curvature_range(basis.T @ h @ basis)[1] * abs(step.move @ h @ step.move)))

    def _bias(self) -> float:
        """That of the follower's second differences along the adjoint."""
        return self.width * self.model.steepness * (self.width if self._is_central else 1.0)


def _model_of(function: Function, at: Sample) -> QuadraticModel | Bundle:
    """A bundle once a kink has shown, as it may on this stencil; but it has no patch where calls fail all round."""
    if not function.noise.has_kinks:
        smooth = QuadraticModel.at(function, at)
        if not function.noise.has_kinks:
            return smooth
    return bundle if (bundle := Bundle(function, at)).patches else QuadraticModel.at(function, at)
