"""Nonlinear and coupling constraints, followers with ties or several minima, and the global search."""

import numpy as np
import pytest
from common import Recorder, assert_solved, both_methods, solve_b
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from benchmarks.problems.smd import smd
from bilevel_dfo import Status, minimize_bilevel

GLOBAL = {"search": "global"}


@pytest.mark.parametrize(("options", "answers"), [({}, [(1, 2), (4, 4)]), (GLOBAL, [(4, 4)])])
def test_linear_problem_from_outside_the_domain(options, answers):
    rows = LinearConstraint([[1, 1], [2, -1], [-2, -1], [-3, 2]], [3, 0, -12, -4])
    result = solve_b(
        lambda x, y: x[0] - 4 * y[0], lambda x, y: y[0], options=options,
        bounds={"upper": [(0, None)], "lower": [(0, None)]}, constraints={"lower": rows},
    )  # fmt: skip
    assert result.success and any(np.allclose([*result.x, *result.xl], answer, atol=1e-6) for answer in answers)


@pytest.mark.parametrize("coupling", [LinearConstraint([0, 1], ub=0), NonlinearConstraint(lambda x, y: y, -np.inf, 0)])
def test_the_follower_does_not_see_coupling_constraints(coupling):
    result = solve_b(
        lambda x, y: -x[0], lambda x, y: -y[0],
        bounds={"upper": [(0, 5)], "lower": [(None, 2)]}, constraints={"coupling": coupling},
    )  # fmt: skip
    assert result.status == Status.INFEASIBLE and "coupling" in result.message
    assert result.xl[0] == pytest.approx(2) and result.maxcv == pytest.approx(2)


@pytest.mark.parametrize(
    ("constraints", "x"),
    [
        ({"coupling": LinearConstraint([1, 1], 1.6)}, 0.8),
        ({"coupling": NonlinearConstraint(lambda x, y: x * y, 0.81, 0.81)}, 0.9),
        ({"coupling": {"type": "ineq", "fun": lambda x, y, a: a - y**3, "args": (0.008,)}}, 0.2),
        ({"type": "eq", "fun": lambda x: np.exp(x) - 2}, np.log(2)),
        (NonlinearConstraint(lambda x: [x[0] ** 2, x[0]], [4, 0], np.inf), 2),
    ],
)
def test_the_leaders_constraints(constraints, x):
    result = solve_b(x0=0.1, constraints=constraints)
    assert_solved(result, x, x, atol=1e-5)
    assert result.maxcv <= 1e-6


def project_on_disc(constraint, **keywords):
    """The follower projects x on the unit disc; the leader ends at x = 2.5 u, y = u, where u = (0.6, 0.8)."""
    goal = np.array([0.6, 0.8])
    result = minimize_bilevel(
        lambda x, y: ((x - 2.5 * goal) ** 2).sum() - goal @ y, keywords.pop("lower", lambda x, y: ((y - x) ** 2).sum()),
        [-1, 2], [3, 3], constraints={"lower": constraint}, **keywords,
    )  # fmt: skip
    assert_solved(result, 2.5 * goal, goal)
    return result


@both_methods
@pytest.mark.parametrize("lb", [-np.inf, 1])
def test_nonlinear_lower_constraints_are_called_once_a_point_with_the_objective(method, lb):
    lower, disc = Recorder(lambda x, y: ((y - x) ** 2).sum()), Recorder(lambda x, y: y @ y)
    project_on_disc(NonlinearConstraint(disc, lb, 1), lower=lower, method=method)
    assert disc.has_no_repeats() and np.array_equal(disc.points, lower.points)


@pytest.mark.parametrize("jac", [lambda x, y: 2 * y, lambda x, y: [[0, 0, *(2 * y)]]])
def test_a_given_jacobian_is_used(jac):
    jac = Recorder(jac)
    project_on_disc(NonlinearConstraint(lambda x, y: y @ y, -np.inf, 1, jac=jac))
    assert jac.points and jac.has_no_repeats()


def test_a_jacobian_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"jac in constraints\['lower'\]"):
        project_on_disc(NonlinearConstraint(lambda x, y: y @ y, -np.inf, 1, jac=lambda x, y: np.ones(3)))


@pytest.mark.parametrize("factor", [1e-8, 1e6])
def test_units_of_a_constraint(factor):
    project_on_disc(NonlinearConstraint(lambda x, y: factor * (y @ y), -np.inf, factor))


@both_methods
def test_the_way_back_to_where_the_follower_has_a_point(method):
    disc = NonlinearConstraint(lambda x, y: (x - 5) ** 2 + y**2, -np.inf, 1)
    result = solve_b(lambda x, y: (x[0] - 5) ** 2 + y[0], lambda x, y: y[0], constraints={"lower": disc}, method=method)
    assert_solved(result, 5, -1)


def test_the_answer_lies_on_the_curved_edge_of_the_domain():
    ball = NonlinearConstraint(lambda x, y: x @ x + y @ y, -np.inf, 1)
    result = minimize_bilevel(
        lambda x, y: -x @ [0.6, 0.8], lambda x, y: y @ y, [0.5, -0.5], 0, constraints={"lower": ball}
    )
    assert_solved(result, [0.6, 0.8], 0, atol=5e-3)


@pytest.mark.parametrize(
    ("level", "fun"), [("lower", lambda x, y: (x - 1) ** 2 + y**2 + 1), ("upper", lambda x: (x - 1) ** 2 + 1)]
)
def test_no_feasible_point_gives_the_least_violation_and_the_level(level, fun):
    result = solve_b(constraints={level: NonlinearConstraint(fun, -np.inf, 0)})
    assert result.status == Status.INFEASIBLE and level in result.message
    assert result.maxcv == pytest.approx(1, abs=1e-3)


def test_the_challenge_finds_the_followers_better_well():
    problem = (lambda x, y: (x[0] - 0.5) ** 2, lambda x, y: (y[0] ** 2 - 1) ** 2 + x[0] * y[0], -0.5, 1)
    assert_solved(solve_b(*problem), 0.5, -1.05745, atol=1e-4)
    assert_solved(solve_b(*problem, options={"challenge": False}), 0.5, 0.93040, atol=1e-4)


def test_a_follower_that_starts_on_a_saddle():
    bounds = {"lower": Bounds(-1, [1, 2])}
    result = minimize_bilevel(lambda x, y: x @ x, lambda x, y: y[0] ** 2 - y[1] ** 2, 1, [0, 0], bounds=bounds)
    assert_solved(result, 0, [0, 2])


@pytest.mark.parametrize(
    ("upper", "lower", "x", "y"),
    [
        (lambda x, y: x @ x + y.sum(), lambda x, y: 0, 0, [-1, -1]),
        (lambda x, y: (x[0] - 1) ** 2 + y @ (y * [1, 3]), lambda x, y: (y.sum() - x[0]) ** 2, 4 / 7, [3 / 7, 1 / 7]),
        (lambda x, y: x @ x - y[0], lambda x, y: (y[0] ** 2 - 0.25) ** 2 + y[1] ** 2, 0, [0.5, 0]),
    ],
    ids=["indifferent", "along a line", "two wells"],
)
def test_ties_go_the_leaders_way(upper, lower, x, y):
    assert_solved(minimize_bilevel(upper, lower, 1, [-0.6, 0.3], bounds={"lower": Bounds(-1, 1)}), x, y)


def test_a_toll_rises_until_the_drivers_are_indifferent():
    result = minimize_bilevel(
        lambda x, y: -x[0] * y[0], lambda x, y: (2 + x[0]) * y[0] + 5 * y[1], 0.5, [0.5, 0.5],
        bounds={"upper": [(0, 10)], "lower": Bounds(0, np.inf)}, constraints={"lower": LinearConstraint([1, 1], 1, 1)},
    )  # fmt: skip
    assert_solved(result, 3, [1, 0], atol=1e-4)


def rippled(options):
    """Minima near each whole x; the follower has one near each y = x + k, and the lowest at y = x."""

    def ripples(v):
        return (0.1 * v**2 + 1 - np.cos(2 * np.pi * v)).sum()

    bounds = {"upper": Bounds(-2.3, 3.4), "lower": Bounds(-4.1, 5.2)}
    return solve_b(lambda x, y: ripples(y - 1), lambda x, y: ripples(y - x), -2, 3, bounds=bounds, options=options)


def test_global_search_lists_distinct_solutions_and_is_repeatable():
    result = rippled(GLOBAL | {"rng": 3})
    assert_solved(result, 1, 1)
    xs = [solution.x[0] for solution in result.solutions]
    assert len(xs) == len(set(np.round(xs))) >= 4 and xs[0] == result.x[0]
    assert all(solution.xl == pytest.approx(solution.x, abs=1e-4) for solution in result.solutions)
    again = rippled(GLOBAL | {"rng": np.random.default_rng(3)})
    assert (again.x, again.nfev, again.nfev_l) == (result.x, result.nfev, result.nfev_l)


def test_global_search_keeps_its_budget():
    result = rippled(GLOBAL | {"maxfev_l": 900})
    assert result.status == Status.MAXFEV_L and result.nfev_l == 900 and result.solutions


def test_a_worse_minimum_is_no_tie_however_much_the_leader_likes_it():
    """Each of the follower's many other minima gives the leader a value below 0."""
    problem = smd(4, 5, 5, seed=1)
    options = GLOBAL | {"maxfev_l": 4000}
    result = minimize_bilevel(problem.fu, problem.fl, problem.x0u, problem.x0l, bounds=problem.bounds, options=options)
    assert (result.fun, result.fun_l) == pytest.approx((0, 0), abs=1e-4)


def test_a_run_away_is_none_if_the_follower_changes_its_answer_far_out():
    """y = 0 stays a local minimum of fl, and there fu falls for ever. Beyond x = 1e9 the follower prefers y = 1."""

    def fl(x, y):
        return (y[0] * (1 - y[0])) ** 2 + 0.01 * (3 - 2 * y[0]) * y[0] ** 2 * np.tanh(1 - x[0] / 1e9)

    bounds = {"upper": [(0, None)], "lower": [(-0.5, 1.5)]}
    result = minimize_bilevel(lambda x, y: x[0] * (2 * y[0] - 1), fl, [1], [0], bounds=bounds)
    assert result.success and result.fun == pytest.approx(-1e9, rel=1e-3)
