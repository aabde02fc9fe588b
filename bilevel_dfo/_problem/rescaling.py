"""A solve in the units that fit its start, begun again wherever they prove to be far off."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._linalg import TINY, Array, largest, row_norms
from .._models.response import COARSE_WIDTH
from .._subproblem.directions import roomy
from .lengths import SLACK
from .printed_lengths import nearer_lengths
from .problem import Problem
from .start import FAR_ATTEMPTS, meet_linear
from .units import LARGEST, Units, choose_units

RESTARTS = 8  # a fit may follow a parameter down ten powers of ten, and each restart follows one or two
FAR_OFF = 2 * SLACK  # the factor by which a unit must be off, to be worth a restart
PATIENCE = 6  # times n + 1 calls: a fit in good units has ended by then
UNEVEN = 8.0  # the factor by which a unit must be off, for a model of a vector to gain from a restart
NARROW = 3e-5  # in units: the step of a difference
SAME_SLOPE, TURNED = 2.0, 3.0  # factors on a slope: within the first it holds, and beyond the second it has turned

T = TypeVar("T")


class _Misfit(Exception):
    """The units are far off at `z`, so the solve starts again from there."""

    def __init__(self, z: Array, units: Units) -> None:
        self.z, self.units = z, units


def in_fitting_units(problem: Problem, z: Array, solve: Callable[[Problem, Array, Review], T]) -> T:
    """`solve` in units chosen at `z`; and again if a point shows that they are far off."""
    start = _telling_start(problem, z)
    units = choose_units(problem, start)
    for remaining in range(RESTARTS, -1, -1):
        scale, is_unfelt = units
        origin = np.where(np.abs(z) > SLACK * scale, np.round(z / scale) * scale, 0.0)  # such a start is an offset
        origin[problem.coordinates.logs] = 0.0
        scaled = problem.rescaled(scale, origin)
        first = scaled.coordinates.scaled(z)
        with scaled.holding(first):
            met = scaled.fixed_region.project(first)  # without its offsets, a row shows what their rounding hid
        try:
            return solve(scaled, first if met is None else met, Review(problem, start, scaled, is_unfelt, remaining))
        except _Misfit as misfit:
            start, z, units = misfit.z, misfit.z, misfit.units
    raise AssertionError("The last solve is not reviewed.")


def _telling_start(problem: Problem, z: Array) -> Array:
    """The user's own start tells the units. A stored solution does not: its zeros look like tiny sizes."""
    first = problem.statement.first_start
    start = None if first is None else meet_linear(problem, problem.from_user(first), FAR_ATTEMPTS)
    return z if start is None or np.isnan(problem.values(problem.lower, start[None])[0, 0]) else start


class Review:
    """Sees the iterates of a solve of `scaled` from `start`, and ends that solve if its units no longer fit."""

    def __init__(self, problem: Problem, start: Array, scaled: Problem, is_unfelt: Array, restarts: int) -> None:
        self._problem, self._start, self._scaled, self._may_restart = problem, start, scaled, restarts > 0
        self._is_unfelt = is_unfelt
        self._span = problem.fixed_region.ub - problem.fixed_region.lb
        self._unreviewed = np.isfinite(self._span) | (scaled.scale < 1 / SLACK)
        self._unreviewed[: problem.nu] |= restarts == RESTARTS  # the others may run off for ever, so x is followed once
        self._patience = PATIENCE * (problem.nu + 1)
        self._first_review = self._next_review = problem.lower.count + self._patience

    def __call__(self, position: Array, is_last: bool, is_on_kink: bool) -> None:
        if not self._may_restart:
            return
        problem, scale = self._problem, self._scaled.scale
        z = problem.fixed_region.clip(self._scaled.coordinates.unscaled(position))
        grown = np.minimum(np.abs(z), np.abs(z - self._start)) * (self._span > np.abs(z)) / scale  # not a mere offset
        if problem.has_vector and problem.lower.count >= (self._first_review if is_last else self._next_review):
            self._review_fit(position, z, grown, is_on_kink)
        if is_last:
            is_tiny = scale > FAR_OFF * np.abs(z)
            lengths = nearer_lengths(problem, z, scale, is_tiny, bool(self._is_unfelt.any()))
            suspect = (grown > FAR_OFF) | (is_tiny & (scale > FAR_OFF)) | self._is_unfelt
        else:
            lengths, suspect = scale, self._unreviewed & (grown > SLACK**2)
            self._unreviewed[suspect] = False
        if (suspect := suspect & (FAR_OFF * lengths > scale)).any():  # the others have their new unit
            found = choose_units(problem, z, suspect, lengths)
            self._is_unfelt = np.where(suspect, found.is_unfelt, self._is_unfelt)
            lengths = np.where(suspect, found.scale, lengths)
        self._restart_if_off(z, lengths / scale, FAR_OFF)

    def _restart_if_off(self, z: Array, factors: Array, slack: float) -> None:
        """With these `factors` on the units, if one is beyond the `slack`."""
        if largest(np.log(factors)) > np.log(slack):
            raise _Misfit(z, Units(self._scaled.scale * 2.0 ** np.round(np.log2(factors)), self._is_unfelt))

    def _review_fit(self, position: Array, z: Array, grown: Array, is_on_kink: bool) -> None:
        """One that takes long. Its units follow the variables that have `grown`, and the others are evened out."""
        self._patience *= 2  # a solve that is long for another reason pays for few reviews
        self._next_review = self._problem.lower.count + self._patience
        scale, size = self._scaled.scale, np.abs(z)
        size[self._problem.coordinates.logs] = 1.0
        evened = 1.0 if is_on_kink else self._evened(position, np.minimum(size / scale, 1.0))
        self._restart_if_off(z, np.where((grown > UNEVEN) & (size < LARGEST), grown, evened), UNEVEN)

    def _evened(self, x: Array, sizes: Array) -> Array:
        """Factors on the units that even out the columns of the vector's Jacobian, by n calls."""
        if sizes.min() > 1 / UNEVEN or not self._scaled.leader.is_box:
            return np.ones(len(x))
        slopes = self._slopes(x, NARROW * np.eye(len(x)))
        factors = even_factors(slopes, sizes)
        if factors.max() < 1 / UNEVEN:  # small sizes may be chance, unless the vector turns within a unit
            i = int(np.argmax(slopes * sizes))
            near, far = self._slopes(x, np.outer([sizes[i] / UNEVEN, COARSE_WIDTH], np.eye(len(x))[i])) / slopes[i]
            if 1 / SAME_SLOPE < near < SAME_SLOPE and not 1 / TURNED < far < TURNED:
                return factors
        return factors / factors.max()

    def _slopes(self, x: Array, steps: Array) -> Array:
        region = self._scaled.leader
        points = region.clip(np.vstack([x, x + roomy(region, x, steps)]))
        table = self._scaled.vectors(points)
        return row_norms(table[1:] - table[0]) / np.maximum(row_norms(points[1:] - x), TINY)


def even_factors(slopes: Array, sizes: Array) -> Array:
    """Factors on the units, of at most 1, that even out `slopes` (Moré, 1978).

    No unit falls below the size of its variable, so one that has no effect does not drag the others down.
    """
    if not np.isfinite(slopes).all() or not (slopes * sizes).any():
        return np.ones(len(slopes))
    return np.minimum((slopes * sizes).max() / np.maximum(slopes, TINY), 1.0)
