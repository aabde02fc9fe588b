"""The lasso example, against scikit-learn's own tuning and against the same problem made smooth by hand."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds

from bilevel_dfo import minimize_bilevel

linear_model = pytest.importorskip("sklearn.linear_model")


@pytest.fixture(scope="module")
def tuned():
    example = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples/lasso_tuning.py")))
    return example, example.main()


def test_the_fit_is_a_lasso_and_predicts_as_well_as_that_of_lasso_cv(tuned):
    e, result = tuned
    fit = linear_model.Lasso(np.exp(result.x[0]), tol=1e-12, max_iter=10**5).fit(e.FEATURES[e.TRAIN], e.TARGET[e.TRAIN])
    search = linear_model.LassoCV(cv=[(e.TRAIN, e.TEST)], tol=1e-12, max_iter=10**5).fit(e.FEATURES, e.TARGET)
    assert result.success and result.fun <= search.mse_path_.min()
    np.testing.assert_allclose(result.xl, fit.coef_, atol=1e-6)


def test_it_takes_fewer_calls_than_the_split_into_positive_and_negative_parts(tuned):
    e, result = tuned
    by_hand = minimize_bilevel(
        lambda x, y: np.sum(e.misses(y[:10] - y[10:], e.TEST) ** 2),
        lambda x, y: np.sum(e.misses(y[:10] - y[10:], e.TRAIN) ** 2) / 2 + np.exp(x[0]) * y.sum(),
        [-2.0],
        np.zeros(20),
        bounds={"upper": e.LOG_PENALTY, "lower": Bounds(0, np.inf)},
    )
    assert result.fun <= by_hand.fun + 1e-7
    assert result.nfev + result.nfev_l < by_hand.nfev + by_hand.nfev_l
