"""The leader of a `LowerSolver`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._calls.problem import Pair, Problem
from ..._calls.solves import Answer, HandedProblem
from ..._engine import Ending, StepRules, trust_region
from ..._follower.handed import HandedFollower, Point
from ..._follower.patch import Surveyor
from ..._input.settings import Settings
from ..._linalg import Array, largest
from ..._report.monitor import Monitor
from ..._report.status import Status, Stop
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.verdict import advice, judge
from ..leader import FINAL_RADIUS, PRINTED_STEP, Leader, Outcome, Watch
from .response_search import ResponseSearch

ITERATIONS = 300  # of a descent, for each variable and one more; placing an edge takes a few dozen
OUTSIDE = 1e-6  # relative: how far an answer may lie beyond its bounds, as the tolerances of common solvers allow
NOISY = 10.0  # times the narrowest stencil: the error of solve matters if it asks for a wider one
KINK_ADVICE = "There are kinks in fu or in the answer of solve. Return those of fu as Terms, or smooth the follower."


def verdict_on(problem: HandedProblem, answer: Answer, evidence: Evidence, error: float = 0.0) -> Stop | None:
    """Why `answer`, which may be off by `error`, is no solution; None if it is one."""
    given = (problem.statement.nonlinear["upper"], problem.statement.has_coupling)
    broken = (
        f"upper level's {' or '.join(kind for kind, present in zip(('own', 'coupling'), given) if present)} constraints"
    )
    # The bounds only guard the calls of fu, so an answer far outside them is not the one that fu saw.
    if problem.solves.outside(answer) > OUTSIDE * (1 + largest(answer.y)) + 4 * error:
        evidence, broken = replace(evidence, is_feasible=False), "bounds['lower'] on the answer of solve"
    return judge(evidence, "solve or fu", broken)


class ResponseLeader(Leader[Point]):
    """Its success speaks for the leader only: it takes the answers of `solve` on trust."""

    problem: HandedProblem

    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        assert isinstance(problem, HandedProblem)
        super().__init__(problem, settings, rng)
        self.final_radius = max(self.final_radius, FINAL_RADIUS**2)  # no stencil resolves less
        self._follower = HandedFollower(problem, 3 * min(self.final_radius, FINAL_RADIUS))
        self._surveyor = Surveyor(self._follower, rng)
        self._search: ResponseSearch | None = None
        self._remarks: dict[Point, str] = {}

    def first(self, z: Array, monitor: Monitor, watch: Watch) -> Point:
        if (start := self._follower.at(z[None])[0]).failed:
            raise Stop(Status.EVALUATION_FAILED, "solve or fu failed at the start.")
        return start

    def descend(self, start: Point, watch: Watch, is_first: bool) -> Outcome[Point]:
        self.problem.solves.tol = self.problem.solves.loosest
        self._search = search = ResponseSearch(self._surveyor, start, self.radius, self.final_radius)
        watch(search.best, None)
        rules = StepRules(self.final_radius / 100, ITERATIONS * (len(start.x) + 1))
        ending, evidence = trust_region(search, self.radius, rules, watch), search.evidence
        if ending is Ending.UNBOUNDED:
            evidence = replace(evidence, obstacle=Obstacle.RUNAWAY)
        elif not evidence.is_settled:
            evidence = replace(evidence, obstacle=evidence.obstacle or search.obstacle)
        elif evidence.is_feasible:
            self._remarks[search.best] = search.remark()
        far = search.best.x if ending is Ending.UNBOUNDED else None
        return Outcome(search.best, self._objection(search.best, evidence), evidence.error, far)

    def _objection(self, point: Point, evidence: Evidence) -> Stop | None:
        stop = verdict_on(self.problem, point.answer, evidence, self._follower.error(point))
        return (
            Stop(stop.status, KINK_ADVICE)
            if stop and evidence.obstacle is Obstacle.KINK and evidence.is_feasible
            else stop
        )

    def probe(self, xs: Array, at: Point) -> list[Point]:
        self.problem.solves.tol = at.answer.tol
        return self._follower.at(xs, self._search.predict if self._search else None)

    def exact(self, point: Point, at: Point) -> Point:
        self.problem.solves.tol = at.answer.tol
        return self._follower.tighten(point)

    def in_place_of(self, at: Point, lower: Point) -> Point:
        self._remarks[lower] = self.remark(at)
        return lower

    def solved(self, iterates: list[Point]) -> list[Point]:
        return self._follower.points

    def visible_step(self, point: Point) -> float:
        width = self._follower.width(point)
        return max(width, PRINTED_STEP) if width > NOISY * self._follower.narrowest else 0.0

    def sample(self, z: Array, origin: Point) -> Point | None:
        solves, x = self.problem.solves, self.problem.leader.project(z)
        solves.tol = solves.loosest
        return None if x is None or (point := self._follower.at(x[None])[0]).failed else point

    def position(self, point: Point) -> Array:
        return point.x

    def pair(self, point: Point) -> Pair:
        return self.problem.solves.pair(point.answer)

    def remark(self, point: Point) -> str:
        return self._remarks.get(point, "")

    def diagnosis(self) -> str:
        obstacle = self._search.obstacle if self._search else None
        return KINK_ADVICE if obstacle is Obstacle.KINK else advice(obstacle, "solve")
