"""Turns runs into verdicts, costs and savings."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from ..problems.problem import Problem
from .meter import Run
from .referee import Verdict, on_target, verdict

CHECKS = 40  # of the points on target, this many early ones are judged, and as many later ones


@dataclass(frozen=True)
class Score:
    """Both costs are infinite unless the problem was solved."""

    run: Run
    verdict: Verdict | None  # None if there is no answer
    to_target: float = math.inf
    to_stop: float = math.inf

    @property
    def solved(self) -> bool:
        return self.verdict == Verdict.SOLVED

    @property
    def false_success(self) -> bool:
        return self.run.success and self.verdict in (Verdict.INFEASIBLE, Verdict.LOWER_UNSOLVED)

    @property
    def missed_lower_optimum(self) -> bool:
        return self.run.success and self.verdict == Verdict.LOWER_LOCAL


def score(p: Problem, run: Run) -> Score:
    """A run that was cut has no final answer, so any solved point on its path counts."""
    if run.crash or not run.path:
        return Score(run, None)
    with warnings.catch_warnings(action="ignore"):
        final = verdict(p, run.path[-1].xu, run.path[-1].xl)
        if final == Verdict.SOLVED or run.cut:
            hits = [point for point in run.path if on_target(p, point.xu, point.xl)]
            for point in hits[:CHECKS] + hits[CHECKS :: 1 + len(hits) // CHECKS] + hits[-1:]:
                if verdict(p, point.xu, point.xl) == Verdict.SOLVED:
                    return Score(run, Verdict.SOLVED, point.cost, run.cost)
    return Score(run, final)


def saving(costs: Iterable[tuple[float, float]]) -> float:
    """The geometric mean of the peer's cost over ours, from pairs of those, where both are finite."""
    logs = [math.log(theirs / own) for theirs, own in costs if math.isfinite(theirs + own)]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan
