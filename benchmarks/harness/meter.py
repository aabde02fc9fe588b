"""Runs one solver on one problem, and counts its evaluations from outside."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..problems.problem import Problem


class Point(NamedTuple):
    xu: np.ndarray
    xl: np.ndarray
    cost: int  # evaluations so far, at both levels
    lower_cost: int


@dataclass
class Run:
    path: list[Point] = field(default_factory=list)  # the answer is last
    cost: int = 0
    success: bool = False  # as the solver claims
    cut: str = ""  # "budget" or "time"
    crash: str = ""
    seconds: float = 0.0  # of CPU time
    own_seconds: float = 0.0  # the same, without the objectives

    @property
    def ms_per_evaluation(self) -> float:
        return 1e3 * self.own_seconds / self.cost


def run(solver, p: Problem, seconds: float = math.inf) -> Run:
    """`solver(p, report)` calls `report(xu, xl)` on its way, and returns `(xu, xl, success)`."""
    meter, record = _Meter(p, seconds), Run()

    def report(xu, xl):
        record.path.append(Point(np.array(xu), np.array(xl), meter.cost, len(meter.lower)))

    fu, fl = meter.counted(p.fu, meter.upper), meter.counted(p.fl, meter.lower)
    with warnings.catch_warnings(action="ignore"):
        try:
            xu, xl, success = solver(replace(p, fu=fu, fl=fl, best=None, response=None), report)
            report(xu, xl)
            record.success = bool(success)
        except _Spent as reason:
            record.cut = str(reason)
        except ImportError:  # a missing peer is not a result
            raise
        except Exception as error:
            record.crash = repr(error)
    record.cost, record.seconds = meter.cost, time.process_time() - meter.began
    record.own_seconds = record.seconds - meter.inside
    return record


class _Spent(Exception):
    pass


class _Meter:
    """Counts distinct points, so that no peer pays for lacking a cache. A min-max problem has one function."""

    def __init__(self, p: Problem, seconds: float):
        self.lower: set[int] = set()
        self.upper: set[int] = self.lower if p.minmax else set()
        self.cost, self.inside, self.began = 0, 0.0, time.process_time()
        self._budget, self._digits, self._deadline = p.budget, p.digits, self.began + seconds

    def counted(self, fun, seen: set[int]):
        def call(xu, xl):
            now = time.process_time()
            if self.cost >= self._budget or now > self._deadline:
                raise _Spent("time" if now > self._deadline else "budget")
            key = hash(xu.tobytes() + xl.tobytes())
            self.cost += key not in seen
            seen.add(key)
            value = float(f"{fun(xu, xl):.{self._digits}g}") if self._digits else fun(xu, xl)
            self.inside += time.process_time() - now
            return value

        return call
