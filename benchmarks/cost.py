"""The solver's own cost: time per evaluation, and how time and memory grow with the run and the problem."""

from __future__ import annotations

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from .harness.meter import Run, run
from .harness.ours import ours
from .harness.peers import PEERS
from .harness.referee import true_value
from .problems.applied import chain, pricing, ridge, tolls, valley
from .problems.suites import SEED
from .report.markdown import print_table

COBYQA_SECONDS = 2  # enough to measure a rate


def against_cobyqa():
    for p in (ridge(3, 6, SEED), chain(5, 5, SEED), chain(10, 10, SEED), tolls(4, 8, SEED), pricing(5, SEED)):
        own, peer = run(ours(), p).ms_per_evaluation, run(PEERS["COBYQA/COBYQA"], p, COBYQA_SECONDS).ms_per_evaluation
        yield {"problem": p.name, "default, ms": own, "COBYQA/COBYQA, ms": peer, "ratio": own / peer}


def with_length():
    steep = partial(valley, 10, 10, SEED, steepness=1e4)  # a slow descent makes a long run
    whole, whole_row = _measure_apart(steep)
    _, tenth_row = _measure_apart(steep, maxfev_l=whole.path[-1].lower_cost // 10)
    return [{"run": "a tenth"} | tenth_row, {"run": "whole"} | whole_row]


def with_size():
    for n in (5, 10, 20, 50):
        make = partial(valley, n, n, SEED)
        (record, row), p = _measure_apart(make), make()
        error = true_value(p, *record.path[-1][:2]) - p.best
        yield {"problem": p.name, "success": str(record.success), "error": error} | row


def _measure_apart(make, **options) -> tuple[Run, dict]:
    """In a fresh process, because peak memory never falls."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measure, make, options).result()


def _measure(make, options) -> tuple[Run, dict]:
    run(ours(), valley(2, 2, SEED))  # loads the libraries' code, which is no cost of the run
    before = peak_megabytes()
    record = run(ours(**options), make())
    if record.crash:
        raise RuntimeError(record.crash)
    return record, {
        "evaluations": record.cost,
        "seconds": record.seconds,
        "ms per evaluation": record.ms_per_evaluation,
        "peak MB": peak_megabytes(),
        "MB added by the run": peak_megabytes() - before,
    }


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


if __name__ == "__main__":
    for table in (against_cobyqa, with_length, with_size):
        print_table(table())
