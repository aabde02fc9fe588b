"""The one trust-region loop: Algorithm 5.1 of Conn and Vicente, for any model and any level."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Generic, TypeVar

import numpy as np

from ._linalg import Array, largest

FEASIBLE = 1e-6  # the violation that success allows, in the constraint's units; as in SciPy's SLSQP
FAR = 1e12  # iterates that grow by this factor are taken to run off for ever


class Ending(Enum):
    CRITICAL = auto()  # a trusted model sees no descent
    SMALL_RADIUS = auto()  # the model saw descent that the function never gave
    BLOCKED = auto()  # the radius shrank because trial points failed
    UNBOUNDED = auto()
    TIRED = auto()  # out of iterations


@dataclass(eq=False)
class Sample:
    """A point with its objective `values[0]` and its constraints `values[1:] <= 0`; NaN if it failed."""

    x: Array
    values: Array

    @property
    def f(self) -> float:
        return float(self.values[0])

    @property
    def failed(self) -> bool:
        return not np.isfinite(self.values[0])

    @property
    def is_outside(self) -> bool:
        """Whether it failed because it is known to lie outside the domain, so that it hides nothing better."""
        return False

    @property
    def violation(self) -> float:
        return float(self.values[1:].max(initial=0.0))

    def is_below(self, other: Sample, margin: float) -> bool:
        """Whether it is lower by more than `margin` and rounding, and no less feasible."""
        return self.f < other.f - margin - 1e-10 * abs(other.f) and self.violation <= max(other.violation, 1e-10)


@dataclass
class Step:
    move: Array
    length: float
    decrease: float  # of the merit function, as the model predicts it
    multipliers: Array = field(default_factory=lambda: np.empty(0))
    consistent: bool = True  # whether the linearised constraints can be met
    is_cut: bool = False  # whether it stops short of the model's minimum
    shares: Array = field(default_factory=lambda: np.empty(0))  # the multipliers of the model's pieces
    cut_forces: Array = field(default_factory=lambda: np.empty(0))  # the part of `multipliers` that its cuts bear
    is_minimum: bool = True  # else the subproblem's solver gave up, and `decrease` bounds nothing


@dataclass(frozen=True)
class Rules:
    """The constants of step 0, with the paper's values."""

    final_radius: float = 1e-5
    max_iterations: int = 10**9
    eta0: float = 1e-4
    eta1: float = 0.25
    eta2: float = 0.75
    gamma1: float = 0.5
    gamma2: float = 2.0

    def next_radius(self, radius: float, length: float, ratio: float) -> float:
        if ratio < self.eta1:
            return self.gamma1 * radius
        return min(self.gamma2 * radius, 1e4 * max(length, radius / 1e4)) if ratio > self.eta2 else radius


@dataclass(frozen=True)
class StepRules(Rules):
    """Sizes the radius by the step taken. For models whose samples do not depend on the radius."""

    gamma1: float = 0.4
    gamma2: float = 3.0

    def next_radius(self, radius: float, length: float, ratio: float) -> float:
        if ratio < self.eta1:
            return min(length, radius) * (self.gamma1 if ratio > -3 else self.gamma1 / 2)
        return max(radius, self.gamma2 * length) if ratio > self.eta2 else radius


S = TypeVar("S", bound=Sample)


class Search(ABC, Generic[S]):
    """What the loop needs from a kind of model."""

    best: S

    @abstractmethod
    def propose(self, radius: float) -> Step | None:
        """Build the model and minimise it within `radius`; None if the model says that `best` is critical."""

    @abstractmethod
    def repair(self, radius: float) -> float | None:
        """Before a stop: if the model is open to doubt, improve it and return the radius to go on with."""

    @abstractmethod
    def attempt(self, step: Step) -> tuple[S, float]:
        """The trial point and its ratio of actual to predicted decrease."""

    @abstractmethod
    def learn(self, step: Step, trial: S, accepted: bool, radius: float) -> None:
        """Move to an accepted trial point, and take what it teaches in either case."""

    def is_to_blame(self) -> bool:
        """Whether a poor step is the fault of a model that will now improve, rather than of the radius."""
        return False


def trust_region(
    search: Search[S], radius: float, rules: Rules, watch: Callable[[S, float], None] | None = None
) -> Ending:
    """Run `search` until it stops; return why. `watch` sees the best point and the radius after each iteration."""
    horizon = FAR * max(1.0, largest(search.best.x))
    recent_failures, last_failure = 0.0, search.best.x
    for _ in range(rules.max_iterations):
        radius_is_small = radius <= max(rules.final_radius, 1e-14 * max(1.0, largest(search.best.x)))
        step = None if radius_is_small else search.propose(radius)  # steps 1 and 3
        if step is None:  # step 2, after a check of the geometry
            if (repaired := search.repair(radius)) is not None:
                radius = repaired
                continue
            if recent_failures > 2 and (radius_is_small or largest(last_failure - search.best.x) < 0.01):
                return Ending.BLOCKED
            return Ending.SMALL_RADIUS if radius_is_small else Ending.CRITICAL
        trial, ratio = search.attempt(step)  # step 4
        ratio = -np.inf if trial.failed or np.isnan(ratio) else ratio
        recent_failures = 0.85 * recent_failures + (trial.failed and not trial.is_outside)
        last_failure = trial.x if trial.failed else last_failure
        accepted = ratio >= rules.eta0  # step 5
        if ratio >= rules.eta1 or trial.failed or not search.is_to_blame():
            radius = rules.next_radius(radius, step.length, ratio)
        search.learn(step, trial, accepted, radius)  # steps 6 and 7
        if watch is not None:
            watch(search.best, radius)
        if largest(search.best.x) > horizon:
            return Ending.UNBOUNDED
    return Ending.TIRED
