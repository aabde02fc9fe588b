import numpy as np
import pytest
from scipy.optimize import lsq_linear

from bilevel_dfo import minimize_bilevel


@pytest.mark.parametrize("seed", [1, 7])
def test_a_follower_does_not_stop_on_a_piece_that_its_model_lacks(seed):
    clean, jumps = np.array([0, 0, 0, 1, 1, 1, 0, 0.0]), np.diff(np.eye(8), axis=0)
    noisy = clean + 0.2 * np.random.default_rng(seed).normal(size=8)

    def fl(x, y):
        return 0.5 * np.sum((y - noisy) ** 2) + np.exp(x[0]) * np.abs(jumps @ y).sum()

    result = minimize_bilevel(lambda x, y: 10 * np.sum((y - clean) ** 2), fl, [-3], noisy, bounds={"upper": [(-6, 1)]})
    weight = np.exp(result.x[0])
    exact = noisy - jumps.T @ lsq_linear(jumps.T, noisy, (-weight, weight), method="bvls").x  # by the dual
    assert result.success and result.fun_l < fl(result.x, exact) + 1e-7
