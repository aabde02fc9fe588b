"""Bid two power plants into a market that is cleared by a linear program, and pays the price at each plant's bus.

The firm leads: it bids a price for each plant. The operator follows: it meets the demand at the least cost by the bids.
The prices are the multipliers of that program, so `clear` returns them with the outputs. Both jump where one bid passes
another, and the best bids lie just short of such jumps.

    north ======== south     a line of limited capacity
"""

import numpy as np
from scipy.optimize import linprog

from bilevel_dfo import LowerSolver, minimize_bilevel

PLANTS = {  # bus, capacity in MW, and cost per MWh. The first two are the firm's; the others bid their costs
    "own north": (0, 150, 12.0),
    "own south": (1, 120, 25.0),
    "hydro": (0, 140, 8.0),
    "coal": (0, 200, 31.0),
    "gas": (1, 90, 22.0),
    "peaker": (1, 300, 58.0),
}
DEMAND = [170.0, 260.0]
LINE = 80.0
CAP = 100.0  # on a bid

BUS, CAPACITY, COST = (np.array(column) for column in zip(*PLANTS.values()))
BALANCE = np.column_stack([np.eye(2)[:, BUS], [-1, 1]])  # the last variable is the flow to the south


def clear(bids):
    """The output of each plant, the flow on the line, and the price at each bus."""
    limits = [*((0, capacity) for capacity in CAPACITY), (-LINE, LINE)]
    dispatch = linprog(np.r_[bids, COST[2:], 0], A_eq=BALANCE, b_eq=DEMAND, bounds=limits)
    return np.append(dispatch.x, dispatch.eqlin.marginals) if dispatch.success else None


def loss(bids, cleared):
    """Minus the firm's profit for the hour."""
    outputs, prices = cleared[:2], cleared[-2:]
    return -outputs @ (prices[BUS[:2]] - COST[:2])


def main():
    res = minimize_bilevel(loss, LowerSolver(clear), COST[:2], bounds=[(cost, CAP) for cost in COST[:2]])
    for name, bid, output, price in zip(PLANTS, res.x, res.xl, res.xl[-2:]):
        print(f"{name}: bids {bid:.2f}, and sells {output:.0f} MW at {price:.2f}")
    print(f"The profit rises from {0 - loss(COST[:2], clear(COST[:2])):.0f} at honest bids to {-res.fun:.0f}.")
    print(f"{res.message} {res.nfev_l} solves.")
    return res


if __name__ == "__main__":
    main()
