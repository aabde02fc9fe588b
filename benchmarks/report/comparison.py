"""The tables of the comparison with nested peers. `scores` is indexed by solver, then by problem."""

from __future__ import annotations

import math

from ..harness.peers import PEERS
from ..harness.score import Score, saving
from .markdown import cell, print_table

Scores = dict[str, dict[str, Score]]


def print_problems(scores: Scores) -> None:
    print("Evaluations to target / to stop. A star marks a run that a cap cut.\n")
    names = next(iter(scores.values()))
    print_table(
        {"problem": name}
        | {solver: _outcome(column.get(name)) for solver, column in scores.items()}
        | {"saving": saving([(_cheapest(scores, name, "to_target"), names[name].to_target)])}
        for name in names
    )


def print_summary(scores: Scores) -> None:
    print_table(
        {
            "solver": solver,
            "solved": f"{sum(s.solved for s in column.values())} of {len(column)}",
            "false successes": sum(s.false_success for s in column.values()),
            "missed lower optima": sum(s.missed_lower_optimum for s in column.values()),
            "cut by time": sum(s.run.cut == "time" for s in column.values()),
            "saving to target": _saving(scores, column, "to_target"),
            "saving to stop": _saving(scores, column, "to_stop"),
        }
        for solver, column in scores.items()
    )


def print_remarks(scores: Scores) -> None:
    """Where a peer beats the first solver, where a cap may hide that, and crashes."""
    own = next(iter(scores.values()))
    remarks = {
        "A peer reaches the target first": [
            n for n, s in own.items() if _cheapest(scores, n, "to_target") < s.to_target
        ],
        "A peer stops first": [n for n, s in own.items() if _cheapest(scores, n, "to_stop") < s.to_stop],
        "No peer solves": [n for n in own if math.isinf(_cheapest(scores, n, "to_target"))],
        "Time cut a peer that could still have been the cheapest": [n for n in own if _undecided(scores, n)],
        "Crashes": [
            f"{solver} on {n}: {s.run.crash}" for solver, c in scores.items() for n, s in c.items() if s.run.crash
        ],
    }
    print(*(f"- {remark}: {', '.join(names)}." for remark, names in remarks.items() if names), sep="\n", end="\n\n")


def _peers(scores: Scores, name: str) -> list[Score]:
    return [column[name] for solver, column in scores.items() if solver in PEERS and name in column]


def _cheapest(scores: Scores, name: str, cost: str) -> float:
    return min(getattr(s, cost) for s in _peers(scores, name))


def _undecided(scores: Scores, name: str) -> bool:
    cheapest = _cheapest(scores, name, "to_target")
    return any(s.run.cut == "time" and s.run.cost < cheapest for s in _peers(scores, name))


def _saving(scores: Scores, column: dict[str, Score], cost: str) -> float:
    return saving((_cheapest(scores, name, cost), getattr(s, cost)) for name, s in column.items())


def _outcome(s: Score | None) -> str:
    if s is None:
        return ""
    text = f"{cell(s.to_target)} / {cell(s.to_stop)}" if s.solved else s.verdict or "no answer"
    return text + (r"\*" if s.run.cut else "")
