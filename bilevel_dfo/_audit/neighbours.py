"""What a claim on whole numbers means: none of these neighbours is better, when it is really solved."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._linalg import Array
from .._subproblem.lattice import Lattice, pairs_of

FIRST_BATCH = 4  # points. The likeliest come first, and a better one makes the rest needless
GROWTH = 0.5  # of the points so far: a later batch, which so wastes at most a third of the check


def neighbours(lattice: Lattice, x: Array) -> Array:
    """One step in one whole variable; where a linear constraint blocks it, with a step in another that makes room.

    The continuous variables stay, or move as little as the linear constraints demand.
    """
    steps = lattice.unit_steps(x)
    singles, is_blocked = lattice.fitted(x + steps), ~lattice.holds(x + steps)
    is_barred = np.array([not len(lattice.fitted(x + step[None])) for step in steps], bool)
    swaps = x + pairs_of(steps, is_blocked)
    found = np.concatenate([singles, swaps[lattice.holds(swaps)], lattice.fitted(x + pairs_of(steps, is_barred))])
    return found[np.sort(np.unique(found, axis=0, return_index=True)[1])]


def batches(points: Array) -> Iterator[Array]:
    done = 0
    while done < len(points):
        yield points[done : (done := done + max(FIRST_BATCH, int(GROWTH * done)))]
