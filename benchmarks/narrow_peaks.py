"""How often `minimize_robust` misses the worst case, where that is one of five narrow hills inside the set."""

from __future__ import annotations

import argparse

import numpy as np
from scipy.optimize import Bounds, minimize

from bilevel_dfo import minimize_robust

from .report.markdown import print_table

HILLS, WIDTHS = 5, (0.25, 0.5)  # the standard deviations; the set is [-1, 1] in each parameter


def run(seed: int, n: int) -> tuple[bool, bool, int]:
    """Whether success was claimed, whether with too low a worst case, and the calls. Odd seeds print six digits."""
    rng = np.random.default_rng([seed, n])
    centre, tilts = rng.normal(size=2), 0.3 * rng.normal(size=(2, HILLS))
    tops, widths = rng.uniform(-1, 1, (HILLS, n)), rng.uniform(*WIDTHS, HILLS)

    def f(x, p):
        return (x - centre) @ (x - centre) + np.exp(x @ tilts - np.sum((p - tops) ** 2, axis=1) / (2 * widths**2)).sum()

    seen = (lambda x, p: float(f"{f(x, p):.6g}")) if seed % 2 else f
    result = minimize_robust(seen, rng.normal(size=2), np.zeros(n), bounds={"lower": Bounds(-1, 1)})
    worst = -min(minimize(lambda p: -f(result.x, p), top, bounds=Bounds(-1, 1), tol=1e-12).fun for top in tops)
    return result.success, result.success and worst > result.fun + 1e-4 * max(1, worst), result.nfev


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="?", type=int, default=200, help="for each number of parameters")
    seeds, rows = range(parser.parse_args().runs), []
    for n in (5, 6):
        successes, misses, calls = np.transpose([run(seed, n) for seed in seeds])
        counts = {"successes": int(successes.sum()), "missed": int(misses.sum()), "median calls": int(np.median(calls))}
        rows.append({"parameters": n, "runs": len(seeds)} | counts)
    print_table(rows)


if __name__ == "__main__":
    main()
