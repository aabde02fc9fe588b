"""The speed-up from `workers` when each evaluation waits, as for a simulation elsewhere."""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from functools import cache, partial

import numpy as np

from .harness.ours import solve
from .problems.applied import chain
from .problems.problem import Problem
from .problems.suites import SEED
from .report.markdown import print_table


@cache
def _problem() -> Problem:
    return chain(10, 10, SEED)


def _sleeping(objective: str, seconds: float, xu, xl) -> float:
    """Takes the objective by name, since a closure cannot be sent to a worker."""
    time.sleep(seconds)
    return getattr(_problem(), objective)(xu, xl)


def _timed(p: Problem, workers: int):
    began = time.perf_counter()
    return solve(p, workers=workers), time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sleep", type=float, default=0.02, help="seconds in each evaluation")
    parser.add_argument("--workers", type=int, default=8)
    args = parser.parse_args()
    p = replace(_problem(), fu=partial(_sleeping, "fu", args.sleep), fl=partial(_sleeping, "fl", args.sleep))
    runs = {workers: _timed(p, workers) for workers in (1, args.workers)}
    serial, serial_seconds = runs[1]
    print_table(
        {
            "workers": workers,
            "evaluations": result.nfev + result.nfev_l,
            "seconds": seconds,
            "speed-up": serial_seconds / seconds,
            "same answer": str(np.array_equal(result.x, serial.x)),
        }
        for workers, (result, seconds) in runs.items()
    )


if __name__ == "__main__":
    main()
