"""Problems on which a search once misjudged its own stop. The answers are closed forms or linear programs."""

import numpy as np
import pytest
from common import printed
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, rosen

from bilevel_dfo import LowerSolver, Status, Terms, minimize_bilevel, minimize_robust, trust_region_dfo


def assert_worth(result, value, tolerance=1e-4):
    assert result.success, result.message
    assert result.fun == pytest.approx(value, rel=tolerance, abs=tolerance * 1e-2)


def least_largest_error(a, b):
    ones = np.ones((len(b), 1))
    rows = np.block([[a, -ones], [-a, -ones]])
    return linprog(np.append(0 * a[0], 1), rows, np.append(b, -b), bounds=(None, None)).fun


def least_total_error(a, b):
    eye, a = np.eye(len(b)), a / np.abs(a).max(axis=0)
    limits = [(None, None)] * a.shape[1] + [(0, None)] * 2 * len(b)
    return linprog(np.append(0 * a[0], np.ones(2 * len(b))), A_eq=np.hstack([a, eye, -eye]), b_eq=b, bounds=limits).fun


@pytest.mark.parametrize(("cap", "start"), [(1, 0), (0.7, 0.1), (1.3, -2)])
@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_a_coupling_constraint_without_slack_over_a_whole_region(kind, cap, start):
    """As in "shed no load": y follows x up to a cap, and must not fall behind."""
    shed = LinearConstraint([1, -1], ub=0) if kind == "linear" else NonlinearConstraint(np.subtract, -np.inf, 0)
    solver = LowerSolver(lambda x: np.minimum(x, cap))
    result = minimize_bilevel(lambda x, y: (x[0] - 2) ** 2, solver, start, constraints={"coupling": shed})
    assert_worth(result, (2 - cap) ** 2)


@pytest.mark.parametrize(("taps", "passed", "stopped"), [(13, 400, 600), (8, 300, 200)])
def test_a_filter_whose_entries_all_tie_at_the_start(taps, passed, stopped):
    w = np.append(np.linspace(0, 1.5, passed), np.linspace(1.9, np.pi, stopped))
    a, wanted = np.cos(np.outer(w, np.arange(taps))), 1.0 * (w < 1.7)
    result = trust_region_dfo(lambda x: Terms(maximum=np.append(a @ x - wanted, wanted - a @ x)), np.zeros(taps))
    assert_worth(result, least_largest_error(a, wanted))


@pytest.mark.parametrize(("span", "columns"), [(1000, 4), (300, 5), (1e4, 3)])
def test_a_fit_with_one_steep_column(span, columns):
    t = np.linspace(0, span, 60)
    a, b = np.vander(t, columns), 50 + 20 * np.sin(5 * t / span)
    assert_worth(trust_region_dfo(lambda w: Terms(absolute=a @ w - b), np.zeros(columns)), least_total_error(a, b))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_flat_step_of_a_quantile_lasso_is_no_noise(seed):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(60, 5))
    b = a @ [2, -1, 0, 0, 0] + rng.standard_t(2, 60)

    def pinball(x, y):
        r = b[:30] - a[:30] @ y
        return Terms(-0.7 * r.sum(), positive=r, absolute=x * y)

    result = minimize_bilevel(
        lambda x, y: np.mean((b[30:] - a[30:] @ y) ** 2), pinball, 1, np.zeros(5), bounds=[(0.05, 8)]
    )
    assert result.success and "noise" not in result.message, result.message
    costs = np.repeat([result.x[0], 0.3, 0.7], [10, 30, 30])
    exact = linprog(costs, A_eq=np.hstack([a[:30], -a[:30], np.eye(30), -np.eye(30)]), b_eq=b[:30])
    assert result.fun_l == pytest.approx(exact.fun, rel=1e-6)


@pytest.mark.parametrize("start", [0.1, 0.0, 0.6])
def test_a_market_that_clears_only_at_a_tie(start):
    result = minimize_bilevel(
        lambda x, y: -0.01 * (y[0] + y[2]),
        lambda x, y: -(x[0] - 0.01) * y[0] - 0.02 * y[1] + (x[0] + 0.01) * y[2] + 0.2 * y[3],
        start,
        [0, 4, 0, 3],
        bounds={"upper": [(0, 1)], "lower": Bounds(0, 10)},
        constraints={
            "lower": LinearConstraint([[1, 1, 0, 0], [0, 0, 1, 1]], [4, 3], [4, 3]),
            "coupling": LinearConstraint([0, 1, 0, -1, 0], 0, 0),
        },
    )
    assert_worth(result, -0.06)


@pytest.mark.parametrize(("goal", "error"), [((2, 3), 1e-4), ((-1, 2), 1e-2)])
def test_an_uncertainty_set_that_shrinks_to_a_point(goal, error):
    """The worst value has an infinite slope at that edge, so the search only creeps along it."""
    result = minimize_robust(
        lambda x, p: np.sum((x - goal) ** 2) + p[0],
        [0.5, 0],
        0.5,
        bounds={"lower": [(0, 1)]},
        constraints={"lower": NonlinearConstraint(lambda x, p: p @ p + x @ x, -np.inf, 1)},
    )
    assert result.status in (Status.SUCCESS, Status.NOT_CONVERGED) and "fail" not in result.message
    assert result.fun == pytest.approx((np.hypot(*goal) - 1) ** 2, rel=1e-4 if result.success else error)


@pytest.mark.parametrize("seed", [9, 10])
def test_a_noisy_run_ends_no_higher_than_it_began(seed):
    rng = np.random.default_rng(seed)
    result = minimize_bilevel(
        lambda x, y: rosen(y) + 0.01 * rng.normal(), lambda x, y: np.sum((y - x) ** 2), [-1.2, 1], [0, 0]
    )
    assert rosen(result.x) < 0.3 and result.status != Status.EVALUATION_FAILED


def test_a_steep_column_behind_a_follower():
    t = np.linspace(0, 1000, 40)
    a, b = np.vander(t, 3), 50 + 20 * np.sin(t / 200)
    result = minimize_bilevel(
        lambda x, y: Terms(absolute=a @ x - b, squares=y - x[2:]), lambda x, y: (y - x[2]) ** 2, np.zeros(3), 0
    )
    assert_worth(result, least_total_error(a, b))


@pytest.mark.parametrize("slope", [0.3, 0.7])
def test_a_curved_lower_constraint_that_is_about_to_become_active(slope):
    """y leaves 0 at x = 0, and fu falls on beyond that kink. Linearised steps come up to it, and never onto it."""
    result = minimize_bilevel(
        lambda x, y: slope * y[0] - x[0],
        lambda x, y: (y[0] + 1) ** 2,
        -1,
        1,
        bounds={"lower": [(0, None)]},
        constraints={"lower": NonlinearConstraint(lambda x, y: y + np.expm1(-x) - x**2, 0, np.inf)},
    )
    grid = np.linspace(-1, 3, 400001)
    assert_worth(result, (slope * np.maximum(grid**2 - np.expm1(-grid), 0) - grid).min())


@pytest.mark.parametrize("has_follower", [False, True])
def test_an_equality_among_large_offsets(has_follower):
    solution, row = np.array([108.5, 957550.1, 2339639.7]), np.array([-0.3, 0.5, 0.81])
    limit, start = LinearConstraint(row, row @ solution, row @ solution), solution + np.array([0.9, -1.1, 0.6])

    def fu(x, y):
        return np.sum((y - solution) ** 2) + row @ (x - solution)

    if has_follower:
        result = minimize_bilevel(fu, lambda x, y: np.sum((y - x) ** 2), start, start + 1, constraints=limit)
    else:
        result = trust_region_dfo(lambda x: fu(x, x), start, constraints=limit)
    assert result.success and result.x == pytest.approx(solution, rel=0, abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_six_digits_with_a_kink_on_a_curved_constraint(seed):
    rng = np.random.default_rng(seed)
    turn, normal = np.linalg.qr(rng.normal(size=(3, 3)))[0], np.array([0.6, 0, 0.8])
    fun = printed(lambda x: 1 + x @ x + np.abs(turn[:2] @ x).sum() - normal @ x)
    limit = NonlinearConstraint(lambda x: normal @ x + 0.1 * x @ x, -np.inf, 0)
    result = trust_region_dfo(fun, rng.uniform(0.5, 1.5, 3), constraints=limit)
    assert result.success and result.maxcv <= 1e-6 and result.fun < 1.01


@pytest.mark.parametrize("slope", [1e-5, 1e-8])
def test_a_constraint_that_is_met_only_far_away(slope):
    limit = NonlinearConstraint(lambda x: slope * x[0], 1, np.inf)
    assert_worth(trust_region_dfo(lambda x: x[0], 1, constraints=limit), 1 / slope)
    shed = {"coupling": LinearConstraint([0, 1], lb=1)}
    result = minimize_bilevel(lambda x, y: x[0], LowerSolver(lambda x: slope * x), 1, constraints=shed)
    assert result.status != Status.INFEASIBLE


def test_a_printed_constraint_that_seems_constant_is_not_called_infeasible():
    limit = NonlinearConstraint(printed(lambda x: 1000 + x[0] / 100), 1001, np.inf)
    result = trust_region_dfo(lambda x: x[0], 1, constraints=limit)
    assert result.maxcv == 0 and result.status != Status.INFEASIBLE and (result.fun < 101 or not result.success)


def test_a_far_constraint_ends_a_fall():
    assert_worth(trust_region_dfo(lambda x: -x[0], 1, constraints=NonlinearConstraint(np.copy, -np.inf, 1e13)), -1e13)


@pytest.mark.parametrize("start", [(0, 0), (1, 0), (5, 5)])
def test_six_digits_do_not_end_an_endless_valley(start):
    assert not trust_region_dfo(printed(lambda x: (x[1] - x[0]) ** 2 - x[0]), start).success


def test_the_level_that_fails_is_named():
    result = minimize_bilevel(lambda x, y: (x - 2) ** 2 + y, lambda x, y: (y - x) ** 2 if y < 1 else np.nan, 0, 0)
    assert result.status == Status.EVALUATION_FAILED and "of fl fail" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_a_stiff_direction_of_a_worst_case_on_a_pedestal_forgives_no_gain(seed):
    rng = np.random.default_rng(seed)
    root, goal = np.diag([1.0, 30, 1e3]) @ np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=3)

    def f(x, p):
        return 1e4 + np.sum((root @ (x - goal)) ** 2) + p @ (1 + 0.1 * (x - goal)[:2] ** 2)

    result = minimize_robust(f, np.zeros(3), np.zeros(2), bounds={"lower": [(-1, 1)] * 2})
    assert result.success and result.fun == pytest.approx(1e4 + 2, abs=1e-4)


def test_noise_is_named_where_it_is():
    t = np.linspace(0, 3, 30)
    data = 2 * np.exp(-t) + 0.01 * np.sin(1e3 * t**2)
    rounded = np.vectorize(lambda value: float(f"{value:.4g}"))
    result = trust_region_dfo(lambda x: Terms(squares=rounded(x[0] * np.exp(-x[1] * t)) - data), [1, 0.5])
    assert result.success and "entries" in result.message
    np.testing.assert_allclose(result.x, [2, 1], atol=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_an_ordinary_coupling_constraint_gets_no_leeway(seed):
    rng = np.random.default_rng(seed)
    normals, units = np.linalg.qr(rng.normal(size=(5, 5)))[0][:2], 10 ** rng.uniform(-3, 3, 5)
    limits = {"coupling": NonlinearConstraint(lambda x, y: normals @ y + 0.1 * y @ y, -np.inf, 0)}
    solver, start = LowerSolver(lambda x: x / units - 1), units * (1 + rng.uniform(-1, 1, 5))
    result = minimize_bilevel(lambda x, y: y @ y - 20 * np.sum(normals @ y), solver, start, constraints=limits)
    assert result.success and abs(result.fun) < 1e-4 and result.maxcv < 5e-8


@pytest.mark.parametrize("seed", range(4))
def test_a_steep_constraint_hides_no_kink_of_a_small_objective(seed):
    rng = np.random.default_rng(seed)
    turn, normal = np.linalg.qr(rng.normal(size=(3, 3)))[0], np.array([0.6, 0, 0.8])
    limit = NonlinearConstraint(lambda x: normal @ x + 0.1 * x @ x, -np.inf, 0)
    result = trust_region_dfo(
        lambda x: 1e-5 * (x @ x + np.abs(turn[:2] @ x).sum() - normal @ x), rng.uniform(0.5, 1.5, 3), constraints=limit
    )
    assert result.success and result.fun < 1e-9 and result.nfev < 1000


def test_a_start_that_breaks_a_constraint_by_rounding_is_not_left_for_a_higher_point():
    limits = {"coupling": NonlinearConstraint(lambda x, y: y[0] - 1, -np.inf, 0)}
    reported = []
    result = minimize_bilevel(
        lambda x, y: np.sum((y - 2) ** 2),
        LowerSolver(np.copy),
        [1 + 1e-12, 2],
        bounds=[(-3, 1.5), (0, 4)],
        constraints=limits,
        callback=lambda intermediate_result: reported.append(intermediate_result.fun),
    )
    assert result.success and max(reported) < 1 + 1e-6


def solve_in_a_curved_valley(start):
    """Both levels are convex in u, a bent form of x. The only solution is u = 0, worth 0."""
    goal, weights = np.array([0.8258, 0.8712]), np.array([1, 18500])
    mix = np.array([[-0.8553, 0.1506], [0.1237, 1.0418]])
    upper_turn = np.array([[-0.8606, -0.5092], [-0.5092, 0.8606]])
    lower_turn = np.array([[-0.4535, -0.8912], [-0.8912, 0.4535]])
    unmix = np.linalg.inv(mix)

    def response(x):
        u = x - goal
        return mix @ (u + np.array([0, 2 * u[0] ** 2 / (1 + 0.1 * u[0] ** 2)]))

    def fu(x, y):
        return weights @ (upper_turn @ (unmix @ y)) ** 2

    def fl(x, y):
        r = lower_turn @ (y - response(x))
        return np.sum(np.hypot(1, 3 * r) - 1) + 0.05 * r @ r

    result = minimize_bilevel(fu, fl, start, [0.1824, 0.2985], bounds=Bounds(goal - 4, goal + 4))
    return result, fu(result.x, response(result.x))


def test_curvature_from_elsewhere_in_a_stiff_curved_valley_is_no_evidence():
    result, true_value = solve_in_a_curved_valley([0, 0])
    assert result.success, result.message
    assert true_value < 1e-3 and result.fun_l < 1e-8


def solve_on_three_kinks(start):
    """Two kinks of fu and one of the answer meet at `goal`. The reduced function is convex, and least there, at 0."""
    goal = np.array([-1.3202, 0.7965, -0.8634, 0.9881])
    mix = np.array(
        [
            [-0.1895, -1.2243, -0.2885, 0.1098],
            [0.1048, -0.2567, 0.6741, 0.5624],
            [0.4818, 0.2905, -0.5039, 0.6236],
            [-1.094, 0.3154, -0.1073, 0.3096],
        ]
    )
    turn = np.array(
        [
            [-0.6418, -0.1631, -0.4914, -0.5657],
            [0.5445, -0.355, -0.748, 0.1344],
            [-0.5153, 0.1145, -0.2858, 0.7998],
            [-0.1616, -0.9134, 0.3426, 0.149],
        ]
    )
    rows = np.array([[0.4713, 0.2606, -0.3303, -0.6782], [-0.0932, 1.0125, 0.4924, 0.6574]])
    unmix, tilt = np.linalg.inv(mix), -0.2779 * rows[1]  # the tilt cancels a subgradient of the answer's kink

    def solve(x):
        floor = 4 * np.expm1((rows @ (x - goal) + [-0.5, 0]) / 4)
        return np.append(mix @ (x - goal), np.maximum(floor, 0))

    def fu(x, y):
        r = turn @ (unmix @ y[:4])
        return Terms(r @ r + y[4:].sum() + tilt @ (x - goal), absolute=r[:2])

    return minimize_bilevel(fu, LowerSolver(solve), start, bounds=Bounds(goal - 40, goal + 40))


def test_a_far_start_finds_the_point_where_kinks_of_fu_and_of_the_answer_meet():
    result = solve_on_three_kinks([15.4109, -26.2025, -27.2148, -26.5303])
    assert result.success, result.message
    assert result.fun == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 3, 5, 9])
def test_lower_solves_that_scatter_over_a_unit_are_no_noise_floor(seed):
    """The answer is y = x, but along the kink six digits hardly show it. The least value is 2."""
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, 2)))[0]

    def fl(x, y):
        across, along = turn @ (y - x)
        return 1 + abs(across) + 1e-5 * along**2

    result = minimize_bilevel(printed(lambda x, y: 1 + np.sum((y - 1) ** 2) + x @ x), printed(fl), [2, -1], [0, 0])
    assert not result.success or (result.fun <= 2 and "roughness" not in result.message)


@pytest.mark.parametrize("seed", range(4))
def test_offsets_are_found_from_a_start_where_the_leader_is_worth_zero(seed):
    """Along the equality, x changes fu by rounding alone, and a value of 0 cannot tell how small that is."""
    rng = np.random.default_rng(seed)
    solution, answer, row = 10 ** rng.uniform(4, 6, 4), 10 ** rng.uniform(3, 5, 4), rng.normal(size=4)

    def fl(x, y):
        return np.sum(np.hypot(1, 3 * (r := y - answer - (x - solution)))) + 0.05 * r @ r

    result = minimize_bilevel(
        lambda x, y: np.sum((y - answer) ** 2) + row @ (x - solution),
        fl,
        solution + rng.uniform(-1.5, 1.5, 4),
        answer,
        constraints=LinearConstraint(row, row @ solution, row @ solution),
    )
    assert result.success and result.x == pytest.approx(solution, rel=0, abs=1e-3)
    assert result.nfev + result.nfev_l < 2000


@pytest.mark.parametrize("seed", range(4))
def test_offsets_behind_exponential_walls_are_all_found(seed):
    """A probe that climbs such a wall makes a huge change, which must not pass for what a unit does."""
    rng = np.random.default_rng(seed)
    (at, answer), turn = 10 ** rng.uniform(4, 9, (2, 3)), np.linalg.qr(rng.normal(size=(3, 3)))[0]

    def fl(x, y):
        r = turn @ (y - answer - (x - at))
        return np.log1p(r @ r) + np.exp(min(5 * r[0], 700)) / 5 - r[0]

    starts = at + rng.uniform(0.5, 1.2, 3), answer + rng.uniform(0.5, 1, 3)
    result = minimize_bilevel(lambda x, y: np.sum((y - answer) ** 2), fl, *starts, options={"maxfev_l": 3000})
    assert result.success and result.x == pytest.approx(at, rel=0, abs=1e-2)


def test_six_digits_place_a_minimum_where_many_kinks_meet():
    """The least value is 1. Stencils that cross the kinks must not pass for curvature, which would hide the gain."""
    gaps = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        goal, turn = rng.uniform(0.5, 1.5, 8), np.linalg.qr(rng.normal(size=(5, 5)))[0]

        def fun(x, goal=goal, turn=turn):
            smooth, hinged = turn @ (x - goal)[:5], (x - goal)[5:]
            hinges = 3 * np.maximum(-hinged, 0) + 3 * np.maximum(-hinged - 0.01, 0)
            return 1 + smooth @ smooth + np.sum(0.2 * hinged**2 + hinged + hinges)

        result = trust_region_dfo(printed(fun), np.zeros(8))
        assert result.success and "thousands of times" in result.message
        gaps.append(fun(result.x) - 1)
    assert np.median(gaps) < 1e-3 and max(gaps) < 4e-3, gaps


@pytest.mark.parametrize("seed", [*range(6), 190])
def test_a_kink_within_a_printed_entry_has_the_noise_of_that_entry(seed):
    """The least value is 1. The smooth part of these `Terms` is an exact 0."""
    rng = np.random.default_rng(seed)
    goal, turn = rng.uniform(0.5, 1.5, 4), np.linalg.qr(rng.normal(size=(4, 4)))[0]

    def kinked(x):
        return 1 + (r := turn @ (x - goal)) @ r + np.abs(r[:2]).sum()

    result = trust_region_dfo(lambda x: Terms(maximum=[printed(kinked)(x), printed(np.sum)(x / 10)]), np.zeros(4))
    assert result.success and kinked(result.x) < 1.002 and result.nfev < 500


def test_a_kink_in_a_slack_constraint_does_not_hide_one_in_the_objective():
    """Both have one where a predicted answer is clipped to its bound, and fu has another. The problem is convex."""
    rng = np.random.default_rng(4)
    a, centre, normal, prices = rng.normal(size=(4, 3)), rng.normal(size=3), rng.normal(size=3), rng.uniform(0.2, 1, 4)
    limit = LinearConstraint(np.append(rng.normal(size=3), rng.uniform(0, 1, 4)), ub=0.3)

    def fu(x, y):
        return np.sum((x - centre) ** 2) + prices @ y + y @ y / 2 + abs(normal @ x - 0.2) / 2

    given = fu, LowerSolver(lambda x: np.maximum(a @ x, 0)), np.ones(3)
    bounds = {"upper": Bounds(-3, 3), "lower": Bounds(0)}
    result = minimize_bilevel(*given, bounds=bounds, constraints={"coupling": limit})
    free = minimize_bilevel(*given, bounds=Bounds(-3, 3))
    assert result.success and result.fun == pytest.approx(free.fun, abs=1e-6)


@pytest.mark.parametrize("seed", [29, 47, 50, 60, 127])
def test_a_last_step_that_crosses_a_kink_of_the_response_is_not_the_last(seed):
    """Wide bounds make the units large, so the stiff valley forgives a gain that only a smooth step would remove."""
    rng = np.random.default_rng(seed)
    turn, normal = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=3)

    def upper(x, y):
        return [1, 100, 1e4] @ (turn @ y[:3]) ** 2 + y[3] - normal @ (x - 1) / 2

    solver = LowerSolver(lambda x: np.append(x - 1, max(normal @ (x - 1), 0)))
    result = minimize_bilevel(upper, solver, rng.uniform(20, 30, 3), bounds=[(-40, 40)] * 3)
    assert result.success and result.fun < 1e-4
