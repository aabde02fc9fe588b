"""What a `LowerSolver` takes, what it refuses, and what its `solve` may return."""

from types import SimpleNamespace

import numpy as np
import pytest
from common import assert_solved, fl, fu
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

from bilevel_dfo import LowerSolver, Status, minimize_bilevel


def solve_with(solve, x0l=None, **keywords):
    return minimize_bilevel(fu, LowerSolver(solve), 0, x0l, **keywords)


@pytest.mark.parametrize(
    ("solve", "fun_l"),
    [
        (lambda x: x, np.nan),
        (lambda x: float(x[0]), np.nan),
        (lambda x: [x[0]], np.nan),
        (lambda x: OptimizeResult(x=x, fun=7, success=True), 7),
        (lambda x: OptimizeResult(x=x, fun=np.zeros(3)), np.nan),  # residuals, as from least_squares
        (lambda x: SimpleNamespace(x=x), np.nan),
        (lambda x: {"x": x, "fun": np.array([2.0])}, 2),
    ],
)
def test_the_forms_of_an_answer(solve, fun_l):
    result = solve_with(solve)
    assert_solved(result, [0.5], [0.5], atol=1e-6)
    np.testing.assert_equal(result.fun_l, fun_l)


@pytest.mark.parametrize("none", [None, np.nan, [np.inf], OptimizeResult(x=[0], success=False), OptimizeResult(x=None)])
def test_the_forms_of_no_answer(none):
    assert_solved(solve_with(lambda x: none if x[0] < 0.1 else x), [0.5], [0.5])
    result = solve_with(lambda x: none)
    assert result.status is Status.EVALUATION_FAILED and np.isnan(result.xl).all() and result.nfev == 0
    assert "returns None counts as failed" in result.message


@pytest.mark.parametrize(
    ("solve", "keywords", "text"),
    [
        (lambda x: np.ones(1 + (x[0] != 0)), {}, "solve returned 2 entries, against 1 in its earlier answers"),
        (lambda x: x, {"x0l": [0, 0]}, "solve returned 1 entries, against 2 in x0l"),
        (lambda x: x[None], {}, r"solve must return a 1-D array.*\(1, 1\)"),
        (lambda x: [], {}, "solve must return a 1-D array"),
        (lambda x: np.ones(100_001), {}, "solve must return .* to 100,000 entries"),
        (lambda x: "done", {}, "what solve returns"),
        (fl, {}, r"solve is called as solve\(xu\), but takes \(x, y\)"),
        (lambda x: x, {"args": (1,)}, r"solve is called as solve\(xu, \*args\)"),
        (lambda x: x, {"constraints": {"lower": LinearConstraint([1], 0)}}, r"constraints\['lower'\].*inside solve"),
        (lambda x: x, {"constraints": {"coupling": LinearConstraint([1], 0)}}, r"coupling.*2 columns, not 1"),
        (lambda x: x, {"bounds": {"lower": Bounds([0, 0], 1)}}, r"bounds\['lower'\], on what solve returns"),
        (lambda x: x, {"method": "conn-vicente"}, "does not take a LowerSolver"),
        (lambda x: x, {"options": {"final_tr_radius_l": 1e-6}}, "final_tr_radius_l"),
    ],
)
def test_bad_input_is_named(solve, keywords, text):
    with pytest.raises((TypeError, ValueError), match=text):
        solve_with(solve, **keywords)


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"solve": 3}, "solve must be callable"),
        ({"warm_start": [0.0]}, "warm_start must be True or False"),
        *(({"tol": tol}, r"tol must be \(loosest, tightest\)") for tol in (1e-6, (1e-8, 1e-2), (1, 0), (np.inf, 1))),
        ({"warm_start": True}, r"solve\(xu, x0=...\)"),
        ({"tol": (1e-2, 1e-8)}, r"solve\(xu, tol=...\)"),
    ],
)
def test_a_bad_solver_is_named(keywords, text):
    with pytest.raises((TypeError, ValueError), match=text):
        minimize_bilevel(fu, LowerSolver(**{"solve": lambda x: x} | keywords), 0)


def test_moving_bounds_that_cross_on_the_way_do_not_end_the_run():
    bounds = {"lower": [lambda x: Bounds(x - 1, 9), lambda x: Bounds(-9, 1)]}  # they cross for x > 2
    assert_solved(minimize_bilevel(fu, LowerSolver(lambda x: x), 3, bounds=bounds), [0.5], [0.5])


@pytest.mark.parametrize("floor", [Bounds(2, 3), lambda x: Bounds(2, 3)])
def test_no_answer_meets_bounds_that_cross(floor):
    result = solve_with(lambda x: [1.0], bounds={"lower": [floor, Bounds(0, 1)]})
    assert (result.status, result.maxcv) == (Status.INFEASIBLE, 1) and "bounds['lower']" in result.message


def test_a_plain_fl_is_pointed_to_lower_solver():
    with pytest.raises(TypeError, match="x0l is needed"):
        minimize_bilevel(fu, fl, 0)
    with pytest.raises(ValueError, match=r"fl must return a scalar.*LowerSolver"):
        minimize_bilevel(fu, lambda x, y: np.r_[x, x], 0, [0, 0])
