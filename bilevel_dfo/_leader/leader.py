"""What the default method and the global search need from an upper-level solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from .._calls.problem import Pair, Problem
from .._engine import S
from .._input.settings import Settings
from .._linalg import Array, largest
from .._report.monitor import Monitor
from .._report.status import Stop
from .._subproblem.polytope import Polytope

FINAL_RADIUS = 1e-5  # the paper's delta, here in units
FINAL_CAP = 1e-2  # on the same in the user's units: a large start may be an offset, as with a pressure in pascals

Watch = Callable[[Any, float | None], None]  # sees each new point: with the radius after an iteration, else with None


@dataclass(frozen=True)
class Outcome(Generic[S]):
    point: S
    objection: Stop | None  # from the verdict; None at a solution
    noise: float  # the least change in the upper objective that means anything


class Leader(ABC, Generic[S]):
    """There is one for each kind of follower. Its points are in the units of `problem`, and their `x` is xu."""

    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        self.problem, self.settings, self.rng = problem, settings, rng
        self.unit = largest(problem.scale[: problem.nu])
        self.radius = settings.initial_tr_radius / self.unit if settings.initial_tr_radius else 1.0
        usual = min(max(FINAL_CAP / self.unit, FINAL_RADIUS**2), FINAL_RADIUS)
        final = usual if settings.final_tr_radius is None else settings.final_tr_radius / self.unit
        self.final_radius = min(final, self.radius / 10)

    @abstractmethod
    def first(self, z: Array, monitor: Monitor, watch: Watch) -> S:
        """The first point with an answer of the follower, from the start `z`. Raises Stop if there is none."""

    @abstractmethod
    def descend(self, start: S, watch: Watch, is_first: bool) -> Outcome[S]:
        """A local solve. Those after the first are the global search's, which confirms the best of them."""

    @abstractmethod
    def confirm(self, outcome: Outcome[S], watch: Watch) -> Outcome[S] | None:
        """`outcome` after the hardest challenge of the follower's answer; None if nothing is left of it."""

    @abstractmethod
    def sample(self, z: Array, origin: S) -> S | None:
        """A rough point at or near the position `z`, from what is known at `origin`; None if there is none."""

    @property
    def region(self) -> Polytope:
        """Where positions lie. They begin with x."""
        return self.problem.fixed_region

    @abstractmethod
    def position(self, point: S) -> Array: ...

    @abstractmethod
    def pair(self, point: S) -> Pair: ...

    def fields(self, point: S) -> dict[str, Any]:
        """What the result gains if `point` is the best."""
        return {}

    @abstractmethod
    def remark(self, point: S) -> str:
        """What a message of success adds."""

    @abstractmethod
    def diagnosis(self) -> str:
        """What was seen to slow the run, with its remedy; for a run that ends at a cap."""
