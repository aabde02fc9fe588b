"""An undeclared kink on a face or through a corner, where differences go one way only. The answers are closed forms."""

import numpy as np
import pytest
from common import printed
from scipy.optimize import LinearConstraint

from bilevel_dfo import LowerSolver, minimize_bilevel, minimize_robust, trust_region_dfo


def minimiser(form, f, start, bounds):
    """Of `f`, as the objective of each route and of a follower."""
    if form == "single":
        result = trust_region_dfo(f, start, bounds=bounds)
    elif form == "leader":
        result = minimize_bilevel(lambda x, y: f(x), lambda x, y: (y[0] - x[0]) ** 2, start, [0.3], bounds=bounds)
    elif form == "solver":
        result = minimize_bilevel(lambda x, y: f(y), LowerSolver(lambda x: x), start, bounds=bounds)
    elif form == "robust":
        limits = {"upper": bounds, "lower": [(-1, 1)]}
        result = minimize_robust(lambda x, p: f(x) - (p[0] - 0.2) ** 2, start, [0], bounds=limits)
    elif form == "worst case":
        result = minimize_robust(lambda x, p: (x[0] - 1) ** 2 - f(p), [0], start, bounds={"lower": bounds})
    else:
        result = minimize_bilevel(lambda x, y: (x[0] - 1) ** 2, lambda x, y: f(y), [0], start, bounds={"lower": bounds})
    assert result.success, result.message
    return result.xl if form in ("follower", "worst case") else result.x


forms = pytest.mark.parametrize("form", ["single", "leader", "solver", "robust", "follower", "worst case"])


@forms
@pytest.mark.parametrize("digits", [6, 17])
@pytest.mark.parametrize("prices", [(-0.5, -0.1), (-0.4, 0.1, 0.2, -0.5)])
def test_a_corner_that_only_a_joint_move_leaves(form, digits, prices):
    """Total variation from a start of 0: each variable alone costs more than it gains."""
    f, n = printed(lambda x: 1 + x @ prices + 0.3 * x @ x + 3 * np.abs(np.diff(x)).sum(), digits), len(prices)
    found = minimiser(form, f, np.zeros(n), [(0, None)] * n)
    assert found == pytest.approx(np.full(n, 1 / n), abs=0.03 if digits == 6 else 1e-3)


@forms
def test_a_corner_with_a_kink_is_claimed_if_it_is_the_minimum(form):
    found = minimiser(form, lambda x: 0.1 * x.sum() + abs(x[0] - x[1]), np.zeros(2), [(0, None)] * 2)
    assert found == pytest.approx([0, 0], abs=1e-6)


def test_the_same_between_linear_constraints():
    wedge = LinearConstraint([[1, -2], [-2, 1]], ub=0)
    result = trust_region_dfo(lambda x: 0.3 * x @ x - x @ [0.5, 0.1] + 9 * abs(x[0] - x[1]), [0, 0], constraints=wedge)
    assert result.success and result.x == pytest.approx([0.5, 0.5], abs=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_a_start_on_a_face_and_next_to_a_kink(seed):
    rng = np.random.default_rng(seed)
    normal, goal = rng.uniform(0.5, 1.5, 3), np.array([0, 1.2, 0.7])
    start = goal + np.array([0, normal[2], -normal[1]]) / 2 + [0, *rng.normal(size=2) * 1e-6]

    def f(x):
        return x[0] + (x - goal) @ (x - goal) + 5 * abs(normal @ (x - goal))

    assert minimiser("single", f, start, [(0, None), (None, None), (None, None)]) == pytest.approx(goal, abs=1e-3)


@forms
def test_the_tip_of_a_cone_that_no_axis_leaves(form):
    """A group lasso, which is smooth along every line that misses 0."""
    target, weight = np.array([1.4, 0.7, 0.6]), 1.5

    def f(x):
        return (x - target) @ (x - target) / 2 + weight * np.linalg.norm(x)

    found = minimiser(form, f, np.zeros(3), [(0, None)] * 3)
    assert found == pytest.approx(target * (1 - weight / np.linalg.norm(target)), abs=5e-3)


def test_the_tip_of_a_cone_that_is_the_minimum_takes_no_bundle():
    result = trust_region_dfo(
        lambda x: x @ [0.9, 0.06, -0.22] + np.linalg.norm(x), [0.3, 0.7, 0.8], bounds=[(0, 1)] * 3
    )
    assert result.success and result.x == pytest.approx(0, abs=1e-9) and result.nfev < 60


def test_the_same_for_a_follower():
    result = minimize_bilevel(
        lambda x, y: (x[0] - 1.5) ** 2 + y.sum(), lambda x, y: np.sum((y - 0.2) ** 2) / 2 + x[0] * np.linalg.norm(y),
        [1], np.zeros(7), bounds={"upper": [(1, 3)], "lower": [(0, None)] * 7},
    )  # fmt: skip
    assert result.success and result.fun == pytest.approx(0, abs=1e-8) and result.nfev_l < 400
