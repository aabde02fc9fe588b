"""Keeps steps off bounds on which the function has failed, as a logarithm does at zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._linalg import Array, padded
from .polytope import Polytope


class FailedBounds:
    def __init__(self, n: int) -> None:
        self._low, self._high = np.zeros(n), np.zeros(n)  # the share of the way to each bound that is off limits

    def note_failure(self, region: Polytope, start: Array, failure: Array) -> None:
        self._low[(failure <= region.lb + 1e-12) & (start > failure)] = 0.1
        self._high[(failure >= region.ub - 1e-12) & (start < failure)] = 0.1

    def within(self, region: Polytope, z: Array) -> Polytope:
        """`region`, less the last part of the way from `z` to each suspect bound."""
        if not (self._low.any() or self._high.any()):
            return region
        low, high = (padded(share, after=len(z) - len(share)) for share in (self._low, self._high))
        lb = np.where(low > 0, region.lb + low * (z - region.lb), region.lb)
        return replace(region, lb=lb, ub=np.where(high > 0, region.ub - high * (region.ub - z), region.ub))
