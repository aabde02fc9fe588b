"""The parts of sections 5.2 and 5.3 of the paper, and its claim for the inexact variant."""

from functools import partial

import numpy as np
import pytest
from common import Recorder, assert_solved, solve_b
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from properties import for_all, rotation
from scipy.optimize import Bounds

from benchmarks.problems.paper import quartic
from bilevel_dfo import minimize_bilevel
from bilevel_dfo._calls.evaluator import Evaluator
from bilevel_dfo._calls.outputs import connect
from bilevel_dfo._engine import Sample
from bilevel_dfo._input.settings import read_settings
from bilevel_dfo._input.statement import read_objective, read_statement
from bilevel_dfo._problem.problem import Problem
from bilevel_dfo._solvers.paper.follower import response_surrogate, trial_tolerance
from bilevel_dfo._solvers.paper.lower_cache import LowerCache


def labelled(*values):
    return [Sample(np.zeros(1), np.array([value], float)) for value in values]


@for_all(n=st.integers(1, 4), case=st.sampled_from([(0.1, 1e-5), (0.5, 1.25e-3), (1.0, 1e-2), (10.0, 1e-2)]))
def test_the_cache_finds_the_points_of_formula_8(rng, n, case):
    (radius, limit), centre, cache = case, rng.normal(size=n), LowerCache()
    distances = limit * np.append([0, 0.999, 1.001], rng.uniform(0, 2, 10))
    for distance in distances:
        cache.add(centre + distance * rotation(rng, n)[0], labelled(distance))
    assert sorted(sample.f for sample in cache.near(centre, radius)) == sorted(distances[distances < limit])


def test_the_cache_gathers_the_good_samples_of_one_point():
    cache, x = LowerCache(), np.zeros(2)
    assert cache.near(x, 1.0) == []
    cache.add(x, labelled(1, np.nan))
    cache.add(x, labelled(np.inf, 2))
    x += 1  # the caller's array is not the key
    assert [sample.f for sample in cache.near(np.zeros(2), 1.0)] == [1, 2]


@pytest.mark.parametrize(
    ("step", "slope", "expected"),
    [(0.1, 5, 1e-3), (5, 0.1, 1e-4), (5, 5, 1e-2), (1e-4, 5, 1e-5), (5, 0, 1e-5)],
    ids=["step", "gradient squared", "cap", "floor under the step", "floor under the gradient"],
)
def test_trial_tolerance_is_formula_9(step, slope, expected):
    assert trial_tolerance(step, slope) == pytest.approx(expected)


def surrogate(fl, x, y, radius=1.0, bounds=None):
    x, y = np.array(x, float), np.array(y, float)
    objective, settings = read_objective(fl, (), len(x), "fl"), read_settings(None, None, len(x), len(y))
    statement, evaluator = read_statement(objective, objective, x, y, bounds, ()), Evaluator(settings)
    problem = Problem(statement, *connect(statement, settings, evaluator), evaluator.environment)
    with evaluator.environment.solver():
        return response_surrogate(problem, problem.z0, radius)


@for_all(nu=st.integers(1, 3), nl=st.integers(1, 3), radius=st.sampled_from([0.01, 1.0]))
def test_the_surrogate_is_exact_for_a_separable_quadratic_follower(rng, nu, nl, radius):
    response, weights = rng.normal(size=(nl, nu)), rng.uniform(0.5, 5, nl)

    def fl(x, y):
        return weights @ (y - response @ x - 1) ** 2 + x @ x

    assert_allclose(surrogate(fl, rng.normal(size=nu), rng.normal(size=nl), radius), response, atol=1e-6)


def test_the_surrogate_sees_only_the_diagonal_of_the_followers_hessian():
    """No sample moves two lower variables at once, so the least Frobenius norm leaves their products out."""
    h, b = np.array([[2.0, 1.5], [1.5, 4.0]]), np.array([[1.0], [3.0]])
    assert_allclose(surrogate(lambda x, y: y @ h @ y / 2 - y @ b @ x, [1], [0, 0]), [[1 / 2], [3 / 4]], atol=1e-6)


def test_the_surrogate_samples_within_the_bounds_at_a_corner():
    fl = Recorder(lambda x, y: (y[0] - 3 * x[0]) ** 2)
    assert_allclose(surrogate(fl, [0], [0], bounds={"upper": Bounds(0, 1), "lower": Bounds(0, 1)}), [[3]])
    assert np.min(fl.points) >= 0 and np.max(fl.points) <= 1


@pytest.mark.parametrize(
    "fl",
    [lambda x, y: x[0] * y[0], lambda x, y: -((y[0] - x[0]) ** 2), lambda x, y: 1.0, lambda x, y: np.nan],
    ids=["linear", "concave", "constant", "failing"],
)
def test_the_surrogate_is_constant_where_the_model_has_no_minimum(fl):
    assert_allclose(surrogate(fl, [1], [2]), [[0]], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [8, 11])
def test_inexact_lower_solves_save_calls_on_the_quartic_example(seed):
    problem = quartic(5, seed)
    solve = partial(minimize_bilevel, problem.fu, problem.fl, problem.x0u, problem.x0l, method="conn-vicente")
    basic, inexact = (solve(options={"inexact": flag, "reuse": False}) for flag in (False, True))
    for result in (basic, inexact):
        assert_solved(result, 0, 0, atol=0.05)  # a gradient of 1e-5 leaves a quartic about 0.01 from its minimum
    assert inexact.nfev_l < basic.nfev_l


def test_a_follower_that_starts_on_a_summit_leaves_it():
    """By symmetry, every model has no slope at y = 0. The minima are at y² = 0.1."""
    result = minimize_bilevel(
        lambda x, y: (x - 1) ** 2, lambda x, y: (y**2 - 0.1) ** 2, 1, 0, method="conn-vicente", bounds=[(1, 1)]
    )
    assert result.success
    assert result.xl**2 == pytest.approx(0.1, abs=1e-4)


def test_a_lower_start_far_from_its_answer_gives_no_false_success():
    result = solve_b(y0=1e12, method="conn-vicente")
    assert not result.success or result.x[0] == pytest.approx(0.5, abs=1e-3)
