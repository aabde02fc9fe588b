"""Where the calls go: their share by purpose on the applied problems, up to the target and in the whole run."""

from __future__ import annotations

import sys
from collections import Counter
from unittest.mock import patch

import numpy as np

from bilevel_dfo._calls.evaluator import Evaluator

from .harness.meter import run
from .harness.ours import ours
from .harness.score import score
from .problems.problem import Problem
from .problems.suites import load
from .report.markdown import print_table

# A call serves the first purpose that has one of its functions, or any method of one of its classes, on the stack.
PURPOSES = {
    "audit": {"refutation"},
    "units": {"choose_units", "_telling_start", "Review"},
    "noise": {"Function.measure_noise"},
    "challenge": {"challenge"},
    "exploration": {"Exploration"},
    "evidence": {"AdjointSearch.criticality_step", "AdjointLeader._conclude"},
    "first lower solve": {"Branches.first"},
    "later lower solves": {"Follower.solve"},
    "the follower's second derivatives and probes": {"Sensitivity"},
    "fu's stencils": {"QuadraticModel", "Bundle"},
    "fu at trial points": {"Branches"},
}


def _purpose() -> str:
    frame, names = sys._getframe(), set()
    while frame := frame.f_back:
        if frame.f_globals.get("__name__", "").startswith("bilevel_dfo."):
            names |= {frame.f_code.co_qualname, frame.f_code.co_qualname.partition(".")[0]}
    return next((purpose for purpose, marks in PURPOSES.items() if marks & names), "other")


def traced(p: Problem) -> tuple[list[str], int | None]:
    """The purpose of each call of fu or fl, in order, and how many it took to reach the target."""
    calls, evaluate = [], Evaluator.evaluate

    def tracing(self, channel, points):
        before = channel.count
        try:
            return evaluate(self, channel, points)
        finally:
            if channel.name in ("upper", "lower") and channel.count > before:
                calls.extend([_purpose()] * (channel.count - before))

    with patch.object(Evaluator, "evaluate", tracing):
        record = run(ours(), p)
    assert len(calls) == record.cost, record.crash
    cost = score(p, record).to_target
    return calls, int(cost) if np.isfinite(cost) else None


def _shares(runs: list[list[str]]) -> dict[str, str]:
    """Each problem has the same weight."""
    counts = [Counter(calls) for calls in runs]
    return {name: f"{np.mean([c[name] / c.total() for c in counts]):.1%}" for name in [*PURPOSES, "other"]}


def main() -> None:
    runs = [traced(p) for p in load("applied").values()]
    early = [calls[:count] for calls, count in runs if count]
    before, whole = _shares(early), _shares([calls for calls, _ in runs])
    print_table({"purpose": name, "to the target": before[name], "whole run": whole[name]} for name in whole)
    share = np.mean([count / len(calls) for calls, count in runs if count])
    print(f"{len(early)} of {len(runs)} runs reach the target, on average after {share:.0%} of their calls.")


if __name__ == "__main__":
    main()
