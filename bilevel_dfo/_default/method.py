from __future__ import annotations
import numpy as np
from .._bilevel.conclusion import objection
from .._bilevel.start import feasible_start, first_candidate
from .._core.engine import StepRules, trust_region
from .reduced import RememberingReduced
from .leader_search import LeaderSearch, T

def remembering(problem, settings, monitor):
    rng = np.random.default_rng(settings.rng)
    z = feasible_start(problem, monitor, rng)
    reduced = RememberingReduced(problem, settings)
    start = first_candidate(problem, z, reduced.first, monitor, rng)
    monitor.report(reduced.pair(start))
    search = LeaderSearch(reduced, start, 1e-6)
    def watch(radius):
        monitor.report(reduced.pair(search.best))
        monitor.iteration(radius)
    ending, _ = trust_region(search, 1.0, StepRules(1e-6, max_iterations=300), watch)
    if T("DBG",0): print(ending)
    end = reduced.sharpen(search.best, 0)
    monitor.report(reduced.pair(end))
    if stop := objection(problem, end, ending):
        raise stop
    return ""
