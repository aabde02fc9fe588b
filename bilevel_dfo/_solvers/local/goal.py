"""What a single-level solve is asked for, and what it hands back: to its caller, and to the next solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._engine import Ending, Sample
from ..._linalg import Array
from ..._models.bundle import Bundle
from ..._models.function import Function
from ..._models.quadratic import QuadraticModel
from ..._models.stencil import plan_steps
from ..._verdict.evidence import Evidence

ROUGH = 1e-3  # in units: the accuracy of a solve whose end is only a start for others

Observer = Callable[[Sample, float], None]  # sees the best point and the radius after each iteration


@dataclass(frozen=True)
class Goal:
    accuracy: float  # the error allowed in the answer
    finest: float  # the smallest radius
    radius: float  # the first one
    confirm: bool  # whether the answer needs evidence
    may_be_flat: bool = True  # whether the minimum may have no curvature
    tie: float = 0.0  # a slope that counts as none
    distance: float = 0.0  # about how far the answer lies from the start, if there is a warm start
    shift: Array | None = None  # how the gradients are expected to differ from those of the warm start's function


@dataclass(eq=False)
class WarmStart(QuadraticModel):
    """The model with which a search has ended. Its stencil is centred one short step from the answer."""

    last_step: Array = field(kw_only=True)  # from there, which brings its gradients to those of the answer
    offset: float = 0.0  # at a flat minimum, how far from it the curvature can be measured; else 0
    bundle: Bundle | None = None  # if the function has kinks; it then takes the place of the stencil

    @cached_property
    def axes(self) -> Array:
        """The Hessian of the Lagrangian."""
        return self.hessian()

    @property
    def is_straight(self) -> bool:
        """Whether it is made of entries and constraints that are all linear, as a lasso is."""
        return self.is_quadratic and self.function.terms is not None and not self.derivatives.hessians.matrices.any()

    def predicts_slopes(self, goal: Goal) -> bool:
        return self.is_quadratic and goal.shift is not None and not goal.confirm

    def prefetch(self, function: Function, z: Array, goal: Goal) -> None:
        """Evaluate `z` together with the stencil that `resumed` will take: one batch for parallel workers, not two."""
        if not (self.offset or function.noise.has_kinks or self.predicts_slopes(goal)):
            z = function.place(z[None])[0]
            steps = plan_steps(function, z, self.derivatives, self.stencil.errors, self.axes)
            function.evaluate(function.place(np.vstack([z, z + steps])))

    def resumed(self, function: Function, at: Sample, goal: Goal) -> QuadraticModel:
        """The first model of a like `function`."""
        model = QuadraticModel(self.stencil, self.derivatives, self.columns, self.multipliers, self.shares)
        model.is_quadratic, planned = self.predicts_slopes(goal), None if self.offset else self.stencil.errors
        model.move(function, at, self.axes, 0.0 if goal.shift is None else goal.shift, planned)
        model.is_quadratic = self.is_quadratic  # slopes that differ between two functions say nothing of that
        return model


@dataclass(frozen=True)
class Solution:
    best: Sample
    ending: Ending
    warm: WarmStart
    error: float  # estimated distance from the exact answer
    evidence: Evidence  # settled only if it was asked for, or came free
    is_consistent: bool  # whether the linearised constraints could be met
    is_nearly_feasible: bool  # within what the accuracy allows
