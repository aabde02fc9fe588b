"""Random problems with whole numbers, on every route, judged by enumeration and by SLSQP on the closed form.

python tests/whole_problems.py 0 500
"""

import itertools
import sys
from collections import Counter

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from bilevel_dfo import LowerSolver, Terms, minimize_bilevel, minimize_robust, trust_region_dfo

ROUTES = "function", "solver", "loose solver", "single", "terms", "box", "scenarios"
LIMITS = "none", "budget", "count", "capacity", "nonlinear", "coupling", "no answer"


class Whole:
    """x is k whole numbers, then continuous ones. Given the whole ones, the reduced problem is convex."""

    def __init__(self, seed, route=None, limits=None):
        rng = self.rng = np.random.default_rng(seed)
        self.route, self.limits = route or ROUTES[seed % 7], limits or LIMITS[seed // 7 % 7]
        k, c, nl = int(rng.integers(2, 5)), int(rng.integers(self.limits == "capacity", 3)), int(rng.integers(1, 4))
        self.k, n = k, k + c
        self.lb = np.r_[rng.choice([0, 0, -2, 1000], k), np.zeros(c)]
        self.ub = self.lb + np.r_[rng.choice([1, 1, 3, 4], k), np.full(c, 3.0)]
        self.unit = np.r_[np.ones(k), rng.choice([1, 1, 1e-3, 1e4], c)]
        self.mix, self.turn = rng.normal(size=(nl, n)), rng.normal(size=(n + 1, n))
        self.goal, self.aim = rng.uniform(0, self.ub - self.lb), rng.normal(size=nl)
        self.costs = np.r_[rng.uniform(1, 2, k), rng.uniform(0, 1, c) * rng.integers(2)]
        self.scenarios = rng.uniform(-1, 1, (12, nl))
        self.start = rng.uniform(self.lb, self.ub) * self.unit
        self.row, self.calls = self._row(), 0

    def _row(self):
        """(a, lb, ub), on x less its lower bounds."""
        k, span = self.k, self.ub - self.lb
        if self.limits == "budget":
            return self.costs, -np.inf, 0.4 * self.costs @ span
        if self.limits == "count":
            return 1.0 * (np.arange(len(span)) < k), span[:k].sum() // 2, span[:k].sum() // 2
        if self.limits == "capacity":  # the last variable is 0 unless the first is on
            return np.eye(len(span))[-1] - 3 * np.eye(len(span))[0], -np.inf, 0
        return None

    def answer(self, u):
        return self.mix @ u / 2

    def entries(self, u, y):
        return np.r_[self.turn @ (u - self.goal), y - self.aim]

    def worst(self, u):
        gap = self.answer(u) - self.aim
        tilt = np.abs(gap).sum() if self.route == "box" else (self.scenarios @ gap).max()
        return np.sum((self.turn @ (u - self.goal)) ** 2) + tilt

    def value(self, u):
        return self.worst(u) if self.route in ("box", "scenarios") else np.sum(self.entries(u, self.answer(u)) ** 2)

    def excess(self, u):
        """Of the nonlinear or the coupling constraint."""
        if self.limits == "nonlinear":
            return u @ u - 0.6 * self.goal @ self.goal
        return self.answer(u)[0] - self.answer(self.goal)[0] + 0.3 if self.limits == "coupling" else -1.0

    def has_answer(self, u):
        return self.limits != "no answer" or (u[0] + 2 * u[1]) % 3 != 1

    def seen(self, x):
        """Every function of the user's passes its x through here."""
        self.calls += 1
        u = x / self.unit - self.lb
        assert x.dtype == float and (x[: self.k] % 1 == 0).all(), f"a call at the fraction {x}"
        assert (self.lb * self.unit <= x).all() and (x <= self.ub * self.unit).all(), f"a call out of bounds, at {x}"
        assert self.row is None or self.row[1] - 1e-6 <= self.row[0] @ u <= self.row[2] + 1e-6, f"a row broken at {x}"
        return u

    def solve(self, **options):
        given = {"bounds": Bounds(self.lb * self.unit, self.ub * self.unit), "constraints": self._constraints()}
        given["integrality"] = np.arange(len(self.lb)) < self.k

        def nan_unless(u):
            return 0.0 if self.has_answer(u) else np.nan

        def fu(x, y):
            return np.sum(self.entries(self.seen(x), y) ** 2)

        def fl(x, y):
            r = y - self.answer(u := self.seen(x))
            return np.sum((1 + u[0]) * np.hypot(1, r)) + r.sum() ** 2 + nan_unless(u)

        def solve(x, x0=None, tol=0.0):
            return self.answer(u := self.seen(x)) + tol * np.cos(37 * u.sum()) + nan_unless(u)

        def single(x):
            entries = self.entries(u := self.seen(x), self.answer(u)) + nan_unless(u)
            return Terms(squares=entries) if self.route == "terms" else entries @ entries

        def f(x, p):
            u = self.seen(x)
            return np.sum((self.turn @ (u - self.goal)) ** 2) + p @ (self.answer(u) - self.aim) + nan_unless(u)

        if self.route in ("single", "terms"):
            return trust_region_dfo(single, self.start, **given, **options)
        if self.route == "scenarios":
            return minimize_robust(f, self.start, None, scenarios=self.scenarios, **given, options=options)
        if self.route == "box":
            given["bounds"] = {"upper": given["bounds"], "lower": Bounds(-1, 1)}
            return minimize_robust(f, self.start, 0 * self.aim, **given, options=options)
        follower = {"function": fl, "solver": LowerSolver(solve)}.get(self.route)
        follower = follower or LowerSolver(solve, warm_start=True, tol=(1e-2, 1e-10))
        return minimize_bilevel(fu, follower, self.start, 0 * self.aim, **given, options=options)

    def _constraints(self):
        if self.row is not None:
            a, lb, ub = self.row
            return LinearConstraint(a / self.unit, lb + a @ self.lb, ub + a @ self.lb)
        if self.limits == "coupling" and self.route in ROUTES[:3]:
            side = self.answer(self.goal)[0] - 0.3
            return {"coupling": NonlinearConstraint(lambda x, y: y[0] + 0 * self.seen(x)[0], -np.inf, side)}
        if self.limits in ("nonlinear", "coupling"):
            return NonlinearConstraint(lambda x: self.excess(self.seen(x)), -np.inf, 0)
        return ()

    def allows(self, u):
        is_met = self.row is None or self.row[1] - 1e-7 <= self.row[0] @ u <= self.row[2] + 1e-7
        is_inside = (u >= -1e-9).all() and (u <= self.ub - self.lb + 1e-9).all()
        return is_met and is_inside and self.excess(u) <= 1e-7 and self.has_answer(u)

    def least_at(self, whole):
        """Over the continuous variables, with the worst case as an epigraph; inf if no point is feasible."""
        c = len(self.lb) - self.k
        if not c:
            return self.value(whole) if self.allows(whole) else np.inf
        corners = np.array(list(itertools.product([-1, 1], repeat=len(self.aim))))
        cases = {"box": corners, "scenarios": self.scenarios}.get(self.route)

        def room(v):
            u = np.r_[whole, v[:c]]
            rest = np.sum((self.turn @ (u - self.goal)) ** 2)
            values = [self.value(u)] if cases is None else rest + cases @ (self.answer(u) - self.aim)
            row = 1.0 if self.row is None or self.limits == "count" else self.row[2] - self.row[0] @ u
            return np.r_[v[c] - np.array(values), -self.excess(u), row]

        ends = (
            minimize(
                lambda v: v[c],
                np.r_[np.full(c, start), 100],
                method="SLSQP",
                bounds=[(0, 3)] * c + [(None, None)],
                constraints={"type": "ineq", "fun": room},
                tol=1e-10,
            )
            for start in (0.1, 1.5)
        )
        return min((self.value(u) for end in ends if self.allows(u := np.r_[whole, end.x[:c]])), default=np.inf)

    def least(self):
        ranges = (range(int(span) + 1) for span in (self.ub - self.lb)[: self.k])
        return min(self.least_at(np.array(whole, float)) for whole in itertools.product(*ranges))

    def neighbours(self, u):
        steps = [sign * axis for axis in np.eye(len(u))[: self.k] for sign in (1, -1)]
        for step in steps:
            yield u + step
            is_inside = 0 <= (u + step) @ abs(step) <= (self.ub - self.lb) @ abs(step)
            if is_inside and self.row is not None and not self.allows(u + step):
                yield from (u + step + other for other in steps if not other @ step)

    def check(self, result):
        """A claim must be true. Returns the real value at the result."""
        u = result.x / self.unit - self.lb
        assert (result.x[: self.k] % 1 == 0).all()
        value = self.value(u)
        if result.success:
            assert self.has_answer(u) and self.excess(u) <= 1e-5, "it is not feasible"
            assert abs(result.fun - value) <= 1e-5 * (1 + abs(value)), "its value is not the real one"
            assert value <= self.least_at(u[: self.k]) + 1e-4 * (1 + abs(value)), "it has not converged"
            better = [v for v in self.neighbours(u) if self.allows(v) and self.value(v) < value - 1e-5]
            assert not better, f"the neighbour {better[0]} of {u} is better"
        return value


def outcome(seed, **options):
    problem = Whole(seed)
    result = problem.solve(**options)
    value, least = problem.check(result), problem.least()
    if not result.success:
        return "rightly infeasible" if least == np.inf else result.status.name
    return "best" if value <= least + 1e-4 * (1 + abs(least)) else "local"


if __name__ == "__main__":
    print(dict(Counter(outcome(seed) for seed in range(int(sys.argv[1]), int(sys.argv[2])))))
