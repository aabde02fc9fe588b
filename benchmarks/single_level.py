"""`trust_region_dfo` beside SciPy's COBYQA, both with their default options."""

from __future__ import annotations

import math
import time

import numpy as np
from scipy.optimize import minimize

from bilevel_dfo import trust_region_dfo

from .harness.referee import tight_minimum
from .harness.score import saving
from .problems.single_level import SingleLevel, problems
from .report.markdown import cell, print_table

METHODS = {"trust_region_dfo": trust_region_dfo, "COBYQA": "COBYQA"}
ERROR = 1e-6  # in the value, relative to max(1, |reference|), and in the constraints


class Trace:
    """The points that one method evaluates, and its answer."""

    def __init__(self, p: SingleLevel, method):
        self.points = []

        def counted(x):
            self.points.append(np.array(x))
            return p.fun(x)

        began = time.process_time()
        self.x = minimize(counted, p.x0, method=method, **p.region.keywords).x
        self.seconds = time.process_time() - began


def costs(p: SingleLevel, traces: dict[str, Trace]) -> dict[str, tuple[float, float]]:
    """Each method's evaluations to target and to stop; infinite if its answer is not on target."""
    refined = (tight_minimum(p.fun, start, p.region) for start in (p.x0, *(t.x for t in traces.values())))
    best = min(p.fun(x) for x in refined if p.region.violation(x) <= ERROR / 100)

    def on_target(x):
        return p.region.violation(x) <= ERROR and p.fun(x) <= best + ERROR * max(1, abs(best))

    def of(trace):
        if not on_target(trace.x):
            return math.inf, math.inf
        return next(k for k, x in enumerate(trace.points, 1) if on_target(x)), len(trace.points)

    return {name: of(trace) for name, trace in traces.items()}


def main() -> None:
    suite = problems()
    traces = [{name: Trace(p, method) for name, method in METHODS.items()} for p in suite]
    rows = [costs(p, t) for p, t in zip(suite, traces)]
    print("Evaluations to target / to stop.\n")
    print_table(
        {"problem": p.name, "n": len(p.x0)} | {name: " / ".join(map(cell, pair)) for name, pair in row.items()}
        for p, row in zip(suite, rows)
    )
    print_table(
        {
            "method": name,
            "solved": f"{sum(math.isfinite(row[name][0]) for row in rows)} of {len(rows)}",
            "saving to target": saving((row["COBYQA"][0], row[name][0]) for row in rows),
            "saving to stop": saving((row["COBYQA"][1], row[name][1]) for row in rows),
            "ms per evaluation": 1e3 * sum(t[name].seconds for t in traces) / sum(len(t[name].points) for t in traces),
        }
        for name in METHODS
    )


if __name__ == "__main__":
    main()
