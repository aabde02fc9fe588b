"""One norm for answers whose entries have very different units. Unweighted, it would hide the kinks of small ones."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._linalg import Array, largest, row_norms

SMALL = 1e-2  # entries that vary by less than this share of the most are drowned in a norm
LIKE = 0.1  # of the steepest slope: gentler entries are weighed. Kinks in those at 0.01 passed for a straight piece
UNCHECKED = 1e-3  # the same on a first stencil, whose loose answers may be mostly error in a small entry
CROOKED = 1e-2  # of an entry's move over a stencil: a larger misfit is dust, rounding or a kink, and shows no unit


class EntryWeights:
    """Powers of ten. The first stencil cannot settle them all: an entry may rest on a bound there."""

    def __init__(self, nl: int) -> None:
        self.factors, self._is_settled = np.ones(nl), np.zeros(nl, dtype=bool)
        self._slopes = np.zeros(nl)  # the latest that each has shown

    def learn(self, moves: Array, width: float, misfit: Array, small: float, matters: Callable[[Array], bool]) -> bool:
        """From the `moves` of the answer over a stencil, and its `misfit`. Say whether any weight has changed.

        A large entry is scaled down. One below the share `small` is scaled up only if its move `matters` to the upper
        level, as rounding dust does not.
        """
        before, shares = self.factors.copy(), self._shares(np.ptp(moves, axis=0), width, misfit)
        wanted = 10 ** -np.round(np.log10(shares))
        self.factors = np.where(self.factors * shares > 1 / SMALL, wanted, self.factors)
        self._is_settled |= shares > LIKE
        is_small = ~self._is_settled & (shares <= small)
        for factor in np.unique(wanted[is_small]):
            own = moves * (is_own := is_small & (wanted == factor))
            if matters(own[row_norms(own).argmax()]):
                self.factors[is_own], self._is_settled[is_own] = factor, True
        return bool((self.factors != before).any())

    def _shares(self, spreads: Array, width: float, misfit: Array) -> Array:
        """Each entry's slope, over the steepest weighted one so far. NaN where this stencil shows none."""
        is_plain = CROOKED * spreads > np.abs(misfit)
        usual = largest((self.factors * self._slopes)[self._is_settled])
        self._slopes[is_plain] = spreads[is_plain] / width
        return np.where(is_plain, self._slopes / (usual or largest(self._slopes)), np.nan)
