"""Runs a method, and builds the result however the run ends."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import OptimizeResult

from .evaluator import Evaluator
from .monitor import Monitor
from .outputs import connect
from .problem import Pair, Problem
from .settings import Settings
from .statement import Statement
from .status import Status, Stop, message

# A method reports its points to the monitor. It returns a remark on its success, or raises Stop.
Method = Callable[[Problem, Settings, Monitor], str]


def drive(method: Method, statement: Statement, settings: Settings, callback: Callable | None) -> OptimizeResult:
    evaluator = Evaluator(settings)
    problem = Problem(statement, *connect(statement, settings, evaluator), evaluator.environment)
    monitor = Monitor(problem, settings, callback, evaluator.environment)
    try:
        with evaluator.environment.solver():
            try:
                status, detail = Status.SUCCESS, method(problem, settings, monitor)
            except Stop as stop:
                status, detail = stop.status, stop.detail
            with suppress(Stop):
                monitor.report(_final(statement, monitor))
    except BaseException as error:
        if monitor.best or monitor.start:
            with suppress(AttributeError):  # an exception may be frozen
                error.bilevel_result = _result(statement, monitor, Status.INTERRUPTED)  # type: ignore[attr-defined]
                error.add_note("bilevel_dfo: the best result so far is this exception's `bilevel_result` attribute.")
        raise
    return _result(statement, monitor, status, detail)


def _final(statement: Statement, monitor: Monitor) -> Pair:
    return monitor.best or monitor.start or Pair(statement.x0, statement.y0, np.nan, np.nan, np.nan)


def _result(statement: Statement, monitor: Monitor, status: Status, detail: str = "") -> OptimizeResult:
    result = monitor.snapshot(_final(statement, monitor))
    result.update(success=status == Status.SUCCESS, status=status, message=message(status, detail))
    result.update(history=monitor.history, **monitor.fields)
    return result
