"""A single-level search on stencils that keeps its curvature, and stops as soon as it is accurate enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._engine import Rules, Sample, Search, Step
from ..._linalg import TINY, Array, convexified, largest, norm, row_norms
from ..._models.function import Function
from ..._models.hessians import Hessians, quadratic_forms
from ..._models.kinks import look_for_kink
from ..._models.secant import secant_update, weighted_update
from ..._models.stencil import QUADRATIC, Derivatives, Stencil, assume_stencil, is_as_expected, take_stencil
from ..._subproblem.failed_bounds import FailedBounds
from ..._subproblem.merit import Merit, TrustRegion
from ..._subproblem.stationarity import fit_multipliers
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import FLAT, REACH, free_hessian, is_borne_out, is_near_enough, weigh_step
from .lines import extend, look_along_level, valley_floor
from .warm_start import WarmStart

TIE = 3e-8  # a slope this small, relative to the gradient, counts as none: the error of a difference
REPAIRS = 6  # whose promised gain did not come
RESTART_RADIUS = 1e-2  # in units, after a repair
DRIFT = 1e-6  # of the largest curvature: the least that a step is given, unless it is offered as evidence
LEAP = 2.5  # a line search that goes so many Newton steps suggests a minimum of fourth order, where it goes 3
FUTILE_STEPS = 7  # in a row that do not cut the violation: it is as near to feasible as it gets from here
KINK_SUSPICION = 3  # the second poor step in a row, and then every third, is searched for a kink


class NewtonSearch(Search[Sample]):
    """Sequential quadratic programming whose last step is taken on trust, without a new stencil."""

    def __init__(
        self,
        function: Function,
        start: Sample | Stencil,
        warm: WarmStart | None,
        accuracy: float,
        confirm: bool = False,
        tie: float = 0.0,
    ) -> None:
        """`accuracy` is the error allowed. With `confirm`, a stop needs evidence. A slope of `tie` is none."""
        stencil, start = (start, start.centre) if isinstance(start, Stencil) else (None, start)
        self.function, self.best, self.accuracy, self._confirm, self._tie = function, start, accuracy, confirm, tie
        self.form, self.merit, self._failed_bounds = function.composition(start), Merit(), FailedBounds(len(start.x))
        self.multipliers = np.zeros(len(start.values) - 1) if warm is None else warm.multipliers
        self.shares = np.empty(0) if warm is None else warm.shares
        self.error, self.evidence, self.consistent = np.inf, Evidence(), True
        self.stretch = 1.0  # of the step from the stencil's centre to `best`
        self.may_be_flat = False
        self.is_flat = False  # it ended with a leap to a minimum that has no curvature
        self.has_leapt = self._finished = self._noise_was_checked = self._is_proven = False
        self._measured_at: Array | None = None
        self._evidence_at: Sample | None = None
        self._wear = 0.5  # stencils spent, or their worth, since the curvature was measured
        self._previous_length, self._futile_steps, self._rejections = np.inf, 0, 0
        self._repairs_left = REPAIRS if confirm else 1
        self._enough = max(accuracy, 0.1 * accuracy**0.5) if confirm else accuracy  # the repair brings one more step
        self._is_central = warm is None
        # Slopes that were not as expected cast doubt on the curvature, unless there is none.
        self.is_quadratic = (
            warm is None or warm.is_straight or (warm.is_quadratic and (stencil is None or stencil.is_assumed))
        )
        if warm is None:
            stencil = take_stencil(function, start, None)
            self.stencil, self.derivatives = stencil.refitted(stencil.no_curvature())
            if not self.is_at_a_kink() and function.noise.exceeds(self.stencil.base, self.stencil.errors):
                self._take_stencil()
                self.measure()
        else:
            self.stencil = stencil or take_stencil(function, start, warm.derivatives, warm.axes)
            self._adopt(warm.derivatives.hessians)

    def warm_start(self, offset: float) -> WarmStart:
        last_step = (self.best.x - self.stencil.centre.x) / self.stretch
        return WarmStart(
            self.stencil,
            self.derivatives,
            self.multipliers,
            self.shares,
            self._hessian(),
            last_step,
            offset,
            self.is_quadratic,
        )

    def _adopt(self, hessians: Hessians) -> None:
        self.derivatives = Derivatives(self.stencil.gradients(hessians), hessians)

    def _weights(self) -> Array:
        return self.form.weights(self.stencil.base, self.multipliers, self.shares)

    def _hessian(self) -> Array:
        return self.form.hessian(self._weights(), self.derivatives.gradients, self.derivatives.hessians)

    def _aimed(self) -> Hessians:
        """The curvature, ready to learn more of that which the next steps need."""
        return self.derivatives.hessians.aimed_at(self._weights())

    def _take_stencil(self) -> None:
        self.stencil = take_stencil(self.function, self.best, self.derivatives, self._hessian())
        self._is_central, self.stretch = False, 1.0

    def _centre(self) -> None:
        if not self._is_central:
            self.stencil = self.stencil.real()
            self._adopt(self.stencil.with_diagonal(self._aimed()))
            self._is_central = True

    def measure(self) -> None:
        """Replace the remembered curvature by second differences."""
        self.stencil, self.derivatives = self.stencil.measured(self._aimed(), self._hessian_of)
        self._is_central, self._measured_at, self._wear = True, self.best.x, 0.0

    def _hessian_of(self, derivatives: Derivatives) -> Array:
        self.derivatives = derivatives
        return self._hessian()

    def is_resolved(self) -> bool:
        """Whether the minimum is so many stencil widths away that the curvature holds across the stencil."""
        steps = self.stencil.steps
        return not len(steps) or largest(steps @ self.derivatives.gradients[0]) > 10 * largest(self._bends(steps))

    def is_at_a_kink(self) -> bool:
        """A stencil across a kink finds a curvature that is gone at a point farther out."""
        move = self.stencil.overstated_bend(self.derivatives)
        return move is not None and look_for_kink(self.function, self.stencil.centre, move, self.stencil.errors)

    def flat_direction(self) -> Array | None:
        """The stencil's weakest direction, if the function rises along it much faster than its curvature says."""
        steps = self.stencil.steps
        steps = steps[self.function.region.room(self.stencil.centre.x, steps) * row_norms(steps) >= 1e-3]
        steps = steps[
            np.abs(steps @ self.derivatives.gradients[0]) <= 30 * self._bends(steps) + 10 * self.stencil.errors[0]
        ]
        if self.multipliers.any() or self.form.entries or not len(steps):
            return None
        weakest = steps[np.argmin(self._bends(steps) / row_norms(steps) ** 2)]
        _, found, expected, noise = self.stencil.bend_along(weakest, self.derivatives)
        return weakest if found[0] > 5 * max(expected[0], noise[0]) else None

    def _bends(self, steps: Array) -> Array:
        return np.abs(quadratic_forms(self.derivatives.hessians.matrices[:1], steps)[:, 0])

    def _follow(self) -> None:
        """Take the stencil at a new iterate, and learn curvature from the change in slope."""
        old, move = self.derivatives, self.best.x - self.stencil.centre.x
        change = old.hessians @ move
        expected = Derivatives(old.gradients + change, old.hessians)
        if self.is_quadratic and (
            assumed := assume_stencil(self.function, self.best, expected, change, self._hessian())
        ):
            self.stencil, self.derivatives, self._is_central, self.stretch = assumed, expected, False, 1.0
            return
        self._take_stencil()
        self.is_quadratic = is_as_expected(
            self.stencil.gradients(old.hessians), expected.gradients, change, self.stencil
        )
        hessians = self._aimed()
        if norm(move) > self.stencil.width:
            residuals = self.stencil.credible(self.stencil.gradients(hessians) - old.gradients - hessians @ move)
            matrices = weighted_update(hessians.matrices, move, hessians.gather(residuals.T).T, move)
            matrices[0] = secant_update(hessians.objective, move, residuals[0])
            hessians = hessians.with_matrices(matrices)
        self._adopt(hessians)
        self._wear += 1

    def propose(self, radius: float) -> Step | None:
        if self._finished or self.function.noise.has_kinks:
            return None
        if self.stencil.centre is not self.best:
            self._follow()
        # Measuring costs (n + 1) / 2 stencils: do it once as much has gone on steps that it might have spared.
        if self._wear >= max(2, (len(self.stencil.steps) + 1) / 2):
            self.measure()
        if len(self.multipliers) and not len(self.shares):
            self._fit_multipliers()
        step = self._step(radius)
        width = self.stencil.width
        if (
            not (self._is_central or self.stencil.is_assumed)
            and step.length < 2 * width
            and self.accuracy < 0.05 * width
        ):
            self._centre()
            step = self._step(radius)
        self.multipliers, self.shares, self.consistent = step.multipliers, step.shares, step.consistent
        if not step.decrease > self._doubt(step) or step.length < max(
            1e-15 * largest(self.best.x), self.function.grain
        ):
            self.error = min(step.length, width) + (0 if self._is_central or self.stencil.is_assumed else 0.05 * width)
            return None
        return step

    def _doubt(self, step: Step) -> float:
        """The error of the step's predicted decrease."""
        is_straight = abs(step.move @ self._hessian() @ step.move) <= 1e-3 * self._tie * (step.move @ step.move)
        tie = (
            max(TIE * self._model.steepness_along(step.move, self.best.f), self._tie * is_straight)
            * self.is_nearly_feasible()
        )
        return self.merit.noise(self.stencil.noise) * norm(step.move @ self.stencil.dual) + tie * step.length

    def _floor(self) -> float:
        """The least gain that values can show."""
        # Slopes see through fresh noise, but a kink is placed by values.
        is_seen_through = self.function.noise.is_random and not self._model.pieces
        noise = self.merit.noise(self.stencil.noise) * (not is_seen_through)
        return noise + self.merit.cost_of_margin() + self._model.change_within(self.function.grain * len(self.best.x))

    def _step(self, radius: float, least: float = DRIFT) -> Step:
        gradients, z = self.derivatives.gradients, self.best.x
        model = self.form.model(self.stencil.base, gradients, self._hessian())
        self._model = replace(model, h=convexified(model.h, model.steepness / max(radius, 1.0), least))
        self._subproblem = TrustRegion(self._failed_bounds.within(self.function.region, z), z, radius, len(z))
        self.merit.margin = self.function.noise.margin()
        step = self.merit.step(self._model, self._subproblem)
        if len(self.multipliers) and not self.form.entries and step.length > self.stencil.width:
            step = self.merit.bent(step, self._model, self.derivatives.hessians.matrices, self._subproblem)
        return replace(step, is_cut=True) if step.length > 0.99 * radius else step

    def _fit_multipliers(self) -> None:
        """From the slopes here. Those of the last subproblem may have been shared with faces that it ran into."""
        model, region = (
            self.form.model(self.stencil.base, self.derivatives.gradients, np.empty(0)),
            self.function.region,
        )
        near = self.best.values[1:] > -max(self.stencil.width, 1e-3) * row_norms(model.a)
        if near.any():
            a, b = region.inequalities
            rows = np.concatenate([model.a[near], a[b - a @ self.best.x < 1e-9]]) @ region.hull
            sizes = np.maximum(row_norms(rows), 1e-300)
            found = fit_multipliers(rows / sizes[:, None], model.g @ region.hull)[0] / sizes
            self.multipliers = np.zeros(len(near))
            self.multipliers[near] = found[: near.sum()]

    def attempt(self, step: Step) -> tuple[Sample, float]:
        noise = self.merit.noise(self.stencil.noise)
        trial, self._ratio = self.merit.attempt(
            self._model, self._subproblem, self.best, step, self._visit, noise, self._pieces_at
        )
        self.stretch = 1.0
        is_free = not (step.multipliers.any() or len(step.shares))
        if self._ratio > 1.1 and not step.is_cut and is_free and step.decrease > 20 * noise:
            slope = float(self._model.g @ step.move)
            trial, self.stretch = extend(self.function, self.best, step.move, trial, slope, self.merit)
        elif self._ratio < 0.75 and is_free and not trial.failed and step.decrease > 20 * noise:
            floor = valley_floor(self.stencil, self.derivatives.hessians, self._model.h, trial)
            if (ratio := self.merit.ratio(self.best, floor, step, noise)) > self._ratio:
                trial, self._ratio = floor, ratio
        return trial, self._ratio

    def _visit(self, move: Array) -> Sample:
        return self.function.sample(self.best.x + move)

    def _pieces_at(self, trial: Sample) -> Array:
        return self.form.piece_values(self.function.columns(trial))

    def learn(self, step: Step, trial: Sample, accepted: bool, radius: float) -> None:
        if trial.failed:
            self._failed_bounds.note_failure(self.function.region, self.best.x, trial.x)
        is_growing = step.is_cut and self._ratio > Rules.eta2  # the radius is, and so will the gains
        is_futile = not step.consistent and not (
            accepted and trial.violation < (1 if is_growing else 0.99) * self.best.violation
        )
        self._futile_steps = (self._futile_steps + 1) * is_futile
        if self._is_proven and not (trial.failed or is_borne_out(self.evidence, step, self._ratio)):
            self._is_proven, self.evidence = False, replace(self.evidence, tolerance=0.0)
        self._finished = self._is_proven or self._futile_steps > FUTILE_STEPS
        self._rejections = (self._rejections + 1) * (self._ratio < 0.25 and not trial.failed)
        if self._rejections % KINK_SUSPICION == KINK_SUSPICION - 1 or (
            self._rejections == 1 and self._measured_at is self.best.x
        ):
            look_for_kink(self.function, self.best, step.move, self.stencil.errors)
        if not accepted:
            self._wear += (self._measured_at is not self.best.x and not trial.failed) * (1 + len(step.move) / 8)
            return
        self.best = trial
        length, width = step.length * self.stretch, self.stencil.width
        is_foreseen = abs(1 - self._ratio) < 10 * QUADRATIC and length > 100 * width
        self.is_quadratic |= is_foreseen
        if self.stretch >= LEAP and self.may_be_flat:
            self.has_leapt = True
            if self._wear == 0:
                self.error, self.is_flat, self._finished = 0.01 * length, True, True
                return
            self._wear += len(step.move) / 2
        # The share of the step by which it may have missed.
        share = max(2 * abs(1 - self._ratio), length / self._previous_length, 0.02 if self._wear == 0 else 0.1)
        self.error = min(share, 1.0) * (length + (0 if self._is_central else width / 2))
        self._previous_length = length
        is_whole = step.consistent and not step.is_cut
        is_resolved = self._is_central and length < 0.5 * width
        if is_whole and (self.error <= self._enough or is_resolved or self._is_proven):
            self._settle()
            self._finished = self._is_proven or self.is_nearly_feasible()

    def is_nearly_feasible(self) -> bool:
        return self._distance_outside() <= max(0.01 * self.accuracy, 1e-10)

    def _distance_outside(self) -> float:
        broken = self.best.values[1:] - 3 * self.stencil.noise[1:] * (self.merit.margin == 0)
        return float(
            (broken / np.maximum(row_norms(self.derivatives.gradients[self.form.limits]), 1e-300)).max(initial=0.0)
        )

    def _settle(self) -> None:
        """Step back onto constraints that the last step overshot, with the slopes at hand."""
        n = len(self.best.x)
        for _ in range(3):
            if self._distance_outside() <= max(1e-4 * self.accuracy, 1e-12):
                return
            model = replace(self._model, g=np.zeros(n), h=np.eye(n), c=self.best.values[1:], pieces=None)
            back = self._visit(self.merit.solve(model, replace(self._subproblem, z=self.best.x))[0])
            if back.failed or back.violation >= self.best.violation:
                return
            self.best = back

    def repair(self, radius: float) -> float | None:
        """Before a stop that is to be confirmed, or after a stall: measure the model here, and ask it again."""
        has_stalled = not self._finished and radius < self.stencil.width
        is_wanted = self._confirm or has_stalled or not self.consistent
        if self.is_flat or self._is_proven or self.function.noise.has_kinks or not (is_wanted and self._repairs_left):
            return None
        has_gained = self._evidence_at is not None and self._evidence_at.f - self.best.f > 0.3 * self.evidence.gain
        self._repairs_left -= not (self._confirm and has_gained)
        if self._has_misjudged_noise(has_stalled):
            self._measured_at = None
            self._take_stencil()
        elif self.stencil.centre is not self.best:
            self._follow()
        if not self._is_fresh():
            self.measure()
            if self.is_at_a_kink():
                return None
        self._centre()
        step = self._step(REACH, FLAT**1.25)
        if not step.consistent:
            step = self._step(max(min(radius, REACH), RESTART_RADIUS))
        self.multipliers, self.shares, self.consistent = step.multipliers, step.shares, step.consistent
        h = free_hessian(self._model, step, self.function.region, self.best.x)
        self.evidence = weigh_step(
            self._model,
            step,
            h,
            abs(self.best.f) + self._tie / TIE,
            self._doubt(step) + self._floor(),
            self.accuracy,
            self.merit,
        )
        if self.evidence.is_settled and (lower := self._lower_unseen(step)) is not None:
            self.best, self.evidence, self._futile_steps, self._measured_at = lower, Evidence(), 0, None
            self._repairs_left += 1
        elif self.function.noise.is_random and self.warm_start(0.0).is_blurred:
            self.evidence, self._repairs_left = Evidence(obstacle=Obstacle.NOISE), 0
        self._is_proven, self._finished = self.evidence.is_settled, False
        self._evidence_at = self.best
        return max(radius, 100 * self.stencil.width, RESTART_RADIUS)

    def _lower_unseen(self, step: Step) -> Sample | None:
        """A real gain where slopes cannot vouch for one: at the end of a doubtful `step`, or along a level."""
        tie = max(TIE * self._model.steepness, self._tie)
        margin = 10 * self.merit.noise(self.stencil.noise) + tie * step.length
        if margin < step.decrease <= self._doubt(step) and (end := self._visit(step.move)).is_below(self.best, margin):
            return end
        return look_along_level(self.stencil, self.derivatives, self.consistent, tie)

    def _has_misjudged_noise(self, has_stalled: bool) -> bool:
        """A stall may be due to more noise than was thought. And what was measured next to a pole may be gone."""
        is_noisy = (
            self._confirm and self.function.noise.is_random and self.function.noise.is_measured_far_from(self.best.x)
        )
        if self._noise_was_checked or not (has_stalled or is_noisy):
            return False
        self._noise_was_checked, before = True, self.stencil.errors
        self.function.measure_noise(self.best)
        return largest(np.log10(self.derivatives.errors(self.function, self.best) / before)) > 1

    def _is_fresh(self) -> bool:
        """Whether the curvature was measured so near that even the least of it still holds."""
        if self._measured_at is None:
            return False
        move, h = self.best.x - self._measured_at, self._hessian()
        return norm(move) <= self.stencil.width or is_near_enough(h, norm(move), norm(h @ move))

    def weigh_flat_minimum(self) -> Evidence:
        """The decrement along each axis at the end of the leap, against what the leap has gained."""
        stencil = take_stencil(self.function, self.best, self.derivatives, self._hessian())
        hessians = stencil.with_diagonal(self.derivatives.hessians)
        slopes, bends = stencil.steps @ stencil.gradients(hessians)[0], hessians.along(stencil.steps)[:, 0]
        slopes[(slopes > 0) & (self.function.region.room(self.best.x, -stencil.steps) < 1)] = 0
        slopes = np.maximum(np.abs(slopes) - 3 * stencil.errors[0], 0)
        gains = np.minimum(slopes**2 / np.maximum(2 * bends, TINY), slopes * REACH / row_norms(stencil.steps))
        return Evidence(float(gains.sum()), stencil.errors[0], 1e-2 * abs(self.stencil.centre.f - self.best.f))

    def final_evidence(self) -> Evidence:
        """That of the last repair, if it still speaks of `best`."""
        return (
            self.evidence if self._is_proven or self._evidence_at is self.best else replace(self.evidence, gain=np.inf)
        )
