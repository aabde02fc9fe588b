"""The global search over whole numbers: the same model, from random starts and with more hope in the unknown."""

from __future__ import annotations

import numpy as np

from ..._linalg import Array
from ..._problem.units import RANGE
from ..._report.status import Status
from ..._solvers.leader import Conclusion
from .search import OPTIMISM, IntegerSearch

PATIENCE = 20  # times n + 1 points without a gain end the search; or as many as all before them, if that is more
EXHAUSTED = 20  # starts in a row that lead to no unsolved point: next to none is left


def go_beyond(search: IntegerSearch, outcome: Conclusion, is_asked: bool) -> Conclusion:
    """From the local solution `outcome`, for as long as better ones turn up.

    Unless that `is_asked`, only while the solution is infeasible or has no feasible neighbour.
    """

    def is_wanted() -> bool:
        is_stuck = not search.problem.upper.holds(outcome.point.values) or search.is_alone
        return outcome.status is not Status.UNBOUNDED and (is_asked or is_stuck)

    n, rng = len(outcome.point.x), search.leader.rng
    tries, gained_at, idle = 0, 0, 0
    first, goes_on = search.count, is_wanted()
    while goes_on and tries - gained_at < max(PATIENCE * (n + 1), first + gained_at) and idle < EXHAUSTED:
        start = search.lattice.nearest(_kicked(search, rng))
        proposer = search.proposer(2 * OPTIMISM * rng.random())
        proposal = None if start is None else proposer.best_new(start)
        tries, idle = tries + 1, (idle + 1) * (proposal is None)
        has_gained = proposal is not None and search.solves(proposer.model, proposal[1])
        if has_gained or (not tries % n and search.tries_another()):
            outcome, gained_at = search.run(), tries
            goes_on = is_wanted()
    return outcome


def _kicked(search: IntegerSearch, rng: np.random.Generator) -> Array:
    """The best point, with a random share of its variables drawn anew."""
    x, region, lattice = search.best.x, search.lattice.region, search.lattice
    low = np.where(lattice.is_whole, region.lb - lattice.spacing / 2, np.maximum(region.lb, x - RANGE))
    high = np.where(lattice.is_whole, region.ub + lattice.spacing / 2, np.minimum(region.ub, x + RANGE))
    is_drawn = rng.permutation(len(x)) <= len(x) * rng.random()
    return np.where(is_drawn, rng.uniform(low, high), x)
