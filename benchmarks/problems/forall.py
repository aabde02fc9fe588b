"""Robust problems on which many cases bind: uniform fits, limits that hold for every p, and tables of scenarios."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import NonlinearConstraint, linprog

from .minmax import in_box
from .problem import Problem


def fits() -> list[Problem]:
    return [
        _fit("exp fit", np.power, np.exp, (-1, 1), 3, 20),
        _fit("log fit", np.power, np.log, (1, 3), 4, 500),
        _fit("filter", lambda t, k: np.cos(k * t), lambda t: 1 / (1 + t**8), (0, np.pi), 6, 20),
    ]


def _fit(family, basis, wanted, ends, n: int, scale: float) -> Problem:
    """The best uniform fit by n functions. The reference is a linear program on a fine grid."""
    t, powers = np.linspace(*ends, 4001), np.arange(n)
    a, b, one = scale * basis(t[:, None], powers), scale * wanted(t), np.ones((len(t), 1))
    best = linprog(np.eye(n + 1)[n], np.block([[a, -one], [-a, -one]]), np.r_[b, -b], bounds=(None, None)).fun

    def error(x, p):
        return scale * abs(basis(p[0], powers) @ x - wanted(p[0]))

    return in_box(family, error, np.zeros(n), [np.mean(ends)], (), ends, best=best)


def _limited(family, f, g, x0, p0, upper, lower, **more) -> Problem:
    """Minimise f(x) with g(x, p) <= 0 for every p."""
    return in_box(family, lambda x, p: f(x), x0, p0, upper, lower, robust=lambda x, p: np.atleast_1d(g(x, p)), **more)


def watson() -> list[Problem]:
    """From Watson's (1983) semi-infinite programs."""

    def above(wanted):
        return lambda x, p: wanted(p[0]) - np.polyval(x[::-1], p[0])

    def cap(x, p):
        return np.exp(p @ p) - x @ [1, p[0], p[1], p[0] ** 2, p[0] * p[1], p[1] ** 2]

    weights, bell = 1 / np.array([1, 2, 2, 3, 4, 3]), above(lambda t: 1 / (1 + t**2))
    return [
        _limited("Watson 4", lambda x: x @ [1, 1 / 2, 1 / 3], above(np.tan), np.zeros(3), [0.5], (), (0, 1)),
        _limited("Watson 5", lambda x: np.exp(x).sum(), bell, [1, 0.5, 0], [0.5], (), (0, 1)),
        _limited("Watson 8", lambda x: x @ weights, cap, np.zeros(6), [0.5, 0.5], (), (0, 1)),
    ]


def blend(nu: int, n: int, seed: int) -> Problem:
    """The cheapest mix that meets three specifications for every make-up of the feed within a ball."""
    rng = np.random.default_rng(seed)
    price, content, doubt = rng.uniform(1, 3, nu), rng.uniform(0.2, 1, (3, nu)), 0.15 * rng.normal(size=(3, nu, n))
    ball = {"lower": [NonlinearConstraint(lambda x, p: p @ p, -np.inf, 1)]}
    return _limited(
        "blend", lambda x: price @ x + 0.2 * x @ x, lambda x, p: 1 - (content + doubt @ p) @ x,
        np.ones(nu), np.zeros(n), (0, 5), (-1, 1), constraints=ball,
    )  # fmt: skip


def depot(nu: int, count: int, seed: int) -> Problem:
    """Place a depot so that the costliest of `count` sites costs least, and none lies too far to one side."""
    rng = np.random.default_rng(seed)
    sites = np.c_[rng.normal(size=(count, nu)) * np.linspace(1, 2, nu), rng.uniform(0.5, 1.5, count)]
    reach = 0.9 * (sites[:, 0] * sites[:, -1]).max()

    def cost(x, p):
        return p[-1] * np.sqrt(1 + np.sum((x - p[:-1]) ** 2))

    p = in_box("depot", cost, np.full(nu, 3.0), sites[0], (), ())
    return replace(p, bounds={}, scenarios=sites, robust=lambda x, p: np.array([p[0] * p[-1] - x[0] - reach]))
