"""A stiff curved valley runs beside a constraint, which is just slack at its minimum, 0."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from bilevel_dfo import LowerSolver, minimize_bilevel, minimize_robust


class Valley:
    def __init__(self, seed, steepness=1e4):
        rng, self.steepness = np.random.default_rng(seed), steepness
        self.turn, self.normal = np.linalg.qr(rng.normal(size=(2, 2)))[0], rng.normal(size=2)
        self.start, self.side = rng.normal(size=2), LinearConstraint(self.normal, -np.inf, 1e-3 + self.normal.sum())

    def fu(self, x, y):
        return np.array([1, self.steepness]) @ self.turned(y) ** 2

    def turned(self, y):
        return self.turn @ [y[0] - 1, y[1] - 1 + 2 * (y[0] - 1) ** 2]

    def over_fl(self, **constraints):
        return minimize_bilevel(
            self.fu, lambda x, y: np.sum(np.cosh(y - x)), self.start, [0, 0], constraints=constraints
        )

    def gain_on_floor(self, x):
        """From the value at `x` to the lowest feasible one on the floor nearby, by brute force."""
        u = np.outer(self.turned(x)[0] + np.linspace(-0.02, 0.02, 81), self.turn[0])
        floor = 1 + u - np.outer(2 * u[:, 0] ** 2, [0, 1])
        return self.fu(x, x) - min((self.fu(z, z) for z in floor if self.normal @ z <= self.side.ub), default=np.inf)

    def gain_near(self, x):
        """By SciPy's SLSQP. The constraint makes other local minima too."""
        near = [(value - 0.02, value + 0.02) for value in x]
        end = minimize(lambda x: self.fu(x, x), x, method="SLSQP", bounds=near, constraints=self.side, tol=1e-14)
        return self.fu(x, x) - end.fun


@pytest.mark.parametrize("seed", [23, 50, 79, 102, 87, 167, 202])
def test_steep_curvature_along_a_constraint_forgives_no_step_that_leaves_it(seed):
    valley = Valley(seed)
    result = valley.over_fl(coupling=NonlinearConstraint(lambda x, y: valley.normal @ (y - 1), -np.inf, 1e-3))
    assert result.success and result.fun < 2e-5


@pytest.mark.parametrize("seed", [118, 160, 165, 294])
def test_a_face_that_the_step_may_free_is_not_taken_to_hold(seed):
    """The slope across the valley pressed on it, and was gone one step later."""
    valley = Valley(seed)
    result = valley.over_fl(upper=valley.side)
    assert result.success and valley.gain_near(result.x) < 1e-4


@pytest.mark.parametrize("seed", [52, 135, 272, 314, 356])
def test_curvature_from_the_wall_does_not_serve_on_the_floor(seed):
    valley = Valley(seed)
    result = valley.over_fl(upper=valley.side)
    assert result.success and valley.gain_near(result.x) < 1e-4


@pytest.mark.parametrize("seed", [125, 516, 686, 831])
def test_a_rough_search_on_the_model_that_gains_nothing_is_no_evidence(seed):
    valley = Valley(seed)
    solver = LowerSolver(lambda x: np.array([1, 1e2]) * valley.turned(x))
    result = minimize_bilevel(lambda x, y: y @ y, solver, valley.start, constraints={"upper": valley.side})
    assert result.success and valley.gain_near(result.x) < 1e-4


@pytest.mark.parametrize("seed", [3, 5, 13, 15])
def test_a_very_steep_wall_lends_the_floor_no_curvature(seed):
    valley = Valley(seed, 1e7)
    result = minimize_bilevel(
        valley.fu, lambda x, y: np.sum((y - x) ** 2), valley.start / 10 + 1, [0, 0],
        constraints={"upper": valley.side}, options={"maxfev_l": 3000},
    )  # fmt: skip
    assert not result.success or valley.gain_on_floor(result.x) < 1e-4


@pytest.mark.parametrize("seed", [5, 17, 27, 33])
def test_nor_does_it_in_a_robust_problem(seed):
    valley = Valley(seed, 1e7)
    result = minimize_robust(
        lambda x, p: valley.fu(x, x) - (p[0] - 0.2 * x[0]) ** 2, valley.start / 10 + 1, [0],
        bounds={"lower": [(-1, 1)]}, constraints={"upper": valley.side}, options={"maxfev": 3000},
    )  # fmt: skip
    assert not result.success or valley.gain_on_floor(result.x) < 1e-4


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_follower_that_is_quadratic_in_y_is_not_taken_to_be_linear_in_x(seed):
    """It bends the leader's valley. With the mixed derivatives of the start, every step ran into the wall."""
    rng = np.random.default_rng(seed)
    turn, weights = np.linalg.qr(rng.normal(size=(3, 3)))[0], 10 ** rng.uniform(-0.5, 0.5, 3)

    def fu(x, y):
        return 4e3 * ((turn @ x)[1] - y[1]) ** 2 + (y[0] - 1) ** 2 + y[2] ** 2

    def fl(x, y):
        along, _, aside = turn @ x
        return weights @ (y - [along, along**2, aside]) ** 2

    result = minimize_bilevel(fu, fl, rng.uniform(-2, 2, 3), np.zeros(3), options={"maxfev_l": 4000})
    assert result.success and result.fun < 1e-6
