"""Seeded property tests, random polytopes, and brute-force answers to compare with."""

from itertools import combinations

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from bilevel_dfo._subproblem.polytope import Polytope

QUICK = settings(max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
powers_of_ten = st.integers(-6, 6).map(lambda k: 10.0**k)


def for_all(**strategies):
    """Run a test on drawn arguments, among them a generator `rng`."""
    return lambda test: QUICK(given(rng=st.integers(0, 2**32).map(np.random.default_rng), **strategies)(test))


def entries(rng, shape, whole):
    """Small whole numbers make ties, zero rows and degenerate corners common."""
    return rng.integers(-2, 3, shape).astype(float) if whole else rng.normal(size=shape)


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def quadratic(g, h, steps):
    return steps @ g + 0.5 * np.sum(steps @ h * steps, axis=-1)


def random_region(rng, n, whole):
    """A polytope and a point of it, often on several faces; some variables are fixed and some sides open."""
    z = entries(rng, n, whole)
    below, above = rng.choice([0, 0.5, 1, np.inf], (2, n))
    a, a_eq = entries(rng, (rng.integers(4), n), whole), entries(rng, (rng.integers(min(n, 2)), n), whole)
    return Polytope(z - below, z + above, a, a @ z + rng.choice([0, 0.3, 1], len(a)), a_eq, a_eq @ z), z


def all_rows(region):
    """a z <= b for the finite bounds and the inequalities."""
    eye = np.eye(len(region.lb))
    a, b = np.vstack([-eye, eye, region.a]), np.concatenate([-region.lb, region.ub, region.b])
    return a[np.isfinite(b)], b[np.isfinite(b)]


def linear_program(cost, region):
    bounds = np.column_stack([region.lb, region.ub])
    return linprog(cost, region.a, region.b, region.a_eq, region.b_eq, bounds)


def enumerate_qp(g, h, a, b, a_eq, b_eq):
    """The global minimiser of a bounded quadratic program: the lowest feasible stationary point of all faces."""
    n, points = len(g), []
    for active in (list(rows) for k in range(n + 1) for rows in combinations(range(len(b)), k)):
        rows, sides = np.vstack([a_eq, a[active]]), np.concatenate([b_eq, b[active]])
        system = np.zeros((n + len(rows), n + len(rows)))
        system[:n, :n], system[n:, :n], system[:n, n:] = h, rows, rows.T
        point = np.linalg.lstsq(system, np.concatenate([-g, sides]), rcond=None)[0][:n]
        if (a @ point <= b + 1e-10).all() and (np.abs(a_eq @ point - b_eq) <= 1e-10).all():
            points.append(point)
    return min(points, key=lambda point: quadratic(g, h, point))
