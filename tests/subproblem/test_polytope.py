"""Sets of linear constraints, directions within them, and stationarity on them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from properties import all_rows, entries, enumerate_qp, for_all, linear_program, powers_of_ten, random_region
from scipy.linalg import null_space

from bilevel_dfo._subproblem.directions import feasible_directions, nearest_step, spanning_steps
from bilevel_dfo._subproblem.polytope import Polytope
from bilevel_dfo._subproblem.stationarity import fit_multipliers, projected_gradient

SMALL = {"n": st.integers(1, 3), "whole": st.booleans()}
LARGER = {"n": st.integers(2, 6), "whole": st.booleans()}


def with_rows(a, b):
    return replace(Polytope.everywhere(len(a[0])), a=np.array(a, float), b=np.array(b, float))


def with_equalities(a, b):
    return replace(Polytope.everywhere(len(a[0])), a_eq=np.array(a, float), b_eq=np.array(b, float))


def excess(region, z):
    a, b = all_rows(region)
    return max([0, *(a @ z - b), *np.abs(region.a_eq @ z - region.b_eq)])


def nearest_point(region, z):
    return enumerate_qp(-z, np.eye(len(z)), *all_rows(region), region.a_eq, region.b_eq)


def dimension(region, z, n):
    """Of the shadow on the first `n` variables: a row that is tight at its own minimum is an equality."""
    near = region & Polytope.box(z - 1, z + 1)
    tight = [row for row, side in zip(*all_rows(region)) if linear_program(row, near).fun > side - 1e-9]
    moves = null_space(np.vstack([region.a_eq, *tight]))[:n]
    return np.count_nonzero(np.linalg.svd(moves, compute_uv=False) > 1e-9)


@for_all(**LARGER)
def test_membership_follows_the_definition(rng, n, whole):
    region, z = random_region(rng, n, whole)
    points = np.vstack([z, z + entries(rng, (20, n), True) * rng.integers(0, 2, (20, n)) / 4])
    expected = np.array([excess(region, point) for point in points])
    assert_allclose([region.violation(point) for point in points], expected, atol=1e-14)
    assert_array_equal(region.holds(points), expected < 1e-12)


@for_all(**LARGER)
def test_operations_describe_the_same_points(rng, n, whole):
    (region, z), (other, _) = random_region(rng, n, whole), random_region(rng, n, whole)
    point, scale = z + rng.normal(size=n), 2.0 ** rng.integers(-20, 20, n)
    assert (region & other).violation(point) == pytest.approx(max(excess(region, point), excess(other, point)))
    assert region.lifted(1, 2).violation(np.r_[9, point, -9, 9]) == pytest.approx(excess(region, point))
    assert_array_equal(region.scaled(scale).residuals(point / scale) > 0, region.residuals(point) > 0)
    assert region.section(z[:1]).violation(point[1:]) == pytest.approx(excess(region, np.r_[z[0], point[1:]]))


def test_a_section_forgives_rounding_in_a_row_of_the_fixed_variables_and_no_more():
    region = with_equalities([[1, 1, 0]], [0.3])
    assert region.section(np.array([0.1, 0.2])).project(np.ones(1)) == 1
    assert region.section(np.array([0.1, 0.2001])).project(np.ones(1)) is None


@for_all(**LARGER)
def test_the_hull_spans_the_moves_that_keep_equalities_and_fixed_variables(rng, n, whole):
    region = random_region(rng, n, whole)[0]
    moves = null_space(np.vstack([region.a_eq, np.eye(n)[region.lb == region.ub]]))
    assert_allclose(region.hull @ region.hull.T, moves @ moves.T, atol=1e-9)


@for_all(**LARGER)
def test_room_ends_at_the_boundary(rng, n, whole):
    region, z = random_region(rng, n, whole)
    directions = rng.normal(size=(5, region.hull.shape[1])) @ region.hull.T
    for direction, room in zip(directions, region.room(z, directions)):
        assert excess(region, z + min(room, 1e3) * direction) < 1e-9
        assert room > 1e3 or excess(region, z + (room + 1e-2) * direction) > 1e-13


@for_all(**SMALL)
def test_projection_agrees_with_enumeration(rng, n, whole):
    region, z = random_region(rng, n, whole)
    outside = z + 2 * entries(rng, n, whole)
    assert_allclose(region.project(outside), nearest_point(region, outside), atol=1e-6)


@for_all(distance=powers_of_ten, **LARGER)
def test_projection_from_any_distance_is_inside_and_exactly_within_the_bounds(rng, n, whole, distance):
    region, z = random_region(rng, n, whole)
    outside = z + distance * rng.normal(size=n)
    point = region.project(outside)
    assert region.holds(point) and (region.lb <= point).all() and (point <= region.ub).all()
    assert np.linalg.norm(point - outside) <= np.linalg.norm(z - outside) * (1 + 1e-9) + 1e-9


@for_all(**LARGER)
def test_emptiness_agrees_with_linprog(rng, n, whole):
    region, z = random_region(rng, n, whole)
    region &= with_rows(entries(rng, (2, n), whole), entries(rng, 2, whole))
    assert (region.project(z) is not None) == linear_program(np.zeros(n), region).success


def test_projection_on_a_simplex_a_thin_wedge_and_crossed_bounds():
    simplex = with_equalities([[1, 1, 1]], [1]) & Polytope.box(np.zeros(3), np.ones(3))
    assert_allclose(simplex.project(np.array([1.0, 0.6, -2])), [0.7, 0.3, 0], atol=1e-12)
    wedge = with_rows([[-1e-5, 1], [-1e-5, -1]], [0, 0])
    assert_allclose(wedge.project(np.array([-1.0, 0.5])), [0, 0], atol=1e-6)
    assert Polytope.box(np.ones(1), np.zeros(1)).project(np.zeros(1)) is None


def test_least_violation_splits_the_difference_within_the_bounds():
    region = with_rows([[1]], [0]) & with_equalities([[1]], [2])
    assert region.least_violation(np.array([7.0])) == pytest.approx(1)
    assert (region & Polytope.box(np.array([1.5]), np.array([9.0]))).least_violation(np.array([7.0])) == 1.5


@for_all(reach=st.sampled_from([1e-4, 0.1, 1.0]), **LARGER)
def test_feasible_directions_stay_inside_and_span_the_set(rng, n, whole, reach):
    region, z = random_region(rng, n, whole)
    free, edges = feasible_directions(region, z, reach)
    assert_allclose(free @ free.T, np.eye(len(free)), atol=1e-12)
    assert all(excess(region, z + reach * direction) < 1e-9 for direction in [*free, *-free, *edges])
    values = np.linalg.svd(np.vstack([free, edges]), compute_uv=False)
    assert np.count_nonzero(values > 1e-9) == len(values) == dimension(region, z, n)


@for_all(hidden=st.integers(0, 1), **LARGER)
def test_spanning_steps_span_the_shadow(rng, n, whole, hidden):
    (region, z), seen = random_region(rng, n, whole), n - hidden
    steps = spanning_steps(region, z, 0.5, seen)
    assert np.count_nonzero(np.linalg.svd(steps, compute_uv=False) > 1e-9) == len(steps) == dimension(region, z, seen)
    assert (np.linalg.norm(steps, axis=1) <= 0.5 + 1e-9).all()
    for end in z + np.pad(steps, ((0, 0), (0, hidden))):
        around = np.append(np.full(seen, 1e-9), np.full(hidden, np.inf))
        assert linear_program(np.zeros(n), region & Polytope.box(end - around, end + around)).success


def test_directions_at_the_apex_of_a_pyramid():
    pyramid = with_rows([[1, 0, -1], [-1, 0, -1], [0, 1, -1], [0, -1, -1]], np.zeros(4))
    free, edges = feasible_directions(pyramid, np.zeros(3), 0.1)
    assert not len(free) and pyramid.holds(edges).all()
    assert np.linalg.cond(edges) < 10


def test_directions_are_short_across_a_thin_set():
    free, edges = feasible_directions(Polytope.box(np.array([-1, 0]), np.array([1, 1e-4])), np.zeros(2), 0.1)
    assert_allclose(np.abs(free), [[1, 0]])
    assert_allclose(edges, [[0, 1e-3]])


@for_all(**SMALL)
def test_nearest_step_agrees_with_enumeration(rng, n, whole):
    (region, z), wish = random_region(rng, n, whole), entries(rng, n, whole)
    assert_allclose(z + nearest_step(region, z, wish), nearest_point(region, z + wish), atol=1e-6)


def test_hidden_variables_move_at_no_cost():
    region = with_rows([[1, -1], [0, 1]], [0, 0.25])  # x <= y <= 0.25
    assert nearest_step(region, np.zeros(2), np.ones(1)) == pytest.approx([0.25])
    assert projected_gradient(region, np.zeros(2), np.array([-2.0])) == pytest.approx(0.5)


def test_projected_gradient_with_bounds_alone():
    box, g = Polytope.box(np.zeros(3), np.array([1, 3, np.inf])), np.array([5.0, -7, -4])
    assert projected_gradient(box, np.zeros(3), g) == pytest.approx(np.linalg.norm([0, 3, 4]))
    assert projected_gradient(Polytope.everywhere(3), np.zeros(3), g) == pytest.approx(np.linalg.norm(g))


@for_all(**LARGER)
def test_projected_gradient_with_equalities_alone(rng, n, whole):
    a, z, g = entries(rng, (rng.integers(1, n + 1), n), whole), *rng.normal(size=(2, n))
    expected = np.linalg.norm(g - a.T @ np.linalg.lstsq(a.T, g, rcond=1e-12)[0])
    assert projected_gradient(with_equalities(a, a @ z), z, g) == pytest.approx(expected, abs=1e-9)


@for_all(**LARGER)
def test_projected_gradient_with_inequalities_agrees_with_linprog(rng, n, whole):
    (region, z), g = random_region(rng, n, whole), entries(rng, n, whole)
    region &= with_rows([np.ones(n)], [z.sum() + 0.5])
    expected = g @ z - linear_program(g, region & Polytope.box(z - 1, z + 1)).fun
    assert projected_gradient(region, z, g) == pytest.approx(expected, abs=1e-6)


@for_all(**SMALL)
def test_projected_gradient_vanishes_at_a_constrained_minimum(rng, n, whole):
    region, z = random_region(rng, n, whole)
    target = z + 2 * entries(rng, n, whole)
    best = nearest_point(region, target)
    assert projected_gradient(region, best, best - target) < 1e-7


@for_all(m=st.integers(1, 4), unit=powers_of_ten, **LARGER)
def test_multipliers_agree_with_enumeration(rng, n, whole, m, unit):
    rows, g = entries(rng, (m, n), whole), entries(rng, n, whole)
    no_rows = np.empty((0, n)), np.empty(0)
    # By Moreau's decomposition the distance is the length of the steepest descent that keeps to the rows.
    expected = np.linalg.norm(enumerate_qp(g, np.eye(n), rows, np.zeros(m), *no_rows))
    mu, distance = fit_multipliers(rows, unit * g)
    assert mu.min() >= 0
    assert_allclose([distance / unit, np.linalg.norm(g + mu @ rows / unit)], expected, atol=1e-6)


@pytest.mark.parametrize("rows", [np.empty((0, 2)), np.full((1, 2), np.nan)], ids=["none", "failed"])
def test_without_usable_rows_the_multipliers_are_zero(rows):
    mu, distance = fit_multipliers(rows, np.array([3.0, 4.0]))
    assert mu.tolist() == [0] * len(rows) and distance == 5
