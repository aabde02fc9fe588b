"""A problem with a `LowerSolver`, as the choice of a start and of units sees it."""

from __future__ import annotations

import numpy as np

from ..._calls.batch import Channel
from ..._calls.evaluator import Evaluator
from ..._calls.outputs import Outputs
from ..._calls.solves import Answer, Solves
from ..._input.lower_solver import CALLS_PER_SOLVE, SolverStatement
from ..._input.settings import Settings
from ..._linalg import Array
from ..._problem.problem import Problem
from ..._report.result import Pair


class _Reduced(Outputs):
    """The upper level as a function of xu alone: each new point takes a solve."""

    def __init__(self, solves: Solves, channel: Channel) -> None:
        super().__init__(solves.upper.main, solves.upper.extra)
        self._solves, self._channel, self.has_gradients = solves, channel, False

    @property
    def count(self) -> int:
        return self._channel.count

    def values(self, points: Array, with_entries: bool = False) -> Array:
        answers = self._solves.at(points)
        rows = [self._solves.values(a.x[None], a.y[None], with_entries)[0] for a in answers if not a.failed]
        table = np.full((len(points), len(rows[0]) if rows else 1), np.nan)
        table[[not answer.failed for answer in answers]] = rows or np.nan
        return table


class SolverProblem(Problem):
    """To the choice of a start and of units it is a problem in xu alone. Their probes are kept as answers."""

    statement: SolverStatement
    solves: Solves

    @classmethod
    def pose(cls, statement: SolverStatement, settings: Settings, evaluator: Evaluator) -> SolverProblem:
        solves = Solves(statement, settings, evaluator)
        levels = _Reduced(solves, solves.upper.main.channel), _Reduced(solves, solves.channel)
        problem = cls(statement, *levels, evaluator.environment)
        problem.solves = solves
        return problem

    def rescaled(self, scale: Array, origin: Array | None = None) -> SolverProblem:
        problem = SolverProblem(self.statement, self.upper, self.lower, self.environment, scale, origin)
        problem.solves = self.solves
        return problem

    @property
    def cost(self) -> int:
        return self.lower.count + self.upper.count // CALLS_PER_SOLVE

    @property
    def has_failures(self) -> bool:
        return super().has_failures or any(np.isnan(record[0]) for record in self.solves.channel.records.values())

    @property
    def has_vector(self) -> bool:
        return True

    def vectors(self, points: Array) -> Array:
        answers = self.solves.at(self.to_user(points))
        return np.array([np.full(self.solves.nl, np.nan) if answer.failed else answer.y for answer in answers])

    def pair(self, x: Array, y: Array, upper: Array, lower: Array) -> Pair:
        x = self.to_user(x)
        return self.solves.pair(self.solves.known(x) or Answer(x, 0.0, y, np.nan, upper))
