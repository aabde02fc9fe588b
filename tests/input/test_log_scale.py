"""Variables that are searched by ratios. Each problem is a bowl in the logarithms, so its answer is a closed form."""

import numpy as np
import pytest
from hypothesis import strategies as st
from properties import for_all
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize

from bilevel_dfo import LowerSolver, Terms, bilevel_method, minimize_bilevel, minimize_robust, trust_region_dfo
from bilevel_dfo._problem.coordinates import Coordinates
from bilevel_dfo._subproblem.polytope import Polytope

BEST, START, MASK = np.array([3e-7, 2.0, 4e5]), np.array([0.3, 0.5, 7.0]), [True, False, True]


def errors(x):
    return np.array([np.log(x[0] / BEST[0]), x[1] - BEST[1], np.log(x[2] / BEST[2])])


def square(x, y):
    return y @ y


ROUTES = {
    "single": lambda e, **k: trust_region_dfo(lambda x: e(x) @ e(x), START, **k),
    "terms": lambda e, **k: trust_region_dfo(lambda x: Terms(squares=e(x)), START, **k),
    "function": lambda e, **k: minimize_bilevel(square, lambda x, y: np.sum((y - e(x)) ** 2), START, np.ones(3), **k),
    "solver": lambda e, **k: minimize_bilevel(square, LowerSolver(e), START, **k),
    "scenarios": lambda e, **k: minimize_robust(
        lambda x, p: e(x) @ e(x) + p[0], START, None, scenarios=[[0], [-1]], **k
    ),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("bounds", [None, Bounds([1e-9, -5, 1], [1, 5, 1e9])])
def test_the_answer_has_a_relative_accuracy(route, bounds):
    seen = []
    result = ROUTES[route](errors, log_scale=MASK, bounds=bounds, callback=seen.append)
    assert result.success and result.x == pytest.approx(BEST, rel=1e-4)
    assert np.array_equal(seen[-1], result.x) and result.history[-1].x == pytest.approx(BEST, rel=1e-2)


@pytest.mark.parametrize("route", ROUTES)
def test_the_start_and_the_bounds_are_exact(route):
    bounds, calls = Bounds([1.1e-3, -5, 0.7], [0.9, 5, 1234.567]), []
    result = ROUTES[route](lambda x: errors(calls.append(x.copy()) or x), log_scale=MASK, bounds=bounds)
    assert result.success and result.x[0] == 1.1e-3 and result.x[2] == 1234.567
    assert np.array_equal(calls[0], START) and (bounds.lb <= calls).all() and (calls <= bounds.ub).all()


@pytest.mark.parametrize("route", ROUTES)
def test_constraints_see_the_users_values(route):
    product = NonlinearConstraint(lambda x: x[0] * x[2], 1.2, np.inf, jac=lambda x: [x[2], 0, x[0]])
    result = ROUTES[route](errors, log_scale=MASK, constraints=[product, LinearConstraint([0, 1, 0], ub=1)])
    assert result.success and result.x == pytest.approx([BEST[0] * 10**0.5, 1, BEST[2] * 10**0.5], rel=1e-3)


def test_through_scipy():
    options, method = {"log_scale": MASK}, bilevel_method(LowerSolver(errors))
    for result in (
        minimize(lambda x: errors(x) @ errors(x), START, method=trust_region_dfo, options=options),
        minimize(square, START, method=method, options=options),
        minimize(square, START, method=bilevel_method(LowerSolver(errors), log_scale=MASK)),
    ):
        assert result.success and result.x == pytest.approx(BEST, rel=1e-4)


def test_a_global_search_covers_all_decades():
    def wells(x, y):
        return min(y[0] ** 2, (y[0] + 14) ** 2 - 1)

    result = minimize_bilevel(
        wells, LowerSolver(np.log), 2.0, bounds=[(1e-8, 10)], log_scale=True, options={"search": "global"}
    )
    assert result.success and result.x == pytest.approx(np.exp(-14), rel=1e-3)


def test_a_checkpoint_resumes_without_a_repeated_call(tmp_path):
    calls, options = [], {"checkpoint": tmp_path / "run.db"}
    solver = LowerSolver(lambda x: errors(calls.append(x.tobytes()) or x))
    minimize_bilevel(square, solver, START, log_scale=MASK, options=options | {"maxfev_l": 5})
    result = minimize_bilevel(square, solver, START, log_scale=MASK, options=options)
    assert result.success and len(set(calls)) == len(calls) == result.nfev_l


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"log_scale": [True, False]}, ValueError, "log_scale must have one entry"),
        ({"log_scale": "yes"}, TypeError, "log_scale must be"),
        ({"log_scale": [0, 2, 0]}, TypeError, "log_scale must be"),
        ({"log_scale": MASK, "bounds": Bounds([1e-3, 0, 0], 9)}, ValueError, "variable 2 has"),
        ({"log_scale": MASK, "constraints": LinearConstraint([0, 1, 1], ub=9)}, ValueError, "Variable 2.*Nonlinear"),
        (
            {"log_scale": MASK, "constraints": {"coupling": LinearConstraint(np.eye(6)[0], ub=9)}},
            ValueError,
            "Variable 0",
        ),
    ],
)
@pytest.mark.parametrize("route", ["function", "solver"])
def test_bad_input_is_named(route, keywords, error, text):
    with pytest.raises(error, match=text):
        ROUTES[route](errors, **keywords)


def test_a_start_of_zero_is_named():
    with pytest.raises(ValueError, match="variable 1 starts at 0"):
        trust_region_dfo(np.sum, [1, 0], log_scale=True)


@pytest.mark.parametrize(("log_scale", "is_suggested"), [(None, True), (MASK, False)])
def test_wide_bounds_bring_the_suggestion(log_scale, is_suggested):
    result = ROUTES["single"](errors, log_scale=log_scale, bounds=Bounds([1e-9, -5, 1], [1, 5, 1e9]), maxfev=5)
    assert ("log_scale" in result.message) == is_suggested


@for_all(size=st.sampled_from([1e-6, 1, 30]))
def test_a_point_that_was_called_is_found_again(rng, size):
    starts = 10 ** rng.uniform(-9, 9, 3)
    coordinates = Coordinates(np.array([0.5, 1, 4]), np.zeros(3), Polytope.everywhere(3), [0, 1, 2], starts, [])
    x = coordinates.to_user(size * rng.uniform(-1, 1, 3))
    assert np.array_equal(coordinates.to_user(coordinates.from_user(x)), x)


def test_a_logarithm_that_runs_off_is_no_success():
    result = trust_region_dfo(lambda x: np.log(x[0]), [1.0], log_scale=True)
    assert not result.success and "Give it a bound" in result.message


def test_log_scale_among_the_options_is_pointed_out():
    with pytest.warns(OptimizeWarning, match="'log_scale' .it is a keyword argument"):
        minimize_bilevel(lambda x, y: y @ y, LowerSolver(np.log), [2.0], options={"log_scale": True})
