"""Algorithm 5.1's models and stopping test, for the engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic

import numpy as np

from ..._engine import ETA0, Ending, Next, Retry, S, Search, Step
from ..._linalg import ON_FACE, ROUNDOFF, Array, largest, norm, padded, row_norms
from ..._models.interpolation import interpolate
from ..._models.sample_set import SampleSet
from ..._subproblem.directions import cross
from ..._subproblem.merit import Merit, Model, TrustRegion
from ..._subproblem.polytope import Polytope
from ..._subproblem.stationarity import projected_gradient
from ..._verdict.evidence import Evidence
from ..._verdict.verdict import concluded

GTOL = 1e-5  # the paper's epsilon_g
WIDE = 0.05  # of the first radius: the widest set that a stall brings
VISIBLE = 1e-10  # of a point: a hundred times the shortest step that a polytope tells from rounding
NARROWEST_SET = 4.0  # the narrowest set of a criticality step, which leaves room for two failed steps
CRITICAL_WIDTH = 100.0  # times the gradient's tolerance: the widest
WIDE_ENOUGH = 0.1  # of the width that is wanted: an earlier check that was no narrower is not repeated
FADING = 0.25  # of a change in value, at each step: faster than the radius halves, so that only a jump stays


def first_radius(wanted: float, z: Array) -> float:
    """Steps that are lost in the rounding of `z` would make any point look critical."""
    return max(wanted, VISIBLE * norm(z))


class Sampler(ABC, Generic[S]):
    """A function that can only be sampled."""

    @abstractmethod
    def domain(self, at: S) -> tuple[Polytope, Array]:
        """A polytope whose shadow on the first variables is the domain near `at`, and `at` within it."""

    @abstractmethod
    def visit(self, points: Array, origin: S, slope: float | None) -> list[S]:
        """Sample at `points`. For a trial step, `slope` is the size of the model's gradient at `origin`."""

    def sharpen(self, at: S) -> S:
        """`at` as exactly as it can be had."""
        return at


class InterpolationSearch(Search[S]):
    def __init__(
        self,
        sampler: Sampler[S],
        start: S,
        radius: float,
        final_radius: float,
        gtol: float,
        known: Sequence[S] = (),
        stall: float = 0.0,
    ) -> None:
        """`known` samples stand in for the last points of the initial set.

        Errors in the values can defeat all short steps. So a radius below `stall` times the width that the gradient
        asks for, or below `final_radius`, brings a fresh set of that width.
        """
        self._stall = stall
        self.sampler, self.best, self.gtol, self.final_radius = sampler, start, gtol, final_radius
        self.merit, self._first_radius = Merit(), radius
        self._multipliers = np.zeros(len(start.values) - 1)
        self._checked: tuple[Array, float] | None = None  # where the geometry was last repaired, and how widely
        self._first_slope: float | None = None
        self._slope = np.inf
        self._jump = 0.0  # the largest change over the last few steps, which halve as the radius collapses
        self._resample(radius, known)
        self._move_to_lowest(known)

    def _resample(self, radius: float, known: Sequence[S] = ()) -> None:
        steps = cross(*self.sampler.domain(self.best), radius, len(self.best.x))
        self._dimension = n = len(steps) // 2
        # Equalities confine the points to a subspace, and the model with them.
        self._basis = np.eye(n) if n == len(self.best.x) else np.linalg.qr(steps[:n].T)[0]
        self.set = SampleSet(n, [self.best, *known[: 2 * n]])
        count = 2 * n + 1 - len(self.set)
        if count < n and self.set.spread(self.best.x, radius) < n:
            count = n
        for sample in self.sampler.visit(self.best.x + steps[:count], self.best, None):
            self.set.update(sample, self.best.x, accepted=False)

    def _move_to_lowest(self, known: Sequence[S]) -> None:
        allowed = [s for s in self.set.samples if s.violation <= self.best.violation and s not in known]
        self.best = min([self.best, *allowed], key=lambda sample: sample.f)

    def propose(self, radius: float) -> Step | None:
        if not self._dimension:
            return None
        self.set.prune(self.best.x, radius)
        self._model = model = self._fit()
        region, z = self.sampler.domain(self.best)
        unconstrained = region.is_box and not len(region.inequalities[1])
        self._subproblem = TrustRegion(region, z, radius, len(model.g), rounded=unconstrained)
        self._slope = self._stationarity(model, region, z)
        if self._first_slope is None:
            self._first_slope = max(self._slope, largest(model.h) * radius)
        # An objective in small units must not look critical from the start.
        is_level = self._slope <= self.gtol * min(1.0, self._first_slope) and self.best.violation <= ON_FACE
        if (is_level and self._checked is None) or (self._has_stalled(radius) and not self._was_checked(self._wide)):
            return None
        step = self.merit.step(model, self._subproblem)
        bend = float(step.move @ model.h @ step.move)
        if is_level and -bend <= abs(model.g @ step.move) + ROUNDOFF * abs(self.best.f):  # else a saddle or a summit
            return None
        self._multipliers = step.multipliers
        return step if step.decrease > 0 and step.length > 0 else None

    def _fit(self) -> Model:
        offsets = self.set.offsets(self.best.x) @ self._basis
        apart = row_norms(offsets) > 0
        rises = np.array([sample.values for sample in self.set.samples]) - self.best.values
        gradients, curvatures = interpolate(offsets[apart], rises[apart])
        gradients = gradients @ self._basis.T
        h = self._basis @ np.tensordot(np.append(1.0, self._multipliers), curvatures, 1) @ self._basis.T
        return Model(gradients[0], h, self.best.values[1:], gradients[1:])

    def _stationarity(self, model: Model, region: Polytope, z: Array) -> float:
        if len(model.c):
            a = padded(model.a, after=len(z) - len(model.g))
            region = region.cut(a, a @ z + np.maximum(-model.c, 0))
        return projected_gradient(region, z, model.g)

    def criticality_step(self, radius: float) -> Retry | None:
        """The criticality step of section 2: a fresh, well-poised set in a ball as small as the gradient."""
        width = max(min(radius, self._slope, CRITICAL_WIDTH * self.gtol or radius), NARROWEST_SET * self.final_radius)
        if self._has_stalled(radius):
            width = max(width, self._wide)
        if self._was_checked(width):
            return None
        self._checked = self.best.x, width
        if (sharper := self.sampler.sharpen(self.best)).failed:
            return None
        self.best = sharper
        self._resample(width)
        return Retry(width)

    @property
    def _wide(self) -> float:
        return min(self._slope, WIDE * self._first_radius)

    def _has_stalled(self, radius: float) -> bool:
        return radius <= max(self.final_radius, self._stall * self._wide)

    def _was_checked(self, width: float) -> bool:
        if self._checked is None:
            return False
        centre, old_width = self._checked
        return norm(self.best.x - centre) <= 0.5 * old_width and old_width >= WIDE_ENOUGH * width

    def evidence(self, ending: Ending) -> Evidence:
        """The paper's tests: a small gradient; or a small radius, if the function has shown itself continuous there."""
        gain = {Ending.CRITICAL: 0.0, Ending.SMALL_RADIUS: self._jump}.get(ending, np.inf)
        tolerance = (self._first_slope or 0.0) * max(self.final_radius, GTOL) ** 0.5
        return concluded(Evidence(gain, tolerance=tolerance), ending)

    def attempt(self, step: Step) -> tuple[S, float]:
        def visit(move: Array) -> S:
            return self.sampler.visit((self.best.x + move)[None], self.best, self._slope)[0]

        trial, ratio = self.merit.attempt(self._model, self._subproblem, self.best, step, visit, 0.0)
        self._jump = self._jump if trial.failed else max(abs(trial.f - self.best.f), self._jump * FADING)
        return trial, ratio

    def learn(self, step: Step, trial: S, ratio: float) -> Next:
        fills_set = len(self.set) < self.set.p_min and self.set.is_new(trial)
        if ratio >= ETA0:
            self.best = trial
        self.set.update(trial, self.best.x, accepted=ratio >= ETA0)
        return Next.NULL_STEP if fills_set else Next.STEP
