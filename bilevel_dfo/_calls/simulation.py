"""The user's functions, wrapped so that one picklable call gives all that is known at one point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import issparse

from .._input.functions import Constraint, UserFunction, read_number, read_values
from .._input.linear import floats, read_sides
from .._input.terms import PARTS, Terms
from .._linalg import Array, padded


@dataclass(frozen=True)
class Simulation:
    """Returns [objective, size of constraint 1, its values, size of constraint 2, ...], or [NaN] if any fails.

    If the objective returns `Terms`, their lengths and entries follow.
    """

    objective: UserFunction | None
    constraints: Sequence[Constraint]

    @property
    def functions(self) -> list[UserFunction]:
        return [function for function in (self.objective, *(c.fun for c in self.constraints)) if function]

    def __call__(self, z: Array) -> Array:
        value, pieces = 0.0, np.empty(0)
        if self.objective is not None:
            returned = self.objective(z)
            if isinstance(returned, Terms):
                pieces = returned._record()
                returned = float(returned)
            value = read_number(returned, self.objective.name, "return")
        parts = [np.array([value])]
        for constraint in self.constraints if np.isfinite(value) else ():
            values = read_values(constraint.fun(z), f"what {constraint.fun.name} returns").ravel()
            parts += [np.array([len(values)]), values]
        record = np.concatenate([*parts, pieces])
        return record if np.isfinite(record).all() else np.array([np.nan])


@dataclass(frozen=True)
class Jacobians:
    """Returns the given Jacobians, one after another, with a column for each variable; NaN where one is silent."""

    functions: list[UserFunction]

    def __call__(self, z: Array) -> Array:
        blocks = []
        for jac in self.functions:
            given = jac(z)
            given = np.atleast_2d(floats(given.toarray() if issparse(given) else given, f"what {jac.name} returns"))
            widths = len(z[jac.pieces[-1]]), len(z)
            given = given.T if widths[0] == 1 and given.shape[1] not in widths and len(given) == 1 else given
            if given.ndim != 2 or given.shape[1] not in widths:
                wanted = " or ".join(map(str, sorted(set(widths))))
                raise ValueError(f"{jac.name} must return {wanted} columns; it returned shape {given.shape}.")
            block = padded(given, before=len(z) - given.shape[1])
            block[:, : len(z) - given.shape[1]] = np.nan
            blocks.append(block.ravel())
        return np.concatenate(blocks)


class Layout:
    """Turns a simulation's records into [objective, residuals], where a residual above 0 is a violation."""

    def __init__(self, simulation: Simulation, record: Array) -> None:
        constraints, self._objective = simulation.constraints, simulation.objective
        self.length, self._names = len(record), ", ".join(sorted({c.fun.name for c in constraints}))
        values = [(0, 1.0, 0.0, False, -1)]  # each one's place in a record, sign, side, equality and row of a jac
        self._end, self.jac_rows, self._sizes = 1, 0, list[int]()
        self.residuals: list[list[int]] = []  # for each entry of the constraints, its places among the values
        for constraint in constraints:
            self._sizes.append(size := int(record[self._end]))
            name = f"{constraint.fun.name}, which returned {size} values"
            lb, ub = read_sides(constraint.lb, constraint.ub, name, size)
            self.residuals += [[] for _ in range(size)]
            for sign, sides in ((-1.0, lb), (1.0, ub)):
                for i in np.flatnonzero(np.isfinite(sides)).tolist():
                    self.residuals[i - size].append(len(values))
                    jac_row = self.jac_rows + i if constraint.jac else -1
                    values.append((self._end + 1 + i, sign, sides[i], lb[i] == ub[i], jac_row))
            self._end += 1 + size
            self.jac_rows += size if constraint.jac else 0
        self.parts = _lengths_of_parts(record[self._end :])
        self._source, self._sign, self.sides, self.equal, self._jac_row = map(np.array, zip(*values))

    def values(self, records: Sequence[Array], with_entries: bool = False) -> Array:
        """`with_entries`, the objective of `Terms` is their smooth part, and their entries follow the residuals."""
        table = np.full((len(records), self.length), np.nan)
        for row, record in zip(table, records):
            if np.isfinite(record[0]):
                has_other_parts = self.length > self._end and _lengths_of_parts(record[self._end :]) != self.parts
                if len(record) != self.length or has_other_parts:
                    raise self._mismatch(record)
                row[:] = record
        values = self._sign * (table[:, self._source] - self.sides)
        if not (with_entries and any(self.parts)):
            return values
        smooth = self._end + len(PARTS)
        return np.column_stack([table[:, smooth], values[:, 1:], table[:, smooth + 1 :]])

    def _mismatch(self, record: Array) -> ValueError:
        at = 1
        for size in self._sizes:
            if record[at] != size:
                return ValueError(f"{self._names} must return the same number of values at every point.")
            at += 1 + size
        assert self._objective is not None
        name = self._objective.name
        if len(record) == at or self.length == at:
            return ValueError(
                f"{name} must return Terms at every point or at none; NaN marks a failure in either case."
            )
        part, old, new = next(c for c in zip(PARTS, self.parts, _lengths_of_parts(record[at:])) if c[1] != c[2])
        return ValueError(f"{name} returned Terms with {new} entries in {part}, and {old} before. Keep their number.")

    def gradients(self, record: Array, n: int) -> Array:
        """The gradient of each value, NaN where no `jac` gives it."""
        if len(record) == 1 and np.isnan(record[0]):  # its worker died
            record = np.full(self.jac_rows * n, np.nan)
        if len(record) != self.jac_rows * n:
            raise ValueError(f"jac in {self._names} must return one row for each value of its constraint.")
        rows = np.concatenate([record.reshape(-1, n), np.full((1, n), np.nan)])
        return self._sign[:, None] * rows[self._jac_row]


def _lengths_of_parts(tail: Array) -> tuple[int, ...]:
    return tuple(tail[: len(PARTS)].astype(int).tolist()) or (0,) * len(PARTS)
