"""The exchange loop of Blankenship and Falk (1976): design for the kept cases, find worse ones, keep them too."""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, minimize

from ..problems.problem import Problem

ACCURACY = 1e-6
SAMPLES = 20  # for each parameter, from the highest of which SLSQP climbs
RESTARTS = 8  # further climbs, before the loop ends


def exchange(p: Problem, report):
    x, kept, rng = p.upper_region().clip(p.x0u), [p.x0l], np.random.default_rng(0)
    while True:
        x, level, is_inside = _design(p, x, kept)
        for restarts in (0, RESTARTS):
            found = _worst_cases(p, x, kept, restarts, rng)
            report(x, found[0])
            limits = np.r_[level + ACCURACY * max(1, abs(level)), np.full(len(found) - 1, ACCURACY)]
            if worse := [case for i, case in enumerate(found) if p.case_values(x, case)[i] > limits[i]]:
                break
        if is_inside and not worse:
            return x, found[0], True
        kept += worse


def _design(p: Problem, x: np.ndarray, kept: list) -> tuple[np.ndarray, float, bool]:
    """SLSQP on the epigraph, within a box, since a few cases may bound nothing."""

    def margins(z):
        table = np.array([p.case_values(z[:-1], case) for case in kept])
        return np.r_[z[-1] - table[:, 0], -table[:, 1:].ravel()]

    reach = 2 * (1 + np.abs(x))
    box, start = p.upper_region().around(x, reach), np.r_[x, max(p.fu(x, case) for case in kept)]
    given = {"bounds": Bounds(np.r_[box.lb, -np.inf], np.r_[box.ub, np.inf]), "options": {"ftol": 1e-10}}
    z = minimize(lambda z: z[-1], start, method="SLSQP", constraints={"type": "ineq", "fun": margins}, **given).x
    return z[:-1], z[-1], bool((np.abs(z[:-1] - x) < 0.99 * reach).all())


def _worst_cases(p: Problem, x: np.ndarray, kept: list, restarts: int, rng) -> list:
    """One for the objective, and one for each constraint."""
    if p.scenarios is not None:
        return list(p.scenarios[np.argmax([p.case_values(x, row) for row in p.scenarios], axis=0)])
    region = p.lower_region(x)
    drawn = rng.uniform(region.lb, region.ub, (SAMPLES * len(p.x0l), len(p.x0l)))
    points = [*kept, *(case for case in drawn if region.violation(case) == 0)]

    def climb(i, starts):
        def depth(case):
            return -p.case_values(x, case)[i]

        ends = [minimize(depth, start, method="SLSQP", tol=1e-12, **region.keywords).x for start in starts]
        return min(ends, key=lambda end: (max(region.violation(end), ACCURACY), depth(end)))

    columns = np.transpose([p.case_values(x, case) for case in points])
    return [
        climb(i, [points[column.argmax()], *region.scatter(restarts)])
        if np.ptp(column) or len(points) < 2
        else points[0]
        for i, column in enumerate(columns)
    ]
