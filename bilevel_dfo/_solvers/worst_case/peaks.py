"""Cases from a continuous uncertainty set: peaks that are followed as the design moves."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..._engine import Ending, Sample
from ..._input.settings import Settings
from ..._linalg import TINY, Array, irregular, joined, largest, norm
from ..._models.differences import Differences
from ..._models.function import Function
from ..._models.kinks import dips_in_corner
from ..._models.noise import CLEAR, SIGNIFICANT, Noise
from ..._models.stencil import Stencil, even_steps
from ..._problem.problem import Problem
from ..._problem.units import RANGE
from ..._report.result import Pair
from ..._report.status import Status, Stop
from ..._subproblem.directions import nearest_step
from ..._subproblem.polytope import Polytope
from ..._verdict.evidence import Obstacle
from ..leader import lower_radii
from ..local.goal import Goal
from ..local.solve import solve_locally
from .climb import Climb
from .sampling import SetSampler
from .uncertainty_set import UncertaintySet
from .working_set import SHADOW, Case, Cases, Design, Peak

SAME_PEAK = 1e-2  # in units: about the accuracy of a rough climb, so two that end as near have found one peak
MERGING = 0.2  # a climb that has come all but this share of the way to a higher peak would end there
KEPT_MOVE = 0.1  # in units: a peak that moves farther leaves its old place behind as a case
STUMBLES = 2  # a climb with more rejected steps may have ended on a kink
CLEAR_OF_PEAK = 0.25  # of the way to the nearest known peak: the first step from a new start
LOOSEST = 1e-6  # in units: the largest error of a climb that confirms its peak
TEST_MOVE = 1e-3  # in units: a move of x that shows whether the set depends on it
# A kink in p moves with x. Its sides are sampled so far from it that differences in x do not cross it:
SIDE_OFFSET, SIDE_WIDTHS = 1e-3, 3.0  # in units, or in widths of those differences if that is more


class _Merged(Exception):
    def __init__(self, case: Case) -> None:
        self.case = case


@dataclass(eq=False)
class _Side(Case):
    """A case next to a peak that lies on a kink. Where the set moves, it goes along with that peak."""

    top: Case = field(kw_only=True)


class FollowedCases(Cases):
    has_peaks = True

    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        super().__init__(problem, settings, rng)
        self.shape = UncertaintySet(problem)
        self._radius, self._finest = lower_radii(problem, settings)
        self._noises: dict[int, Noise] = {}  # of each value as a function of p
        self._sampler: SetSampler | None = None

    def table(self, xs: Array, ps: Array, with_entries: bool = False) -> Array:
        return self.problem.values(self.problem.upper, np.column_stack([xs, ps]), with_entries)

    def start(self, z: Array) -> Design | None:
        if (met := self.shape.admit(z)) is None:
            return None
        x, p = np.split(self.problem.snap(met), [self.problem.nu])
        return Design.of(x, self.at(x, p[None]))

    def position(self, design: Design) -> Array:
        return np.concatenate([design.x, design.worst().p])

    def to_user(self, ps: Array) -> Array:
        return self.problem.to_user(joined(np.zeros(self.problem.nu), ps))[:, self.problem.nu :]

    def pair(self, design: Design) -> Pair:
        p = design.worst().p
        return self.problem.pair(design.x, p, design.values, np.append(-design.f, self.shape.excess(design.x, p[None])))

    def carry(self, x: Array, case: Case, xs: Array) -> Array:
        if isinstance(case, _Side):
            return self.carry(x, case.top, xs) + (case.p - case.top.p)
        pull = next((peak.pull for peak in case.peaks.values() if not peak.sides), None)  # a kink has no one slope
        return self.shape.carry(x, case.p, pull, xs)

    def admit(self, design: Design, x: Array) -> Array | None:
        x, worst = self.place(x[None])[0], design.worst()
        if np.isfinite(self.carry(design.x, worst, x[None])).all():
            return x
        met = self.shape.admit(np.concatenate([x, worst.p]))
        return None if met is None else self.place(met[None, : len(x)])[0]

    def domain(self, design: Design) -> tuple[Polytope, Array]:
        if not self.shape.moves:  # as far as is known; carrying a case finds out
            nearby = design.x + np.outer([-TEST_MOVE, TEST_MOVE], irregular(len(design.x)))
            self.carry(design.x, design.worst(), self.place(nearby))
        z = self.position(design)
        return (self.shape.domain(z), z) if self.shape.moves else super().domain(design)

    def sampler(self, design: Design) -> SetSampler:
        if self._sampler is None or (self.shape.moves and largest(self._sampler.x - design.x) > 0):
            self._sampler = SetSampler(self.shape, design.x, design.worst().p, self.rng)
        return self._sampler

    def drop_repeats(self, design: Design, kept: list[Case]) -> None:
        """Drop the places that peaks have only just left."""
        peaks, kept = [case for case in design.cases if case.peaks], kept + design.tops()
        loose = [case for case in design.cases if not (case.peaks or case in kept)]
        design.remove([case for case in loose if any(largest(case.p - peak.p) < KEPT_MOVE for peak in peaks)])

    def obstacle(self, design: Design) -> tuple[Obstacle, str] | None:
        for case in design.cases:
            for j, peak in case.peaks.items():
                if peak.obstacle and case.values[j] >= design.levels[j] - self.tie(design, j):
                    return peak.obstacle, "The worst case could not be confirmed."
        return None

    def _lowered(self, x: Array, j: int) -> Function:
        """The negative of value `j` as p moves."""

        def evaluate(ps: Array) -> Array:
            table = self.problem.values(self.problem.upper, joined(x, ps))
            return -table[:, [min(j, table.shape[1] - 1)]]

        noise = self.noise if j == 0 else Noise(lambda: np.empty(0, bool))
        return self.problem.posed(slice(len(x), None), evaluate, self.problem.follower_region(x), noise)

    def new_peak(self, design: Design, case: Case, j: int) -> Peak:
        """Its first step keeps clear of the known ones."""
        gaps = [norm(other.p - case.p) for other in design.cases if j in other.peaks]
        return Peak(min(self._radius, CLEAR_OF_PEAK * min(gaps, default=np.inf)))

    def follow(self, design: Design, case: Case, j: int, tolerance: float, trail: list[Sample] | None = None) -> Case:
        """`trail` gathers the points on the way."""
        rivals = [other for other in design.cases if other is not case and j in other.peaks]
        peak = case.peaks.get(j) or self.new_peak(design, case, j)
        if peak.sides:
            return self._solve(design, case, j, tolerance)

        def watch(point: Sample, radius: float) -> None:
            if trail is not None:
                trail.append(point)
            for rival in rivals:
                is_near = norm(point.x - rival.p) <= MERGING * min(norm(case.p - rival.p), RANGE / 2)
                if is_near and -point.f <= rival.values[j] + SIGNIFICANT * self.errors[j]:
                    raise _Merged(rival)

        climb = Climb(
            self.shape, design.x, self._lowered(design.x, j), Sample(case.p, -case.values[[j]]),
            peak if self.settings.reuse else replace(peak, curvature=None),
            tolerance * self.settings.inexact, self.errors[j], self.spread[j],
        )  # fmt: skip
        try:
            peak = climb.run(watch)
        except _Merged as merged:
            case.peaks.pop(j, None)
            case.shadowed = SHADOW
            return merged.case
        top = self._hand_over(design, case, j, climb.best.x, peak)
        has_stumbled = climb.rejections > STUMBLES and trail is None
        return self._solve(design, top, j, tolerance) if has_stumbled else top

    def _hand_over(self, design: Design, case: Case, j: int, p: Array, peak: Peak) -> Case:
        """Move the peak from `case` to `p`, unless another case has it already."""
        case.peaks.pop(j, None)
        top, case.shadowed = design.add(self.at(design.x, p[None])[0]), SHADOW
        if top.slopes is None:
            top.slopes, top.idle = case.slopes, case.idle
        for twin in [twin for twin in design.cases if j in twin.peaks and largest(twin.p - p) < SAME_PEAK]:
            its_peak, twin.shadowed = twin.peaks.pop(j), SHADOW
            top, peak = (twin, its_peak) if twin.values[j] > top.values[j] else (top, peak)
        top.peaks[j] = peak
        return top

    def confirm(self, design: Design, case: Case, j: int, tolerance: float) -> Case:
        if case.peaks[j].is_confirmed:
            return case
        top = self.follow(design, case, j, tolerance)
        peak = top.peaks[j]
        is_sure = peak.is_confirmed or (peak.is_vertex and not peak.sides and self._is_held(design, top, j))
        return top if is_sure else self._solve(design, top, j, tolerance)

    def _is_held(self, design: Design, case: Case, j: int) -> bool:
        """Whether the differences of its climb prove the vertex of `case`: they show a slope, and hide no kink."""
        lowered, at = self._lowered(design.x, j), Sample(case.p, -case.values[[j]])
        stencil = Stencil.take(lowered, at, even_steps(lowered.region, case.p, case.peaks[j].width), self.errors[[j]])
        return bool(stencil.rises.any()) and not dips_in_corner(stencil)

    def _solve(self, design: Design, case: Case, j: int, tolerance: float) -> Case:
        """Climb with the single-level solver, which measures its curvature and follows kinks."""
        x, lowered, peak = design.x, self._lowered(design.x, j), case.peaks[j]

        def evaluate(ps: Array) -> Array:
            table = np.column_stack([lowered.evaluate(ps), self.shape.excess(x, lowered.region.clip(ps))])
            return np.where(np.isfinite(table).all(axis=1, keepdims=True), table, np.nan)

        noise = self._noises.setdefault(j, Noise(self.shape.equalities))
        accuracy = max(min(tolerance / max(self.spread[j], TINY), LOOSEST), self._finest)
        goal = Goal(accuracy, self._finest, peak.radius, confirm=True)
        end = solve_locally(replace(lowered, evaluate=evaluate, noise=noise), case.p, None, goal, None)
        if end is None:
            return case
        if end.ending is Ending.UNBOUNDED:
            raise Stop(Status.UNBOUNDED_L)
        p = self.shape.nearest(x, end.best.x)
        if p is None or not self.at(x, p[None])[0].values[j] > case.values[j] + tolerance / CLEAR:
            p = case.p  # which keeps its slopes
        top = self._hand_over(design, case, j, p, peak)
        sides = end.warm.bundle.sides() if end.warm.bundle else ()
        sides = sides or peak.sides * bool(self.shape.faces_at(x, p))  # a face may hide one side of the kink
        top.is_measured &= bool(sides) == bool(peak.sides)
        # Climbs aim at a tenth of what the design's own evidence forgives.
        is_settled = end.evidence.is_settled or (end.evidence.is_feasible and end.evidence.gain <= CLEAR * tolerance)
        obstacle = None if is_settled else end.evidence.obstacle or Obstacle.MISMATCH
        top.peaks[j] = replace(peak, left=0.0, is_confirmed=True, obstacle=obstacle, sides=sides)
        return top

    def measure(self, design: Design, cases: list[Case], plan: Differences) -> None:
        """On a kink in p, Danskin's theorem takes the slopes on its sides, weighted by their multipliers."""
        super().measure(design, cases, plan)
        region, aside = self.problem.follower_region(design.x), max(SIDE_OFFSET, SIDE_WIDTHS * largest(plan.steps))
        for case in cases:
            if sides := next((peak.sides for peak in case.peaks.values() if peak.sides), None):
                ps = [case.p + nearest_step(region, case.p, aside * way) for _, way in sides]
                found: list[Case] = [_Side(**vars(side), top=case) for side in self.at(design.x, np.array(ps))]
                if not any(side.failed for side in found):
                    super().measure(design, found, plan)
                    case.slopes = np.tensordot([weight for weight, _ in sides], np.array([c.slopes for c in found]), 1)
