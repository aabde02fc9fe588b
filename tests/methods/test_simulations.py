"""The default method on what real simulations bring: units, noise, flat minima and kinks."""

import re

import numpy as np
import pytest
from common import Recorder, assert_solved, fl, fu, printed, solve_b
from scipy.optimize import Bounds, NonlinearConstraint, brentq, minimize_scalar

from benchmarks.problems.smd import smd
from bilevel_dfo import LowerSolver, minimize_bilevel
from bilevel_dfo._solvers.adjoint.search import AdjointSearch


def cost(result):
    return result.nfev + result.nfev_l


def noisy(function, size, seed):
    rng = np.random.default_rng(seed)
    return lambda x, y: function(x, y) + size * rng.standard_normal()


def springs(n):
    """y solves y + y^3 = x in each coordinate, so the problem splits into n of one variable."""
    target = np.linspace(0.3, 1.2, n)

    def best(t):
        return minimize_scalar(lambda y: (y - t) ** 2 + 0.1 * (y + y**3) ** 2, (0, 1), tol=1e-12).x

    y = np.array([best(t) for t in target])
    return (
        lambda x, y: ((y - target) ** 2).sum() + 0.1 * x @ x,
        lambda x, y: (y**2 / 2 + y**4 / 4).sum() - x @ y,
        y + y**3,
        y,
    )


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e6)])
@pytest.mark.parametrize("start", [(0, 0), (2, -1)])
def test_flat_and_rescaled_followers(power, factor, shift, start):
    result = solve_b(fu, lambda x, y: factor * (y[0] - x[0]) ** power + shift, *start)
    assert_solved(result, 0.5, 0.5, atol=1e-2)


@pytest.mark.parametrize(("factor", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e8), (1, 1e-8)])
@pytest.mark.parametrize("level", [0, 1])
def test_units_of_the_objectives(level, factor, shift):
    *functions, x, y = springs(3)
    plain = minimize_bilevel(*functions, np.ones(3), np.ones(3))
    original = functions[level]
    functions[level] = lambda x, y: factor * original(x, y) + shift
    result = minimize_bilevel(*functions, np.ones(3), np.ones(3))
    assert_solved(result, x, y, atol=3e-3)
    assert cost(result) < 1.6 * cost(plain)


@pytest.mark.parametrize("seed", range(5))
def test_the_audit_does_not_chase_what_a_large_constant_in_fl_hides_of_the_answer(seed):
    """A solve keeps a guess that it cannot tell from the answer, so fu falls smoothly where the true value does not."""
    rng = np.random.default_rng(seed)
    slopes, wanted, sizes = rng.normal(size=(2, 3)), 5 * rng.normal(size=5), np.array([5, 0.3, 0.2])

    def fu(x, y):
        return np.sum((np.append(x / sizes, y) - wanted) ** 2)

    def fl(x, y):
        miss = y - slopes @ (x / sizes)
        return 4e8 + np.sqrt(1 + miss @ miss)

    result = minimize_bilevel(fu, fl, np.zeros(3), np.zeros(2))
    least = np.linalg.lstsq(np.vstack([np.eye(3), slopes]), wanted)[1][0]
    assert result.success and result.fun == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_nor_what_six_digits_hide_of_it_where_the_units_are_short(seed):
    """The curvature is lost on the usual stencil too, which made a slope seem endless."""
    rng = np.random.default_rng(seed)
    wanted, slopes = rng.uniform(-1, 1, 3) * [1, 1, 3], rng.normal(size=2)

    def fu(x, y):
        return np.sum((np.append(x / 7, y) - wanted) ** 2)

    result = minimize_bilevel(printed(fu), printed(lambda x, y: 1 + (y[0] - slopes @ x / 7) ** 2 / 4), [1, 1], [1])
    least = np.linalg.lstsq(np.vstack([np.eye(2), slopes]), wanted)[1][0]
    assert result.success and fu(result.x, slopes @ result.x / 7) < least + 1e-3 and cost(result) < 500


@pytest.mark.parametrize("seed", range(4))
def test_a_follower_with_two_telling_decimals_is_not_taken_for_indifferent(seed):
    """No stencil was wide enough to show its curvature, so the leader moved the answer at will."""
    rng = np.random.default_rng(seed)
    slopes, wanted = rng.normal(size=2) / 2, 1 + rng.normal(size=3) / 2

    def fu(x, y):
        return np.sum((np.append(x, y) - wanted) ** 2)

    fl = printed(lambda x, y: 4000 + x[0] / 5 + np.sum((y - 1 - slopes * (x - 1)) ** 2) / 5)
    result = minimize_bilevel(fu, fl, [1], [1, 1])
    least = np.linalg.lstsq(np.append(1, slopes)[:, None], wanted - 1)[1][0]
    assert result.success and fu(result.x, 1 + slopes * (result.x - 1)) < least + 1e-2
    assert abs(result.fun - least) < 3 * float(re.search(r"uncertain by about (\S+)\.$", result.message)[1])


@pytest.mark.parametrize("hint", ["bounds", "starts", "none"])
@pytest.mark.parametrize(("ux", "uy"), [(1e4, 1e-3), (1e-5, 1e5), ([1e4, 1, 1e-3], [1e-4, 1e3, 1])])
def test_units_of_the_variables(hint, ux, uy):
    upper, lower, x, y = springs(3)

    def solve(ux, uy):
        start = np.full(3, 0.7 * (hint == "starts"))
        bounds = {"upper": Bounds(-3 * ux, 3 * ux), "lower": Bounds(-3 * uy, 3 * uy)} if hint == "bounds" else None
        functions = (lambda x, y, f=f: f(x / ux, y / uy) for f in (upper, lower))
        return minimize_bilevel(*functions, start * ux, start * uy, bounds=bounds)

    result = solve(np.array(ux), np.array(uy))
    assert result.success
    np.testing.assert_allclose([result.x / ux, result.xl / uy], [x, y], atol=1e-3)
    assert cost(result) < 2 * cost(solve(1, 1))


@pytest.mark.parametrize("start", [(1e6, -1e6), (1e-9, 1e-9), (1e-9, 3), (300, 1e-5), (0.5 + 1e-9, 0.5)])
def test_starts_that_mislead_about_the_units(start):
    assert_solved(solve_b(lambda x, y: fu(x, y) + (x[0] - 0.5) ** 4, fl, *start), 0.5, 0.5)


@pytest.mark.parametrize("start", [0, 1e-2, -1e-6])
@pytest.mark.parametrize("unit", [3e3, 1e5])
def test_a_small_start_of_a_variable_with_a_large_unit(start, unit):
    """Over a unit of 1, six digits show no effect of it at either level."""

    def upper(x, y):
        return 1 + (y[0] + y[1] - 2) ** 2 + 3 * abs(y[0] - y[1])

    def lower(x, y):
        return 1 + np.sum((y - x / [1, unit]) ** 2)

    result = minimize_bilevel(printed(upper), printed(lower), [-1, start], [0, 0])
    assert result.success and result.x / [1, unit] == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("upper", "lower"), [(1e-3, 0), (0, 1e-6), (1e-3, 1e-6)])
def test_random_noise(upper, lower, seed):
    result = solve_b(noisy(fu, upper, seed), noisy(fl, lower, seed + 100))
    assert_solved(result, 0.5, 0.5, atol=0.05)
    assert "noise floor" in result.message and cost(result) < 600


@pytest.mark.parametrize(
    "rounding", [printed, lambda f: lambda x, y: np.float32(f(x, y)), lambda f: lambda x, y: round(f(x, y), 5) / 3]
)
def test_rounded_values(rounding):
    upper, lower, x, y = springs(3)
    result = minimize_bilevel(rounding(upper), rounding(lower), np.ones(3), np.zeros(3))
    assert_solved(result, x, y, atol=0.03)
    assert "noise floor" in result.message


def test_exact_values_are_not_called_noisy():
    assert solve_b(x0=2).message == "Converged."


def test_a_noisy_constraint_holds_at_the_answer():
    limit = NonlinearConstraint(printed(lambda x, y: np.exp(y[0])), -np.inf, np.exp(0.3))
    result = solve_b(constraints={"lower": limit}, x0=1)
    assert_solved(result, 1, 0.3, atol=2e-3)
    assert result.maxcv == 0


def test_the_answer_sits_on_a_kink_of_the_response():
    """y = max(x, 0): the leader gains by raising x until the follower starts to move."""
    result = minimize_bilevel(
        lambda x, y: (np.exp(-x) + 3 * y).sum(), lambda x, y: np.cosh(y - x).sum(), [-2, 1.5, 0.4], [1, 1, 1],
        bounds={"lower": Bounds(0, np.inf)},
    )  # fmt: skip
    assert_solved(result, np.zeros(3), np.zeros(3), atol=1e-4)


def test_a_follower_with_an_absolute_value():
    """Soft thresholding: y = x - 0.5 for x > 0.5, and 0 below."""
    result = minimize_bilevel(
        lambda x, y: ((x - [2, 0.2]) ** 2).sum() + y @ y, lambda x, y: ((y - x) ** 2 + np.abs(y)).sum(), [1, 1], [2, 2]
    )
    assert_solved(result, [1.25, 0.2], [0.75, 0], atol=5e-3)


def test_a_function_that_fails_on_a_bound():
    def entropy(x, y):
        return y[0] * np.log(y[0]) + x[0] * y[0] if y[0] > 0 else np.nan

    result = solve_b(lambda x, y: 0.01 * x[0] ** 2 + y[0], entropy, 0, 1, bounds={"lower": [(0, 5)]})
    x = brentq(lambda x: 0.02 * x - np.exp(-1 - x), 0, 9)
    assert_solved(result, x, np.exp(-1 - x))


@pytest.mark.parametrize("upper", [lambda x, y: (x[0] ** 2 - 1) ** 2, lambda x, y: min(0, (abs(x[0]) - 1) ** 2 - 0.25)])
def test_it_leaves_a_maximum_and_a_plateau(upper):
    result = solve_b(upper)
    assert result.success and abs(result.x[0]) == pytest.approx(1, abs=1e-3)


def test_remembering_pays():
    upper, lower, x, y = springs(5)
    start = np.ones(5)
    default = minimize_bilevel(upper, lower, start, start)
    assert_solved(default, x, y)
    assert 4 * cost(default) < cost(minimize_bilevel(upper, lower, start, start, method="conn-vicente"))
    for option in ("inexact", "reuse"):
        without = minimize_bilevel(upper, lower, start, start, options={option: False})
        assert_solved(without, x, y)
        assert cost(default) < cost(without)


@pytest.mark.slow
def test_curvature_from_a_steep_start_does_not_pass_for_convergence():
    """The follower's tangents make fu 1e8 times more curved at the start than at the answer, which is 0."""
    problem = smd(3, 10, 10, seed=3)
    result = minimize_bilevel(problem.fu, problem.fl, problem.x0u, problem.x0l, bounds=problem.bounds)
    assert not result.success or result.fun < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_follower_drowned_in_noise_is_no_success(seed):
    limits = {"upper": [(-2, 2)], "lower": [(-2, 2)]}
    assert not solve_b(lower=noisy(fl, 1.0, seed), bounds=limits).success
    result = solve_b(lower=noisy(fl, 0.3, seed), bounds=limits)  # which regression can just see through
    assert not result.success or np.allclose([result.x, result.xl], 0.5, atol=0.06)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("start", ["one, in units of up to 1000", "tiny, in units of 1"])
def test_six_digits_do_not_hide_a_start_of_the_wrong_size(start, seed):
    """Over the start's own size, x changes the last digits at most. Those must pass neither for flat nor for bent."""
    rng, is_one = np.random.default_rng(seed), start.startswith("one")
    units = 10 ** rng.uniform(1, 3, 3) if is_one else np.ones(3)
    goal, turn = rng.uniform(0.5, 1.5, 3), np.linalg.qr(rng.normal(size=(3, 3)))[0]

    def upper(x, y):
        return 1 + (r := turn @ (y - goal)) @ r + np.abs(r[:2]).sum()

    starts = np.ones((2, 3)) if is_one else 10 ** rng.uniform(-6, -3, (2, 3))
    result = minimize_bilevel(printed(upper), printed(lambda x, y: 1 + np.sum((y - x / units) ** 2)), *starts)
    assert result.success and result.x / units == pytest.approx(goal, abs=0.02)


def test_an_offset_shows_the_unit_of_a_variable_that_looks_linear():
    solver = LowerSolver(lambda x: [1 + x[0] / 1e6, np.exp(min(x[1] - 1e5, 500))])
    result = minimize_bilevel(lambda x, y: np.sum(np.square(y - [2, 3])) if y[1] < 1e9 else np.nan, solver, [0, 1e5])
    assert result.success and result.xl == pytest.approx([2, 3], abs=1e-4) and result.nfev_l < 60


def test_a_follower_that_starts_at_its_answer_does_not_set_tiny_units():
    def solve(x0, y0):
        return minimize_bilevel(lambda x, y: np.sum((x - [1, 2]) ** 2) + y @ y + 1, distance, x0, y0)

    def distance(x, y):
        return 1 + np.sum((y - x) ** 2)

    result = solve([1e-8, 1e-7], [1e-9, 1e-6])
    assert result.success and result.x == pytest.approx([0.5, 1], abs=1e-5)
    assert cost(result) < 2 * cost(solve([0, 0], [0, 0]))


def test_a_round_start_does_not_pass_for_printed_digits():
    """The first value is 1234.25. One call beside it shows that the values are exact, and no unit is probed."""
    calls = Recorder(lambda x, y: (x[0] - 0.5) ** 2 + y[0] + 1233)
    assert_solved(minimize_bilevel(calls, fl, 1, 1), 0, 0)
    assert np.abs(np.array(calls.points[:2]) - 1).max() < 1e-4
    assert [0.5, 1] not in np.array(calls.points).tolist()


def test_a_start_on_a_tiny_bound_does_not_fix_the_unit():
    """At the bound the logarithm makes 1e-5 look like the unit of y. The answer is x = 0, y = 1."""
    result = minimize_bilevel(
        lambda x, y: x @ x - np.sum((x - np.log(y)) ** 2),
        lambda x, y: np.sum((x - np.log(y)) ** 2),
        [-2.8, -5],
        [1e-5, 2.7],
        bounds={"upper": Bounds(-5, 1), "lower": Bounds(1e-5, 3)},
    )
    assert_solved(result, 0, 1)
    assert cost(result) < 3000


def test_noise_that_was_measured_far_away_is_measured_again():
    upper = noisy(lambda x, y: 0.0, 1.0, 0)
    result = solve_b(lambda x, y: fu(x, y) + upper(x, y) * 0.1 * (x[0] < -0.1), x0=-0.4, y0=-0.4)
    assert_solved(result, 0.5, 0.5)


def test_steps_onto_unknown_pieces_of_fu_take_no_lower_solve(monkeypatch):
    """The same runs, with and without trying each step on fu alone."""

    def lower_calls(seed):
        rng = np.random.default_rng(seed)
        pull, goal = rng.normal(size=(8, 4)), rng.normal(size=8)
        result = minimize_bilevel(
            lambda x, y: 0.02 * x @ x + np.abs(y - goal).sum(),
            lambda x, y: (r := y - pull @ x) @ r + 0.1 * (y**4).sum(),
            np.ones(4),
            np.zeros(8),
        )
        assert result.success
        return result.nfev_l

    spared = sum(map(lower_calls, range(3)))
    monkeypatch.setattr(AdjointSearch, "_on_known_pieces", lambda self, step, radius: step)
    assert spared < 0.9 * sum(map(lower_calls, range(3)))
