"""Objectives with `abs` and `max` in them, and fits, all stated as `Terms`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, lsq_linear

from bilevel_dfo import Terms

from .applied import valley
from .problem import Problem


def _penalised(family: str, fu, a, b, d, nu: int, x0u: float, x0l) -> Problem:
    """The follower minimises |a y - b|^2 / 2 + weights . |d y|, and the leader sets log weights for nu groups."""
    group, inverse = np.arange(len(d)) * nu // len(d), np.linalg.inv(np.linalg.qr(a, mode="r"))

    def fl(x, y):
        return Terms(squares=(a @ y - b) / np.sqrt(2), absolute=np.exp(x)[group] * (d @ y))

    def response(x):  # the dual is least squares in a box
        m, c, weights = (d @ inverse).T, inverse.T @ a.T @ b, np.exp(x)[group]
        return inverse @ (c - m @ lsq_linear(m, c, (-weights, weights), "bvls", tol=1e-14).x)

    return Problem(family, fu, fl, np.full(nu, x0u), x0l, {"upper": Bounds(-6, 1)}, response=response, convex=True)


def lasso(nu: int, nl: int, seed: int) -> Problem:
    """Choose lasso weights so that the fit predicts unseen rows."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=nl) * (np.arange(nl) % 2 == 0)
    rows = rng.normal(size=(3 * nl + 200, nl)) @ (np.eye(nl) + 0.5 * rng.normal(size=(nl, nl)) / np.sqrt(nl))
    table = np.column_stack([rows, rows @ truth + rng.normal(size=len(rows))])
    train, test = (part / np.sqrt(len(part)) for part in np.split(table, [3 * nl]))

    def fu(x, y):
        return Terms(0.002 * np.sum((x + 2) ** 2), squares=test[:, :-1] @ y - test[:, -1])

    return _penalised("lasso", fu, train[:, :-1], train[:, -1], np.eye(nl), nu, -1.0, np.zeros(nl))


def denoise(nu: int, nl: int, seed: int) -> Problem:
    """Learn total-variation weights from a clean and a noisy signal."""
    clean = 1.0 * (np.abs(np.linspace(-1, 1, nl) - 0.2) < 0.45)
    noisy = clean + 0.2 * np.random.default_rng(seed).normal(size=nl)

    def fu(x, y):
        return Terms(0.01 * np.sum((x + 2) ** 2), squares=np.sqrt(10) * (y - clean))

    return _penalised("denoise", fu, np.eye(nl), noisy, np.diff(np.eye(nl), axis=0), nu, -3.0, noisy)


def overshoot(nu: int, nl: int, seed: int) -> Problem:
    """Steer a follower who pays for the largest of its variables."""
    rng = np.random.default_rng(seed)
    pull, target = rng.normal(size=(nl, nu)), rng.normal(size=nl)

    def response(x):  # cut the peaks down to one level, by 1 in all
        return np.minimum(pull @ x, np.max((np.cumsum(np.sort(pull @ x)[::-1]) - 1) / np.arange(1, nl + 1)))

    return Problem(
        "overshoot",
        lambda x, y: Terms(0.1 * x @ x, squares=y - target),
        lambda x, y: Terms(0.5 * np.sum((y - pull @ x) ** 2), maximum=y),
        np.ones(nu),
        np.zeros(nl),
        {"upper": Bounds(-3, 3)},
        response=response,
        convex=True,
    )


def misfit(kind: str, nu: int, nl: int, seed: int) -> Problem:
    """A smooth follower, under a leader who minimises the "summed" or the "largest" misfit."""
    p = valley(nu, nl, seed)
    goal = p.response(np.full(nu, 0.5)) + 0.3 * np.random.default_rng(seed).normal(size=nl)

    def fu(x, y):
        return Terms(0.02 * x @ x, **{"absolute": y - goal} if kind == "summed" else {"maximum": [y - goal, goal - y]})

    return replace(p, family=f"{kind} misfit", fu=fu, best=None, convex=True)


def robust_fit(entries: int, seed: int) -> Problem:
    """Tune a ridge weight for a fit of ten coefficients by least absolute deviations, with one entry for each row."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(2, entries, 10))
    seen = rows @ rng.normal(size=10) + 0.1 * np.sqrt(entries) * rng.laplace(size=(2, entries))
    return Problem(
        "robust fit",
        lambda x, y: Terms(0.01 * x @ x, squares=(rows[1] @ y - seen[1]) / np.sqrt(entries)),
        lambda x, y: Terms(0.01 * np.exp(x[0]) * y @ y, absolute=(rows[0] @ y - seen[0]) / entries),
        np.ones(1),
        np.zeros(10),
        {"upper": Bounds(-4, 4)},
        convex=True,
    )


def fits(scatter: float, seed: int) -> dict[str, tuple]:
    """Residuals and a start by name. The data are off the model by `scatter` times their spread."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 4, 40)
    mix = rng.normal(size=(40, 10)) / np.sqrt(10)
    models = {
        "decay": (lambda p: p[0] * np.exp(-p[1] * t) + p[2], [3, 0.7, 1]),
        "peak": (lambda p: p[0] * np.exp(-((p[1] * (t - p[2])) ** 2)) + p[3], [2, 1.5, 2, 0.5]),
        "wave": (lambda p: p[0] * np.exp(-p[1] * t) * np.sin(p[2] * t + p[3]) + p[4], [2, 0.4, 2, 1, 0.5]),
        "neuron": (lambda p: np.tanh(mix @ p) + 0.2 * mix @ p, rng.normal(size=10)),
    }

    def fit(model, truth):
        data = model(truth) + scatter * model(truth).std() * rng.normal(size=len(t))
        return (lambda p: model(p) - data), truth * rng.uniform(0.6, 1.4, len(truth))

    return {name: fit(model, np.array(truth)) for name, (model, truth) in models.items()}


def problems(seed: int) -> list[Problem]:
    return [
        *(lasso(nu, nl, seed) for nu, nl in ((1, 4), (2, 8), (3, 15))),
        *(denoise(nu, nl, seed) for nu, nl in ((1, 8), (3, 16))),
        *(overshoot(nu, nl, seed) for nu, nl in ((2, 3), (4, 6))),
        *(misfit(kind, nu, nl, seed) for kind in ("summed", "largest") for nu, nl in ((2, 5), (8, 16))),
    ]


def undeclared(p: Problem) -> Problem:
    return replace(p, fu=lambda x, y: float(p.fu(x, y)), fl=lambda x, y: float(p.fl(x, y)))
