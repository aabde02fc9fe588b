"""What `Terms` accept, refuse and add up to, alone and as the value of an objective."""

import pickle

import numpy as np
import pytest
from common import assert_solved, both_methods, fl, fu, solve_b
from scipy.optimize import NonlinearConstraint, minimize

from bilevel_dfo import Status, Terms, minimize_robust, trust_region_dfo

PARTS = ["squares", "absolute", "positive", "maximum"]
each_part = pytest.mark.parametrize("part", PARTS)


@pytest.mark.parametrize(
    ("terms", "value"),
    [
        (Terms(), 0),
        (Terms(-2, maximum=[]), -2),
        (Terms(np.array([3])), 3),
        (Terms(squares=[1, -2]), 5),
        (Terms(absolute=-3), 3),
        (Terms(absolute=[[1, -2], [-3, 4]]), 10),
        (Terms(positive=(-1, 0, 2)), 2),
        (Terms(maximum=[-5, -7]), -5),
        (Terms(1, squares=[2], absolute=[-3], positive=[-1, 1], maximum=[5, 7]), 16),
        (Terms(squares=[1e200]), np.inf),
    ],
)
def test_the_value(terms, value):
    assert float(terms) == value
    assert float(pickle.loads(pickle.dumps(terms))) == value
    assert float(eval(repr(terms), {"Terms": Terms, "array": np.array})) == value


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_any_entry_that_is_not_finite_spoils_the_value(bad):
    """Even where the sum would hide it, as -inf in `positive`."""
    assert np.isnan([float(Terms(bad)), *(float(Terms(**{part: [1, bad]})) for part in PARTS)]).all()


def test_a_masked_entry_is_a_failure():
    assert np.isnan(float(Terms(absolute=np.ma.array([1.0, 2.0], mask=[False, True]))))


@each_part
@pytest.mark.parametrize("bad", ["text", [1j], [[1], [1, 2]], None], ids=repr)
def test_entries_that_are_no_real_numbers_are_refused_by_name(part, bad):
    with pytest.raises((TypeError, ValueError), match=f"Terms: {part}"):
        Terms(**{part: bad})


@pytest.mark.parametrize("bad", ["1", [1, 2], None], ids=repr)
def test_smooth_is_one_number(bad):
    with pytest.raises((TypeError, ValueError), match="Terms: smooth"):
        Terms(bad)


def test_the_parts_are_given_by_keyword():
    with pytest.raises(TypeError):
        Terms(0, [1])


def test_the_limit_counts_all_parts_and_its_refusal_says_what_to_do():
    parts = dict.fromkeys(PARTS, np.ones(500))
    assert float(Terms(**parts)) == 1501
    with pytest.raises(ValueError, match="2001 entries.*2000.*folded into smooth"):
        Terms(**parts | {"maximum": np.ones(501)})


def test_terms_do_not_change_with_the_array_that_they_were_made_from():
    buffer = np.ones(2)
    terms = Terms(absolute=buffer)
    buffer[:] = 5
    assert float(terms) == 2


def test_the_same_function_serves_another_solver():
    result = minimize(lambda w: float(Terms(squares=w - 2, absolute=w)), [1.0])
    assert result.x == pytest.approx(1.5, abs=1e-5)


def changing(first, later):
    answers = iter([first])
    return lambda *_: next(answers, later)


@each_part
@pytest.mark.parametrize(
    ("name", "solve"),
    [
        ("fu", lambda f: solve_b(upper=f)),
        ("fl", lambda f: solve_b(lower=f)),
        ("fl", lambda f: solve_b(lower=f, method="conn-vicente")),
        ("f", lambda f: minimize_robust(f, 0, 0, bounds={"lower": [(-1, 1)]})),
        ("fun", lambda f: trust_region_dfo(f, [0.0])),
    ],
)
def test_a_part_that_changes_its_length_is_named_with_its_function(name, solve, part):
    with pytest.raises(ValueError, match=f"^{name} returned Terms with 3 entries in {part}, and 2 before"):
        solve(changing(Terms(**{part: [1, 2]}), Terms(**{part: [1, 2, 3]})))


def test_an_entry_may_not_move_to_another_part():
    with pytest.raises(ValueError, match="fl returned Terms with 0 entries in squares"):
        solve_b(lower=changing(Terms(squares=[1]), Terms(absolute=[1])))


@pytest.mark.parametrize("answers", [(1.0, Terms(absolute=[1])), (Terms(absolute=[1]), 1.0)])
def test_terms_and_numbers_do_not_mix(answers):
    with pytest.raises(ValueError, match="fl must return Terms at every point or at none"):
        solve_b(lower=changing(*answers))


def test_a_constraint_that_changes_its_length_is_not_blamed_on_the_terms():
    limit = NonlinearConstraint(changing([0.0], [0.0, 0.0]), -1, 1)
    with pytest.raises(ValueError, match="constraints.*same number of values"):
        solve_b(lower=lambda x, y: Terms(squares=y - x), constraints={"lower": limit})


@both_methods
def test_terms_without_entries_are_a_smooth_objective(method):
    assert_solved(solve_b(lambda x, y: Terms(fu(x, y)), lambda x, y: Terms(fl(x, y)), method=method), 0.5, 0.5)


@pytest.mark.parametrize(
    "failure", [np.nan, Terms(np.nan), Terms(squares=[0], absolute=[np.inf]), Terms(positive=[-np.inf])], ids=repr
)
def test_a_failed_point_is_avoided(failure):
    failed = []

    def fun(w):
        if w[0] < 1.4:
            failed.append(w)
            return failure
        return Terms(np.cosh(2 * w[0] - 3) - w[0], absolute=w)

    result = trust_region_dfo(fun, [1.4])
    assert result.success and result.x == pytest.approx(1.5, abs=1e-5) and failed


@both_methods
@pytest.mark.parametrize("level", ["upper", "lower"])
def test_terms_that_always_fail_end_the_run_with_a_status(method, level):
    result = solve_b(**{level: lambda x, y: Terms(absolute=[np.nan])}, method=method)
    assert result.status == Status.EVALUATION_FAILED


@both_methods
def test_results_callbacks_and_histories_hold_floats(method):
    seen = []
    result = solve_b(
        lambda x, y: Terms(squares=[x - 1, y]),
        lambda x, y: Terms(3, squares=y - x),
        method=method,
        callback=lambda intermediate_result: seen.append(intermediate_result),
    )
    assert seen and result.history
    for entry in [result, *seen, *result.history]:
        assert isinstance(entry["fun"], float) and isinstance(entry["fun_l"], float)
        assert entry["fun"] == pytest.approx(fu(entry["x"], entry["xl"]))
        assert entry["fun_l"] == pytest.approx(3 + fl(entry["x"], entry["xl"]))
