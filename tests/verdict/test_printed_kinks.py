"""Kinks that are not declared, in functions that print six digits."""

import numpy as np
import pytest
from common import printed
from scipy.optimize import minimize

from bilevel_dfo import LowerSolver, minimize_bilevel


def left_to_gain(reduced, x):
    """By Nelder and Mead's method on the exact reduced function, within 0.2 of `x`."""
    options = {"initial_simplex": np.vstack([x, x + 1e-3 * np.eye(len(x))]), "xatol": 1e-7, "fatol": 1e-9}
    return reduced(x) - minimize(reduced, x, method="Nelder-Mead", bounds=np.c_[x - 0.2, x + 0.2], options=options).fun


def lasso(seed):
    """The follower shrinks a linear function of x towards 0."""
    rng = np.random.default_rng(seed)
    a, b, target, start = rng.normal(size=(1, 1)), rng.normal() / 2, rng.normal(), rng.uniform(-1, 1, 1)

    def fu(x, y):
        return 1 + x @ x + np.sum((y - target) ** 2)

    def fl(x, y):
        return 1 + np.sum((y - a @ x - b) ** 2) / 2 + np.abs(y).sum() / 2

    bounds = {"upper": [(-3, 3)], "lower": [(-9, 9)]}
    result = minimize_bilevel(printed(fu), printed(fl), start, [0], bounds=bounds)
    return result, left_to_gain(lambda x: fu(x, a @ x + b - np.clip(a @ x + b, -0.5, 0.5)), result.x)


@pytest.mark.parametrize("seed", range(4))
def test_one_kink_in_a_parabola_is_not_averaged_away(seed):
    result, left = lasso(seed)
    assert result.success and left < 1e-2 and "many small kinks" not in result.message


def test_solves_that_hand_their_guesses_back_bear_no_model_out():
    """The first descent takes the answers for exact, and stops 0.02 too high."""
    result, left = lasso(20)
    assert result.success and left < 1e-2


@pytest.mark.parametrize("seed", [3, 4, 8, 20, 23])
def test_a_printed_fu_feels_the_errors_of_a_kinked_answer(seed):
    """A change of a millionth in the answer moved no digit, so no miss of the model seemed to hide a gain.

    In the last, the finest samples missed the large kinks, which then passed for roughness.
    """
    rng = np.random.default_rng(seed)
    a, b, target = rng.normal(size=(3, 4, 3)), rng.normal(size=(3, 4)), rng.normal(size=4)

    def solve(x):
        return np.median(a @ x + b, axis=0)

    def fu(x, y):
        return 1 + x @ x / 5 + np.sum((y - target) ** 2)

    solver = LowerSolver(lambda x: np.array([printed(float)(entry) for entry in solve(x)]))
    result = minimize_bilevel(printed(fu), solver, rng.uniform(-2, 2, 3), bounds=[(-4, 4)] * 3)
    assert not result.success or left_to_gain(lambda x: fu(x, solve(x)), result.x) < 1e-3


@pytest.mark.parametrize("seed", [33, 59])
def test_the_narrow_stencils_that_a_steep_wall_allows_forgive_no_gentle_slope(seed):
    """The minimum, 1, lies at the foot of the wall."""
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]

    def fu(x, y):
        along, across = turn @ y - [2.5, 0.5]
        return 1 - along / 20 + 300 * max(along, 0) + across**2

    solver = LowerSolver(lambda x: np.array([printed(float)(entry) for entry in x]))
    result = minimize_bilevel(printed(fu), solver, rng.uniform(-2, 2, 2), bounds=[(-8, 8)] * 2)
    assert not result.success or result.fun < 1 + 1e-3
