"""The search on one model of a vector: fits, rough answers and plateaus. The answers come from other solvers."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
from hypothesis import strategies as st
from properties import for_all
from scipy.optimize import least_squares, linprog, minimize

from bilevel_dfo import LowerSolver, Terms, minimize_bilevel, minimize_robust, trust_region_dfo
from bilevel_dfo._models.response import Prior, ResponseModel, Samples

T = np.linspace(0, 1, 25)
TIMES = np.arange(0, 321, 10.0)
SCATTER = np.sin(1e3 * np.arange(1, 34) ** 2)
# The model, its true parameters and a start. The last three models follow Moré, Garbow and Hillstrom (1981).
FITS = {
    "decay": (lambda x: x[0] * np.exp(-4 * x[1] * T) + x[2] * np.exp(-4 * x[3] * T), [3, 3, 2, 0.4], [2, 2, 1, 0.6]),
    "saturation": (lambda x: x[0] * T / (x[1] + T), [200, 0.06], [100, 0.2]),
    "Box": (
        lambda x: np.exp(-T * x[0]) - np.exp(-T * x[1]) - x[2] * (np.exp(-T) - np.exp(-10 * T)), [2, 6, 0.3], [1, 9, 1],
    ),
    "Osborne": (
        lambda x: x[0] + x[1] * np.exp(-TIMES * x[3]) + x[2] * np.exp(-TIMES * x[4]),
        [0.375, 1.94, -1.46, 0.0129, 0.0221], [0.5, 1.5, -1, 0.01, 0.02],
    ),
    "Meyer": (lambda x: x[0] * np.exp(x[1] / (50 + 75 * T + x[2])), [0.0056, 6181, 345], [0.02, 4000, 250]),
}  # fmt: skip


def residuals_of(name):
    model, true, start = FITS[name]
    exact = model(np.array(true, float))
    data = exact + 1e-3 * exact.std() * SCATTER[: len(exact)]
    return lambda x: model(x) - data, np.array(true, float), np.array(start, float)


def fit(route, residuals, start, part="squares"):
    def terms(r):
        return Terms(**{part: np.append(r, -r) if part == "maximum" else r})

    if route == "terms":
        return trust_region_dfo(lambda x: terms(residuals(x)), start)
    return minimize_bilevel(lambda x, r: terms(r), LowerSolver(residuals), start)


@pytest.mark.parametrize(("name", "route"), [*product(FITS, ["terms"]), *product(list(FITS)[:-1], ["solver"])])
def test_least_squares_agree_with_scipy(name, route):
    residuals, true, start = residuals_of(name)
    result = fit(route, residuals, start)
    best = least_squares(residuals, result.x, x_scale=np.abs(true), ftol=1e-14, xtol=1e-14)
    assert result.success and result.fun == pytest.approx(2 * best.cost, rel=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_a_close_fit_leaves_no_share_of_its_misfit_to_a_short_step(seed):
    """Ten final radii are worth a twentieth of it."""
    residuals, true, start = residuals_of("saturation")
    result = fit("solver", residuals, start * np.random.default_rng(seed).uniform(0.8, 1.2, 2))
    best = least_squares(residuals, true, x_scale=true, ftol=1e-14, xtol=1e-14)
    assert result.success and result.fun == pytest.approx(2 * best.cost, rel=2e-3)


@pytest.mark.parametrize("route", ["terms", "solver"])
def test_a_fit_takes_about_one_call_an_iteration(route):
    residuals, _, start = residuals_of("decay")
    result = fit(route, residuals, start)
    assert result.get("nfev_l", result.nfev) <= least_squares(residuals, start).njev * (len(start) + 1)


@pytest.mark.parametrize("part", ["absolute", "maximum"])
@pytest.mark.parametrize("name", ["decay", "saturation", "Box", "Osborne"])
def test_kinked_fits_end_where_their_linear_program_sees_no_gain(name, part):
    residuals, _, start = residuals_of(name)
    result = fit("terms", residuals, start, part)
    x, r = result.x, residuals(result.x)
    slopes = np.array([residuals(x + h) - residuals(x - h) for h in np.diag(1e-6 * x)]).T / 2e-6
    slack = np.eye(len(r)) if part == "absolute" else np.ones((len(r), 1))
    rows, free = np.block([[slopes, -slack], [-slopes, -slack]]) / result.fun, len(slack.T)
    costs, limits = np.append(0 * x, np.ones(free)), [(-1e-2, 1e-2)] * len(x) + [(0, None)] * free
    assert (
        result.success and linprog(costs, rows, np.append(-r, r) / result.fun, bounds=limits).fun > 0.9999 * result.fun
    )


def test_memory_does_not_grow_as_entries_times_variables_squared():
    a = np.random.default_rng(0).normal(size=(1000, 60))
    tracemalloc.start()
    result = trust_region_dfo(lambda x: Terms(squares=np.tanh(a @ (x - 1.05) / 8)), np.ones(60))
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert result.success and result.fun < 1e-8 and peak < 8 * 1000 * 60**2


@for_all(n=st.integers(1, 4), kinks=st.sampled_from([0, 0.5]))
def test_the_model_interpolates_and_its_derivatives_are_its_own(rng, n, kinks):
    xs, ys, weights = rng.uniform(-1, 1, (n + 3, n)), rng.normal(size=(n + 3, 3)), rng.normal(size=3)
    xs[:, 0] = np.linspace(-0.5, 0.5, n + 3)
    model = ResponseModel(Samples(xs, ys, np.zeros(n + 3)), ys, Prior(1.0, 1.0, 20.0, kinks + 0.1))
    x, steps = rng.uniform(-1, 1, n), 1e-5 * np.eye(n)
    np.testing.assert_allclose(model(xs), ys, atol=1e-4)
    np.testing.assert_allclose(model.jacobian(x).T, (model(x + steps) - model(x - steps)) / 2e-5, rtol=1e-4, atol=1e-4)
    changes = np.array([weights @ (model.jacobian(x + step) - model.jacobian(x - step)) / 2e-5 for step in steps])
    np.testing.assert_allclose(model.hessian(x, weights), changes, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("start", [2.02, 3.0, 5.0])
def test_a_start_on_a_plateau(start):
    signal = np.array([2, -1.5, 0.3])
    solver = LowerSolver(lambda x: np.sign(signal) * np.maximum(np.abs(signal) - x, 0))
    result = minimize_bilevel(lambda x, y: np.sum((y - [1.4, -1.1, 0]) ** 2), solver, start, bounds=[(0, 5)])
    assert result.success and result.fun == pytest.approx(0.02, abs=1e-6)


def test_an_answer_that_never_changes_is_named():
    result = minimize_bilevel(lambda x, y: y @ y, LowerSolver(lambda x: np.ones(2)), [1, 1], bounds=[(0, 5)] * 2)
    assert result.success and "the same at every xu" in result.message


@pytest.mark.parametrize("seed", range(4))
def test_a_rough_answer_stops_soon_and_says_how_rough(seed):
    """Hundreds of kinks, and an error of 1e-3 that depends on the last bits of x."""
    rng = np.random.default_rng(seed)
    turn, shifts = rng.normal(size=(300, 2)), rng.normal(size=300)

    def exact(x):
        return np.maximum(turn @ x + shifts, 0)

    def solve(x):
        return exact(x) + 1e-3 * np.random.default_rng(x.view(np.uint64)).normal(size=300)

    data = exact(np.array([0.4, -0.7])) + 0.3 * rng.normal(size=300)
    result = minimize_bilevel(lambda x, y: np.mean((y - data) ** 2), LowerSolver(solve), [1.5, 1], bounds=[(-2, 2)] * 2)
    best = minimize(lambda x: np.mean((exact(x) - data) ** 2), result.x, method="Nelder-Mead")
    assert result.success and result.nfev_l < 50 and "from the error of solve" in result.message
    assert np.mean((exact(result.x) - data) ** 2) < best.fun + 1e-3


@pytest.mark.parametrize("seed", [1, 21])
def test_kinks_that_are_like_the_noise_end_a_search_that_no_longer_gains(seed):
    """They hide too much for one model to place the minimum, and are too many to follow piece by piece."""
    rng = np.random.default_rng(seed)
    rows, bends, shifts = rng.normal(size=(100, 2)), rng.normal(size=(100, 2)), rng.normal(size=100)
    data = rows @ [0.3, -0.4] + 2 * rng.normal(size=100)

    def exact(x):
        return rows @ x + 0.2 * np.abs((10 * bends @ x + shifts) % 2 - 1)

    def solve(x):
        return exact(x) + 3e-3 * np.random.default_rng(np.round(3e4 * (x + 3)).astype(int)).normal(size=100)

    given = {"bounds": [(-2, 2)] * 2, "options": {"maxfev_l": 100}}
    result = minimize_bilevel(lambda x, y: np.mean((y - data) ** 2), LowerSolver(solve), [1.5, 1.5], **given)
    best = minimize(lambda x: np.mean((exact(x) - data) ** 2), result.x, method="Nelder-Mead")
    assert result.success and np.mean((exact(result.x) - data) ** 2) < best.fun + 1e-2


@pytest.mark.slow
def test_a_traffic_equilibrium_whose_used_routes_change_often():
    rng = np.random.default_rng(0)
    routes, free = 1.0 * (rng.random((40, 10)) < 0.3) + np.resize(np.eye(10), (40, 10)) > 0, rng.uniform(1, 2, 10)
    pairs = np.repeat(np.eye(10), 4, axis=1)

    def times(x, flow):
        return free * (1 + (flow / x) ** 2)

    def equilibrium(x):
        def potential(f):
            return free @ ((flow := f @ routes) + flow**3 / (3 * x**2)), routes @ times(x, flow)

        demand = {"type": "eq", "fun": lambda f: pairs @ f - 1, "jac": lambda f: pairs}
        keywords = {"bounds": [(0, None)] * 40, "constraints": demand, "options": {"ftol": 1e-12, "maxiter": 500}}
        return minimize(potential, np.full(40, 0.25), jac=True, method="SLSQP", **keywords).x @ routes

    def cost(x, flow):
        return flow @ times(x, flow) + 2 * x.sum()

    result = minimize_bilevel(cost, LowerSolver(equilibrium), np.full(10, 2.0), bounds=[(0.3, 10)] * 10)
    assert result.success and result.nfev_l < 400, (result.nfev_l, result.message)
    for move in 0.02 * np.vstack([np.eye(10), -np.eye(10)]):
        x = np.clip(result.x + move, 0.3, 10)
        assert cost(x, equilibrium(x)) > result.fun * (1 - 1e-5)


def test_a_filter_by_scenarios_that_tie_at_the_start():
    w = np.append(np.linspace(0, 0.2, 200), np.linspace(0.27, 0.5, 200))
    rows = np.column_stack([w, w < 0.25])
    result = minimize_robust(
        lambda x, p: abs(np.cos(2 * np.pi * np.arange(11) * p[0]) @ x - p[1]), np.zeros(11), None, scenarios=rows
    )
    worst = np.abs(np.cos(2 * np.pi * np.outer(w, np.arange(11))) @ result.x - rows[:, 1]).max()
    assert (
        result.success
        and result.nfev < 24000
        and result.fun == pytest.approx(worst) == pytest.approx(0.0290148, abs=1e-6)
    )  # by a linear program


@pytest.mark.parametrize("seed", range(10))
def test_a_fit_with_a_large_misfit_ends_within_two_final_radii(seed):
    """There the error in the model's slopes moves the minimum."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(8, 3))
    data = np.tanh(a @ rng.uniform(-0.5, 0.5, 3)) + 0.2 * rng.normal(size=8)
    result = minimize_bilevel(lambda x, y: np.sum((y - data) ** 2), LowerSolver(lambda x: np.tanh(a @ x)), np.zeros(3))
    exact = least_squares(lambda x: np.tanh(a @ x) - data, result.x, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert result.success and result.x == pytest.approx(exact.x, abs=2e-5)
