"""The model of a response, and the edges of its domain, on data whose source is known."""

import numpy as np
from hypothesis import strategies as st
from properties import for_all

from bilevel_dfo._models.edges import find_edges
from bilevel_dfo._models.response import Prior, ResponseModel, Samples, likeliest, on_one_piece

sizes = st.integers(1, 4)


@for_all(n=sizes)
def test_enough_samples_give_back_a_quadratic(rng, n):
    g, h = rng.normal(size=(n, 5)), rng.normal(size=(5, n, n))
    xs = rng.uniform(-0.01, 0.01, ((n + 1) * (n + 2) + 3, n))
    ys = 1 + xs @ g + np.einsum("pi,kij,pj->pk", xs, h, xs)
    samples = Samples(xs[3:], ys[3:], np.full(len(xs) - 3, 1e-15))
    model = ResponseModel(samples, list(ys[3:]), likeliest(samples, Prior(2.0, 2.0)))
    np.testing.assert_allclose(model(xs[:3]), ys[:3], atol=1e-6)


@for_all(n=sizes)
def test_noisy_samples_are_averaged(rng, n):
    g, xs = rng.normal(size=(n, 30)), rng.uniform(-1, 1, (60, n))
    ys = xs @ g + 0.01 * rng.normal(size=(60, 30))
    samples = Samples(xs, ys, np.full(60, 0.01 * np.sqrt(30)))
    model = ResponseModel(samples, list(ys), likeliest(samples, Prior(5.0, 0.1)))
    assert np.std(model(xs) - xs @ g) < 0.005


@for_all(n=sizes)
def test_samples_beyond_a_kink_are_left_out(rng, n):
    xs = np.concatenate([np.zeros((1, n)), 1e-4 * np.eye(n), rng.uniform(-1, 1, (20, n))])
    beyond = np.maximum(xs.sum(axis=1) - 0.2, 0)
    ys = xs @ rng.normal(size=(n, 3)) + beyond[:, None]
    kept, _ = on_one_piece(Samples(xs, ys, np.full(len(xs), 1e-15)), n + 1, Prior(2.0, 1e-7))
    assert set(np.flatnonzero(beyond == 0)) <= set(kept) and beyond[kept].max() < 1e-3


@for_all(n=sizes, faces=st.integers(1, 3))
def test_edges_keep_the_inside_and_cut_off_the_rest(rng, n, faces):
    points = np.concatenate([np.zeros((1, n)), rng.normal(size=(30, n))])
    is_inside = (points @ rng.normal(size=(n, faces)) <= 0.5).all(axis=1)
    edges = find_edges(points[is_inside], points[~is_inside])
    is_kept = np.array([all(edge.normal @ point <= edge.side for edge in edges) for point in points])
    assert (is_kept == is_inside).all() or np.count_nonzero(~is_inside) < 2
