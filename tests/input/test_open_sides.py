import numpy as np
import pytest
from common import assert_solved, solve_b
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint


@pytest.mark.parametrize(
    "given",
    [
        {"bounds": Bounds(0.7, None)},
        {"bounds": {"upper": Bounds([0.7], [None]), "lower": Bounds(None, None)}},
        {"bounds": {"upper": [(0.7, None)], "lower": lambda x: Bounds(x - 1, None)}},
        {"constraints": NonlinearConstraint(lambda x: [x[0], -x[0]], [0.7, None], None)},
    ],
)
def test_none_is_an_open_side(given):
    assert_solved(solve_b(**given), 0.7, 0.7)


@pytest.mark.parametrize("given", [{"bounds": Bounds(0, np.nan)}, {"constraints": LinearConstraint([1], 0, None)}])
def test_nan_is_refused_with_advice_that_works(given):  # SciPy turns that None into NaN
    with pytest.raises(ValueError, match="must not be NaN; use -inf or inf"):
        solve_b(**given)
