"""A follower with undeclared kinks and many equally good answers, of which the leader gets its favourite."""

import numpy as np
import pytest
from common import printed
from scipy.optimize import NonlinearConstraint, minimize_scalar

from bilevel_dfo import minimize_bilevel

BOUNDS = {"upper": [(-3, 3)], "lower": [(-5, 5)] * 2}


def bowl(x, y):
    return (x[0] - 1) ** 2 + (y[0] - 2) ** 2 + y[1] ** 2


def slope(x, y):
    return (x[0] - 1) ** 2 + y[0] + 1 + (y[1] - 2) ** 2


def median(x, y):
    return abs(y[0] - 1) + abs(y[0] + 1) + abs(y[1] - x[0])


@pytest.mark.parametrize(
    ("fu", "fl", "best"),
    [
        (bowl, lambda x, y: abs(y[0] + y[1] - x[0]), 1 / 3),
        (bowl, lambda x, y: abs(y[0] - x[0]), 1 / 2),
        (slope, median, 1 / 2),
    ],
    ids=["valley", "ignored", "median"],
)
def test_a_tie_along_a_kink(fu, fl, best):
    result = minimize_bilevel(fu, fl, 0.3, [0.5, 0.7], bounds=BOUNDS)
    assert result.success and result.fun == pytest.approx(best, abs=1e-6)


def test_the_end_of_a_tie_on_printed_values():
    result = minimize_bilevel(slope, printed(median), 0.3, [0.5, 0.7], bounds=BOUNDS)
    assert result.success and result.fun == pytest.approx(1 / 2, abs=1e-2)


@pytest.mark.parametrize("seed", [0, 2, 4, 10, 12])
def test_the_leader_takes_a_vertex_of_two_dead_zones(seed):
    """Their four ends can pass for the many kinks of a sample average."""
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0] if seed % 3 else np.eye(2)
    pull, widths = rng.normal(size=(2, 2)) / 2, rng.uniform(0.2, 0.8, 2)
    prices, solution = rng.uniform(0.5, 2, 2) * rng.choice([-1, 1], 2), rng.uniform(-1, 1, 2)
    result = minimize_bilevel(
        lambda x, y: np.sum((x - solution) ** 2) + prices @ (turn @ y - pull @ x) + np.abs(prices) @ widths,
        lambda x, y: 1 + np.maximum(np.abs(turn @ y - pull @ x) - widths, 0).sum(),
        solution + 0.7 * rng.normal(size=2),
        rng.uniform(-1, 1, 2),
        bounds={"upper": [(-3, 3)] * 2, "lower": [(-6, 6)] * 2},
    )
    assert result.success and abs(result.fun) < 1e-4


def test_the_error_of_printed_slopes_excuses_no_broken_constraint():
    limit = NonlinearConstraint(lambda x, y: 0.01 * (y[0] ** 2 - 1), -np.inf, 0)
    fl = printed(lambda x, y: 1 + abs(y[1] - x[0]))
    result = minimize_bilevel(slope, fl, 0.3, [0.5, 0.7], bounds=BOUNDS, constraints={"lower": limit})
    assert result.success and result.fun == pytest.approx(1 / 2, abs=1e-3)


@pytest.mark.parametrize("start", [(1.5, -1, 2), (-2, 0, 0), (2, 1, 1)])
def test_a_tie_that_a_slight_kink_bounds(start):
    """Two opposite pieces hold the answer, and leave a plane level. The other two leave only a line of it."""
    result = minimize_bilevel(
        lambda x, y: (x[0] - 1) ** 2 + (y[0] - 2) ** 2 + y[1] ** 2 + (y[2] - 1) ** 2,
        lambda x, y: max(abs(y[0] - x[0]), 0.05 * abs(y[1] - y[2])),
        0.3,
        start,
        bounds={"upper": [(-3, 3)], "lower": [(-5, 5)] * 3},
    )
    assert result.success and result.fun == pytest.approx(1, abs=1e-5)


def test_a_tie_restores_a_coupling_constraint():
    limit = {"coupling": NonlinearConstraint(lambda x, y: y[1] - x[0] ** 2, 1, np.inf)}
    result = minimize_bilevel(bowl, lambda x, y: abs(y[0] - x[0]), 0.3, [0.5, 0], bounds=BOUNDS, constraints=limit)
    best = minimize_scalar(lambda x: bowl([x], [x, 1 + x * x]))
    assert result.success and result.fun == pytest.approx(best.fun, abs=1e-5)


def test_failures_of_fu_within_a_tie_allow_no_false_claim():
    def fu(x, y):
        return np.nan if y[1] + 0.2 * y[2] > 1.2 else (x[0] - 1) ** 2 + y[0] + (y[1] - 3) ** 2 + 5 * (y[2] - 1) ** 2

    bounds = {"upper": [(-3, 3)], "lower": [(-5, 5)] * 3}
    result = minimize_bilevel(fu, lambda x, y: abs(y[0] - x[0]), 0.3, [0.5, 0, -2], bounds=bounds)
    assert not result.success or result.fun == pytest.approx(3 / 4 + 4 / 1.008, abs=1e-4)


def test_a_tie_whose_edge_is_a_curved_lower_constraint():
    """The tie is a disc. Its point nearest to (2, 1) lies 5^0.5 - 1 away."""
    result = minimize_bilevel(
        lambda x, y: (x[0] - 1) ** 2 + y[0] + (y[1] - 2) ** 2 + (y[2] - 1) ** 2,
        lambda x, y: abs(y[0] - x[0]),
        0.3,
        [0.5, 0, -0.8],
        bounds={"upper": [(-3, 3)], "lower": [(-5, 5)] * 3},
        constraints={"lower": NonlinearConstraint(lambda x, y: y[1] ** 2 + y[2] ** 2, -np.inf, 1)},
    )
    assert result.success and result.fun == pytest.approx(3 / 4 + (5**0.5 - 1) ** 2, abs=1e-5)
