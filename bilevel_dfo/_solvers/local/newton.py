"""Sequential quadratic programming on stencils. It keeps its curvature, and stops as soon as it is accurate enough.

The numbered steps are those of docs/methods.md, "Newton's method".
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._engine import AT_RADIUS, ETA0, ETA1, ETA2, RESTART_RADIUS, Next, Retry, Sample, Search, Step
from ..._linalg import NEGLIGIBLE, TINY, ULPS, Array, convexified, largest, norm, row_norms
from ..._models.function import Function
from ..._models.kinks import find_kink, suspects_kink
from ..._models.noise import NO_SLOPE, PRECISE, SIGNIFICANT
from ..._models.quadratic import FORESEEN, QuadraticModel
from ..._models.stencil import LONG, take_stencil
from ..._subproblem.merit import Merit, TrustRegion
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import INFEASIBLE_SHARE, REACH, free_hessian, is_borne_out, is_near_enough, weigh_step
from .goal import Goal, WarmStart
from .lines import extend, valley_floor

TIE_BEND = 1e-3  # of a slope that counts as none: a curvature that changes it by less over a unit is none too
SAG = 0.01  # of the gain along a tie: a real step that misses more has met curvature. Noise has its own allowance
CRITICALITY_STEPS = 6  # whose promised gain did not come, before a search gives up on evidence
DRIFT, LEAST_DRIFT = 1e-6, 1e-15  # of the largest curvature: the least that a step is given; and one for evidence
BIAS = 0.05  # of a stencil's width: how far one-sided differences with remembered curvature misplace a minimum
TIMID = 1.1  # a ratio from which a line search pays. At a minimum of fourth order it is 1.2
LEAP = 2.5  # a line search that goes so many Newton steps suggests such a minimum, where it goes 3
LEAP_ERROR = 0.01  # of its length
LINE_GAIN = 20.0  # noise levels: a step that gains less cannot be refined by further values
MEASURED_ERROR, REMEMBERED_ERROR = 0.02, 0.1  # of a step: the least by which it misses, on each kind of curvature
ONE_STEP_OFF = 0.1  # of the accuracy's root: an error that one step squares away, even if curvature changes fast
FUTILE_STEPS = 7  # in a row that do not cut the violation, or that creep under noise: more would do no better
PROJECTIONS = 3  # back onto the constraints, after the last step; each squares the violation
NEARLY_FEASIBLE = 1e-2  # of the accuracy: a distance beyond the constraints that one more projection removes
REJECTION_COST = 1 / 8  # stencils for each variable, and one: so four rejections in a row pay for a measurement


@dataclass
class NewtonState:
    """What one pass hands to the next, beside the iterate and its model."""

    criticality_steps: int  # that are left
    evidence: Evidence = Evidence()  # of the last one. Once it is settled, the next step is the last
    error: float = np.inf  # the estimated distance from the iterate to the minimum
    is_consistent: bool = True  # whether the linearised constraints could be met
    measured_at: Array | None = None  # where the curvature last was
    age: float = 0.5  # stencils, or their worth, spent since then; 0 only if it was measured on this one
    length: float = np.inf  # of the last accepted step
    stretch: float = 1.0  # the multiple of the model's step that the line search has taken
    poor_steps: int = 0  # in a row
    futile_steps: int = 0
    is_flat: bool = False  # whether it leapt on measured curvature, which ends the search
    has_checked_noise: bool = False


class NewtonSearch(Search[Sample]):
    def __init__(self, function: Function, start: Sample, warm: WarmStart | None, goal: Goal) -> None:
        self.function, self.best, self._goal, self._merit = function, start, goal, Merit()
        self.state = NewtonState(CRITICALITY_STEPS if goal.confirm else 1)
        self.model = QuadraticModel.at(function, start) if warm is None else warm.resumed(function, start, goal)

    def propose(self, radius: float) -> Step | None:
        model, state = self.model, self.state
        if self.function.noise.has_kinks:
            return None
        self._follow()  # step 1
        # Measuring costs (n + 1) / 2 stencils: do it once as much has gone on steps that it might have spared.
        if state.age >= max(2, (len(model.stencil.steps) + 1) / 2):
            self.measure()
        if len(model.multipliers) and not len(model.shares):
            model.fit_multipliers()
        step = self._step(radius)  # step 2
        if step.length < 2 * model.width and self._goal.accuracy < self._bias():
            self._centre()
            step = self._step(radius)
        self._adopt(step)
        is_visible = step.length >= max(ULPS * largest(self.best.x), self.function.resolution)
        if is_visible and step.decrease > self._slope_error(step):
            return step
        state.error = min(step.length, model.width) + self._bias()
        return None

    def attempt(self, step: Step) -> tuple[Sample, float]:
        """Step 3."""
        merit, best, noise = self._merit, self.best, self._noise()
        trial, ratio = merit.attempt(
            self._posed, self._subproblem, best, step, self._visit, noise, self.model.pieces_at
        )
        is_free = not (step.multipliers.any() or len(step.shares) or trial.failed) and step.decrease > LINE_GAIN * noise
        self.state.stretch = 1.0
        if is_free and ratio > TIMID and not step.is_cut:
            slope = float(self._posed.g @ step.move)
            trial, self.state.stretch = extend(self.function, best, step.move, trial, slope, merit)
        elif is_free and ratio < ETA2:
            floor = valley_floor(self.model, self._posed.h, trial)
            if (better := merit.ratio(best, floor, step, noise)) > ratio:
                return floor, better
        return trial, ratio

    def learn(self, step: Step, trial: Sample, ratio: float) -> Next:
        state, is_accepted = self.state, ratio >= ETA0
        is_growing = step.is_cut and ratio > ETA2  # the radius is, and so will the gains
        is_less_broken = trial.violation < (1 if is_growing else 1 - INFEASIBLE_SHARE) * self.best.violation
        # Noise lifts the ratio of a tiny step, even uphill, so a collapsed radius would never reach its end.
        is_creep = is_accepted and step.is_cut and not is_growing and step.decrease < 2 * self._noise()
        is_futile = is_creep or not (step.consistent or (is_accepted and is_less_broken))
        state.futile_steps = state.futile_steps + 1 if is_futile else 0
        state.poor_steps = state.poor_steps + 1 if ratio < ETA1 and not trial.failed else 0
        if suspects_kink(state.poor_steps):
            find_kink(self.function, self.best, step.move, self.model.stencil.errors)
        tests_evidence = state.evidence.is_settled and not trial.failed
        if tests_evidence and not is_borne_out(state.evidence, step, ratio, self.best.f, self._goal.accuracy):
            state.evidence = replace(state.evidence, tolerance=0.0)
        is_accurate = is_accepted and self._move(step, trial, ratio)
        if not (is_accepted or trial.failed or state.measured_at is self.best.x):
            state.age += 1 + REJECTION_COST * len(step.move)
        is_enough = is_accurate and not self._goal.confirm
        if state.evidence.is_settled or state.is_flat or is_enough:
            return Next.STOP
        return Next.CRITICALITY_STEP if is_accurate or state.futile_steps > FUTILE_STEPS else Next.STEP

    def criticality_step(self, radius: float) -> Retry | None:
        """Step 5. For evidence, after a stall, or at a violation that stays: measure the model, and ask it again."""
        model, state, noise = self.model, self.state, self.function.noise
        has_stalled = radius < model.width and state.poor_steps > 0
        is_wanted = self._goal.confirm or has_stalled or not state.is_consistent
        if state.evidence.is_settled or noise.has_kinks or not (is_wanted and state.criticality_steps):
            return None
        state.criticality_steps -= 1
        if has_stalled or (self._goal.confirm and noise.is_random and noise.is_measured_far_from(self.best.x)):
            self._check_noise()
        self._follow()
        if not self._is_fresh():
            self.measure()
            if model.lies_on_kink():
                return None
        self._centre()
        if self._goal.confirm and model.hides_kink_in_corner():
            return None
        self._adopt(step := self._step(REACH, LEAST_DRIFT))
        is_forgiven = self._is_tie(step.move) and step.decrease > PRECISE * self._noise()
        if is_forgiven and self._merit.ratio(self.best, self._visit(step.move), step) < 1 - SAG:
            self._goal = replace(self._goal, tie=0.0)  # it is straight across the stencil only, as a stiff valley is
        h = free_hessian(self._posed, step, self.function.region, self.best.x)
        size = abs(self.best.f) + self._goal.tie / NO_SLOPE  # of a function for which the tie's slope is none
        error = self._slope_error(step) + self._value_error()
        state.evidence = weigh_step(self._posed, step, h, size, error, self._goal.accuracy, self._merit)
        if model.is_blurred():
            state.evidence, state.criticality_steps = Evidence(obstacle=Obstacle.NOISE), 0
        return Retry(max(radius, LONG * model.width, RESTART_RADIUS))

    @property
    def may_be_flat(self) -> bool:
        return self._goal.may_be_flat and not self.function.noise.is_random

    def warm_start(self, offset: float) -> WarmStart:
        last_step = (self.best.x - self.model.stencil.centre.x) / self.state.stretch
        return WarmStart(**vars(self.model), last_step=last_step, offset=offset)

    def is_nearly_feasible(self) -> bool:
        return self._distance_outside() <= max(NEARLY_FEASIBLE * self._goal.accuracy, NEGLIGIBLE)

    def measure(self) -> None:
        """Replace the remembered curvature by second differences."""
        self.model.adopt(*self.model.stencil.measured(self.model.aimed()), is_central=True)
        self.state.measured_at, self.state.age = self.best.x, 0.0

    def _follow(self) -> None:
        """Bring the model to the iterate."""
        model = self.model
        if model.stencil.centre is not self.best:
            move, old_gradients = self.best.x - model.stencil.centre.x, model.derivatives.gradients
            model.move(self.function, self.best, model.hessian())
            model.learn_curvature(move, old_gradients)
            self.state.stretch = 1.0
            self.state.age += not model.stencil.is_assumed

    def _centre(self) -> None:
        if not self.model.is_central:
            stencil = self.model.stencil.real()
            self.model.adopt(stencil, stencil.with_diagonal(self.model.aimed()), is_central=True)

    def _check_noise(self) -> None:
        """Once: a stall may be due to more noise than was thought, and what was measured next to a pole may be gone."""
        model, state, function = self.model, self.state, self.function
        if state.has_checked_noise:
            return
        state.has_checked_noise = True
        function.measure_noise(self.best)
        if largest(np.log10(model.derivatives.errors(function, self.best) / model.stencil.errors)) > 1:
            model.adopt(take_stencil(function, self.best, model.derivatives, model.hessian()), model.aimed())
            state.measured_at, state.stretch = None, 1.0

    def _is_fresh(self) -> bool:
        """Whether the curvature was measured so near that even the least of it still holds."""
        if self.state.measured_at is None:
            return False
        move, h = self.best.x - self.state.measured_at, self.model.hessian()
        return norm(move) <= self.model.width or is_near_enough(h, norm(move), norm(h @ move))

    def _step(self, radius: float, least: float = DRIFT) -> Step:
        posed, z = self.model.model(self.best, self.model.hessian()), self.best.x
        self._posed = replace(posed, h=convexified(posed.h, posed.steepness / max(radius, 1.0), least))
        self._subproblem = TrustRegion(self.function.region, z, radius, len(z))
        self._merit.margin = self.function.noise.margin()
        step = self._merit.step(self._posed, self._subproblem)
        if len(posed.c) and not self.model.form.entries and step.length > self.model.width:
            step = self._merit.bent(step, self._posed, self.model.derivatives.hessians.matrices, self._subproblem)
        return replace(step, is_cut=step.is_cut or step.length > AT_RADIUS * radius)

    def _adopt(self, step: Step) -> None:
        self.model.weigh(step)
        self.state.is_consistent = step.consistent

    def _visit(self, move: Array) -> Sample:
        return self.function.sample(self.best.x + move)

    def _move(self, step: Step, trial: Sample, ratio: float) -> bool:
        """Step 4: accept `trial`, and say whether it is accurate enough. That is taken on trust, with no stencil."""
        model, state, accuracy, self.best = self.model, self.state, self._goal.accuracy, trial
        length = step.length * state.stretch
        model.is_quadratic |= abs(1 - ratio) < FORESEEN and length > LONG * model.width
        if not state.evidence.is_settled:  # it was of the point that is left behind
            if self._goal.confirm and state.evidence.gain < np.inf and ratio >= ETA1:  # the promised gain has come
                state.criticality_steps += 1
            state.evidence = replace(state.evidence, gain=np.inf)
        if state.stretch >= LEAP and self.may_be_flat:
            state.is_flat = state.age == 0
            if state.is_flat:
                state.error = LEAP_ERROR * length
                return False
            state.age += len(step.move) / 2  # so that it is measured now
        share = missed_share(ratio, length / state.length, MEASURED_ERROR if state.age == 0 else REMEMBERED_ERROR)
        state.error, state.length = share * (length + (0 if model.is_central else model.width / 2)), length
        # The criticality step brings one more step, which squares the error.
        is_near = state.error <= (max(accuracy, ONE_STEP_OFF * accuracy**0.5) if self._goal.confirm else accuracy)
        is_resolved = model.is_central and length < model.width / 2
        if step.is_cut or not step.consistent or not (is_near or is_resolved or state.evidence.is_settled):
            return False
        self._project()
        return self.is_nearly_feasible()

    def _project(self) -> None:
        """Step back onto constraints that the last step overshot, with the slopes at hand."""
        n = len(self.best.x)
        for _ in range(PROJECTIONS):
            if self._distance_outside() <= max(NEARLY_FEASIBLE**2 * self._goal.accuracy, NEARLY_FEASIBLE * NEGLIGIBLE):
                return
            nearest = replace(self._posed, g=np.zeros(n), h=np.eye(n), c=self.best.values[1:], pieces=None)
            back = self._visit(self._merit.solve(nearest, replace(self._subproblem, z=self.best.x))[0])
            if back.failed or back.violation >= self.best.violation:
                return
            self.best = back

    def _distance_outside(self) -> float:
        model = self.model
        broken = self.best.values[1:] - SIGNIFICANT * model.errors[1:] * (self._merit.margin == 0)
        slopes = row_norms(model.derivatives.gradients[model.form.limits])
        return float((broken / np.maximum(slopes, TINY)).max(initial=0.0))

    def _noise(self) -> float:
        return self._merit.noise(self.model.errors)

    def _bias(self) -> float:
        return 0.0 if self.model.is_central or self.model.stencil.is_assumed else BIAS * self.model.width

    def _is_tie(self, move: Array) -> bool:
        """Whether the model is so straight along `move` that a slight slope counts as none."""
        return abs(move @ self.model.hessian() @ move) < TIE_BEND * self._goal.tie * (move @ move)

    def _slope_error(self, step: Step) -> float:
        """The error of the step's predicted decrease."""
        move = step.move
        tie = max(NO_SLOPE * self._posed.steepness_along(move, self.best.f), self._goal.tie * self._is_tie(move))
        return self._noise() * norm(move @ self.model.stencil.dual) + self.is_nearly_feasible() * tie * step.length

    def _value_error(self) -> float:
        """The least gain that values can show. Slopes see through fresh noise, but a kink is placed by values."""
        is_seen_through = self.function.noise.is_random and not self._posed.pieces
        rounding = self._posed.change_within(self.function.resolution * len(self.best.x))
        return self._noise() * (not is_seen_through) + self._merit.cost_of_margin() + rounding


def missed_share(ratio: float, contraction: float, least: float) -> float:
    """The share of a Newton step that is still to go, from its ratio and from its length over that of the last."""
    return min(max(2 * abs(1 - ratio), contraction, least), 1.0)
