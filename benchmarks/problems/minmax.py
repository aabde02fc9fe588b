"""Min-max problems: the polynomial of Bertsimas, Nohadani and Teo, part of the MWP set, and two closed forms."""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from .problem import Problem

RADIUS = 0.5  # of the implementation error


def corners(n: int) -> Problem:
    """The squared distance to the farthest corner of a cube. All corners are worst cases at the answer."""
    return in_box(
        "corners",
        lambda x, p: (x - p) @ (x - p),
        np.linspace(1.5, -0.8, n),
        np.full(n, 0.2),
        (-2, 2),
        (-1, 1),
        best=float(n),
        response=lambda x: np.where(x > 0, -1.0, 1.0),
    )


def bowl(n: int) -> Problem:
    """A quadratic under implementation error. At its centre, both ends of the steepest axis are worst cases."""
    weights, centre = np.arange(1, n + 1), np.linspace(-1, 1, n)
    return _in_ball("bowl", lambda z: weights @ (z - centre) ** 2, np.full(n, 2.0), best=n * RADIUS**2)


def polynomials() -> list[Problem]:
    """From Conn and Vicente's start A, and from near the minimum without errors."""
    return [_in_ball("polynomial A", _polynomial, [-0.4, 0.1]), _in_ball("polynomial N", _polynomial, [2.8, 4.0])]


def mwp() -> list[Problem]:
    return [
        in_box("MWP1", _mwp1, [2, 2], [1, 1], (-5, 5), (-5, 5), convex=True),
        in_box("MWP3", _mwp3, [-2, 2], [1, 1], (-5, 5), (-3, 3)),
        in_box("MWP5", _mwp5, [2] * 3, [0] * 3, (-5, 5), (-1, 1), convex=True),
        in_box("MWP7", _mwp7, [2] * 5, [0] * 5, (-5, 5), (-3, 3), convex=True),
        in_box("MWP9", _mwp9, [4], [7], (0, 10), (0, 10), best=3.0, response=lambda x: x),
        in_box("MWP11", _mwp11, [6], [4], (0, 10), (0, 10)),
        in_box("MWP12", _mwp12, [0, 0.5], [5, 5], ([-0.5, 0], [0.5, 1]), (0, 10), convex=True),
    ]


def in_box(family, f, x0, p0, upper, lower, **more) -> Problem:
    bounds = {"upper": Bounds(*upper), "lower": Bounds(*lower)}
    x0, p0 = np.array(x0, float), np.array(p0, float)
    return Problem(family, f, lambda x, p: -f(x, p), x0, p0, bounds, minmax=True, **more)


def _in_ball(family, g, x0, **more) -> Problem:
    more["constraints"] = {"lower": [NonlinearConstraint(lambda x, p: p @ p, -np.inf, RADIUS**2)]}
    return in_box(family, lambda x, p: g(x + p), x0, np.zeros(len(x0)), (), (-RADIUS, RADIUS), **more)


def _polynomial(z):
    x, y = z
    in_x = 2 * x**6 - 12.2 * x**5 + 21.2 * x**4 - 6.4 * x**3 - 4.7 * x**2 + 6.2 * x
    in_y = y**6 - 11 * y**5 + 43.3 * y**4 - 74.8 * y**3 + 56.9 * y**2 - 10 * y
    return in_x + in_y + x * y * (0.4 * x + 0.4 * y - 0.1 * x * y - 4.1)


def _mwp1(x, p):
    return 5 * x @ x - p @ p + x[0] * (5 - p[0] + p[1]) + x[1] * (3 + p[0] - p[1])


def _mwp3(x, p):
    return x[0] ** 4 * p[1] + 2 * x[0] ** 3 * p[0] - x[1] ** 2 * p[1] * (p[1] - 3) - 2 * x[1] * (p[0] - 3) ** 2


def _mwp5(x, p):
    return ([1, 2, 1] - x) @ p + [2, 3, 1] @ x**2 - p @ p


def _mwp7(x, p):
    in_x = 2 * x[0] * x[4] + 3 * x[3] * x[1] + x[4] * x[2] + 5 * x[3:] @ x[3:]
    return in_x - x[3] * (p[3] - p[4] - 5) + x[4] * (p[3] - p[4] + 3) + p[:3] @ (x[:3] ** 2 - 1) - p @ p


def _mwp9(x, p):
    return min(3 - 0.2 * x[0] + 0.3 * p[0], 3 + 0.2 * x[0] - 0.1 * p[0])


def _mwp11(x, p):
    distance = np.hypot(x[0], p[0])
    return np.cos(distance) / (distance + 10)


def _mwp12(x, p):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 - p @ [x[0] + x[1] ** 2, x[0] ** 2 + x[1]]
