"""A bilevel test problem, with what the referee knows about it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .region import Region

Objective = Callable[[np.ndarray, np.ndarray], float]


@dataclass(frozen=True)
class Problem:
    family: str
    fu: Objective
    fl: Objective
    x0u: np.ndarray
    x0l: np.ndarray
    bounds: dict[str, Bounds] = field(default_factory=dict)
    constraints: dict[str, list] = field(default_factory=dict)
    best: float | None = None  # the reference value of fu
    response: Callable[[np.ndarray], np.ndarray] | None = None  # the follower's answer in closed form
    convex: bool = False  # one descent finds the follower's answer
    minmax: bool = False  # fl is -fu
    digits: int | None = None  # solvers see this many significant digits
    robust: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # at most 0 for every xl in the set
    scenarios: np.ndarray | None = None  # a finite set, one xl to a row

    @property
    def name(self) -> str:
        return f"{self.family} {self.shape}"

    @property
    def shape(self) -> str:
        return f"{len(self.x0u)}+{len(self.x0l)}"

    @property
    def size(self) -> int:
        return len(self.x0u) + len(self.x0l)

    @property
    def cost_unit(self) -> int:
        """The evaluations in a simplex gradient of simplex gradients."""
        return (len(self.x0u) + 1) * (len(self.x0l) + 1)

    @property
    def budget(self) -> int:
        return 1000 * self.cost_unit

    def case_values(self, xu: np.ndarray, xl: np.ndarray) -> np.ndarray:
        """The objective of a min-max problem, and then its robust constraints."""
        return np.r_[self.fu(xu, xl), self.robust(xu, xl) if self.robust else []]

    def upper_region(self) -> Region:
        return Region.of(len(self.x0u), self.bounds.get("upper"), self.constraints.get("upper", []))

    def lower_region(self, xu: np.ndarray) -> Region:
        constraints = [_at(xu, c, len(self.x0l)) for c in self.constraints.get("lower", [])]
        return Region.of(len(self.x0l), self.bounds.get("lower"), constraints)


def _at(xu, constraint, nl):
    """A lower constraint with `xu` held fixed."""
    if isinstance(constraint, NonlinearConstraint):
        return NonlinearConstraint(lambda xl: constraint.fun(xu, xl), constraint.lb, constraint.ub)
    if constraint.A.shape[1] == nl:
        return constraint
    shift = constraint.A[:, :-nl] @ xu
    return LinearConstraint(constraint.A[:, -nl:], constraint.lb - shift, constraint.ub - shift)
