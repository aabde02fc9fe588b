"""The upper search for a smooth follower: models of fu and of the follower, kept apart and composed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._engine import Sample, Search, Step
from .._follower.branches import Branches, Point, coincide
from .._follower.feasibility import joint_function
from .._follower.sensitivity import Sensitivity
from .._follower.tangent import Tangent
from .._linalg import TINY, Array, largest, norm
from .._models.bundle import Bundle
from .._models.composite import Composite
from .._models.function import Function
from .._models.kinks import look_for_kink
from .._models.secant import QuasiNewton
from .._models.stencil import quadratic_forms
from .._search.bundle import EXPLAINED
from .._search.newton import FRESH, KINK_SUSPICION, RESTART_RADIUS, TIE
from .._subproblem.failed_bounds import FailedBounds
from .._subproblem.merit import Merit
from .._verdict.evidence import Evidence, Obstacle
from .._verdict.remaining_gain import REACH, STIFF, binding_rows, curvature_range, weigh_step
from .response_region import ResponseRegion
from .rivals import Ties
from .surface import Face, Measurement, measure

INEXACT_SHARE = 0.05  # of the predicted decrease, which the follower's error may change fu by (section 4.1.2)
MODEL_ERROR = 100.0  # times the tolerance: a gain up to this, promised and not delivered, is the model's error
FRUITLESS_REPAIRS = 2  # in a row, after which the follower's conditions are taken not to describe the response


class AdjointSearch(Search[Point]):
    """An iteration costs a few stencils in [x, y], rather than a lower solve for each upper variable."""

    def __init__(self, branches: Branches, start: Point, final_radius: float) -> None:
        self.branches, self.problem, self.best, self._final = branches, branches.problem, start, final_radius
        self._short = final_radius**0.5  # a Newton step of this length leaves the final error
        self.merit, self.evidence, self._quasi_newton = Merit(), Evidence(), QuasiNewton()
        self._failed_bounds, self._ties = FailedBounds(len(start.x)), Ties(branches)
        self._has_moved = self._finished = self._is_last = self._has_failed = self._is_blocked = False
        self._rejections = self._null_steps = self._fruitless = 0
        self._repaired: Point | None = None
        self._confirmed = Evidence()  # of the follower's answer where the reduced function was measured
        self._measured: tuple[Array, Face, Measurement] | None = None
        self._model_upper()
        self._sensitivity = Sensitivity(branches.follower, start.response)
        self._tangent = Tangent(self._sensitivity.conditions(), self.problem.nu)
        self._measure_follower()
        if self._sensitivity.check_quadratic() and isinstance(self._upper, Composite):
            self._measure_own_curvature(self._upper)

    def _measure_follower(self) -> None:
        self._sensitivity.measure()
        self._linearise()
        least, most = curvature_range(self._tangent.lower_hessian)
        if most > STIFF * least:  # differences across a valley err most; now it is known how to stay in it
            self._sensitivity = Sensitivity(self.branches.follower, self.best.response)
            self._sensitivity.measure()
            self._linearise()

    def _model_upper(self) -> None:
        function, at = self._function(), self._sample(self.best)
        self._upper = Composite(function, at) if not function.noise.has_kinks else Bundle(function, at)
        if (
            isinstance(self._upper, Composite)
            and (move := self._upper.stencil.overstated_bend(self._upper.derivatives)) is not None
        ):
            self._upper = (
                Bundle(function, at) if look_for_kink(function, at, move, self._upper.stencil.errors) else self._upper
            )
        if isinstance(self._upper, Composite) and self._upper.errors[0] < 0.1 * function.noise.level(at.values)[0]:
            self._upper = Composite(function, at)  # it was noise, not a kink
        self._z, self._measured = at.x, None
        self._bend = np.zeros((len(at.x), len(at.x)))  # what the upper model's own Hessian lacks, along the surface
        self._tilt = np.zeros(len(at.x))  # the same for its gradient, once that is measured

    def _function(self) -> Function:
        return joint_function(self.problem, self.problem.upper, self.branches.noise, self.best.response.z)

    @staticmethod
    def _sample(point: Point) -> Sample:
        return Sample(point.response.z, point.values)

    def _linearise(self) -> None:
        """A reduced Hessian that was measured stays, however the estimate of the surface changes."""
        self._sensitivity.remember()
        old, self._tangent = self._tangent, Tangent(self._sensitivity.conditions(), self.problem.nu)
        self._is_unbiased, self._tilt = False, 0 * self._tilt
        if self._measured is not None and self._tangent.is_on_piece_of(old):
            self._set_reduced_hessian(*self._tangent.frame, self._carried(old))

    def _carried(self, old: Tangent) -> Array:
        """The reduced Hessian along the `old` surface, in the coordinates of the present one."""
        basis = old.frame[0] @ (old.frame[1] @ self._tangent.frame[0])
        return basis.T @ self._hessian() @ basis

    def _hessian(self) -> Array:
        return self._upper.hessian() + self._bend

    def _set_reduced_hessian(self, basis: Array, coordinates: Array, h: Array) -> None:
        self._bend = self._bend + coordinates.T @ (h - basis.T @ self._hessian() @ basis) @ coordinates

    def _measure_own_curvature(self, upper: Composite) -> None:
        """A quadratic follower responds linearly, so the reduced Hessian is fu's own, and takes calls of fu alone."""
        self._step(1.0)
        g, z = upper.gradient(), self.best.response.z
        face = Face.at(self._tangent, self.problem.leader, self.best.x, np.empty((0, len(z))), g, 0.0)
        if len(face.coordinates) > 1 and not upper.function.noise.matters:
            along = face.basis.T @ self._hessian() @ face.basis
            found = measure(
                face,
                lambda moves: upper.lagrangian(upper.function.place(z + moves)),
                g @ face.basis,
                along,
                upper.errors[0],
                0.0,
            )
            self._set_reduced_hessian(face.basis, face.coordinates, found.hessian)

    def _follow(self) -> None:
        """Bring the models to a new iterate."""
        old, upper, at = self._tangent, self._upper, self._sample(self.best)
        old_g, move, self._z = upper.gradient(), at.x - self._z, at.x
        if isinstance(upper, Composite):
            upper.move(self._function(), at)
            g = upper.gradient()
        else:
            upper.function, g = replace(self._function(), terms=None), old_g + upper.hessian() @ move
        self._sensitivity = sensitivity = Sensitivity(self.branches.follower, self.best.response, self._sensitivity)
        is_due = sensitivity.cost_of_measuring <= 1.5 or self.branches.follower.needs_evidence
        if is_due or sensitivity.probe(Tangent(sensitivity.conditions(), self.problem.nu).adjoint(g)) > 0.5:
            self._measure_follower()
        else:
            self._linearise()
        self._measured = self._measured if self._is_measured() else None
        basis, coordinates = self._tangent.frame
        if self._measured is None and norm(coordinates @ move) > self.width and self._tangent.is_on_piece_of(old):
            # Only the curvature along the surface can be learned from steps along it.
            h, change = self._carried(old), (g - old.reduced(old_g)) @ basis
            self._set_reduced_hessian(basis, coordinates, self._quasi_newton.updated(h, coordinates @ move, change))

    def propose(self, radius: float) -> Step | None:
        if self._finished or self.branches.follower.noise.has_kinks:
            return None
        if self._has_moved:
            self._follow()
            self._has_moved = False
        step = self._step(radius)
        if self._repaired is self.best:
            return step if step.decrease > 0 and step.length > 0 else None
        if step.length > self._short and self._refine(step):
            step = self._step(radius)
        is_feasible = self.merit.excess(self.best.values[1:]) <= 1e-6
        is_short = step.length <= self._short or (step.decrease < self._bias() * step.length and self._rejections)
        return None if (is_short and is_feasible) or not step.decrease > 0.5 * self.noise() else step

    def _step(self, radius: float) -> Step:
        model = self._upper.model(self._sample(self.best), self._hessian())
        self._model = replace(model, g=model.g + self._tilt)
        leader = self._failed_bounds.within(self.problem.leader, self.best.x) & self._ties.region(self.best)
        self._subproblem = ResponseRegion(self._tangent.conditions, leader, self.best.x, radius)
        self.merit.margin = self.branches.noise.margin()
        step = self.merit.step(self._model, self._subproblem)
        self._upper.weigh(step)
        return step

    def _refine(self, step: Step) -> bool:
        """Make the models as exact as `step` needs; say whether they changed."""
        upper, changed = self._upper, False
        if isinstance(upper, Bundle):
            is_misled = upper.doubt() > max(0.3 * step.decrease, 10 * self.noise())
            changed = is_misled and upper.renew(self._sample(self.best), step, 0.0)
        elif (
            not upper.is_central and upper.stencil.correction(upper.derivatives) * step.length > 0.3 * step.decrease > 0
        ):
            changed = self.width > 3e-4
            if changed:
                self._centre(upper)
        if (
            not self._is_unbiased
            and self.width > 3e-4
            and step.decrease < 3 * self._bias() * step.length
            and not changed
        ):
            self._sensitivity.probe(self._tangent.adjoint(upper.gradient()), both_sides=True)
            self._linearise()
            self._is_unbiased = changed = True
        # An incumbent that looks better than it is would defeat every step (Ehrhardt and Roberts, 2021).
        if self._error_in_merit(self.best.response.error) > max(4 * INEXACT_SHARE * step.decrease, self.noise()):
            changed = self._sharpen(self._accuracy_for(step), max(step.length, 10 * self.width)) or changed
        return changed

    def _centre(self, upper: Composite) -> None:
        """Measure fu's own curvature again. What was learned beside it stays, unless it belongs to a far steeper place."""
        old = upper.hessian()
        upper.centre(in_full := self._tangent.has_ties or self._fruitless > 1)
        basis, coordinates = self._tangent.frame
        self._bend = coordinates.T @ basis.T @ (self._bend + old - upper.hessian()) @ basis @ coordinates
        if in_full or largest(old) > 30 * largest(upper.hessian()):
            self._bend, self._quasi_newton = 0 * self._bend, QuasiNewton()

    def _sharpen(self, accuracy: float, allowed: float) -> bool:
        """Solve the incumbent's lower level again; follow it if it moves by more than `allowed`."""
        if not (sharper := self.branches.sharpen(self.best, accuracy)).failed:
            self.best = sharper
        if (has_moved := norm(self.best.response.z - self._z) > allowed) and not self.branches.follower.noise.has_kinks:
            self._follow()
        return has_moved

    def _gradients_in_y(self) -> Array:
        g = self._upper.gradient() if self._model.pieces else self._model.g
        return np.concatenate([g[None], self._model.a])[:, self.problem.nu :]

    def _error_in_merit(self, error: float) -> float:
        """What an error in the follower's answer does to the leader's merit."""
        nu, model = self.problem.nu, self._model
        slopes = np.linalg.norm(self._gradients_in_y() @ self._tangent.free, axis=1)
        slopes[0] += largest(model.pieces.gradients[:, nu:] @ self._tangent.free) if model.pieces else 0
        return self.merit.noise(slopes) * error + largest(model.h[nu:, nu:]) * error**2

    def _accuracy_for(self, step: Step) -> float:
        """Section 4.1.2, with the constants that the models supply."""
        loosest = 0.02 * min(step.length, 1.0)
        share = max(INEXACT_SHARE * step.decrease, 0.3 * self.noise()) / max(self._error_in_merit(loosest), TINY)
        return max(loosest * min(share, 1.0), 1e-12)

    def noise(self) -> float:
        """The least change in merit that means anything."""
        nu, free = self.problem.nu, self._tangent.free
        errors = self._sensitivity.resolution() @ free @ free.T
        first_order = np.linalg.norm(self._gradients_in_y() @ errors.T, axis=1)
        second_order = largest(quadratic_forms(self._model.h[None, nu:, nu:], errors))
        grain = largest(self.problem.grain) * len(self._z)
        rounding = grain * (self._model.steepness + grain * largest(self._model.h))
        return self.merit.noise(self._upper.errors) + self.merit.noise(first_order) + second_order + rounding

    def _bias(self) -> float:
        """The error that one-sided differences leave in the gradient."""
        return self.width * self._model.steepness * (self.width if self._is_unbiased else 1.0)

    @property
    def width(self) -> float:
        return max(self._sensitivity.stencil.width, min(self._upper.width, 1e-4))

    def attempt(self, step: Step) -> tuple[Point, float]:
        upper, z, nu = self._upper, self.best.response.z, self.problem.nu
        accuracy = 0.1 * self._final if self._is_last else self._accuracy_for(step)

        def visit(move: Array) -> Point:
            trial = self.branches.move(self.best, (z + move)[:nu], accuracy, (z + move)[nu:])
            return self._ties.kept(self.best, trial, self.merit, accuracy)

        def pieces_at(trial: Point) -> Array:
            return upper.pieces_at(self._sample(trial))

        self._is_news = (
            self._lacks_piece(upper.function.sample(z + step.move), step) if isinstance(upper, Bundle) else False
        )
        if self._is_news and self._null_steps < len(z):  # fu alone has shown the step to be wrong
            return self.best, 0.0
        trial, ratio = self.merit.attempt(
            self._model, self._subproblem, self.best, step, visit, self.noise(), pieces_at
        )
        if not trial.failed:
            self._is_news = self._ties.is_news or self._lacks_piece(self._sample(trial), step)
        self._ratio = ratio
        return trial, ratio

    def _lacks_piece(self, sample: Sample, step: Step) -> bool:
        """Whether `sample` lies on a piece of fu that the bundle lacked, and now has."""
        upper, allowed = self._upper, self.merit.allowance(3 * EXPLAINED * step.decrease, len(sample.values))
        if sample.failed or self._is_last or not isinstance(upper, Bundle):
            return False
        return not upper.explains(sample, allowed) and upper.add_beyond(sample, step)

    def is_to_blame(self) -> bool:
        return self._is_news and self._null_steps < len(self._z)

    def learn(self, step: Step, trial: Point, accepted: bool, radius: float) -> None:
        is_null = not accepted and self.is_to_blame()
        self._null_steps = (self._null_steps + 1) * is_null
        self._rejections = 0 if accepted else self._rejections + (not is_null)
        self._has_failed |= (
            step.decrease > 0.3 * self.evidence.gain
            and self._repaired is self.best
            and not trial.failed
            and not is_null
            and self._ratio < 0.25
        )
        if self._is_last:
            self._end_with(step, trial, accepted)
        if trial.failed and not trial.is_outside:
            self._is_blocked = True
            self._failed_bounds.note_failure(self.problem.leader, self.best.x, trial.x)
        if accepted:
            self.best, self._has_moved = trial, True
            self._fruitless *= (
                step.decrease < 10 * (self.noise() + TIE * self._model.steepness * step.length)
                or step.length < self._final
            )
            if self._ratio > 1.6 and step.length < self.width and step.decrease > 5 * self.noise():
                self._soften(step.move)
        elif is_null:
            self._repaired = None
        elif not self._finished and not trial.failed and self._rejections % KINK_SUSPICION == KINK_SUSPICION - 1:
            self._doubt_models(step)
        if isinstance(self._upper, Bundle):
            self._upper.prune(self._sample(self.best))

    def _end_with(self, step: Step, trial: Point, accepted: bool) -> None:
        """The last step is a real lower solve, and so a test of the measured model."""
        evidence, end, self._is_last = self.evidence, trial if accepted else self.best, False
        miss = 0.0 if trial.failed else abs(self.merit(self.best.values) - self.merit(trial.values) - step.decrease)
        self._finished = end.violation <= 1e-9 or not step.consistent or not accepted
        if accepted and miss > 30 * evidence.error + evidence.tolerance:
            self._finished, self._measured = False, None
        if accepted and coincide(trial.response, self.best.response, step.length):
            trial.response.evidence = self.best.response.evidence
        if not self._finished:
            self.evidence = replace(evidence, gain=np.inf)

    def _doubt_models(self, step: Step) -> None:
        """Two steps in a row have failed: doubt the models rather than the radius."""
        upper = self._upper
        if isinstance(upper, Composite) and look_for_kink(
            upper.function, self._sample(self.best), step.move, upper.stencil.errors
        ):
            self._model_upper()
        elif self._rejections < KINK_SUSPICION and self._repaired is not self.best:
            self._measured = None
            self._confirm_follower()
            if isinstance(upper, Composite) and not self.branches.follower.noise.has_kinks:
                upper.move(self._function(), self._sample(self.best))
                self._centre(upper)
                self._z = self.best.response.z
                self._measure_follower()

    def _confirm_follower(self) -> None:
        old = self.best.response
        if (
            not self._sharpen(0, 10 * self.width)
            and self.best.response is not old
            and not self.branches.follower.noise.has_kinks
        ):
            self._sensitivity = Sensitivity(self.branches.follower, self.best.response)
            if self.branches.follower.needs_evidence:
                self._measure_follower()
            self._linearise()

    def _soften(self, move: Array) -> None:
        """Gradients teach nothing over a step shorter than the stencil, but its value has shown less curvature."""
        push = self._model.h @ move
        if push @ move > 0.01 * norm(push) * norm(move):
            self._bend = self._bend - 0.8 * np.outer(push, push) / (push @ move)

    def repair(self, radius: float) -> float | None:
        """Before a stop: confirm the follower's answer, measure the reduced function, and ask the model again."""
        is_proven = self._repaired is self.best and self.evidence.is_settled
        if self._finished or is_proven or self.branches.follower.noise.has_kinks:
            return None
        if self._fruitless >= FRUITLESS_REPAIRS + 3 * self._is_measured() * (self._repaired is not self.best):
            self.evidence = replace(
                self.evidence, obstacle=Obstacle.FAILURES if self._is_blocked else Obstacle.MISMATCH
            )
            return None
        self._fruitless, self._is_blocked = self._fruitless + 1, False
        if self._has_moved:
            self._follow()
            self._has_moved = False
        if self._repaired is self.best or not self._is_measured():
            self._step(max(radius, self._final))
            self._confirm_follower()
            if self.branches.follower.noise.has_kinks or not self._measure():
                return None
        else:
            evidence = self._confirmed
            self._sharpen(self._final**2, 10 * self.width)
            self.best.response.evidence = evidence
        self._confirmed = self.best.response.evidence
        evidence = self._weigh(radius)
        if self._has_failed:  # the model's error, as its last step has measured it
            evidence = replace(
                evidence, error=min(evidence.gain, max(3 * evidence.error, MODEL_ERROR * evidence.tolerance))
            )
        self.evidence, self._repaired, self._rejections, self._has_failed = evidence, self.best, 0, False
        self._is_last = self.evidence.is_settled
        return max(radius, RESTART_RADIUS, 10 * self.width, self._proposed)

    def _is_measured(self) -> bool:
        """Whether the reduced Hessian was measured so near that even its least curvature still holds."""
        if self._measured is None:
            return False
        z, face, found = self._measured
        move = self.best.response.z - z
        change = norm(found.hessian @ face.coordinates @ move)
        return largest(move) <= FRESH and change <= 0.3 * curvature_range(found.hessian)[0] + 3 * found.noise * largest(
            found.dual
        )

    def _measure(self) -> bool:
        """Say whether the reduced function could be measured."""
        upper, self._tilt = self._upper, 0 * self._tilt
        if (
            upper.function.noise.is_random
            and upper.function.noise.is_measured_far_from(self._z)
            and isinstance(upper, Composite)
        ):
            upper.function.measure_noise(self._sample(self.best))
            upper.move(self._function(), self._sample(self.best))
        if self._fruitless > 1 and isinstance(upper, Composite) and not upper.function.noise.matters:
            self._centre(upper)  # what is learned off the face has misled the last steps
        step = self._step(RESTART_RADIUS)
        for _ in range(10):
            if not (isinstance(upper, Bundle) and upper.renew(self._sample(self.best), step, self._final)):
                break
            step = self._step(RESTART_RADIUS)
        g, h, leader = upper.gradient(), self._model.h, self.problem.leader & self._ties.region(self.best)
        doubt = self._bias() + 3 * self.noise() / max(self.width, TINY)
        face = Face.at(self._tangent, leader, self.best.x, binding_rows(self._model, step), g, doubt)
        lagrangian, noise = self._reduced_lagrangian(g)
        along = face.basis.T @ h @ face.basis
        found = measure(face, lagrangian, g @ face.basis, along, noise, largest(self.problem.grain))
        if found.kink is not None:
            if isinstance(upper, Composite) and look_for_kink(
                upper.function, self._sample(self.best), face.basis @ found.kink, upper.stencil.errors
            ):
                self._model_upper()
                return self._measure()
            self.evidence = Evidence(obstacle=Obstacle.MISMATCH)
        elif not found.is_complete:
            self.evidence = Evidence(obstacle=Obstacle.FAILURES)
        else:
            self._set_reduced_hessian(face.basis, face.coordinates, found.hessian)
            self._tilt = (found.gradient - g @ face.basis) @ face.coordinates
            self._measured = self.best.response.z, face, found
        return found.kink is None and found.is_complete

    def _reduced_lagrangian(self, g: Array) -> tuple[Callable[[Array], Array], float]:
        """The leader's Lagrangian at the follower's true answer, for moves along the surface; and its noise."""
        z, nu, upper = self.best.response.z, self.problem.nu, self._upper
        if (
            not self.branches.follower.needs_evidence
            and (pull := self._sensitivity.pull(self._tangent.adjoint(g))) is not None
        ):
            correction, noise = pull
            return (
                lambda moves: upper.lagrangian(upper.function.place(z + moves)) + correction(moves),
                self.noise() + noise,
            )

        def solved(moves: Array) -> Array:
            ends = [
                self.branches.along(self.best.response, z + move, self._final**2) if move.any() else self.best.response
                for move in moves
            ]
            values, exists = np.full(len(ends), np.nan), [end.exists for end in ends]
            values[exists] = upper.lagrangian(np.array([end.z for end in ends])[exists])
            return values

        return solved, self.noise() + self._error_in_merit(max(self.branches.follower.finest, self._final**2)) * bool(
            nu
        )

    def _weigh(self, radius: float) -> Evidence:
        assert self._measured is not None
        _, face, found = self._measured
        if not (step := self._step(REACH * max(1.0, largest(face.basis)))).consistent:
            step = self._step(max(min(radius, REACH), RESTART_RADIUS))
        self._proposed = step.length * (step.decrease < 30 * self.noise())  # a shorter step could not be judged
        error = self.noise() + found.noise * norm(face.coordinates @ step.move @ found.dual)
        error += TIE * self._model.steepness * step.length + (
            self._upper.blur() if isinstance(self._upper, Bundle) else 0
        )
        return weigh_step(self._model, step, found.hessian, self.best.f, error, self._final, self.merit)

    def hunch(self) -> Array | None:
        """Down the slope of fu in x, if a second-order model may be blind: on a plateau, or at a tie of the follower."""
        if self._measured is None:
            return None
        return (
            -self._upper.gradient()[: self.problem.nu] if self._tangent.has_ties or self._measured[2].is_level else None
        )

    def across_ties(self) -> list[Point]:
        return self._ties.across(self.best)
