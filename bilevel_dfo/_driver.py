"""Runs a method, and builds the result however the run ends."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult

from ._calls.checkpoint.database import Checkpoint
from ._calls.checkpoint.generators import repeatable_rng
from ._calls.checkpoint.identity import identity
from ._calls.checkpoint.replay import Parted
from ._calls.checkpoint.solutions import Solutions
from ._calls.evaluator import Evaluator
from ._calls.outputs import connect
from ._calls.processes.pool import Pool
from ._calls.processes.user_map import UserMap
from ._input.log_scale import suggestion
from ._input.lower_solver import SolverStatement
from ._input.settings import Settings
from ._input.statement import Statement
from ._problem.problem import Problem
from ._report.display import Display
from ._report.monitor import Monitor
from ._report.result import Pair
from ._report.status import CAPS, Status, Stop, message
from ._solvers.response.problem import SolverProblem

# A method reports its points to the monitor. It returns a remark on its success, or raises Stop.
Method = Callable[[Problem, Settings, Monitor], str]


def drive(method: Method, statement: Statement, settings: Settings, callback: Callable | None) -> OptimizeResult:
    run = _Run(method, statement, settings, callback)
    try:
        with ExitStack() as stack:
            run.open(stack)
            result = run.solve()
            run.display.conclude(result)
    except BaseException as error:
        if run.monitor.best or run.monitor.start:
            _attach(run.result(Status.INTERRUPTED), error, run.solutions)
        raise
    return result


def pose(statement: Statement, settings: Settings, evaluator: Evaluator) -> Problem:
    """What a method sees of `statement`, with its calls made by `evaluator`."""
    if isinstance(statement, SolverStatement):
        return SolverProblem.pose(statement, settings, evaluator)
    return Problem(statement, *connect(statement, settings, evaluator), evaluator.environment)


class _Run:
    def __init__(self, method: Method, statement: Statement, settings: Settings, callback: Callable | None) -> None:
        self._method, self._statement, self._settings = method, statement, settings
        self._evaluator = Evaluator(settings)
        self._problem = pose(statement, settings, self._evaluator)
        self.monitor = Monitor(self._problem, settings, callback, self._evaluator.environment.user)
        self.display = Display(settings, self.monitor)
        self.solutions: Solutions | None = None  # those in the checkpoint

    def open(self, stack: ExitStack) -> None:
        evaluator, statement, settings = self._evaluator, self._statement, self._settings
        if callable(settings.workers):
            evaluator.workers = stack.enter_context(closing(UserMap(settings.workers, evaluator.channels)))
        elif settings.workers != 1 or settings.timeout < np.inf:
            evaluator.workers = stack.enter_context(closing(Pool(settings, evaluator.channels)))
        statement.check_objectives()
        if settings.checkpoint is not None:
            checkpoint = stack.enter_context(closing(Checkpoint(settings.checkpoint, identity(statement))))
            self.solutions = Solutions(checkpoint, statement, evaluator.channels)
            evaluator.replay, self.monitor.on_report = self.solutions.replay, self.solutions.note
            stack.enter_context(evaluator.interrupts)
        stack.enter_context(closing(self.display)).open()
        evaluator.on_record = self.display.tick

    def solve(self) -> OptimizeResult:
        if self.solutions is None:
            return self._solve(self._settings)
        with suppress(Parted):
            return self._solve_leg(self.solutions)
        self.solutions.go_on()
        return self._solve_leg(self.solutions)

    def _solve_leg(self, solutions: Solutions) -> OptimizeResult:
        """A leg depends on nothing before it but its origin, so that it can be replayed alone."""
        self._problem = pose(solutions.restated(), self._settings, self._evaluator)
        self.monitor.begin(self._problem)
        return self._solve(replace(self._settings, rng=repeatable_rng(self._settings.rng, solutions.checkpoint)))

    def _solve(self, settings: Settings) -> OptimizeResult:
        with self._evaluator.environment.solver():
            try:
                status, detail = Status.SUCCESS, self._method(self._problem, settings, self.monitor)
                self._check_range()
            except Stop as stop:
                status, detail = stop.status, stop.detail
            self.monitor.on_report = None
            result = self.result(status, detail)
            with suppress(Stop):
                self.monitor.report(self._final(status))
        return result

    def _check_range(self) -> None:
        x = self._final(Status.SUCCESS).x
        for i in self._problem.coordinates.out_of_range(x):
            raise Stop(Status.NOT_CONVERGED, f"Variable {i} ran to {x[i]:g}, where log_scale ends. Give it a bound.")

    def _final(self, status: Status) -> Pair:
        pair, statement = self.monitor.best, self._problem.statement
        if self.solutions is not None and status in (*CAPS, Status.INTERRUPTED):  # else the method has judged
            pair = self.solutions.better_of(pair)
        return pair or self.monitor.start or Pair(statement.x0, statement.y0, np.nan, np.nan, np.nan)

    def result(self, status: Status, detail: str = "") -> OptimizeResult:
        statement, monitor, workers = self._problem.statement, self.monitor, self._evaluator.workers
        result = monitor.snapshot(pair := self._final(status))
        hint = "" if status in (Status.SUCCESS, Status.CALLBACK, Status.INTERRUPTED) else suggestion(statement)
        detail = " ".join(filter(None, (detail, hint, workers.remark() if workers else "")))
        text = message(status, detail, has_levels=len(statement.y0) > 0 or statement.fl is not None)
        result.update(success=status == Status.SUCCESS, status=status, message=text)
        result.update(history=monitor.history, **monitor.fields)
        if statement.fl is None and len(statement.y0):
            if pair is not monitor.best or "worst_cases" not in result:
                none = [cases[:0] for cases in result.get("binding_cases", ())]
                result.update(worst_cases=result.xl[None].copy(), binding_cases=none)
            if status is Status.UNBOUNDED_L:
                result.message += " The set of p is stated under the key 'lower' of bounds or constraints."
        return result


def _attach(result: OptimizeResult, error: BaseException, solutions: Solutions | None) -> None:
    # Through __dict__, since an exception may be frozen. In nested runs the outermost result stays.
    vars(error)["bilevel_result"] = result
    new = ["bilevel_dfo: the best result so far is this exception's `bilevel_result` attribute."]
    if solutions is not None:
        new.append(f"bilevel_dfo: the same call resumes from the checkpoint '{solutions.checkpoint.path}'.")
    notes = vars(error).setdefault("__notes__", [])
    notes.extend(note for note in new if note not in notes)
