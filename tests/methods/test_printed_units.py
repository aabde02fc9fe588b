"""Units on six digits with no bounds: probes must reach a very large variable, and not overflow an ordinary one."""

import math

import numpy as np
import pytest
from common import Recorder, printed
from scipy.optimize import NonlinearConstraint

from bilevel_dfo import LowerSolver, minimize_bilevel, minimize_robust, trust_region_dfo

TIMES = np.linspace(0, 4, 6)


def solve(form, model, data, x0):
    """The fit of `model` to `data`, stated in one of four ways."""

    def loss(y):
        return 1 + np.sum((np.array(y) - data) ** 2)

    if form == "single":
        return trust_region_dfo(printed(lambda x: loss(model(x))), x0)
    if form == "robust":
        return minimize_robust(printed(lambda x, p: loss(model(x)) + p[0]), x0, None, scenarios=[[0.0], [0.5]])
    if form == "solver":
        solver = LowerSolver(lambda x: [float(f"{value:.6g}") for value in model(x)])
        return minimize_bilevel(lambda x, y: loss(y), solver, x0)
    lower = printed(lambda x, y: 1 + np.sum((y - model(x)) ** 2))
    return minimize_bilevel(printed(lambda x, y: loss(y)), lower, x0, 0 * data)


forms = pytest.mark.parametrize("form", ["single", "robust", "solver", "function"])


@forms
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("units", [(1e5, 1e5), (1e8, 1e8), (1, 3e7)])
def test_a_variable_that_changes_no_digit_near_its_start(form, start, units):
    result = solve(form, lambda x: x / units - [0.7, 1.3], np.zeros(2), [start, start])
    assert result.success and result.x / units == pytest.approx([0.7, 1.3], abs=0.02)


@forms
def test_a_rate_that_an_amplitude_of_zero_switches_off_does_not_overflow(form):
    def logistic(x):
        return [x[0] / (1 + math.exp(-x[1] * (t - x[2]))) for t in TIMES]

    result = solve(form, logistic, np.array(logistic([2, 1.5, 1])), [0, 0, 0])
    assert result.success and result.x == pytest.approx([2, 1.5, 1], abs=0.03)


def test_the_same_on_exact_values_that_are_round_at_the_start():
    result = trust_region_dfo(lambda x: (x[0] * math.exp(2 * x[1]) - 1) ** 2 + (x[0] * math.exp(x[1]) - 2) ** 2, [0, 0])
    assert result.success and result.x == pytest.approx([4, -math.log(2)], abs=1e-5)


@forms
@pytest.mark.parametrize("start", [0, 1])
def test_the_gentle_foot_of_an_exponential_does_not_overflow(form, start):
    result = solve(form, lambda x: [x[0], 0.01 * math.exp(x[1] / 2)], np.array([2.3456, 0.5]), [start, start])
    assert result.success and result.x == pytest.approx([2.3456, 2 * math.log(50)], abs=0.03)


def test_a_variable_that_only_a_constraint_feels_is_not_probed_far_away():
    limit = Recorder(lambda x: x[0] + math.exp(x[1]) - x[1])
    objective = printed(lambda x: 1 + (x[0] - math.pi) ** 2)
    result = trust_region_dfo(objective, [0, 0], constraints=NonlinearConstraint(limit, -np.inf, 3))
    assert result.success and result.x == pytest.approx([2, 0], abs=0.02)
    assert np.abs(limit.points).max() < 30
