"""The upper search for a smooth follower. The numbered steps are those of docs/methods.md, "The adjoint route"."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._engine import ETA0, ETA1, FEASIBLE, RESTART_RADIUS, Next, Retry, Sample, Search, Step
from ..._linalg import Array, largest, norm, row_norms
from ..._models.bundle import RENEWALS, Bundle
from ..._models.kinks import KINK_SUSPICION, suspects_kink
from ..._models.noise import CLEAR, NO_SLOPE, PRECISE, SEEN_THROUGH, SIGNIFICANT
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import REACH, binding_rows, is_borne_out, weigh_step
from .branches import Branches, Point, coincide
from .measurement import Face, Measurement, measure
from .reduced_model import ReducedModel
from .rivals import Ties

FRUITLESS = 2  # measurements in a row, after which the follower's conditions are taken not to describe the response
FREE_CHECKS = 3  # more criticality steps while the search still moves: the first ones rest on an old measurement
BLOCKING_TRIALS = 6  # for so many, a failed one is taken to be what holds the search
LUCK = 0.1  # a step that gains a smaller share of what was predicted is luck, and vouches for no model
OVERSTATED = 1.6  # a ratio that shows the true curvature to be under half the model's
LAST_ACCURACY = 0.1  # of the final radius, for the lower solve of the last step
UNSEEN = 1.5  # a tolerance to this power is far within it, and yet far above the rounding that its square may meet


@dataclass
class AdjointState:
    """What one pass hands to the next, beside the iterate and its model."""

    evidence: Evidence = Evidence()
    evidence_at: Point | None = None  # the point that it speaks of
    lower_evidence: Evidence = Evidence()  # the follower's, where the reduced function was measured
    belied: Measurement | None = None  # the last whose own step was poor, so that no later evidence may rest on it
    gain: float = np.inf  # that the last accepted step really made
    rejections: int = 0  # in a row
    fruitless: int = 0  # criticality steps since the last clear gain
    since_failure: int = BLOCKING_TRIALS  # trials


class AdjointSearch(Search[Point]):
    def __init__(self, branches: Branches, start: Point, final_radius: float) -> None:
        self._branches, self._final = branches, final_radius
        self._model, self._ties, self.state = ReducedModel(branches, start), Ties(branches), AdjointState()

    @property
    def best(self) -> Point:  # type: ignore[override]
        return self._model.point

    def propose(self, radius: float) -> Step | None:
        model, state = self._model, self.state
        if model.follower_has_kinks:
            return None
        if model.is_behind:
            model.follow()  # steps 1 and 2
        step, short = self._step(radius), self._final**0.5  # a Newton step of this length leaves the final error
        if state.evidence_at is not self.best and step.length > short and model.refine(step):
            step = self._step(radius)
        if not self._is_proven and (state.evidence_at is self.best or step.length > short):
            step = self._on_known_pieces(step, radius)
        if state.evidence_at is self.best:  # the model was just measured
            return step if step.decrease > 0 and step.length > 0 else None
        is_stalled = state.rejections > 0 or state.gain <= model.noise()
        is_short = step.length <= short or (is_stalled and step.decrease < model.slope_error() * step.length)
        is_feasible = model.merit.excess(self.best.values[1:]) <= FEASIBLE
        return None if (is_short and is_feasible) or not step.decrease > model.noise() / 2 else step

    def attempt(self, step: Step) -> tuple[Point, float]:
        """Step 4."""
        model, z, nu = self._model, self.best.response.z, len(self.best.x)
        accuracy = LAST_ACCURACY * self._final if self._is_proven else model.accuracy_for(step)

        def visit(move: Array) -> Point:
            trial = self._branches.move(self.best, (z + move)[:nu], accuracy, (z + move)[nu:])
            return self._ties.kept(self.best, trial, model.merit, accuracy)

        def pieces_at(trial: Point) -> Array:
            return model.upper.pieces_at(Sample(trial.response.z, trial.values))

        return model.merit.attempt(model.model, model.subproblem, self.best, step, visit, model.noise(), pieces_at)

    def learn(self, step: Step, trial: Point, ratio: float) -> Next:
        """Step 5. The models follow the move, and learn its curvature, in the next pass."""
        model, state, is_last = self._model, self.state, self._is_proven
        meets_rival = self._ties.notice(self.best, trial, model.merit) and not trial.failed
        sample = Sample(trial.response.z, trial.values)
        is_null = meets_rival or (not is_last and model.gains_piece(sample, step, ratio))
        is_end = is_last and self._ends_with(step, trial, ratio)
        if state.evidence_at is self.best and ratio < ETA1 and not is_end:
            state.belied = model.measured
        state.since_failure = 0 if trial.failed and not trial.is_outside else state.since_failure + 1
        if ratio >= ETA0:
            self._move(step, trial, ratio)
        elif is_null:
            state.evidence_at = None
        else:
            state.rejections += 1
            is_suspect = suspects_kink(state.rejections) and not (is_end or trial.failed)
            may_be_stale = state.rejections < KINK_SUSPICION and state.evidence_at is not self.best
            if is_suspect and not model.finds_kink_on(step.move) and may_be_stale:
                model.remeasure()  # doubt the models, not the radius
        if isinstance(model.upper, Bundle):
            model.upper.prune(model.at)
        return Next.STOP if is_end else Next.NULL_STEP if is_null else Next.STEP

    def criticality_step(self, radius: float) -> Retry | None:
        """Step 6: confirm the follower's answer, measure the reduced function, and ask the model again."""
        model, state = self._model, self.state
        if self._is_proven or model.follower_has_kinks:
            return None
        if model.is_behind:
            model.follow()
        is_near = model.measured is not None and state.evidence_at is not self.best  # the last measurement still holds
        if state.fruitless >= FRUITLESS + FREE_CHECKS * is_near:
            is_blocked = state.since_failure < BLOCKING_TRIALS
            state.evidence = Evidence(obstacle=Obstacle.FAILURES if is_blocked else self._misfit)
            return None
        state.fruitless += 1
        is_reusable = is_near and model.measured is not state.belied and state.fruitless <= FRUITLESS
        if is_reusable and not (model.sharpen(self._final**2) or self._renews_bundle()):
            self.best.response.evidence = state.lower_evidence
        else:
            self._step(max(radius, self._final))  # for its multipliers, which weigh the models that follow
            model.confirm_follower()
            model.measured = None if model.follower_has_kinks else self._measure()
        state.lower_evidence = self.best.response.evidence
        if model.measured is None:
            return None
        if not (step := self._step(REACH * max(1.0, largest(model.measured.face.basis)))).consistent:
            step = self._step(max(min(radius, REACH), RESTART_RADIUS))
        state.evidence = self._evidence(model.measured, step)
        if state.evidence.obstacle is Obstacle.NOISE:
            return None
        state.evidence_at, state.rejections = self.best, 0
        # A shorter step would leave the gain that was forgiven, be lost in the noise, or not reach the constraints.
        is_whole = self._is_proven or step.decrease < PRECISE * model.noise() or self.best.violation > FEASIBLE
        return Retry(max(radius, RESTART_RADIUS, CLEAR * model.width, step.length * is_whole))

    def blind_direction(self) -> Array | None:
        """Down the slope of fu in x, if the model may be blind: on a plateau, or at a tie of the follower."""
        model = self._model
        is_blind = model.measured is not None and (model.tangent.has_ties or model.measured.is_level)
        return -model.upper.gradient()[: len(self.best.x)] if is_blind else None

    def least_curvature(self) -> float:
        """Of the reduced function, in the directions that nothing holds."""
        measured = self._model.measured
        return float(np.linalg.eigvalsh(measured.hessian).min(initial=np.inf)) if measured else 0.0

    def bias(self) -> float:
        """What the rounding of fl may do to the reduced function: a solve keeps a guess that it cannot improve.

        The audit relies on it. So it is 0 for noise that a kink may have faked, and where the curvature is in doubt.
        """
        noise, warm = self._branches.follower.noise, self.best.response.warm
        is_known = (noise.is_printed or not noise.matters) and self._model.measured and warm and not warm.offset
        return SIGNIFICANT * self._model.answer_noise() if is_known else 0.0

    def response_slopes(self) -> Array:
        """The derivative in x of the follower's answer."""
        basis, coordinates = self._model.tangent.frame
        return basis[len(self.best.x) :] @ coordinates[:, : len(self.best.x)]

    @property
    def _is_proven(self) -> bool:
        """Then the next step is the last."""
        return self.state.evidence_at is self.best and self.state.evidence.is_settled

    @property
    def _is_noisy(self) -> bool:
        return self._branches.noise.is_random or self._branches.follower.noise.is_random

    @property
    def _misfit(self) -> Obstacle:
        """What it means if a measured model fails."""
        return Obstacle.NOISE if self._is_noisy else Obstacle.MISMATCH

    def _step(self, radius: float) -> Step:
        """Step 3."""
        return self._model.step(radius, self._ties.region(self.best))

    def _on_known_pieces(self, step: Step, radius: float) -> Step:
        """Among undeclared kinks, a call of fu alone may show a step to be wrong, and spare its lower solve."""
        model, z = self._model, self.best.response.z
        for _ in range(len(z) if isinstance(model.upper, Bundle) else 0):
            if not (step.decrease > 0 and model.gains_piece(model.upper.function.sample(z + step.move), step, 0.0)):
                break
            step, self.state.evidence_at = self._step(radius), None
        return step

    def _move(self, step: Step, trial: Point, ratio: float) -> None:
        model, state = self._model, self.state
        is_clear = step.decrease >= CLEAR * (model.noise() + NO_SLOPE * model.model.steepness * step.length)
        if is_clear and ratio >= LUCK and step.length >= self._final:
            state.fruitless = 0
        if ratio > OVERSTATED and step.length < model.width and step.decrease > CLEAR * model.noise() / 2:
            model.soften(step.move)
        state.gain, state.rejections = model.merit(self.best.values) - model.merit(trial.values), 0
        model.point, model.is_behind = trial, True

    def _ends_with(self, step: Step, trial: Point, ratio: float) -> bool:
        """The last step is a real lower solve, and so a test of the measured model."""
        is_outside = ratio >= ETA0 and step.consistent and trial.violation > FEASIBLE**UNSEEN  # a step squares it
        is_as_predicted = is_borne_out(self.state.evidence, step, ratio, self.best.f, self._final)
        is_end = (trial.failed or is_as_predicted) and not is_outside
        if ratio >= ETA0 and coincide(trial.response, self.best.response, step.length):
            trial.response.evidence = self.best.response.evidence
        if not is_end:
            self.state.evidence = replace(self.state.evidence, gain=np.inf)
        return is_end

    def _measure(self) -> Measurement | None:
        """The gradient and the Hessian of the reduced function; None, and the obstacle, if they cannot be had."""
        model, resolution, noise = self._model, largest(self._branches.problem.resolution), self._branches.noise
        if noise.is_random and noise.is_measured_far_from(model.at.x):  # it may have been the rounding of huge values
            model.upper.function.measure_noise(model.at)
            model.retake_upper()
        if self.state.fruitless > 1 and not noise.matters:
            model.centre(in_full=True)  # what was learned off the face has misled the last steps
        for _ in range(RENEWALS):
            if not self._renews_bundle():
                break
        step = self._step(RESTART_RADIUS)
        doubt = model.slope_error() + model.slope_change(step)  # a smaller force may be gone at the end of the step
        step = replace(step, multipliers=step.multipliers * (step.multipliers * row_norms(model.model.a) > doubt))
        g, leader = model.upper.gradient(), self._ties.region(self.best)
        face = Face.at(model.tangent, leader, self.best.x, binding_rows(model.model, step), g, doubt)
        if model.is_held_by_biased_slope(face):
            model.centre(in_full=False)
            return self._measure()
        for lagrangian, error in model.lagrangians(g, self._final**2):
            found = measure(face, model.at.x, lagrangian, g, model.model.h, error, resolution, self._is_noisy)
            if found.is_complete:
                break
        if model.finds_kink_in_corner() if found.kink is None else model.finds_kink_on(found.kink):
            return self._measure()
        if found.kink is not None or not found.is_complete:
            self.state.evidence = Evidence(obstacle=Obstacle.FAILURES if found.kink is None else self._misfit)
            return None
        model.adopt(found)
        return found

    def _renews_bundle(self) -> bool:
        """Give a bundle the piece that the iterate lies on, or else nearer patches; say whether it lacked either."""
        if not isinstance(bundle := self._model.upper, Bundle):
            return False
        step = self._step(RESTART_RADIUS)
        at, unseen = self._model.at, max(self._model.noise() + bundle.value_error(), bundle.slope * self._final / CLEAR)
        return bundle.adds_own_piece(at, step, unseen) or bundle.renew(at, step, self._final)

    def _evidence(self, found: Measurement, step: Step) -> Evidence:
        model, f = self._model, self.best.f
        is_seen_through = self._is_noisy and not model.model.pieces
        # Two printed values cannot test a gain of less than a last digit.
        is_printed = self._branches.noise.is_printed or self._branches.follower.noise.is_printed
        error = model.noise() * (SEEN_THROUGH if is_seen_through else SIGNIFICANT if is_printed else 1)
        error += found.noise * norm(found.face.coordinates @ step.move @ found.dual)
        error += NO_SLOPE * model.model.steepness_along(step.move, f) * step.length + model.upper.value_error()
        shortfall = model.upper.shortfall() if isinstance(model.upper, Bundle) else 0.0
        # A step squares the error only where the curvature was measured, and not in a direction that it has set free.
        h = np.empty((0, 0)) if found.face.is_released(binding_rows(model.model, step)) else found.hessian
        evidence = weigh_step(model.model, step, h, f, error, self._final, model.merit, shortfall=shortfall)
        is_hidden = self._is_noisy and found.is_level and evidence.is_settled
        return Evidence(obstacle=Obstacle.NOISE) if is_hidden else evidence
