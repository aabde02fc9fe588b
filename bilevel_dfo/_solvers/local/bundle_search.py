"""A single-level search for a function with kinks that it does not declare."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._engine import FEASIBLE, Sample, Search, Step
from ..._linalg import Array, convexified, largest, norm
from ..._models.bundle import CLEARANCE, RENEWALS, Bundle
from ..._subproblem.merit import Merit, TrustRegion
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import REACH, SHORTFALL, is_borne_out, weigh_step

UNEXPLAINED = 0.1  # of a step's decrease: a value that the patches miss by more lies on a piece that they lack
PLACEMENT = 1e-6  # in units: patches that place the minimum so well are not renewed
CLEAR = 30.0  # noise levels: a real gain above this shows that the patches still lead down


class BundleSearch(Search[Sample]):
    """Steps on the maximum of the patches. A step that meets an unknown piece adds a patch, and keeps the radius."""

    def __init__(self, bundle: Bundle, start: Sample, accuracy: float) -> None:
        self.bundle, self.best, self._accuracy = bundle, start, accuracy
        self.merit, self.evidence = Merit(), Evidence(obstacle=Obstacle.KINK)
        self.multipliers, self.consistent, self.error = np.zeros(len(start.values) - 1), True, np.inf
        self._null_steps, self._restarts, self._is_last, self._finished = 0, 3, False, not bundle.patches

    def propose(self, radius: float) -> Step | None:
        if self._finished:
            return None
        bundle = self.bundle
        for _ in range(RENEWALS):
            step = self._step(radius)
            evidence = self._weigh(step)
            if step.decrease < bundle.shortfall() > 10 * max(evidence.error, evidence.tolerance) and bundle.add_here(
                self.best
            ):
                evidence = Evidence(obstacle=Obstacle.KINK)
                continue
            is_misled = bundle.is_misleading(step, evidence.error)
            accuracy = max(self._accuracy, PLACEMENT) if evidence.is_settled else 0.0
            if not ((evidence.is_settled or is_misled) and bundle.renew(self.best, step, accuracy)):
                break
        self.multipliers, self.consistent = step.multipliers, step.consistent
        self._is_last = evidence.is_settled
        if self._is_last:
            self.evidence, self.error = (
                self._weigh(self._step(REACH)) if step.length > 0.99 * radius else evidence,
                step.length,
            )
        return step if step.decrease > 0 and step.length > 0 else None

    def _step(self, radius: float) -> Step:
        bundle, z = self.bundle, self.best.x
        self._subproblem = TrustRegion(bundle.function.region, z, radius, len(z), rounded=False)
        self.merit.margin = bundle.function.noise.margin()
        for _ in range(2):  # the Hessian depends on the multipliers
            h = bundle.hessian()
            self._model = bundle.model(self.best, convexified(h, bundle.slope))
            step = self.merit.step(self._model, self._subproblem)
            bundle.weigh(step)
            if norm((bundle.hessian() - h).ravel()) <= 0.1 * norm(h.ravel()):
                break
        return step

    def _weigh(self, step: Step) -> Evidence:
        noise = self.merit.noise(self.bundle.errors)
        error = (
            3 * noise * (1 + norm(step.move) / self.bundle.width)
            + self.bundle.slope * self.bundle.function.grain
            + self.bundle.blur()
        )
        h = np.empty((0, 0))  # among kinks a step does not square the error, so no curvature forgives a gain
        evidence = weigh_step(self._model, step, h, self.best.f, error, self._accuracy, self.merit, Obstacle.KINK)
        return replace(evidence, gain=max(evidence.gain, SHORTFALL * self.bundle.shortfall()))

    def attempt(self, step: Step) -> tuple[Sample, float]:
        bundle = self.bundle

        def visit(move: Array) -> Sample:
            return bundle.function.sample(self.best.x + move)

        noise = self.merit.noise(bundle.errors)
        trial, ratio = self.merit.attempt(
            self._model, self._subproblem, self.best, step, visit, noise, bundle.pieces_at
        )
        allowed = self.merit.allowance(UNEXPLAINED * step.decrease, len(trial.values))
        if ratio == -np.inf:  # it broke a constraint that has no price yet
            allowed[1:] = np.minimum(allowed[1:], UNEXPLAINED * trial.violation)
        self._is_news = not (trial.failed or self._is_last or bundle.explains(trial, allowed)) and bundle.add_beyond(
            trial, step
        )
        self._ratio = ratio
        return trial, ratio

    def is_to_blame(self) -> bool:
        return self._is_news and self._null_steps <= len(self.best.x)

    def learn(self, step: Step, trial: Sample, accepted: bool, radius: float) -> None:
        self._null_steps = (self._null_steps + 1) * (not accepted and self.is_to_blame())
        is_unfinished = self._is_last and not trial.failed and not self._is_end(step, trial, accepted)
        if accepted:
            self.best = trial
        if is_unfinished:
            self._is_last, self.evidence = False, Evidence(obstacle=Obstacle.KINK)
        self._finished = self._is_last
        self.bundle.prune(self.best)

    def _is_end(self, step: Step, trial: Sample, accepted: bool) -> bool:
        """Whether the step that was to be the last has gained as little as was thought, and left no violation."""
        gain, end = self.merit(self.best.values) - self.merit(trial.values), trial if accepted else self.best
        is_gaining = gain > max(self.evidence.tolerance, CLEAR * self.merit.noise(self.bundle.errors))
        is_outside = step.consistent and end.violation > FEASIBLE + 4 * largest(self.bundle.errors[1:])
        is_unseen = self.evidence.is_settled and step.length < CLEARANCE * self.bundle.width  # no patch fits beyond it
        return (is_unseen or is_borne_out(self.evidence, step, self._ratio)) and not (is_gaining or is_outside)

    def repair(self, radius: float) -> float | None:
        """A radius that has collapsed says that the patches were too far away."""
        if self.evidence.is_settled or not (self._restarts and self.bundle.patches):
            return None
        self._restarts, self._finished = self._restarts - 1, False
        self.bundle.renew(self.best, self._step(radius), 0.0)
        return max(radius, 100 * self.bundle.closest)
