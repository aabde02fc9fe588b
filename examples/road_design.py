"""Choose which roads of a grid of streets to widen, on a budget, so that its drivers spend the least time in traffic.

The town leads: it adds capacity. The drivers follow, each by the quickest route. That equilibrium is the minimum of
Beckmann's potential, whose gradient is the routes' travel times, so SciPy's SLSQP finds it fast. `equilibrium` returns
the flows on the roads, not on the routes: only those are unique.

    0 -- 1 -- 2
    |    |    |      All roads lead east or south.
    3 -- 4 -- 5
    |    |    |
    6 -- 7 -- 8
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from bilevel_dfo import LowerSolver, minimize_bilevel

ROADS = {  # minutes when empty, and capacity in thousands of cars an hour
    (0, 1): (4, 2.0), (1, 2): (5, 1.5), (3, 4): (3, 1.5), (4, 5): (3, 2.0), (6, 7): (6, 2.0), (7, 8): (4, 2.5),
    (0, 3): (5, 2.5), (3, 6): (6, 1.5), (1, 4): (3, 2.0), (4, 7): (4, 1.5), (2, 5): (6, 1.5), (5, 8): (3, 2.0),
}  # fmt: skip
TRIPS = {(0, 8): 4.0, (1, 7): 1.5, (3, 5): 1.5}  # thousands of cars an hour
WIDENED = [(0, 1), (1, 4), (3, 4), (4, 5), (4, 7), (5, 8)]
BUDGET = 4.0  # of capacity in all


def routes(start, end):
    return [[end]] if start == end else [[start, *rest] for a, b in ROADS if a == start for rest in routes(b, end)]


ROUTES = [route for trip in TRIPS for route in routes(*trip)]
FREE_TIME, CAPACITY = np.transpose(list(ROADS.values()))
USES = np.array([[road in pairwise(route) for route in ROUTES] for road in ROADS], dtype=float)
SERVES = np.array([[trip == (route[0], route[-1]) for route in ROUTES] for trip in TRIPS], dtype=float)
WIDENS = np.array([[road == other for other in WIDENED] for road in ROADS], dtype=float)
DEMAND = np.array(list(TRIPS.values()))


def congestion(added, loads):
    """Each road slows down by this share, by the formula of the US Bureau of Public Roads."""
    return 0.15 * (loads / (CAPACITY + WIDENS @ added)) ** 4


def equilibrium(added):
    def potential(flows):
        loads = USES @ flows
        delay = congestion(added, loads)
        return FREE_TIME @ (loads * (1 + delay / 5)), FREE_TIME * (1 + delay) @ USES

    even, served = DEMAND / SERVES.sum(axis=1) @ SERVES, LinearConstraint(SERVES, DEMAND, DEMAND)
    found = minimize(potential, even, jac=True, method="SLSQP", bounds=Bounds(0, np.inf), constraints=served, tol=1e-12)
    return USES @ found.x if found.success else None


def mean_time(added, loads):
    return FREE_TIME * (1 + congestion(added, loads)) @ loads / DEMAND.sum()


def main():
    none = np.zeros(len(WIDENED))
    res = minimize_bilevel(
        mean_time,
        LowerSolver(equilibrium),
        none,
        bounds=Bounds(0, BUDGET),
        constraints=LinearConstraint(np.ones(len(WIDENED)), ub=BUDGET),
    )
    print("Capacity added:", ", ".join(f"{1000 * x:.0f} on {a}-{b}" for (a, b), x in zip(WIDENED, res.x)))
    print(f"The mean trip falls from {mean_time(none, equilibrium(none)):.3f} to {res.fun:.3f} minutes.")
    print(f"{res.message} {res.nfev_l} solves.")
    return res


if __name__ == "__main__":
    main()
