"""Whether size costs more than it must: peak memory of large problems, large args, and a long-lived cache."""

from __future__ import annotations

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from bilevel_dfo import ReducedObjective, minimize_bilevel

from .cost import peak_megabytes
from .report.markdown import print_table

CALLS, BLOCK = 20_000, 2_000  # of one ReducedObjective; those that are timed after them


def _fu(x, y, *_):
    return np.sum((x - 1) ** 2) + y @ y


def _fl(x, y, *_):
    return np.sum((y - x) ** 2) + 0.1 * np.sum(np.diff(y) ** 2) + 0.01 * np.sum(y**4)


def _solve(n: int) -> dict:
    began = time.process_time()
    result = minimize_bilevel(_fu, _fl, np.full(n, 2.0), np.zeros(n))
    return {
        "variables": f"{n} + {n}",
        "status": result.status.name,
        "evaluations": result.nfev + result.nfev_l,
        "CPU seconds": time.process_time() - began,
        "peak MB": peak_megabytes(),
    }


def with_size():
    for n in (30, 300):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:  # peak memory never falls
            yield pool.submit(_solve, n).result()


def with_args():
    for megabytes in (0, 20):
        args, began = (np.ones(megabytes * 10**6 // 8),), time.perf_counter()
        result = minimize_bilevel(_fu, _fl, np.full(10, 2.0), np.zeros(10), args, options={"workers": 2})
        each = 1e3 * (time.perf_counter() - began) / (result.nfev + result.nfev_l)
        yield {"MB of args, 2 workers": megabytes, "ms per evaluation": each}


def with_cache():
    """A new object and a much used one take turns, so that a change in the machine's speed hits both."""
    new, used = (ReducedObjective(_fu, _fl, np.zeros(2), options={"challenge": False}) for _ in range(2))
    rng, seconds = np.random.default_rng(0), {new: 0.0, used: 0.0}
    for x in rng.normal(size=(CALLS, 2)):
        used(x)
    for x in rng.normal(size=(BLOCK, 2)):
        for reduced in seconds:
            began = time.process_time()
            reduced(x)
            seconds[reduced] += time.process_time() - began
    for earlier, total in zip((0, CALLS), seconds.values()):
        yield {"earlier calls of a ReducedObjective": earlier, "CPU ms per call": 1e3 * total / BLOCK}


if __name__ == "__main__":
    for table in (with_size, with_args, with_cache):
        print_table(table())
