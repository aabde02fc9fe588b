"""SMD1-8 of Sinha, Malo and Deb (2014). With xu = (a, b) and xl = (c, d), both objectives are 0 at the answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds

from .problem import Problem

EDGE = 1e-5  # open ends are moved in by this much
WIDE, TAN, LOG = (-5, 10), (EDGE - np.pi / 2, np.pi / 2 - EDGE), (EDGE, np.e)


def _squares(v):
    return v @ v


def _rastrigin(c):
    return np.sum(1 + c**2 - np.cos(2 * np.pi * c))


def _rosenbrock(c):
    return _squares(c[1:] - c[:-1] ** 2) + _squares(c[:-1] - 1)


def _griewank(a):
    return 1 + _squares(a) / 400 - np.prod(np.cos(a / np.sqrt(np.arange(1, len(a) + 1))))


def _ackley(a):
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(a**2))) - np.exp(np.mean(np.cos(2 * np.pi * a)))


def _split(c):
    head = (len(c) - 1) // 2
    return c[:head], c[head:]


def _trough(c):
    """Zero along a line, so that the follower has many answers."""
    head, tail = _split(c)
    return _squares(head) + _squares(tail[1::2] - tail[:-1:2])


def _above_trough(c):
    head, tail = _split(c)
    return _squares(head) - _squares(tail)


@dataclass(frozen=True)
class Form:
    """fu = upper_a(a) + |b|^2 + sign (upper_c(c) + |link|^2) and fl = lower_a(a) + lower_c(c) + |link|^2."""

    link: Callable
    best_d: Callable  # of b: the zero of the link
    b_range: tuple = WIDE
    d_range: tuple = WIDE
    sign: int = -1  # the levels conflict
    upper_a: Callable = _squares
    upper_c: Callable = _squares
    lower_a: Callable = _squares
    lower_c: Callable = _squares
    best_c: float = 0.0


_LOG_LINK = {"link": lambda b, d: b - np.log(d), "best_d": np.exp, "b_range": (-5, 1), "d_range": LOG}
_VALLEY = {"upper_c": _rosenbrock, "lower_c": _rosenbrock, "best_c": 1.0}
FORMS = {
    1: Form(lambda b, d: b - np.tan(d), np.arctan, d_range=TAN, sign=1),
    2: Form(**_LOG_LINK),
    3: Form(lambda b, d: b**2 - np.tan(d), lambda b: np.arctan(b**2), d_range=TAN, sign=1, lower_c=_rastrigin),
    4: Form(lambda b, d: abs(b) - np.log1p(d), lambda b: np.expm1(abs(b)), (-1, 1), (0, np.e), lower_c=_rastrigin),
    5: Form(lambda b, d: abs(b) - d**2, lambda b: np.sqrt(abs(b)), **_VALLEY),
    6: Form(lambda b, d: b - d, lambda b: b, upper_c=_above_trough, lower_c=_trough),
    7: Form(**_LOG_LINK, upper_a=_griewank, lower_a=lambda a: np.sum(a**3)),
    8: Form(lambda b, d: b - d**3, np.cbrt, upper_a=_ackley, lower_a=lambda a: abs(a).sum(), **_VALLEY),
}


def smd(number: int, nu: int, nl: int, seed: int) -> Problem:
    """The start is uniform within the bounds."""
    form, r = FORMS[number], nu // 2
    upper = Bounds(*np.array([WIDE] * (nu - r) + [form.b_range] * r, float).T)
    lower = Bounds(*np.array([WIDE] * (nl - r) + [form.d_range] * r, float).T)

    def fu(x, y):
        shared = form.upper_c(y[:-r]) + _squares(form.link(x[-r:], y[-r:]))
        return form.upper_a(x[:-r]) + _squares(x[-r:]) + form.sign * shared

    def fl(x, y):
        return form.lower_a(x[:-r]) + form.lower_c(y[:-r]) + _squares(form.link(x[-r:], y[-r:]))

    rng = np.random.default_rng([seed, number, nu])
    return Problem(
        f"SMD{number}",
        fu,
        fl,
        rng.uniform(upper.lb, upper.ub),
        rng.uniform(lower.lb, lower.ub),
        {"upper": upper, "lower": lower},
        best=0.0,
        response=lambda x: np.r_[np.full(nl - r, form.best_c), form.best_d(x[-r:])],
    )
