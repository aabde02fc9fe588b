"""The promises that both methods keep."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from common import Recorder, assert_solved, both_methods, fl, fu, solve_b
from scipy.optimize import Bounds, LinearConstraint
from threadpoolctl import threadpool_info, threadpool_limits

from bilevel_dfo import Status, minimize_bilevel

pytestmark = both_methods


def test_result_is_as_evaluated_and_counts_are_true(method):
    upper, lower = Recorder(fu), Recorder(fl)
    result = solve_b(upper, lower, 3, -1, method=method)
    assert_solved(result, 0.5, 0.5)
    assert result.status == Status.SUCCESS == 0 and result.success is True
    assert (result.fun, result.fun_l) == (fu(result.x, result.xl), fl(result.x, result.xl))
    assert (result.nfev, result.nfev_l) == (len(upper.points), len(lower.points))
    assert upper.has_no_repeats() and lower.has_no_repeats()
    assert len(result.history) == result.nit > 0
    assert {"x", "xl", "fun", "nfev", "nfev_l", "radius"} <= set(result.history[0])


@pytest.mark.parametrize(
    ("level", "matrix"), [("upper", [[1], [1]]), ("lower", [[1], [1]]), ("lower", [[1, 1], [1, 1]])]
)
def test_contradictory_linear_constraints(method, level, matrix):
    lower = Recorder(fl)
    rows = LinearConstraint(matrix, [0, -np.inf], [np.inf, -1])
    result = solve_b(lower=lower, constraints={level: rows}, method=method)
    assert not result.success and result.status == Status.INFEASIBLE and not lower.points
    assert "infeasible" in result.message and level in result.message
    assert result.maxcv == pytest.approx(0.5)


def test_no_call_outside_the_box_and_restart(method):
    def guarded(function):
        def call(x, y):
            assert 0 <= x[0] <= 1 and 0 <= y[0] <= 1
            return function(x, y)

        return call

    problem = {"upper": guarded(lambda x, y: 1 - y[0] ** 2), "lower": guarded(fl), "method": method}
    bounds = {"upper": [(0, 1)], "lower": [(0, 1)]}
    result = solve_b(x0=0.5, y0=0.5, bounds=bounds, **problem)
    assert_solved(result, 1, 1)
    assert_solved(solve_b(x0=result.x, y0=result.xl, bounds=bounds, **problem), 1, 1)


@pytest.mark.parametrize(
    ("bounds", "x", "y"),
    [
        ({"upper": [(0.3, 0.3)]}, 0.3, 0.3),
        ({"lower": [(0.3, 0.3)]}, 1, 0.3),
        ({"upper": [(0.2, 0.2)], "lower": [(0.3, 0.3)]}, 0.2, 0.3),
        ([(0.4999, 0.5001)], 0.5, 0.5),
        ({"upper": Bounds(-1e30, 1e30), "lower": [(-1e30, None)]}, 0.5, 0.5),
        ({"upper": Bounds(-1e8, 1e8), "lower": Bounds(-1e12, 1e12)}, 0.5, 0.5),
        ({"upper": [Bounds(0, 5), Bounds(-1, 0.2)]}, 0.2, 0.2),
    ],
)
def test_odd_bounds(method, bounds, x, y):
    assert_solved(solve_b(bounds=bounds, method=method), x, y)


def test_some_variables_fixed(method):
    result = minimize_bilevel(
        lambda x, y: ((x - 1) ** 2).sum() + y @ y, lambda x, y: ((y - x) ** 2).sum(), [0, 0], [0, 0], method=method,
        bounds={"upper": [(2, 2), (None, None)], "lower": [(-1, -1), (-5, 5)]},
    )  # fmt: skip
    assert_solved(result, [2, 0.5], [-1, 0.5])


def test_start_at_the_answer_and_constant_objectives(method):
    assert_solved(solve_b(lambda x, y: x @ x + y @ y, method=method), 0, 0)
    result = solve_b(lambda x, y: 1.0, lambda x, y: 2.0, method=method)
    assert result.success and np.isfinite([*result.x, *result.xl]).all() and (result.fun, result.fun_l) == (1, 2)


@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf, 1e200])
@pytest.mark.parametrize(("level", "function"), [("upper", fu), ("lower", fl)])
@pytest.mark.parametrize("start", [0, 0.7])
def test_failed_points(method, level, function, failure, start):
    if start and failure == 1e200:
        start = 0.59  # a finite value at the start is a value
    failing = {level: lambda x, y: failure if x[0] > 0.6 else function(x, y)}
    assert_solved(solve_b(x0=start, method=method, **failing), 0.5, 0.5)


@pytest.mark.parametrize("level", ["upper", "lower"])
def test_failure_everywhere(method, level):
    result = solve_b(method=method, **{level: lambda x, y: np.nan})
    assert not result.success and result.status == Status.EVALUATION_FAILED and np.isfinite(result.x).all()


def test_no_success_where_failures_hide_the_answer(method):
    result = solve_b(lambda x, y: np.nan if x[0] > 0.3 else fu(x, y), method=method)
    assert not result.success and result.status == Status.EVALUATION_FAILED
    assert result.x[0] == pytest.approx(0.3, abs=1e-2)


@pytest.mark.parametrize("cap", ["maxfev", "maxfev_l"])
def test_every_small_budget(method, cap):
    for budget in range(1, 31):
        upper, lower = Recorder(fu), Recorder(fl)
        result = solve_b(upper, lower, method=method, options={cap: budget})
        assert len({"maxfev": upper, "maxfev_l": lower}[cap].points) <= budget
        assert (result.fun, result.fun_l) == (fu(result.x, result.xl), fl(result.x, result.xl))
        assert result.status == Status[cap.upper()] or result.x[0] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("maxiter", [0, 1, 2])
def test_maxiter(method, maxiter):
    result = solve_b(lambda x, y: np.cosh(x[0] - 9) + y[0] ** 2, method=method, options={"maxiter": maxiter})
    assert result.status == Status.MAXITER and result.nit == maxiter


def test_zero_tolerance_ends(method):
    result = solve_b(method=method, tol=0, options={"final_tr_radius_l": 0})
    assert_solved(result, 0.5, 0.5)


def test_unbounded_levels(method):
    result = solve_b(lower=lambda x, y: -y[0], method=method)
    assert not result.success and "lower level looks unbounded" in result.message
    result = solve_b(upper=lambda x, y: -x[0], lower=lambda x, y: (y[0] - 1) ** 2, method=method)
    assert not result.success and "upper level looks unbounded" in result.message


def test_callback_sees_each_new_best_point(method):
    seen, plain = [], []
    result = solve_b(x0=3, method=method, callback=lambda intermediate_result: seen.append(intermediate_result))
    solve_b(x0=3, method=method, callback=plain.append)
    assert seen[0].x[0] == 3 and seen[0].nit == 0
    assert (seen[-1].x, seen[-1].xl, seen[-1].fun) == (result.x, result.xl, result.fun)
    assert all((a.x, a.xl) != (b.x, b.xl) for a, b in zip(seen, seen[1:]))
    np.testing.assert_array_equal(plain, [each.x for each in seen])


def test_callback_stops_the_run(method):
    def stop(xk):
        raise StopIteration

    result = solve_b(method=method, callback=stop)
    assert result.status == 99 and not result.success


def test_moving_bounds_and_constraints_hold_at_every_call(method):
    """The follower wants y = 0, but y1 >= x1 and y1 + (1 + x2^2) y2 >= 2."""
    upper = Recorder(lambda x, y: (x[0] - 2) ** 2 + y[0] ** 2 + (x[1] - 1) ** 2)
    lower = Recorder(lambda x, y: y[0] ** 2 + 0.01 * y[1] ** 2)
    result = minimize_bilevel(
        upper, lower, [5, 5], [-3, -3], method=method,
        bounds={"upper": Bounds(-3, 3), "lower": lambda x: Bounds([x[0], -np.inf], np.inf)},
        constraints={"lower": lambda x: LinearConstraint([1, 1 + x[1] ** 2], 2)},
    )  # fmt: skip
    assert_solved(result, [1, 1], [1, 0.5])
    x1, x2, y1, y2 = np.array(upper.points + lower.points).T
    assert (np.abs([x1, x2]) <= 3).all() and (y1 >= x1).all() and (y1 + (1 + x2**2) * y2 >= 2 - 1e-9).all()


def test_equalities_at_both_levels_with_redundant_rows(method):
    lower = Recorder(lambda x, y: y @ y)
    result = minimize_bilevel(
        lambda x, y: (x[0] - 3) ** 2 + x[1] ** 2 + y @ y, lower, [9, 9], [9, 0], method=method,
        constraints={
            "upper": LinearConstraint([[1, 1], [2, 2]], [1, 2], [1, 2]),
            "lower": [LinearConstraint([-1, 0, 1, 1], 0, 0), LinearConstraint([-1, 0, 1, 1], ub=0)],
        },
    )  # fmt: skip
    assert_solved(result, [1.6, -0.6], [0.8, 0.8])
    assert np.abs(np.array(lower.points) @ [[1, -1], [1, 0], [0, 1], [0, 1]] - [1, 0]).max() < 1e-9


def test_the_domain_ends_where_the_follower_has_no_point(method):
    lower = Recorder(lambda x, y: y[0] ** 2)
    rows = {"lower": LinearConstraint([[-1, 1], [1, 1]], [0, -np.inf], [np.inf, 2])}  # x <= y <= 2 - x
    result = solve_b(lambda x, y: -x[0], lower, x0=4, constraints=rows, method=method)
    assert_solved(result, 1, 1)
    assert np.array(lower.points)[:, 0].max() <= 1 + 1e-9


def _blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def test_nested_and_threaded_solves(method):
    with threadpool_limits(2, "blas"):
        before, seen = _blas_threads(), []
        alone = solve_b(method=method)

        def nesting(x, y):
            if len(seen) < 3:
                seen.append((solve_b(method=method), _blas_threads()))
            return fu(x, y)

        results = [solve_b(nesting, method=method)]
        with ThreadPoolExecutor(4) as pool:
            results += pool.map(lambda _: solve_b(method=method), range(4))
        assert _blas_threads() == before and all(threads == before for _, threads in seen)
    for result in results + [inner for inner, _ in seen]:
        assert (result.x, result.xl, result.nfev, result.nfev_l) == (alone.x, alone.xl, alone.nfev, alone.nfev_l)


def test_user_functions_keep_the_users_floating_point_setting(method):
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        solve_b(lambda x, y: 1 / x[0], method=method)
