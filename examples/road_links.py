"""Choose which new links to build in the town of road_design.py, on a budget, so that trips take the least time.

Each link is a switch: `integrality=True` with bounds (0, 1). The drivers then settle into an equilibrium, in which no
one has a quicker route. A new link can slow everyone down, as in Braess's paradox, so each plan needs a solve.
Needs the extra `plot`.
"""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
from plotting import output_folder, save, traced
from road_design import DEMAND, ROADS, TRIPS
from scipy.optimize import Bounds, LinearConstraint, minimize

from bilevel_dfo import LowerSolver, minimize_bilevel

LINKS = {  # minutes when empty, capacity in thousands of cars an hour, and cost in millions
    (0, 4): (5, 1.5, 6), (1, 5): (5, 1.0, 4), (3, 7): (6, 1.5, 5), (4, 8): (5, 1.5, 6), (0, 2): (7, 1.0, 5),
    (0, 6): (9, 1.0, 4), (1, 7): (6, 1.0, 5), (3, 5): (5, 1.0, 5), (2, 8): (7, 1.0, 5), (6, 8): (8, 1.0, 3),
}  # fmt: skip
BUDGET = 20

ARCS = [*ROADS, *LINKS]
FREE_TIME, CAPACITY = np.transpose([arc[:2] for arc in (ROADS | LINKS).values()])
COST = np.array([link[2] for link in LINKS.values()], dtype=float)


def routes(start, end):
    return [[end]] if start == end else [[start, *rest] for a, b in ARCS if a == start for rest in routes(b, end)]


ROUTES = [route for trip in TRIPS for route in routes(*trip)]
USES = np.array([[arc in pairwise(route) for route in ROUTES] for arc in ARCS], dtype=float)
SERVES = np.array([[trip == (route[0], route[-1]) for route in ROUTES] for trip in TRIPS], dtype=float)


def times(loads):
    return FREE_TIME * (1 + 0.15 * (loads / CAPACITY) ** 4)


def equilibrium(built):
    """The load on each arc, by the minimum of Beckmann's potential over the routes that are open."""
    is_open = (1 - built) @ USES[len(ROADS) :] == 0
    uses, serves = USES[:, is_open], SERVES[:, is_open]

    def potential(flows):
        loads = uses @ flows
        return loads @ (4 * FREE_TIME + times(loads)) / 5, times(loads) @ uses

    even, served = DEMAND / serves.sum(axis=1) @ serves, LinearConstraint(serves, DEMAND, DEMAND)
    found = minimize(potential, even, jac=True, method="SLSQP", bounds=Bounds(0, np.inf), constraints=served, tol=1e-10)
    return uses @ found.x if found.success else None


def mean_time(built, loads):
    return times(loads) @ loads / DEMAND.sum()


def plan(search="local", callback=None):
    return minimize_bilevel(
        mean_time,
        LowerSolver(equilibrium),
        np.zeros(len(LINKS)),
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(COST, ub=BUDGET),
        integrality=True,
        callback=callback,
        options={"search": search},
    )


def draw_town(ax, point, title):
    """The width of an arc shows its load."""
    places = np.array([(node % 3, -(node // 3)) for node in range(9)])
    for (a, b), load, is_there in zip(ARCS, point.xl, [*np.ones(len(ROADS)), *point.x]):
        style = {"color": "0.45" if (a, b) in ROADS else "tab:red", "lw": 0.6 + 2 * load}
        style = style if is_there else {"color": "0.75", "lw": 0.8, "ls": ":"}
        bend = 0.3 * (np.abs(places[a] - places[b]).max() - 1) * (-1 if (a, b) in ((0, 2), (2, 8)) else 1)
        arrow = {"arrowstyle": "-", "connectionstyle": f"arc3,rad={bend}", **style}
        ax.annotate("", places[b], places[a], arrowprops=arrow, zorder=1)
    for node, place in enumerate(places):
        ax.text(*place, node, ha="center", va="center", bbox={"boxstyle": "circle", "fc": "white"})
    ax.set(title=f"{title}: {point.fun:.1f} minutes", xlim=(-0.5, 2.5), ylim=(-2.5, 0.5), aspect="equal")
    ax.axis("off")


def main():
    folder, res = output_folder(__doc__), traced(plan)
    print("Build", ", ".join(f"{a}-{b}" for (a, b), x in zip(LINKS, res.x) if x), f"for {COST @ res.x:.0f} million.")
    print(f"The mean trip falls from {res.path[0].fun:.3f} to {res.fun:.3f} minutes.")
    print(f"{res.message} {res.nfev_l} solves.")
    best = plan("global")
    print(f"That is a local solution. The global search ends at {best.fun:.3f} minutes, after {best.nfev_l} solves.")
    figure, (before, after, curve) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    draw_town(before, res.path[0], "Today")
    draw_town(after, res, "With the new links")
    curve.step([point.nfev_l for point in res.path], [point.fun for point in res.path], where="post")
    curve.set(xlabel="equilibria solved", ylabel="best mean trip, minutes")
    save(figure, folder / "road-links.png")
    return res, best


if __name__ == "__main__":
    main()
