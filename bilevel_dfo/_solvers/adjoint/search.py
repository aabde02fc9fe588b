"""The upper search for a smooth follower: when a step is taken, when the model is doubted, and when to stop."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._engine import FEASIBLE, Sample, Search, Step
from ..._linalg import Array, largest, norm
from ..._models.bundle import RENEWALS, Bundle
from ..._subproblem.failed_bounds import FailedBounds
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import REACH, binding_rows, is_borne_out, weigh_step
from ..local.newton import KINK_SUSPICION, RESTART_RADIUS, TIE
from .branches import Branches, Point, coincide
from .follower import EDGE
from .measurement import Face, Lagrangian, Measurement, measure
from .reduced_model import ReducedModel
from .rivals import Ties

FRUITLESS = 2  # measurements in a row, after which the follower's conditions are taken not to describe the response
FREE_REPAIRS = 3  # more while the search still moves: the first ones rest on an old measurement
SEEN_THROUGH = 0.3  # of fresh noise: slopes show a gain that single values cannot
UNTESTABLE = 3.0  # times the noise of printed values: two of them cannot test a smaller gain, so its step is the last
BLOCKING = 6  # trials for which a failed one is taken to be what holds the search
CLEAR = 10.0  # noise levels, from which a gain is beyond doubt
FAIR = 0.1  # a step that gains a smaller share of what was predicted is luck, and vouches for no model
GOOD = 1.6  # a ratio that shows the curvature to be overstated


class AdjointSearch(Search[Point]):
    def __init__(self, branches: Branches, start: Point, final_radius: float) -> None:
        self.branches, self.best, self._final = branches, start, final_radius
        self._reduced, self._ties = ReducedModel(branches, start), Ties(branches)
        self._failed_bounds, self.evidence = FailedBounds(len(start.x)), Evidence()
        self._lower_evidence = Evidence()  # where the reduced function was measured
        self._weighed: Point | None = None  # the point that `evidence` speaks of
        self._has_moved = self._finished = self._is_news = False
        self._rejections = self._null_steps = self._fruitless = 0
        self._ratio, self._since_failure = 0.0, BLOCKING
        self._gain = np.inf  # that the last accepted step really made

    @property
    def _is_proven(self) -> bool:
        return self._weighed is self.best and self.evidence.is_settled

    @property
    def _is_noisy(self) -> bool:
        return self.branches.noise.is_random or self.branches.follower.noise.is_random

    @property
    def _misfit(self) -> Obstacle:
        """What it means if a measured model fails."""
        return Obstacle.NOISE if self._is_noisy else Obstacle.MISMATCH

    def _step(self, radius: float) -> Step:
        self.best = self._reduced.point
        leader = self._failed_bounds.within(self.branches.problem.leader, self.best.x)
        return self._reduced.step(radius, leader & self._ties.region(self.best))

    def _catch_up(self) -> None:
        if self._has_moved:
            self._reduced.follow()
        self._has_moved = False

    def propose(self, radius: float) -> Step | None:
        reduced = self._reduced
        if self._finished or reduced.is_void:
            return None
        self._catch_up()
        step, short = self._step(radius), self._final**0.5  # a Newton step of this length leaves the final error
        if self._weighed is self.best:
            return step if step.decrease > 0 and step.length > 0 else None
        if step.length > short and reduced.refine(step):
            step = self._step(radius)
        self.best = reduced.point
        is_stalled = self._rejections > 0 or self._gain <= reduced.noise()
        is_short = step.length <= short or (is_stalled and step.decrease < reduced.slope_error() * step.length)
        is_feasible = reduced.merit.excess(self.best.values[1:]) <= FEASIBLE
        return None if (is_short and is_feasible) or not step.decrease > 0.5 * reduced.noise() else step

    def attempt(self, step: Step) -> tuple[Point, float]:
        reduced, z, nu, is_last = self._reduced, self.best.response.z, len(self.best.x), self._is_proven
        accuracy = 0.1 * self._final if is_last else reduced.accuracy_for(step)

        def visit(move: Array) -> Point:
            trial = self.branches.move(self.best, (z + move)[:nu], accuracy, (z + move)[nu:])
            return self._ties.kept(self.best, trial, reduced.merit, accuracy)

        def joint(point: Point) -> Sample:
            return Sample(point.response.z, point.values)

        self._is_news, self._ratio = False, 0.0
        if isinstance(reduced.upper, Bundle) and not is_last:  # fu alone may show the step to be wrong
            self._is_news = reduced.lacks_piece(reduced.upper.function.sample(z + step.move), step)
        if self.is_to_blame():
            return self.best, 0.0
        trial, self._ratio = reduced.merit.attempt(
            reduced.model, reduced.subproblem, self.best, step, visit, reduced.noise(),
            lambda trial: reduced.upper.pieces_at(joint(trial)),
        )  # fmt: skip
        self._is_news = not trial.failed and (
            self._ties.is_news or (not is_last and reduced.lacks_piece(joint(trial), step))
        )
        return trial, self._ratio

    def is_to_blame(self) -> bool:
        return self._is_news and self._null_steps < len(self.best.response.z)

    def learn(self, step: Step, trial: Point, accepted: bool, radius: float) -> None:
        reduced, is_null = self._reduced, not accepted and self.is_to_blame()
        self._null_steps = (self._null_steps + 1) * is_null
        self._rejections = 0 if accepted else self._rejections + (not is_null)
        if self._is_proven:
            self._end_with(step, trial, accepted)
        self._since_failure += 1
        if trial.failed and not trial.is_outside:
            self._since_failure = 0
            self._failed_bounds.note_failure(self.branches.problem.leader, self.best.x, trial.x)
        if accepted:
            self._move_to(trial, step)
        elif is_null:
            self._weighed = None
        elif not (self._finished or trial.failed) and self._rejections % KINK_SUSPICION == KINK_SUSPICION - 1:
            # Doubt the models rather than the radius.
            if (
                not reduced.finds_kink(step.move)
                and self._rejections < KINK_SUSPICION
                and self._weighed is not self.best
            ):
                reduced.remeasure()
            self.best = reduced.point
        if isinstance(reduced.upper, Bundle):
            reduced.upper.prune(reduced.at)

    def _move_to(self, trial: Point, step: Step) -> None:
        reduced, noise = self._reduced, self._reduced.noise()
        self._gain = reduced.merit(self.best.values) - reduced.merit(trial.values)
        self.best = reduced.point = trial
        self._has_moved = True
        is_clear = step.decrease >= CLEAR * (noise + TIE * reduced.model.steepness * step.length)
        if is_clear and self._ratio >= FAIR and step.length >= self._final:
            self._fruitless = 0
        if self._ratio > GOOD and step.length < reduced.width and step.decrease > CLEAR * noise / 2:
            reduced.soften(step.move)

    def _end_with(self, step: Step, trial: Point, accepted: bool) -> None:
        """The last step is a real lower solve, and so a test of the measured model."""
        evidence, self._finished = self.evidence, True
        if not (
            trial.failed
            or step.decrease <= self._reduced.model.steepness * self._final**1.5
            or is_borne_out(evidence, step, self._ratio)
        ):
            self._finished = False
        elif not accepted:
            return
        else:
            self._finished = not (step.consistent and trial.violation > FEASIBLE**1.5)  # one more step squares it
        if accepted and coincide(trial.response, self.best.response, step.length):
            trial.response.evidence = self.best.response.evidence
        self.evidence = evidence if self._finished else replace(evidence, gain=np.inf)

    def repair(self, radius: float) -> float | None:
        """Before a stop: confirm the follower's answer, measure the reduced function, and ask the model again."""
        reduced = self._reduced
        if self._finished or self._is_proven or reduced.is_void:
            return None
        self._catch_up()
        is_near = reduced.measured is not None and self._weighed is not self.best
        if self._fruitless >= FRUITLESS + FREE_REPAIRS * is_near:
            self.evidence = Evidence(obstacle=Obstacle.FAILURES if self._since_failure < BLOCKING else self._misfit)
            return None
        self._fruitless += 1
        if is_near and self._fruitless <= FRUITLESS and not reduced.sharpen(self._final**2):
            reduced.point.response.evidence = self._lower_evidence
        else:
            self._step(max(radius, self._final))
            reduced.confirm_follower()
            reduced.measured = None if reduced.is_void else self._measure()
        self.best, self._lower_evidence = reduced.point, reduced.point.response.evidence
        if reduced.measured is None:
            return None
        step = self._weigh(reduced.measured, radius)
        if self.evidence.obstacle is Obstacle.NOISE:
            return None
        self._weighed, self._rejections = self.best, 0
        # A shorter step could not be judged through the noise, or would not reach the constraints.
        is_whole = step.decrease < 3 * CLEAR * reduced.noise() or self.best.violation > FEASIBLE
        return max(radius, RESTART_RADIUS, 10 * reduced.width, step.length * is_whole)

    def _measure(self) -> Measurement | None:
        """The gradient and the Hessian of the reduced function; None, and the obstacle, if they cannot be had."""
        reduced, problem, noise = self._reduced, self.branches.problem, self.branches.noise
        if noise.is_random and noise.is_measured_far_from(reduced.at.x):
            reduced.upper.function.measure_noise(reduced.at)
            reduced.retake_upper()
        if self._fruitless > 1 and not noise.matters:
            reduced.centre(in_full=True)  # what was learned off the face has misled the last steps
        step, upper = self._step(RESTART_RADIUS), reduced.upper
        for _ in range(RENEWALS):
            if not (isinstance(upper, Bundle) and upper.renew(reduced.at, step, self._final)):
                break
            step = self._step(RESTART_RADIUS)
        g, doubt = upper.gradient(), reduced.slope_error()
        leader = problem.leader & self._ties.region(self.best)
        near = EDGE * self.best.response.is_at_edge  # a step along a curved edge ends only so near to it
        face = Face.at(reduced.tangent, leader, self.best.x, binding_rows(reduced.model, step), g, doubt, near)
        for lagrangian, error in self._lagrangians(g):
            found = measure(face, reduced.at.x, lagrangian, g, reduced.model.h, error, largest(problem.grain))
            if found.is_complete:
                break
        if found.kink is not None and reduced.finds_kink(found.kink):
            return self._measure()
        if found.kink is not None or not found.is_complete:
            self.evidence = Evidence(obstacle=Obstacle.FAILURES if found.kink is None else self._misfit)
            return None
        reduced.adopt(found)
        return found

    def _lagrangians(self, g: Array) -> Iterator[tuple[Lagrangian, float]]:
        """The leader's Lagrangian at the follower's true answer, for points on the tangent; and its noise.

        The cheap way comes first. It needs two given calls for each point, whereas a solve steps round those that fail.
        """
        reduced, answer, follower = self._reduced, self.best.response, self.branches.follower
        own, accuracy = reduced.upper.lagrangian, self._final**2
        if (
            not (follower.needs_evidence or answer.is_at_edge)
            and (pull := reduced.sensitivity.pull(reduced.tangent.adjoint(g))) is not None
        ):
            yield lambda points: own(points) + pull[0](points - answer.z), reduced.noise() + pull[1]

        def solved(points: Array) -> Array:
            ends = [self.branches.along(answer, z, accuracy) if (z != answer.z).any() else answer for z in points]
            values, exists = np.full(len(ends), np.nan), [end.exists for end in ends]
            values[exists] = own(np.array([end.z for end in ends])[exists])
            return values

        yield solved, reduced.noise() + reduced.error_in_merit(max(follower.finest, accuracy))

    def _weigh(self, found: Measurement, radius: float) -> Step:
        reduced = self._reduced
        if not (step := self._step(REACH * max(1.0, largest(found.face.basis)))).consistent:
            step = self._step(max(min(radius, REACH), RESTART_RADIUS))
        is_printed = self.branches.noise.is_printed or self.branches.follower.noise.is_printed
        is_seen_through = self._is_noisy and not reduced.model.pieces
        error = reduced.noise() * (SEEN_THROUGH if is_seen_through else UNTESTABLE if is_printed else 1)
        error += found.noise * norm(found.face.coordinates @ step.move @ found.dual)
        error += TIE * reduced.model.steepness_along(step.move, self.best.f) * step.length + reduced.upper.blur()
        evidence = weigh_step(reduced.model, step, found.hessian, self.best.f, error, self._final, reduced.merit)
        self.evidence = (
            Evidence(obstacle=Obstacle.NOISE) if self._is_noisy and found.is_level and evidence.is_settled else evidence
        )
        return step

    def hunch(self) -> Array | None:
        """Down the slope of fu in x, if the model may be blind: on a plateau, or at a tie of the follower."""
        reduced = self._reduced
        is_blind = reduced.measured is not None and (reduced.tangent.has_ties or reduced.measured.is_level)
        return -reduced.upper.gradient()[: len(self.best.x)] if is_blind else None

    @property
    def least_curvature(self) -> float:
        """Of the reduced function, in the directions that nothing holds."""
        measured = self._reduced.measured
        return float(np.linalg.eigvalsh(measured.hessian).min(initial=np.inf)) if measured else 0.0

    def response_slopes(self) -> Array:
        """The derivative in x of the follower's answer."""
        basis, coordinates = self._reduced.tangent.frame
        return basis[len(self.best.x) :] @ coordinates[:, : len(self.best.x)]

    def across_ties(self) -> list[Point]:
        return self._ties.across(self.best)
