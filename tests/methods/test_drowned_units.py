"""Units that the start cannot tell, since huge values drown a variable, or another variable switches it off."""

import numpy as np
import pytest
from common import Recorder, printed
from scipy.optimize import LinearConstraint
from test_printed_units import forms, solve

from bilevel_dfo import LowerSolver, minimize_bilevel, minimize_robust, trust_region_dfo
from bilevel_dfo._problem.printed_lengths import nearer_lengths


@pytest.mark.parametrize("side", [1e7, 1e8, 1e9])
@pytest.mark.parametrize("tiny", [1e-3, 1e-4])
def test_a_large_variable_within_wide_bounds(tiny, side):
    objective = printed(lambda x: 10 + np.sum((x / [tiny, 1e6] - 1.5) ** 2))
    result = trust_region_dfo(objective, [1, 1], bounds=[(0, 2), (0, side)])
    assert result.success and result.fun == pytest.approx(10, abs=1e-3)


@forms
def test_the_same_in_each_form_and_without_bounds(form):
    result = solve(form, lambda x: x / [1e-4, 1e7] - [0.7, 1.3], np.zeros(2), [1, 1])
    assert result.success and result.x / [1e-4, 1e7] == pytest.approx([0.7, 1.3], abs=0.03)


@pytest.mark.parametrize("unit", [1e-4, 2e-4, 3e-4])
def test_the_rounding_of_huge_first_values_forgives_no_gain_later(unit):
    """All of them are whole hundreds, as if that were their format."""
    fu = printed(lambda x, y: 10 + [1, 0.3] @ (x / [0.1, unit] - 1.9) ** 2 + 0.2 * (10 * y[0] - 1) ** 2)
    result = minimize_bilevel(fu, printed(lambda x, y: 1 + 100 * (y[0] - x[0]) ** 2), [1, 1], [0])
    assert result.success and result.fun == pytest.approx(10 + 0.9**2 / 6, abs=1e-2)


@pytest.mark.parametrize("start", [0.01, 0.012, 0.015])
def test_a_kinked_fit_follows_a_rate_down_three_powers_of_ten(start):
    """Its units are evened out while the search goes piece by piece, as long as it does not stand on a kink."""
    times, sizes = np.linspace(0.1, 4, 12), 10.0 ** np.resize([-2, 0, 1, 3, -3], 12)

    def uptake(x):
        return sizes * (np.minimum(x[0] * times / (x[1] / 1e-5 + times), 1) + 0.4 * times)

    data = uptake([1.25, 1.15e-5])
    result = minimize_bilevel(
        lambda x, y: np.sum(((y - data) / sizes) ** 2), LowerSolver(uptake), [1.6, start], bounds=[(0, None)] * 2
    )
    assert result.success and result.x == pytest.approx([1.25, 1.15e-5], rel=1e-3)


@pytest.mark.parametrize("is_bilevel", [False, True])
@pytest.mark.parametrize(("rate", "side"), [(1e-2, None), (1e-3, 2), (1e-4, None), (1e-6, 2)])
def test_a_small_rate_does_not_stay_on_its_bound(rate, side, is_bilevel):
    """The first amplitude switches it off, and later a stencil in a unit of 1 steps over its whole effect."""
    times, bounds = np.linspace(0, 3, 12), [(0, None), (0, side)]
    loss = printed(lambda x: 1 + np.sum((x[0] * np.exp(-x[1] / rate * times) - 1.2 * np.exp(-0.8 * times)) ** 2))
    if is_bilevel:
        fl = printed(lambda x, y: 1 + (y[0] - x[0]) ** 2)
        result = minimize_bilevel(lambda x, y: loss([y[0], x[1]]), fl, [0, 0], [0], bounds=bounds)
    else:
        result = trust_region_dfo(loss, [0, 0], bounds=bounds)
    assert result.success and result.x == pytest.approx([1.2, 0.8 * rate], rel=0.03)


def test_a_fixed_charge_is_not_taken_for_a_small_unit():
    cost = Recorder(printed(lambda x: np.pi + (x[0] - 0.7) ** 2 + (x[1] > 0)))
    result = trust_region_dfo(cost, [0, 0], bounds=[(-2, 2), (0, 2)])
    assert result.x == pytest.approx([0.7, 0], abs=1e-2) and len(cost.points) < 300


@pytest.mark.parametrize("best", [0.4, 0.7, 1.3])
def test_a_jump_at_the_start_does_not_hide_that_the_values_are_printed(best):
    """They were then taken for exact, and each search stopped at once."""
    cost = printed(lambda x: np.pi + (x[0] - best) ** 2 + (x[1] > 0))
    result = trust_region_dfo(cost, [0, 0], bounds=[(-2, 2), (0, 2)])
    assert result.success and result.x == pytest.approx([best, 0], abs=1e-2) and result.nfev < 100


@pytest.mark.parametrize("size", [1e5, 1e7])
def test_a_change_in_the_answer_tells_no_unit_while_a_printed_fu_does_not_show_it(size):
    """From an answer of 0, every change is a large share of it."""
    fu = printed(lambda x, y: 1 + np.sum((y - [0.7, 1.3]) ** 2))
    result = minimize_bilevel(fu, LowerSolver(lambda x: x / [1e-3, size]), [0, 0])
    assert result.success and result.xl == pytest.approx([0.7, 1.3], abs=0.03)


@pytest.mark.parametrize("size", [1e-4, 1e-5])
def test_a_dip_next_to_a_bound_that_is_narrower_than_a_stencil(size):
    fu = printed(lambda x, y: 10 + np.hypot(1, x[0] / size - 2) + (y[0] - 0.3) ** 2)
    result = minimize_bilevel(fu, printed(lambda x, y: 1 + (y[0] - x[1]) ** 2), [1, 1], [0], bounds=[(0, 2)] * 2)
    assert result.success and result.fun == pytest.approx(11, abs=1e-2)


@pytest.mark.parametrize(("size", "start"), [(1e3, 2e-6), (0.1, 1e-9), (4e5, 1)])
def test_a_start_at_which_a_printed_fl_is_almost_0(size, start):
    """Only the follower feels x[0], and what it can gain at the start tells no unit."""
    fu = printed(lambda x, y: 1 + (y[0] / 0.02 - 1.5) ** 2 + (x[1] - 0.7) ** 2)
    fl = printed(lambda x, y: (y[0] / 0.02 - x[0] / size) ** 2)
    result = minimize_bilevel(fu, fl, [start, 0], [0], bounds=[(0, None)] * 2)
    assert result.success and result.fun == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("large", [1e5, 3.6e5])
def test_a_start_at_which_fu_is_0_hides_no_variable(large):
    """There six digits show every change, and at the end they do not."""
    units, data = np.array([180, 1.5, large]), np.array([1.7, 1.7, 0.9])
    fu = printed(lambda x, y: 0.07 * (np.sum((y - data) ** 2) - np.sum((1 / units - data) ** 2)))
    result = minimize_bilevel(fu, LowerSolver(lambda x: [float(f"{value:.6g}") for value in x / units]), np.ones(3))
    assert result.success and result.xl == pytest.approx(data, abs=0.03)


@pytest.mark.parametrize("tiny", [1.7e-5, 5e-5])
def test_a_unit_that_is_far_too_long_drowns_no_other_after_a_restart(tiny):
    units, solution = np.array([281, 64, tiny]), np.array([1.4, 1.5, 0.5])
    f = printed(lambda x, p: 10 + [0.5, 0.6, 0.9] @ (x / units - solution) ** 2 - (p[0] - 0.3) ** 2)
    result = minimize_robust(f, [1, 1, 1], [0], bounds={"upper": [(0, 23e3), (0, 13e3), (0, 2)], "lower": [(-1, 1)]})
    assert result.success and result.fun == pytest.approx(10, abs=2e-3)


def robust_on_the_positive_side(f, n):
    return minimize_robust(f, np.ones(n), [0], bounds={"upper": [(0, None)] * n, "lower": [(-1, 1)]})


def test_a_variable_that_rests_on_0_drowns_no_other():
    f = printed(lambda x, p: 100 + (x[0] / 1e-6) ** 2 + (x[1] / 1e6 - 2) ** 2 + 0.3 * p[0] * (x[1] / 1e6 - 2))
    result = robust_on_the_positive_side(f, 2)
    assert result.success and result.fun == pytest.approx(100, abs=1e-2)


def test_a_fixed_charge_hides_no_way_down_along_a_ridge_of_worst_cases():
    f = printed(lambda x, p: 1 + 0.5 * (x[0] > 0) + x[0] + np.sum((x[1:] - 2.5) ** 2) + p[0] * (x @ [1, 1, -1]))
    result = robust_on_the_positive_side(f, 3)
    assert result.fun < 1.01 or not result.success


def test_a_start_just_above_0_does_not_pay_a_fixed_charge():
    cost = printed(lambda x: 1 + 0.5 * (x[0] > 0) + (x[0] / 1e7) ** 2 + (10 * x[1] - 1.3) ** 2)
    result = trust_region_dfo(cost, [1e-8, 1e-8], bounds=[(0, None)] * 2)
    assert result.success and result.fun == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("charge", [0.5, 3])
@pytest.mark.parametrize("best", [1.5, 2.5])
def test_a_fixed_charge_is_no_slope_for_the_other_variables_of_a_robust_problem(charge, best):
    """It made their differences too narrow, and their curvature far too high."""
    solution = np.array([0, best, 0.4, 1.3])

    def f(x, p):
        return 1 + charge * (x[0] > 0) + np.sum((r := x - solution) ** 2) + p[0] * r @ [0.3, -0.2, 0.4, 0.1]

    result = robust_on_the_positive_side(printed(f), 4)
    assert result.success and result.fun == pytest.approx(1, abs=1e-3) and result.nfev < 500


def test_a_shallow_dip_is_found_beside_a_bound_under_a_large_constant():
    units, solution = np.array([2e5, 4e-3]), np.array([0.7, 2.0])
    cost = printed(lambda x: 100 + [1, 0.35] @ (np.hypot(1, 2 * (x / units - solution)) - 1))
    result = trust_region_dfo(cost, [1, 1], bounds=[(0, 4e7), (0, 16)])
    assert result.success and result.fun == pytest.approx(100, abs=0.01)


def test_the_audit_follows_a_gentle_fall_until_its_variable_gets_a_new_unit():
    result = robust_on_the_positive_side(
        lambda x, p: np.sum((r := x / [1e7, 1e3] - [2.8, 1.2]) ** 2) + 0.3 * p[0] * r @ [0.2, 0.4], 2
    )
    assert result.success and result.x == pytest.approx([2.8e7, 1.2e3], rel=1e-3)


def test_a_row_that_is_parallel_to_a_bound_but_for_the_units_does_not_look_infeasible():
    units = np.array([1e-3, 1e7, 1e5])
    row = LinearConstraint(0.8 / units, -np.inf, 2.5)
    result = trust_region_dfo(
        lambda x: np.sum((x / units - 0.5) ** 2), 2 * units, bounds=[(0, None)] * 3, constraints=row
    )
    assert result.success and result.x == pytest.approx(0.5 * units, rel=1e-4)


@pytest.mark.parametrize("dust", [0.0, 5e-35, 1e-20])
def test_a_dip_is_found_from_a_0_that_rounding_has_missed(dust, monkeypatch):
    """Both units are 1, and so far too long, but neither variable drowns the other."""
    found = []

    def at_zero(problem, z, scale, which, has_unfelt):
        found.append(nearer_lengths(problem, np.full(2, dust), np.ones(2), np.ones(2, bool), False))
        return scale

    monkeypatch.setattr("bilevel_dfo._problem.rescaling.nearer_lengths", at_zero)
    objective = printed(lambda x: np.pi + np.sum((x / 1e-4 - [1.1, 2.6]) ** 2))
    trust_region_dfo(objective, [1e-4, 1e-4], bounds=[(0, None)] * 2)
    assert ((found[0] > 1e-5) & (found[0] < 3e-3)).all()


def test_a_length_of_the_lower_level_is_not_stretched_by_upper_ones_that_were_refused():
    weights, solution = np.array([3.76, 4.54, 4.14, 4.96]), np.array([0, 0.05, 0, 0.75])

    def fu(x, y):
        gap = np.append(x[:3], y[0]) - solution
        return 1 + weights @ gap**2 + np.sum(gap[:3] ** 4) + 0.3 * (y[1] - x[0] / 200) ** 2

    def fl(x, y):
        return (y[0] - x[3]) ** 2 + (y[1] - x[0] / 200) ** 2 + 0.1 * (y[0] - x[3]) ** 4

    bounds = [(-100, 100), (-100, 100), (0, 100), (0, 1)]
    result = minimize_bilevel(
        printed(fu), printed(fl), [20, 20, 0, 0.1], [0.5, 0.5], bounds=bounds, options={"maxfev_l": 2000}
    )
    assert result.success and result.fun == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("best", "coupling"), [(0.1, -0.3), (0.5, 0.3)])
def test_the_slight_slope_of_a_parabola_on_its_bound_is_no_dip(best, coupling):
    """At a minimum of 0, printed values show the follower's least error. That is no reason for a tiny unit."""
    matrix = np.array([[1, coupling], [coupling, 1.3]])

    def fu(x, y):
        gap = (x + np.linalg.solve(matrix, y)) / 2 - [0, best]
        return gap @ matrix @ gap + 0.1 * np.sum(gap**4)

    fl = printed(lambda x, y: 1 + np.sum((y - matrix @ x) ** 2))
    result = minimize_bilevel(printed(fu), fl, [1, 1], [0, 0], bounds={"upper": [(0, 3)] * 2})
    assert result.success and result.x == pytest.approx([0, best], abs=1e-3) and result.nfev + result.nfev_l < 350
