"""What `Terms` save and cost: declared against undeclared kinks, many entries, and `squares` against `smooth`."""

from __future__ import annotations

import argparse
import time
import tracemalloc

import numpy as np
from scipy.stats import gmean

from bilevel_dfo import Terms, trust_region_dfo

from .harness.ours import solve
from .problems.kinked import fits, problems, robust_fit, undeclared
from .problems.suites import SEED
from .report.markdown import print_table

BUDGET = 50_000  # calls of each objective
DRAWS = 10  # of each fit


def declared(seed: int):
    """The excess is that of fu, at the follower's exact answer, over the better of the two runs."""
    for p in problems(seed):
        runs = {
            name: solve(form, maxfev=BUDGET, maxfev_l=BUDGET)
            for name, form in (("declared", p), ("undeclared", undeclared(p)))
        }
        values = {name: float(p.fu(run.x, p.response(run.x))) for name, run in runs.items()}
        row = {"problem": p.name}
        for name, run in runs.items():
            row[name] = f"{run.nfev + run.nfev_l:,}" + ("" if run.success else f" ({run.status.name})")
            row[f"{name}, excess"] = f"{values[name] - min(values.values()):.0e}"
        yield row


def size(seed: int):
    """Memory is traced in a run of its own, since tracing is slow."""
    for entries in (200, 2000):
        p, began = robust_fit(entries, seed), time.process_time()
        result = solve(p)
        seconds, calls = time.process_time() - began, result.nfev + result.nfev_l
        tracemalloc.start()
        solve(p)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row = {"entries": entries, "status": result.status.name, "calls": calls, "CPU seconds": seconds}
        yield row | {"peak MB": peak / 1e6, "bytes per entry and call": peak / entries / calls}


def _both_ways(residuals, start) -> list:
    forms = (lambda p: Terms(squares=residuals(p)), lambda p: Terms(np.sum(residuals(p) ** 2)))
    return [trust_region_dfo(form, start) for form in forms]


def squares(seed: int):
    """Geometric means of the calls. A run is good if it succeeds, at a value as low as that of the other form."""
    for scatter in (0.01, 1.0, 3.0):
        draws = [fits(scatter, seed + k) for k in range(DRAWS)]
        for name in draws[0]:
            pairs = [_both_ways(*draw[name]) for draw in draws]
            calls = gmean([[run.nfev for run in pair] for pair in pairs])
            good = np.sum(
                [[r.success and r.fun <= 1.0001 * min(s.fun for s in pair) for r in pair] for pair in pairs], 0
            )
            row = {"fit": name, "scatter": f"{scatter:g}", "as squares": calls[0], "in smooth": calls[1]}
            yield row | {"saving": calls[1] / calls[0], f"good of {DRAWS}": f"{good[0]}, {good[1]}"}


def main() -> None:
    parts = {part.__name__: part for part in (declared, size, squares)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="all by default")
    parser.add_argument("--seed", type=int, default=SEED)
    args = parser.parse_args()
    for name in [args.part] if args.part else parts:
        print_table(parts[name](args.seed))


if __name__ == "__main__":
    main()
