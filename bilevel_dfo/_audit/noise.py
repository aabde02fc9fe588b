"""The noise that real values show."""

from __future__ import annotations

import numpy as np

from .._linalg import Array

FRACTIONS = (0.29, 0.58, 1.0), (0.13, 0.41, 0.73, 0.86)  # two batches on a line; uneven, so that no rounding repeats


def scatter(line: dict[float, Array]) -> Array:
    """For each of the values at the positions on a short `line`: how far it zigzags.

    A bend or a kink puts the points on one side of their neighbours' chord. Only noise puts them on both.
    """
    t, table = np.array(sorted(line)), np.array([line[t] for t in sorted(line)])
    if len(t) <= len(FRACTIONS[0]):  # a zigzag takes the first batch in full
        return np.zeros(table.shape[1])
    share = ((t[1:-1] - t[:-2]) / (t[2:] - t[:-2]))[:, None]
    above = table[1:-1] - (1 - share) * table[:-2] - share * table[2:]
    return np.maximum(np.minimum(above.max(axis=0), -above.min(axis=0)), 0.0)
