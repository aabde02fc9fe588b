"""Leaders with whole numbers, against enumeration and closed forms."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from whole_problems import LIMITS, ROUTES, Whole

from bilevel_dfo import LowerSolver, Status, bilevel_method, minimize_bilevel, minimize_robust, trust_region_dfo

GLOBAL = {"search": "global"}
SAME = LowerSolver(lambda x: x)


@pytest.mark.parametrize("seed", range(len(ROUTES) * len(LIMITS)))
def test_a_claim_is_true_on_every_route_under_every_limit(seed):
    problem = Whole(seed)
    result = problem.solve()
    problem.check(result)
    assert result.success or (result.status is Status.INFEASIBLE and problem.least() == np.inf), result.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 5, 51, 55, 85, 91, 143])
def test_the_global_search_finds_the_least_of_all_where_local_solutions_abound(seed):
    problem = Whole(seed)
    result = problem.solve(**GLOBAL)
    assert result.success, result.message
    assert problem.check(result) == pytest.approx(problem.least(), rel=1e-4)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 7), st.booleans())
def test_on_a_table_of_random_values_no_step_or_swap_is_better(seed, n, is_count):
    rng = np.random.default_rng(seed)
    table, costs = rng.normal(size=[2] * n), np.ones(n) if is_count else rng.uniform(1, 2, n)
    limit = LinearConstraint(costs, n // 2 if is_count else 0, n // 2 + 1 - is_count)

    def value(x):
        is_allowed = min(x) >= 0 and max(x) <= 1 and limit.lb <= costs @ x <= limit.ub
        return table[tuple(x.astype(int))] if is_allowed else np.inf

    result = trust_region_dfo(value, np.zeros(n), bounds=Bounds(0, 1), constraints=limit, integrality=True)
    steps = np.diag(1 - 2 * result.x)
    swaps = [one + other for one, other in itertools.permutations(steps, 2) if value(result.x + one) == np.inf]
    assert result.success and result.fun == value(result.x) < np.inf
    assert all(value(result.x + move) >= result.fun for move in [*steps, *swaps])


def moore_and_bard(**options):
    rows = LinearConstraint([[-25, 20], [1, 2], [2, -1], [-2, -10]], ub=[30, 10, 15, -15])
    given = {"bounds": {"upper": [(0, 10)], "lower": [(0, 10)]}, "constraints": {"lower": rows}, "options": options}
    return minimize_bilevel(lambda x, y: -x - 10 * y, lambda x, y: y, 2, 2, integrality=True, **given)


def test_moore_and_bards_problem_has_a_local_and_a_global_solution():
    local, best = moore_and_bard(), moore_and_bard(**GLOBAL)
    assert local.success and (local.x[0], local.fun) == (0, pytest.approx(-15))
    assert best.success and [(s.x[0], round(s.fun, 6)) for s in best.solutions] == [(8, -18), (0, -15)]


def test_a_tie_at_a_neighbour_is_settled_for_the_leader():
    bounds = {"upper": [(0, 5)], "lower": [(0, 1)]}
    result = minimize_bilevel(lambda x, y: x / 10 - y, lambda x, y: (2 - x) * y, 1, 0, bounds=bounds, integrality=True)
    assert result.success and (result.x[0], result.fun) == (2, pytest.approx(-0.8))


def test_a_switch_that_lifts_a_large_penalty_from_the_follower():
    def fl(x, y):
        return np.sum((y - 1) ** 2 + 1e7 * (1 - x) * y**2)

    result = minimize_bilevel(lambda x, y: sum(x / 10 - y), fl, [0, 0], [0, 0], bounds=Bounds(0, 1), integrality=True)
    assert result.success and result.fun == pytest.approx(-1.8, abs=1e-6)


def test_a_continuous_variable_follows_a_count_along_a_narrow_valley():
    def valley(x):
        return 100 * (x[1] - x[0]) ** 2 + (x[0] - 7.2) ** 2

    result = trust_region_dfo(valley, [0, 0], bounds=[(-20, 20), (None, None)], integrality=[True, False])
    assert result.success and np.allclose(result.x, 7)


def test_a_site_is_opened_although_it_only_costs_until_its_capacity_is_raised():
    given = {"bounds": [(0, 1), (0, 50)], "constraints": LinearConstraint([-50, 1], ub=0), "integrality": [1, 0]}
    result = minimize_bilevel(lambda x, y: 3 * x[0] + y[1] / 10 - 2 * np.sqrt(1 + y[1]), SAME, [0, 0], **given)
    assert result.success and np.allclose(result.x, [1, 50])


def test_the_one_site_of_many_that_is_worth_its_fixed_charge():
    worth, rows = np.append(np.full(13, 0.1), 1.0), np.hstack([-10 * np.eye(14), np.eye(14)])
    given = {"bounds": Bounds(0, np.repeat([1, 10], 14)), "constraints": LinearConstraint(rows, ub=0)}
    result = trust_region_dfo(
        lambda x: 2 * x[:14].sum() - worth @ x[14:], np.zeros(28), integrality=np.arange(28) < 14, **given
    )
    assert result.success and result.fun == pytest.approx(-8)


@pytest.mark.parametrize("big", [1e4, 1e12])
def test_nothing_flows_through_a_closed_switch(big):
    def cost(x):
        assert x[0] or not x[1]
        return 5 * x[0] + (x[1] - 1) ** 2

    given = {"bounds": [(0, 1), (0, big)], "constraints": LinearConstraint([-big, 1], ub=0), "integrality": [1, 0]}
    result = trust_region_dfo(cost, [0, 0], **given)
    assert result.success and (result.fun, result.maxcv) == (1, 0)


@pytest.mark.parametrize("tilt", [0.02, 0.6])
def test_a_switch_that_sends_the_follower_to_its_other_valley(tilt):
    def fl(x, y):
        return (y**2 - 1) ** 2 + tilt * (2 * x - 1) * y

    result = minimize_bilevel(lambda x, y: y + x / 2, fl, 0, 1, bounds=[(0, 1)], integrality=True)
    assert result.success and result.x[0] == 1 and result.xl[0] < -1


def test_an_assignment_has_neighbours_although_no_swap_is_feasible():
    costs, sums = (
        np.array([9, 2, 7, 6, 4, 3, 5, 8, 1.0]),
        np.vstack([np.tile(np.eye(3), 3), np.eye(3).repeat(3, axis=1)]),
    )
    given = {"bounds": Bounds(0, 1), "constraints": LinearConstraint(sums, 1, 1), "integrality": True}
    result = trust_region_dfo(lambda x: costs @ x, np.eye(3).ravel(), **given)
    assert result.success and result.fun == 9


def test_a_point_with_no_feasible_neighbour_is_not_the_end():
    given = {"bounds": Bounds(0, 1), "constraints": NonlinearConstraint(sum, 2, 2), "integrality": True}
    result = trust_region_dfo(lambda x: -np.arange(6) @ x, [1, 1, 0, 0, 0, 0], **given)
    assert result.success and result.fun == -9


def test_a_count_leaves_a_plateau():
    result = minimize_bilevel(
        lambda x, y: y, LowerSolver(lambda x: (x // 10 - 7) ** 2), 3, bounds=[(0, 100)], integrality=True
    )
    assert result.success and result.fun == 0


def test_a_neighbour_that_a_constraint_rules_out_by_a_hair_is_mentioned():
    given = {"bounds": [(0, 9)], "constraints": {"coupling": LinearConstraint([0, 1], ub=5)}, "integrality": True}
    result = minimize_bilevel(lambda x, y: -y, LowerSolver(lambda x: x + 1e-4), 0, **given)
    assert result.x[0] == 4 and "by only 1e-04" in result.message


@pytest.mark.parametrize(("goal", "is_log"), [([123456789, 17], False), ([12, 30000], True)])
def test_wide_counts_take_few_calls(goal, is_log):
    warp = np.log if is_log else np.asarray
    given = {"bounds": Bounds(1, 1e9), "integrality": True, "log_scale": is_log}
    result = trust_region_dfo(lambda x: np.sum((warp(x) - warp(goal)) ** 2), [1000, 10], **given)
    assert result.success and list(result.x) == goal and result.nfev < 300


@pytest.mark.parametrize("start", np.random.default_rng(0).uniform(2, 5, (12, 2)))
def test_the_price_of_a_closed_site_has_no_slope(start):
    def sales(prices):
        odds = np.array([9, 4]) * np.exp(-0.7 * prices[0])
        return 20 * odds / (0.3 + odds.sum())

    result = minimize_bilevel(lambda x, y: -x[0] * y.sum(), LowerSolver(sales), start, bounds=Bounds(0, 8))
    best = minimize(lambda x: -x[0] * sales(x).sum(), [3.0], tol=1e-10)
    assert result.success and result.fun == pytest.approx(best.fun) and result.nfev_l < 70


@pytest.mark.parametrize("has_fl", [False, True])
def test_a_start_without_an_answer_is_left(has_fl):
    def fl(x, y):
        return (y[0] - x @ [1, 2, 3, 4, 5]) ** 2 if x.sum() >= 3 else np.nan

    follower = fl if has_fl else LowerSolver(lambda x: x @ [1, 2, 3, 4, 5] if x.sum() >= 3 else None)
    given = {"bounds": Bounds(0, 1), "integrality": True, "options": GLOBAL}
    result = minimize_bilevel(lambda x, y: y[0], follower, np.zeros(5), 0, **given)
    assert result.success and list(result.x) == [1, 1, 1, 0, 0]


def test_a_follower_whose_nonlinear_set_is_empty_at_the_start():
    limit = {"lower": NonlinearConstraint(lambda x, y: x[0] - 2.5 - y[0] ** 2, 0, np.inf)}
    given = {"bounds": [(0, 9)], "constraints": limit, "integrality": True}
    result = minimize_bilevel(lambda x, y: x - y, lambda x, y: -y, 0, 0, **given)
    assert result.success and result.x[0] == 3 and result.xl[0] == pytest.approx(0.5**0.5, abs=1e-5)


def test_an_uncertainty_set_that_moves_with_a_count():
    bounds = {"upper": [(1, 9)], "lower": lambda x: [(-10 / x[0], 10 / x[0])]}
    result = minimize_robust(lambda x, p: x[0] + p[0] ** 2, 9, 0, bounds=bounds, integrality=True)
    assert result.success and (result.x[0], result.fun) == (6, pytest.approx(6 + 100 / 36))


def test_a_neighbour_that_breaks_the_leaders_own_constraint_is_not_solved():
    solved = []
    follower, limit = LowerSolver(lambda x: solved.append(x[0]) or x), NonlinearConstraint(np.square, 0, 20)
    result = minimize_bilevel(lambda x, y: -y, follower, 0, bounds=[(0, 9)], constraints=limit, integrality=True)
    assert result.success and result.x[0] == max(solved) == 4


def test_lower_solves_start_from_what_earlier_ones_learned():
    rng = np.random.default_rng(0)
    stiffness, loads = np.cov(rng.normal(size=(6, 12))), rng.normal(size=(6, 6))

    def run(reuse):
        def fl(x, y):
            return y @ stiffness @ y / 2 - y @ loads @ x

        given = {"bounds": Bounds(0, 1), "integrality": True, "options": {"reuse": reuse}}
        return minimize_bilevel(lambda x, y: np.sum((y - 1) ** 2), fl, np.zeros(6), np.zeros(6), **given)

    warm, cold = run(True), run(False)
    assert warm.success and warm.fun == pytest.approx(cold.fun) and warm.nfev_l < 0.6 * cold.nfev_l


def test_a_continuous_variable_that_runs_off_is_unbounded():
    result = trust_region_dfo(lambda x: x[0] - x[1], [1, 0], bounds=[(0, 3), (None, None)], integrality=[1, 0])
    assert result.status is Status.UNBOUNDED


@pytest.mark.parametrize("limit", [LinearConstraint([2, 2], 3, 3), LinearConstraint([1, -1], 0.1, 1 - 1e-8)])
def test_constraints_that_hold_no_whole_point_cost_no_call(limit):
    result = trust_region_dfo(lambda x: 1 / 0, [1, 0], bounds=Bounds(0, 3), constraints=limit, integrality=True)
    assert result.status is Status.INFEASIBLE and result.nfev == 0 and "whole point" in result.message


def test_a_coupling_constraint_that_no_whole_point_meets():
    limit = {"coupling": NonlinearConstraint(lambda x, y: y, 1.2, 1.7)}
    result = minimize_bilevel(lambda x, y: x, SAME, 5, bounds=[(0, 9)], constraints=limit, integrality=True)
    assert result.status is Status.INFEASIBLE and result.maxcv == pytest.approx(0.2)


def test_starts_are_rounded_and_bounds_are_rounded_inwards():
    seen = []
    result = trust_region_dfo(lambda x: seen.append(x) or x[0], 2.6, bounds=[(-1.5, 7.5)], integrality=True)
    assert (seen[0][0], result.x[0]) == (3, -1)


def test_scipy_passes_it_on():
    given = {"x0": [0, 0], "bounds": [(-5, 5)] * 2, "options": {"integrality": [True, False]}}
    single = minimize(lambda x: np.sum((x - 1.4) ** 2), method=trust_region_dfo, **given)
    both = minimize(lambda x, y: np.sum((y - 1.4) ** 2), method=bilevel_method(SAME), **given)
    made = bilevel_method(SAME, integrality=True)(lambda x, y: np.sum((y - 1.4) ** 2), [0, 0], bounds=Bounds(-5, 5))
    assert np.allclose([single.x, both.x, made.x], [[1, 1.4], [1, 1.4], [1, 1]], atol=1e-4)
