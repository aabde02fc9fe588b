"""What the audit is given: a claimed point, and a way to get real values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._linalg import NEGLIGIBLE, Array
from .._printed import least_change
from .._subproblem.polytope import Polytope

RADII = 10.0  # final radii: the length of a poll's steps, so that an answer which is as accurate as asked passes


class Point(Protocol):
    x: Array
    values: Array  # the reduced function, then the constraints (<= 0); NaN if there are none to be had


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Claim(Generic[P]):
    point: P
    region: Polytope  # the bounds and linear constraints on x
    allowed: Array  # the violation of each other constraint that success allows
    probe: Callable[[Array], list[P]]  # a batch of points; its values may be rough
    exact: Callable[[P], P]  # a point again, with the follower solved as well as it can be
    solved: Sequence[P]  # the lowest points of the run so far
    path: Array  # the x of its iterates, a row for each
    step: float  # how far from `point` to look
    calls: Callable[[], int]  # of the user's functions so far
    noise: float | None = None  # that the search has seen, if `step` was lengthened to show slopes through it
    bias: float = 0.0  # of the values: an error that varies so smoothly that their scatter does not show it

    def least_change(self, values: Sequence[float] | Array) -> float:
        """The least difference from the first of `values` that means anything."""
        return max(least_change(np.asarray(values), NEGLIGIBLE), self.bias)
