"""The leader of a robust problem: its first design, its values for the audit, and the cases that it reports."""

from __future__ import annotations

from itertools import chain
from typing import Any

import numpy as np

from ..._engine import Sample
from ..._input.settings import Settings
from ..._linalg import Array, irregular, largest
from ..._models.noise import CLEAR, SIGNIFICANT
from ..._problem.lengths import SLACK
from ..._problem.problem import Problem
from ..._problem.start import STARTS, spread_points
from ..._report.monitor import Monitor
from ..._report.result import Pair
from ..._report.status import Status, Stop
from ..._verdict.verdict import advice, noise_remark
from ..leader import RESUMED_RADIUS, Conclusion, Leader, Watch, visible_step
from .descent import CaseDescent
from .scenarios import Scenarios
from .survey import ContinuousCases
from .uncertainty_set import UncertaintySet
from .working_set import Case, Cases, Design

DISTINCT = 2e-2  # in units: worst cases that are closer are reported as one
FIRST_CLIMB = 1e-2  # of a value's spread: the accuracy of a first climb, and of a global search's samples
AUDIT_CLIMB = 1e-10  # the same for the audit: below what a short step changes at a smooth minimum
GENERIC_P = 0.37  # of the way to the farther bound: where p is taken to be nothing special


def with_generic_case(problem: Problem, z: Array) -> Array:
    """The start at which to choose units. The nominal p is often special: there some variables have no effect."""
    x, p = np.split(z, [problem.nu])
    region, shares = problem.follower_region(x), irregular(len(p))
    way = np.where(region.ub - p >= p - region.lb, region.ub, region.lb) - p
    q = region.project(p + GENERIC_P * shares / shares[-1] * np.where(np.abs(way) < SLACK * (1 + np.abs(p)), way, 0))
    if q is None or not (UncertaintySet(problem).excess(x, q[None]) <= 0).all():
        return z
    return np.append(x, q) if np.isfinite(problem.values(problem.upper, np.append(x, q)[None])[0, 0]) else z


class RobustLeader(Leader[Design]):
    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        super().__init__(problem, settings, rng)
        kind = ContinuousCases if problem.statement.scenarios is None else Scenarios
        self.cases: Cases = kind(problem, settings, rng)
        self._descent: CaseDescent | None = None  # the latest
        self._effort = 2 if settings.search == "global" else 1

    def first(self, z: Array, monitor: Monitor, watch: Watch) -> Design:
        cases, design = self.cases, self._first_design(z)
        cases.spread = np.zeros(len(design.values))
        given = cases.start(np.append(design.x, self.problem.z0[self.problem.nu :]))
        if given is not None and not given.failed and np.array_equal(given.x, design.x):
            design.add(given.worst())
        cases.errors, worst = cases.noise.level(design.values), design.worst()
        watch(design, None)
        with self.problem.holding(design.x):
            cases.function(design.x, worst).measure_noise(Sample(design.x, worst.values))
        cases.errors = cases.noise.level(design.values)
        self._glance(design)
        return design

    def _first_design(self, z: Array) -> Design:
        has_set, lattice = False, self.problem.joint_lattice
        for wish in chain([z], spread_points(self.problem.fixed_region, z, STARTS, self.rng)):
            if (start := lattice.nearest(wish) if lattice.is_whole.any() else wish) is None:
                break
            if (design := self.cases.start(start)) is not None and not design.failed:
                return design
            has_set |= design is not None
        if has_set:
            raise Stop(Status.EVALUATION_FAILED, "No start was found at which f has a value.")
        raise Stop(Status.INFEASIBLE, "No point was found that meets the constraints of the lower level.")

    def _glance(self, design: Design) -> None:
        cases = self.cases
        cases.glance(design, design.levels, 0 * cases.spread)
        for j in cases.varying:
            if cases.is_rough(design, design.worst(j), j, cases.spread[j]):
                cases.follow(design, design.worst(j), j, FIRST_CLIMB * cases.spread[j])
        if cases.has_peaks:
            design.remove([case for case in design.cases if not (case.peaks or case in design.tops())])

    def descend(self, start: Design, watch: Watch, is_first: bool) -> Conclusion[Design]:
        return self._run(start, watch, self._effort if is_first else 1, np.inf if is_first else RESUMED_RADIUS)

    def confirm(self, outcome: Conclusion[Design], watch: Watch) -> Conclusion[Design] | None:
        return self._run(outcome.point, watch, self._effort, RESUMED_RADIUS)

    def _run(self, start: Design, watch: Watch, effort: int, radius: float) -> Conclusion[Design]:
        earlier = self._descent.obstacle if self._descent else None
        self._descent = CaseDescent(self.cases, start, self.final_radius, watch, effort)
        self._descent.obstacle = earlier  # a cap may come before this one has met it again
        return self._descent.run(min(self.radius, radius))

    def sample(self, z: Array, origin: Design) -> Design | None:
        if (design := self.cases.start(z)) is None or design.failed:
            return None
        for case in self.cases.moved(origin.x, [case for case in origin.cases if case.idle < 2], design.x):
            if not case.failed:
                design.add(case)
        self._glance(design)
        return design

    def probe(self, xs: Array, at: Design) -> list[Design]:
        """The cases that bind at `at` bound the true values from below: enough to show that a point is no better."""
        cases, binding = self.cases, self._binding(at)
        admitted = [cases.admit(at, x) for x in xs]
        cases.grid(at.x, binding, np.array([x for x in admitted if x is not None]).reshape(-1, xs.shape[1]))
        return [
            Design.of(wish, []) if x is None else Design.of(x, cases.moved(at.x, binding, x))
            for wish, x in zip(xs, admitted)
        ]

    def visit(self, xs: Array, at: Design, guesses: Array) -> list[Design]:
        """Bounds from below, as by `probe`. A design that may be better than `at` gets a glance at the whole set."""
        designs = self.probe(xs, at)
        for design in designs:
            if not design.failed and design.rank < at.rank:
                self._glance(self.exact(design, at))
        return designs

    def _binding(self, design: Design) -> list[Case]:
        cases = self.cases
        bars = design.levels - [cases.tie(design, j) for j in range(len(design.values))]
        ties = [case for case in design.cases if any(case.values[j] >= bars[j] for j in cases.varying)]
        return list(dict.fromkeys([design.worst(), *sorted(ties, key=lambda case: case.idle)]))[: len(design.x) + 1]

    def exact(self, point: Design, at: Design) -> Design:
        cases = self.cases
        for case in cases.moved(at.x, at.cases, point.x):
            if not case.failed:
                point.add(case)
        for j in cases.varying if point.f < at.f or at.violation else ():
            cases.follow_all(point, j, AUDIT_CLIMB * cases.spread[j])
        return point

    def visible_step(self, point: Design) -> float:
        return visible_step(self.cases.noise)

    def position(self, point: Design) -> Array:
        return self.cases.position(point)

    def pair(self, point: Design) -> Pair:
        return self.cases.pair(point)

    def fields(self, point: Design) -> dict[str, Any]:
        layout = self.problem.upper.main.layout
        assert layout is not None
        worst = self._reaching(point, [0], point.f)[: None if self.cases.spread[0] else 1]
        binding = [self._reaching(point, js, point.violation) for js in layout.residuals]
        return {"worst_cases": worst, "binding_cases": binding}

    def _reaching(self, design: Design, js: list[int], level: float) -> Array:
        """The distinct cases at which one of the values `js` reaches `level`, the highest first."""
        cases, found = self.cases, list[Case]()
        for j in js:
            blur = (CLEAR * cases.errors[j] / cases.spread[j]) ** 0.5 if cases.spread[j] else 0.0  # of a peak's place
            reach, bar = (DISTINCT + SIGNIFICANT * blur) * cases.has_peaks, level - cases.tie(design, j)
            for case in [design.worst(j), *sorted(design.cases, key=lambda case: -case.values[j])]:
                if case.values[j] >= bar and all(largest(case.p - other.p) > reach for other in found):
                    found.append(case)
        return cases.to_user(np.array([case.p for case in found]).reshape(-1, self.problem.nl))

    def remark(self, point: Design) -> str:
        return noise_remark([("the upper objective", self.cases.noise, point.values)])

    def diagnosis(self) -> str:
        return advice(self._descent.obstacle if self._descent else None, "f")
