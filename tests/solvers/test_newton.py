"""The rules of Newton's method, each on a function that needs it. The minima are closed forms."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen

from bilevel_dfo import LowerSolver, minimize_bilevel, trust_region_dfo


def test_a_quadratic_takes_few_stencils():
    result = trust_region_dfo(lambda x: np.arange(1, 7) @ (x - 0.7) ** 2, np.ones(6))
    assert result.success and result.x == pytest.approx(0.7, abs=1e-6) and result.nfev < 100


def test_a_line_search_leaps_to_a_minimum_without_curvature():
    """Each plain step would leave two thirds of the way."""
    result = trust_region_dfo(lambda x: (x[0] - 0.7) ** 4, [1.5])
    assert result.success and result.x == pytest.approx([0.7], abs=1e-3) and result.nit < 10


def test_steps_follow_a_curved_valley():
    result = trust_region_dfo(rosen, [-1.2, 1])
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-5) and result.nfev < 250


def test_steps_follow_a_bent_constraint():
    result = trust_region_dfo(lambda x: x @ [3, 4], [1, 0], constraints=NonlinearConstraint(lambda x: x @ x, 1, 1))
    assert result.success and result.x == pytest.approx([-0.6, -0.8], abs=1e-5) and result.nfev < 100


def test_a_bundle_takes_over_at_a_kink():
    result = trust_region_dfo(lambda x: (x[0] + x[1] - 1) ** 2 + abs(x[0] - x[1]), [1.3, 0.4])
    assert result.success and result.x == pytest.approx([0.5, 0.5], abs=1e-5)


def test_a_search_on_a_composite_does_not_creep_on_under_noise():
    """Printed answers give the model a ripple. The noise excused each tiny step uphill, up to the cap on iterations."""
    h = np.array([[0.8341, -0.324, 0.1851], [-0.324, 0.9158, -0.193], [0.1851, -0.193, 0.6431]])
    m = np.array([[0.7807, 0.249, 0.1106], [0.249, 1.2233, -0.2709], [0.1106, -0.2709, 1.3487]])

    def fu(x, y):
        gap = (x + np.linalg.solve(m, y)) / 2 - [1.3728, 4e-4, 0]
        return 1 + gap @ h @ gap + 1.25 * gap[2] + 0.1 * np.sum(gap**4)

    follower = LowerSolver(lambda x: np.array([float(f"{v:.6g}") for v in m @ x]))
    result = minimize_bilevel(fu, follower, [1.1674, 0.969, 0.5553], bounds=[(0, 4.96), (0, 4.6318), (0, 2.8368)])
    assert result.success and result.fun == pytest.approx(1, abs=1e-5) and result.nfev < 1200
