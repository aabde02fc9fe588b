"""The solvers inside SciPy, lmfit and statsmodels, and the reduced function inside other optimisers."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy
from common import Recorder, assert_solved, fl, fu, solve_b
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    approx_fprime,
    basinhopping,
    differential_evolution,
    dual_annealing,
    minimize,
    minimize_scalar,
    rosen,
    rosen_der,
    rosen_hess,
    shgo,
)

from bilevel_dfo import ReducedObjective, Status, bilevel_method, trust_region_dfo


def needs_scipy(version):
    return pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < version, reason=f"needs SciPy {version}")


callable_polish = needs_scipy("1.17.0")


def bowl(x, centre=1.0):
    return np.sum((x - centre) ** 2)


def wells(x):
    """Local minima near -1 and at 1, where the value is 0."""
    return (x[0] ** 2 - 1) ** 2 + 0.1 * (x[0] - 1) ** 2


def leader(x, y):
    return bowl(x) + y @ y


def follower(x, y):
    """Its answer is arcsinh(x)."""
    return np.sum(np.cosh(y) - x * y)


def exact(x):
    return leader(x, np.arcsinh(x))


BEST = minimize_scalar(lambda t: exact(np.array([t])), tol=1e-12).x


def assert_within(recorder, lb, ub):
    first = np.array(recorder.points)[:, 0]
    assert lb <= first.min() and first.max() <= ub


@pytest.fixture(params=["trust_region_dfo", "bilevel_method"])
def run(request):
    """`minimize` with either method, on a recorded function whose minimum is at 0.5."""
    is_single = request.param == "trust_region_dfo"
    objective = Recorder(partial(bowl, centre=0.5) if is_single else fu)
    call = partial(minimize, objective, method=trust_region_dfo if is_single else bilevel_method(fl, 0))
    call.objective, call.method = objective, call.keywords["method"]
    return call


# What minimize does to any method


@pytest.mark.parametrize("dtype", [np.float32, np.float64, int])
def test_the_start_may_have_any_type_and_is_left_alone(run, dtype):
    x0 = np.array([3], dtype)
    result = run(x0)
    assert result.success and result.x.dtype == np.float64 and result.x == pytest.approx([0.5], abs=1e-4)
    assert x0[0] == 3 and not np.shares_memory(x0, result.x)
    assert result.nfev == len(run.objective.points) and run.objective.has_no_repeats()


def test_derivatives_are_ignored(run):
    def never(*_):
        pytest.fail("a derivative was called")

    assert_array_equal(run([3], jac=never, hess=never, hessp=never).x, run([3], jac="3-point").x)


def test_keywords_of_a_later_scipy_pass_in_silence_unless_they_are_set(run):
    assert run.method(run.objective, [3], new_keyword=None).success
    with pytest.warns(OptimizeWarning, match="'maxfevs'.*'maxfev'") as caught:
        assert run([3], options={"maxfevs": 3}).success
    assert len(caught) == 1


@pytest.mark.parametrize(
    "limit",
    [
        {"bounds": [(0.75, None)]},
        {"bounds": Bounds(0.75, 2)},
        {"bounds": np.array([[0.75, 0.75]])},
        {"constraints": LinearConstraint([[4]], lb=3)},
        {"constraints": [NonlinearConstraint(lambda x: x[0] ** 3, 0.75**3, np.inf)]},
        {"constraints": {"type": "ineq", "fun": lambda x, side: x - side, "args": (0.75,)}},
        {"constraints": ({"type": "eq", "fun": lambda x: x - 0.75},)},
    ],
    ids=["pairs", "Bounds", "fixed", "linear", "nonlinear", "dict", "tuple of dicts"],
)
def test_bounds_and_constraints_in_scipys_forms(run, limit):
    result = run([3], **limit)
    assert result.success and result.x == pytest.approx([0.75], abs=1e-6) and result.maxcv < 1e-6


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"bounds": [(0, 1)] * 2}, ValueError, "bounds.*1 entries"),
        ({"bounds": [(1, 0)]}, ValueError, "bounds.*no value lies between"),
        ({"constraints": LinearConstraint([[1, 1]], 0)}, ValueError, "constraints.*1 columns"),
        ({"constraints": 3}, TypeError, "constraints.*not int"),
        ({"callback": 3}, TypeError, "callback must be callable"),
        ({"tol": -1}, ValueError, "tol must be non-negative"),
        ({"options": {"maxiter": "many"}}, TypeError, "maxiter must be a number"),
        ({"x0": [np.nan]}, ValueError, "x0 must be finite"),
    ],
)
def test_what_minimize_passes_unchecked_is_refused_by_name(run, keywords, error, text):
    with pytest.raises(error, match=text):
        run(**{"x0": [3]} | keywords)
    assert not run.objective.points


@pytest.mark.parametrize(("option", "count"), [("maxfev", "nfev"), ("maxiter", "nit")])
def test_budgets_arrive_as_keywords(run, option, count):
    result = run([30], options={option: 1})
    assert not result.success and result.status is Status[option.upper()] and result[count] == 1
    assert f"Raise {option}" in result.message


def test_callbacks_in_both_forms(run):
    points, results = [], []
    result = run([3], callback=lambda xk: points.append(xk))
    run([3], callback=lambda intermediate_result: results.append(intermediate_result))
    assert_array_equal(points, [seen.x for seen in results])
    assert_array_equal([points[0], points[-1]], [[3], result.x])
    assert results[-1].fun == result.fun and ("xl" in results[-1]) == ("xl" in result)


def test_a_callback_can_stop_the_run(run):
    def stop(xk):
        raise StopIteration

    result = run([3], callback=stop)
    assert (result.success, result.status, result.message) == (False, 99, "`callback` raised `StopIteration`.")


def test_basinhopping_may_start_a_search_outside_the_bounds(run):
    keywords = {"method": run.method, "bounds": [(0.6, 1)]}
    result = basinhopping(run.objective, [5], niter=3, stepsize=4, minimizer_kwargs=keywords, rng=0)
    assert result.x == pytest.approx([0.6]) and result.minimization_failures == 0
    assert result.nfev == len(run.objective.points)
    assert_within(run.objective, 0.6, 1)


def test_shgo_takes_no_callable_method(run):
    """If SciPy lifts this limit, so should docs/scipy-pipelines.md."""
    with pytest.raises(AttributeError, match="lower"):
        shgo(run.objective, [(0, 1)], minimizer_kwargs={"method": run.method})


# bilevel_method


def test_bilevel_method_is_minimize_bilevel_and_keeps_no_state():
    method, direct = bilevel_method(fl, 0), solve_b()
    for each in (method, method, pickle.loads(pickle.dumps(method))):
        result = minimize(fu, [0], method=each)
        assert_solved(result, 0.5, 0.5)
        assert (result.fun, result.nfev, result.nfev_l) == (direct.fun, direct.nfev, direct.nfev_l)


def test_args_reach_both_levels():
    method = bilevel_method(lambda x, y, a: (y[0] - a * x[0]) ** 2, 0)
    assert_solved(minimize(lambda x, y, a: (x[0] - a) ** 2 + y[0] ** 2, [0], args=2, method=method), 0.4, 0.8)


def test_scipys_bounds_and_constraints_add_to_the_methods_own():
    method = bilevel_method(
        lambda x, y: (y[0] - x[0]) ** 2,
        0,
        bounds={"upper": [(None, 0.9), *[(None, None)] * 3], "lower": lambda x: [(None, x[0] - 1)]},
        constraints={"upper": LinearConstraint([0, 1, 0, 0], ub=0.8)},
    )
    bounds, row = [(0, 2), (0, 2), (0, 0.7), (0, 2)], LinearConstraint([0, 0, 0, 1], ub=0.6)
    result = minimize(leader, np.zeros(4), method=method, bounds=bounds, constraints=row)
    assert_solved(result, [0.9, 0.8, 0.7, 0.6], -0.1)


def test_scipys_options_override_the_methods_own():
    method = bilevel_method(fl, 0, options={"maxiter": 0})
    assert minimize(fu, [3], method=method).status is Status.MAXITER
    assert minimize(fu, [3], method=method, options={"maxiter": 100}).success


def test_basinhopping_finds_the_leaders_best_basin():
    keywords = {"method": bilevel_method(fl, 0)}
    result = basinhopping(lambda x, y: wells(y), [-1], niter=4, stepsize=3, minimizer_kwargs=keywords, rng=0)
    assert_solved(result.lowest_optimization_result, 1, 1)


def test_jac_true_is_refused_since_scipy_then_caches_by_xu_alone():
    with pytest.raises(ValueError, match="jac=True"):
        minimize(lambda x, y: (fu(x, y), 2 * (x - 1)), [0], jac=True, method=bilevel_method(fl, 0))


@pytest.mark.parametrize("make", [bilevel_method, partial(ReducedObjective, fu)], ids=["method", "reduced"])
@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"fl": 1}, TypeError, "fl must be callable"),
        ({"x0l": []}, ValueError, "x0l must be"),
        ({"options": [1]}, TypeError, "options must be a mapping"),
        ({"bounds": {"inner": None}}, ValueError, "bounds has the unknown level 'inner'"),
        ({"constraints": {"inner": ()}}, ValueError, "constraints has the unknown level 'inner'"),
    ],
)
def test_a_bad_follower_is_refused_at_once(make, keywords, error, text):
    with pytest.raises(error, match=text):
        make(**{"fl": fl, "x0l": 0} | keywords)


# trust_region_dfo


def test_the_single_level_result_has_no_follower(capsys):
    result = minimize(rosen, [-1.2, 1], method=trust_region_dfo, jac=rosen_der, hess=rosen_hess, options={"disp": True})
    assert_allclose(result.x, 1, atol=1e-6)
    assert (result.fun, result.status, result.message) == (rosen(result.x), 0, "Converged.")
    assert set(result) == {"x", "fun", "success", "status", "message", "maxcv", "nit", "nfev", "history"}
    assert len(result.history) == result.nit and "xl" not in result.history[0]
    table = capsys.readouterr().out
    assert "nfev" in table and "nfev_l" not in table + repr(result)


@pytest.mark.parametrize("cap", [1, 2, 3, 5, 8, 13, 20, 30, 45, 60, 80])
def test_a_capped_single_level_run_returns_the_lowest_value_that_it_has_seen(cap):
    fun = Recorder(rosen)
    result = trust_region_dfo(fun, [-1.2, 1], maxfev=cap)
    assert result.status == Status.MAXFEV and result.nfev == len(fun.points) <= cap
    assert result.fun == rosen(result.x) == min(map(rosen, fun.points))


def test_tol_trades_accuracy_for_calls():
    rough, fine = (trust_region_dfo(lambda x: np.sum((x - 1) ** 4), [3.3, -2], tol=tol) for tol in (1e-1, 1e-8))
    assert rough.nfev < fine.nfev and fine.fun < rough.fun


def test_args_and_jac_true_on_one_level():
    result = minimize(lambda x, c: (bowl(x, c), 2 * (x - c)), [0, 0], args=2, jac=True, method=trust_region_dfo)
    assert_allclose(result.x, 2, atol=1e-6)


FAILURES = pytest.mark.parametrize(
    ("fun", "keywords", "status"),
    [
        (lambda x: x[0], {}, Status.UNBOUNDED),
        (lambda x: np.nan, {}, Status.EVALUATION_FAILED),
        (bowl, {"bounds": [(0, 1)], "constraints": LinearConstraint([[1]], lb=2)}, Status.INFEASIBLE),
        (bowl, {"constraints": NonlinearConstraint(lambda x: x @ x, -2, -1)}, Status.INFEASIBLE),
    ],
    ids=["unbounded", "failing", "linear", "nonlinear"],
)


@FAILURES
def test_single_level_failures_have_their_status(fun, keywords, status):
    result = trust_region_dfo(fun, [0], **keywords)
    assert not result.success and result.status is status


@FAILURES
def test_single_level_messages_name_no_level(fun, keywords, status):
    assert "level" not in trust_region_dfo(fun, [0], **keywords).message


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"fun": 1}, TypeError, "^fun must be callable"),
        ({"fun": lambda x: x}, ValueError, "^fun must return a scalar"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "^bounds: "),
        ({"maxfev_l": 10}, ValueError, "'maxfev_l'.*no lower level"),
        ({"search": "global"}, ValueError, "search='global'"),
    ],
)
def test_single_level_errors_use_the_callers_names(keywords, error, text):
    with pytest.raises(error, match=text):
        trust_region_dfo(**{"fun": bowl, "x0": [0, 0]} | keywords)


def test_an_exception_leaves_scipy_with_the_best_point():
    def crashing(x):
        return bowl(x) if x[0] > 2 else 1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        minimize(crashing, [30], method=trust_region_dfo)
    best = caught.value.bilevel_result
    assert best.fun == bowl(best.x) and best.status is Status.INTERRUPTED


def test_dual_annealing_with_its_bounds_repeated():
    objective, bounds = Recorder(wells), [(-2, 0.9)]
    keywords = {"method": trust_region_dfo, "bounds": bounds}
    result = dual_annealing(objective, bounds, maxiter=10, minimizer_kwargs=keywords, rng=0)
    assert result.x == 0.9 and result.nfev == len(objective.points)
    assert_within(objective, -2, 0.9)


def test_dual_annealing_keeps_its_bounds_to_itself():
    objective = Recorder(bowl)
    result = dual_annealing(objective, [(-2, 0)], maxiter=2, minimizer_kwargs={"method": trust_region_dfo}, rng=0)
    assert result.x <= 0 < np.max(objective.points)


def test_dual_annealing_can_trust_a_search_that_did_not_succeed():
    keywords = {"method": trust_region_dfo, "bounds": [(-2, 2)] * 2, "options": {"maxfev": 8}}
    result = dual_annealing(rosen, keywords["bounds"], maxiter=5, minimizer_kwargs=keywords, rng=0)
    assert result.fun == rosen(result.x)


def evolve(fun, bounds, **keywords):
    """So few generations that the accuracy is the polish's."""
    return differential_evolution(fun, bounds, **{"maxiter": 2, "popsize": 5, "rng": 0} | keywords)


@callable_polish
@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"bounds": [(-2, 0.1 + 0.2), (-2, 2)]}, [0.3, 1]),
        ({"bounds": [(0.7, 0.7), (-2, 2)]}, [0.7, 1]),
        ({"bounds": [(0.6, 1.4), (-2, 2)], "integrality": [True, False]}, [1, 1]),
        ({"bounds": [(-2, 2)] * 2, "constraints": Bounds(-2, [0.5, 2])}, [0.5, 1]),
        ({"bounds": [(-2, 2)] * 2, "constraints": LinearConstraint([1, 1], ub=1)}, [0.5, 0.5]),
        ({"bounds": [(-1, 1)] * 2, "constraints": NonlinearConstraint(lambda x: x @ x, 0, 1)}, [0.5**0.5] * 2),
    ],
    ids=["on a bound", "fixed", "integer", "Bounds as a constraint", "linear", "nonlinear"],
)
def test_differential_evolution_keeps_the_polished_point(keywords, expected):
    result = evolve(bowl, polish=trust_region_dfo, **keywords)
    assert_allclose(result.x, expected, atol=1e-6)
    assert result.get("maxcv", 0) < 1e-9


@pytest.fixture
def decay():
    lmfit = pytest.importorskip("lmfit")
    t = np.linspace(0, 4, 30)
    data = 3 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.02, len(t))
    parameters = lmfit.create_params(height=1, rate={"value": 0.2, "min": 0, "max": 5})
    return lmfit.Minimizer(lambda p: p["height"] * np.exp(-p["rate"] * t) - data, parameters)


def test_lmfit_agrees_with_its_own_least_squares(decay):
    lmfit = pytest.importorskip("lmfit")
    expected = decay.leastsq()
    result = decay.scalar_minimize(method=trust_region_dfo)
    assert result.success and result.message == "Converged."
    assert result.params.valuesdict() == pytest.approx(expected.params.valuesdict(), rel=1e-5)
    assert result.chisqr == pytest.approx(expected.chisqr)
    assert "height" in lmfit.fit_report(result)  # the keys that lmfit copies have overwritten nothing that it needs


def test_lmfit_can_abort_the_search(decay):
    result = decay.scalar_minimize(method=trust_region_dfo, max_nfev=10)
    assert result.aborted and not result.success


def test_lmfits_front_door_fails_loudly_and_runs_no_other_method(decay):
    with pytest.raises(AttributeError, match="lower"):
        decay.minimize(method=trust_region_dfo)


def test_statsmodels_agrees_with_its_own_newton_method(capsys):
    discrete = pytest.importorskip("statsmodels.discrete.discrete_model")
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), rng.normal(size=(200, 2))])
    model = discrete.Logit(design @ [0.5, 1, -1] + rng.logistic(size=200) > 0, design)
    expected = model.fit(disp=False)
    # It drops the bounds and tol.
    fit = model.fit(method="minimize", min_method=trust_region_dfo, disp=False, bounds=[(0, 0.1)] * 3, tol=1)
    assert fit.mle_retvals["converged"] and not capsys.readouterr().out
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], atol=1e-5)


# ReducedObjective


@pytest.fixture
def reduced():
    return ReducedObjective(leader, follower, [0, 0])


def test_values_are_those_at_the_exact_answer(reduced):
    for x in np.random.default_rng(0).uniform(-3, 3, (5, 2)):
        result = reduced.solve(x)
        assert_solved(result, x, np.arcsinh(x), atol=1e-6)
        assert reduced(x) == result.fun == leader(x, result.xl) and result.fun_l == follower(x, result.xl)


def test_counts_are_true_and_a_repeat_is_free_and_safe_to_overwrite():
    upper, lower = Recorder(leader), Recorder(follower)
    reduced = ReducedObjective(upper, lower, [0, 0])
    first, counts = reduced.solve([0.0, 2]), (len(upper.points), len(lower.points))
    first.x[:] = first.xl[:] = 9
    assert_solved(reduced.solve(np.array([-0.0, 2], np.float32)), [0, 2], np.arcsinh([0, 2]))
    assert (reduced.nfev, reduced.nfev_l) == counts == (len(upper.points), len(lower.points))


def test_warm_starts_save_calls(reduced):
    points = [2, 1] + 0.01 * np.random.default_rng(0).normal(size=(5, 2))
    cold = [ReducedObjective(leader, follower, [0, 0]) for _ in points]
    assert_allclose([reduced(x) for x in points], [each(x) for each, x in zip(cold, points)], atol=1e-6)
    assert reduced.nfev_l < sum(each.nfev_l for each in cold)


def test_finite_differences_see_the_followers_reaction_and_are_cheap(reduced):
    x = np.array([0.3, 2.0])
    reduced(x)
    reduced(x := x + 0.1)
    before = reduced.nfev_l
    assert_allclose(approx_fprime(x, reduced, 1e-6), approx_fprime(x, exact, 1e-6), atol=1e-3)
    assert reduced.nfev_l - before < before / 2


def test_a_warm_start_does_not_hold_the_follower_in_its_worse_minimum():
    reduced = ReducedObjective(fu, lambda x, y: (y[0] ** 2 - 1) ** 2 - x[0] * y[0], 1, bounds={"lower": [(-2, 2)]})
    for x in (0.3, 1e-5, -1e-5, -0.3, 0.3):
        assert reduced.solve(x).xl == pytest.approx([np.sign(x)], abs=0.05)


@pytest.mark.parametrize(
    "optimise",
    [
        pytest.param(partial(minimize, x0=[2, -1], method="L-BFGS-B", options={"eps": 1e-6}), id="L-BFGS-B"),
        pytest.param(partial(minimize, x0=[2, -1], method="SLSQP"), id="SLSQP"),
        pytest.param(partial(minimize, x0=[2, -1], method=trust_region_dfo, tol=1e-4), id="trust_region_dfo"),
        pytest.param(partial(shgo, bounds=[(-2, 2)] * 2), id="shgo"),
        pytest.param(partial(dual_annealing, bounds=[(-2, 2)] * 2, maxiter=2, rng=0), id="dual_annealing"),
    ],
)
def test_optimisers_that_call_it_themselves(reduced, optimise):
    assert_solved(reduced.solve(optimise(reduced).x), BEST, np.arcsinh(BEST), atol=2e-3)


def difference_on(reduced, bounds, workers):
    return minimize(reduced, [2, -1], method="L-BFGS-B", bounds=bounds, options={"eps": 1e-6, "workers": workers})


def evolve_on(reduced, bounds, workers):
    """The default polish differences with steps of 1e-8, which the follower's error can defeat."""
    return evolve(reduced, bounds, workers=workers, updating="deferred", polish=False)


def pickling_map(function, points):
    """What a pool of processes does, without the time to start one."""
    return [pickle.loads(pickle.dumps(function))(point) for point in points]


@pytest.mark.parametrize("pool", ["copies", "threads"])
@pytest.mark.parametrize(
    "optimise",
    [shgo, evolve_on, pytest.param(difference_on, marks=needs_scipy("1.16.0"))],
    ids=["shgo", "differential_evolution", "L-BFGS-B"],
)
def test_optimisers_with_a_map_as_workers(reduced, optimise, pool):
    with ThreadPoolExecutor(2) as threads:
        result = optimise(reduced, [(-2, 2)] * 2, workers=threads.map if pool == "threads" else pickling_map)
    assert_allclose(result.x, optimise(exact, [(-2, 2)] * 2, workers=map).x, atol=2e-3)
    assert result.fun == pytest.approx(exact(result.x), abs=1e-6)


def test_worker_processes_keep_their_counts_to_themselves(reduced):
    result = evolve_on(reduced, [(-2, 2)] * 2, workers=2)
    assert result.fun == pytest.approx(exact(result.x), abs=1e-6) and reduced.nfev_l == 0


def test_a_pickled_copy_has_the_cache_and_goes_its_own_way(reduced):
    value, count = reduced([1, 2]), reduced.nfev_l
    copy = pickle.loads(pickle.dumps(reduced))
    assert (copy([1, 2]), copy.nfev_l) == (value, count)
    assert copy([2, 1]) == pytest.approx(value, abs=1e-6)
    assert copy.nfev_l > reduced.nfev_l == count


def test_threads_solve_at_the_same_time():
    barrier, local = threading.Barrier(3, timeout=30), threading.local()

    def meeting(x, y):
        if not hasattr(local, "has_met"):
            local.has_met = barrier.wait()
        return follower(x, y)

    lower, points = Recorder(meeting), np.random.default_rng(0).uniform(-2, 2, (12, 2))
    reduced = ReducedObjective(leader, lower, [0, 0])
    with ThreadPoolExecutor(3) as threads:
        assert_allclose(list(threads.map(reduced, points)), [exact(x) for x in points], atol=1e-6)
    assert reduced.nfev_l == len(lower.points)


@pytest.mark.parametrize(
    ("keywords", "status"),
    [
        ({"bounds": [(0, 1)]}, Status.INFEASIBLE),
        ({"bounds": {"lower": lambda x: [(x[0], 1)]}}, Status.INFEASIBLE),
        ({"constraints": NonlinearConstraint(lambda x: x[0], 0, 1)}, Status.INFEASIBLE),
        ({"constraints": {"lower": {"type": "ineq", "fun": lambda x, y: 1 - x - y**2}}}, Status.INFEASIBLE),
        ({"constraints": {"coupling": LinearConstraint([0, 1], ub=1)}}, Status.INFEASIBLE),
        ({"fl": lambda x, y: fl(x, y) if x[0] < 1 else y[0]}, Status.UNBOUNDED_L),
        ({"fl": lambda x, y: fl(x, y) if x[0] < 1 else np.nan}, Status.EVALUATION_FAILED),
        ({"fu": lambda x, y: fu(x, y) if x[0] < 1 else np.nan}, Status.EVALUATION_FAILED),
    ],
    ids=["upper bound", "lower bounds", "upper", "lower", "coupling", "unbounded", "fl fails", "fu fails"],
)
def test_a_point_without_a_value_gives_inf_and_spoils_no_other(keywords, status):
    reduced = ReducedObjective(**{"fu": fu, "fl": fl, "x0l": 0} | keywords)
    for good in (0.5, 0.25):
        assert reduced(2 + good) == np.inf and reduced.solve(2 + good).status is status
        assert_solved(reduced.solve(good), good, good)


def test_args_and_bounds_from_an_iterator():
    lower = Recorder(lambda x, y: (y[0] - 3 * x[0]) ** 2)
    reduced = ReducedObjective(
        lambda x, y, a: a * y[0], lambda x, y, a: lower(x, y), 0, 5, bounds={"lower": zip([0], [1])}
    )
    assert reduced(2) == 5 and np.array(lower.points)[:, 1].max() <= 1


def test_it_recovers_from_an_exception_in_the_users_function():
    reduced = ReducedObjective(fu, lambda x, y: (y[0] - x[1]) ** 2, 0)
    with pytest.raises(IndexError):
        reduced([1])
    assert reduced([1, 2]) == pytest.approx(4) and reduced.nfev_l > 0


def test_bad_points_and_options_are_refused_by_name(reduced):
    reduced([1, 2])
    with pytest.raises(ValueError, match="xu has 3 entries, but had 2"):
        reduced([1, 2, 3])
    with pytest.raises(ValueError, match="xu must be finite"):
        reduced([1, np.nan])
    with pytest.raises(ValueError, match="does not take the option 'maxfev'"):
        ReducedObjective(fu, fl, 0, options={"maxfev": 10})
