"""Gains that a search once took for its own error."""

import numpy as np
import pytest
from common import printed
from scipy.optimize import NonlinearConstraint

from bilevel_dfo import LowerSolver, minimize_bilevel, minimize_robust


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_a_valley_too_stiff_to_show_its_curvature_is_no_tie(seed):
    """The follower's answer is single, though differences across its valley drown those along it."""
    rng = np.random.default_rng(seed)
    turn, sizes = np.linalg.qr(rng.normal(size=(3, 3)))[0], np.array([0.04, 0.02, 0.02])

    def fl(x, y):
        return [1, 2e3, 3e6] @ (turn @ (y / sizes - [x[0], x[1], x[0] - x[1]])) ** 2

    def fu(x, y):
        return np.sum((y[:2] / sizes[:2] - 0.4) ** 2)

    result = minimize_bilevel(fu, fl, [1.3, -0.6], 0.9 * sizes, options={"maxfev_l": 3000})
    assert not result.success or result.fun_l < 1e-4


@pytest.mark.parametrize("seed", [16, 33, 41, 47])
def test_the_rounding_of_large_answers_does_not_join_their_pieces(seed):
    """Three hinges meet at the solution, whose value is 0."""
    rng = np.random.default_rng(seed)
    solution, base, hinges = 10 ** rng.uniform(2, 7, 5), 10 ** rng.uniform(2, 7, 8), rng.normal(size=(3, 5)) / 2

    def solve(x):
        return base + np.append(x - solution, np.maximum(hinges @ (x - solution), 0))

    def fu(x, y):
        copy, rises = np.split(y - base, [5])
        return (copy @ copy) ** 2 + copy[1:] @ copy[1:] + rises.sum() - hinges.sum(axis=0) @ (x - solution) / 2

    result = minimize_bilevel(fu, LowerSolver(solve), solution + rng.uniform(0.5, 1.5, 5))
    assert result.success and result.fun < 1e-4


def over_two_hinges(seed, sizes):
    """They rest at the start, and meet at the solution, 0, whose value is 0. The answer's entries have `sizes`."""
    rng = np.random.default_rng(seed)
    hinges, shares = rng.normal(size=(2, 3)), rng.uniform(0.2, 0.8, 2)

    def solve(x):
        return sizes * np.append(x, np.maximum(hinges @ x, 0))

    def fu(x, y):
        copy, rises = np.split(y / sizes, [3])
        return copy @ copy + rises.sum() - shares @ hinges @ x

    return minimize_bilevel(fu, LowerSolver(solve), -np.linalg.pinv(hinges) @ [2, 2])


@pytest.mark.parametrize("seed", [0, 4, 5, 17])
def test_large_entries_do_not_hide_the_kinks_of_small_ones_that_rest_at_the_start(seed):
    result = over_two_hinges(seed, np.array([1e3, 1e3, 1e3, 1e-3, 1e-3]))
    assert result.success and result.fun < 1e-6


@pytest.mark.parametrize("seed", [0, 3, 4])
def test_a_kink_at_a_solution_of_zero_does_not_distort_the_units(seed):
    """There the slopes of the answer differ a millionfold from piece to piece, and no size keeps a unit up."""
    result = over_two_hinges(seed, np.array([1e3, 1, 1e-3, 1e3, 1e-3]))
    assert result.success and result.fun < 1e-6 and result.nfev_l < 80


@pytest.mark.parametrize("seed", [66, 88, 121, 182, 198, 1019, 1027])
def test_a_patch_that_seemed_straight_is_measured_again_once_it_misses(seed):
    """Two curved hinges meet at the solution, whose value is 0. In the last two, one is a hundredth of the answer."""
    rng = np.random.default_rng(seed)
    hinges, shares = rng.normal(size=(2, 3)), rng.uniform(0.2, 0.8, 2)
    units, sizes = 10 ** rng.uniform(-3, 3, 3), 10 ** rng.uniform(-3, 3, 5)

    def solve(x):
        return sizes * np.append(x / units, np.maximum(np.expm1(hinges @ (x / units - 1) / 4) * 4, 0))

    def fu(x, y):
        copy, rises = np.split(y / sizes, [3])
        return (copy - 1) @ (copy - 1) + rises.sum() - shares @ hinges @ (x / units - 1)

    result = minimize_bilevel(fu, LowerSolver(solve), units * (1 + rng.normal(size=3)))
    assert result.success and result.fun < 1e-5


@pytest.mark.parametrize("seed", [251, 636, 696])
def test_the_adjoint_route_claims_nothing_on_a_piece_of_fu_that_it_has_not_measured(seed):
    """Three kinks and two bounds meet at the solution, whose value is 0."""
    rng = np.random.default_rng(seed)
    turn, mix = np.linalg.qr(rng.normal(size=(2, 5, 5)))[0]
    solution, base = 10 ** rng.uniform(2, 7, (2, 5))

    def fl(x, y):
        return np.geomspace(1, 1e4, 5) @ (mix @ (y - base - (x - solution))) ** 2

    def fu(x, y):
        r = turn @ (y - base)
        return r @ r + np.abs(r[:3]).sum() + (solution - x)[:2].sum()

    start = solution - rng.uniform(0.5, 1.5, 5) * np.append([1, 1], rng.choice([-1, 1], 3))
    bounds = [(None, solution[0]), (None, solution[1]), *[(None, None)] * 3]
    result = minimize_bilevel(fu, fl, start, base + 0.2, bounds={"upper": bounds})
    assert result.success and result.fun < 1e-4


def test_a_robust_search_does_not_climb_back_from_the_point_that_refuted_it():
    """The worst value is |a x + b| plus a quartic, tilted so that it is least at 0."""
    rng = np.random.default_rng(21)
    a, b, goal = rng.normal(size=(3, 4)) / 2, rng.normal(size=3), rng.uniform(0.5, 1.5, 4)

    def f(x, p):
        x = x - goal
        return (x @ x) ** 2 + x[1:] @ x[1:] + p @ (a @ x + b) + p @ p / 2 - b @ a @ x / np.linalg.norm(b)

    ball = NonlinearConstraint(lambda x, p: p @ p, -np.inf, 1)
    result = minimize_robust(f, np.zeros(4), np.zeros(3), constraints={"lower": ball})
    assert result.success and result.fun == pytest.approx(np.linalg.norm(b) + 0.5, abs=1e-5)


def test_the_last_step_takes_all_of_the_gain_that_was_forgiven():
    """A far start makes the units large, and with them the tolerance. A small radius once cut that step short."""
    rng = np.random.default_rng(78)
    turn, solution = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.uniform(0.5, 1.5, 3)

    def fl(x, y):
        return np.sum((y - turn @ (x - solution)) ** 2)

    result = minimize_bilevel(lambda x, y: (y @ y) ** 2 + y @ y, fl, rng.uniform(10, 30, 3), np.zeros(3))
    assert result.success and result.fun < 1e-4


@pytest.mark.parametrize("seed", [0, 1, 4, 8, 15])
def test_lower_solves_that_scatter_fu_widely_are_no_floor_to_stop_at(seed):
    """Six digits of 300 place the follower to about 0.03, and a kinked fu feels that in full.

    Nor is that scatter a tie, which would hide it; nor does a lower solve creep on within it until the budget ends.
    """
    rng = np.random.default_rng(seed)
    goal, turn = rng.uniform(0.5, 1.5, 2), np.linalg.qr(rng.normal(size=(2, 2)))[0]

    def fu(x, y):
        return 1 + np.abs(turn @ (y[:2] - goal)).sum() + (y[2] - goal[0]) ** 2

    fl = printed(lambda x, y: 300 + np.sum((y[:2] - x) ** 2) + abs(y[2] - x[0]))
    result = minimize_bilevel(fu, fl, [0, 0], [0, 0, 0], options={"maxfev_l": 12000})
    assert fu(result.x, result.x[[0, 1, 0]]) < 1.03 if result.success else "Print more digits" in result.message


def test_a_kink_in_fu_beside_which_no_patch_can_be_had(monkeypatch):
    tries = []
    monkeypatch.setattr("bilevel_dfo._models.bundle.Bundle.add", lambda *_, **__: bool(tries.append(1)))

    def fu(x, y):
        return 3 * abs(y[0] - y[1]) + (y[0] + y[1] - 2) ** 2

    result = minimize_bilevel(fu, lambda x, y: np.sum((y - x) ** 2), [0.3, -1], [0, 0], options={"maxfev_l": 3000})
    assert tries and result.fun < fu(None, [0.3, -1]) and (result.fun < 1e-4 or not result.success)


def kinked_over_a_smooth_follower(seed):
    """fu, fl, the starts and the minimum, whose value is 1. Sums of `abs` meet there, on a quartic."""
    rng = np.random.default_rng(seed)
    solution, pull, kinks = rng.uniform(-1, 1, 4), 0.6 * rng.normal(size=(2, 4)), rng.normal(size=(3, 6))
    tilt = rng.uniform(-0.6, 0.6, 3)

    def fu(x, y):
        d = x - solution
        across = kinks @ np.append(d, y)
        return 1 + d @ d + 0.1 * (d**4).sum() + np.abs(across).sum() + tilt @ across

    def fl(x, y):
        r = y - pull @ (x - solution) - 0.2 * (np.sin(x[0]) - np.sin(solution[0]))
        return r @ r + 0.1 * (r**4).sum()

    return fu, fl, solution + rng.uniform(-1.5, 1.5, 4), np.zeros(2), solution


@pytest.mark.parametrize("seed", [4, 67, 78, 91, 99])
def test_a_measurement_that_serves_again_rests_on_near_patches(seed):
    fu, fl, x0, y0, _ = kinked_over_a_smooth_follower(seed)
    result = minimize_bilevel(fu, fl, x0, y0)
    assert result.success and result.fun < 1 + 5e-5


def beside_failures(seed):
    """The same, pressed against a bent constraint, just beyond which fu fails."""
    fu, fl, x0, y0, solution = kinked_over_a_smooth_follower(seed)
    normal = (solution - x0) / np.linalg.norm(solution - x0)

    def excess(x):
        return normal @ (x - solution) + 0.05 * np.sum((x - solution) ** 2)

    def failing(x, y):
        return np.nan if excess(x) > 1e-3 else fu(x, y) - normal @ (x - solution)

    return minimize_bilevel(failing, fl, x0, y0, constraints={"upper": NonlinearConstraint(excess, -np.inf, 0)})


@pytest.mark.parametrize("seed", [33, 58, 103])
def test_a_far_patch_gives_no_evidence_where_the_curvature_changes(seed):
    result = beside_failures(seed)
    assert result.success and result.fun < 1 + 5e-5


@pytest.mark.parametrize(("x0", "y0"), [(0.3, 0.2), (0.7, 0.5), (1.7, 0.9), (-0.4, -0.1)])
def test_the_end_of_a_plateau_is_no_noise(x0, y0):
    """The follower is indifferent within 0.4 of x / 2. Its values repeat there, as coarsely rounded ones do."""
    result = minimize_bilevel(
        lambda x, y: (x[0] - 1) ** 2 + y[0] - x[0] / 2 + 0.4,
        lambda x, y: 1 + max(abs(y[0] - x[0] / 2) - 0.4, 0),
        x0,
        y0,
        bounds={"upper": [(-3, 3)], "lower": [(-5, 5)]},
    )
    assert result.success and result.fun < 1e-6 and "noise" not in result.message
