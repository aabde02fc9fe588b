"""Runs with a `LowerSolver`, against closed forms and against SciPy's solvers on the exact reduced function."""

import pickle
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from common import Recorder
from hypothesis import given, settings
from hypothesis import strategies as st
from properties import QUICK
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, linprog, minimize, nnls
from scipy.sparse import csr_array

from benchmarks.own_solver import inner_iterations
from benchmarks.problems.handed import ridge
from bilevel_dfo import LowerSolver, ReducedObjective, Status, Terms, bilevel_method, minimize_bilevel

START = np.array([-0.3, -0.3])


def for_a_few(**strategies):
    """As `for_all`, for tests that take a whole run each."""
    draws = given(rng=st.integers(0, 2**32).map(np.random.default_rng), **strategies)
    return lambda test: settings(QUICK, max_examples=8)(draws(test))


def response(x):
    return np.r_[np.sin(x), x @ x / 4, np.cos(x[0] - x[-1])]


def fu(x, y):
    return np.sum((x - 1) ** 2) + np.sum((y - 0.3) ** 2)


def exact(**keywords):
    return minimize(lambda x: fu(x, response(x)), [0.5, 0.2], method="SLSQP", tol=1e-14, **keywords)


def solve(solver=response, upper=fu, x0=START, **keywords):
    return minimize_bilevel(upper, solver if isinstance(solver, LowerSolver) else LowerSolver(solver), x0, **keywords)


def assert_value(result, best, atol=1e-8):
    assert result.success, result.message
    assert result.fun == pytest.approx(best, abs=atol)


class Relaxation:
    """An iterative solver for `response`, which keeps its calls."""

    def __init__(self):
        self.calls, self.answers = [], []

    def __call__(self, x, x0=None, tol=1e-3):
        y = np.zeros(len(x) + 2) if x0 is None else x0.copy()
        while np.abs(gap := response(x) - y).max() > tol:
            y += 0.3 * gap
        self.calls.append((*x, tol))
        self.answers.append((x0, y))
        return y


def test_a_smooth_response_takes_few_solves_and_keeps_the_contract():
    solver, upper, box = Recorder(response), Recorder(fu), Bounds(-0.3, 0.6)
    result = solve(solver, upper, bounds={"upper": box, "lower": Bounds(-0.31, 1)})
    assert_value(result, exact(bounds=box).fun)
    np.testing.assert_array_equal(result.xl, response(result.x))
    assert result.fun == fu(result.x, result.xl) and np.isnan(result.fun_l)
    assert (result.nfev, result.nfev_l) == (len(upper.points), len(solver.points)) and result.nfev_l <= 20
    assert solver.has_no_repeats() and upper.has_no_repeats()
    assert np.min(upper.points) >= -0.31 and np.max(upper.points) <= 1 and np.max(solver.points) <= 0.6


def test_an_answer_outside_its_bounds_is_no_success():
    result = solve(bounds={"lower": lambda x: Bounds(-1, 0.1)})
    assert result.status is Status.INFEASIBLE and "bounds['lower']" in result.message and result.maxcv > 0.1


@for_a_few(n=st.integers(1, 4), unit=st.sampled_from([1e-4, 1, 1e4]))
def test_a_random_curved_response_in_any_units(rng, n, unit):
    a, target = rng.normal(size=(n + 3, n)), rng.uniform(-1, 1, n)

    def curve(x):
        return a @ x + 0.3 * np.sin(a @ x)

    box = Bounds(-3 * unit, 3 * unit)
    result = solve(
        lambda x: curve(x / unit) / unit, lambda x, y: np.sum((y * unit - curve(target)) ** 2), np.zeros(n), bounds=box
    )
    assert_value(result, 0, 1e-7)


@pytest.mark.slow
@for_a_few(n=st.integers(1, 3))
def test_a_random_linear_program_whose_value_is_the_leaders(rng, n):
    """Both levels then want the same, so one linear program gives the answer."""
    use, margin, price = rng.uniform(0.1, 1, (n, 6)), rng.uniform(1, 3, 6), rng.uniform(0.5, 2, n)
    joint = linprog(np.r_[price, -margin], np.c_[-np.eye(n), use], np.zeros(n), bounds=[(0, 9)] * n + [(0, 2)] * 6)
    follower = LowerSolver(lambda x: linprog(-margin, use, x, bounds=(0, 2)))
    assert_value(solve(follower, lambda x, y: price @ x - margin @ y, np.ones(n), bounds=Bounds(0, 9)), joint.fun, 1e-5)


@pytest.mark.slow
@for_a_few()
def test_success_on_a_random_quadratic_program_leaves_no_way_down(rng):
    a, push, target = rng.normal(size=(9, 6)), rng.normal(size=(9, 2)), rng.normal(size=6)

    def reduced(x):
        return np.sum((nnls(a, 1 + push @ x)[0] - target) ** 2) + 0.1 * x @ x

    result = solve(lambda x: nnls(a, 1 + push @ x)[0], lambda x, y: np.sum((y - target) ** 2) + 0.1 * x @ x)
    circle = 1e-3 * np.exp(2j * np.pi * np.arange(90) / 90)
    assert result.success and min(reduced(result.x + [z.real, z.imag]) for z in circle) > result.fun - 1e-7


def test_a_minimum_on_a_curved_kink():
    """A soft threshold, as in a lasso. The leader wants it shut, at the least weight."""
    result = solve(lambda x: np.maximum([2, 3] - np.exp(x), 0), lambda x, y: 3 * y.sum() + x @ x / 4)
    assert result.success
    np.testing.assert_allclose(result.x, np.log([2, 3]), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 13, 18])
@pytest.mark.parametrize("start", [START, 0 * START], ids=["beside", "on the floor"])
def test_noise_does_not_smooth_a_kinked_valley_into_a_minimum(seed, start):
    rng = np.random.default_rng(seed)

    def valley(x):
        return np.array([10 * abs(x[0] - 2 * x[1]), x.sum()]) + 1e-4 * rng.normal(size=2)

    result = solve(valley, lambda x, y: y[0] + 0.3 * (y[1] - 3) ** 2, start, options={"maxfev_l": 300})
    assert result.fun < 5e-3


def test_a_dip_beside_a_vertex_is_found():
    """The slopes of the three highest pieces enclose 0, yet a fourth leads down between them."""

    def vertex(x):
        return min(max(x[0], -x[0] + x[1], -x[0] - x[1]), 3 * abs(x[1]) - 0.5 * x[0])

    result = solve(vertex, lambda x, y: y[0], [-0.4, 0.1], bounds=Bounds(-1, 1))
    assert_value(result, -0.5, 1e-5)


def test_a_kink_in_an_entry_of_tiny_units():
    result = solve(
        lambda x: [1e6 * (x[0] + x[1]), 1e-4 * abs(x[0] - 2 * x[1])], lambda x, y: (y[0] / 1e6 - 1) ** 2 + 1e4 * y[1]
    )
    assert_value(result, 0, 1e-7)


@pytest.mark.parametrize(
    "valley",
    [lambda x: 1e6 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2, lambda x: x[0] * x[1] + (x @ x) ** 2 / 4 + 0.25],
    ids=["stiff", "saddle"],
)
def test_curvature_that_only_the_response_has_is_measured(valley):
    assert_value(solve(valley, lambda x, y: y[0], [0, 0]), 0, 1e-7)


@pytest.mark.parametrize("declare", [lambda terms: terms, float], ids=["declared", "undeclared"])
def test_kinks_in_fu(declare):
    result = solve(upper=lambda x, y: declare(Terms(0.1 * x @ x, absolute=y[:2] - 0.3)))
    assert_value(result, 0.2 * np.arcsin(0.3) ** 2, 1e-6)
    assert result.nfev_l <= 25


@pytest.mark.parametrize("lb", [-np.inf, 0.4])
def test_coupling_constraints(lb):
    row = LinearConstraint(csr_array([[0.0, 0, 1, 0, 1, 0]]), lb, 0.4)
    best = exact(constraints=NonlinearConstraint(lambda x: response(x)[[0, 2]].sum(), lb, 0.4))
    result = solve(constraints={"coupling": row})
    assert_value(result, best.fun, 1e-6)
    assert result.maxcv <= 1e-6


@pytest.mark.slow
def test_infeasible_and_unbounded():
    result = solve(constraints={"coupling": {"type": "ineq", "fun": lambda x, y: -1 - y[2]}})
    assert result.status is Status.INFEASIBLE and result.maxcv == pytest.approx(1, abs=0.01)
    assert solve(lambda x: 2 * x, lambda x, y: -y.sum()).status is Status.UNBOUNDED


@pytest.mark.parametrize("beyond", [lambda x: None, lambda x: response(x) + 3], ids=["fails", "jumps"])
def test_an_edge_is_followed_to_the_best_point_on_it(beyond):
    result = solve(lambda x: response(x) if x @ [1, 2] <= 0.1 else beyond(x))
    assert_value(result, exact(constraints=LinearConstraint([1, 2], ub=0.1)).fun, 2e-4)
    assert "edge" in result.message


def test_scattered_failures_make_no_edge():
    result = solve(lambda x: response(x) if hash(tuple(x.tolist())) % 8 else None)
    assert_value(result, exact().fun)


@pytest.mark.parametrize(
    ("solver", "atol"),
    [
        (lambda: lambda x, rng=np.random.default_rng(0): response(x) + 1e-3 * rng.normal(size=4), 5e-3),  # noqa: B008
        (lambda: lambda x: response(x).round(3), 5e-3),
        (lambda: lambda x: response(x).astype(np.float32), 1e-6),
        (Relaxation, 1e-4),
        (lambda: LowerSolver(Relaxation(), warm_start=True), 5e-3),  # it hands close predictions straight back
    ],
    ids=["random", "printed", "single", "cut short", "cut short and warm"],
)
def test_the_solvers_error_does_not_stop_the_run_early(solver, atol):
    result = solve(solver())
    assert result.success and fu(result.x, response(result.x)) <= exact().fun + atol


@pytest.mark.parametrize("options", [{}, {"maxfev_l": 1}, {"maxfev_l": 9}, {"maxfev": 30}, {"maxiter": 2}])
def test_tolerances_start_loose_and_the_returned_answer_is_tight(options):
    solver = Relaxation()
    result = solve(LowerSolver(solver, warm_start=True, tol=(1e-2, 1e-10)), options=options)
    assert result.success == (not options) and result.nfev_l <= options.get("maxfev_l", 42)
    assert solver.answers[0][0] is None and len(set(solver.calls)) == len(solver.calls) == result.nfev_l
    assert all(1e-10 <= call[-1] <= 1e-2 for call in solver.calls) and (
        solver.calls[0][-1] == 1e-2 or result.nfev_l == 1
    )
    np.testing.assert_array_equal(result.xl, solver.answers[solver.calls.index((*result.x, 1e-10))][1])
    assert options or result.fun == pytest.approx(exact().fun, abs=1e-8)


def test_a_tolerance_that_the_solver_cannot_meet_is_named():
    result = solve(LowerSolver(lambda x, tol: Relaxation()(x, tol=tol) if tol > 1e-6 else None, tol=(1e-2, 1e-12)))
    assert not result.success and "tightest tol" in result.message and result.fun < exact().fun + 0.1


def test_inexact_and_reuse_can_be_turned_off():
    solver, first = Relaxation(), np.ones(4)
    solve(LowerSolver(solver, warm_start=True, tol=(1, 1e-9)), x0l=first, options={"inexact": False, "reuse": False})
    assert {call[-1] for call in solver.calls} == {1e-9} and all((x0 == first).all() for x0, _ in solver.answers)


def test_warm_starts_and_loose_tolerances_save_two_thirds_of_the_inner_iterations():
    p = ridge(6, 60, 0)
    (cold, best), (warm, fun) = inner_iterations(p), inner_iterations(p, warm_start=True, tol=(1e-2, 1e-11))
    assert warm <= cold / 3 and fun == pytest.approx(best, abs=1e-7)


def test_workers_and_checkpoints_change_nothing(tmp_path):
    follower, path = LowerSolver(Relaxation(), warm_start=True, tol=(1e-2, 1e-10)), tmp_path / "run.db"
    serial = solve(follower)
    with ThreadPoolExecutor(2) as threads:
        for workers in (2, threads.map):  # fu stays here, so it need not be picklable
            np.testing.assert_array_equal(
                solve(follower, lambda x, y: fu(x, y), options={"workers": workers}).x, serial.x
            )
    follower.solve.calls.clear()
    assert solve(follower, options={"checkpoint": path, "maxfev_l": 10}).status is Status.MAXFEV_L
    resumed = solve(follower, options={"checkpoint": path})
    np.testing.assert_array_equal(resumed.x, serial.x)
    assert resumed.nfev_l == serial.nfev_l >= len(follower.solve.calls) - 1  # the cut run ended with a tight solve


def hangs_on_the_left(x):
    return time.sleep(60) if x[0] < -0.25 < x[1] else response(x)


@pytest.mark.slow
def test_a_solve_that_overruns_is_a_failed_point():
    with pytest.warns(OptimizeWarning, match="solve overran"):
        result = solve(hangs_on_the_left, options={"timeout": 1})
    assert_value(result, exact().fun)


def test_a_checkpoint_serves_a_run_with_other_options(tmp_path):
    path = tmp_path / "run.db"
    cut = solve(options={"checkpoint": path, "maxfev_l": 8})
    with pytest.warns(OptimizeWarning, match="goes on from the best stored"):
        result = solve(options={"checkpoint": path, "initial_tr_radius": 0.2})
    assert result.success and result.history[0].fun <= cut.fun


def test_the_global_search():
    keywords = {"upper": lambda x, y: 0.05 * x @ x - y[0], "x0": [4.2], "bounds": Bounds(-4, 5)}
    assert solve(lambda x: np.cos(3 * x), **keywords, options={"initial_tr_radius": 0.1}).fun > -0.9
    result = solve(lambda x: np.cos(3 * x), **keywords, options={"initial_tr_radius": 0.1, "search": "global"})
    assert_value(result, -1)
    assert len(result.solutions) >= 3


def test_as_a_method_of_minimize():
    method = bilevel_method(LowerSolver(lambda x, k: k * x), bounds={"lower": Bounds(-9, 9)})
    result = minimize(lambda x, y, k: (x[0] - k) ** 2 + y[0] ** 2, [0], args=(2,), method=method)
    np.testing.assert_allclose([result.x, result.xl], [[0.4], [0.8]], atol=1e-6)


def test_as_a_reduced_objective():
    solver, limit = Relaxation(), LinearConstraint([0, 0, 1, 0, 0, 0], ub=0.8)
    follower = LowerSolver(solver, warm_start=True, tol=(1e-2, 1e-12))
    reduced = ReducedObjective(fu, follower, bounds=Bounds(-2, 2), constraints={"coupling": limit})
    assert reduced(START) == reduced(START) == pytest.approx(fu(START, response(START)))
    assert reduced([1.5, 0]) == reduced([0, 3]) == np.inf and reduced.nfev_l == len(solver.calls) == 2
    np.testing.assert_array_equal(solver.answers[1][0], reduced.solve(START).xl)
    assert pickle.loads(pickle.dumps(reduced))([0, 0]) == pytest.approx(fu(np.zeros(2), response(np.zeros(2))))


def test_the_longest_answer_takes_a_few_copies_of_memory_for_each_solve():
    s = np.linspace(0, 1, 100_000)
    tracemalloc.start()
    try:
        result = solve(
            lambda x: np.exp(x[0] * s) + x[1],
            lambda x, y: np.mean((y - np.exp(s)) ** 2),
            bounds={"lower": Bounds(-9, 9)},
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_value(result, 0)
    assert peak < 6 * s.nbytes * result.nfev_l
