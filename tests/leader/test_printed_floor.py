"""Six-digit problems on which the leader once wandered, or gave up on a sound model. SLSQP checks the follower."""

import math

import numpy as np
import pytest
from common import printed
from scipy.optimize import NonlinearConstraint, minimize

from benchmarks.problems.applied import chain, ridge
from benchmarks.problems.paper import quartic
from bilevel_dfo import ReducedObjective, minimize_bilevel, trust_region_dfo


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


@pytest.mark.parametrize("digits", [6, 17])
def test_the_error_of_an_answer_is_no_tie_of_a_kinked_follower(digits):
    upper = printed(lambda x, y: math.e + (y[0] - 1) ** 2, digits)
    lower = printed(lambda x, y: (y[0] - 3) ** 2 / 2 + x[0] * abs(y[0]), digits)
    result = minimize_bilevel(upper, lower, [1], [0], bounds=[(0, None)])
    assert result.success and result.x == pytest.approx([2], abs=0.02) and result.nfev_l < 400


def test_printed_values_that_are_zero_at_the_start_do_not_pass_for_exact():
    reduced = ReducedObjective(lambda x, y: 0.0, printed(lambda x, y: (x[0] - 12) * y[0] + y[0] ** 2 / 2), [0])
    assert [reduced.solve([x]).xl[0] for x in (0, 0.5, 1)] == pytest.approx([12, 11.5, 11], abs=0.02)


def test_printed_values_that_pass_through_zero_are_no_kinks():
    """Each has six digits, so their last digits differ by powers of ten."""
    prices, ball = np.array([1, -2, 1]), NonlinearConstraint(np.linalg.norm, -np.inf, 1)
    result = trust_region_dfo(printed(lambda x: prices @ x), [1, 1, 1], bounds=[(-2, 2)] * 3, constraints=ball)
    assert result.success and result.fun == pytest.approx(-(6**0.5), abs=1e-4) and result.nfev < 200
