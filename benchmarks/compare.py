"""Compares this package with nested peers: prints tables and draws data profiles."""

from __future__ import annotations

import argparse
from collections import defaultdict
from pathlib import Path

from .harness.cache import peer_runs
from .harness.meter import Run, run
from .harness.ours import ours
from .harness.score import score
from .problems.problem import Problem
from .problems.suites import SUITES, load
from .report.comparison import print_problems, print_remarks, print_summary
from .report.figure import IMAGES
from .report.profiles import draw_profiles
from .report.smd_accuracy import print_smd_accuracy

OWN_SECONDS = 60
PAPER_SIZE = 10  # the paper's method takes too long on more variables
GLOBAL = "default, global"


def own_runs(suite: str, p: Problem) -> dict[str, Run]:
    solvers = {"default": ours()}
    if suite == "smd":
        solvers[GLOBAL] = ours(search="global")
    elif not p.minmax and p.size <= PAPER_SIZE:
        solvers["conn-vicente"] = ours("conn-vicente")
    return {name: run(solver, p, OWN_SECONDS) for name, solver in solvers.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--only", default="", help="run the problems whose name contains this")
    parser.add_argument("--seconds", type=float, help="cap on the CPU time of each peer's run")
    parser.add_argument("--picture", type=Path, help="where to draw; a full run draws into the docs by default")
    args = parser.parse_args()
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"unknown suites: {', '.join(sorted(unknown))}")
    results = {}
    for suite in args.suites or SUITES:
        problems = {name: p for name, p in load(suite).items() if args.only in name}
        if not problems:
            continue
        scores = defaultdict(dict)
        for name, p in problems.items():
            for solver, record in (own_runs(suite, p) | peer_runs(p, args.seconds)).items():
                scores[solver][name] = score(p, record)
        print(f"### {suite}\n")
        print_problems(scores)
        print_summary(scores)
        print_remarks(scores)
        if GLOBAL in scores:
            print_smd_accuracy(problems, scores[GLOBAL])
        results[suite] = problems, scores
    if not results:
        parser.error(f"no problem's name contains {args.only!r}")
    if args.picture or not (args.suites or args.only):
        draw_profiles(results, args.picture or IMAGES / "data-profiles.png")


if __name__ == "__main__":
    main()
