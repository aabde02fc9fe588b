"""The examples, against answers that are found without the solver."""

import importlib
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import fsolve, linprog, minimize

ROBUST_MINIMUM = 4.2828  # of the polynomial, at (-0.1813, 0.2916)


@pytest.fixture
def example(monkeypatch, tmp_path):
    """Imports an example as its command would, with a folder for the pictures."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    monkeypatch.setattr("sys.argv", ["example", str(tmp_path)])
    return importlib.import_module


@pytest.fixture
def polynomial(example):
    pytest.importorskip("matplotlib")
    return example("robust_polynomial")


def assert_robust_minimum(polynomial, result):
    assert result.success, result.message
    assert result.fun == pytest.approx(ROBUST_MINIMUM, abs=1e-4)
    assert result.fun == pytest.approx(polynomial.true_worst_case(result.x), abs=1e-4)


def test_the_polynomial_from_a_and_its_report(polynomial, monkeypatch, capsys, tmp_path):
    # The script's ten runs take a minute; two of them are enough to draw every line.
    solve = partial(polynomial.solve, polynomial.STARTS["A"])
    traced = importlib.import_module("plotting").traced
    results = {
        "default": traced(solve),
        "conn-vicente, inexact and reuse": traced(solve, method="conn-vicente", options={"maxiter": 12}),
    }
    assert_robust_minimum(polynomial, results["default"])
    assert len(results["default"].worst_cases) == 3
    monkeypatch.setattr(polynomial, "STARTS", {"A": polynomial.STARTS["A"]})
    monkeypatch.setattr(polynomial, "compare", lambda x0: results)
    polynomial.main()
    default, paper = capsys.readouterr().out.splitlines()[1:3]
    assert "understated" in paper and "understated" not in default
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_the_polynomial_leaves_the_plateau_at_b(polynomial):
    start = np.array(polynomial.STARTS["B"])
    plateau = polynomial.true_worst_case(start)
    assert polynomial.true_worst_case(start + 0.02) == pytest.approx(plateau, abs=1e-2)
    result = polynomial.solve(start)
    assert result.success, result.message
    assert result.fun < plateau - 10
    assert result.fun == pytest.approx(polynomial.true_worst_case(result.x), abs=1e-3)


@pytest.mark.slow
def test_the_polynomial_with_global_search(polynomial):
    assert_robust_minimum(polynomial, polynomial.solve_globally(polynomial.STARTS["A"]))


@pytest.mark.slow
def test_the_pid_controller_keeps_its_limit_on_a_grid(example, tmp_path):
    pytest.importorskip("matplotlib")
    pid = example("robust_pid")
    nominal, robust = pid.main(points=3).values()
    error, overshoot = pid.check(robust.x, 6)
    assert robust.success, robust.message
    assert error == pytest.approx(robust.fun, rel=1e-5) and overshoot == pytest.approx(pid.LIMIT, abs=1e-5)
    assert pid.check(nominal.x, 3)[1] > 0.25
    assert (tmp_path / "robust-pid.png").exists()


def best_omega(returns, threshold, max_weight):
    """Omega - 1 is the mean excess over the mean loss. Scaling the weights to a mean loss of 1 makes that linear."""
    excess, (months, n) = returns - threshold, returns.shape
    losses_cover = np.hstack([-excess, -np.eye(months)])
    capped = np.hstack([np.eye(n) - max_weight, np.zeros((n, months))])
    mean_loss = np.append(np.zeros(n), np.full(months, 1 / months))
    cost = np.append(-excess.mean(axis=0), np.zeros(months))
    return 1 - linprog(cost, np.vstack([losses_cover, capped]), np.zeros(months + n), [mean_loss], [1]).fun


@pytest.mark.slow
def test_the_omega_portfolio_comes_close_to_the_linear_program(example, tmp_path):
    pytest.importorskip("skfolio")
    portfolio = example("omega_portfolio")
    result = portfolio.main()["default"]
    best = best_omega(portfolio.yearly_returns().to_numpy(), 0.04, 0.75)  # Omega falls as the threshold rises
    assert best == pytest.approx(11.003, abs=1e-3)
    assert result.success, result.message
    assert 0.995 * best <= -result.fun <= best + 1e-6
    assert result.xl == pytest.approx(0.04)
    assert result.x.sum() == pytest.approx(1) and 0 <= result.x.min() <= result.x.max() <= 0.75
    assert (tmp_path / "omega-portfolio.png").exists()


def test_the_tolls_are_the_best_at_a_wardrop_equilibrium(example, capsys):
    town = example("road_tolls")
    free, tolled = town.main()

    def equilibrium(tolls):
        """All routes are in use, so their costs are equal. This uses the travel times, not the potential."""

        def imbalance(flows):
            return np.append(np.diff(town.route_times(flows) + town.PAYS @ tolls), flows.sum() - town.DEMAND)

        flows = fsolve(imbalance, np.full(4, town.DEMAND / 4), xtol=1e-10)
        assert flows.min() > 0
        return flows

    best = minimize(lambda tolls: town.mean_time(tolls, equilibrium(tolls)), [4, 4], method="Nelder-Mead", tol=1e-6)
    for result, tolls in ((free, np.zeros(2)), (tolled, best.x)):
        assert result.success, result.message
        np.testing.assert_allclose(result.x, tolls, atol=1e-2)
        np.testing.assert_allclose(result.xl, equilibrium(result.x), atol=1e-3)
    assert tolled.fun == pytest.approx(best.fun, rel=1e-5)
    assert f"to {best.fun:.2f} minutes" in capsys.readouterr().out


@pytest.mark.slow
def test_the_new_links_are_the_best_of_all_plans_within_the_budget(example, tmp_path):
    pytest.importorskip("matplotlib")
    town = example("road_links")
    result, best = town.main()
    plans = [
        plan for plan in map(np.array, product([0.0, 1.0], repeat=len(town.COST))) if town.COST @ plan <= town.BUDGET
    ]
    assert result.success and best.success and result.fun < 1.01 * best.fun
    assert best.fun == pytest.approx(min(town.mean_time(plan, town.equilibrium(plan)) for plan in plans))
    assert result.nfev_l < len(plans) / 4 and (tmp_path / "road-links.png").exists()
