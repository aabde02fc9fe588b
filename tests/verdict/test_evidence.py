"""Each claim needs evidence: success, infeasible and unbounded. The answers are closed forms."""

import numpy as np
import pytest
from common import Recorder, assert_solved, fl, fu, printed, solve_b
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, minimize, rosen

from bilevel_dfo import Status, minimize_bilevel, trust_region_dfo
from bilevel_dfo._solvers.adjoint.nested import nested_search


def follows(x, y):
    return np.sum((y - x) ** 2)


def assert_worth(result, value, tolerance=1e-4):
    assert result.success, result.message
    assert result.fun == pytest.approx(value, abs=tolerance)


def test_the_answer_lies_where_two_answers_of_the_follower_tie():
    """g is convex in y, so it must hold at y = -1 and y = 1: x1 + x2 + |x0 - x2| <= 0.7."""

    def g(x, y):
        return x[1] + x[2] + (x[0] - x[2]) * y[0] + 0.3 * y[0] ** 2 - 1

    result = minimize_bilevel(
        lambda x, y: np.sum((x - [0.3, 3, 2]) ** 2), lambda x, y: -g(x, y), [-2, -3, 0], 0,
        bounds={"lower": [(-1, 1)]}, constraints={"coupling": NonlinearConstraint(g, -np.inf, 0)},
    )  # fmt: skip
    assert_worth(result, 9.38, 5e-3)


@pytest.mark.parametrize("start", [[0, 0.25, 0.5], [2, 2, 2], [0, 0, 0]])
def test_a_kinked_coupling_constraint(start):
    coupling = NonlinearConstraint(lambda x, y: y.max(), -np.inf, 1)
    result = minimize_bilevel(
        lambda x, y: np.sum((y - 3) ** 2), follows, start, np.zeros(3), constraints={"coupling": coupling}
    )
    assert_worth(result, 12)


@pytest.mark.parametrize("cap", range(10, 90, 8))
def test_a_run_that_ends_early_returns_a_feasible_point_that_it_has_seen(cap):
    coupling = NonlinearConstraint(lambda x, y: y @ y, -np.inf, 1)
    result = minimize_bilevel(
        lambda x, y: np.sum((y - [3, 1]) ** 2),
        follows,
        [0, 0],
        [0, 0],
        constraints={"coupling": coupling},
        options={"maxfev": cap},
    )
    assert result.maxcv <= 1e-6


@pytest.mark.parametrize("tie", [0.3, 0.7123])
def test_a_constraint_that_holds_only_at_the_followers_tie(tie):
    result = minimize_bilevel(
        lambda x, y: x[0], lambda x, y: (x[0] - tie) * y[0], 1, 0,
        bounds={"upper": [(0, 1)], "lower": [(0, 1)]}, constraints={"coupling": LinearConstraint([0, 1], 0.5, 0.5)},
    )  # fmt: skip
    assert_solved(result, tie, 0.5, atol=1e-6)


@pytest.mark.parametrize("steep", [1e2, 1e4, pytest.param(1e5, marks=pytest.mark.slow)])
def test_a_curved_valley_above(steep):
    result = minimize_bilevel(
        lambda x, y: (1 - y[0]) ** 2 + steep * (y[1] - y[0] ** 2) ** 2, follows, [-1.2, 1], [0, 0]
    )
    assert_worth(result, 0)


@pytest.mark.parametrize("steep", [1e3, pytest.param(1e6, marks=pytest.mark.slow)])
def test_a_curved_valley_below(steep):
    result = solve_b(lower=lambda x, y: (x[0] - y[0]) ** 2 + steep * (y[1] - y[0] ** 2) ** 2, x0=-1.2, y0=[-1.2, 1])
    assert result.success or steep == 1e6
    assert result.fun == pytest.approx(0.5, abs=1e-3) if result.success else "stiff valley in fl" in result.message


@pytest.mark.parametrize("x0", [-1.3, -1.25, -1.2, -1.16, -1.15, -1.12, -1.1])
def test_the_slope_is_measured_without_the_bias_of_a_curved_valley_below(x0):
    """The tangent leaves the valley, so its third derivative is a thousand times its second."""
    result = solve_b(lower=lambda x, y: (x[0] - y[0]) ** 2 + 1e3 * (y[1] - y[0] ** 2) ** 2, x0=x0, y0=[-1.2, 1])
    assert result.success and result.x == pytest.approx([0.5], abs=5e-4) and result.nfev_l < 2200


@pytest.mark.parametrize("seed", range(4))
def test_a_convex_quadratic_of_high_condition(seed):
    rng = np.random.default_rng(seed)
    root, goal = np.linalg.qr(rng.normal(size=(3, 3)))[0] * [1, 40, 2000], rng.normal(size=3)
    assert_worth(
        minimize_bilevel(lambda x, y: np.sum(((y - goal) @ root) ** 2), follows, np.ones(3), np.zeros(3)), 0, 1e-6
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_valley(seed):
    rng = np.random.default_rng(seed)
    result = minimize_bilevel(lambda x, y: rosen(y) + 0.01 * rng.normal(), follows, [-1.2, 1], [0, 0])
    assert not result.success or rosen(result.x) < 0.3
    alone = trust_region_dfo(lambda x: rosen(x) + 0.01 * rng.normal(), [-1.2, 1])
    assert not alone.success or rosen(alone.x) < 0.3


@pytest.mark.parametrize("level", [0, 1])
def test_only_fresh_noise_in_fl_is_said_to_misplace_the_answer(level):
    rng, functions = np.random.default_rng(0), [fu, fl]
    functions[level] = lambda x, y: (fu, fl)[level](x, y) + 1e-5 * rng.normal()
    result = solve_b(*functions)
    assert result.success and ("misplaces the answer" in result.message) == bool(level)


@pytest.mark.parametrize("offset", [1e3, 1e9, -3e11])
def test_an_offset_costs_little(offset):
    result = solve_b(lambda x, y: fu(x - offset, y - offset), fl, offset, offset)
    assert_solved(result, offset + 0.5, offset + 0.5)
    np.testing.assert_allclose(result.x - offset, 0.5, atol=1e-3)
    assert result.nfev + result.nfev_l < 300


def test_an_offset_within_bounds_and_constraints():
    offset = 1e8
    result = solve_b(
        lambda x, y: fu(x - offset, y - offset), fl, offset, offset,
        bounds={"upper": [(0, offset + 0.4)]},
        constraints={"lower": LinearConstraint([[-0.5, 1]], ub=offset / 2 + 0.1)},
    )  # fmt: skip
    assert result.success and result.x[0] <= offset + 0.4
    np.testing.assert_allclose([result.x - offset, result.xl - offset], [[0.4], [0.3]], atol=1e-5)


def test_a_masked_value_is_a_failure():
    assert_solved(solve_b(lower=lambda x, y: np.ma.masked if y[0] > 1 else 1 + fl(x, y)), 0.5, 0.5)


def test_a_value_that_refuses_numpy():
    class Tensor:
        def __init__(self, value):
            self.value = value

        def __float__(self):
            return float(self.value)

        def __array__(self, *args, **keywords):
            raise RuntimeError("It requires a gradient.")

    limit = NonlinearConstraint(lambda x, y: [Tensor(y[0])], -np.inf, 9)
    result = solve_b(lambda x, y: Tensor(fu(x, y)), lambda x, y: Tensor(fl(x, y)), constraints={"coupling": limit})
    assert_solved(result, 0.5, 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_degenerate_linear_program_with_redundant_balances(seed):
    """A flux network in small: whole coefficients, repeated rows, and fluxes that the balances hold at 0."""
    rng = np.random.default_rng(seed)
    n, balances = 24, rng.integers(-1, 2, (12, 24)) * (rng.random((12, 24)) < 0.2)
    balances = np.vstack([balances, balances[:3] + balances[3:6]])
    gain, caps = rng.integers(0, 3, n) * (rng.random(n) < 0.4), np.hstack([-np.eye(2), np.eye(2, n)])
    result = minimize_bilevel(
        lambda x, y: 0.1 * x.sum() - y[2:6].sum(), lambda x, y: -gain @ y, [5, 5], np.zeros(n),
        bounds={"upper": Bounds(0, 10), "lower": Bounds(0, 10)},
        constraints={"lower": [LinearConstraint(balances, 0, 0), LinearConstraint(caps, ub=0)]},
    )  # fmt: skip
    best = linprog(-gain, np.eye(2, n), result.x, balances, np.zeros(len(balances)), (0, 10))
    assert result.success and result.fun_l == pytest.approx(best.fun, abs=1e-5)


@pytest.mark.parametrize("start", [-0.14, 0])
def test_a_tie_without_a_slope_sends_no_trial_far_beyond_its_step(start):
    """Far out, the lead of one well over the other is almost constant. The run-away itself ends at about 1e15."""
    fl = Recorder(lambda x, y: (y[0] ** 2 - 1) ** 2 + 0.55 * np.tanh(x[0] - 1) * y[0])
    result = minimize_bilevel(lambda x, y: -x[0] * np.sign(y[0]), fl, start, 1)
    assert result.fun == pytest.approx(-1, abs=1e-3) and np.abs(fl.points).max() < 1e20


def test_a_runaway_on_the_wrong_branch_is_not_unbounded():
    """From y = 1 the leader gains for ever, but beyond x = 1 the follower's other well is the deeper."""
    result = minimize_bilevel(
        lambda x, y: -x[0] * np.sign(y[0]), lambda x, y: (y[0] ** 2 - 1) ** 2 + 0.5 * np.tanh(x[0] - 1) * y[0], 0, 1
    )
    assert result.status != Status.UNBOUNDED and result.fun == pytest.approx(-1, abs=1e-3)


def test_a_run_that_is_cut_short_names_the_kink():
    result = minimize_bilevel(
        lambda x, y: np.sum((y - 1) ** 2),
        lambda x, y: follows(x, y) + np.abs(y).sum(),
        [0.2, 0.1],
        [1, 1],
        options={"maxfev_l": 250},
    )
    assert result.status == Status.MAXFEV_L and "kink in fl" in result.message and "Terms" in result.message


def test_a_leap_along_a_curved_valley_is_no_flat_minimum():
    """Meyer's thermistor fit (Moré, Garbow and Hillstrom, 1981), whose least value is 87.946."""
    t = 45 + 5 * np.arange(1, 17)
    seen = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    with np.errstate(over="ignore"):
        result = trust_region_dfo(lambda x: np.sum((x[0] * np.exp(x[1] / (t + x[2])) - seen) ** 2), [0.02, 4000, 250])
    assert not result.success or result.fun < 88.5


def test_a_saddle_of_third_order():
    assert_worth(trust_region_dfo(lambda x: -x.prod(), np.zeros(3), bounds=Bounds(0, 1)), -1)
    assert_worth(trust_region_dfo(lambda x: x @ x, [0, 0], constraints=NonlinearConstraint(np.prod, 1, np.inf)), 2)


def test_a_slope_that_six_digits_hide_from_a_stencil():
    result = trust_region_dfo(printed(lambda x: 1000 + 1e-3 * (x[0] - 30) ** 2 + (x[1] - 1) ** 2), [0, 0])
    assert_worth(result, 1000, 0.02)


def test_a_follower_that_is_unbounded_along_one_variable():
    result = minimize_bilevel(lambda x, y: x[0] ** 2, lambda x, y: y[0] + (y[1] - x[0]) ** 2, 1, [0, 0])
    assert result.status == Status.UNBOUNDED_L


def test_an_interval_of_ties_between_undeclared_kinks():
    result = minimize_bilevel(
        lambda x, y: (x[0] - 1) ** 2 + (y[0] - 3) ** 2, lambda x, y: max(0, abs(y[0] - x[0]) - 1), 0, 0
    )
    assert not result.success or result.fun == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("seed", [2, 93, 100])
def test_the_curvature_that_is_evidence_rests_on_mixed_derivatives_across_the_path_too(seed):
    """The leader tracks an answer with products of x. A stale slope of it made a minimum look 90 times as sharp."""
    rng = np.random.default_rng(seed)
    left, right, centre, target = *rng.normal(size=(2, 3, 2)), rng.normal(size=2), rng.normal(size=3) / 10

    def answer(x):
        return (left @ x) * (0.3 * right @ x + 0.5)

    def upper(x, y):
        return np.sum((x - centre) ** 2) + 700 * np.sum((y - target) ** 2)

    wall = {"lower": LinearConstraint([0.1, -0.2, 1, 1, 1], -np.inf, 50)}
    result = minimize_bilevel(
        upper,
        lambda x, y: np.sum((y - answer(x)) ** 2),
        [1.6, 1.6],
        np.zeros(3),
        bounds=[(-3, 3)] * 2,
        constraints=wall,
    )
    best = minimize(lambda x: upper(x, answer(x)), result.x, bounds=[(-3, 3)] * 2)
    assert result.success and result.fun < best.fun + 1e-4 * max(best.fun, 1)


@pytest.mark.parametrize(("error", "is_claimed"), [(0.0, True), (1e-2, False)])
def test_solves_of_an_exact_fl_that_have_gone_astray_forgive_no_gain(error, is_claimed, monkeypatch):
    """One that had missed a kink passed for their scatter, which then hid all that a gentle fu had left to gain."""

    def after_a_stray_solve(branches, *args):
        branches.answer_error = np.array([error])
        return nested_search(branches, *args)

    monkeypatch.setattr("bilevel_dfo._solvers.adjoint.leader.nested_search", after_a_stray_solve)
    result = minimize_bilevel(lambda x, y: (x[0] - 1) ** 2 + y[0] ** 2 / 100, lambda x, y: abs(y[0] - x[0]), 0, 1)
    assert result.success == is_claimed and result.x == pytest.approx([1], abs=0.05)
