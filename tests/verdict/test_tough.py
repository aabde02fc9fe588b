import pytest
from known_solutions import check_claim
from pressed_solutions import check_pressed
from tough import check

from bilevel_dfo import Status


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(32))
def test_promises_hold_on_hostile_problems(seed):
    assert check(seed) in Status.__members__


@pytest.mark.slow
def test_claims_are_true_and_most_runs_make_one():
    # More seeds take minutes, and are left to tests/tough.py.
    assert [check_claim(seed) for seed in range(18)].count("SUCCESS") >= 17


@pytest.mark.slow
def test_claims_against_active_constraints_are_true():
    assert [check_pressed(seed) for seed in range(24)].count("SUCCESS") >= 23


def test_a_probe_that_overflows_leaves_no_offset_as_a_unit():
    assert check_claim(120) == "SUCCESS"


def test_a_unit_that_is_far_too_long_forgives_no_large_gain():
    assert check_claim(206) in Status.__members__
