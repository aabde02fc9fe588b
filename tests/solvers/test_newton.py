"""The rules of Newton's method, each on a function that needs it. The minima are closed forms."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen

from bilevel_dfo import trust_region_dfo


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


@pytest.mark.parametrize("seed", range(4))
def test_a_collapsed_radius_does_not_creep_on_under_noise(seed):
    """The ripple misleads the stencil, and the noise excuses each tiny step, for up to 650 iterations."""
    rng = np.random.default_rng(seed)

    def rough(x):
        return 1 + np.sum((x - 0.7) ** 2 + 1e-5 * np.sin(x / 3e-3)) + 1e-7 * rng.normal()

    result = trust_region_dfo(rough, [1, 0.2])
    assert result.success and result.x == pytest.approx([0.7, 0.7], abs=1e-2) and result.nit < 300
