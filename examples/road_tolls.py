"""Set tolls on two roads of a small town, so that its drivers spend the least time in traffic.

The town leads: it sets the tolls. The drivers follow: each takes the route that is cheapest in time plus toll, until
nobody gains by switching. This Wardrop equilibrium is the minimum of Beckmann's potential.

          +--> north --+
    home  |      |     +--> work, and a ring road that goes straight there
          +--> south --+
"""

import numpy as np
from scipy.optimize import LinearConstraint

from bilevel_dfo import minimize_bilevel

ROADS = {  # minutes when empty, and capacity in thousands of cars an hour
    "home-north": (5, 2.0),
    "home-south": (14, 3.0),
    "north-south": (2, 2.0),
    "north-work": (15, 3.0),
    "south-work": (6, 2.5),
    "home-work": (26, 4.0),
}
ROUTES = ["home-north-work", "home-south-work", "home-north-south-work", "home-work"]
TOLLED = ["home-north", "south-work"]
DEMAND = 6.0  # thousands of cars an hour
MAX_TOLL = 20.0  # tolls are in minutes: what drivers would wait to avoid them

FREE_TIME, CAPACITY = np.transpose(list(ROADS.values()))
USES = np.array([[road in route for route in ROUTES] for road in ROADS], dtype=float)
PAYS = np.array([[road in route for road in TOLLED] for route in ROUTES], dtype=float)


def route_times(flows):
    """Each road slows down with its load, by the formula of the US Bureau of Public Roads."""
    return FREE_TIME * (1 + 0.15 * (USES @ flows / CAPACITY) ** 4) @ USES


def mean_time(tolls, flows):
    return route_times(flows) @ flows / DEMAND


def potential(tolls, flows):
    """Its slope in a route's flow is that route's time plus toll."""
    loads = USES @ flows
    return FREE_TIME @ (loads * (1 + 0.03 * (loads / CAPACITY) ** 4)) + flows @ PAYS @ tolls


def solve(max_toll):
    return minimize_bilevel(
        mean_time,
        potential,
        np.zeros(len(TOLLED)),
        np.full(len(ROUTES), DEMAND / len(ROUTES)),
        bounds={"upper": [(0, max_toll)] * len(TOLLED), "lower": [(0, None)] * len(ROUTES)},
        constraints={"lower": LinearConstraint(np.ones(len(ROUTES)), DEMAND, DEMAND)},
    )


def main():
    free, tolled = solve(0), solve(MAX_TOLL)
    print(f"{'':21}  {'without tolls':>15}  {'with tolls':>21}")
    print(f"{'route':21}  cars/h  minutes  cars/h  minutes  toll")
    rows = zip(ROUTES, free.xl, route_times(free.xl), tolled.xl, route_times(tolled.xl), PAYS @ tolled.x)
    for route, old_flow, old_time, flow, time, toll in rows:
        print(f"{route:21}  {1000 * old_flow:6.0f}  {old_time:7.1f}  {1000 * flow:6.0f}  {time:7.1f}  {toll:4.1f}")
    print("\nTolls, in minutes:", ", ".join(f"{toll:.2f} on {road}" for road, toll in zip(TOLLED, tolled.x)))
    print(f"The mean trip falls from {free.fun:.2f} to {tolled.fun:.2f} minutes.")
    print(f"{tolled.message} {tolled.nfev} upper and {tolled.nfev_l} lower evaluations.")
    return free, tolled


if __name__ == "__main__":
    main()
