"""Data profiles (Moré and Wild, 2009): the share of problems solved within a budget."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..harness.score import Score
from ..problems.problem import Problem
from .figure import panels, save


def draw_profiles(suites: dict[str, tuple[dict[str, Problem], dict[str, dict[str, Score]]]], path: Path) -> None:
    """`suites` holds the problems by name, and the scores by solver and name."""
    figure, axes = panels(len(suites))
    budgets, lines, colours = np.geomspace(1, 1000, 400), {}, {}
    for ax, (suite, (problems, scores)) in zip(axes, suites.items()):
        for solver, column in scores.items():
            if len(column) < len(problems):  # a share of other problems would not compare
                continue
            costs = np.array([column[name].to_target / p.cost_unit for name, p in problems.items()])
            colour = colours.setdefault(solver, f"C{len(colours)}")
            shares = (costs <= budgets[:, None]).mean(axis=1)
            (lines[solver],) = ax.step(
                budgets, shares, where="post", color=colour, lw=2.5 if "default" in solver else 1.2
            )
        ax.set(xscale="log", xlim=(1, 1000), ylim=(-0.02, 1.02), title=f"{suite} ({len(problems)} problems)")
        ax.set(xlabel="evaluations / ((nu + 1)(nl + 1))", ylabel="share solved")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=2 * min(len(axes), 2), frameon=False)
    save(figure, path)
