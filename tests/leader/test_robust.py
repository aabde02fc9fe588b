"""minimize_robust against worst cases that are known exactly: vertices, eigenvalues, grids and closed forms."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pytest
from common import Recorder, both_methods, printed
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq, minimize
from scipy.spatial import HalfspaceIntersection

from bilevel_dfo import minimize_robust


@dataclass
class Case:
    f: Callable
    x0: np.ndarray
    p0: np.ndarray
    worst: Callable  # x -> the true worst p
    keywords: dict = field(default_factory=dict)

    def solve(self, wrap=lambda f: f, **keywords):
        return minimize_robust(wrap(self.f), self.x0, self.p0, **self.keywords, **keywords)

    def value(self, x):
        return self.f(x, self.worst(x))

    def optimum(self):
        """By cutting planes, which need f convex in x."""
        z, ps = np.append(self.x0, 0.0), []
        for _ in range(200):
            ps.append(self.worst(z[:-1]))
            z[-1] = self.value(z[:-1])
            cuts = {"type": "ineq", "fun": lambda z: [z[-1] - self.f(z[:-1], p) for p in ps]}
            z = minimize(lambda z: z[-1], z, method="SLSQP", constraints=cuts, tol=1e-10).x
            if self.value(z[:-1]) <= z[-1] + 1e-5 * (1 + abs(z[-1])):
                return z[-1]
        raise AssertionError("The reference did not converge.")


def box(n, half=1.0):
    return {"bounds": {"lower": [(-half, half)] * n}}


def ball(radius=1.0):
    return {"constraints": {"lower": NonlinearConstraint(lambda x, p: p @ p, -np.inf, radius**2)}}


def misfit(rng, nx, vertices, keywords):
    """Least squares with uncertain data. It is convex in p, so many vertices are local worst cases."""
    n = vertices.shape[1]
    a, b, c = rng.normal(size=(nx + 2, nx)), rng.normal(size=(n, nx + 2)) / np.sqrt(n), rng.normal(size=nx + 2)

    def f(x, p):
        return np.sum((a @ x + p @ b - c) ** 2, axis=-1)

    return Case(f, rng.normal(size=nx), np.zeros(n), lambda x: vertices[f(x, vertices).argmax()], keywords)


def misfit_in_box(rng, nx, n):
    return misfit(rng, nx, np.array(list(product([-1.0, 1.0], repeat=n))), box(n))


def misfit_in_polytope(rng, nx, n):
    rows = np.concatenate([np.eye(n), -np.ones((1, n)) / np.sqrt(n), rng.normal(size=(n, n))])
    vertices = HalfspaceIntersection(np.column_stack([rows, -np.ones(len(rows))]), np.zeros(n)).intersections
    return misfit(rng, nx, vertices, {"constraints": {"lower": LinearConstraint(rows, ub=1)}})


def highest_in_unit_ball(g, h):
    """The maximiser of g.p + p.h.p / 2 for an h with a positive eigenvalue, by the secular equation."""
    bends, axes = np.linalg.eigh(h)
    g, gaps = g @ axes, bends[-1] - bends
    g[-1] += np.copysign(1e-12, g[-1])  # avoids the hard case
    shift = np.exp(brentq(lambda t: np.linalg.norm(g / (gaps + np.exp(t))) - 1, -40, 40, xtol=1e-14))
    return axes @ (g / (gaps + shift))


def quadratic(rng, nx, root, keywords):
    """Indefinite in p, over the set of all root @ u with |u| <= 1."""
    n = len(root)
    c, coupling, h = rng.normal(size=nx), rng.normal(size=(nx, n)) / np.sqrt(nx), rng.normal(size=(n, n))
    g, h = 0.3 * rng.normal(size=n), h + h.T
    h *= np.sign(np.trace(h))

    def f(x, p):
        return (x - c) @ (x - c) + (x @ coupling + g) @ p + p @ h @ p / 2

    def worst(x):
        return root @ highest_in_unit_ball((x @ coupling + g) @ root, root.T @ h @ root)

    return Case(f, rng.normal(size=nx), np.zeros(n), worst, keywords)


def quadratic_in_ball(rng, nx, n):
    return quadratic(rng, nx, np.eye(n), ball())


def quadratic_in_ellipsoid(rng, nx, n):
    root = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(0.2, 2, n)
    inverse = np.linalg.inv(root)
    inside = NonlinearConstraint(lambda x, p: np.sum((inverse @ p) ** 2), -np.inf, 1)
    return quadratic(rng, nx, root, {"constraints": {"lower": inside}})


def waves_in_box(rng, nx, n):
    """A sum of waves, one in each p, with two or three crests each: a grid on each axis finds the worst case."""
    c, coupling = rng.normal(size=nx), 0.5 * rng.normal(size=(nx, n)) / np.sqrt(nx)
    pitch, phase, grid = rng.uniform(4, 8, n), rng.uniform(0, 2 * np.pi, n), np.linspace(-1, 1, 4001)

    def terms(x, p):
        return x @ coupling * p + 0.5 * np.sin(pitch * p + phase)

    def f(x, p):
        return (x - c) @ (x - c) + terms(x, p).sum()

    return Case(f, rng.normal(size=nx), np.zeros(n), lambda x: grid[terms(x, grid[:, None]).argmax(axis=0)], box(n))


def hills_in_box(rng, nx, n):
    """Broad hills inside the set, whose heights change with x."""
    c, tilts = rng.normal(size=nx), 0.3 * rng.normal(size=(nx, 5))
    tops, widths = rng.uniform(-1, 1, (5, n)), rng.uniform(0.25, 0.5, 5)

    def f(x, p):
        return (x - c) @ (x - c) + np.exp(x @ tilts - np.sum((p - tops) ** 2, axis=1) / (2 * widths**2)).sum()

    def worst(x):
        climbs = [minimize(lambda p: -f(x, p), top, bounds=Bounds(-1, 1), tol=1e-12) for top in tops]
        return min(climbs, key=lambda climb: climb.fun).x

    return Case(f, rng.normal(size=nx), np.zeros(n), worst, box(n))


FAMILIES = [misfit_in_box, misfit_in_polytope, quadratic_in_ball, quadratic_in_ellipsoid, waves_in_box, hills_in_box]


def named(value):
    return getattr(value, "__name__", None)


def assert_worth(result, value, tolerance=1e-4):
    assert result.success, result.message
    assert result.fun == pytest.approx(value, rel=tolerance, abs=tolerance)


def distance(x, p):
    return (x - p) @ (x - p)


def test_a_start_at_the_best_case_does_not_pass_for_the_worst():
    result = minimize_robust(distance, 0.7, 0.7, bounds={"upper": [(-2, 2)], "lower": [(-1, 1)]})
    assert_worth(result, 1)
    assert result.x == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("family", FAMILIES, ids=named)
def test_the_worst_case_is_true_and_the_design_optimal(family):
    case = family(np.random.default_rng(0), 2, 2)
    result = case.solve()
    assert_worth(result, case.value(result.x))
    assert_worth(result, case.optimum(), 1e-3)


@pytest.mark.parametrize("family", [misfit_in_polytope, quadratic_in_ball, waves_in_box], ids=named)
def test_six_digit_values(family):
    case = family(np.random.default_rng(1), 2, 3)
    result = case.solve(printed)
    assert_worth(result, case.value(result.x))
    assert_worth(result, case.optimum(), 1e-3)


@pytest.mark.parametrize("wrap", [lambda f: f, printed], ids=["exact", "six digits"])
def test_ten_and_ten_variables(wrap):
    """Shrinkage: the worst case of p.x over the box is the 1-norm of x."""
    c = np.linspace(-2, 2.5, 10)
    result = minimize_robust(wrap(lambda x, p: distance(x, c) + p @ x), np.ones(10), np.zeros(10), **box(10))
    best = np.sign(c) * np.maximum(np.abs(c) - 0.5, 0)
    assert_worth(result, distance(result.x, c) + np.abs(result.x).sum())
    assert_worth(result, distance(best, c) + np.abs(best).sum(), 1e-3)


def test_a_distant_hill_that_is_slightly_higher():
    case = hills_in_box(np.random.default_rng(0), 2, 6)
    result = case.solve(printed)
    assert_worth(result, case.value(result.x))


def test_a_penalty_that_bites_at_one_corner_only():
    def f(x, p):
        return x[0] ** 2 + 10 * max(0, p @ [1, -1, 1, 1, -1] - 4.5)

    assert_worth(minimize_robust(f, 1, np.zeros(5), **box(5)), 5)


@pytest.mark.parametrize("size", [1e-4, 1e3])
@pytest.mark.parametrize(("shape", "reach"), [(lambda size: box(2, size), 7), (ball, 5)], ids=["box", "ball"])
def test_tiny_and_large_sets(shape, reach, size):
    def f(x, p):
        return (x[0] - 10) ** 2 + x[0] * (p @ [3, -4]) / size

    assert_worth(minimize_robust(f, 0, [0, 0], **shape(size)), 10 * reach - reach**2 / 4)


@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": {"lower": lambda x: [(-x[0] / 2, x[0] / 2)]}},
        {"constraints": {"lower": LinearConstraint([[-0.5, 1], [-0.5, -1]], ub=0)}},
        {"constraints": {"lower": NonlinearConstraint(lambda x, p: p**2 - x**2 / 4, -np.inf, 0)}},
    ],
    ids=["bounds", "linear", "nonlinear"],
)
def test_a_set_that_depends_on_x(keywords):
    """An error of up to half of x: at x = 2 it misses 2 by 1 either way."""
    result = minimize_robust(lambda x, p: (x + p - 2) ** 2, 4, 0, **keywords)
    assert_worth(result, 1)
    assert result.x == pytest.approx(2, abs=1e-3)


def test_a_set_in_two_pieces():
    pieces = NonlinearConstraint(lambda x, p: (p[0] ** 2 - 1) ** 2, -np.inf, 0.19**2)
    result = minimize_robust(distance, 0.5, 1, bounds={"lower": [(-3, 3)]}, constraints={"lower": pieces})
    assert_worth(result, 1.19)


def test_a_simplex_gives_the_smallest_enclosing_circle():
    points = np.array([[2.0, 0], [-1.2, 1.6], [-1.2, -1.6], [0.5, 0.5]])
    result = minimize_robust(
        lambda x, p: p @ np.sum((points - x) ** 2, axis=1),
        [1, 1],
        np.full(4, 0.25),
        bounds={"lower": Bounds(0, 1)},
        constraints={"lower": LinearConstraint(np.ones(4), 1, 1)},
    )
    assert_worth(result, 4)


@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": {"upper": [(1, 3)] * 2, "lower": Bounds(-1, 1)}},
        box(2) | {"constraints": LinearConstraint([1, 1], lb=2)},
        box(2) | {"constraints": {"upper": NonlinearConstraint(lambda x: distance(x, 2), -np.inf, 2)}},
    ],
    ids=["bounds", "linear", "nonlinear"],
)
def test_upper_constraints(keywords):
    result = minimize_robust(distance, [2.5, 1.5], [0, 0], **keywords)
    assert_worth(result, 8)
    assert result.maxcv <= 1e-6


def test_an_open_set_is_not_a_success():
    result = minimize_robust(distance, 1, 0)
    assert not result.success
    assert "unbounded" in result.message


def test_worst_cases_lists_the_active_ones_only():
    """Three corners of the kite lie on its smallest enclosing circle; the fourth is a lower local maximum."""
    corners = np.array([[2.0, 0], [-1.2, 1.6], [-1.8, 0], [-1.2, -1.6]])
    normals = (np.roll(corners, -1, axis=0) - corners) @ [[0, -1], [1, 0]]
    kite = LinearConstraint(normals, ub=np.sum(normals * corners, axis=1))
    result = minimize_robust(distance, [1, 0.5], [0, 0], constraints={"lower": kite})
    assert_worth(result, 4)
    np.testing.assert_array_equal(result.worst_cases[0], result.xl)
    found = result.worst_cases[np.argsort(result.worst_cases[:, 1])]
    np.testing.assert_allclose(found, corners[[3, 0, 1]], atol=1e-4)


@both_methods
def test_a_saddle_point_with_every_call_counted_inside_the_set_and_made_once(method):
    f = Recorder(lambda x, p: distance(x, 2) + x @ p - p @ p)
    budget = {"lower": LinearConstraint([1, 1], ub=1)}
    result = minimize_robust(f, [0, 1], [0, 0], method=method, constraints=budget, **box(2))
    assert_worth(result, 1.375)
    np.testing.assert_allclose(result.x, [1.75, 1.75], atol=1e-2)
    np.testing.assert_allclose(result.worst_cases, [[0.5, 0.5]], atol=1e-2)
    assert result.fun == f.function(result.x, result.xl)
    assert result.nfev == len(f.points)
    assert f.has_no_repeats()
    ps = np.array(f.points)[:, 2:]
    assert np.abs(ps).max() <= 1
    assert ps.sum(axis=1).max() <= 1 + 1e-9


def test_a_nonlinear_set_never_leads_outside_its_bounds():
    f = Recorder(lambda x, p: distance(x + p, 1))
    result = minimize_robust(f, [0, 3], [0, 0], **box(2, 0.5), **ball(0.5))
    assert_worth(result, 0.25)
    assert np.abs(f.points)[:, 2:].max() <= 0.5
    assert result.nfev == len(f.points)
    assert f.has_no_repeats()


def test_f_is_not_called_far_outside_a_tiny_ball():
    radius = 1e-4
    f = Recorder(lambda x, p: x[0] ** 2 + p[0] / radius)
    assert_worth(minimize_robust(f, 1, [0, 0], **ball(radius)), 1)
    assert np.abs(f.points)[:, 1:].max() <= 10 * radius


def test_a_small_set_far_from_zero_keeps_its_units():
    case, centre = quadratic_in_ball(np.random.default_rng(2), 2, 3), np.array([1000.0, 0, 300])
    inside = NonlinearConstraint(lambda x, p: distance(p, centre), -np.inf, 1)
    result = minimize_robust(lambda x, p: case.f(x, p - centre), case.x0, centre, constraints={"lower": inside})
    assert_worth(result, case.value(result.x))
    assert_worth(result, case.optimum(), 1e-3)


def test_a_cap_names_the_kink_that_an_earlier_descent_met():
    def f(x, p):
        return abs(x[0] - 0.3 * x[1] - 0.2) + abs(x[1] - 0.5) + 0.1 * x @ x + p[0] * x[0] / 5 - p[0] ** 2

    bounds = {"upper": [(-3, 3)] * 2, "lower": [(-1, 1)]}
    result = minimize_robust(f, [1.0, 2.0], [0.0], bounds=bounds, options={"search": "global", "maxfev": 850})
    assert result.status.name == "MAXFEV" and "kink" in result.message


def test_a_kink_in_the_design():
    result = minimize_robust(lambda x, p: 10 * abs(x[1] - 2 * x[0]) + (1 - x[0] + p[0]) ** 2, [0, 0], 0, **box(1, 0.1))
    assert_worth(result, 0.01, 1e-3)


def test_steps_shorter_than_the_stencil_still_teach_curvature():
    t = np.linspace(1, 2, 12)

    def f(x, p):
        return np.sum((np.polyval(x, t) - np.exp(2 * t - 2) * (1 + p[0]) - p[1]) ** 2)

    exact, rounded = (
        minimize_robust(g, np.zeros(3), [0, 0], bounds={"lower": [(-0.02, 0.02), (-0.05, 0.05)]})
        for g in (f, printed(f))
    )
    assert_worth(rounded, exact.fun, 1e-3)


def test_a_run_that_is_cut_short_reports_the_worse_cases_that_it_has_seen():
    result = minimize_robust(distance, [1, 1], [0.5, 0.5], options={"maxfev": 20}, **box(2))
    assert not result.success
    assert result.fun == pytest.approx(np.sum((np.abs(result.x) + 1) ** 2))


def test_an_exception_carries_the_worst_cases():
    def stop(xk):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize_robust(distance, 1, 0, method="conn-vicente", callback=stop, **box(1))
    assert caught.value.bilevel_result.worst_cases.shape == (1, 1)


@pytest.mark.parametrize(("sharpness", "start"), [(1, 0.3), (4, 0.0)])
def test_a_design_leaves_the_plateau_on_which_the_set_holds_the_peak(sharpness, start):
    bounds = {"upper": [(-2, 2)], "lower": [(-1, 1)]}
    result = minimize_robust(lambda x, p: np.exp(-sharpness * (p[0] - x[0]) ** 2), [start], [0], bounds=bounds)
    assert result.success and result.fun == pytest.approx(np.exp(-sharpness))
