"""What the default method, the audit and the global search need from an upper-level solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from .._engine import S
from .._input.settings import Settings
from .._linalg import ROUNDOFF, Array, largest
from .._models.noise import Noise
from .._problem.problem import Problem
from .._report.monitor import Monitor
from .._report.result import Pair
from .._report.status import Status, Stop

FINAL_RADIUS = 1e-5  # the paper's delta, here in units
FINAL_CAP = 1e-2  # on the same in the user's units: a large start may be an offset, as with a pressure in pascals
FIRST_TO_FINAL = 0.1  # of the first radius: the largest final one, which leaves room for a few steps
FINEST = 1e-9  # in units: the default final radius of a lower solve

SOUND = 1e4  # times the start: on a way to infinity, rounding has broken no constraint so far out
RESUMED_RADIUS = 0.3  # in units, from a point that is already good
PRINTED_STEP = 1e-2  # in units: over less, six digits show little of a slope
NOISY_STEP = 1e-1  # the same for fresh noise, which is seldom below a thousandth of what a unit changes

Watch = Callable[[Any, float | None], None]  # sees each new point: with the radius after an iteration, else with None


def lower_radii(problem: Problem, settings: Settings) -> tuple[float, float]:
    """The first and the final radius of a lower solve, in units."""
    unit, first, final = largest(problem.scale[problem.nu :]), settings.initial_tr_radius_l, settings.final_tr_radius_l
    return first / unit if first else 1.0, FINEST if final is None else max(final / unit, ROUNDOFF)


def visible_step(*noises: Noise) -> float:
    return max(NOISY_STEP if noise.is_random else PRINTED_STEP * noise.matters for noise in noises)


@dataclass(frozen=True, eq=False)
class Conclusion(Generic[S]):
    point: S
    objection: Stop | None  # from the verdict; None at a solution
    noise: float  # the least change in the upper objective that means anything
    far: Array | None = None  # the x at which a search that ran off was stopped
    bias: float = 0.0  # of the upper objective, since the rounding of fl hides where its minimum is

    @property
    def status(self) -> Status:
        return Status.SUCCESS if self.objection is None else self.objection.status


class Leader(ABC, Generic[S]):
    """There is one for each kind of follower. Its points are in the units of `problem`, and their `x` is xu."""

    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        self.problem, self.settings, self.rng = problem, settings, rng
        self.unit = largest(problem.scale[: problem.nu][~problem.lattice.is_whole]) or 1.0
        self.radius = settings.initial_tr_radius / self.unit if settings.initial_tr_radius else 1.0
        usual = min(max(FINAL_CAP / self.unit, FINAL_RADIUS**2), FINAL_RADIUS)
        final = usual if settings.final_tr_radius is None else settings.final_tr_radius / self.unit
        self.final_radius = min(final, self.radius * FIRST_TO_FINAL)

    @abstractmethod
    def first(self, z: Array, monitor: Monitor, watch: Watch) -> S:
        """The first point with an answer of the follower, from the start `z`. Raises Stop if there is none."""

    @abstractmethod
    def descend(self, start: S, watch: Watch, is_first: bool) -> Conclusion[S]:
        """A local solve. Those after the first are the global search's, which confirms the best of them."""

    def confirm(self, outcome: Conclusion[S], watch: Watch) -> Conclusion[S] | None:
        """`outcome` after the hardest challenge of the follower's answer; None if nothing is left of it."""
        return outcome

    def sample(self, z: Array, origin: S) -> S | None:
        """A rough point at or near the position `z`, from what is known at `origin`; None if there is none."""
        x = self.problem.leader.project(z)
        return None if x is None or (point := self.probe(x[None], origin)[0]).failed else point

    @abstractmethod
    def probe(self, xs: Array, at: S) -> list[S]:
        """For the audit: real values at each of `xs`, as cheaply as what is known at `at` allows."""

    def visit(self, xs: Array, at: S, guesses: Array) -> list[S]:
        """Real values at whole points, which may lie far from `at`. `guesses` predict their vectors."""
        return self.probe(xs, at)

    def vector(self, point: S) -> Array:
        """What the values at `point` are made of, beside x, such as the follower's answer."""
        return np.empty(0)

    @property
    def looks(self) -> int:
        """At how many points `composed` costs less than one `visit`; 0 if there is nothing to compose."""
        return 0

    def composed(self, xs: Array, vectors: Array) -> Array:
        """The real objective and constraints, if the vectors at `xs` were those given."""
        raise NotImplementedError

    def exact(self, point: S, at: S) -> S:
        """`point` with the follower solved tightly, and with the answers that it has at `at` tried there too."""
        return point

    def in_place_of(self, at: S, lower: S) -> S:
        """The point to return, if `lower` lies next to the solution `at`. Its follower must be as well confirmed."""
        return at

    def solved(self, iterates: list[S]) -> list[S]:
        """The low points of the run whose values are real: of `iterates`, and any others."""
        return iterates

    @abstractmethod
    def visible_step(self, point: S) -> float:
        """The least step over which the reduced function shows a slope through its noise."""

    @property
    def is_on_kink(self) -> bool:
        """Whether its `vector` has one at the iterate."""
        return False

    def position(self, point: S) -> Array:
        """Its place in `problem.fixed_region`, which begins with x."""
        return point.x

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
