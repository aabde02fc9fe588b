"""The examples with a `LowerSolver`, against answers that are found without it and without their solvers."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, minimize
from scipy.special import expit


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    return importlib.import_module


def test_tuning_against_newtons_method_inside_lbfgs(example):
    pytest.importorskip("sklearn")
    tuning = example("tune_model")
    rows = np.column_stack([tuning.FEATURES, np.ones(len(tuning.LABELS))])

    def fit(x, train):
        a, penalty, w = rows[train], np.append(np.repeat(np.exp(x), 10), 0), np.zeros(31)
        for _ in range(13):
            p = expit(a @ w)
            w -= np.linalg.solve(
                a.T * (p * (1 - p)) @ a + np.diag(penalty), (p - tuning.LABELS[train]) @ a + penalty * w
            )
        return w

    def loss(x):
        return tuning.validation_loss(np.exp(x), np.concatenate([fit(x, train) for train, _ in tuning.FOLDS]))

    best, result = minimize(loss, np.zeros(3), method="L-BFGS-B", tol=1e-11), tuning.main()  # in logarithms
    assert result.success and result.fun == pytest.approx(best.fun, abs=1e-8) and result.nfev_l < best.nfev


def test_bidding_against_the_merit_order(example):
    """The line is full. In the north 250 MW are needed: hydro's 140, and the firm's 110 if it bids under coal's 31.
    In the south 180 are: gas's 90, and the firm's 90 if it bids under the peaker's 58."""
    result = example("strategic_bidding").main()
    assert result.success and -result.fun == pytest.approx(110 * (31 - 12) + 90 * (58 - 25), rel=1e-4)
    assert (result.x <= [31 + 1e-6, 58 + 1e-6]).all()


def test_road_design_against_wardrops_conditions_inside_slsqp(example):
    roads = example("road_design")

    def loads(added):
        """Drivers move to the quickest route of their trip until none gains by it."""
        flows = roads.DEMAND / roads.SERVES.sum(axis=1) @ roads.SERVES
        for _ in range(500):
            moved = 0.0
            for trip in map(np.flatnonzero, roads.SERVES):
                for i in trip:
                    delay = roads.congestion(added, load := roads.USES @ flows)
                    times = roads.FREE_TIME * (1 + delay) @ roads.USES
                    j = trip[times[trip].argmin()]
                    rate = 4 * roads.FREE_TIME * delay / (load + 1e-9) @ (roads.USES[:, i] != roads.USES[:, j])
                    shift = min(flows[i], (times[i] - times[j]) / (rate + 1e-9))
                    flows[i], flows[j], moved = flows[i] - shift, flows[j] + shift * (i != j), moved + shift
            if moved < 1e-10:
                break
        return roads.USES @ flows

    result, budget = roads.main(), LinearConstraint(np.ones(6), ub=roads.BUDGET)
    keywords = {"bounds": Bounds(0, 4), "constraints": budget, "options": {"eps": 1e-6, "ftol": 1e-8}}
    best = minimize(lambda x: roads.mean_time(x, loads(x)), [0, 1, 1, 1, 1, 0], method="SLSQP", **keywords)
    assert result.success and result.fun == pytest.approx(best.fun, abs=1e-4)
    np.testing.assert_allclose(result.xl, loads(result.x), atol=1e-4)
