"""Units on six digits with no bounds: probes must reach a very large variable, and not overflow an ordinary one."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from common import Recorder, printed
from scipy.optimize import NonlinearConstraint

from bilevel_dfo import LowerSolver, ReducedObjective, minimize_bilevel, minimize_robust, trust_region_dfo

TIMES = np.linspace(0, 4, 6)


def solve(form, model, data, x0):
    """The fit of `model` to `data`, stated in one of four ways."""

    def loss(y):
        return 1 + np.sum((np.array(y) - data) ** 2)

    if form == "single":
        return trust_region_dfo(printed(lambda x: loss(model(x))), x0)
    if form == "robust":
        return minimize_robust(printed(lambda x, p: loss(model(x)) + p[0]), x0, None, scenarios=[[0.0], [0.5]])
    if form == "solver":
        solver = LowerSolver(lambda x: [float(f"{value:.6g}") for value in model(x)])
        return minimize_bilevel(lambda x, y: loss(y), solver, x0)
    lower = printed(lambda x, y: 1 + np.sum((y - model(x)) ** 2))
    return minimize_bilevel(printed(lambda x, y: loss(y)), lower, x0, 0 * data)


forms = pytest.mark.parametrize("form", ["single", "robust", "solver", "function"])


@forms
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("units", [(1e5, 1e5), (1e8, 1e8), (1, 3e7)])
def test_a_variable_that_changes_no_digit_near_its_start(form, start, units):
    result = solve(form, lambda x: x / units - [0.7, 1.3], np.zeros(2), [start, start])
    assert result.success and result.x / units == pytest.approx([0.7, 1.3], abs=0.02)


@forms
def test_a_rate_that_an_amplitude_of_zero_switches_off_does_not_overflow(form):
    def logistic(x):
        return [x[0] / (1 + math.exp(-x[1] * (t - x[2]))) for t in TIMES]

    result = solve(form, model := Recorder(logistic), np.array(logistic([2, 1.5, 1])), [0, 0, 0])
    assert result.success and result.x == pytest.approx([2, 1.5, 1], abs=0.03)
    assert np.abs(model.points).max() < 30


def test_the_same_on_exact_values_that_are_round_at_the_start():
    result = trust_region_dfo(lambda x: (x[0] * math.exp(2 * x[1]) - 1) ** 2 + (x[0] * math.exp(x[1]) - 2) ** 2, [0, 0])
    assert result.success and result.x == pytest.approx([4, -math.log(2)], abs=1e-5)


@forms
@pytest.mark.parametrize("start", [0, 1])
def test_the_gentle_foot_of_an_exponential_does_not_overflow(form, start):
    model = Recorder(lambda x: [x[0], 0.01 * math.exp(x[1] / 2)])
    result = solve(form, model, np.array([2.3456, 0.5]), [start, start])
    assert result.success and result.x == pytest.approx([2.3456, 2 * math.log(50)], abs=0.03)
    assert np.abs(model.points).max() < 1400  # where the exponential overflows


def test_a_variable_that_only_a_constraint_feels_is_not_probed_far_away():
    limit = Recorder(lambda x: x[0] + math.exp(x[1]) - x[1])
    objective = printed(lambda x: 1 + (x[0] - math.pi) ** 2)
    result = trust_region_dfo(objective, [0, 0], constraints=NonlinearConstraint(limit, -np.inf, 3))
    assert result.success and result.x == pytest.approx([2, 0], abs=0.02)
    assert np.abs(limit.points).max() < 30


def test_a_large_variable_that_only_a_constraint_feels():
    limit = NonlinearConstraint(lambda x: x[0] - (x[1] / 5e4 - 1) ** 2, 2, np.inf)
    result = trust_region_dfo(printed(lambda x: x[0] + 0.123456), [1, 1], constraints=limit)
    assert result.success and result.x == pytest.approx([2, 5e4], rel=0.01)


def test_a_large_variable_that_the_start_of_another_hides():
    result = trust_region_dfo(printed(lambda x: math.e + (x[0] * x[1] / 1e10 - 6) ** 2 + (x[0] / 1e5 - 2) ** 2), [1, 1])
    assert result.success and result.x == pytest.approx([2e5, 3e5], rel=0.01)


def test_a_unit_does_not_reach_to_where_a_slack_constraint_fails():
    limit = NonlinearConstraint(lambda x: x[0] + math.sqrt(x[1] + 20), -np.inf, 1e4)
    result = trust_region_dfo(printed(lambda x: math.e + (x[0] - 2) ** 2), [1, 1], constraints=limit)
    assert result.success and result.x[0] == pytest.approx(2, abs=0.01)


def idle_rate(x):
    """Below x[0] = 5 the second variable has no effect, so it is tried until it overflows."""
    return float(f"{math.e + (x[0] - 2) ** 2 + max(0, x[0] - 5) * math.exp(5 * abs(x[1])):.6g}")


@pytest.mark.parametrize("workers", [1, 2, "threads"])
def test_an_overflow_in_a_far_probe_is_a_failed_point(workers, file):
    with ThreadPoolExecutor(2) as pool:
        options = {"workers": pool.map if workers == "threads" else workers, "checkpoint": file}
        result, again = (trust_region_dfo(idle_rate, [1, 1], **options) for _ in range(2))
    assert result.success and result.x[0] == pytest.approx(2, abs=0.01)
    assert result.nfev == trust_region_dfo(idle_rate, [1, 1]).nfev and again.fun == result.fun


def test_a_far_probe_does_not_warn_but_a_near_call_keeps_the_users_settings():
    seen = {}

    def objective(x):
        seen[abs(x[1])] = np.geterr()["over"]
        return float(f"{math.e + (x[0] - 2) ** 2:.6g}")

    with np.errstate(over="raise"):
        assert trust_region_dfo(objective, [1, 1]).success
    assert seen[1] == "raise" and seen[max(seen)] == "ignore"


def test_an_overflow_in_a_far_look_of_the_audit_is_a_failed_point():
    """The best amplitude is 0, where the rate has no effect."""
    misfit = printed(lambda x: math.e + sum((x[0] * math.exp(-x[1] * t) + 0.1) ** 2 for t in TIMES))
    result = trust_region_dfo(misfit, [0, 1], bounds=[(0, None), (None, None)])
    assert result.success and result.x[0] == 0


@pytest.mark.parametrize(("error", "beyond"), [(RuntimeError, 100), (ValueError, 1.2)])
def test_other_exceptions_and_those_nearby_still_propagate(error, beyond):
    def fragile(x):
        if x[1] > beyond:
            raise error("the mesh is tangled")
        return float(f"{math.e + (x[0] - 2) ** 2:.6g}")

    with pytest.raises(error, match="tangled"):
        trust_region_dfo(fragile, [1, 1])


def test_a_reduced_objective_finds_the_unit_of_a_large_lower_variable():
    lower = printed(lambda x, y: math.e + (y[0] - 2) ** 2 + (y[1] / 1e6 - x[0]) ** 2)
    result = ReducedObjective(lambda x, y: 0.0, lower, [1, 1]).solve([1])
    assert result.success and result.xl == pytest.approx([2, 1e6], rel=0.01)


def test_a_kink_with_a_slight_way_down_does_not_shrink_a_unit():
    """With a unit of 1e-9 the follower's second variable stayed at 0, whatever x was."""
    target = np.array([-1.16, -2.3, -1.39, -2.13])
    result = minimize_bilevel(
        lambda x, y: np.sum((y - target) ** 2) / 2 + 2.18 * np.linalg.norm(y), lambda x, y: np.sum((y - x) ** 2),
        np.zeros(4), np.zeros(4), bounds=[(0, None)] * 4,
    )  # fmt: skip
    assert result.success and result.x == pytest.approx(0, abs=1e-6) and np.abs(result.xl - result.x).max() < 1e-12


@pytest.mark.parametrize("effect", [0.02, 0.1])
def test_a_wide_parameter_whose_effect_is_slight_even_over_its_whole_range(effect):
    f = printed(lambda x, p: (x[0] - 2) ** 2 + p[0] + effect * x[0] * p[1] / 1e6)
    result = minimize_robust(f, [0], [0, 0], bounds={"upper": [(-4, 4)], "lower": [(0, 1), (0, 1e6)]})
    assert result.success and result.fun == pytest.approx(1 + 2 * effect - effect**2 / 4, abs=1e-4)


def ridges(rng, units=1.0):
    """Six digits of a maximum that is not declared. Its least value is 1."""
    turn, solution = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.uniform(0.5, 1.5, 4)

    def objective(x):
        r = turn @ (x / units - solution)
        return 1 + 0.3 * r @ r + max(*r, -r.sum())

    return printed(objective)


@pytest.mark.parametrize("seed", [17, 98, 153])
def test_a_start_that_is_small_by_chance_hides_no_gain_along_a_ridge(seed):
    objective = ridges(rng := np.random.default_rng(seed))
    result = trust_region_dfo(objective, [*-rng.uniform(0.1, 0.6, 3), -rng.uniform(0.002, 0.03)])
    assert result.success and result.fun < 1.003


@pytest.mark.parametrize("seed", [103, 184, 193])
def test_a_unit_that_is_a_little_too_small_hides_none_either(seed):
    objective = ridges(rng := np.random.default_rng(seed), np.array([1, 1, 1, 60]))
    result = trust_region_dfo(objective, [*-rng.uniform(0.1, 0.6, 3), -1])
    assert result.success and result.fun < 1.003


def test_the_units_are_reviewed_after_a_refuted_claim_too(monkeypatch):
    monkeypatch.setattr("bilevel_dfo._problem.units.PRINTED_SLACK", np.inf)  # so that the first unit is too small
    objective = ridges(rng := np.random.default_rng(26), np.array([1, 1, 1, 60]))
    result = trust_region_dfo(objective, [*-rng.uniform(0.1, 0.6, 3), -1])
    assert result.fun < 1.02


def test_a_start_that_is_small_by_chance_gets_the_unit_of_the_others(chosen):
    """Little is on offer along the axes, so all lengths are short. A unit of 0.008 once led to a false claim."""
    slopes, start = np.array([1.4, 2.0, 1.7, -0.34]), np.array([0.1, 0.008, 0.1, 0.1])

    def fun(x):
        return 2 + slopes @ (x - start) + 0.3 * np.sum((x - start) ** 2)

    result = trust_region_dfo(printed(fun), start, bounds=[(low, None) for low in start])
    assert np.ptp(chosen[0].scale) == 0
    assert result.success and result.fun == pytest.approx(2 - 0.34**2 / 1.2, abs=1e-4)


def test_a_follower_that_starts_at_0_gets_a_longer_unit_also_if_the_leader_has_bounds(chosen):
    result = minimize_bilevel(
        printed(lambda x, y: (x[0] - 1.6) ** 2 + (y[0] / 20 - 1.2) ** 2),
        printed(lambda x, y: 1 + (y[0] / 20 - x[0]) ** 2),
        [0],
        [0],
        bounds={"upper": [(-2, 2)]},
    )
    assert chosen[0].scale[1] >= 8 and result.success and result.x == pytest.approx([1.4], abs=1e-2)


@pytest.mark.parametrize("weight", [300, 1000, 3000])
def test_a_gentle_fu_alone_does_not_lengthen_the_unit_of_a_variable_that_drives_the_follower(weight, chosen):
    """The lower level was asked only about lengths that were 30 times the guess, though 8 times replaced it."""
    wanted = np.array([-0.8, -0.5])

    def answer(x):
        return x + np.sin(x) / 2

    def fu(x, y):
        return np.sum((x - wanted) ** 2) + weight * np.sum((y - answer(wanted)) ** 2)

    fl = printed(lambda x, y: 1 + np.sum((y - answer(x)) ** 2))
    result = minimize_bilevel(printed(fu), fl, wanted + 2, answer(wanted) + 0.5)
    assert chosen[0].scale[:2].max() <= 4 and result.success and result.fun < 1e-3
