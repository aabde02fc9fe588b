"""The one trust-region loop: Algorithm 5.1 of Conn and Vicente, for any model and any level."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Generic, TypeVar

import numpy as np

from ._linalg import NEGLIGIBLE, ROUNDOFF, Array, largest

FEASIBLE = 1e-6  # the violation that success allows, in the constraint's units; as in SciPy's SLSQP
FAR = 1e12  # iterates that grow by this factor are taken to run off for ever
ETA0, ETA1, ETA2 = 1e-4, 0.25, 0.75  # the paper's ratios: from which a step is accepted, is fair, and is good
AT_RADIUS = 0.99  # of the radius: a longer step was cut short by it
RISE = -3.0  # a ratio below which the model is far off, and the radius is cut twice as hard
OUTGROWN = 1e4  # times the step: the largest radius, so that a run of short good steps cannot overflow it
FADING, BLOCKING = 0.85, 2.0  # of a count of failed trials: it passes 2 at three in a row, or four in eight
NEAR_FAILURE = 1e-2  # in units: a stop this close to a failed trial may be its doing
RESTART_RADIUS = 1e-2  # in units: the least after a criticality step
FINAL_SHARE = 0.01  # of the accuracy that is asked for: the last radius, so that evidence ends a search, not a collapse


class Ending(Enum):
    CRITICAL = auto()  # a trusted model sees no descent
    SMALL_RADIUS = auto()  # the model saw descent that the function never gave
    BLOCKED = auto()  # the radius shrank because trial points failed
    UNBOUNDED = auto()
    MAX_ITERATIONS = auto()


class Next(Enum):
    """What a search asks for after a trial."""

    STEP = auto()
    NULL_STEP = auto()  # the model was at fault and has improved, so a poor step keeps the radius
    CRITICALITY_STEP = auto()
    STOP = auto()


@dataclass(frozen=True)
class Retry:
    """The model has changed: begin the next pass with this radius."""

    radius: float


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

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible points come first, by their values; then the others, by their violations."""
        return max(self.violation, FEASIBLE), self.f

    def is_below(self, other: Sample, margin: float) -> bool:
        """Whether it is lower by more than `margin` and rounding, and no less feasible."""
        is_lower = self.f < other.f - margin - NEGLIGIBLE * abs(other.f)
        return is_lower and self.violation <= max(other.violation, NEGLIGIBLE)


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
    max_null_steps: int = 10**9  # in a row
    gamma1: float = 0.5
    gamma2: float = 2.0

    def next_radius(self, radius: float, length: float, ratio: float) -> float:
        if ratio < ETA1:
            return self.gamma1 * radius
        return min(self.gamma2 * radius, max(OUTGROWN * length, radius)) if ratio > ETA2 else radius


@dataclass(frozen=True)
class StepRules(Rules):
    """Sizes the radius by the step taken. For models whose samples do not depend on the radius."""

    gamma1: float = 0.4
    gamma2: float = 3.0

    def next_radius(self, radius: float, length: float, ratio: float) -> float:
        if ratio < ETA1:
            return min(length, radius) * (self.gamma1 if ratio > RISE else self.gamma1 / 2)
        return max(radius, self.gamma2 * length) if ratio > ETA2 else radius


S = TypeVar("S", bound=Sample)


class Search(ABC, Generic[S]):
    """What the loop needs from a kind of model."""

    best: S

    @abstractmethod
    def propose(self, radius: float) -> Step | Retry | None:
        """Build the model and minimise it within `radius`; None if the model says that `best` is critical."""

    def criticality_step(self, radius: float) -> Retry | None:
        """Before a stop: improve a model that is open to doubt. None lets the search stop."""
        return None

    @abstractmethod
    def attempt(self, step: Step) -> tuple[S, float]:
        """The trial point and its ratio of actual to predicted decrease."""

    @abstractmethod
    def learn(self, step: Step, trial: S, ratio: float) -> Next | Retry:
        """Move to `trial` if `ratio` reaches ETA0, and learn from it in either case. A `Retry` sets the radius."""


def trust_region(
    search: Search[S], radius: float, rules: Rules, watch: Callable[[S, float], None] | None = None
) -> Ending:
    """Run `search` until it stops; return why. `watch` sees the best point and the radius after each iteration.

    The numbers in the comments are those of the paper's steps.
    """
    horizon, wish = FAR * max(1.0, largest(search.best.x)), Next.STEP
    null_steps, failures, last_failure = 0, 0.0, search.best.x
    for _ in range(rules.max_iterations):
        is_small = radius <= max(rules.final_radius, ROUNDOFF * max(1.0, largest(search.best.x)))
        step = None if is_small or wish in (Next.CRITICALITY_STEP, Next.STOP) else search.propose(radius)  # 1 and 3
        if step is None and wish is not Next.STOP:
            step = search.criticality_step(radius)  # 2
        if step is None:
            is_blocked = failures > BLOCKING and (is_small or largest(last_failure - search.best.x) < NEAR_FAILURE)
            return Ending.BLOCKED if is_blocked else Ending.SMALL_RADIUS if is_small else Ending.CRITICAL
        if isinstance(step, Retry):
            radius, wish = step.radius, Next.STEP
            continue
        trial, ratio = search.attempt(step)  # 4
        ratio = -np.inf if trial.failed or np.isnan(ratio) else ratio
        failures = FADING * failures + (trial.failed and not trial.is_outside)
        last_failure = trial.x if trial.failed else last_failure
        asked = search.learn(step, trial, ratio)  # 6 and 7
        is_null = asked is Next.NULL_STEP and ratio < ETA1 and not trial.failed and null_steps < rules.max_null_steps
        null_steps = (null_steps + 1) * (is_null and ratio < ETA0)
        if isinstance(asked, Retry):
            radius, wish = asked.radius, Next.STEP
        else:
            radius, wish = radius if is_null else rules.next_radius(radius, step.length, ratio), asked  # 5
        if watch is not None:
            watch(search.best, radius)
        if largest(search.best.x) > horizon:
            return Ending.UNBOUNDED
    return Ending.MAX_ITERATIONS
