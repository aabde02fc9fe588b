import numpy as np
import pytest
from common import Recorder, assert_solved, both_methods, fl, fu, solve_b
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse import csr_array

from bilevel_dfo import LowerSolver, ReducedObjective, minimize_bilevel, minimize_robust, trust_region_dfo


@both_methods
@pytest.mark.parametrize("start", [0, 0.0, [0], (0.0,), np.zeros(1, int), np.zeros(1, np.float32), np.float32(0)])
def test_starts_of_any_type(method, start):
    result = solve_b(x0=start, y0=start, method=method)
    assert_solved(result, 0.5, 0.5)
    assert result.x.dtype == result.xl.dtype == np.float64
    assert result.x is result.xu


@both_methods
def test_objectives_may_return_arrays_and_overwrite_their_arguments(method):
    def vandal(function):
        def call(x, y):
            value = np.array([function(x, y)])
            x[:], y[:] = np.nan, np.nan
            return value

        return call

    x0, y0 = np.zeros(1), np.zeros(1)
    assert_solved(solve_b(vandal(fu), vandal(fl), x0, y0, method=method), 0.5, 0.5)
    assert x0[0] == y0[0] == 0


@pytest.mark.parametrize("args", [3.0, (3.0,)])
def test_args_reach_both_objectives(args):
    result = minimize_bilevel(lambda x, y, a: (x - a) ** 2 + y**2, lambda x, y, a: (y - x + a - 3) ** 2, 0, 0, args)
    assert_solved(result, 1.5, 1.5)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"x0": np.nan}, "x0u"),
        ({"y0": [[0, 0]]}, "x0l"),
        ({"x0": []}, "x0u"),
        ({"y0": "a"}, "x0l"),
        ({"x0": 1j}, "x0u"),
        ({"upper": 3}, "fu"),
        ({"method": "newton"}, "method"),
        ({"bounds": [(1, 0)]}, r"bounds\['upper'\]"),
        ({"bounds": {"lower": Bounds(1, 0)}}, r"bounds\['lower'\]"),
        ({"bounds": {"lower": [(0, 1), (0, 1)]}}, r"bounds\['lower'\].*1 entries"),
        ({"bounds": {"upper": [(0, np.nan)]}}, r"bounds\['upper'\].*NaN"),
        ({"bounds": {"upper": lambda x: [(0, 1)]}}, r"bounds\['upper'\]"),
        ({"bounds": {"lowr": [(0, 1)]}}, "bounds.*'lowr'"),
        ({"bounds": {"lower": lambda x: 3}}, r"bounds\['lower'\]"),
        ({"constraints": {"uper": []}}, "constraints.*'uper'"),
        ({"constraints": LinearConstraint([[1, 1]], 0, 1)}, r"constraints\['upper'\].*1 columns"),
        ({"constraints": {"lower": LinearConstraint([[1, 1, 1]], 0, 1)}}, r"constraints\['lower'\].*1 or 2 columns"),
        ({"constraints": {"coupling": LinearConstraint([[1]], 0, 1)}}, r"constraints\['coupling'\].*2 columns"),
        ({"constraints": {"lower": LinearConstraint([[1]], 1, 0)}}, r"constraints\['lower'\]"),
        ({"constraints": {"lower": lambda x: 3}}, r"constraints\['lower'\]"),
        ({"constraints": {"type": "less", "fun": abs}}, r"constraints\['upper'\].*'type'"),
        ({"tol": -1}, "tol"),
        ({"callback": 3}, "callback"),
        ({"options": [1]}, "options"),
        ({"options": {"maxfev": 0}}, "maxfev"),
        ({"options": {"maxfev_l": 2.5}}, "maxfev_l"),
        ({"options": {"search": "wide"}}, "search"),
        ({"options": {"rng": "a"}}, "rng"),
        ({"upper": lambda x: 0}, r"fu is called as fun\(xu, xl\)"),
        ({"lower": lambda x: x}, "fl is called as .* LowerSolver"),
        ({"options": {"inexact": "no"}}, "inexact"),
        ({"options": {"initial_tr_radius": 1e-3, "final_tr_radius": 1}}, "final_tr_radius"),
        ({"y0": np.zeros(301)}, "lower level has 301 variables; the limit is 300"),
    ],
)
def test_bad_input_is_named_before_any_evaluation(keywords, named):
    upper, lower = Recorder(fu), Recorder(fl)
    with pytest.raises((ValueError, TypeError), match=named):
        solve_b(**{"upper": upper, "lower": lower, **keywords})
    assert not upper.points and not lower.points


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: ReducedObjective(lambda x: 0, fl, 0)([0]), r"fu is called as fun\(xu, xl\)"),
        (lambda: ReducedObjective(fu, lambda x: x, 0)([0]), "fl is called as .* LowerSolver"),
        (lambda: trust_region_dfo(fu, [0]), r"fun is called as fun\(x\), but takes \(x, y\)"),
        (lambda: minimize_bilevel(lambda x: 0, LowerSolver(lambda x: 1 / 0), 0), r"fu is called as fun\(xu, xl\)"),
    ],
)
def test_every_entry_point_names_an_objective_with_the_wrong_arguments(call, text):
    with pytest.raises(TypeError, match=text):
        call()


def test_an_iterator_of_bounds_that_is_used_up_is_not_dropped_in_silence():
    bounds = zip([0], [0.2])
    assert_solved(solve_b(bounds=bounds), 0.2, 0.2)
    with pytest.warns(OptimizeWarning, match="bounds.* yields nothing"):
        solve_b(bounds=bounds)


@pytest.mark.parametrize("value", [None, [1.0, 2.0], "1", 1j])
@pytest.mark.parametrize(("level", "name"), [("upper", "fu"), ("lower", "fl")])
def test_bad_return_values_are_named(level, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        solve_b(**{level: lambda x, y: value})


def test_unknown_options_give_one_warning_with_the_nearest_names():
    with pytest.warns(OptimizeWarning, match="'max_fev'.*'maxfev'.*'reus'.*'reuse'") as caught:
        assert_solved(solve_b(options={"max_fev": 1, "reus": False}), 0.5, 0.5)
    assert len(caught) == 1
    assert caught[0].filename.endswith("common.py")


@both_methods
@pytest.mark.parametrize("matrix", [[[1.0]], [1.0], csr_array([[1.0]])])
def test_dense_and_sparse_constraints(method, matrix):
    assert_solved(solve_b(constraints=LinearConstraint(matrix, ub=0.25), method=method), 0.25, 0.25)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"constraints": {"coupling": LinearConstraint([[1, 1]], 0, 1)}}, "coupling"),
        ({"constraints": NonlinearConstraint(abs, 0, 1)}, "nonlinear upper"),
        ({"options": {"search": "global"}}, "global"),
    ],
)
def test_the_papers_method_refuses_by_name(keywords, named):
    with pytest.raises(ValueError, match=named):
        solve_b(method="conn-vicente", **keywords)


def test_robust_refuses_coupling():
    with pytest.raises(ValueError, match="coupling"):
        minimize_robust(fl, 0, 0, constraints={"coupling": LinearConstraint([[1, 1]], 0, 1)})


@pytest.mark.parametrize(
    ("level", "constraint"),
    [
        ("lower", {"type": "ineq", "fun": lambda y: y}),
        ("upper", {"type": "ineq", "fun": lambda x, y: x}),
        ("lower", lambda x, y: y),
    ],
)
def test_a_constraint_with_the_wrong_parameters_is_named(level, constraint):
    with pytest.raises(TypeError, match=rf"constraints\['{level}'\] is called as fun\(xu"):
        solve_b(constraints={level: constraint})
