"""The weights that put the entries of an answer in like units."""

import numpy as np
import pytest

from bilevel_dfo._solvers.response.entry_weights import LIKE, SMALL, EntryWeights


def learn(weights, slopes, misfit=0.0, matters=True, width=3e-5, small=LIKE):
    """From a stencil of one step. `misfit` is a share of each entry's move."""
    move = width * np.array(slopes)
    return weights.learn(np.array([0 * move, move]), width, np.multiply(misfit, move), small, lambda _: matters)


def test_entries_of_like_slopes_keep_their_weights():
    assert not learn(weights := EntryWeights(3), [1, 0.5, 0.2])
    assert weights.factors.tolist() == [1, 1, 1]


@pytest.mark.parametrize(("matters", "factor"), [(True, 1e6), (False, 1)])
def test_a_small_entry_is_scaled_up_only_if_it_moves_the_upper_level(matters, factor):
    assert learn(weights := EntryWeights(2), [2, 3e-6], matters=matters) == matters
    assert weights.factors == pytest.approx([1, factor])


@pytest.mark.parametrize("slope", [1e-5, 1e-2, 1e5])
def test_an_entry_that_rested_on_the_first_stencil_is_weighed_when_it_moves(slope):
    learn(weights := EntryWeights(2), [1, 0], width=0.1)
    assert learn(weights, [1, slope])
    assert weights.factors == pytest.approx([1, 1 / slope])


def test_a_gentle_entry_keeps_its_weight_on_a_stencil_that_noise_has_widened():
    assert not learn(weights := EntryWeights(2), [1, 0.05], width=0.01, small=SMALL)
    assert learn(weights, [1, 0.08]) and weights.factors == pytest.approx([1, 10])


def test_a_crooked_move_shows_no_unit():
    assert not learn(weights := EntryWeights(2), [1, 1e-9], misfit=[0, 0.5])
    assert learn(weights, [1, 1e-4]) and weights.factors == pytest.approx([1, 1e4])
