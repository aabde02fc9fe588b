"""The noise that real values show."""

from __future__ import annotations

import numpy as np

from .._linalg import Array, largest, printed_format

PRINTED = range(4, 13)  # digits: with fewer, values are round numbers; with more, their rounding does not matter
FRACTIONS = (0.29, 0.58, 1.0), (0.13, 0.41, 0.73, 0.86)  # two batches on a line; uneven, so that no rounding repeats
TRUSTED = 1e-10  # of a value: less may be the rounding of its terms, or the last error of the follower


def printed_digit(values: Array) -> float:
    """The step between neighbouring `values`, if they were printed with few digits; else 0."""
    digits, decimals = np.max([printed_format(value) for value in values], axis=0)
    return 10.0 ** max(np.floor(np.log10(largest(values))) + 1 - digits, -decimals) if digits in PRINTED else 0.0


def last_digit(values: Array) -> float:
    return max(printed_digit(values), TRUSTED * largest(values))


def scatter(line: dict[float, Array]) -> Array:
    """For each of the values at the positions on a short `line`: how far it zigzags.

    A bend or a kink puts the points on one side of their neighbours' chord. Only noise puts them on both.
    """
    t, table = np.array(sorted(line)), np.array([line[t] for t in sorted(line)])
    if len(t) < 4:
        return np.zeros(table.shape[1])
    share = ((t[1:-1] - t[:-2]) / (t[2:] - t[:-2]))[:, None]
    above = table[1:-1] - (1 - share) * table[:-2] - share * table[2:]
    return np.maximum(np.minimum(above.max(axis=0), -above.min(axis=0)), 0.0)
