"""Objectives with kinks, declared as `Terms` or not, against answers that are found in other ways."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from common import Recorder, assert_solved
from hypothesis import strategies as st
from properties import entries, for_all
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, least_squares, linprog, lsq_linear

from benchmarks.problems.kinked import denoise, lasso, misfit, problems
from bilevel_dfo import ReducedObjective, Status, Terms, minimize_bilevel, minimize_robust, trust_region_dfo

SEEN, CLEAN = np.array([2.0, -1.5, 0.3]), np.array([1.4, -1.1, 0.0])
BOX = {"upper": Bounds(0.05, 3)}


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def shrinker(x, y):
    """Its answer is soft(SEEN, x)."""
    return Terms(squares=(y - SEEN) / np.sqrt(2), absolute=x * y)


def squared_miss(x, y):
    """Least at x = 0.5, the mean of 0.6 and 0.4."""
    return np.sum((y - CLEAN) ** 2)


def tune(fu=squared_miss, fl=shrinker, bounds=BOX, **keywords):
    return minimize_bilevel(fu, fl, [1.0], np.zeros(3), bounds=bounds, **keywords)


def undeclared(function):
    return lambda *point: float(function(*point))


declared_or_not = pytest.mark.parametrize("form", [lambda f: f, undeclared], ids=["declared", "undeclared"])


def least_by_linprog(cost, absolute, positive, maximum, bound):
    """Each part is a table of rows [a, b], for entries a x + b. One more variable bounds each kink from above."""
    n, k, m = len(cost), len(absolute), len(positive)
    own = np.eye(k + m + 1)
    table = np.vstack([absolute, -absolute, positive, maximum])
    tops = np.vstack([own[:k], own[:k], own[k:-1], own[[-1] * len(maximum)]])
    bounds = [(-bound, bound)] * n + [(0, None)] * (k + m) + [(None, None) if len(maximum) else (0, 0)]
    return linprog(
        np.append(cost, np.ones(len(own))), np.hstack([table[:, :n], -tops]), -table[:, n], bounds=bounds
    ).fun


# One level


@for_all(n=st.integers(1, 5), whole=st.booleans())
def test_piecewise_linear_terms_against_linprog(rng, n, whole):
    cost, tables = entries(rng, n, whole), [entries(rng, (rng.integers(low, 7), n + 1), whole) for low in (1, 0, 0)]

    def fun(x):
        absolute, positive, maximum = (table @ np.append(x, 1) for table in tables)
        return Terms(cost @ x, absolute=absolute, positive=positive, maximum=maximum)

    result = trust_region_dfo(fun, np.clip(entries(rng, n, whole), -3, 3), bounds=Bounds(-3, 3))
    assert result.success, result.message
    assert result.fun == pytest.approx(least_by_linprog(cost, *tables, 3), abs=1e-6)


@for_all(n=st.integers(1, 6))
def test_a_lasso_against_its_dual(rng, n):
    a, b, weights = rng.normal(size=(n + 5, n)), rng.normal(size=n + 5), rng.uniform(0.1, 3, n)
    inverse = np.linalg.inv(np.linalg.qr(a, mode="r"))
    dual = lsq_linear(inverse.T, inverse.T @ a.T @ b, (-weights, weights), "bvls", tol=1e-14).x
    result = trust_region_dfo(lambda w: Terms(squares=(a @ w - b) / np.sqrt(2), absolute=weights * w), np.ones(n))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, np.linalg.solve(a.T @ a, a.T @ b - dual), atol=1e-5)


@declared_or_not
@pytest.mark.parametrize(
    ("fun", "start", "answer"),
    [
        (lambda w: shrinker(0.5, w), [1, 1, 1], soft(SEEN, 0.5)),
        (lambda w: Terms(squares=w - [1, -1, 4], positive=3 * w), [1, 1, 1], [0, -1, 2.5]),
        (lambda x: Terms(-x[0], positive=20 * (x @ x - 1)), [0.8, 0.6], [1, 0]),
        (lambda x: Terms(squares=1 - x[0], absolute=8 * (x[1] - x[0] ** 2)), [-1.2, 1], [1, 1]),
        (lambda x: Terms(maximum=[x[0] ** 4 + x[1] ** 2, (2 - x) @ (2 - x), 2 * np.exp(x[1] - x[0])]), [2, 2], [1, 1]),
    ],
    ids=["soft threshold", "hinge", "circle", "curved valley", "three curved pieces"],
)
def test_closed_forms(form, fun, start, answer):
    result = trust_region_dfo(form(fun), start)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, answer, atol=1e-3)
    # At a kink that is not declared, an error of one final radius in x costs that times the slope.
    assert result.fun == pytest.approx(float(fun(np.array(answer, float))), abs=1e-4 if form is undeclared else 1e-7)


@pytest.mark.parametrize("scatter", [0.0, 1.0])
def test_squares_against_least_squares(scatter):
    t = np.linspace(0, 4, 30)
    data = 3 * np.exp(-0.7 * t) + 1 + scatter * np.random.default_rng(0).normal(size=30)

    def residuals(p):
        return p[0] * np.exp(-p[1] * t) + p[2] - data

    result = trust_region_dfo(lambda p: Terms(squares=residuals(p)), [1, 1, 0])
    assert result.success, result.message
    np.testing.assert_allclose(result.x, least_squares(residuals, [1, 1, 0], ftol=1e-14, xtol=1e-14).x, atol=1e-4)


@pytest.mark.parametrize(
    ("given", "answer"),
    [
        ({"bounds": [(None, 1), (None, None), (0.2, None)]}, [1, -1, 0.2]),
        ({"bounds": [(0, 0), (None, None), (None, None)]}, [0, -1, 0]),
        ({"constraints": LinearConstraint([1, -1, 0], 1.5, 1.5)}, [1, -0.5, 0]),
        ({"constraints": NonlinearConstraint(lambda w: w @ w, 0, 3.25 / 4)}, [0.75, -0.5, 0]),
    ],
    ids=["bounds", "fixed", "equality", "ball"],
)
def test_one_level_with_constraints(given, answer):
    result = trust_region_dfo(lambda w: shrinker(0.5, w), [1, 1, 1], **given)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, answer, atol=1e-5)


def test_terms_that_fall_for_ever_are_reported():
    assert trust_region_dfo(lambda w: Terms(-2 * w[0], absolute=w), [1, 1]).status == Status.UNBOUNDED


def test_a_start_on_a_kink_that_is_no_minimum():
    result = trust_region_dfo(lambda w: Terms(absolute=[w[0] ** 2 - 1, w[1]]), [0, 0])
    assert result.success and result.fun < 1e-8


def test_the_most_entries_allowed():
    data = np.random.default_rng(0).normal(size=(1000, 2))
    result = trust_region_dfo(lambda m: Terms(absolute=data - m), [3, -3])
    assert result.success and result.fun == pytest.approx(np.abs(data - np.median(data, axis=0)).sum(), abs=1e-6)


# Two levels


def test_a_kinked_follower_takes_fewer_calls_if_it_is_declared():
    declared, hidden = Recorder(shrinker), Recorder(undeclared(shrinker))
    for fl in (declared, hidden):
        result = tune(fl=fl)
        assert_solved(result, 0.5, soft(SEEN, 0.5))
        assert fl.has_no_repeats() and result.nfev_l == len(fl.points)
    assert len(declared.points) < len(hidden.points) / 2


@declared_or_not
@pytest.mark.parametrize(
    ("fu", "answer"),
    [
        (lambda x, y: Terms(absolute=y - [0.1, 0.4, 2]), 0.4),
        (lambda x, y: Terms(maximum=[y - [0.1, 0.4, 2], [0.1, 0.4, 2] - y]), 1.05),
        (lambda x, y: Terms(x[0], positive=0.6 * ([0.1, 0.4, 2] - y)), 0.4),
    ],
    ids=["median", "midrange", "shortfall"],
)
def test_a_kinked_leader(form, fu, answer):
    result = minimize_bilevel(form(fu), lambda x, y: np.cosh(y - np.sinh(x)).sum() * 2, [-1.0], np.zeros(3))
    assert_solved(result, np.arcsinh(answer), [answer] * 3)


@declared_or_not
def test_kinks_at_both_levels(form):
    result = tune(form(lambda x, y: Terms(absolute=[2, 1, 1] * (y - CLEAN))), form(shrinker))
    assert_solved(result, 0.6, soft(SEEN, 0.6))


def test_a_vertex_of_the_leaders_kinks_is_judged_by_the_present_slopes_of_the_response():
    """Rejected steps show the follower's mixed derivatives twice at one x, which does not make them constant."""
    p = misfit("summed", 2, 4, seed=73)
    result = minimize_bilevel(p.fu, p.fl, p.x0u, p.x0l)
    around = [result.x + 1e-3 * np.array([np.cos(angle), np.sin(angle)]) for angle in np.radians(range(360))]
    assert result.success and result.fun < min(float(p.fu(x, p.response(x))) for x in around)


@pytest.mark.parametrize("p", [p for p in problems(seed=0) if p.size <= 9], ids=lambda p: p.name)
def test_the_benchmarks_followers_against_their_exact_answers(p):
    result = minimize_bilevel(p.fu, p.fl, p.x0u, p.x0l, bounds=p.bounds)
    assert result.success, result.message
    np.testing.assert_allclose(result.xl, p.response(result.x), atol=1e-6)


def test_the_leader_stops_where_a_weight_becomes_zero():
    assert_solved(tune(lambda x, y: x[0] + 3 * y[2]), 0.3, soft(SEEN, 0.3), atol=1e-6)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_thresholds_are_recovered_through_the_followers_kinks(n):
    rng = np.random.default_rng(n)
    seen, wanted = rng.uniform(2, 3, (3, n)) * [[1], [-0.4], [0.1]], rng.uniform(0.1, 1.5, n)
    result = minimize_bilevel(
        lambda x, y: Terms(squares=y - soft(seen, wanted).ravel()),
        lambda x, y: Terms(squares=(y - seen.ravel()) / np.sqrt(2), absolute=x * y.reshape(3, n)),
        rng.uniform(0.1, 1.5, n),
        np.zeros(3 * n),
        bounds=Bounds(0.05, 1.9),
    )
    assert_solved(result, wanted, soft(seen, wanted).ravel(), atol=1e-4)


@pytest.mark.parametrize(
    ("fl", "response"),
    [
        (lambda x, y: Terms(absolute=y - [x[0], 0, 2]), lambda x: np.clip(x, 0, 2)),
        (lambda x, y: Terms(maximum=[(y - x) ** 2, (y + 1) ** 2]), lambda x: (x - 1) / 2),
        (lambda x, y: Terms(squares=y - x, positive=y - 0.5), lambda x: np.clip(0.5, x - 0.5, x)),
        (lambda x, y: Terms(-y[0], absolute=2 * (np.exp(y) - 1 - x**2)), lambda x: np.log1p(x**2)),
    ],
    ids=["median", "midpoint", "hinge", "curved"],
)
def test_each_kind_of_follower_against_a_grid(fl, response):
    def fu(x, y):
        return (x[0] - 1.5) ** 2 + (y[0] - 1.2) ** 2

    grid = np.linspace(0, 3, 30_001)
    best = grid[fu([grid], [response(grid)]).argmin()]
    assert_solved(minimize_bilevel(fu, fl, [0.2], [0.0]), best, response(best))


@pytest.mark.parametrize(
    ("given", "x", "y"),
    [
        ({"bounds": BOX | {"lower": Bounds(-2, 1.2)}}, 0.4, [1.2, -1.1, 0]),
        ({"bounds": BOX | {"lower": lambda x: Bounds([-9, -9, x[0] - 0.2], 9)}}, 0.4, [1.6, -1.1, 0.2]),
        ({"constraints": LinearConstraint([1], 0.8)}, 0.8, soft(SEEN, 0.8)),
        ({"constraints": NonlinearConstraint(lambda x: x**2, 0.49, 9)}, 0.7, soft(SEEN, 0.7)),
        ({"constraints": {"lower": LinearConstraint([1, 1, 0], 0, 0)}}, 0.5, [1.25, -1.25, 0]),
        ({"constraints": {"lower": NonlinearConstraint(lambda x, y: y[0] ** 2, -1, 1)}}, 0.4, [1, -1.1, 0]),
        ({"constraints": {"coupling": LinearConstraint([0, 0, 0, 1], 0.1)}}, 0.2, soft(SEEN, 0.2)),
        ({"constraints": {"coupling": NonlinearConstraint(lambda x, y: y @ y, 0, 1.25)}}, 1, soft(SEEN, 1)),
    ],
    ids=["bounds", "moving bounds", "upper", "upper curved", "lower", "lower curved", "coupling", "coupling curved"],
)
def test_two_levels_with_constraints(given, x, y):
    assert_solved(tune(lambda x, y: Terms(squares=y - CLEAN), **given), x, y, atol=1e-4)


def printed(values):
    return np.array([float(f"{value:.6g}") for value in np.atleast_1d(values)])


def noisy(values):
    return values + 1e-6 * np.random.default_rng(np.atleast_1d(values).view(np.uint64)).normal(size=np.shape(values))


@pytest.mark.parametrize("blur", [printed, noisy])
@pytest.mark.parametrize("part", ["squares", "smooth"])
def test_inexact_entries(blur, part):
    def fl(x, y):
        misses = (y - SEEN) / np.sqrt(2)
        return Terms(**{part: blur(misses if part == "squares" else misses @ misses)}, absolute=blur(x * y))

    one = trust_region_dfo(lambda w: fl(0.5, w), [1, 1, 1])
    assert one.success, one.message
    np.testing.assert_allclose(one.x, soft(SEEN, 0.5), atol=5e-3)
    assert_solved(tune(lambda x, y: Terms(squares=blur(y - CLEAN)), fl), 0.5, soft(SEEN, 0.5), atol=1e-2)
    assert_solved(tune(lambda x, y: Terms(absolute=blur([2, 1, 1] * (y - CLEAN))), fl), 0.6, soft(SEEN, 0.6), atol=1e-2)


def test_a_robust_design():
    """The worst case is |x0 - 1| + |x1| + (|x0| + 1)**2 / 8 + x1 / 2."""

    def f(x, p):
        return Terms((x[0] + p[0]) ** 2 / 8 + x[1] / 2, absolute=x - [1, 0])

    result = minimize_robust(f, [3, 2], [0.0], bounds={"lower": [(-1, 1)]})
    assert_solved(result, [1, 0], [1], atol=1e-5)
    assert result.fun == pytest.approx(0.5)


def test_the_reduced_objective():
    reduced = ReducedObjective(lambda x, y: Terms(absolute=y - CLEAN), shrinker, np.zeros(3))
    for x in (0.1, 0.3, 0.31, 1.7, 2.5, 0.2):
        value = reduced([x])
        assert isinstance(value, float) and value == pytest.approx(np.abs(soft(SEEN, x) - CLEAN).sum(), abs=1e-6)


def test_conn_and_vicente_use_the_value_alone():
    fu, fl = lambda x, y: Terms(squares=x - 1, absolute=y + 2), lambda x, y: Terms(squares=y - x)
    declared = minimize_bilevel(fu, fl, 0, 0, method="conn-vicente")
    plain = minimize_bilevel(undeclared(fu), undeclared(fl), 0, 0, method="conn-vicente")
    assert_solved(declared, 0.5, 0.5)
    assert (declared.fun, declared.nfev, declared.nfev_l) == (plain.fun, plain.nfev, plain.nfev_l)


def test_the_global_search_leaves_a_plateau():
    """Beyond x = 2 all weights are zero, so fu has a local minimum at 2.6."""
    problem = (lambda x, y: Terms(0.2 * (x[0] - 2.6) ** 2, squares=y - CLEAN), shrinker, [2.7], np.zeros(3))
    result = minimize_bilevel(*problem, bounds=BOX | {"lower": Bounds(-3, 3)}, options={"search": "global"})
    assert_solved(result, 1.52 / 2.2, soft(SEEN, 1.52 / 2.2))


def test_workers_change_nothing():
    serial, parallel = tune(), tune(options={"workers": 2})
    assert_solved(parallel, 0.5, soft(SEEN, 0.5))
    assert (parallel.fun, parallel.nfev, parallel.nfev_l) == (serial.fun, serial.nfev, serial.nfev_l)


def test_a_resumed_run_repeats_no_call(tmp_path):
    fu, fl = Recorder(lambda x, y: Terms(absolute=[2, 1, 1] * (y - CLEAN))), Recorder(shrinker)
    whole, options = tune(fu.function), {"checkpoint": tmp_path / "run.db"}

    def dying(x, y):
        if len(fl.points) == whole.nfev_l // 2:
            raise OSError("the licence has run out")
        return fl(x, y)

    with pytest.raises(OSError, match="licence"):
        tune(fu, dying, options=options)
    resumed = tune(fu, fl, options=options)
    assert (resumed.fun, resumed.nfev, resumed.nfev_l) == (whole.fun, len(fu.points), len(fl.points))
    assert resumed.success and resumed.nfev_l == whole.nfev_l and fu.has_no_repeats() and fl.has_no_repeats()


def test_a_checkpoint_stores_the_entries_after_the_constraints(tmp_path):
    limit = {"lower": NonlinearConstraint(lambda x, y: y @ y, -1, 99)}
    tune(constraints=limit, options={"checkpoint": tmp_path / "run.db", "maxfev_l": 20})
    with closing(sqlite3.connect(tmp_path / "run.db")) as file:
        assert file.execute("PRAGMA user_version").fetchone() == (1,)
        rows = file.execute("SELECT point, record FROM evaluations WHERE source = 'lower'").fetchall()
    assert len(rows) == 20
    for point, record in rows:
        x, y = np.split(np.frombuffer(point, "<f8"), [1])
        terms = shrinker(x, y)
        expected = [float(terms), 1, y @ y, 3, 3, 0, 0, 0, *terms.squares, *terms.absolute]
        assert np.frombuffer(record, "<f8").tolist() == expected


@pytest.mark.parametrize("p", [lasso(2, 5, 10), denoise(2, 6, 16)], ids=lambda p: p.name)
def test_the_rounding_of_entries_that_are_zero_is_not_taken_for_a_kink(p):
    def rounded(f):
        def call(x, y):
            terms = f(x, y)
            return Terms(printed(terms.smooth), squares=printed(terms.squares), absolute=printed(terms.absolute))

        return call

    result = minimize_bilevel(rounded(p.fu), rounded(p.fl), p.x0u, p.x0l, bounds=p.bounds, options={"maxfev_l": 4000})
    assert_solved(result, result.x, p.response(result.x))
