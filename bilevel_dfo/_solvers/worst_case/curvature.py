"""The Hessian of a robust problem's Lagrangian, in two parts.

All cases share the curvature that they have at a fixed p. A peak adds its own as it moves, of a rank no higher than the
number of parameters: one secant may give all of it, and it counts only while that peak binds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._linalg import Array, norm
from ..._models.secant import QuasiNewton
from ..._verdict.remaining_gain import FLAT
from .subproblem import Binding, Row
from .working_set import Case

FILL = 0.3  # of the first curvature that a peak in several parameters shows: the guess for the other directions
FADED = 0.3  # a peak that shows less than this share of its curvature keeps this share: BFGS is slow to lower it
VANISHED, FORGOTTEN = 1e-3, 0.1  # curvature that proves below the first share came from a kink; it keeps the second
ALIGNED = 1e-3  # the least cosine of a step with a peak's change in slope. It is low, as the rank of that is


class Curvature:
    def __init__(self, n: int) -> None:
        self.shared, self._quasi_newton = np.zeros((n, n)), QuasiNewton()

    def hessian(self, binding: Binding) -> Array:
        return self.shared + sum(force * bend for row, force in binding if (bend := _bend(row)) is not None)

    def learn(self, move: Array, steps: list[tuple[Row, float, Row, float]], is_unpressed: Array) -> None:
        """From each row that held `move`: its multiplier, its successor, and its value at the old p after the move."""
        rests = [
            force * self.learn_peak(move, row, successor, carried, successor.case)
            for row, force, successor, carried in steps
        ]
        self.learn_fixed(move, is_unpressed * np.sum(rests, axis=0))

    def learn_peak(self, move: Array, row: Row, successor: Row, carried: float, owner: Case) -> Array:
        """Give the peak of `owner` its part of the change in slope from `row` to `successor`; return the rest."""
        change, peak = successor.slope(len(move)) - row.slope(len(move)), owner.peaks.get(row.j)
        own = 0 * change
        if successor.value > carried and change @ move:
            fixed = 2 * (carried - row.value - row.slope(len(move)) @ move)  # the curvature that the old p shows
            own = float(np.clip(1 - fixed / (change @ move), 0, 1)) * change
        if peak is None:
            return change - own
        bend = peak.bend
        if bend is not None and own @ move < FADED * (move @ bend @ move):
            bend = FADED * bend
        if own @ move > ALIGNED * norm(own) * norm(move):
            fill = FILL * (len(owner.p) > 1) * (own @ move) / (move @ move) * np.eye(len(move))
            bend = _bfgs(fill if bend is None else bend, move, own)
        owner.peaks[row.j] = replace(peak, bend=bend)
        return change - own

    def learn_fixed(self, move: Array, change: Array) -> None:
        if abs(change @ move) < VANISHED * (move @ self.shared @ move):
            self.shared = FORGOTTEN * self.shared
        values, vectors = np.linalg.eigh(np.nan_to_num(self._quasi_newton.updated(self.shared, move, change)))
        self.shared = vectors * np.maximum(values, 0) @ vectors.T

    def adopt(self, h: Array, binding: Binding) -> None:
        """A Hessian that was measured, and so includes the peaks' parts."""
        self.shared = h
        for row, _ in binding:
            if row.j in row.case.peaks:
                row.case.peaks[row.j] = replace(row.case.peaks[row.j], bend=None)


def _bend(row: Row) -> Array | None:
    return row.case.peaks[row.j].bend if row.j in row.case.peaks else None


def _bfgs(h: Array, move: Array, change: Array) -> Array:
    """For an `h` that may be singular, and then keeps its low rank."""
    push, new = h @ move, np.outer(change, change) / (change @ move)
    return new + h - (np.outer(push, push) / (push @ move) if push @ move > FLAT * norm(push) * norm(move) else 0)
