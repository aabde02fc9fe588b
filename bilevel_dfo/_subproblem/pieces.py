"""The one nonsmooth model: a sum of maxima of linear pieces."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._linalg import Array, padded


@dataclass(frozen=True)
class Pieces:
    """The sum over groups of max(values + gradients d). An `abs` is a group of two, and so is a max(., 0).

    The pieces may be declared in `Terms`, be rival worst cases, or be inferred from gradients on both sides of a kink.
    """

    values: Array
    gradients: Array  # may lack columns for the last variables, which then have no effect
    groups: Array  # 0, 1, 2, ..., in rising order

    @classmethod
    def maximum(cls, values: Array, gradients: Array) -> Pieces:
        return cls(values, gradients, np.zeros(len(values), int))

    @cached_property
    def starts(self) -> Array:
        return np.flatnonzero(np.diff(self.groups, prepend=-1))

    @cached_property
    def gaps(self) -> Array:
        """How far each piece lies below the highest of its group."""
        return np.maximum.reduceat(self.values, self.starts)[self.groups] - self.values

    @cached_property
    def highest(self) -> Array:
        """The index of the highest piece of each group."""
        return np.lexsort((self.gaps, self.groups))[self.starts]

    def leading(self, shares: Array) -> Array:
        """The same for the piece with the largest share."""
        return np.lexsort((-shares, self.groups))[self.starts]

    def ties(self, shares: Array) -> tuple[Array, Array]:
        """Which other pieces have a share, and the normals of their kinks with the leading ones."""
        leads = self.leading(shares)[self.groups]
        is_tied = (shares > 0) & (leads != np.arange(len(leads)))
        return is_tied, (self.gradients - self.gradients[leads])[is_tied]

    def slopes(self, n: int) -> Array:
        """The gradients in all `n` variables."""
        return padded(self.gradients, after=n - self.gradients.shape[1])

    def rises(self, d: Array) -> Array:
        return self.gradients @ d[: self.gradients.shape[1]]

    def change(self, d: Array) -> float:
        return float(np.maximum.reduceat(self.rises(d) - self.gaps, self.starts).sum())

    def moved(self, d: Array) -> Pieces:
        return replace(self, values=self.rises(d) - self.gaps)
