"""The answers of a `LowerSolver` as one vector, and the minimum of the real `fu` on a model of it."""

from __future__ import annotations

import numpy as np

from ..._engine import Step
from ..._linalg import TINY, Array, norm
from ..._models.response import ResponseModel
from ..vector.interface import LAST_STEP, Shape, VectorFunction
from .composite import Composite
from .follower import SKETCH, Solved, SolverFollower
from .patch import REPEATED, Patch
from .patch_set import TOL_FACTOR
from .proposal import LOOSE, STEP_SHARE, Proposer


class Answers(VectorFunction[Solved]):
    def __init__(self, follower: SolverFollower, final: float) -> None:
        self._follower, self.region, self._proposer = follower, follower.problem.leader, Proposer(follower, final)
        self.merit, self._final, self._length = self._proposer.merit, final, np.inf

    def at(self, xs: Array, model: ResponseModel | None) -> list[Solved]:
        return self._follower.at(xs, model)

    def points(self) -> list[Solved]:
        return self._follower.points

    def vector(self, point: Solved) -> Array:
        return point.answer.y

    def sketch(self, vector: Array) -> Array:
        return self._follower.sketch(vector)

    def error(self, point: Solved) -> float:
        return self._follower.error(point)

    def note_error(self, error: Array, point: Solved) -> None:
        self._follower.note_error(error, point.answer.tol)

    def sensitivity(self, centre: Solved, errors: Array) -> float:
        return self.merit.noise(self._follower.sensitivity(centre, errors))

    def minimise(self, model: ResponseModel, centre: Solved, radius: float) -> tuple[Step, Shape | None]:
        """Roughly; and again with measured curvature, if so short a step, or so small a gain, may be the last."""
        composite = Composite([self._as_patch(model, centre)], centre)
        step, end = self._proposer.descend(composite, [], radius, STEP_SHARE * min(radius, self._length))
        may_be_last = step.length < LAST_STEP * self._final or step.decrease <= self._proposer.least_gain(composite)
        if end is not None and may_be_last:
            step, end = self._proposer.descend(composite, [], radius, None)
            end = end if end is not None and end.evidence.is_settled else None
        self._length = max(step.length, self._final)
        if end is None or not end.is_consistent:
            return step, None
        if end.warm.bundle or end.warm.multipliers.any() or len(end.warm.shares):  # more than curvature holds it
            return step, None
        return step, Shape(end.warm.gradient(), end.warm.axes, np.empty((0, len(centre.x))), np.empty(0))

    def _as_patch(self, model: ResponseModel, centre: Solved) -> Patch:
        """One for all pieces."""
        patch = Patch(self._follower, [centre], 0.0, model.prior, None, is_complete=True)
        patch.model, patch.members = model, [point for point in self.points() if not point.failed]
        return patch

    def sharpened(self, centre: Solved, step: Step | None, noise: float) -> Solved:
        follower, solves = self._follower, self._follower.solves
        if step is None:
            solves.tol = solves.tightest
            return follower.tighten(centre)
        share = STEP_SHARE * step.decrease / max(noise, TINY)
        solves.tol = follower.tolerance_for(LOOSE * norm(step.move), share, centre)
        return follower.tighten(centre, TOL_FACTOR if step.decrease > TOL_FACTOR * noise else 1.0)

    def aim_at(self, width: float) -> None:
        self._follower.solves.tol = self._follower.tolerance_for(LOOSE * width)

    def has_few_pieces(self, points: list[Solved]) -> bool:
        """An entry lies on a bound if it keeps its highest or lowest value, or 0, while every variable changes."""
        if self._follower.solves.nl > SKETCH:  # so many kinks are best taken for roughness
            return False
        ys, distinct = np.unique([point.answer.y for point in points], axis=0, return_index=True)
        xs, low, high = np.array([point.x for point in points])[distinct], ys.min(axis=0), ys.max(axis=0)
        is_at = (np.abs(ys[:, None] - [low, high, 0 * low]) <= REPEATED * (high - low))[:, :, high > low]
        groups = is_at.reshape(len(ys), -1).T
        varied = np.ptp(xs, axis=0) > 0
        return any((np.ptp(xs[group], axis=0)[varied] > 0).all() for group in groups[groups.sum(axis=1) > 1])
