"""The reduced function as a plain callable, for optimisers that call ``fun(x)`` themselves."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import chain
from threading import get_ident
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ._calls.evaluator import Evaluator
from ._calls.solves import WARM_STARTS, Answer
from ._driver import pose
from ._input.linear import read_start
from ._input.lower_solver import LowerSolver, SolverStatement, read_bilevel, read_lower, solver_settings
from ._input.settings import Settings, read_settings
from ._input.statement import BOUND_LEVELS, CONSTRAINT_LEVELS, Statement, by_level, read_objective
from ._linalg import Array, largest, row_norms
from ._problem.problem import Problem
from ._problem.start import spread_points
from ._problem.units import choose_units
from ._report.monitor import describe
from ._report.result import Pair
from ._report.status import Status, Stop, message
from ._solvers.adjoint.branches import Branches, Point
from ._solvers.adjoint.challenge import challenge
from ._solvers.adjoint.challenge_starts import EXHAUSTIVE, LIGHT
from ._solvers.reduced import LowerStatus, objection
from ._solvers.response.leader import verdict_on
from ._solvers.response.problem import SolverProblem
from ._subproblem.polytope import Polytope
from ._verdict.evidence import Evidence

OPTIONS = ("initial_tr_radius_l", "final_tr_radius_l", "challenge", "search", "reuse", "rng")
RESTARTS = 4  # spread over the follower's set, if neither the nearest answer nor x0l leads to one
SAME_PLACE = 1e-4  # in units: a move this short is an outer optimiser's finite difference


class ReducedObjective:
    """The function ``xu -> fu(xu, xl(xu))``, with warm starts and a cache.

    Its value is ``inf`` where the follower has no answer or a constraint is broken. It can be called from several
    threads, and pickled with its cache if `fu` and `fl` can be.

    Parameters
    ----------
    fu, fl, x0l, args, bounds, constraints
        As in `minimize_bilevel`.
    options : mapping, optional
        Those of the lower level: ``initial_tr_radius_l``, ``final_tr_radius_l``, ``challenge``, ``search``,
        ``reuse`` and ``rng``.

    Attributes
    ----------
    nfev, nfev_l : int
        The calls of `fu` and `fl` made through this object; not those of its copies in other processes.

    Examples
    --------
    >>> from bilevel_dfo import ReducedObjective
    >>> reduced = ReducedObjective(lambda x, y: (x - 1) ** 2 + y**2, lambda x, y: (y - x) ** 2, 0)
    >>> round(reduced([0.5]), 6), reduced.solve([0.5]).xl.round(6)
    (0.5, array([0.5]))
    """

    def __init__(
        self,
        fu: Callable[..., Any],
        fl: Callable[..., Any] | LowerSolver,
        x0l: ArrayLike | None = None,
        args: Any = (),
        *,
        bounds: Any = None,
        constraints: Any = (),
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._args = read_objective(fu, args, 0, "fu").args
        self._fu, self._fl, self._y0 = fu, fl, read_lower(fl, x0l)
        self._bounds = by_level(bounds, "bounds", BOUND_LEVELS)  # read once, since they may be iterators
        self._constraints = by_level(constraints, "constraints", CONSTRAINT_LEVELS)
        self._settings = replace(read_settings(options, None, 0, 0), maxfev=math.inf, maxfev_l=math.inf)
        if foreign := [name for name in options or {} if hasattr(self._settings, name) and name not in OPTIONS]:
            raise ValueError(
                f"ReducedObjective does not take the option {foreign[0]!r}; it takes {', '.join(OPTIONS)}."
            )
        self._results: dict[bytes, OptimizeResult] = {}
        self._answers: deque[OptimizeResult] = deque(maxlen=WARM_STARTS)
        self._size: int | None = None  # of xu
        self._idle: list[_OverFunction | _OverLowerSolver] = []  # each thread takes one for the time of a call
        self._counts: dict[int, tuple[int, int]] = {}  # by thread, so that they need no lock

    @property
    def nfev(self) -> int:
        """The calls of `fu`."""
        return sum(upper for upper, _ in list(self._counts.values()))

    @property
    def nfev_l(self) -> int:
        """The calls of `fl`."""
        return sum(lower for _, lower in list(self._counts.values()))

    def __call__(self, xu: ArrayLike) -> float:
        result = self.solve(xu)
        return float(result.fun) if result.success else math.inf

    def solve(self, xu: ArrayLike) -> OptimizeResult:
        """The follower's answer at `xu`.

        Parameters
        ----------
        xu : array_like
            The leader's variables, of the same length in every call.

        Returns
        -------
        OptimizeResult
            With ``x``, ``xl``, ``fun``, ``fun_l``, ``maxcv``, ``success``, ``status`` and ``message``.
        """
        x = read_start(xu, "xu") + 0.0
        if x.tobytes() not in self._results:
            self._results[x.tobytes()] = self._solve(x)
        result = self._results[x.tobytes()]
        copy = describe(Pair(result.x, result.xl, result.fun, result.fun_l, result.maxcv))
        copy.update(success=result.success, status=result.status, message=result.message)
        return copy

    def _solve(self, x: Array) -> OptimizeResult:
        if self._size not in (None, len(x)):
            raise ValueError(f"xu has {len(x)} entries, but had {self._size} in earlier calls.")
        known = list(self._answers)
        guess = known[int(row_norms(np.array([r["x"] for r in known]) - x).argmin())].xl if known else self._y0
        try:
            solver = self._idle.pop()
        except IndexError:
            solver = self._new_solver(x)
        before = solver.problem.counts
        try:
            pair, stop = solver.solve(x, np.empty(0) if guess is None else guess)
        finally:
            after, (upper, lower) = solver.problem.counts, self._counts.get(get_ident(), (0, 0))
            self._counts[get_ident()] = upper + after[0] - before[0], lower + after[1] - before[1]
        self._idle.append(solver)  # not after an exception, whose cause may be an xu of the wrong length
        result, status = describe(pair), Status.SUCCESS if stop is None else stop.status
        result.update(success=stop is None, status=status, message=message(status, stop.detail if stop else ""))
        self._size = len(x)
        if np.isfinite(result.fun_l):
            self._answers.append(result)
        return result

    def _new_solver(self, x: Array) -> _OverFunction | _OverLowerSolver:
        statement = read_bilevel(self._fu, self._fl, x, self._y0, self._args, self._bounds, self._constraints)
        statement.check_objectives()
        if isinstance(statement, SolverStatement):
            return _OverLowerSolver(statement, solver_settings(self._settings, None))
        return _OverFunction(statement, self._settings)

    def __getstate__(self) -> dict[str, Any]:
        copies = {"_results": dict(self._results), "_answers": self._answers.copy(), "_counts": dict(self._counts)}
        return vars(self) | copies | {"_idle": []}


class _OverFunction:
    """The default method's follower, kept alive between calls."""

    def __init__(self, statement: Statement, settings: Settings) -> None:
        self._settings, self.problem = settings, pose(statement, settings, Evaluator(settings))
        self._rng = np.random.default_rng(settings.rng)
        self._reduced: Branches | None = None
        self._last: Point | None = None
        self._unrivalled: Array | None = None  # the last x at which a challenge found no other minimum

    def solve(self, x: Array, guess: Array) -> tuple[Pair, Stop | None]:
        with self.problem.environment.solver():
            leader = self.problem.leader
            is_allowed = leader.holds(x) and np.array_equal(leader.clip(x), x)
            y = self.problem.follower_region(x).project(guess) if is_allowed else None
            if y is None:
                level = "lower" if is_allowed else "upper"
                stop = Stop(Status.INFEASIBLE, f"The {level} level's bounds or linear constraints rule out this xu.")
                return Pair(x, guess, np.nan, np.nan, np.nan if is_allowed else leader.violation(x)), stop
            reduced = self._reduced = self._reduced or Branches(self._scaled(x, y), self._settings)
            point = self._respond(reduced, *np.split(np.concatenate([x, y]) / reduced.problem.scale, [len(x)]))
            if point.failed:
                status = {LowerStatus.UNBOUNDED: Status.UNBOUNDED_L, LowerStatus.INFEASIBLE: Status.INFEASIBLE}
                return reduced.pair(point), Stop(status.get(point.response.status, Status.EVALUATION_FAILED))
            self._last = point
            return reduced.pair(point), objection(
                reduced.problem, point, Evidence(0.0), None, None, reduced.follower.noise
            )

    def _scaled(self, x: Array, y: Array) -> Problem:
        """The outer optimiser alone knows where xu may go, so the probes for the units leave it alone."""
        problem = self.problem
        pinned = replace(problem.statement, leader=Polytope.box(x, x))
        probe = Problem(pinned, problem.upper, problem.lower, problem.environment)
        return problem.rescaled(choose_units(probe, np.concatenate([x, y])).scale)

    def _respond(self, reduced: Branches, x: Array, y: Array) -> Point:
        follower, last = reduced.follower, self._last
        answer = follower.solve(x, y, last.response.warm if last else None, 0)
        spread = spread_points(reduced.problem.follower_region(x), y, RESTARTS, self._rng)
        for start in chain([reduced.problem.z0[len(x) :]], spread):
            if answer.exists or answer.status is LowerStatus.UNBOUNDED:
                break
            answer = follower.solve(x, start, None, 0)
        point = reduced.choose([answer])
        # A finite difference need not repeat the challenge, which costs several times its solve.
        is_covered = self._unrivalled is not None and largest(x - self._unrivalled) <= SAME_PLACE
        if self._settings.challenge and not (point.failed or is_covered):
            point = challenge(reduced, point, EXHAUSTIVE if self._settings.search == "global" else LIGHT, self._rng)
            self._unrivalled = x if point.response is answer and not point.rivals else None
        is_settled = point.failed or (point.response is answer and answer.evidence.is_settled)
        return point if is_settled else reduced.sharpen(point, 0)


class _OverLowerSolver:
    """For `ReducedObjective`: tight solves, each warm from the nearest answer."""

    def __init__(self, statement: SolverStatement, settings: Settings) -> None:
        self.problem = SolverProblem.pose(statement, replace(settings, inexact=False), Evaluator(settings))

    def solve(self, x: Array, guess: Array) -> tuple[Pair, Stop | None]:
        problem, none = self.problem, np.empty(0)
        if not (problem.leader.holds(x) and np.array_equal(problem.leader.clip(x), x)):
            stop = Stop(Status.INFEASIBLE, "The upper level's bounds or linear constraints rule out this xu.")
            return problem.solves.pair(Answer(x, 0.0, none, np.nan, np.array([np.nan]))), stop
        answer = problem.solves.at(x[None])[0]
        if answer.failed:
            return problem.solves.pair(answer), Stop(Status.EVALUATION_FAILED, "solve or fu failed at this xu.")
        evidence = Evidence(0.0, is_feasible=problem.upper.holds(answer.values))
        return problem.solves.pair(answer), verdict_on(problem, answer, evidence)
