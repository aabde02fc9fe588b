"""Random convex problems whose solution is pressed against constraints, for each kind of follower.

In plain variables u the solution is 0. The leader's objective has a linear term that cancels, at 0, a subgradient of
the rest and the forces of the active constraints; so any other point that is claimed is a false claim.
"""

import numpy as np
from common import printed
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from bilevel_dfo import LowerSolver, Status, Terms, minimize_bilevel, minimize_robust, trust_region_dfo

FOLLOWERS = ("function", "solver", "worst case", "none")
LIMITS = ("bound", "row", "equality", "curve")
DRESSES = ("plain", "units", "offsets", "digits")


class Pressed:
    """The follower's answer is the positive part of `floor(u)`: some entries on their kink, some on either side."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 2])
        self.follower, self.limit, self.dress = (str(rng.choice(each)) for each in (FOLLOWERS, LIMITS, DRESSES))
        n, m = rng.integers(1, 5), rng.integers(1, 4)
        self.rows, self.heights = rng.normal(size=(m, n)) / n**0.5, rng.choice([-0.4, 0, 0.4], m)
        self.turn, self.normal = np.linalg.qr(rng.normal(size=(n, n)))[0], np.eye(n)[0]
        self.normal = self.normal if self.limit == "bound" else np.linalg.qr(rng.normal(size=(n, 1)))[0][:, 0]
        self.weights, self.kinks = np.geomspace(1, 10 ** rng.uniform(0, 2), n), rng.integers(0, 2)
        self.is_declared = self.dress != "digits" and rng.random() < 0.5
        shares = np.where(self.heights == 0, rng.uniform(0.2, 0.8, m), self.heights > 0)
        self.tilt = -shares * (1 + 0.2 * self.heights) @ self.rows - rng.uniform(0.5, 2) * self.normal
        self.unit = 10 ** (rng.uniform(-3, 3, n) * (self.dress == "units"))
        self.solution = rng.uniform(0.5, 1.5, n) * self.unit + 10 ** rng.uniform(3, 6, n) * (self.dress == "offsets")
        self.start = self.solution + self.unit * rng.uniform(0.4, 1.4, n) * rng.choice([-1, 1], n)

    def plain(self, x):
        return (x - self.solution) / self.unit

    def floor(self, u):
        """Convex in u."""
        t = self.rows @ u + self.heights
        return t + 0.1 * t**2

    def upper(self, u, paid):
        r = self.turn @ u
        return Terms(1 + self.weights @ r**2 + self.tilt @ u + paid, absolute=r[: self.kinks])

    def excess(self, u):
        return self.normal @ u + 0.2 * (self.limit == "curve") * u @ u

    def reduced(self, u):
        return float(self.upper(u, np.maximum(self.floor(u), 0).sum()))

    def limits(self):
        reach, row = 5 * self.unit, self.normal / self.unit
        if self.limit == "bound":
            return Bounds(self.solution - reach, self.solution + reach * (1 - self.normal)), []
        if self.limit == "curve":
            return None, [NonlinearConstraint(lambda x: self.excess(self.plain(x)), -np.inf, 0)]
        side = row @ self.solution
        return None, [LinearConstraint(row, side if self.limit == "equality" else -np.inf, side)]

    def dressed(self, terms):
        number = printed if self.dress == "digits" else lambda f: f
        return terms if self.is_declared else number(lambda *point: float(terms(*point)))

    def solve(self):
        (bounds, constraints), m = self.limits(), len(self.heights)
        fu = self.dressed(lambda x, y: self.upper(self.plain(x), y.sum()))

        def answer(x):
            return np.maximum(self.floor(self.plain(x)), 0)

        if self.follower == "none":
            return trust_region_dfo(lambda x: fu(x, answer(x)), self.start, bounds=bounds, constraints=constraints)
        if self.follower == "solver":
            return minimize_bilevel(fu, LowerSolver(answer), self.start, bounds=bounds, constraints=constraints)
        if self.follower == "worst case":
            f = self.dressed(lambda x, p: self.upper(self.plain(x), p @ self.floor(self.plain(x))))
            bounds = {"upper": bounds, "lower": Bounds(0, 1)}
            return minimize_robust(f, self.start, np.full(m, 0.5), bounds=bounds, constraints=constraints)
        above = NonlinearConstraint(lambda x, y: y - self.floor(self.plain(x)), 0, np.inf)
        return minimize_bilevel(
            fu, lambda x, y: np.sum((y + 1) ** 2), self.start, np.ones(m),
            bounds={"upper": bounds, "lower": Bounds(0, np.inf)}, constraints={"upper": constraints, "lower": above},
        )  # fmt: skip


def check_pressed(seed):
    """Solve one problem and return the name of its status. A false claim raises."""
    problem = Pressed(seed)
    result, name = problem.solve(), f"{problem.follower}, {problem.limit}, {problem.dress}"
    u = problem.plain(result.x)
    left, broken = problem.reduced(u) - problem.reduced(0 * u), problem.excess(u)
    assert not result.success or (left < (3e-2 if problem.dress == "digits" else 1e-3) and broken < 2e-6), (name, left)
    assert result.status not in (Status.INFEASIBLE, Status.UNBOUNDED, Status.UNBOUNDED_L, Status.EVALUATION_FAILED), (
        name
    )
    return result.status.name
