"""The leader of a robust problem: searches on the working set, and surveys of the whole set, in turns."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ..._engine import FINAL_SHARE, Ending, Sample, StepRules, trust_region
from ..._input.settings import Settings
from ..._linalg import ON_FACE, Array, irregular, largest
from ..._models.noise import CLEAR, SIGNIFICANT
from ..._problem.lengths import SLACK
from ..._problem.problem import Problem
from ..._problem.start import STARTS, spread_points
from ..._report.monitor import Monitor
from ..._report.result import Pair
from ..._report.status import Status, Stop
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.verdict import advice, judge, noise_remark
from ..leader import RESUMED_RADIUS, SOUND, Conclusion, Leader, Watch, visible_step
from .exchange import solve_for_fixed_cases
from .model import CaseModel
from .scenarios import Scenarios
from .search import CaseSearch
from .survey import ContinuousCases
from .uncertainty_set import UncertaintySet
from .working_set import Case, Cases, Design

DISTINCT = 2e-2  # in units: worst cases that are closer are reported as one
FIRST_CLIMB = 1e-2  # of a value's spread: the accuracy of a first climb, and of a global search's samples
FAR_CLIMB = 1e-6  # the same where a search has run off, and values are huge
AUDIT_CLIMB = 1e-10  # and for the audit: below what a short step changes at a smooth minimum
GENERIC_P = 0.37  # of the way to the farther bound: where p is taken to be nothing special
RESTORATIONS = 5  # a search that loses feasibility more often will not keep it
STEPS, STEPS_PER_VARIABLE = 200, 30  # of one search; one that needs more is left to the exchange
SURVEYS, SURVEYS_PER_VARIABLE = 30, 10  # each has added a case, and a minimax solution rests on nu + 1
FAR_PATIENCE = 100  # more iterations for which an idle case is kept, if it binds only far out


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
        self.obstacle: Obstacle | None = None  # the last that was seen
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
        if is_first:
            return _Descent(self, start, watch, self._effort).run(self.radius)
        return _Descent(self, start, watch, effort=1).run(min(self.radius, RESUMED_RADIUS))

    def confirm(self, outcome: Conclusion[Design], watch: Watch) -> Conclusion[Design] | None:
        return _Descent(self, outcome.point, watch, self._effort).run(min(self.radius, RESUMED_RADIUS))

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
            for case in [case for case in point.cases if j in case.peaks or case is point.worst(j)]:
                cases.follow(point, case, j, AUDIT_CLIMB * cases.spread[j])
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
        return advice(self.obstacle, "f")


class _Descent:
    """One local solve. No claim is made of a design before the set has been surveyed there, with `effort`.

    Where the constraints cannot be met, it minimises their worst violation, as a robust problem of its own.
    """

    def __init__(self, leader: RobustLeader, start: Design, watch: Watch, effort: int) -> None:
        self._leader, self._cases, self._watch, self._effort = leader, leader.cases, watch, effort
        self._start = self._last_sound = start
        self._feasible = [start] * self._holds(start)  # the designs that no case has refuted, with f falling
        self._restorations = 0
        self._begin(start, restores=False)

    def _begin(self, design: Design, restores: bool) -> None:
        self._search = CaseSearch(CaseModel(self._cases, design, self._leader.final_radius, self._show, restores))

    def _holds(self, design: Design) -> bool:
        return self._cases.problem.upper.holds(design.values, self._cases.noise)

    def _show(self, design: Design, radius: float | None = None) -> None:
        """The best feasible design is tried on the case that `design` breaks, so that a run cut short can return it."""
        feasible = self._feasible
        if feasible and not self._holds(design):
            self._cases.borrow(feasible[-1], design.x, design.worst(int(design.values[1:].argmax()) + 1))
        while feasible and not self._holds(feasible[-1]):
            feasible.pop()
        if self._holds(design) and not (feasible and feasible[-1].f <= design.f):
            feasible.append(design)
        if largest(design.x) < SOUND * max(1.0, largest(self._start.x)):
            self._last_sound = design
        self._watch(design, radius)

    def run(self, radius: float) -> Conclusion[Design]:
        n, evidence = len(self._start.x), None
        steps = STEPS + STEPS_PER_VARIABLE * n
        rules = StepRules(FINAL_SHARE * self._leader.final_radius, steps, max_null_steps=2 * n + 1)
        for _ in range(SURVEYS + SURVEYS_PER_VARIABLE * n):
            ending = trust_region(self._search, radius, rules, self._show)
            evidence = self._runaway() if ending is Ending.UNBOUNDED else self._checked(ending)
            if evidence is not None:
                break
            radius = min(radius, RESUMED_RADIUS)
        return self._concluded(evidence or Evidence())

    def _checked(self, ending: Ending) -> Evidence | None:
        """The evidence at the end of a search; None if there is another search to run."""
        search, model = self._search, self._search.model
        design, evidence = search.best, search.state.evidence
        if search.state.is_stuck or (model.restores and self._holds(design) and self._restorations < RESTORATIONS):
            self._restorations += model.restores
            self._begin(design, restores=not model.restores)
            return None
        if ending is Ending.BLOCKED and not evidence.is_settled:
            evidence = Evidence(obstacle=Obstacle.FAILURES)
        elif not evidence.is_settled and evidence.obstacle is not Obstacle.FAILURES:
            self._leader.obstacle = evidence.obstacle
            design, evidence = solve_for_fixed_cases(model)
            self._show(design, RESUMED_RADIUS)
            restores = not self._holds(design)
            self._begin(design, restores)
            if restores != model.restores and self._restorations < RESTORATIONS:
                self._restorations += 1
                return None
            evidence = evidence if restores == model.restores else Evidence()
        if not self._is_refuted(design, SIGNIFICANT * model.tolerances()):
            return evidence
        self._search.resume()
        return None

    def _is_refuted(self, design: Design, tolerances: Array) -> bool:
        """Whether a worse case turns up."""
        cases, was_feasible = self._cases, self._holds(design)
        bar = design.levels + tolerances + SIGNIFICANT * cases.errors  # the survey's own, past which it stops short
        cases.survey(design, tolerances, self._effort)
        self._show(design)
        return bool((design.values > bar).any()) or was_feasible > self._holds(design)

    def _runaway(self) -> Evidence | None:
        """The iterates have run off. If a survey out there shows why, begin again with its cases."""
        cases, far, start = self._cases, self._search.best, self._start
        halfway = (start.f + far.f) / 2
        self._is_refuted(far, FAR_CLIMB * cases.spread)
        if far.f < halfway and far.violation <= ON_FACE * max(largest(far.x), largest(cases.spread)):
            return Evidence(obstacle=Obstacle.RUNAWAY)
        for case in far.tops():
            if (borrowed := cases.borrow(start, far.x, case)) is not None:
                borrowed.idle = -FAR_PATIENCE
        self._feasible = []
        self._begin(start, restores=False)
        return None

    def _concluded(self, evidence: Evidence) -> Conclusion[Design]:
        design, statement = self._search.best, self._cases.problem.statement
        kinds = ["robust"] * bool(statement.robust) + ["upper"] * bool(statement.nonlinear["upper"])
        far = design.x if evidence.obstacle is Obstacle.RUNAWAY else None
        if far is not None:
            design = self._last_sound
        elif self._search.model.restores == self._holds(design):  # the evidence is of the wrong objective
            evidence = Evidence(is_feasible=self._holds(design), obstacle=evidence.obstacle)
        else:
            evidence = replace(evidence, is_feasible=self._holds(design))
        stop = judge(evidence, "f", f"{' or '.join(kinds)} constraints")
        doubt = self._cases.obstacle(design) if stop is None else None
        if doubt and (stop := judge(Evidence(obstacle=doubt[0]), "f")):
            stop = Stop(stop.status, doubt[1] + f" {stop.detail}" * self._cases.has_peaks)
        elif stop is not None and stop.status is Status.INFEASIBLE and statement.robust:
            advice = "That is the least found, and binding_cases has the cases in conflict."
            stop = Stop(stop.status, f"{stop.detail} {advice}")
        self._watch(design, None)
        return Conclusion(design, stop, SIGNIFICANT * self._search.model.noise(), far)
