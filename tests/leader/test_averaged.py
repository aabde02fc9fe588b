"""Monte Carlo objectives, on a newsvendor whose supplier does best at the price 6, with a profit of 160."""

import numpy as np
import pytest

from bilevel_dfo import minimize_bilevel


def price(draw):
    result = minimize_bilevel(
        lambda x, y: -(x[0] - 2) * y[0], lambda x, y: x[0] * y[0] - 10 * np.minimum(y[0], draw()).mean(), 4, 50,
        bounds={"upper": [(2, 10)], "lower": [(0, 100)]},
    )  # fmt: skip
    return result, 160 - (result.x[0] - 2) * (100 - 10 * result.x[0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("draws", [100, 1000])
def test_fresh_noise_is_averaged_and_is_no_tie(draws, seed):
    rng = np.random.default_rng(seed)
    result, loss = price(lambda: rng.uniform(0, 100, draws))
    assert loss < 2 and -result.fun < 170
    assert "draws" in result.message and "about" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_a_fixed_sample_has_many_small_kinks(seed):
    demands = np.random.default_rng(seed).uniform(0, 100, 1000)
    result, loss = price(lambda: demands)
    assert result.success and loss < 2 and "small kinks" in result.message
    assert np.mean(demands > result.xl[0]) == pytest.approx(result.x[0] / 10, abs=2e-3)  # the follower is exact
