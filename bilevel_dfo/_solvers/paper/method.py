"""Algorithm 5.2: Algorithm 5.1 on the reduced function."""

from __future__ import annotations

import numpy as np

from ..._engine import Rules, trust_region
from ..._input.settings import Settings
from ..._problem.problem import Problem
from ..._problem.start import feasible_start
from ..._report.monitor import Monitor
from ..first_answer import first_candidate
from ..reduced import Candidate, objection
from .follower import PAPER_RADIUS, PaperReduced
from .search import GTOL, InterpolationSearch, first_radius

STALL = 0.2  # of the width that the gradient asks for: below it, inexact lower solves may be what defeats the steps
STEPS = 1000  # for each variable and one more: the cap on evaluations comes first


def conn_vicente(problem: Problem, settings: Settings, monitor: Monitor) -> str:
    _refuse_what_it_cannot_do(problem, settings)
    radius = settings.initial_tr_radius or 1.0
    final = PAPER_RADIUS if settings.final_tr_radius is None else settings.final_tr_radius
    rng = np.random.default_rng(settings.rng)
    z = feasible_start(problem, monitor, rng)
    reduced = PaperReduced(problem, settings, z)
    start = first_candidate(problem, z, reduced.first, monitor, rng)
    monitor.report(reduced.pair(start))
    monitor.may_iterate()
    radius = first_radius(radius, reduced.domain(start)[1])
    search = InterpolationSearch(reduced, start, radius, final, GTOL, stall=STALL)

    def watch(best: Candidate, radius: float) -> None:
        monitor.report(reduced.pair(best))
        monitor.iteration(radius)

    ending = trust_region(search, radius, Rules(final, max_iterations=STEPS * (problem.nu + 1)), watch)
    end = reduced.sharpen(search.best)
    monitor.report(reduced.pair(search.best if end.failed else end))
    if stop := objection(problem, end, search.evidence(ending)):
        raise stop
    return ""


def _refuse_what_it_cannot_do(problem: Problem, settings: Settings) -> None:
    statement = problem.statement
    for name, asked in (
        ("coupling constraints", statement.has_coupling),
        ("robust constraints", statement.robust),
        ("integrality", statement.whole),
        ("scenarios", statement.scenarios is not None),
        ("nonlinear upper constraints", statement.nonlinear["upper"]),
        ("search='global'", settings.search == "global"),
    ):
        if asked:
            raise ValueError(f"method='conn-vicente' does not take {name}; the default method does.")
