"""The subproblem of a robust problem: a linear piece for each case's objective, and a row for each of its limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._engine import Step
from ..._linalg import ROUNDOFF, Array, largest
from ..._models.terms import Composition
from ..._subproblem.merit import Merit, Model, Subproblem
from ..._subproblem.pieces import Pieces
from .working_set import Case, Design

CROSSING = 1e-3  # of a step's decrease: a piece that rises less above the listed ones changes nothing
CROSSINGS = 60  # in one step, for each variable and one more; the next goes on from there


@dataclass(frozen=True, eq=False)
class Row:
    """Value `j` of a case. If f returns `Terms`, `shares` picks one side of each of their kinks."""

    case: Case
    j: int
    form: Composition
    shares: Array | None = None

    @classmethod
    def of(cls, case: Case, j: int, form: Composition, move: Array | None = None) -> Row:
        """With the sides on which the case lies, or its model after `move`."""
        if j or not form.entries:
            return cls(case, j, form)
        columns = case.columns if move is None or case.slopes is None else case.columns + case.slopes @ move
        return cls(case, j, form, form.highest(columns))

    def at(self, successor: Case) -> Row:
        return Row(successor, self.j, self.form, self.shares)

    @property
    def weights(self) -> Array:
        """Its derivative in each column of the case."""
        if self.shares is None:
            return np.eye(1, len(self.case.columns), self.j)[0]
        return self.form.weights(self.case.columns, np.zeros(self.form.constraints), self.shares)

    @property
    def value(self) -> float:
        if self.case.failed:
            return np.nan
        if self.shares is None:
            return float(self.case.values[self.j])
        squares = self.case.columns[self.form.squared]
        return float(self.weights @ self.case.columns - squares @ squares)

    def slope(self, n: int) -> Array:
        """A case that has no slopes yet is taken as constant, until that makes it bind."""
        if self.case.slopes is None:
            return np.zeros(n)
        return self.case.slopes[self.j] if self.shares is None else self.weights @ self.case.slopes


Binding = list[tuple[Row, float]]  # the rows that hold a step, with their multipliers


class Rows:
    """`goals` are the values whose maximum is minimised: f; or else all constraints, and then there are no limits."""

    def __init__(self, design: Design, form: Composition, goals: Array, spread: Array) -> None:
        self._form, self._n, restores = form, len(design.x), goals[0] > 0
        self._has_kinks = not restores and form.entries > form.squares
        # A value that ignores p needs one case only: best the one whose slopes are needed anyway.
        varying = [j for j in np.flatnonzero(spread).tolist() if j or not restores]
        lead = design.worst(max(varying, key=lambda j: design.values[j] / spread[j] if j else np.inf, default=0))

        def rows(js: Array) -> list[Row]:
            found = [Row.of(case, j, form) for j in js.tolist() for case in (design.cases if spread[j] else [lead])]
            return found + [Row(cut, cut.j, form) for cut in design.cuts if cut.j in js]

        self.pieces, self.limits = rows(goals), [] if restores else rows(np.arange(1, len(design.values)))
        self.owners = np.array([row.j for row in self.limits], int)  # the value that each limit belongs to

    def model(self, h: Array) -> Model:
        return Model(np.zeros(self._n), h, *self._linear(self.limits), Pieces.maximum(*self._linear(self.pieces)))

    def _linear(self, rows: list[Row]) -> tuple[Array, Array]:
        slopes = np.array([row.slope(self._n) for row in rows]).reshape(-1, self._n)
        return np.array([row.value for row in rows]), slopes

    def solve(self, h: Array, merit: Merit, subproblem: Subproblem) -> tuple[Model, Step, Binding]:
        """A maximum of sums of kinks has too many pieces to list, so each joins when a step would cross into it."""
        penalty = merit.penalty
        for remaining in range(CROSSINGS * (self._n + 1), -1, -1):
            merit.penalty, model = penalty, self.model(h)
            step = merit.step(model, subproblem)
            if not (remaining and self._has_kinks and (crossed := self._crossed(step))):
                break
            self.pieces += crossed
        forces = zip(self.limits + self.pieces, np.append(step.multipliers, step.shares).tolist())
        return model, step, [(row, force) for row, force in forces if force > 0]

    def _crossed(self, step: Step) -> list[Row]:
        values, slopes = self._linear(self.pieces)
        level = (values + slopes @ step.move).max()
        level += CROSSING * max(step.decrease, 0.0) + ROUNDOFF * (abs(level) + largest(slopes))
        cases = dict.fromkeys(row.case for row in self.pieces if row.shares is not None)
        rows = [Row.of(case, 0, self._form, step.move) for case in cases]
        return [row for row in rows if row.value + row.slope(self._n) @ step.move > level]
