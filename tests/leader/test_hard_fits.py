"""Fits with parameters far from their units, poles and flat regions. A claim is checked by another solver.

The models are those of NIST's Statistical Reference Datasets and of Moré, Garbow and Hillstrom (1981).
The data are drawn.
"""

import numpy as np
import pytest
from scipy.optimize import least_squares, linprog

from bilevel_dfo import LowerSolver, Terms, minimize_bilevel, trust_region_dfo

ROUTES = ["terms", "solver"]
AGES = np.array([(weeks, heat) for weeks in (1, 4, 16, 32, 64) for heat in (180, 225, 250, 275)]).T


def drawn(model, times, true, deviation):
    data = model(np.array(true), times)
    data = data + deviation * np.random.default_rng(1).normal(size=len(data))
    return lambda b: model(b, times) - data


MISRA = drawn(lambda b, t: b[0] * (1 - np.exp(-b[1] * t)), np.linspace(77, 760, 14), [238.9, 5.5e-4], 0.1)
CHWIRUT = drawn(lambda b, t: np.exp(-b[0] * t) / (b[1] + b[2] * t), np.linspace(0.5, 6, 40), [0.166, 5.16e-3, 0.012], 3)
BENNETT = drawn(lambda b, t: b[0] * (b[1] + t) ** (-1 / b[2]), np.linspace(7.4, 12, 40), [-2523, 46.7, 0.932], 0.002)
NELSON = drawn(lambda b, t: b[0] - b[1] * t[0] * np.exp(-b[2] * t[1]), AGES, [2.59, 5.6e-9, -0.0577], 0.17)
RAT = drawn(
    lambda b, t: b[0] / (1 + np.exp(b[1] - b[2] * t)) ** (1 / b[3]), np.arange(1.0, 16), [699.6, 5.28, 0.76, 1.28], 25
)
SQUARES = {
    "Misra in wide bounds": (MISRA, [130, 9.9e-6], [(0, 1e4), (0, 1)]),
    "Bennett": (BENNETT, [-2000, 50, 0.8], None),
    "Rat43": (RAT, [100, 10, 1, 1], None),
    "Powell": (lambda x: np.array([1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001]), [0, 1], None),
    "Brown": (lambda x: np.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]), [1, 1], None),
}


def fit(route, residuals, start, part="squares", **keywords):
    def quiet(x):
        with np.errstate(all="ignore"):
            return residuals(x)

    def terms(r):
        return Terms(**{part: np.append(r, -r) if part == "maximum" else r})

    if route == "terms":
        return trust_region_dfo(lambda x: terms(quiet(x)), start, **keywords)
    return minimize_bilevel(lambda x, r: terms(r), LowerSolver(quiet), start, **keywords)


def refined(residuals, x):
    return 2 * least_squares(residuals, x, x_scale=np.abs(x), ftol=1e-14, xtol=1e-14).cost


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", SQUARES)
def test_parameters_far_from_their_units(name, route):
    residuals, start, bounds = SQUARES[name]
    result = fit(route, residuals, start, bounds=bounds)
    assert result.success and result.fun == pytest.approx(refined(residuals, result.x), rel=1e-3, abs=1e-8)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("part", ["absolute", "maximum"])
def test_samples_beyond_a_pole_do_not_pass_for_noise(part, route):
    result = fit(route, CHWIRUT, [0.1, 0.01, 0.02], part)
    x, r = result.x, CHWIRUT(result.x)
    slopes = np.array([CHWIRUT(x + h) - CHWIRUT(x - h) for h in np.diag(1e-6 * x)]).T / 2e-6
    slack = np.eye(len(r)) if part == "absolute" else np.ones((len(r), 1))
    costs, limits = np.append(0 * x, np.ones(len(slack.T))), [(-1e-2, 1e-2)] * 3 + [(0, None)] * len(slack.T)
    best = linprog(costs, np.block([[slopes, -slack], [-slopes, -slack]]), np.append(-r, r), bounds=limits).fun
    assert result.success and "noise" not in result.message and best > 0.999 * result.fun


def test_a_steep_exponential_is_followed_down_four_powers_of_ten():
    result = fit("terms", NELSON, [2, 1e-4, -0.01])
    assert result.success and result.fun == pytest.approx(refined(NELSON, result.x), rel=1e-3)


def test_the_bend_of_a_steep_exponential_is_no_noise():
    result = fit("solver", NELSON, [2, 1e-4, -0.01], options={"maxfev_l": 100})
    assert "noise" not in result.message
    assert not result.success or result.fun == pytest.approx(refined(NELSON, result.x), rel=1e-3)


@pytest.mark.parametrize("route", ROUTES)
def test_one_variable_starts_on_a_plateau(route):
    t = np.linspace(0, 10, 41)
    limits = [(0.01, 100), (1e-3, 1e6)]
    decay = fit(
        route, lambda x: x[0] * np.exp(-x[1] * t) - 3 * np.exp(-0.4 * t), [1, 1e4], bounds=limits, log_scale=True
    )
    np.testing.assert_allclose(decay.x, [3, 0.4], rtol=1e-3)

    def hinge(x):
        return x[2] + x[0] * np.maximum(0, t - x[1]) - 2 * np.maximum(0, t - 4)

    assert fit(route, hinge, [1, 50, 0], bounds=[(0, 5), (0, 100), (-10, 10)]).fun < 1e-6


def test_a_huge_first_value_is_no_failure():
    result = fit("solver", lambda x: np.exp(10 * x) - 2, [2.25], bounds=[(-1, 3)])
    assert result.success and result.x[0] == pytest.approx(np.log(2) / 10, abs=1e-5)
