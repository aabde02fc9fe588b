"""What the default method's two upper searches share: how a step is tried, and when to stop."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from .._engine import Search, Step
from .._follower.branches import Branches, Point
from .._linalg import TINY, Array, largest, norm
from .._models.secant import QuasiNewton
from .._models.stencil import Derivatives, Stencil
from .._subproblem.failed_bounds import FailedBounds
from .._subproblem.merit import Merit, Model, Subproblem


class UpperSearch(Search[Point]):
    _stencil: Stencil  # of the upper values, at the iterate
    _derivatives: Derivatives
    _h: Array  # the curvature of the step's model

    def __init__(self, reduced: Branches, start: Point, final_radius: float) -> None:
        self.reduced, self.problem, self.best, self._final = reduced, reduced.problem, start, final_radius
        self.merit, self._quasi_newton = Merit(), QuasiNewton()
        self._failed_bounds = FailedBounds(len(start.x))
        self._multipliers = np.zeros(len(start.values) - 1)
        self._has_moved = self._is_last = self._finished = False
        self._rejections = 0
        self._first_steepness: float | None = None

    @abstractmethod
    def _follow(self) -> None:
        """Bring the models to a new iterate."""

    @abstractmethod
    def _pose(self, radius: float) -> tuple[Model, Subproblem]:
        """The subproblem at the iterate."""

    @abstractmethod
    def _refine(self, step: Step) -> bool:
        """Make the models as exact as `step` needs; say whether they changed."""

    @abstractmethod
    def _visit(self, step: Step, move: Array) -> Point:
        """The candidate after `move`, as exactly as `step` needs."""

    @abstractmethod
    def noise(self) -> float:
        """The least change in merit that means anything."""

    @property
    @abstractmethod
    def width(self) -> float:
        """The typical step of the stencils."""

    def bias(self) -> float:
        """The error that one-sided differences leave in the gradient."""
        return self.width * largest(self._model.g)

    def resume(self, point: Point) -> UpperSearch:
        """A search from `point`, which need not be near the last iterate."""
        return type(self)(self.reduced, point, self._final)

    def propose(self, radius: float) -> Step | None:
        if self._finished:
            return None
        if self._has_moved:
            self._follow()
            self._has_moved = False
        step = self._step(radius)
        if self._refine(step):
            step = self._step(radius)
        self._multipliers = step.multipliers
        if self._first_steepness is None:
            self._first_steepness = max(largest(self._model.g), largest(self._model.h))
        is_feasible = self.merit.excess(self.best.values[1:]) <= 1e-12
        is_short = step.length <= self._final and is_feasible
        # At a kink even a short step gains in the first order.
        if not step.decrease > max(0.01 * self.noise(), is_short * 10 * self._final**2 * self._first_steepness):
            return None
        is_within_bias = step.decrease < self.bias() * step.length
        if is_within_bias and self._rejections and is_feasible:
            return None
        # Slopes are more exact than values, so one step below the noise is worth taking.
        is_exact = is_within_bias and self.width < 1e-3 and is_feasible
        self._is_last = step.decrease < 0.5 * self.noise() or is_exact or is_short
        return step

    def _step(self, radius: float) -> Step:
        self._model, self._subproblem = self._pose(radius)
        self.merit.margin = self.reduced.noise.margin()
        return self.merit.step(self._model, self._subproblem)

    def attempt(self, step: Step) -> tuple[Point, float]:
        def visit(move: Array) -> Point:
            return self._visit(step, move)

        trial, self._ratio = self.merit.attempt(self._model, self._subproblem, self.best, step, visit, self.noise())
        return trial, self._ratio

    def learn(self, step: Step, trial: Point, accepted: bool, radius: float) -> None:
        self._finished = self._is_last
        self._rejections = 0 if accepted else self._rejections + 1
        if trial.failed and not trial.is_outside:
            self._failed_bounds.note_failure(self.problem.leader, self.best.x, trial.x)
        if accepted:
            self.best, self._has_moved = trial, True
            if self._ratio > 1.6 and step.length < self.width and step.decrease > 5 * self.noise():
                self._soften(step.move)

    def _soften(self, move: Array) -> None:
        """Slopes teach nothing over a step shorter than the stencil, but its value has shown less curvature."""
        push = self._h @ move
        if push @ move > 0.01 * norm(push) * norm(move):
            self._h = self._h - 0.8 * np.outer(push, push) / (push @ move)

    def repair(self, radius: float) -> float | None:
        return None  # the stencils are well poised by construction; `Descent` checks the stop by other means

    def downhill(self) -> Array:
        """The reduced gradient's direction of descent in x, as long as its slope. It owes nothing to curvature."""
        move, slope = np.zeros(self.problem.nu), 0.0
        if self._first_steepness is not None:
            model, subproblem = self._pose(1e-3)
            eye = np.eye(len(model.g))
            if (rough := self._slope_within(model, subproblem)) > 0:
                move = self.merit.solve(replace(model, h=rough / 1e-3 * eye), subproblem)[0]
                slope, move = -replace(model, h=0 * eye).change(move), move[: self.problem.nu]
        return move * max(slope, 0.0) / max(float(move @ move), TINY)

    def _slope_within(self, model: Model, subproblem: Subproblem) -> float:
        linear = replace(model, h=0 * model.h)
        return -linear.change(self.merit.solve(linear, subproblem)[0]) / subproblem.radius

    def is_stationary(self) -> bool:
        """Whether the slopes vanish. At a kink they do not, though the learned curvature makes the steps tiny."""
        if self._first_steepness is None:
            return False
        model, subproblem = self._pose(1e-3)
        size = max(self._first_steepness, largest(model.g))
        allowed = max(1e-3, 10 * self._final) * size + 5 * (self.noise() * size) ** 0.5
        return self._slope_within(model, subproblem) <= len(model.g) ** 0.5 * allowed
