"""Climbs to a local maximum in p, as cheaply as what is remembered of it allows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._engine import AT_RADIUS, ETA0, Ending, Next, Sample, Search, Step, StepRules, trust_region
from ..._linalg import Array, largest, least_width, norm
from ..._models.differences import COARSE, Differences, difference_width
from ..._models.function import Function
from ..._models.noise import CLEAR
from ..._models.secant import LEARNING_WIDTHS, rank_one_update
from ..._models.stencil import even_steps
from ..._problem.units import RANGE
from ..._report.status import Status, Stop
from ..leader import FIRST_TO_FINAL
from .uncertainty_set import UncertaintySet
from .working_set import Peak

LEAST_RADIUS = 0.05  # in units, with which the next climb of a peak starts
KEPT_RADIUS = 0.3  # and the least share of this climb's first radius
LAST_GAIN = 0.01  # of the tolerance: a step for less is not worth its call
FEW_STEPS, STEPS_PER_PARAMETER = 30, 3  # a climb that needs more is left to the general solver


class Climb(Search[Sample]):
    """Quasi-Newton steps down `function`, the negative of one value. They keep to the set, at no calls of f."""

    def __init__(
        self, shape: UncertaintySet, x: Array, function: Function, start: Sample, peak: Peak,
        tolerance: float, error: float, spread: float,
    ) -> None:  # fmt: skip
        """`tolerance` is the rise that may be left; `error` and `spread` are those of the value."""
        self._shape, self._x, self._function, self.best, self._peak = shape, x, function, start, peak
        self._tolerance, self._error, self._size = tolerance, error, spread / RANGE
        self._centre: Sample | None = None  # where the slope was measured
        self._measured_width = peak.width
        self._h, self._g = peak.curvature, np.zeros(len(start.x))
        self._left, self.rejections = np.inf, 0  # the rise that is still to be had

    def run(self, watch: Callable[[Sample, float], None]) -> Peak:
        last = first = self._peak.radius

        def note(point: Sample, radius: float) -> None:
            nonlocal last
            last = radius
            watch(point, radius)

        rules = StepRules(FIRST_TO_FINAL * self._width()[0], FEW_STEPS + STEPS_PER_PARAMETER * len(self._g))
        if trust_region(self, first, rules, note) is Ending.UNBOUNDED:
            raise Stop(Status.UNBOUNDED_L)
        rank, radius = self._shape.faces_at(self._x, self.best.x), max(last, KEPT_RADIUS * first)
        return replace(
            self._peak, radius=float(np.clip(radius, LEAST_RADIUS, 1.0)), curvature=self._h, pull=-self._g, travel=0.0,
            left=min(self._left, self._tolerance), is_vertex=rank == len(self._g), is_interior=rank == 0,
            width=self._measured_width,
        )  # fmt: skip

    def _width(self) -> tuple[float, bool]:
        """Of the differences, and whether they are central."""
        size = max(self._size, largest(self._g), 0.0 if self._h is None else largest(self._h))
        relative = self._error / size if size else 0.0
        least, is_central = least_width(self.best.x, self._function.resolution), relative > COARSE
        return difference_width(relative, is_central, least), is_central

    def _measure(self) -> None:
        (width, is_central), function = self._width(), self._function
        plan = Differences(even_steps(function.region, self.best.x, width), is_central)
        g = plan.slopes(function, self.best)[0][0]
        if self._centre is not None and norm(move := self.best.x - self._centre.x) > LEARNING_WIDTHS * width:
            self._h = rank_one_update(np.zeros((len(g), len(g))) if self._h is None else self._h, move, g - self._g)
        self._g, self._centre, self._measured_width = g, self.best, width

    def propose(self, radius: float) -> Step | None:
        if self._centre is not self.best:
            self._measure()
        step, slope_error = self._step(radius), self._error / self._measured_width
        if step.is_cut and step.decrease <= self._tolerance and not self.rejections:  # the foot of a hill is flat too
            return step if step.decrease > CLEAR * slope_error * step.length else None
        self._left = max(step.decrease, 0.0)
        least = max(LAST_GAIN * self._tolerance, self._error, slope_error * step.length)
        return step if step.decrease > least else None

    def _step(self, radius: float) -> Step:
        """With no curvature yet, along the projected gradient."""
        g, n = self._g, len(self._g)
        if not np.isfinite(g).all() or not g.any():
            return Step(0 * self.best.x, 0.0, 0.0)
        h = norm(g) / radius * np.eye(n) if self._h is None else self._h
        move = self._shape.lowest(self._x, self.best.x, g, h, radius)
        decrease = -float(g @ move) - (0.0 if self._h is None else 0.5 * float(move @ h @ move))
        return Step(move, norm(move), decrease, is_cut=norm(move) > AT_RADIUS * radius or self._h is None)

    def attempt(self, step: Step) -> tuple[Sample, float]:
        trial = self._function.sample(self.best.x + step.move)
        return trial, (self.best.f - trial.f + 2 * self._error) / (step.decrease + 2 * self._error)

    def learn(self, step: Step, trial: Sample, ratio: float) -> Next:
        missed = 1.0 if self._h is None else min(abs(1 - ratio), 1.0)
        miss, s = step.decrease - (self.best.f - trial.f), step.move
        if abs(miss) > CLEAR * self._error:  # the value shows the curvature along the step
            bend = 2 * miss / (s @ s)
            self._h = bend * np.eye(len(s)) if self._h is None else self._h + bend * np.outer(s, s) / (s @ s)
        if ratio < ETA0:
            self.rejections += 1
            return Next.STEP
        self.best, self._left = trial, missed * step.decrease
        return Next.STOP if not step.is_cut and self._left <= max(self._tolerance, self._error) else Next.STEP
