"""Robust constraints, scenarios and Terms, against linear programs, closed forms and enumeration."""

from itertools import product

import numpy as np
import pytest
from common import Recorder, printed
from hypothesis import given, settings
from hypothesis import strategies as st
from properties import QUICK
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, minimize

from bilevel_dfo import Status, Terms, minimize_bilevel, minimize_robust

BOX = {"lower": Bounds(-1, 1)}
BALL = NonlinearConstraint(lambda x, p: p @ p, -np.inf, 1)


def drawn(count, **strategies):
    rngs = st.integers(0, 2**32).map(np.random.default_rng)
    return lambda test: settings(QUICK, max_examples=count)(given(rng=rngs, **strategies)(test))


def distance(x, p):
    return (x - p) @ (x - p)


def below(fun, side=0.0):
    return NonlinearConstraint(fun, -np.inf, side)


def corners(n):
    return np.array(list(product([-1.0, 1.0], repeat=n)))


def assert_worth(result, value, tolerance=1e-5):
    assert result.success, result.message
    assert result.fun == pytest.approx(value, rel=tolerance, abs=tolerance)
    assert result.maxcv <= 1e-6


@drawn(12, nx=st.integers(1, 4), n=st.integers(1, 3), is_table=st.booleans(), unit=st.sampled_from([1e-3, 1, 1e3]))
def test_an_uncertain_linear_program(rng, nx, n, is_table, unit):
    cost, a, doubt = rng.normal(size=nx), rng.normal(size=(3, nx)), 0.3 * rng.normal(size=(3, nx, n))
    rows = np.concatenate([a + doubt @ p for p in corners(n)])
    best = linprog(cost, rows, np.ones(len(rows)), bounds=(-3, 3))
    result = minimize_robust(
        lambda x, p: cost @ x / unit,
        unit * rng.uniform(-3, 3, nx),
        None if is_table else np.zeros(n),
        scenarios=corners(n) if is_table else None,
        bounds={"upper": Bounds(-3 * unit, 3 * unit)} | ({} if is_table else BOX),
        constraints={"robust": below(lambda x, p: (a + doubt @ p) @ x / unit, 1)},
    )
    assert_worth(result, best.fun)
    assert (rows @ result.x / unit).max() <= 1 + 1e-6
    for i, cases in enumerate(result.binding_cases):
        binds = (rows[i::3] @ result.x).max() / unit > 1 - 1e-6
        assert len(cases) >= binds
        np.testing.assert_allclose([(a + doubt @ p)[i] @ result.x / unit for p in cases], 1, atol=1e-3)


@drawn(4, n=st.integers(2, 3))
def test_a_limit_over_a_ball_is_a_cone_constraint(rng, n):
    centre, a, doubt = 3 + rng.random(3), 1 + rng.random(3), 0.4 * rng.normal(size=(3, n))
    cone = below(lambda x: a @ x + np.linalg.norm(x @ doubt), 1)
    best = minimize(distance, np.ones(3), args=(centre,), constraints=cone, tol=1e-12)
    limit = below(lambda x, p: (a + doubt @ p) @ x, 1)
    result = minimize_robust(
        lambda x, p: distance(x, centre), np.ones(3), np.zeros(n), constraints={"lower": BALL, "robust": limit}
    )
    assert_worth(result, best.fun)
    assert cone.fun(result.x) <= 1 + 1e-6


@drawn(6, nx=st.integers(1, 4))
def test_terms_are_composed_exactly(rng, nx):
    a, b, doubt = rng.normal(size=(nx + 3, nx)), rng.normal(size=nx + 3), 0.3 * rng.normal(size=(nx + 3, 2))
    signs = corners(nx + 3)
    sides = np.concatenate([signs @ (b - doubt @ p) for p in corners(2)])
    rows = np.column_stack([np.tile(signs @ a, (4, 1)), -np.ones(len(sides))])
    result = minimize_robust(lambda x, p: Terms(absolute=a @ x - b + doubt @ p), np.ones(nx), [0, 0], bounds=BOX)
    assert_worth(result, linprog(np.eye(nx + 1)[nx], rows, sides, bounds=(None, None)).fun)
    assert result.nfev < 600


@pytest.mark.parametrize("kind", [abs, lambda e: Terms(absolute=e)], ids=["plain", "Terms"])
@pytest.mark.parametrize("n", [3, 5])
def test_the_best_fit_of_a_power_leaves_a_chebyshev_polynomial(kind, n):
    result = minimize_robust(lambda x, p: kind(1e3 * np.polyval([1, *x], p[0])), np.zeros(n), 0, bounds=BOX)
    assert_worth(result, 1e3 * 2.0 ** (1 - n))
    np.testing.assert_allclose(np.sort(result.worst_cases[:, 0]), -np.cos(np.arange(n + 1) * np.pi / n), atol=1e-2)
    assert result.nfev < 400 * n


def test_a_nominal_case_at_which_a_variable_has_no_effect_does_not_set_its_unit():
    result = minimize_robust(
        lambda x, p: abs(np.cos(np.arange(4) * p[0]) @ x - np.cos(4 * p[0]) - np.cos(p[0]) - 2),
        np.zeros(4),
        np.pi / 2,
        bounds={"lower": [(0, np.pi)]},
    )
    assert_worth(result, 1)


@pytest.mark.parametrize(
    "limit",
    [
        LinearConstraint([[1, 0.5], [1, 0], [1, 0]], [-1, -9, -np.inf], [2, 9, np.inf]),
        NonlinearConstraint(lambda x, p: [x[0] + p[0] / 2, x[0], x[0]], [-1, -9, -np.inf], [2, 9, np.inf]),
        [{"type": "ineq", "fun": lambda x, p, side: [side - x[0] - p[0] / 2, 9, 9], "args": (2,)}],
    ],
    ids=["linear", "nonlinear", "dict"],
)
def test_each_form_of_limit_and_the_cases_of_each_entry(limit):
    result = minimize_robust(lambda x, p: -x[0], 0, 0, bounds=BOX, constraints={"robust": limit})
    assert_worth(result, -1.5)
    assert [cases.tolist() for cases in result.binding_cases] == [[[1.0]], [], []]


def test_limits_are_called_right_after_f_at_its_points():
    calls = []
    f, g = (lambda x, p, k=k: calls.append((k, *x, *p)) or distance(x, p + 2 * k) for k in (0, 1))
    result = minimize_robust(f, 0, 0, bounds=BOX, constraints={"robust": below(g, 4)})
    assert_worth(result, 4)
    assert [call[0] for call in calls] == [0, 1] * result.nfev
    assert [call[1:] for call in calls[::2]] == [call[1:] for call in calls[1::2]]


@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": {"lower": lambda x: [(-abs(x[0]) / 4, abs(x[0]) / 4)]}},
        {"lower": LinearConstraint([[-0.25, 1], [-0.25, -1]], ub=0)},
        {"lower": below(lambda x, p: p**2 - x**2 / 16)},
    ],
    ids=["bounds", "linear", "nonlinear"],
)
def test_a_limit_over_a_set_that_depends_on_x(keywords):
    constraints = {"robust": LinearConstraint([1, 1], ub=1), "lower": keywords.get("lower")}
    assert_worth(
        minimize_robust(lambda x, p: -x[0], 0.1, 0, bounds=keywords.get("bounds"), constraints=constraints), -0.8
    )


def test_six_digit_limits():
    limit = NonlinearConstraint(printed(lambda x, p: x @ [1 + 0.2 * p[0], 1 - 0.2 * p[1] ** 2]), 1, np.inf)
    result = minimize_robust(printed(lambda x, p: x @ x), [1, 2], [0, 0], bounds=BOX, constraints={"robust": limit})
    assert_worth(result, 1 / 1.28, 1e-3)


@pytest.mark.parametrize("where", [{"p0": [0.5, 0], "bounds": BOX}, {"p0": None, "scenarios": [*corners(2), [0, 0.3]]}])
def test_cases_in_conflict_give_the_least_violation(where):
    result = minimize_robust(lambda x, p: x[0], [3, 2], constraints={"robust": below(distance, 0.5)}, **where)
    assert result.status is Status.INFEASIBLE and "binding_cases" in result.message
    assert result.maxcv == pytest.approx(1.5, abs=1e-5)
    assert len(result.binding_cases[0]) >= 2
    np.testing.assert_allclose(np.abs(result.binding_cases[0]), 1, atol=1e-6)


@pytest.mark.parametrize("cap", [25, 40, 55, 70])
def test_a_run_cut_short_does_not_return_to_a_design_that_was_feasible_for_too_few_cases(cap):
    given = {"bounds": BOX, "constraints": {"robust": below(distance, 9)}, "options": {"maxfev": cap}}
    result = minimize_robust(lambda x, p: -x.sum(), [0, 0], [0, 0], **given)
    assert result.maxcv == pytest.approx(max(np.sum((np.abs(result.x) + 1) ** 2) - 9, 0), abs=1e-6)


def test_a_table_is_called_at_its_rows_and_passed_whole_at_the_answer():
    table = np.random.default_rng(0).normal(size=(2000, 2)) * [1e-3, 1] + [0.1, 1e7 / 3]
    f, batches = Recorder(distance), []

    def workers(call, points):
        batches.append(len(points))
        return map(call, points)

    result = minimize_robust(f, [0, 1e7 / 3], None, scenarios=table, options={"workers": workers})
    assert_worth(result, max(distance(result.x, p) for p in table), 1e-12)
    assert result.fun == pytest.approx(np.ptp(table[:, 1]) ** 2 / 4, rel=1e-5)
    points, rows = np.array(f.points), set(map(tuple, table))
    assert (
        set(map(tuple, points[:, 2:])) == rows == set(map(tuple, points[(points[:, :2] == result.x).all(axis=1), 2:]))
    )
    assert max(batches) > 0.85 * len(table) and result.nfev < 2.5 * len(table)


def test_a_scenario_that_fails_denies_success():
    result = minimize_robust(
        lambda x, p: np.nan if p[0] == 0.5 else distance(x, p), 1, None, scenarios=[[0], [0.5], [2]]
    )
    assert result.status is Status.EVALUATION_FAILED and "1 of the scenarios" in result.message


def test_a_worst_case_at_the_edge_of_failures_denies_success():
    result = minimize_robust(lambda x, p: np.nan if p[0] > 0.5 else distance(x, p), 1, 0, bounds=BOX)
    assert result.status is Status.EVALUATION_FAILED


def test_a_checkpoint_resumes_and_knows_its_table_and_limits(tmp_path):
    def solve(f, table=((0, 1), (2, 0)), row=(1, 0, 1, 0)):
        given = {
            "constraints": {"robust": LinearConstraint(row, ub=2.5)},
            "options": {"checkpoint": tmp_path / "run.db"},
        }
        return minimize_robust(f, [0, 0], None, scenarios=table, **given)

    first, unused = solve(distance), Recorder(distance)
    assert first.success and solve(unused).fun == first.fun and not unused.points
    for change, name in (({"table": [(0, 1), (3, 0)]}, "scenarios"), ({"row": (1, 0, 2, 0)}, "robust constraints")):
        with pytest.raises(ValueError, match=name):
            solve(unused, **change)


def test_limits_go_to_the_workers():
    serial, parallel = (
        minimize_robust(
            distance, 3, 0, bounds=BOX, constraints={"robust": LinearConstraint([1, 1], 0.5)}, options={"workers": n}
        )
        for n in (1, 2)
    )
    assert_worth(parallel, 6.25)
    assert (parallel.fun, parallel.nfev) == (serial.fun, serial.nfev)


def test_an_optimum_where_the_set_becomes_empty():
    edge = {"lower": below(lambda x, p: x.sum() - p[0])}
    result = minimize_robust(
        lambda x, p: distance(x, np.array([2, 3])) + p[0], [0.5, 0], 0.5, bounds={"lower": [(0, 1)]}, constraints=edge
    )
    assert_worth(result, 9)


@pytest.mark.parametrize("seed", [8, 19, 20])
def test_a_search_that_has_run_off_begins_again_with_the_peak_that_it_finds_out_there(seed):
    """The peak rises only beyond the solution, and is so narrow that no glance on the way meets it."""
    rng, n = np.random.default_rng(seed), 1 + seed % 3
    peak, width, solution = rng.uniform(-0.8, 0.8, n), {2: 0.1, 3: 0.25}[n], 10 ** rng.uniform(1, 6)

    def f(x, p):
        return -x[0] + 0.1 * p[0] + 3 * max(0, 1 - np.sum((p - peak) ** 2) / width**2) ** 2 * max(0, x[0] - solution)

    result = minimize_robust(f, [0], np.zeros(n), bounds={"lower": [(-1, 1)] * n})
    assert result.success and result.x == pytest.approx([solution], abs=0.1)


def test_unbounded_needs_the_true_worst_case():
    bounds = {"upper": [(0, None)], "lower": [(0, 1)]}
    assert_worth(minimize_robust(lambda x, p: p + x * ((p - 0.8) ** 2 - 0.3), 0, 0.5, bounds=bounds), 17 / 30)
    assert minimize_robust(lambda x, p: p - x * (1 + p), 0, 0.5, bounds=bounds).status is Status.UNBOUNDED


def test_a_stiff_valley_is_not_hidden_by_forward_differences():
    result = minimize_robust(
        lambda x, p: (x.sum() - p[0]) ** 2 + 1e8 * (x[1] - x[0] - 1) ** 2, [-1.2, 3], 0, bounds=BOX
    )
    assert_worth(result, 1)


def test_a_peak_on_a_kink_has_the_slope_of_neither_side():
    def f(x, p):
        return min(3 - 0.2 * x[0] + 0.3 * p[0], 3 + 0.2 * x[0] - 0.1 * p[0])

    assert_worth(minimize_robust(f, 4, 7, bounds={"upper": [(0, 10)], "lower": [(0, 10)]}), 3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("held_by", ["curvature", "a face that moves", "a third plane", "a second kink"])
def test_a_peak_that_moves_along_its_kink(held_by, seed):
    """The worst p is `moves` x, plus 1 in its second entry, where f is |x - centre|^2 + tilt . p."""
    rng = np.random.default_rng(seed)
    moves, centre, tilt = 0.3 * rng.normal(size=(2, 2)), rng.uniform(-1, 1, 2), np.array([rng.uniform(-0.4, 0.4), 0])
    tilt[1] = held_by == "a face that moves"

    def f(x, p):
        u, v = p - moves @ x - [0, 1]
        falls = {"a third plane": max(2 * u + v, -2 * u + v, -v), "a second kink": 2 * abs(u) + 2 * abs(v) + v}
        return distance(x, centre) + tilt @ p - falls.get(held_by, 2 * abs(u) + v * v)

    face = {"lower": LinearConstraint([*-moves[1], 0, 1], ub=1)} if tilt[1] else ()
    bounds = {"upper": Bounds(-3, 3), "lower": Bounds(-4, 4)}
    result = minimize_robust(f, [1, 1], [0, 0], bounds=bounds, constraints=face)
    assert result.success and result.x == pytest.approx(centre - tilt @ moves / 2, abs=1e-3)
    assert result.nfev < 1500


def test_what_a_peak_gains_along_its_kinks_does_not_hide_the_curvature():
    def f(x, p):
        return distance(x, 1) + p.sum() - 2 * np.abs(p - x / 2).sum()

    result = minimize_robust(f, [0, 0.2], [0.3, -0.4], bounds={"lower": [(-1, 1)] * 2}, options={"maxfev": 1500})
    assert result.success and result.x == pytest.approx([0.75, 0.75], abs=1e-3)


def test_an_inflection_is_no_minimum():
    result = minimize_robust(lambda x, p: x**4 + 2 * x**3 + 0.1 * p, 1, 0, bounds=BOX)
    assert_worth(result, 0.1 - 27 / 16)


def test_without_a_challenge_the_peak_is_still_climbed():
    result = minimize_robust(
        lambda x, p: distance(x, 2) + x @ p - p @ p, [1, 2], [0, 0], bounds=BOX, options={"challenge": False}
    )
    assert_worth(result, 1.6)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"constraints": {"robust": NonlinearConstraint(distance, 1, 1)}}, "robust.*equalities"),
        ({"constraints": {"robust": {"type": "eq", "fun": distance}}}, "robust.*equalities"),
        ({"constraints": {"robust": LinearConstraint([1], ub=1)}}, "robust.*2 columns"),
        ({"constraints": {"robust": below(distance)}, "method": "conn-vicente"}, "robust constraints"),
        ({"scenarios": [[0]], "method": "conn-vicente"}, "scenarios"),
        ({"scenarios": [0, 1]}, "scenarios.*2-D"),
        ({"scenarios": [[0], [np.nan]]}, "scenarios.*row 1"),
        ({"scenarios": np.zeros((100_001, 1))}, "scenarios.*limit"),
        ({"scenarios": [[1], [2]]}, "p0.*row"),
        ({"scenarios": [[0]], "bounds": BOX}, "scenarios.*lower"),
        ({"scenarios": [[0]], "constraints": {"lower": BALL}}, "scenarios.*lower"),
    ],
)
def test_bad_input_is_named(keywords, named):
    with pytest.raises(ValueError, match=named):
        minimize_robust(distance, 0, 0, **keywords)


def test_what_belongs_elsewhere_is_named():
    with pytest.raises(TypeError, match="p0.*scenarios"):
        minimize_robust(distance, 0, None)
    with pytest.raises(ValueError, match="robust.*minimize_robust"):
        minimize_bilevel(distance, distance, 0, 0, constraints={"robust": below(distance)})
