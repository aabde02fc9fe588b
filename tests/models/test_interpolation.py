"""Interpolation models (section 5.1 of the paper) and their sample sets (steps 6 and 7 of Algorithm 5.1)."""

import numpy as np
import pytest
from hypothesis import assume
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from properties import for_all, powers_of_ten, quadratic, rotation
from scipy.linalg import null_space

from bilevel_dfo._engine import Sample
from bilevel_dfo._models.interpolation import interpolate
from bilevel_dfo._models.sample_set import SampleSet


def fit(steps, rises):
    g, h = interpolate(steps, rises[:, None])
    return g[0], h[0]


def random_quadratic(rng, n):
    h = rng.normal(size=(n, n))
    return rng.normal(size=n), h + h.T


def squares(steps):
    """The coefficients of the entries of a Hessian in the values at `steps`."""
    return 0.5 * np.einsum("pi,pj->pij", steps, steps).reshape(len(steps), -1)


def poised_steps(rng, p, n):
    steps = rng.normal(size=(p, n))
    assume(max(np.linalg.cond(steps), np.linalg.cond(np.hstack([steps, squares(steps)]))) < 200)
    return steps


def least_frobenius(steps, rises):
    """Eliminate the gradient; the pseudo-inverse then gives the smallest Hessian, which is symmetric."""
    beyond_linear = null_space(steps.T).T
    h = np.linalg.pinv(beyond_linear @ squares(steps)) @ beyond_linear @ rises
    return np.linalg.pinv(steps) @ (rises - squares(steps) @ h), h.reshape(steps.shape[1], -1)


def assert_same_model(found, expected, tolerance):
    size = max(np.abs(part).max() for part in expected)
    for one, other in zip(found, expected):
        assert_allclose(one, other, rtol=0, atol=tolerance * size)


@for_all(n=st.integers(1, 6), width=powers_of_ten, unit=powers_of_ten)
def test_the_model_has_the_least_frobenius_norm_at_any_scale(rng, n, width, unit):
    p = rng.integers(n + 1, n * (n + 3) // 2 + 1)
    steps, rises = poised_steps(rng, p, n), rng.normal(size=p)
    g, h = fit(width * steps, unit * rises)
    assert_same_model((g * width / unit, h * width**2 / unit), least_frobenius(steps, rises), 1e-6)


@for_all(n=st.integers(1, 4))
def test_a_full_set_recovers_a_quadratic(rng, n):
    steps, model = poised_steps(rng, n * (n + 3) // 2, n), random_quadratic(rng, n)
    assert_same_model(fit(steps, quadratic(*model, steps)), model, 1e-6)


@for_all(n=st.integers(1, 6))
def test_the_smallest_set_gives_a_linear_model(rng, n):
    steps, rises = poised_steps(rng, n, n), rng.normal(size=n)
    assert_same_model(fit(steps, rises), (np.linalg.solve(steps, rises), np.zeros((n, n))), 1e-6)


@for_all(n=st.integers(1, 20))
def test_the_initial_set_gives_central_differences(rng, n):
    ahead, back = rng.normal(size=(2, n))
    found = fit(0.5 * np.vstack([np.eye(n), -np.eye(n)]), np.append(ahead, back))
    assert_same_model(found, (ahead - back, np.diag(4 * (ahead + back))), 1e-9)


@for_all(n=st.integers(2, 5), ratio=st.sampled_from([1e-2, 1e-3, 1e-4]))
def test_far_points_do_not_spoil_the_gradient_from_near_ones(rng, n, ratio):
    q, (g, h) = rotation(rng, n), random_quadratic(rng, n)
    steps = np.vstack([ratio * q, -ratio * q, (q[0] + q[1:]) / 2])
    assert_allclose(fit(steps, quadratic(g, h, steps))[0], g, atol=1e-7)


@for_all(n=st.integers(2, 4))
def test_several_functions_are_fitted_as_each_alone(rng, n):
    steps, rises = poised_steps(rng, 2 * n, n), rng.normal(size=(2 * n, 3))
    for column, g, h in zip(rises.T, *interpolate(steps, rises)):
        assert_same_model((g, h), fit(steps, column), 1e-10)


@for_all(n=st.integers(3, 6), k=st.integers(1, 2))
def test_points_in_a_subspace_give_the_model_of_that_subspace(rng, n, k):
    basis, (g, h) = rotation(rng, n)[:k], random_quadratic(rng, k)
    steps = rng.normal(size=(12, k))  # more than a quadratic needs, so that the system is singular
    assert_same_model(fit(steps @ basis, quadratic(g, h, steps)), (g @ basis, basis.T @ h @ basis), 1e-5)


@for_all(gap=st.sampled_from([0, 1e-15, 1e-12, 1e-9, 1e-6]), shape=st.sampled_from(["twins", "circle", "line"]))
def test_ill_poised_sets_give_a_moderate_model_that_fits(rng, gap, shape):
    angles = np.arange(1, 6) + rng.uniform(0, 0.5, 5)
    steps = {
        "twins": np.array([[1, 0], [1, 0], [0, 1], [0, 1], [-1, -1]]),
        "circle": np.c_[np.cos(angles) - 1, np.sin(angles)],  # six points on a conic, the centre included
        "line": np.outer(angles - 3.75, [0.6, 0.8]),
    }[shape] + gap * rng.normal(size=(5, 2))
    model = random_quadratic(rng, 2)
    g, h = fit(steps, rises := quadratic(*model, steps))
    assert_allclose(quadratic(g, h, steps), rises, atol=1e-4)
    assert max(np.abs(g).max(), np.abs(h).max()) < 100


def test_two_values_at_one_point_are_averaged():
    steps = np.array([[1.0], [1.0], [-1.0]])
    assert_allclose(quadratic(*fit(steps, np.array([1.0, 3.0, 0.0])), steps), [2, 2, 0], atol=1e-2)


@pytest.mark.parametrize("rises", [[], [1.0, np.nan]], ids=["no points", "a failed value"])
def test_without_usable_data_the_model_is_flat(rises):
    g, h = fit(np.eye(2)[: len(rises)], np.array(rises))
    assert g.tolist() == [0, 0] and h.tolist() == [[0, 0], [0, 0]]


def sample(x, value=0.0):
    return Sample(np.atleast_1d(x).astype(float), np.array([value]))


def on_a_line(*positions):
    return SampleSet(1, map(sample, positions))


def positions(samples):
    return sorted(samples.offsets(np.zeros(1))[:, 0])


@pytest.mark.parametrize(("n", "p_min", "p_max"), [(1, 2, 3), (2, 3, 6), (5, 6, 21)])
def test_a_set_holds_no_more_than_a_quadratic_needs(n, p_min, p_max):
    samples = SampleSet(n, (sample(np.full(n, i)) for i in range(30)))
    assert (samples.p_min, samples.p_max, len(samples)) == (p_min, p_max, p_max)


@pytest.mark.parametrize(
    ("before", "trial", "accepted", "after"),
    [
        pytest.param([0, 1], 9, False, [0, 1, 9], id="room: a rejected point enters"),
        pytest.param([0, 1], 9, True, [0, 1, 9], id="room: an accepted point enters"),
        pytest.param([0, -2, 3], 2, True, [0, 2, 3], id="the farthest from the new iterate goes"),
        pytest.param([0, -2, 3], 1, False, [-2, 0, 1], id="a nearer rejected point enters"),
        pytest.param([0, -2, 3], -3, False, [-3, -2, 0], id="an equally far one too"),
        pytest.param([0, -2, 3], 4, False, [-2, 0, 3], id="a farther one does not"),
        pytest.param([0, -2, 3], -2, False, [-2, 0, 3], id="nor does a repeat"),
    ],
)
def test_step_6(before, trial, accepted, after):
    samples = on_a_line(*before)
    samples.update(sample(trial), np.array([trial if accepted else 0.0]), accepted)
    assert positions(samples) == after


@for_all(n=st.integers(1, 3))
def test_step_6_keeps_the_points_nearest_to_the_iterate(rng, n):
    centre = np.zeros(n)
    samples, expected = SampleSet(n, [sample(centre)]), [tuple(centre)]
    for trial in rng.normal(size=(25, n)):
        accepted = rng.random() < 0.4
        centre = trial if accepted else centre
        samples.update(sample(trial), centre, accepted)
        ranked = sorted((np.linalg.norm(point - centre), point) for point in [*expected, tuple(trial)])
        expected = [point for _, point in ranked[: samples.p_max]]
        assert {tuple(kept.x) for kept in samples.samples} == set(expected)


@pytest.mark.parametrize(("radius", "kept"), [(1e-3, [0, 0.05, 5]), (9e-4, [0, 0.05]), (4e-4, [0])])
def test_step_7(radius, kept):
    samples = on_a_line(0, 0.05, 5)
    samples.prune(np.zeros(1), radius)
    assert positions(samples) == kept


def test_failed_and_repeated_points_stay_out():
    samples = SampleSet(1, [sample(0), sample(-0.0), sample(1, np.nan)])
    samples.update(sample(2, np.inf), np.zeros(1), accepted=False)
    assert positions(samples) == [0]


@pytest.mark.parametrize(
    ("points", "spread"),
    [([], 0), ([[1, 0], [0, 1]], 2), ([[1, 1], [-2, -2]], 1), ([[1, 0], [0, 1e-3]], 1), ([[1e3, 0], [1e3, 1]], 1)],
    ids=["the centre alone", "a cross", "a line", "one point too near", "far and nearly parallel"],
)
def test_spread_counts_the_well_spanned_directions(points, spread):
    assert SampleSet(2, map(sample, [[0, 0], *points])).spread(np.zeros(2), 1.0) == spread
