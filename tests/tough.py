"""Random problems, options and starts, with noise and failures; after the TOUGH test of Zhang's PRIMA.

``python tests/tough.py 300`` runs 150 of these, and 150 from each family with a known solution, against which the claim
is checked. Names of families may follow the number.
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import chain, product
from unittest.mock import patch
from zlib import crc32

import numpy as np
from known_solutions import check_claim
from pressed_solutions import check_pressed
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from bilevel_dfo import minimize_bilevel, minimize_robust
from bilevel_dfo._outer import audited


class Case:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.nu, self.nl = nu, nl = rng.integers(1, 5, 2)
        self.unit = 10.0 ** (rng.integers(-3, 4, nu + nl) * (rng.random() < 0.3))
        self.method = "conn-vicente" if rng.random() < 0.2 else None
        self.is_robust = rng.random() < 0.2
        inside = rng.normal(size=nu + nl)  # most constraints are made to hold here
        gaps = rng.choice([0, 1e-6, 0.5, 3, np.inf], (2, nu + nl), p=[0.1, 0.02, 0.28, 0.3, 0.3])
        self.lb, self.ub = (inside - gaps[0]) * self.unit, (inside + gaps[1]) * self.unit
        self.start = (inside + rng.normal(size=nu + nl) * rng.choice([0, 1, 10])) * self.unit * (rng.random() < 0.9)
        self.rows, self.curved, self.constraints = [], [], {"upper": [], "lower": [], "coupling": []}
        for level in self.constraints:
            if level != "coupling" or not (self.method or self.is_robust):
                self._add_constraints(level, inside)
        self.calls = {"fu": [], "fl": []}
        self.options = self._options()

    def _add_constraints(self, level, inside):
        rng, nu, n = self.rng, self.nu, len(inside)
        mask = np.arange(n) < (nu if level == "upper" else n)
        if rng.random() < 0.3:
            a = rng.integers(-2, 3, (rng.integers(1, 4), n)) * mask
            below, above = rng.choice([0, 1, np.inf], (2, len(a)))
            middle = a @ inside + 3 * rng.normal(size=len(a)) * (rng.random() < 0.1)
            a, lb, ub = a / self.unit, middle - below, middle + above
            self.rows.append((level, a, lb, ub))
            if level == "lower" and rng.random() < 0.3:
                self.constraints[level].append(lambda x: LinearConstraint(a[:, nu:], *([lb, ub] - a[:, :nu] @ x)))
            else:
                self.constraints[level].append(LinearConstraint(a[:, mask], lb, ub))
        if rng.random() < 0.2 and not (self.method and level == "upper"):
            centre = (inside + rng.normal(size=n))[mask]
            side = ((inside[mask] - centre) ** 2).sum() * rng.choice([1, 2, -1], p=[0.45, 0.5, 0.05])

            def ball(*pieces):
                self._check_bounds(np.concatenate(pieces))
                return ((np.concatenate(pieces) / self.unit[mask] - centre) ** 2).sum()

            self.curved.append((level, NonlinearConstraint(ball, side if rng.random() < 0.2 else -np.inf, side)))
            self.constraints[level].append(self.curved[-1][1])

    def _options(self):
        rng = self.rng
        options = {"maxfev": int(10 ** rng.uniform(1, 3.3)), "maxfev_l": int(10 ** rng.uniform(1.5, 3.5))}
        if rng.random() < 0.8:  # most runs may finish
            options = dict.fromkeys(options, 400 * int((self.nu + 1) * (self.nl + 1)))
        choices = {
            "maxiter": [0, 3, 50], "inexact": [False], "reuse": [False], "challenge": [False], "rng": [1, 2],
            "initial_tr_radius": [0.02, 30], "initial_tr_radius_l": [0.02, 30],
            "final_tr_radius": [0, 1e-2], "final_tr_radius_l": [0, 1e-3],
            "search": ["local" if self.method else "global"],
        }  # fmt: skip
        return options | {
            key: values[rng.integers(len(values))] for key, values in choices.items() if rng.random() < 0.15
        }

    def objective(self, name):
        rng, n = self.rng, len(self.unit)
        root, g = rng.normal(size=(n, n)) * (rng.random() < 0.85), rng.normal(size=n)
        wave, kink, power = rng.choice([0, 0, 1]), rng.choice([0, 0, 0, 1]), rng.choice([1, 1, 1, 2])
        factor, noise = 10.0 ** rng.choice([0, 0, -8, 8]), rng.choice([0, 1e-8, 1e-3])
        failing = 0.05 * (rng.random() < 0.75)  # the other runs get far enough to test the claims of success

        def call(x, y):
            point = np.concatenate([x, y])
            self._check_bounds(point)
            for level, a, lb, ub in self.rows:
                assert level == "coupling" or _excess(a @ point, lb, ub) <= 1e-9 * (1 + (abs(a) @ abs(point)).max())
            self.calls[name].append(point.tobytes())
            z, luck = point / self.unit, np.random.default_rng(crc32(point.tobytes()))
            value = ((root @ z) ** 2).sum() ** power + g @ z + wave * np.sin(3 * z).sum() + kink * np.abs(z).sum()
            value *= factor * (1 + noise * luck.normal())
            huge = luck.choice([1e30, -1e30, 1e300])
            return luck.choice([np.nan, np.inf, huge, value], p=[failing] * 3 + [1 - 3 * failing])

        return call

    def _check_bounds(self, point):
        assert (self.lb[: len(point)] <= point).all() and (point <= self.ub[: len(point)]).all()

    def violation(self, x, y):
        point = np.concatenate([x, y])
        linear = [_excess(a @ point, lb, ub) for _, a, lb, ub in self.rows]
        curved = [_excess(c.fun(*((x,) if level == "upper" else (x, y))), c.lb, c.ub) for level, c in self.curved]
        return max([_excess(point, self.lb, self.ub), *linear, *curved])


def _excess(values, lb, ub):
    return np.max([lb - values, values - ub])


def check(seed):
    """Solve one case and return the name of its status. A broken promise raises."""
    case = Case(seed)
    nu, functions = case.nu, [case.objective(name) for name in ("fu", "fl")[: 2 - case.is_robust]]
    bounds = {"upper": Bounds(case.lb[:nu], case.ub[:nu]), "lower": Bounds(case.lb[nu:], case.ub[nu:])}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = (minimize_robust if case.is_robust else minimize_bilevel)(
            *functions, case.start[:nu], case.start[nu:], method=case.method,
            bounds=bounds, constraints=case.constraints, options=case.options,
        )  # fmt: skip
    upper, lower = case.calls["fu"], case.calls["fu" if case.is_robust else "fl"]
    assert result.nfev == len(upper) == len(set(upper)) <= case.options["maxfev"]
    assert result.nfev_l == len(lower) == len(set(lower)) <= case.options["maxfev_l"]
    assert result.nit <= case.options.get("maxiter", np.inf)
    assert np.isfinite([*result.x, *result.xl]).all()
    if result.success:
        assert case.violation(result.x, result.xl) <= 1e-6 and np.isfinite([result.fun, result.fun_l]).all()
    return result.status.name


CHECKS = {"hostile": check, "valley": check_claim, "pressed": check_pressed}


def _verdict(job):
    """What to count: the status, and whether the audit refuted a claim on the way."""
    kind, seed = job
    findings, refutation = [], audited.refutation

    def recorded(*arguments):
        findings.append(refutation(*arguments))
        return findings[-1]

    try:
        with patch.object(audited, "refutation", recorded):
            status = CHECKS[kind](seed)
    except Exception as error:
        print(f"{kind} {seed}: {error!r}", flush=True)
        return ["broken promise"]
    return [f"{kind}, {status}"] + [f"{kind}, audit fired"] * any(found and found.refutes for found in findings)


if __name__ == "__main__":
    jobs = product(sys.argv[2:] or CHECKS, range(int(sys.argv[1]) // 2))
    with ProcessPoolExecutor() as pool:
        tally = Counter(chain.from_iterable(pool.map(_verdict, jobs)))
    print(dict(sorted(tally.items())))
    sys.exit("broken promise" in tally)
