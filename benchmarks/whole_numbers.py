"""Leaders with whole numbers, over a `LowerSolver`, beside a search by swaps and SciPy's differential evolution.

`python -m benchmarks.whole_numbers solves` counts solves. `size` takes our own time and memory, at 10 and 100 switches.
"""

from __future__ import annotations

import itertools
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, differential_evolution

from bilevel_dfo import LowerSolver, minimize_bilevel

from .cost import peak_megabytes
from .harness.score import saving
from .report.markdown import cell, print_table

SEEDS = range(5)
LEFT = 1e-3  # of the way from the start to the best value: the target


@dataclass(frozen=True)
class Job:
    """From x = 0, with 0 <= x <= most and costs @ x <= budget."""

    fu: Callable
    solve: Callable
    costs: np.ndarray
    budget: float
    most: int = 1

    def allows(self, x) -> bool:
        return x.min() >= 0 and x.max() <= self.most and self.costs @ x <= self.budget

    def best(self) -> float:
        points = map(np.array, itertools.product(np.arange(self.most + 1.0), repeat=len(self.costs)))
        return min(self.fu(x, self.solve(x)) for x in points if self.allows(x))


def shops(n: int, rng) -> Job:
    """Open shops. Customers pick one by distance and by its queue, or stay at home."""
    appeal = np.exp(1.5 - 6 * np.linalg.norm(rng.random((3 * n, 1, 2)) - rng.random((n, 2)), axis=2) * (n / 10) ** 0.5)
    rents = rng.uniform(1, 2, n)

    def solve(x):
        visits = np.zeros(n)
        for _ in range(30):
            odds = appeal * x / (1 + 0.2 * visits)
            visits = (odds / (1 + odds.sum(axis=1, keepdims=True))).sum(axis=0)
        return visits

    return Job(lambda x, visits: 0.5 * rents @ x - visits.sum(), solve, rents, 0.25 * rents.sum())


def beams(n: int, rng) -> Job:
    """Add up to three beams to each span of a loaded chain, which then settles."""
    spans, loads, weights = np.eye(n, n - 1) - np.eye(n, n - 1, -1), rng.normal(1, 1, n - 1), rng.uniform(1, 2, n)
    return Job(
        lambda x, sag: sag @ sag,
        lambda x: np.linalg.solve(spans.T * (1 + x) @ spans, loads),
        weights,
        1.2 * weights.sum(),
        most=3,
    )


def guards(n: int, rng) -> Job:
    """Guard three places. An intruder takes the least guarded of many ways, so the answer jumps."""
    ways, base, strength = 1.0 * (rng.random((n, n)) < 0.35), rng.uniform(0, 1, n), rng.uniform(0.5, 2, n)

    def solve(x):
        return np.eye(n)[np.argmin(base + ways @ (strength * x))]

    return Job(lambda x, way: -way @ (base + ways @ (strength * x)), solve, np.ones(n), 3)


def ours(job: Job, search: str = "local") -> None:
    result = minimize_bilevel(
        job.fu,
        LowerSolver(job.solve),
        0 * job.costs,
        bounds=Bounds(0, job.most),
        constraints=LinearConstraint(job.costs, ub=job.budget),
        integrality=True,
        options={"search": search},
    )
    assert result.success, result.message


def swaps(job: Job) -> None:
    """Take the first step or swap that gains, until none does."""
    x, axes = 0 * job.costs, np.eye(len(job.costs))
    moves = [*axes, *-axes, *(one - other for one, other in itertools.permutations(axes, 2))]
    value, untried = job.fu(x, job.solve(x)), len(moves)
    for move in itertools.cycle(moves):
        if job.allows(other := x + move) and (lower := job.fu(other, job.solve(other))) < value:
            x, value, untried = other, lower, len(moves)
        elif not (untried := untried - 1):
            return


def evolution(job: Job) -> None:
    differential_evolution(
        lambda x: job.fu(x, job.solve(x + 0.0)),
        [(0, job.most)] * len(job.costs),
        constraints=LinearConstraint(job.costs, ub=job.budget),
        integrality=True,
        popsize=5,
        polish=False,
        rng=0,
    )


SOLVERS = {"default": ours, "global": lambda job: ours(job, "global"), "swaps": swaps, "evolution": evolution}


def traced(solver: Callable, job: Job) -> tuple[np.ndarray, float]:
    """The value at each distinct point, in order; and the seconds outside `solve`."""
    seen, inside = {}, 0.0

    def solve(x):
        nonlocal inside
        began = time.process_time()
        y = job.solve(x)
        seen.setdefault((x + 0.0).tobytes(), job.fu(x, y))
        inside += time.process_time() - began
        return y

    began = time.process_time()
    solver(Job(job.fu, solve, job.costs, job.budget, job.most))
    return np.array(list(seen.values())), time.process_time() - began - inside


def solves() -> None:
    rows, runs = [], []
    for make, n in (shops, 10), (shops, 14), (beams, 6), (guards, 14):
        for seed in SEEDS:
            job = make(n, np.random.default_rng(seed))
            best, first, run = job.best(), job.fu(0 * job.costs, job.solve(0 * job.costs)), {}
            for name, solver in SOLVERS.items():
                hits = np.flatnonzero((values := traced(solver, job)[0]) <= best + LEFT * (first - best))
                run[name] = (hits[0] + 1, len(values)) if len(hits) else (math.inf, math.inf)
            runs.append(run)
        rows.append({"problem": f"{make.__name__} {n}"} | {s: _summary(runs[-len(SEEDS) :], s) for s in SOLVERS})
    print_table(rows)
    for name in "default", "global":
        pairs = ([(min(run[p][k] for p in ("swaps", "evolution")), run[name][k]) for run in runs] for k in (0, 1))
        print(f"{name}: saving to the target and to the stop", *map(cell, map(saving, pairs)))


def _summary(runs: list[dict], solver: str) -> str:
    solved = [run[solver] for run in runs if run[solver][0] < math.inf]
    return f"{len(solved)}: " + " / ".join(f"{count:.0f}" for count in np.median(solved or [[np.nan] * 2], axis=0))


def _sized(n: int, name: str) -> dict:
    values, seconds = traced(SOLVERS[name], shops(n, np.random.default_rng(0)))
    return {
        "switches": n, "solver": name, "least value": f"{values.min():.3f}", "solves": len(values),
        "own ms for each solve": 1e3 * seconds / len(values), "peak MB": peak_megabytes(),
    }  # fmt: skip


def size() -> None:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        print_table(pool.map(_sized, [10, 10, 100, 100], ["default", "swaps"] * 2))


if __name__ == "__main__":
    {"solves": solves, "size": size}[sys.argv[1]]()
