"""The cost of the accuracy at which evolutionary solvers report on SMD."""

from __future__ import annotations

import math
from collections import defaultdict

from ..harness.referee import true_response
from ..harness.score import Score
from ..problems.problem import Problem
from .markdown import print_table

ERROR = 1e-6


def print_smd_accuracy(problems: dict[str, Problem], scores: dict[str, Score]) -> None:
    print(f"Lower evaluations until both objectives are within {ERROR:g} of the answer's, with the global search.\n")
    rows = defaultdict(dict)
    for name, p in problems.items():
        costs = (point.lower_cost for point in scores[name].run.path if _error(p, point.xu, point.xl) <= ERROR)
        rows[p.shape][p.family] = next(costs, math.inf)
    print_table({"variables": shape} | row for shape, row in rows.items())


def _error(p: Problem, xu, xl) -> float:
    """Both objectives are 0 at the answer, but also where their terms cancel; the follower's gap rules that out."""
    return max(abs(p.fu(xu, xl)), abs(p.fl(xu, xl)), p.fl(xu, xl) - p.fl(xu, true_response(p, xu, xl)))
