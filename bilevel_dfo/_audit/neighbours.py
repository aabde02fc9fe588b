"""What a claim on whole numbers means: none of these neighbours is better, when it is really solved."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._linalg import Array
from .._subproblem.lattice import Lattice, pairs_of

FIRST_BATCH = 4  # points. The likeliest come first, and a better one makes the rest needless
GROWTH = 0.5  # of the points so far: a later batch, which so wastes at most a third of the check


def neighbours(lattice: Lattice, x: Array) -> Array:
    """One step in one whole variable; where a linear constraint blocks it, with a step in another that makes room.

    Under equalities, as in an assignment, no swap may do. Then it goes with as few other steps as it takes.
    The continuous variables stay, or move as little as the linear constraints demand.
    """
    steps = lattice.unit_steps(x)
    singles, is_blocked = lattice.fitted(x + steps), ~lattice.holds(x + steps)
    is_barred = np.array([not len(lattice.fitted(x + step[None])) for step in steps], bool)
    swaps = x + pairs_of(steps, is_blocked)
    found = np.concatenate([singles, swaps[lattice.holds(swaps)], lattice.fitted(x + pairs_of(steps, is_barred))])
    if len(lattice.region.b_eq):
        is_taken = ((found - x) @ steps.T > 0).any(axis=0)
        found = np.vstack([found, *(point for step in steps[~is_taken] for point in _completed(lattice, x, step))])
    return found[np.sort(np.unique(found, axis=0, return_index=True)[1])]


def _completed(lattice: Lattice, x: Array, step: Array) -> list[Array]:
    """The nearest point that lies `step` away or more in its variable, if there is one."""
    region = lattice.region
    lb, ub = np.where(step > 0, x + step, region.lb), np.where(step < 0, x + step, region.ub)
    point = replace(lattice, region=replace(region, lb=lb, ub=ub)).nearest(x)
    return [] if point is None else [point]


def batches(points: Array) -> Iterator[Array]:
    done = 0
    while done < len(points):
        yield points[done : (done := done + max(FIRST_BATCH, int(GROWTH * done)))]
