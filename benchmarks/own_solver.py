"""A `LowerSolver`: its solves against single-level solvers round the same follower, its inner iterations, its size."""

from __future__ import annotations

import argparse
import contextlib
import multiprocessing
import resource
import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.stats import gmean

from bilevel_dfo import LowerSolver, minimize_bilevel

from .problems.handed import TIGHTEST, Handed, problems, rod
from .report.markdown import print_table

ACCURACY = 1e-4  # of fu, relative to max(1, |the best value that any solver found|)
CALLS_PER_SOLVE = 100
BUDGET = 200  # solves, times nu + 1

Path = list[tuple[float, float]]  # the cost so far and a value of fu; the last entry is the end of the run


class _Spent(Exception):
    pass


def ours(p: Handed) -> tuple[Path, bool]:
    def note(intermediate_result):
        result = intermediate_result
        path.append((result.nfev_l + result.nfev / CALLS_PER_SOLVE, result.fun))

    path: Path = []
    options = {"maxfev_l": BUDGET * (len(p.x0) + 1)}
    note(result := minimize_bilevel(p.fu, LowerSolver(p.solve), p.x0, bounds=p.bounds, callback=note, options=options))
    return path, result.success


def nested(p: Handed, solver: Callable) -> Path:
    def reduced(x):
        if len(path) >= BUDGET * (len(p.x0) + 1):
            raise _Spent
        value = float(p.fu(x, p.solve(x)))
        path.append((len(path) + 1, min([value, *(best for _, best in path[-1:])])))
        return value

    path: Path = []
    with contextlib.suppress(_Spent):
        solver(reduced, p)
    return path


def _bobyqa(fun: Callable, p: Handed) -> None:
    import nlopt

    solver = nlopt.opt(nlopt.LN_BOBYQA, len(p.x0))
    solver.set_min_objective(lambda x, _: fun(x.copy()))
    solver.set_lower_bounds(float(p.bounds.lb[0]))
    solver.set_upper_bounds(float(p.bounds.ub[0]))
    solver.set_xtol_abs(1e-5)
    solver.set_maxeval(BUDGET * (len(p.x0) + 1))
    with contextlib.suppress(nlopt.RoundoffLimited):
        solver.optimize(p.x0)


def _scipy(method: str, **options) -> Callable:
    return lambda fun, p: minimize(fun, p.x0, method=method, bounds=p.bounds, options=options)


PEERS = {
    "COBYQA": _scipy("COBYQA", final_tr_radius=1e-5),
    "BOBYQA": _bobyqa,
    "SLSQP": _scipy("SLSQP", ftol=1e-7, eps=1e-6),
    "Nelder-Mead": _scipy("Nelder-Mead", xatol=1e-5, fatol=1e-7, adaptive=True, maxfev=10**6),
}


def costs(path: Path, best: float) -> tuple[float, float]:
    """To the target and to the stop; inf if the target was not reached."""
    reached = [cost for cost, value in path if value <= best + ACCURACY * max(1, abs(best))]
    return (reached[0], path[-1][0]) if reached else (np.inf, np.inf)


def solves(seed: int) -> None:
    rows = []
    for p in problems(seed):
        (path, success), paths = ours(p), {name: nested(p, solver) for name, solver in PEERS.items()}
        best = min(way[-1][1] for way in (path, *paths.values()))
        (target, stop), theirs = costs(path, best), {name: costs(way, best) for name, way in paths.items()}
        first = min(theirs, key=theirs.get)
        row = {"problem": p.name, "success": str(success), "to target": target, "to stop": stop}
        row["cheapest peer"] = first if np.isfinite(theirs[first][0]) else "none"
        rows.append(row | {"its cost to target": theirs[first][0], "least to stop": min(c[1] for c in theirs.values())})
    print_table(rows)
    ratios = np.array([[r["its cost to target"] / r["to target"], r["least to stop"] / r["to stop"]] for r in rows])
    savings = gmean(ratios[(np.isfinite(ratios) & (ratios > 0)).all(axis=1)])
    solved = [sum(np.isfinite(row[key]) for row in rows) for key in ("to target", "its cost to target")]
    print(f"Solved {solved[0]} of {len(rows)}; some peer solved {solved[1]}.", end=" ")
    print(f"Saving to the target {savings[0]:.1f}, to the stop {savings[1]:.1f}.\n")


def inner_iterations(p: Handed, **keywords) -> tuple[int, float]:
    p.iterations.clear()
    result = minimize_bilevel(p.fu, LowerSolver(p.solve, **keywords), p.x0, bounds=p.bounds)
    return sum(p.iterations), result.fun if result.success else np.nan


def iterations(seed: int) -> None:
    warm, loose, rows = {"warm_start": True}, {"tol": (1e-2, TIGHTEST)}, []
    for p in problems(seed):
        if p.iterations is not None:
            ways = {"neither": {}, "warm_start": warm, "tol": loose, "both": warm | loose}
            runs = {name: inner_iterations(p, **keywords) for name, keywords in ways.items()}
            row = {"problem": p.name} | {name: count for name, (count, _) in runs.items()}
            spread = np.ptp([fun for _, fun in runs.values()])
            rows.append(row | {"both / neither": row["both"] / row["neither"], "spread of fun": f"{spread:.0e}"})
    print_table(rows)
    print(f"The geometric mean of the ratio is {gmean([row['both / neither'] for row in rows]):.2f}.")


def _sized(nl: int, seed: int) -> dict:
    def timed(function):
        def call(*arguments):
            began = time.process_time()
            try:
                return function(*arguments)
            finally:
                inside.append(time.process_time() - began)

        return call

    p, inside, began = rod(20, nl, seed), [], time.process_time()
    result = minimize_bilevel(timed(p.fu), LowerSolver(timed(p.solve)), p.x0, bounds=p.bounds)
    own = time.process_time() - began - sum(inside)
    row = {
        "nu + nl": f"20 + {nl:,}",
        "success": str(result.success),
        "solves": result.nfev_l,
        "calls of fu": result.nfev,
    }
    return row | {"own seconds": own, "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024}


def size(seed: int) -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:  # a fresh peak for each
        print_table([pool.apply(_sized, (nl, seed)) for nl in (1_000, 10_000, 30_000, 100_000)])


def main() -> None:
    parts = {part.__name__: part for part in (solves, iterations, size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    parts[args.part](args.seed)


if __name__ == "__main__":
    main()
