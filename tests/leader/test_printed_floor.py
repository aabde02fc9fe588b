"""Six-digit problems on which the leader once wandered, or gave up on a sound model. SLSQP checks the follower."""

import pytest
from common import printed
from scipy.optimize import minimize

from benchmarks.problems.applied import chain, ridge
from benchmarks.problems.paper import quartic
from bilevel_dfo import minimize_bilevel


@pytest.mark.parametrize(
    "problem",
    [ridge(3, 6, 7), ridge(3, 6, 8), chain(5, 5, 4), chain(5, 5, 6), chain(5, 5, 7), quartic(5, 7)],
    ids=lambda problem: problem.name,
)
def test_the_search_ends_at_the_floor_without_nested_solves(problem):
    result = minimize_bilevel(printed(problem.fu), printed(problem.fl), problem.x0u, problem.x0l, bounds=problem.bounds)
    assert result.success and result.nfev + result.nfev_l < 4000
    lower = minimize(
        lambda y: problem.fl(result.x, y), result.xl, method="SLSQP", tol=1e-14, bounds=problem.bounds.get("lower")
    )
    assert result.fun == pytest.approx(problem.fu(result.x, lower.x), abs=1e-3)
