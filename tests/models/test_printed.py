"""Printed formats and the lengths of variables, against Python's own formatting and closed forms."""

import numpy as np
import pytest
from hypothesis import strategies as st
from properties import for_all, powers_of_ten

from bilevel_dfo._printed import Format, least_change
from bilevel_dfo._problem.lengths import Parabolas


@for_all(digits=st.integers(4, 12), size=powers_of_ten, style=st.sampled_from("gf"))
def test_the_last_digit_bounds_the_rounding_and_is_no_larger(rng, digits, size, style):
    exact = rng.uniform(1, 9, 60) * (size if style == "g" else 0.1)
    values = np.array([float(f"{value:.{digits}{style}}") for value in exact])
    written = Format.of(values)
    shares = np.abs(values - exact) / written.last_digit(values)
    assert written.is_printed and 0.3 < shares.max() < 0.501


@pytest.mark.parametrize(
    ("values", "is_short", "is_printed"),
    [([2.5, 0, np.nan], True, False), ([1.23457], True, True), ([1.5, np.pi], False, False), ([0], False, False)],
)
def test_round_and_exact_values_are_not_printed(values, is_short, is_printed):
    assert (Format.of(values).is_short, Format.of(values).is_printed) == (is_short, is_printed)


def test_the_least_change_lies_between_one_last_digit_and_two():
    assert 1e-3 < least_change(np.array([123.456, 1.23456, np.nan]), 1e-10) < 2e-3
    assert 1e-5 < least_change(np.array([1.23456, 123.456]), 1e-10) < 2e-5
    assert 1e-10 < least_change(np.array([1 + 1e-15]), 1e-10) < 2e-10


@for_all(change=powers_of_ten)
def test_a_length_makes_the_change_that_was_asked_for(rng, change):
    slope, bend = 10 ** rng.uniform(-6, 6, (2, 4)) * [[1, 0, 1, 1], [0, 1, 1, 1]]
    t = Parabolas(slope, bend, *np.zeros((2, 4))).distance(change)
    assert slope * t + bend * t**2 / 2 == pytest.approx(np.full(4, change))
