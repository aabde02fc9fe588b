"""Draws figures 1 and 2 of Conn and Vicente (2010) with method="conn-vicente", and prints the counts behind them."""

from __future__ import annotations

import math

from .harness.meter import Run, run
from .harness.ours import ours
from .harness.referee import target_error, true_value
from .problems.paper import quadratic, quartic
from .problems.problem import Problem
from .problems.suites import SEED
from .report.figure import IMAGES, panels, save
from .report.markdown import cell, print_table

VARIANTS = {  # the options, and the paper's colours and marks
    "basic": ({"inexact": False, "reuse": False}, "ko-"),
    "inexact": ({"inexact": True, "reuse": False}, "rx-"),
    "inexact and reuse": ({"inexact": True, "reuse": True}, "b+-"),
}
SEEDS = range(SEED, SEED + 3)  # the first is drawn


def variants(p: Problem) -> dict[str, Run]:
    runs = {name: run(ours("conn-vicente", **options), p) for name, (options, _) in VARIANTS.items()}
    if crashes := [record.crash for record in runs.values() if record.crash]:
        raise RuntimeError(crashes[0])
    return runs


def draw(ax, figure: int, p: Problem, runs: dict[str, Run], level: str) -> None:
    for name, record in runs.items():
        costs = [point.lower_cost if level == "lower" else point.cost - point.lower_cost for point in record.path]
        values = [true_value(p, point.xu, point.xl) for point in record.path]
        ax.semilogy(costs, values, VARIANTS[name][1], label=name, lw=0.8, ms=4, mfc="none")
    ax.set(title=f"Figure {figure}: {p.name}", xlabel=f"{level}-level evaluations", ylabel="true reduced value")
    ax.legend()


def counts(p: Problem, record: Run) -> str:
    hits = (point.lower_cost for point in record.path if true_value(p, point.xu, point.xl) <= target_error(p))
    return f"{cell(next(hits, math.inf))} / {cell(record.path[-1].lower_cost)}" + ("" if record.success else r"\*")


def main() -> None:
    cases = [(make(5, seed), seed) for make in (quartic, quadratic) for seed in SEEDS] + [(quadratic(20, SEED), SEED)]
    results = [(p, seed, variants(p)) for p, seed in cases]
    print("Lower evaluations to target / to stop. A star marks a run that did not end in success.\n")
    print_table(
        {"problem": p.name, "seed": seed} | {name: counts(p, record) for name, record in runs.items()}
        for p, seed, runs in results
    )
    first, second, large = ((p, runs) for p, seed, runs in results if seed == SEED)
    figure, axes = panels(4)
    draw(axes[0], 1, *first, "lower")
    draw(axes[1], 1, *second, "lower")
    draw(axes[2], 2, *large, "upper")
    draw(axes[3], 2, *large, "lower")
    save(figure, IMAGES / "paper-figures.png")


if __name__ == "__main__":
    main()
