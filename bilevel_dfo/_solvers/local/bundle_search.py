"""A single-level search for a function with kinks that it does not declare: a bundle method with quadratic patches."""

from __future__ import annotations

import numpy as np

from ..._engine import AT_RADIUS, ETA0, FEASIBLE, Next, Retry, Sample, Search, Step
from ..._linalg import Array, convexified, largest, norm
from ..._models.bundle import RENEWALS, Bundle
from ..._models.kinks import find_kink
from ..._models.noise import CLEAR, PRECISE, SIGNIFICANT
from ..._models.stencil import LONG
from ..._subproblem.merit import Merit, TrustRegion, is_reweighed
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import REACH, is_borne_out, weigh_step

PLACEMENT = 1e-6  # in units: patches that place the minimum so well are not renewed
MISLED = 0.3  # of a step's decrease: patches that lie above the function by more are renewed before it is tried
RESTARTS = 3  # of a radius that has collapsed


class BundleSearch(Search[Sample]):
    """Steps on the maximum of the patches. A step that meets an unknown piece adds a patch, and is a null step."""

    def __init__(self, bundle: Bundle, start: Sample, accuracy: float) -> None:
        self._bundle, self.best, self._accuracy, self._merit = bundle, start, accuracy, Merit()
        self.evidence = Evidence(obstacle=Obstacle.KINK)  # once it is settled, the next step is the last
        self.step = Step(0 * start.x, np.inf, 0.0, np.zeros(len(start.values) - 1))  # the latest
        self._restarts = RESTARTS

    def propose(self, radius: float) -> Step | None:
        bundle = self._bundle
        if not bundle.patches:
            return None
        for _ in range(RENEWALS):
            step = self.step = self._step(radius)
            evidence = self._evidence(step)
            if bundle.adds_own_piece(self.best, step, max(evidence.error, evidence.tolerance)):
                evidence = Evidence(obstacle=Obstacle.KINK)
                continue
            is_misled = bundle.overshoot() > max(MISLED * step.decrease, CLEAR * evidence.error)
            accuracy = max(self._accuracy, PLACEMENT) if evidence.is_settled else 0.0
            if not ((evidence.is_settled or is_misled) and bundle.renew(self.best, step, accuracy)):
                break
        if evidence.is_settled:
            self.evidence = self._evidence(self._step(REACH)) if step.length > AT_RADIUS * radius else evidence
        # Noise lifts the ratio of a tiny step, so without evidence to end the search its radius would never collapse.
        least = 0.0 if evidence.is_settled else self._merit.noise(bundle.errors)
        return step if step.decrease > least and step.length > 0 else None

    def criticality_step(self, radius: float) -> Retry | None:
        """A radius that has collapsed says that the patches were too far away, or that one more column has a kink."""
        if self.evidence.is_settled or not (self._restarts and self._bundle.patches):
            return None
        self._restarts -= 1
        if not self._bundle.function.noise.kinked(1)[0]:
            find_kink(self._bundle.function, self.best, self.step.move, self._bundle.errors)
        self._bundle.renew(self.best, self._step(radius), 0.0)
        return Retry(max(radius, LONG * self._bundle.closest))

    def attempt(self, step: Step) -> tuple[Sample, float]:
        def visit(move: Array) -> Sample:
            return self._bundle.function.sample(self.best.x + move)

        noise, pieces_at = self._merit.noise(self._bundle.errors), self._bundle.pieces_at
        return self._merit.attempt(self._model, self._subproblem, self.best, step, visit, noise, pieces_at)

    def learn(self, step: Step, trial: Sample, ratio: float) -> Next:
        bundle, is_last = self._bundle, self.evidence.is_settled
        has_added = not is_last and bundle.gains_piece(trial, step, ratio, self._merit)
        is_end = is_last and (trial.failed or self._is_borne_out(step, trial, ratio))
        if ratio >= ETA0:
            self.best = trial
        bundle.prune(self.best)
        if is_end:
            return Next.STOP
        self.evidence = Evidence(obstacle=Obstacle.KINK)
        return Next.NULL_STEP if has_added else Next.STEP

    def _step(self, radius: float) -> Step:
        bundle, z = self._bundle, self.best.x
        self._subproblem = TrustRegion(bundle.function.region, z, radius, len(z), rounded=False)
        self._merit.margin = bundle.function.noise.margin()
        for _ in range(2):  # the Hessian depends on the multipliers
            h = bundle.hessian()
            self._model = bundle.model(self.best, convexified(h, bundle.slope))
            step = self._merit.step(self._model, self._subproblem)
            bundle.weigh(step)
            if not is_reweighed(h, bundle.hessian()):
                break
        return step

    def _evidence(self, step: Step) -> Evidence:
        bundle = self._bundle
        error = SIGNIFICANT * (self._merit.noise(bundle.errors) + bundle.slope_error() * norm(step.move))
        error += bundle.slope * bundle.function.resolution + bundle.value_error()
        h = np.empty((0, 0))  # among kinks a step does not square the error, so no curvature forgives a gain
        f, shortfall = self.best.f, bundle.shortfall()
        return weigh_step(self._model, step, h, f, error, self._accuracy, self._merit, Obstacle.KINK, shortfall)

    def _is_borne_out(self, step: Step, trial: Sample, ratio: float) -> bool:
        """Whether the step that was to be the last has gained as little as was thought, and left no violation."""
        merit, errors, end = self._merit, self._bundle.errors, trial if ratio >= ETA0 else self.best
        gain = merit(self.best.values) - merit(trial.values)
        is_gaining = gain > max(self.evidence.tolerance, PRECISE * merit.noise(errors))
        is_outside = step.consistent and end.violation > FEASIBLE + SIGNIFICANT * largest(errors[1:])
        accuracy = self._bundle.width  # no patch fits beyond a step of a few widths
        return is_borne_out(self.evidence, step, ratio, self.best.f, accuracy) and not (is_gaining or is_outside)
