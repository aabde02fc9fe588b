"""Small versions of what bilevel solvers are used for. Each follower has one minimum, and none is quadratic."""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint
from scipy.special import expit

from .problem import Problem


def ridge(nu: int, nl: int, seed: int) -> Problem:
    """Choose a log ridge weight for each group of features, so that a logistic fit predicts unseen rows."""
    rng = np.random.default_rng(seed)
    group = np.arange(nl) % nu
    truth = rng.normal(size=nl) * np.linspace(1.5, 0.3, nu)[group]
    mix = np.eye(nl) + 0.5 * rng.normal(size=(nl, nl)) / np.sqrt(nl)
    rows = rng.normal(size=(5 * nl + 300, nl)) @ mix
    labels = np.where(rng.random(len(rows)) < expit(rows @ truth), 1, -1)
    train, test = np.split(labels[:, None] * rows, [5 * nl])
    return Problem(
        "ridge",
        lambda x, y: 10 * np.logaddexp(0, -test @ y).mean() + 0.01 * x @ x,
        lambda x, y: np.logaddexp(0, -train @ y).mean() + 0.02 * np.exp(x)[group] @ y**2,
        np.full(nu, 2.0),
        np.zeros(nl),
        {"upper": Bounds(-5, 5)},
        convex=True,
    )


def chain(nu: int, nl: int, seed: int) -> Problem:
    """Load a chain of hardening springs so that its shape at rest matches a target."""
    rng = np.random.default_rng(seed)
    stiffness, place = rng.uniform(1, 4, nl + 1), np.arange(1, nl + 1) / (nl + 1)
    load = np.exp(-((nu * place[:, None] - np.arange(nu) - 0.5) ** 2))
    target = 1.5 * np.sin(np.pi * place) + 0.7 * np.sin(3 * np.pi * place + rng.uniform())
    difference = np.eye(nl + 1, nl) - np.eye(nl + 1, nl, -1)

    def energy(x, y):
        squares = (difference @ y) ** 2
        return stiffness @ (squares / 2 + squares**2 / 4) + 0.2 * np.cosh(y).sum() - y @ load @ x

    def misfit(x, y):
        return np.sum((y - target) ** 2) + 0.05 * x @ x

    return Problem("chain", misfit, energy, np.zeros(nu), np.zeros(nl), convex=True)


def tolls(nu: int, nl: int, seed: int) -> Problem:
    """Toll the fastest of some parallel roads to cut the total travel time at the drivers' equilibrium."""
    rng = np.random.default_rng(seed)
    free_time, capacity = np.sort(rng.uniform(1, 3, nl)), rng.uniform(0.6, 1.4, nl)
    return Problem(
        "tolls",
        lambda x, y: free_time * (1 + 0.15 * (y / capacity) ** 4) @ y + 0.01 * x @ x,
        lambda x, y: free_time @ (y + 0.03 * y**5 / capacity**4) + x @ y[:nu],
        np.zeros(nu),
        np.ones(nl),
        {"upper": Bounds(0, 5), "lower": Bounds(0, np.inf)},
        {"lower": [LinearConstraint(np.ones((1, nl)), nl, nl)]},
        convex=True,
    )


def pricing(n: int, seed: int) -> Problem:
    """Set prices for profit, under a cap on their mean; the buyer has log utility and substitutes."""
    rng = np.random.default_rng(seed)
    taste, cost = rng.uniform(3, 8, n), rng.uniform(0.5, 1.5, n)
    overlap = rng.uniform(0, 1, (n, n))
    substitution = 0.3 * overlap @ overlap.T / n
    return Problem(
        "pricing",
        lambda x, y: (cost - x) @ y,
        lambda x, y: x @ y - taste @ np.log1p(y) + 0.5 * y @ substitution @ y,
        cost + 0.5,
        np.ones(n),
        {"upper": Bounds(0.1, 6), "lower": Bounds(0, 4)},
        {"upper": [LinearConstraint(np.full((1, n), 1 / n), ub=2.2)]},
        convex=True,
    )


def valley(nu: int, nl: int, seed: int, steepness: float = 5.0) -> Problem:
    """A curved valley above a curved response, with a lower Hessian of condition 100."""
    rng = np.random.default_rng(seed)
    linear, wavy = rng.normal(size=(2, nl, nu)) / np.sqrt(nu)
    root = np.logspace(0, 1, nl)[:, None] * np.linalg.qr(rng.normal(size=(nl, nl)))[0]

    def response(x):
        return linear @ x + 0.5 * np.sin(wavy @ x)

    goal = response(np.ones(nu))

    def fu(x, y):
        return steepness * np.sum((x[1:] - x[:-1] ** 2) ** 2) + np.sum((x - 1) ** 2) + np.sum((y - goal) ** 2)

    def fl(x, y):
        squares = (root @ (y - response(x))) ** 2
        return np.sum(np.sqrt(1 + squares) + 0.1 * squares) + np.sin(x).sum()

    return Problem("valley", fu, fl, np.full(nu, -0.5), np.zeros(nl), best=0.0, response=response)
