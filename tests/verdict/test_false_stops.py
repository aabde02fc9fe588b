"""Points at which the models see no descent, although there is one; and the reverse."""

import numpy as np
import pytest
from common import assert_solved, fl, fu, printed, solve_b
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from bilevel_dfo import LowerSolver, Status, minimize_bilevel, minimize_robust, trust_region_dfo


def copy_second(x, y):
    return (y[0] - x[1]) ** 2


@pytest.mark.parametrize(
    ("upper", "start", "least"),
    [
        (lambda x, y: (x[0] * y[0] - 1) ** 2, [0, 0], 0),
        (lambda x, y: (x[0] * y[0] + 1) ** 2, [0, 0], 0),
        (lambda x, y: (x[0] + y[0] - 1) ** 2 + ((x[0] - y[0]) ** 2 - 1) ** 2, [0.3, 0.3], 0),
        (lambda x, y: abs(x[0] - y[0]) + 0.1 * (x[0] + y[0] - 2) ** 2, [0, 0], 0),
        (
            lambda x, y: max(x[0] ** 2 + y[0] ** 4, (2 - x[0]) ** 2 + (2 - y[0]) ** 2, 2 * np.exp(y[0] - x[0])),
            [1, -0.1],
            1.9522245,  # the published minimum of the test function CB2
        ),
    ],
    ids=["saddle", "saddle on the other diagonal", "symmetric path", "kink at the start", "curved kink"],
)
def test_descent_that_no_axis_shows(upper, start, least):
    result = minimize_bilevel(upper, copy_second, start, 0)
    assert result.success and result.fun == pytest.approx(least, abs=1e-3)


def test_a_large_start_that_is_an_offset():
    assert_solved(solve_b(lambda x, y: fu(x - 1e5, y - 1e5), x0=1e5, y0=1e5), 1e5 + 0.5, 1e5 + 0.5)


def test_rounding_does_not_stop_an_unbounded_leader():
    assert minimize_bilevel(lambda x, y: -x * y, lambda x, y: (y - 1) ** 2, 1, 1).status == Status.UNBOUNDED


def test_a_broken_constraint_in_tiny_units():
    coupling = NonlinearConstraint(lambda x, y: 1e-6 * y, 0.8e-6, np.inf)
    result = minimize_bilevel(fu, fl, 0, 0, bounds={"lower": [(0, 0.5)]}, constraints={"coupling": coupling})
    assert result.status == Status.INFEASIBLE


@pytest.mark.parametrize("wrap", [lambda f: f, printed], ids=["exact", "six digits"])
@pytest.mark.parametrize(
    ("costs", "capacities"), [([4.787, 6.7573], [0.3076, 1]), ([2.723, 1.3763, 7.3923], [0.5729, 0.213, 1])]
)
def test_tolls_rise_until_every_route_costs_the_same(wrap, costs, capacities):
    """The last route is free of tolls. An indifferent follower is not one that is drowned in noise."""
    costs, n = np.array(costs), len(costs)
    result = minimize_bilevel(
        wrap(lambda x, y: -x @ y[:-1]),
        wrap(lambda x, y: costs @ y + x @ y[:-1]),
        np.ones(n - 1),
        np.zeros(n),
        bounds={"upper": Bounds(0, 12), "lower": Bounds(0, capacities)},
        constraints={"lower": LinearConstraint(np.ones(n), 1, 1)},
    )
    assert result.success and result.fun == pytest.approx((costs[:-1] - costs[-1]) @ capacities[:-1], rel=1e-3)


def test_a_single_level_ridge():
    result = trust_region_dfo(lambda x: 10 * abs(x[1] - 2 * x[0]) + (1 - x[0]) ** 2, [-1.2, 1])
    assert result.fun < 1e-3


@pytest.mark.parametrize("constant", [1e-3, 1, 100])
def test_a_saddle_of_third_order_is_not_hidden_by_a_constant(constant):
    box = [(-1, 1)] * 3
    single = trust_region_dfo(lambda x: constant + x.prod(), [0, 0, 0], bounds=box)
    sets = {"upper": box, "lower": [(-1, 1)]}
    robust = minimize_robust(lambda x, p: constant + x.prod() - p[0] ** 2, [0, 0, 0], [0.3], bounds=sets)
    assert single.success and robust.success
    assert [single.fun, robust.fun] == pytest.approx([constant - 1] * 2, abs=1e-5)


def test_a_variable_without_bounds_may_outgrow_its_unit():
    """Brown's badly scaled function (Moré, Garbow and Hillstrom, 1981)."""
    result = trust_region_dfo(lambda x: (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2, [1, 1])
    assert result.success and result.fun < 1e-8 and result.nfev < 1000


@pytest.mark.parametrize(("gap", "weight"), [(0.005, 4), (0.01, 2), (0.02, 4)])
def test_a_one_sided_slope_does_not_hold_the_leader_on_a_bound(gap, weight):
    """The stencil on printed values is wider than twice the way from the bound to the minimum."""
    best = np.array([gap, 1])

    def answer(x):
        return 0.5 * x + 0.1 * x**2

    fu = printed(lambda x, y: 1 + weight * np.log1p((x - best) ** 2).sum() + np.sum((y - answer(best)) ** 2))
    fl = printed(lambda x, y: 1 + np.sum((y - answer(x)) ** 2))
    result = minimize_bilevel(fu, fl, [1, 1], [1, 1], bounds={"upper": [(0, 10)] * 2, "lower": [(0, 10)] * 2})
    assert result.success and result.fun == pytest.approx(1, abs=3e-5)


@pytest.mark.parametrize("steepness", [1e4, 1e6])
@pytest.mark.parametrize(("start", "reach"), [(5, 100), (5, 1000), (20, 1000), (90, 1000)])
def test_a_steep_wall_far_off_does_not_end_a_gentle_fall(start, reach, steepness):
    """The first stencil crosses the kink at 0, so the model has the wall everywhere. The audit's far look does too."""
    result = minimize_bilevel(
        lambda x, y: steepness * y[0] ** 2 + 0.1 * (x[0] - 1) ** 2,
        LowerSolver(lambda x: np.maximum(-x, 0)),
        [start],
        bounds=[(-reach, reach)],
    )
    assert result.success and result.x[0] == pytest.approx(1, abs=0.03)
