"""The two examples of Conn and Vicente (2010), section 6.2. Both have the answer 0 at 0."""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from .problem import Problem


def quartic(n: int, seed: int) -> Problem:
    """The first example. The lower Hessian vanishes at every lower solution."""
    rng = np.random.default_rng(seed)
    q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    h = q * np.arange(1, n + 1) @ q.T
    return Problem(
        "quartic",
        _squares,
        lambda x, y: np.sum((h @ y - x) ** 2) ** 2,
        rng.uniform(1, 2, n),
        rng.uniform(-1, 1, n),
        best=0.0,
        response=lambda x: np.linalg.solve(h, x),
    )


def quadratic(n: int, seed: int) -> Problem:
    """The second example, reconstructed: the one objective in the text is taken as the follower's."""
    rng = np.random.default_rng(seed)
    x0u = rng.uniform(-2, 1, n)
    return Problem(
        "quadratic",
        _squares,
        lambda x, y: y @ (y - x),
        x0u,
        x0u + rng.uniform(0, 1, n),
        {"upper": Bounds(-2, 1)},
        {"lower": [LinearConstraint(np.hstack([-np.eye(n), np.eye(n)]), lb=0)]},
        best=0.0,
        response=lambda x: np.maximum(x, x / 2),
    )


def _squares(x, y):
    return x @ x + y @ y
