"""Runs a method, and builds the result however the run ends."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult

from .._calls.checkpoint import Checkpoint
from .._calls.evaluator import Evaluator
from .._calls.identity import identity
from .._calls.outputs import connect
from .._calls.problem import Pair, Problem
from .._calls.workers import make_workers
from .._input.settings import Settings
from .._input.statement import Statement
from .._report.display import Display
from .._report.monitor import Monitor
from .._report.status import Status, Stop, message

# A method reports its points to the monitor. It returns a remark on its success, or raises Stop.
Method = Callable[[Problem, Settings, Monitor], str]


def drive(method: Method, statement: Statement, settings: Settings, callback: Callable | None) -> OptimizeResult:
    evaluator = Evaluator(settings)
    problem = Problem(statement, *connect(statement, settings, evaluator), evaluator.environment)
    monitor = Monitor(problem, settings, callback, evaluator.environment)
    display = Display(problem, settings, monitor)
    try:
        with ExitStack() as stack:
            if (workers := make_workers(settings, statement)) is not None:
                evaluator.workers = stack.enter_context(closing(workers))
            if settings.checkpoint is not None:
                checkpoint = Checkpoint(settings.checkpoint, identity(statement))
                evaluator.checkpoint = stack.enter_context(closing(checkpoint))
                settings = replace(settings, rng=checkpoint.first_rng(settings.rng))
            stack.enter_context(closing(display)).open(evaluator)
            with evaluator.environment.solver():
                result = _solve(method, problem, settings, monitor)
        display.conclude(result)
    except BaseException as error:
        if monitor.best or monitor.start:
            _attach(_result(statement, monitor, Status.INTERRUPTED), error, evaluator.checkpoint)
        raise
    return result


def _solve(method: Method, problem: Problem, settings: Settings, monitor: Monitor) -> OptimizeResult:
    try:
        status, detail = Status.SUCCESS, method(problem, settings, monitor)
    except Stop as stop:
        status, detail = stop.status, stop.detail
    with suppress(Stop):
        monitor.report(_final(problem.statement, monitor))
    return _result(problem.statement, monitor, status, detail)


def _attach(result: OptimizeResult, error: BaseException, checkpoint: Checkpoint | None) -> None:
    # Through __dict__, since an exception may be frozen. In nested runs the outermost result stays.
    vars(error)["bilevel_result"] = result
    new = ["bilevel_dfo: the best result so far is this exception's `bilevel_result` attribute."]
    if checkpoint is not None:
        new.append(f"bilevel_dfo: the same call resumes from the checkpoint '{checkpoint.path}'.")
    notes = vars(error).setdefault("__notes__", [])
    notes.extend(note for note in new if note not in notes)


def _final(statement: Statement, monitor: Monitor) -> Pair:
    return monitor.best or monitor.start or Pair(statement.x0, statement.y0, np.nan, np.nan, np.nan)


def _result(statement: Statement, monitor: Monitor, status: Status, detail: str = "") -> OptimizeResult:
    result = monitor.snapshot(_final(statement, monitor))
    text = message(status, detail, has_levels=len(statement.y0) > 0)
    result.update(success=status == Status.SUCCESS, status=status, message=text)
    result.update(history=monitor.history, **monitor.fields)
    if statement.fl is None and len(statement.y0):
        result.setdefault("worst_cases", result.xl[None].copy())
        if status is Status.UNBOUNDED_L:
            result.message += " The set of p is stated under the key 'lower' of bounds or constraints."
    return result
