"""The leader of a `LowerSolver`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._calls.outputs import NOISE_LEVELS
from ..._calls.solves import Answer
from ..._input.lower_solver import CALLS_PER_SOLVE
from ..._input.settings import Settings
from ..._linalg import Array, largest
from ..._problem.problem import Problem
from ..._report.monitor import Monitor
from ..._report.result import Pair
from ..._report.status import Status, Stop
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.verdict import advice, judge
from ..leader import FINAL_RADIUS, PRINTED_STEP, Conclusion, Leader, Watch
from .descent import End, ResponseDescent
from .follower import Solved, SolverFollower
from .problem import SolverProblem

OUTSIDE = 1e-6  # relative: how far an answer may lie beyond its bounds, as the tolerances of common solvers allow
NOISY = 10.0  # times the narrowest stencil: the error of solve matters if it asks for a wider one
OWN_ADVICE: dict[Obstacle | None, str] = {
    Obstacle.KINK: "There are kinks in fu or in the answer of solve. Return those of fu as Terms, or smooth solve.",
    Obstacle.NOISE: "The error of solve, or noise in fu, hides where fu is lowest. Tighten solve, or round less.",
}
CONSTANT = "The answer of solve was the same at every xu that was tried."


def verdict_on(problem: SolverProblem, answer: Answer, evidence: Evidence, error: float = 0.0) -> Stop | None:
    """Why `answer`, which may be off by `error`, is no solution; None if it is one."""
    broken = problem.statement.upper_constraints
    # The bounds only guard the calls of fu, so an answer far outside them is not the one that fu saw.
    if problem.solves.outside(answer) > OUTSIDE * (1 + largest(answer.y)) + NOISE_LEVELS * error:
        evidence, broken = replace(evidence, is_feasible=False), "bounds['lower'] on the answer of solve"
    return judge(evidence, "solve or fu", broken)


class ResponseLeader(Leader[Solved]):
    """Its success speaks for the leader only: it takes the answers of `solve` on trust."""

    problem: SolverProblem

    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        assert isinstance(problem, SolverProblem)
        super().__init__(problem, settings, rng)
        self.final_radius = max(self.final_radius, FINAL_RADIUS**2)  # no stencil resolves less
        self._follower = SolverFollower(problem, problem.solves, self.final_radius)
        self._descent = ResponseDescent(self._follower, self.final_radius, rng)
        self._ends: dict[Solved, End] = {}  # of the descents, by their points

    def first(self, z: Array, monitor: Monitor, watch: Watch) -> Solved:
        if (start := self._follower.at(z[None])[0]).failed:
            raise Stop(Status.EVALUATION_FAILED, "solve or fu failed at the start.")
        return start

    def descend(self, start: Solved, watch: Watch, is_first: bool) -> Conclusion[Solved]:
        end = self._descent.run(start, self.radius, watch)
        self._ends[end.point] = end
        far = end.point.x if end.evidence.obstacle is Obstacle.RUNAWAY else None
        return Conclusion(end.point, self._objection(end.point, end.evidence), end.evidence.error, far)

    def _objection(self, point: Solved, evidence: Evidence) -> Stop | None:
        stop = verdict_on(self.problem, point.answer, evidence, self._follower.error(point))
        if stop and evidence.is_feasible and evidence.obstacle in OWN_ADVICE:
            return Stop(stop.status, OWN_ADVICE[evidence.obstacle])
        return stop

    def probe(self, xs: Array, at: Solved) -> list[Solved]:
        self.problem.solves.tol = at.answer.tol
        return self._follower.at(xs, end.predict if (end := self._ends.get(at)) else None)

    def visit(self, xs: Array, at: Solved, guesses: Array) -> list[Solved]:
        self.problem.solves.tol = self.problem.solves.tightest  # a loose solve may just hand its guess back
        return self._follower.at(xs, lambda xs: guesses)

    def vector(self, point: Solved) -> Array:
        return point.answer.y

    @property
    def looks(self) -> int:
        return CALLS_PER_SOLVE

    def composed(self, xs: Array, vectors: Array) -> Array:
        return self.problem.solves.values(self.problem.to_user(xs), vectors)

    def exact(self, point: Solved, at: Solved) -> Solved:
        self.problem.solves.tol = at.answer.tol
        return self._follower.tighten(point)

    def in_place_of(self, at: Solved, lower: Solved) -> Solved:
        if at in self._ends:
            self._ends[lower] = self._ends[at]
        return lower

    def solved(self, iterates: list[Solved]) -> list[Solved]:
        return self._follower.points

    def visible_step(self, point: Solved) -> float:
        width = self._follower.width(point)
        is_noisy = width > NOISY * self._follower.narrowest
        return (point in self._ends and self._ends[point].rough_width) or is_noisy * max(width, PRINTED_STEP)

    @property
    def is_on_kink(self) -> bool:
        return (state := self._descent.piecewise) is not None and state.is_on_kink

    def sample(self, z: Array, origin: Solved) -> Solved | None:
        solves, x = self.problem.solves, self.problem.leader.project(z)
        solves.tol = solves.loosest
        return None if x is None or (point := self._follower.at(x[None])[0]).failed else point

    def pair(self, point: Solved) -> Pair:
        return self.problem.solves.pair(point.answer)

    def remark(self, point: Solved) -> str:
        answers = [other.answer.y for other in self._follower.points if not other.failed]
        is_constant = len(answers) > 1 and all(np.array_equal(y, point.answer.y) for y in answers)
        return CONSTANT if is_constant else self._ends[point].remark

    def diagnosis(self) -> str:
        obstacle = state.obstacle if (state := self._descent.piecewise) else None
        return OWN_ADVICE.get(obstacle) or advice(obstacle, "solve")
