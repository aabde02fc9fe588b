"""The curvature that many entries share, against a matrix for each."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import strategies as st
from properties import for_all

from bilevel_dfo import Terms, minimize_bilevel
from bilevel_dfo._models.hessians import SHARED, Hessians


def shared_from(full, weights):
    """The first of `full` is the objective's, and the others are entries."""
    hessians = Hessians.zeros(len(full), full.shape[1], len(full) - 1)
    for each in weights:
        hessians = hessians.aimed_at(each)
    return hessians.with_matrices(hessians.gather(full.T).T)


@for_all(n=st.integers(1, 4), entries=st.integers(1, 20), count=st.integers(1, 10))
def test_the_latest_weighted_sums_are_exact(rng, n, entries, count):
    full, weights = rng.normal(size=(1 + entries, n, n)), rng.normal(size=(count, 1 + entries))
    full, move = full + full.transpose(0, 2, 1), rng.normal(size=n)
    hessians = shared_from(full, weights)
    assert len(hessians.matrices) <= 1 + SHARED
    for each in weights[-SHARED:]:
        exact = np.tensordot(each, full, 1)
        np.testing.assert_allclose(hessians.weighted(each), exact, atol=1e-9)
        np.testing.assert_allclose(each @ (hessians @ move), exact @ move, atol=1e-9)
        assert hessians.along(move[None])[0] @ each == pytest.approx(move @ exact @ move)


@for_all()
def test_new_weights_keep_what_was_known_of_the_last(rng):
    full, (old, new) = rng.normal(size=(21, 3, 3)), rng.normal(size=(2, 21))
    hessians = shared_from(full, [old])
    np.testing.assert_allclose(hessians.aimed_at(new).weighted(old), hessians.weighted(old), atol=1e-9)


@pytest.mark.slow
def test_the_memory_of_a_follower_does_not_grow_as_entries_times_variables_squared():
    a = np.random.default_rng(0).normal(size=(1000, 50)) / 8
    tracemalloc.start()
    result = minimize_bilevel(
        lambda x, y: np.sum((y - 0.5) ** 2), lambda x, y: Terms(squares=np.tanh(a @ (y - x))), [0.3], np.zeros(50)
    )
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert result.success and result.x[0] == pytest.approx(0.5, abs=1e-5)
    assert peak < 8 * 1000 * 50**2 + 16 * 1000 * result.nfev_l  # each call's entries are kept
