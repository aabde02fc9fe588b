"""Large starts that are mere offsets."""

import numpy as np
import pytest
from common import printed
from scipy.optimize import LinearConstraint

from bilevel_dfo import minimize_bilevel


@pytest.mark.parametrize("seed", range(3))
def test_the_lower_level_shows_the_offsets_of_variables_in_which_fu_is_gentle(seed, chosen):
    """Every true unit is 1. The tolerance grows with the square of a unit, so one of 100 forgave real gains."""
    rng = np.random.default_rng(seed)
    turn, solution, base = np.linalg.qr(rng.normal(size=(3, 3)))[0], *10 ** rng.uniform(2, 7, (2, 3))

    def fu(x, y):
        return [1, 50, 2500] @ (turn @ (y - base)) ** 2 + np.sum(solution - x) + np.sum(y - base)

    def fl(x, y):
        return np.sum((y - base - (x - solution)) ** 2)

    result = minimize_bilevel(fu, fl, solution + rng.uniform(0.5, 1.5, 3), base + 0.2)
    assert result.success and result.fun < 1e-6 and chosen[0].scale.max() < 30


@pytest.mark.parametrize("seed", range(4))
def test_a_kinked_follower_is_followed_along_an_equality_that_an_offset_rounds(seed):
    """The models' points were rounded off the equality, and so seemed to fail. The minimum is 0, at the offset."""
    rng = np.random.default_rng(seed)
    offset, normal = rng.uniform(1e7, 3e7, 3), rng.normal(size=3)

    def fu(x, y):
        return np.sum((x - offset) ** 2) + y[0] ** 2

    def fl(x, y):
        return abs(y[0] - np.sum(x - offset)) + 0.1 * y[0] ** 2

    plane = LinearConstraint(normal, normal @ offset, normal @ offset)
    result = minimize_bilevel(fu, fl, offset + rng.normal(size=3), [0.5], constraints={"upper": plane})
    assert result.success and result.fun < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_a_follower_that_starts_near_its_answer_makes_no_offsets_of_large_starts(seed, chosen):
    """Its slight gain was taken for a typical change, and so the units of the large variables came out tiny."""
    rng = np.random.default_rng(seed)
    wanted, cost, sizes = rng.uniform(6, 10, 3), rng.uniform(1, 3, 3), np.array([0.01, 50, 80, 5, 60, 0.02])
    prices, bought = np.split(sizes, 2)
    start = rng.uniform(2, 5, 3)

    result = minimize_bilevel(
        printed(lambda x, y: -(x / prices - cost) @ (y / bought)),
        printed(lambda x, y: (y / bought) @ (y / bought / 2 - wanted + x / prices)),
        start * prices,
        (wanted - start + 0.3) * bought,
        bounds={"upper": np.outer(prices, [0, 12]), "lower": np.outer(bought, [0, 30])},
    )
    assert result.success and result.fun == pytest.approx(-np.sum((wanted - cost) ** 2) / 4, rel=1e-3)
    assert (chosen[0].scale > sizes).all()


def test_a_hidden_offset_is_no_witness_where_fu_has_told_the_lengths(chosen):
    """The start of the last variable passes for its size, and its huge effect on fl made all other units too long."""
    base, sizes = np.array([4.5e6, 5300, 7000, 26]), np.array([3000, 30, 14, 0.015])

    def scaled(x, y):
        return np.split((np.append(x, y) - base) / sizes, 2)

    def fu(x, y):
        return np.sum((np.concatenate(scaled(x, y)) + 1) ** 2)

    def fl(x, y):
        u, v = scaled(x, y)
        return 1 + u @ u / 10 + np.sum((v - u) ** 2)

    bounds = {"lower": [(0, None)] * 2}
    result = minimize_bilevel(printed(fu), printed(fl), base[:2], base[2:], bounds=bounds)
    assert (chosen[0].scale[:3] < 8 * sizes[:3]).all() and result.success and result.fun < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_follower_that_starts_near_its_answer_does_not_shrink_the_units_of_offsets(seed, chosen):
    rng = np.random.default_rng(seed)
    base, away = 10 ** rng.uniform(6, 7, 4), 300 * rng.normal(size=2)

    def fu(x, y):
        return np.sum((np.append(x, y) - base) ** 2) / 1e5

    def fl(x, y):
        return np.sum((y - base[2:] - x + base[:2]) ** 2) / 1e5

    result = minimize_bilevel(fu, fl, base[:2] + away, base[2:] + away + 1)
    assert chosen[0].scale.min() > 30 and result.success and result.fun < 1e-6
