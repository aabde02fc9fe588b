"""Answers with slight jumps, and objectives with steps. The reference is a grid of real solves."""

import math

import numpy as np
import pytest
from sklearn import datasets, linear_model, model_selection, preprocessing

from bilevel_dfo import LowerSolver, minimize_bilevel
from bilevel_dfo._calls.evaluator import Evaluator
from bilevel_dfo._input.lower_solver import read_solver_statement
from bilevel_dfo._input.settings import read_settings
from bilevel_dfo._input.statement import read_objective
from bilevel_dfo._solvers.response.composite import Composite
from bilevel_dfo._solvers.response.follower import SolverFollower
from bilevel_dfo._solvers.response.patch_builder import PatchBuilder
from bilevel_dfo._solvers.response.problem import SolverProblem
from bilevel_dfo._solvers.response.proposal import Proposer
from bilevel_dfo._verdict.remaining_gain import SHORTFALL


def tuned(seed, model, start, **keywords):
    """The result, and the cross-validated error as a function. Each change in the count of sweeps is a jump."""
    rows, truth = datasets.load_diabetes(return_X_y=True)
    kept = np.random.default_rng(seed).permutation(len(truth))[:240]
    rows, truth = preprocessing.scale(rows[kept]), preprocessing.scale(truth[kept])
    rows = preprocessing.scale(preprocessing.PolynomialFeatures(2, include_bias=False).fit_transform(rows))

    def predict(x):
        return model_selection.cross_val_predict(model(x), rows, truth, cv=model_selection.KFold(3))

    def error(x, y):
        return np.mean((y - truth) ** 2)

    return minimize_bilevel(error, LowerSolver(predict), start, **keywords), lambda x: error(x, predict(x))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", [4, 5, 7])
def test_a_lasso_by_coordinate_descent_ends_at_one_of_its_jumps(seed):
    result, error = tuned(seed, lambda x: linear_model.Lasso(x[0]), [1], bounds=[(1e-3, 10)], log_scale=True)
    assert result.success and result.nfev_l < 100
    assert result.fun < min(error(result.x * factor) for factor in np.geomspace(0.8, 1.25, 20)) + 1e-4


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_far_patch_that_only_seems_to_hold_the_centre_is_replaced():
    result, _ = tuned(
        4,
        lambda x: linear_model.ElasticNet(x[0], l1_ratio=x[1]),
        [1, 0.5],
        bounds=[(1e-3, 10), (0.05, 1)],
        log_scale=[True, False],
    )
    assert result.success and result.fun < 0.498


@pytest.mark.parametrize("seed", [0, 4, 9])
def test_the_steps_of_a_count_are_no_fresh_noise(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(300, 3))
    labels = np.sign(rows @ [1, -0.5, 0.7] + 0.5 * rng.normal(size=300))

    def errors(x, scores):
        return np.mean(labels * scores <= 0)

    result = minimize_bilevel(errors, LowerSolver(lambda x: rows @ np.append(1, x)), [1, -1])
    assert result.success and result.fun <= errors(None, rows @ [1, -0.5, 0.7])


@np.errstate(all="ignore")  # as in a run
def test_a_patch_that_misses_the_centre_is_no_evidence_for_it():
    """Left of 0, fu falls towards the bound at 0.01. Right of 0 it rises, so there is 0.005 to gain at the bound."""
    fu, solver = read_objective(lambda x, y: y[0] - x[0] / 2, (), 1, "fu"), LowerSolver(lambda x: [max(x[0], 0), x[0]])
    statement = read_solver_statement(fu, solver, np.array([-0.5]), None, [(-1, 0.01)], ())
    settings = read_settings(None, None, 1, 0)
    problem = SolverProblem.pose(statement, settings, Evaluator(settings))
    follower = SolverFollower(problem, problem.solves, 1e-5)
    builder, left = PatchBuilder(follower, np.random.default_rng(0)), follower.at(np.array([[-0.5], [-0.25]]))
    (survey := builder.survey(left)).gather(left[0], heeds_bounds=False)
    patch, centre = builder.measure(left[0], survey, 1e-4), follower.at(np.array([[0.01]]))[0]
    patch.gather(left[0], heeds_bounds=False)
    evidence = Proposer(follower, 1e-5).propose(Composite([patch], centre), [], 1.0, None).evidence
    assert evidence.gain >= SHORTFALL * 0.005 and not evidence.is_settled


def test_a_rough_end_before_any_sample_has_tested_the_model():
    solver = LowerSolver(lambda x: [float(f"{3 / (1 + math.exp(x[0]) / 1e5):.6g}")])
    result = minimize_bilevel(lambda x, y: (y[0] - 1) ** 2 + math.e, solver, [0], options={"maxfev_l": 300})
    assert result.success and result.x == pytest.approx([math.log(2e5)], abs=0.01)
