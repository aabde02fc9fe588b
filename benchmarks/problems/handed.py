"""Followers that come with a solver of their own. Each `solve` is exact unless it is given a tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solveh_banded
from scipy.optimize import Bounds, linprog, nnls

TIGHTEST = 1e-11


@dataclass
class Handed:
    name: str
    fu: Callable
    solve: Callable
    x0: np.ndarray
    bounds: Bounds
    iterations: list[int] | None = None  # of each solve, if it takes a warm start and a tolerance


def _regression(nl: int, density: float, seed: int) -> tuple:
    """Training rows as a Gram matrix and a pull, and the error of a fit on unseen rows."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(2 * nl + 300, nl)) @ (np.eye(nl) + rng.normal(size=(nl, nl)) / np.sqrt(4 * nl))
    truth = rng.normal(size=nl) * (rng.random(nl) < density) * np.geomspace(1, 0.1, nl)
    seen, train = rows @ truth + rng.normal(size=len(rows)), slice(2 * nl)

    def error(x, w):
        return np.mean((rows[2 * nl :] @ w - seen[2 * nl :]) ** 2) + 0.002 * np.sum((x + 2) ** 2)

    return rows[train].T @ rows[train] / (2 * nl), rows[train].T @ seen[train] / (2 * nl), error


def ridge(nu: int, nl: int, seed: int) -> Handed:
    """Log ridge weights for groups of features; the fit is by conjugate gradients."""
    (gram, pull, error), group, counts = _regression(nl, 1.0, seed), np.arange(nl) * nu // nl, []

    def solve(x, x0=None, tol=TIGHTEST):
        matrix, w = gram + np.diag(np.exp(x)[group]), np.zeros(nl) if x0 is None else x0
        direction = residual = pull - matrix @ w
        counts.append(1)
        while (size := residual @ residual) > tol**2:
            length = size / (direction @ (product := matrix @ direction))
            w, residual = w + length * direction, residual - length * product
            direction = residual + residual @ residual / size * direction
            counts[-1] += 1
        return w

    return Handed(f"ridge-{nu}x{nl}", error, solve, np.ones(nu), Bounds(-7, 4), counts)


def lasso(nu: int, nl: int, seed: int) -> Handed:
    """The same with lasso weights; the fit is by proximal gradient steps."""
    (gram, pull, error), group, counts = _regression(nl, 0.5, seed), np.arange(nl) % nu, []
    length = 1 / np.linalg.eigvalsh(gram)[-1]

    def solve(x, x0=None, tol=TIGHTEST):
        w, change, cut = np.zeros(nl) if x0 is None else x0, np.inf, length * np.exp(x)[group]
        counts.append(0)
        while change > tol * length:
            moved = w - length * (gram @ w - pull)
            moved -= np.clip(moved, -cut, cut)
            w, change = moved, np.abs(moved - w).max()
            counts[-1] += 1
        return w

    return Handed(f"lasso-{nu}x{nl}", error, solve, np.full(nu, -1.0), Bounds(-6, 1), counts)


def rod(nu: int, nl: int, seed: int) -> Handed:
    """Heaters along a radiating rod, whose temperature is to match a target; Newton's method solves the rod."""
    s, stiffness = np.arange(1, nl + 1) / (nl + 1), 0.2 * ((nl + 1) / nu) ** 2
    heaters = np.exp(-((nu * s[:, None] - np.arange(nu) - 0.5) ** 2))
    target = np.sqrt(np.sin(np.pi * s)) * (1 + 0.4 * np.cos(nu * s + seed))

    def solve(x):
        y, step = np.ones(nl), np.ones(1)
        while np.abs(step).max() > 1e-7:
            residual = y + y**3 - stiffness * np.diff(y, 2, prepend=0, append=0) - heaters @ x
            y = y - (step := solveh_banded([np.full(nl, -stiffness), 1 + 3 * y**2 + 2 * stiffness], residual))
        return y

    def misfit(x, y):
        return 50 * np.mean((y - target) ** 2) + 0.02 * np.mean(x**2)

    return Handed(f"rod-{nu}x{nl}", misfit, solve, np.ones(nu), Bounds(0, 10))


def fit(nu: int, nl: int, seed: int) -> Handed:
    """Rates of decay, for the least absolute misfit of a simulated signal: the kinks are in fu."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 4, nl)[:, None]

    def solve(x):
        return (np.exp(-t * x) * np.cos(t * np.arange(nu))).sum(axis=1)

    seen = solve(rng.uniform(0.3, 1.5, nu)) + 0.05 * rng.standard_t(2, nl)
    return Handed(f"fit-{nu}x{nl}", lambda x, y: np.abs(y - seen).sum(), solve, np.full(nu, 2.0), Bounds(0, 4))


def resources(nu: int, nl: int, seed: int) -> Handed:
    """A head office buys resources, from which a division makes its most profitable products, by `linprog`."""
    rng = np.random.default_rng(seed)
    use, margin = rng.uniform(0.1, 1, (nu, nl)) ** 2, rng.uniform(1, 3, nl)
    worth = margin * rng.uniform(0.7, 1.3, nl)

    def solve(x):
        return linprog(-margin, use, x, bounds=(0, 2)).x

    return Handed(f"resources-{nu}x{nl}", lambda x, y: 0.3 * x @ x - worth @ y, solve, np.ones(nu), Bounds(0.1, 10))


def steering(nu: int, nl: int, seed: int) -> Handed:
    """Steer a non-negative least-squares fit, through its data, to a target."""
    rng = np.random.default_rng(seed)
    a, push, b = rng.normal(size=(2 * nl, nl)), rng.normal(size=(2 * nl, nu)), rng.normal(size=2 * nl)

    def solve(x):
        return nnls(a, b + push @ x)[0]

    target = solve(rng.uniform(-1, 1, nu)) + 0.05 * rng.normal(size=nl)

    def misfit(x, y):
        return 10 * np.sum((y - target) ** 2) + 0.1 * x @ x

    return Handed(f"steering-{nu}x{nl}", misfit, solve, np.zeros(nu), Bounds(-2, 2))


SIZES = {
    ridge: [(2, 30), (6, 60), (15, 150)],
    lasso: [(2, 12), (4, 40)],
    rod: [(4, 200), (12, 1000)],
    fit: [(3, 40), (6, 60)],
    resources: [(3, 8), (5, 15)],
    steering: [(3, 10), (6, 30)],
}


def problems(seed: int = 0) -> list[Handed]:
    return [family(nu, nl, seed) for family, sizes in SIZES.items() for nu, nl in sizes]
