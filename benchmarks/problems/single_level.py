"""Single-level problems from Moré, Garbow and Hillstrom (1981) and, numbered HS, Hock and Schittkowski (1981)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

from .region import Region


class SingleLevel(NamedTuple):
    name: str
    fun: Callable[[np.ndarray], float]
    x0: np.ndarray
    region: Region


def problems() -> list[SingleLevel]:
    hs76_rows = LinearConstraint([[1, 2, 1, 1], [3, 1, 2, -1], [0, -1, -4, 0]], ub=[5, 4, -1.5])
    hs48_rows = LinearConstraint([[1, 1, 1, 1, 1], [0, 0, 1, -2, -2]], [5, -3], [5, -3])
    hs6_curve = NonlinearConstraint(lambda x: 10 * (x[1] - x[0] ** 2), 0, 0)
    hs71_sides = NonlinearConstraint(lambda x: np.prod(x), 25, np.inf), NonlinearConstraint(lambda x: x @ x, 40, 40)
    return [
        _problem("Rosenbrock", rosen, [-1.2, 1]),
        _problem("Beale", _beale, [1, 1]),
        _problem("Powell singular", _powell, [3, -1, 0, 1]),
        _problem("Wood", _wood, [-3, -1, -3, -1]),
        _problem("extended Rosenbrock", lambda x: rosen(x.reshape(-1, 2).T).sum(), [-1.2, 1] * 5),
        _problem("variably dimensioned", _variably_dimensioned, 1 - np.arange(1, 11) / 10),
        _problem("Broyden tridiagonal", _broyden, [-1] * 20),
        _problem("HS4", lambda x: (x[0] + 1) ** 3 / 3 + x[1], [1.125, 0.125], Bounds([1, 0])),
        _problem("HS5", _hs5, [0, 0], Bounds([-1.5, -3], [4, 3])),
        _problem("HS45", lambda x: 2 - np.prod(x) / 120, [2] * 5, Bounds(0, np.arange(1, 6))),
        _problem("HS110", _hs110, [9] * 10, Bounds(2.001, 9.999)),
        _problem("HS35", _hs35, [0.5] * 3, Bounds(0), LinearConstraint([[1, 1, 2]], ub=3)),
        _problem("HS48", _hs48, [3, 5, -3, 2, -2], None, hs48_rows),
        _problem("HS76", _hs76, [0.5] * 4, Bounds(0), hs76_rows),
        _problem("HS6", lambda x: (1 - x[0]) ** 2, [-1.2, 1], None, hs6_curve),
        _problem("HS43", _hs43, [0] * 4, None, NonlinearConstraint(_hs43_sides, -np.inf, [8, 10, 5])),
        _problem("HS71", lambda x: x[0] * x[3] * x[:3].sum() + x[2], [1, 5, 5, 1], Bounds(1, 5), *hs71_sides),
    ]


def _problem(name, fun, x0, bounds=None, *constraints) -> SingleLevel:
    region = Region.of(len(x0), bounds, constraints)
    return SingleLevel(name, fun, region.clip(np.array(x0, float)), region)


def _beale(x):
    return np.sum(([1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** np.arange(1, 4))) ** 2)


def _powell(x):
    return (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2 + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4


def _wood(x):
    link = 10 * (x[1] + x[3] - 2) ** 2 + 0.1 * (x[1] - x[3]) ** 2
    return rosen(x[:2]) + 90 * (x[3] - x[2] ** 2) ** 2 + (1 - x[2]) ** 2 + link


def _variably_dimensioned(x):
    total = np.arange(1, len(x) + 1) @ (x - 1)
    return np.sum((x - 1) ** 2) + total**2 + total**4


def _broyden(x):
    return np.sum(((3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1) ** 2)


def _hs5(x):
    return np.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1


def _hs35(x):
    return 9 - x @ [8, 6, 4] + x**2 @ [2, 2, 1] + 2 * x[0] * (x[1] + x[2])


def _hs43(x):
    return x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7]


def _hs43_sides(x):
    return [[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]] @ x**2 + [[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]] @ x


def _hs48(x):
    return (x[0] - 1) ** 2 + (x[1] - x[2]) ** 2 + (x[3] - x[4]) ** 2


def _hs76(x):
    return x**2 @ [1, 0.5, 1, 0.5] + x[2] * (x[3] - x[0]) + x @ [-1, -3, 1, -1]


def _hs110(x):
    return np.sum(np.log(x - 2) ** 2 + np.log(10 - x) ** 2) - np.prod(x) ** 0.2
