"""Least-squares fits, as `Terms` and through a `LowerSolver`, beside DFO-LS and SciPy's `least_squares`.

`python -m benchmarks.fits calls` counts evaluations. `python -m benchmarks.fits size` takes a fit of the largest size.
"""

from __future__ import annotations

import math
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import least_squares

from bilevel_dfo import LowerSolver, Terms, minimize_bilevel, trust_region_dfo

from .harness.score import saving
from .report.markdown import cell, print_table

LEFT = 1e-5  # of the way from the start to the best value that any run found: the target


def _dfols(residuals, start):
    import dfols

    dfols.solve(residuals, start, maxfun=500 * (len(start) + 1))


OURS = {
    "Terms": lambda residuals, start: trust_region_dfo(lambda x: Terms(squares=residuals(x)), start),
    "LowerSolver": lambda residuals, start: minimize_bilevel(
        lambda x, r: Terms(squares=r), LowerSolver(residuals), start
    ),
}
PEERS = {"DFO-LS": _dfols, "least_squares": least_squares}


def problems() -> dict:
    """Each has data with errors of a hundredth of their spread, and a start that is off by up to a half."""
    rng, t = np.random.default_rng(0), np.linspace(0.05, 3, 40)
    mixing, seconds = rng.normal(size=(60, 12)) / 4, np.arange(0, 321, 10.0)

    def tanks(x):
        levels = [np.eye(len(x))[0]]
        for _ in range(40):
            flows = 0.2 * x * levels[-1] / (1 + np.abs(levels[-1]))
            levels.append(levels[-1] - flows + np.append(0, flows[:-1]))
        return np.ravel(levels[2::2])

    models = {
        "saturation": (lambda x: x[0] * t / (x[1] + t), [2.0, 0.6]),
        "growth": (lambda x: x[0] / (1 + np.exp(x[1] - x[2] * t)), [5.0, 3.0, 2.0]),
        "ringing": (lambda x: x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t + x[3]), [2.0, 0.7, 2.5, 0.5]),
        "two decays": (lambda x: x[0] * np.exp(-x[1] * t) + x[2] * np.exp(-x[3] * t), [3.0, 4.0, 2.0, 0.5]),
        "Osborne": (
            lambda x: x[0] + x[1] * np.exp(-seconds * x[3]) + x[2] * np.exp(-seconds * x[4]),
            [0.375, 1.94, -1.46, 0.0129, 0.0221],
        ),
        "tanks 4": (tanks, rng.uniform(0.6, 1.6, 4)),
        "tanks 8": (tanks, rng.uniform(1.0, 2.5, 8)),
        "neurons": (lambda x: np.tanh(mixing @ x), rng.uniform(0.5, 1.5, 12)),
    }
    found = {}
    for name, (model, true) in models.items():
        exact = model(true := np.array(true))
        data = exact + 0.01 * exact.std() * rng.normal(size=len(exact))
        found[name] = (lambda x, model=model, data=data: model(x) - data), true * rng.uniform(0.6, 1.5, len(true))
    return found


def values_of(solver, residuals, start) -> np.ndarray:
    """The sum of squares at each distinct point, in order."""
    seen = {}

    def counted(x):
        with np.errstate(all="ignore"):
            return seen.setdefault(x.tobytes(), residuals(x)).copy()

    solver(counted, start.copy())
    return np.array([r @ r for r in seen.values()])


def calls() -> None:
    rows = {}
    for name, (residuals, start) in problems().items():
        runs = {solver: values_of(run, residuals, start) for solver, run in (OURS | PEERS).items()}
        best, first = min(map(np.nanmin, runs.values())), residuals(start) @ residuals(start)
        hits = {solver: np.flatnonzero(values <= best + LEFT * (first - best)) for solver, values in runs.items()}
        rows[name] = {s: (int(hits[s][0]) + 1, len(runs[s])) if len(hits[s]) else (math.inf,) * 2 for s in runs}
    print("Evaluations to target / to stop.\n")
    print_table(
        {"fit": name} | {s: " / ".join(map(cell, pair)) for s, pair in row.items()} for name, row in rows.items()
    )
    for solver in OURS:
        savings = (saving((min(row[p][k] for p in PEERS), row[solver][k]) for row in rows.values()) for k in (0, 1))
        print(f"{solver}: saving to the target and to the stop", *map(cell, savings))


def _large(solver: str) -> dict:
    rng = np.random.default_rng(0)
    mixing, true = rng.normal(size=(2000, 300)) / 30, rng.uniform(0.5, 1.5, 300)
    data, began = np.tanh(mixing @ true) + 1e-3 * rng.normal(size=2000), time.process_time()
    values = values_of((OURS | PEERS)[solver], lambda x: np.tanh(mixing @ x) - data, np.ones(300))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {
        "solver": solver, "least value": values.min(), "evaluations": len(values),
        "CPU seconds": time.process_time() - began, "peak MB": round(peak),
    }  # fmt: skip


def size() -> None:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        print_table(pool.map(_large, ["Terms", "least_squares"]))


if __name__ == "__main__":
    {"calls": calls, "size": size}[sys.argv[1]]()
