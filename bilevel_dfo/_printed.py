"""Values that were printed and read back. Their digits tell their error at every magnitude, without a call."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ._linalg import TINY, Array, largest

FEWEST_DIGITS, MOST_DIGITS = 4, 12  # with fewer, values may just be round; with more, their rounding does not matter
DEVIATION = 0.3  # of a last digit: the standard deviation of its rounding, 1 / sqrt(12)
FLIP = 1.5  # last digits: a smaller difference may be rounding alone
FELT = 1e-3  # of a printed value: a change that is far above its last digit


@dataclass(frozen=True)
class Format:
    """The fewest significant digits, and decimal places, that write some values exactly. No digits: none was seen."""

    digits: int = 0
    decimals: int = 0

    @classmethod
    def of(cls, values: Iterable[float]) -> Format:
        texts = [np.format_float_scientific(abs(v), trim="-").split("e") for v in values if v and np.isfinite(v)]
        digits = [len(mantissa.replace(".", "")) for mantissa, _ in texts]
        decimals = [count - 1 - int(exponent) for count, (_, exponent) in zip(digits, texts)]
        return cls(max(digits, default=0), max(decimals, default=0))

    def __or__(self, other: Format) -> Format:
        return Format(max(self.digits, other.digits), max(self.decimals, other.decimals))

    @property
    def is_short(self) -> bool:
        """Whether the values are printed, or else round."""
        return 0 < self.digits <= MOST_DIGITS

    @property
    def is_printed(self) -> bool:
        return FEWEST_DIGITS <= self.digits <= MOST_DIGITS

    def last_digit(self, sizes: Array | float) -> Array:
        """The step between neighbouring values, for each of `sizes`."""
        return 10.0 ** np.maximum(np.floor(np.log10(np.abs(sizes) + TINY)) + 1 - self.digits, -self.decimals)

    def least_change(self, sizes: Array | float, share: float) -> Array:
        """The difference that rounding may make among values of these `sizes`: by their digits, or else `share`."""
        return FLIP * np.maximum(self.last_digit(sizes) * self.is_printed, share * np.abs(sizes))


def least_change(values: Array, share: float) -> float:
    """The same between the first of `values` and others of its size. Far larger ones show the format, but no more."""
    floor = FLIP * share * largest(values[np.isfinite(values)])
    return max(float(Format.of(values).least_change(values[0], share)), floor)
