"""Computes the reference values that have no closed form: the best answer of all solvers, refined."""

from __future__ import annotations

import json
import warnings

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from .harness.cache import peer_runs
from .harness.differences import central_gradient
from .harness.meter import run
from .harness.ours import ours
from .harness.referee import tight_minimum, true_response, true_value, worst_violation
from .problems.problem import Problem
from .problems.region import Region
from .problems.suites import REFERENCES, SUITES


def reference(p: Problem) -> float:
    """Every candidate is valued by the referee, so no solver's own claim counts."""

    def lowest(pairs):
        feasible = [pair for pair in pairs if p.upper_region().violation(pair[0]) <= 1e-8]
        return min(feasible, key=lambda pair: true_value(p, *pair))

    if p.robust:  # the two solvers' answers that the referee finds feasible
        ends = [r.path[-1][:2] for r in (*peer_runs(p).values(), run(ours(), p))]
        return true_value(p, *lowest(end for end in ends if worst_violation(p, end[0]) <= 1e-6))
    best = lowest(r.path[-1][:2] for r in (*peer_runs(p).values(), run(ours(), p)) if r.path)
    refined = (_exchange if p.minmax else _nested)(p, *best)
    return true_value(p, *lowest([best, *refined]))


def _nested(p: Problem, xu: np.ndarray, xl: np.ndarray) -> list:
    def reduced(x):
        return true_value(p, x, xl)

    region = p.upper_region()
    jac, options = central_gradient(reduced, region, 1e-3), {"ftol": 1e-10, "maxiter": 20}
    return [(minimize(reduced, xu, method="SLSQP", jac=jac, options=options, **region.keywords).x, xl)]


def _exchange(p: Problem, x: np.ndarray, worst: np.ndarray) -> list:
    """Minimise the maximum over the worst cases met so far, which copes with the kink at a robust minimum."""
    pairs, box = [], p.upper_region().around(x, 0.01)
    below = NonlinearConstraint(lambda z: [p.fu(z[:-1], case) - z[-1] for _, case in pairs], -np.inf, 0)
    epigraph = Region(np.r_[box.lb, -np.inf], np.r_[box.ub, np.inf], [below])
    for _ in range(12):
        worst = true_response(p, x, worst)
        pairs.append((x, worst))
        x = tight_minimum(lambda z: z[-1], np.r_[x, p.fu(x, worst)], epigraph)[:-1]
    return pairs


def main() -> None:
    values = {}
    for p in (p for suite in SUITES.values() for p in suite() if p.best is None and not p.digits):
        with warnings.catch_warnings(action="ignore"):
            values[p.name] = reference(p)
        print(f"{p.name}: {values[p.name]:.10g}", flush=True)
    REFERENCES.write_text(json.dumps(values, indent=2) + "\n")


if __name__ == "__main__":
    main()
