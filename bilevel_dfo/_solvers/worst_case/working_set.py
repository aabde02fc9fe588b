"""The working set: the few values of p that stand in for the whole uncertainty set.

Each case bounds the worst value of the objective, and of every constraint, from below at every design.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from ..._engine import FEASIBLE, Sample
from ..._input.settings import Settings
from ..._linalg import Array, largest
from ..._models.differences import Differences
from ..._models.function import Function
from ..._models.noise import CLEAR
from ..._models.stencil import even_steps
from ..._problem.problem import Problem
from ..._report.result import Pair
from ..._subproblem.directions import spanning_steps
from ..._subproblem.polytope import Polytope
from ..._verdict.evidence import Obstacle

STEADY = 0.3  # in units of x: so far a peak at a vertex is taken to stay there
TIE = 1e-5  # of a value's spread over the set
TIE_OF_F = 1e-7  # of the objective's value, up to 1: the same where it has next to no spread
SHADOW = 3  # iterations for which a case that a peak has left is not climbed, as that would only lead back


@dataclass(frozen=True)
class Peak:
    """What is remembered of a local maximum in p, so that one step follows it to the next design."""

    radius: float
    curvature: Array | None = None
    bend: Array | None = None  # the curvature in x that its movement adds
    pull: Array | None = None  # the slope in p
    width: float = 0.0  # of the differences that gave it
    left: float = np.inf  # the rise that is still to be had at this design
    is_vertex: bool = False
    is_interior: bool = False
    sides: tuple[tuple[float, Array], ...] = ()  # of a kink that it lies on: each one's multiplier and direction
    is_confirmed: bool = False
    obstacle: Obstacle | None = None  # to its confirmation
    travel: float = 0.0  # of the design, since the last climb

    def moved(self, distance: float) -> Peak:
        return replace(self, left=np.inf, is_confirmed=False, obstacle=None, travel=self.travel + distance)


@dataclass(eq=False)
class Case:
    """One p at one design. `values` are [f, constraints]; `columns` has the entries of `Terms` too."""

    p: Array
    values: Array
    columns: Array
    peaks: dict[int, Peak] = field(default_factory=dict)  # for the values whose local maximum it follows
    slopes: Array | None = None  # of the columns in x
    is_measured: bool = False  # whether `slopes` are of this design
    is_blind: bool = False  # whether failed points hid some of them
    shadowed: int = 0  # iterations for which it is still taken to lie on the flank of a peak that is followed
    idle: int = 0  # iterations since it last held a step

    @property
    def failed(self) -> bool:
        return not np.isfinite(self.values[0])


@dataclass(eq=False)
class Cut(Case):
    """The plane of value `j` on the far side of a kink in x, such as the other sign of an `abs`. It takes no calls."""

    j: int = 0

    @classmethod
    def of(cls, case: Case, j: int, slope: Array) -> Cut:
        slopes = np.outer(np.arange(len(case.values)) == j, slope)
        return cls(case.p, case.values, case.values, slopes=slopes, is_measured=True, j=j)

    def moved(self, move: Array) -> Cut:
        assert self.slopes is not None
        rises = self.slopes @ move
        return replace(self, values=self.values + rises, columns=self.columns + rises)


@dataclass(eq=False)
class Design(Sample):
    """Its values are the highest over its cases."""

    cases: list[Case]
    cuts: list[Cut] = field(default_factory=list)

    @classmethod
    def of(cls, x: Array, cases: list[Case]) -> Design:
        cases = [case for case in cases if not case.failed]
        return cls(x, np.max([case.values for case in cases], axis=0) if cases else np.array([np.nan]), cases)

    @property
    def levels(self) -> Array:
        """What each value of a case must exceed to make the design worse."""
        return np.append(self.f, np.maximum(self.values[1:], 0))

    def tops(self) -> list[Case]:
        return [self.worst(j) for j in range(len(self.values))]

    def worst(self, j: int = 0) -> Case:
        """Among equals, one that is followed."""
        return max(self.cases, key=lambda case: (case.values[j], j in case.peaks, len(case.peaks)))

    def add(self, case: Case) -> Case:
        """Returns `case`, or the one at its p that was there before."""
        if (twin := next((old for old in self.cases if largest(old.p - case.p) == 0), None)) is not None:
            twin.peaks |= case.peaks
            return twin
        self.cases.append(case)
        self.values = np.maximum(self.values, case.values)
        return case

    def remove(self, cases: list[Case]) -> None:
        """But for those that are the worst for some value."""
        kept = self.tops() if cases else []
        self.cases = [case for case in self.cases if case in kept or case not in cases]


class Cases(ABC):
    """Where cases come from: a continuous set, or a table."""

    has_peaks = False

    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        self.problem, self.settings, self.rng, self.noise = problem, settings, rng, problem.upper.new_noise()
        self.spread = np.zeros(1)  # of each value over p, when last seen; 0 as long as it seems to ignore p
        self.errors = np.zeros(1)  # of each value, near the iterate

    @abstractmethod
    def table(self, xs: Array, ps: Array, with_entries: bool = False) -> Array:
        """A row for each pair."""

    @abstractmethod
    def start(self, z: Array) -> Design | None:
        """A design at or next to the position `z`, with one case; None if the set is empty there."""

    @abstractmethod
    def glance(self, design: Design, levels: Array, tolerances: Array) -> None:
        """Add cases with values above `levels`, from a few calls."""

    @abstractmethod
    def survey(self, design: Design, tolerances: Array, effort: int) -> None:
        """Look hard for worse cases. It may stop at the first that is worse by more than `tolerances`."""

    @abstractmethod
    def position(self, design: Design) -> Array: ...

    @abstractmethod
    def to_user(self, ps: Array) -> Array: ...

    @abstractmethod
    def pair(self, design: Design) -> Pair: ...

    def carry(self, x: Array, case: Case, xs: Array) -> Array:
        """The p of `case` at each of `xs`."""
        return np.tile(case.p, (len(xs), 1))

    def is_rough(self, design: Design, case: Case, j: int, tolerance: float) -> bool:
        """Whether a climb from `case` may raise value `j` by more than `tolerance`, and find what is not known."""
        if not (self.has_peaks and self.spread[j]) or isinstance(case, Cut):
            return False
        if j in case.peaks:
            peak = case.peaks[j]
            return peak.left > tolerance and not (peak.is_vertex and peak.travel < STEADY and not peak.sides)
        return case is design.worst(j) or not case.shadowed

    def follow(self, design: Design, case: Case, j: int, tolerance: float) -> Case:
        """The case at the top of the peak of value `j` on which `case` lies. It joins `design`."""
        return case

    def follow_all(self, design: Design, j: int, tolerance: float) -> None:
        """Every peak of value `j`, and its worst case."""
        for case in [case for case in design.cases if j in case.peaks or case is design.worst(j)]:
            self.follow(design, case, j, tolerance)

    def confirm(self, design: Design, case: Case, j: int, tolerance: float) -> Case:
        """As `follow`, with evidence that it is a local maximum."""
        return case

    def admit(self, design: Design, x: Array) -> Array | None:
        """`x`, or the nearest design at which the set is not empty."""
        return self.place(x[None])[0]

    def domain(self, design: Design) -> tuple[Polytope, Array]:
        """Where x may go, as the shadow of a polytope; and the design's place in that."""
        return self.problem.leader, design.x

    def drop_repeats(self, design: Design, kept: list[Case]) -> None:
        """Drop cases that others repeat, but for `kept`."""
        return

    def obstacle(self, design: Design) -> tuple[Obstacle, str] | None:
        """Why the last survey has not settled the worst case, if it has not."""
        return None

    def place(self, xs: Array) -> Array:
        return self.problem.leader.clip(self.problem.snap(xs, slice(self.problem.nu)))

    def at(self, x: Array, ps: Array) -> list[Case]:
        """In one batch."""
        if not len(ps):
            return []
        xs = np.tile(x, (len(ps), 1))
        values = self.table(xs, ps)
        columns = self.table(xs, ps, with_entries=True) if self.problem.upper.composition.entries else values
        return [Case(*parts) for parts in zip(ps, values, columns)]

    def grid(self, x: Array, cases: list[Case], xs: Array) -> Array:
        """In one batch: a row for each of the `cases` of the design `x`, at each of `xs`."""
        return self.table(np.tile(xs, (len(cases), 1)), np.concatenate([self.carry(x, case, xs) for case in cases]))

    def moved(self, x: Array, cases: list[Case], there: Array) -> list[Case]:
        """`cases` at the design `there`, with what was known of them at `x`."""
        successors = self.at(there, np.array([self.carry(x, case, there[None])[0] for case in cases]))
        for successor, case in zip(successors, cases):
            successor.slopes, successor.idle, successor.shadowed = case.slopes, case.idle, max(case.shadowed - 1, 0)
            successor.peaks = {j: peak.moved(largest(there - x)) for j, peak in case.peaks.items()}
        return successors

    def borrow(self, design: Design, x: Array, case: Case) -> Case | None:
        """Give `design` the p of `case`, which belongs to the design `x`."""
        here = self.at(design.x, self.carry(x, case, design.x[None]))[0]
        return None if here.failed else design.add(here)

    @property
    def varying(self) -> list[int]:
        """The values that depend on p."""
        return np.flatnonzero(self.spread).tolist()

    def note_spread(self, cases: list[Case]) -> None:
        """From several cases at one design."""
        spread = np.ptp([case.values for case in cases if not case.failed], axis=0)
        self.spread = np.where(spread > 0, spread, self.spread)

    def tie(self, design: Design, j: int) -> float:
        """A case that lies no farther below the level of value `j` counts as reaching it."""
        least = FEASIBLE if j else TIE_OF_F * min(abs(design.f), 1.0)
        return CLEAR * self.errors[j] + max(TIE * self.spread[j], least)

    def function(self, x: Array, case: Case) -> Function:
        """The values of `case` as the design moves from `x`."""

        def table(xs: Array, with_entries: bool = False) -> Array:
            return self.table(xs, self.carry(x, case, xs), with_entries)

        problem = self.problem
        return problem.posed(slice(problem.nu), table, problem.leader, self.noise, problem.upper.composition)

    def differences(self, design: Design, width: float, is_central: bool) -> Differences:
        region, z = self.domain(design)
        n = len(design.x)
        steps = even_steps(region, z, width) if len(z) == n else spanning_steps(region, z, 2 * width, n) / 2
        return Differences(steps, is_central)

    def measure(self, design: Design, cases: list[Case], plan: Differences) -> None:
        """The slopes of `cases`, in one batch."""
        self.grid(design.x, cases, self.place(design.x + plan.moves(self.problem.leader, design.x)))
        for case in cases:
            case.slopes, is_complete = plan.slopes(self.function(design.x, case), Sample(design.x, case.values))
            case.is_measured, case.is_blind = True, not is_complete
