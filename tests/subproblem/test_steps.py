"""The trust-region subproblems, in the 2-norm and as a quadratic program."""

import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from properties import entries, enumerate_qp, for_all, powers_of_ten, quadratic, rotation
from scipy.linalg import null_space
from scipy.optimize import linprog

from bilevel_dfo._subproblem.ball import solve_ball
from bilevel_dfo._subproblem.pieces import Pieces
from bilevel_dfo._subproblem.qp import solve_qp


def symmetric(rng, n, whole):
    h = entries(rng, (n, n), whole)
    return h + h.T


def assert_global_in_ball(g, h, radius, step):
    """Moré and Sorensen's conditions, which are necessary and sufficient."""
    size, length = np.abs(g).max() / radius + np.abs(h).max(), np.linalg.norm(step)
    assert length <= radius * (1 + 1e-12)
    shift = 0.0 if length < radius * (1 - 1e-9) else -(g + h @ step) @ step / length**2
    assert shift >= -1e-9 * size
    assert np.linalg.eigvalsh(h)[0] + shift >= -1e-9 * size
    assert_allclose(h @ step + shift * step, -g, rtol=0, atol=1e-8 * size * radius)


@pytest.mark.parametrize(
    ("g", "curvatures", "radius", "expected"),
    [
        pytest.param([2, -4], [2, 8], 5, [-1, 0.5], id="inside"),
        pytest.param([3, 4], [0, 0], 2, [-1.2, -1.6], id="linear"),
        pytest.param([3, 4], [1, 1], 1, [-0.6, -0.8], id="convex, on the boundary"),
        pytest.param([3, 4], [-1, -1], 10, [-6, -8], id="concave"),
        pytest.param([0, 1], [0, 2], 3, [0, -0.5], id="singular: the shortest minimiser"),
        pytest.param([0, 0], [0, 0], 1, [0, 0], id="constant"),
    ],
)
def test_ball_closed_forms(g, curvatures, radius, expected):
    assert_allclose(solve_ball(np.array(g, float), np.diag(curvatures).astype(float), radius), expected, atol=1e-12)


@pytest.mark.parametrize(("g", "expected"), [([0.0, 1.0], [np.sqrt(35) / 3, 1 / 3]), ([0.0, 0.0], [2, 0])])
def test_ball_hard_case_closed_form(g, expected):
    assert_allclose(np.abs(solve_ball(np.array(g), np.diag([-2.0, 1.0]), 2.0)), expected, atol=1e-12)


@for_all(n=st.integers(1, 8), whole=st.booleans(), slope=powers_of_ten, bend=powers_of_ten, radius=powers_of_ten)
def test_ball_step_is_a_global_minimiser(rng, n, whole, slope, bend, radius):
    g, h = slope * entries(rng, n, whole), bend * symmetric(rng, n, whole)
    assert_global_in_ball(g, h, radius, solve_ball(g, h, radius))


@for_all(n=st.integers(3, 8), repeats=st.integers(1, 2), leak=st.sampled_from([0, 1e-16, 1e-14, 1e-11, 1e-8, 1e-4]))
def test_ball_in_and_near_the_hard_case(rng, n, repeats, leak):
    values, slopes, q = rng.uniform(0, 3, n), rng.uniform(-0.3, 0.3, n), rotation(rng, n)
    values[:repeats], slopes[:repeats] = -1, leak
    g, h = q @ slopes, q * values @ q.T
    step = solve_ball(g, h, 1.0)
    assert_global_in_ball(g, h, 1.0, step)
    hard_value = -0.5 - 0.5 * np.sum(slopes[repeats:] ** 2 / (values[repeats:] + 1))
    assert quadratic(g, h, step) == pytest.approx(hard_value, abs=2 * leak + 1e-12)


@for_all(whole=st.booleans())
def test_ball_beats_a_grid_on_the_disc(rng, whole):
    g, h = entries(rng, 2, whole), symmetric(rng, 2, whole)
    grid = np.outer(np.linspace(0, 1, 30), np.exp(2j * np.pi * np.arange(200) / 200)).ravel()
    assert quadratic(g, h, solve_ball(g, h, 1.0)) <= quadratic(g, h, np.c_[grid.real, grid.imag]).min() + 1e-12


def boxed_rows(rng, n, m, whole):
    """The unit box and `m` more rows, about half of them through 0; and up to n - 1 equalities."""
    a = np.vstack([np.eye(n), -np.eye(n), entries(rng, (m, n), whole)])
    return a, np.append(np.ones(2 * n), rng.choice([0, 0.5], m)), entries(rng, (rng.integers(n), n), whole)


def assert_stationary(g, h, a, b, equal, step, multipliers):
    """The Karush-Kuhn-Tucker conditions, and no negative curvature within the active face."""
    slack = b - a @ step
    assert slack.min() >= -1e-9 and multipliers.min() >= 0
    assert_allclose(equal @ step, 0, atol=1e-9)
    assert_allclose(multipliers * slack, 0, atol=1e-9 * (1 + multipliers.max()))
    assert_allclose((g + h @ step + multipliers @ a) @ null_space(equal), 0, atol=1e-9 * (1 + multipliers.max()))
    face = null_space(np.vstack([equal, a[slack < 1e-9]]))
    assert np.linalg.eigvalsh(face.T @ h @ face).min(initial=0) >= -1e-9


@for_all(n=st.integers(1, 3), m=st.integers(0, 3), rank=st.integers(1, 3), whole=st.booleans())
def test_convex_qp_agrees_with_enumeration(rng, n, m, rank, whole):
    g, root, (a, b, equal) = entries(rng, n, whole), entries(rng, (rank, n), whole), boxed_rows(rng, n, m, whole)
    h = root.T @ root
    step, multipliers, is_found = solve_qp(g, h, a, b, equal)
    assert is_found
    assert_stationary(g, h, a, b, equal, step, multipliers)
    best = enumerate_qp(g, h, a, b, equal, np.zeros(len(equal)))
    assert quadratic(g, h, step) == pytest.approx(quadratic(g, h, best), abs=1e-8)


@for_all(n=st.integers(1, 8), m=st.integers(0, 12), whole=st.booleans(), slope=st.sampled_from([0, 1]))
def test_indefinite_qp_descends_to_a_second_order_point(rng, n, m, whole, slope):
    g, h, (a, b, equal) = slope * entries(rng, n, whole), symmetric(rng, n, whole), boxed_rows(rng, n, m, whole)
    step, multipliers, is_found = solve_qp(g, h, a, b, equal)
    assert is_found
    assert_stationary(g, h, a, b, equal, step, multipliers)
    assert quadratic(g, h, step) <= 1e-12


@for_all(n=st.integers(1, 8))
def test_separable_indefinite_qp_on_a_box(rng, n):
    g, values = rng.normal(size=(2, n))
    step = solve_qp(g, np.diag(values), *boxed_rows(rng, n, 0, False)[:2])[0]
    convex = values > 0
    assert_allclose(step[convex], np.clip(-g / values, -1, 1)[convex], atol=1e-10)
    assert_allclose(np.abs(step[~convex]), 1)


def test_qp_leaves_a_saddle_by_the_longer_way():
    a, b = np.vstack([np.eye(2), -np.eye(2)]), np.array([0.0, 1, 2, 1])
    assert_allclose(solve_qp(np.zeros(2), np.diag([-1.0, 1]), a, b)[0], [-2, 0])
    assert_allclose(solve_qp(np.zeros(2), np.diag([-1.0, 1]), -a, b)[0], [2, 0])


@for_all(n=st.integers(1, 8), m=st.integers(0, 25), whole=st.booleans())
def test_linear_programs_agree_with_linprog(rng, n, m, whole):
    g, h, (a, b, equal) = entries(rng, n, whole), np.zeros((n, n)), boxed_rows(rng, n, m, whole)
    step, multipliers, is_found = solve_qp(g, h, a, b, equal)
    assert is_found
    assert_stationary(g, h, a, b, equal, step, multipliers)
    assert g @ step == pytest.approx(linprog(g, a, b, equal, np.zeros(len(equal)), (None, None)).fun, abs=1e-7)


def test_qp_does_not_cycle_on_beales_program():
    a = np.vstack([[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0], -np.eye(4)])
    step = solve_qp(np.array([-0.75, 20, -0.5, 6]), np.zeros((4, 4)), a, np.eye(7)[2])[0]
    assert_allclose(step, [1, 0, 1, 0], atol=1e-12)


@for_all(n=st.integers(2, 6), whole=st.booleans(), unit=powers_of_ten)
def test_redundant_rows_and_units_do_not_change_a_qp(rng, n, whole, unit):
    g, root, (a, b, equal) = 3 * entries(rng, n, whole), entries(rng, (n, n), whole), boxed_rows(rng, n, 4, whole)
    h = root.T @ root + np.eye(n)
    mix = np.vstack([np.eye(len(b)), np.eye(len(b)), rng.integers(0, 2, (4, len(b))), np.zeros(len(b))])
    mix *= 10.0 ** rng.integers(-6, 7, (len(mix), 1))
    more_a, more_b = np.vstack([mix @ a, equal]), np.append(mix @ b, np.zeros(len(equal)))
    step = solve_qp(unit * g, unit * h, more_a, more_b, np.vstack([equal, -2 * equal, equal.sum(axis=0)]))[0]
    assert_allclose(step, solve_qp(g, h, a, b, equal)[0], atol=1e-8)


@for_all(n=st.integers(2, 6))
def test_qp_with_equalities_alone_solves_the_kkt_system_from_a_start(rng, n):
    g, start, root, equal = *rng.normal(size=(2, n)), rng.normal(size=(n, n)), rng.normal(size=(n // 2, n))
    h, no_rows = root.T @ root + np.eye(n), (np.empty((0, n)), np.empty(0))
    expected = enumerate_qp(g, h, *no_rows, equal, equal @ start)
    assert_allclose(solve_qp(g, h, *no_rows, equal, start)[0], expected, atol=1e-8)


def test_qp_keeps_equalities_of_different_sizes():
    equal, (a, b, _) = np.array([[1e3, 1e3, 0], [0, 1e-3, 1e-3]]), boxed_rows(np.random.default_rng(0), 3, 0, False)
    assert_allclose(solve_qp(np.array([-1.0, 0, 1]) - 0.3, np.eye(3), a, b, equal)[0], [0.1, -0.1, 0.1])


@pytest.mark.parametrize(
    ("g", "equal"),
    [([1.0, 1.0], np.eye(2)), ([np.nan, 1.0], None), ([1.0, 0.0], None)],
    ids=["no freedom", "failed model", "unbounded"],
)
def test_qp_without_an_answer_stays_at_the_start(g, equal):
    step, multipliers, is_found = solve_qp(np.array(g), np.zeros((2, 2)), np.eye(2), np.ones(2), equal)
    assert not step.any() and not multipliers.any() and is_found == (equal is not None)


@pytest.mark.parametrize(("n", "count"), [(13, 1000), (30, 1000), (5, 3000)])
def test_thousands_of_pieces_that_tie_at_the_start(n, count):
    a = np.cos(np.outer(np.append(np.linspace(0, 1.5, count), np.linspace(1.6, np.pi, count)), np.arange(n)))
    wanted, box = np.repeat([1.0, 0.0], count), np.vstack([np.eye(n), -np.eye(n)])
    pieces = Pieces.maximum(np.append(wanted, -wanted), np.vstack([-a, a]))
    step, _, is_found = solve_qp(np.zeros(n), np.zeros((n, n)), box, np.ones(2 * n), pieces=pieces)
    rows = np.column_stack([pieces.gradients, -np.ones(4 * count)])
    best = linprog(np.eye(n + 1)[n], rows, pieces.gaps, bounds=[(-1, 1)] * n + [(None, None)])
    assert is_found and pieces.change(step) == pytest.approx(best.fun, abs=1e-7)


@for_all(
    n=st.integers(1, 6), pairs=st.integers(0, 30), rivals=st.integers(1, 8), whole=st.booleans(), curved=st.booleans()
)
def test_pieces_agree_with_the_epigraph_form(rng, n, pairs, rivals, whole, curved):
    groups = np.append(np.repeat(np.arange(pairs), 2), np.full(rivals, pairs))
    pieces = Pieces(entries(rng, len(groups), whole), entries(rng, (len(groups), n), whole), groups)
    g, root, (a, b, equal) = 3 * entries(rng, n, whole), entries(rng, (n, n), whole), boxed_rows(rng, n, 2, whole)
    h = curved * root.T @ root
    step, found, is_found = solve_qp(g, h, a, b, equal, pieces=pieces)
    assert is_found
    multipliers, shares = np.split(found, [len(b)])
    assert_stationary(g + shares @ pieces.gradients, h, a, b, equal, step, multipliers)
    assert shares.min() >= 0 and np.allclose(np.bincount(groups, shares), 1)
    assert_allclose(shares * pieces.moved(step).gaps, 0, atol=1e-8)
    if not curved:
        rows = np.block([[a, np.zeros((len(b), pairs + 1))], [pieces.gradients, -np.eye(pairs + 1)[groups]]])
        flat = np.pad(equal, ((0, 0), (0, pairs + 1)))
        best = linprog(
            np.append(g, np.ones(pairs + 1)), rows, np.append(b, pieces.gaps), flat, 0 * flat[:, 0], (None, None)
        )
        assert g @ step + pieces.change(step) == pytest.approx(best.fun, abs=1e-7)
