"""One local solve of a robust problem: searches on the working set, and surveys of the whole set, in turns."""

from __future__ import annotations

from dataclasses import replace

from ..._engine import FINAL_SHARE, Ending, StepRules, trust_region
from ..._linalg import ON_FACE, Array, largest
from ..._models.noise import SIGNIFICANT
from ..._report.status import Status, Stop
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.verdict import judge
from ..leader import RESUMED_RADIUS, SOUND, Conclusion, Watch
from .exchange import solve_for_fixed_cases
from .model import CaseModel
from .search import CaseSearch
from .working_set import Cases, Design

FAR_CLIMB = 1e-6  # of a value's spread: the accuracy of a climb where a search has run off, and values are huge
RESTORATIONS = 5  # a search that loses feasibility more often will not keep it
STEPS, STEPS_PER_VARIABLE = 200, 30  # of one search; one that needs more is left to the exchange
SURVEYS, SURVEYS_PER_VARIABLE = 30, 10  # each has added a case, and a minimax solution rests on nu + 1
FAR_PATIENCE = 100  # more iterations for which an idle case is kept, if it binds only far out


class CaseDescent:
    """No claim is made of a design before the set has been surveyed there, with `effort`.

    Where the constraints cannot be met, it minimises their worst violation, as a robust problem of its own.
    """

    def __init__(self, cases: Cases, start: Design, final_radius: float, watch: Watch, effort: int) -> None:
        self._cases, self._final, self._watch, self._effort = cases, final_radius, watch, effort
        self.obstacle: Obstacle | None = None  # the last that was seen
        self._start = self._last_sound = start
        self._feasible = [start] * self._holds(start)  # the designs that no case has refuted, with f falling
        self._restorations = 0
        self._begin(start, restores=False)

    def _begin(self, design: Design, restores: bool) -> None:
        self._search = CaseSearch(CaseModel(self._cases, design, self._final, self._show, restores))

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
        rules = StepRules(FINAL_SHARE * self._final, steps, max_null_steps=2 * n + 1)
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
            self.obstacle = evidence.obstacle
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
