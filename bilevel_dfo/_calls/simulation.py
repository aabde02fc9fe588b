"""The user's functions, wrapped so that one picklable call gives all that is known at one point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._input.functions import Constraint, UserFunction
from .._input.linear import floats, read_sides
from .._linalg import Array, padded


@dataclass(frozen=True)
class Simulation:
    """Returns [objective, size of constraint 1, its values, size of constraint 2, ...], or [NaN] if any fails."""

    objective: UserFunction | None
    constraints: Sequence[Constraint]

    def __call__(self, z: Array) -> Array:
        value = 0.0 if self.objective is None else _scalar(self.objective(z), self.objective.name)
        record = [value]
        for constraint in self.constraints if np.isfinite(value) else ():
            values = floats(constraint.fun(z), f"what {constraint.fun.name} returns").ravel()
            record += [len(values), *values]
        return np.array(record if np.isfinite(record).all() else [np.nan])


@dataclass(frozen=True)
class Jacobians:
    """Returns the given Jacobians, one after another, with a column for each variable; NaN where one is silent."""

    constraints: Sequence[Constraint]

    def __call__(self, z: Array) -> Array:
        blocks = []
        for constraint in self.constraints:
            if (jac := constraint.jac) is not None:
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

    def __init__(self, constraints: Sequence[Constraint], record: Array) -> None:
        self.length, self._names = len(record), ", ".join(sorted({c.fun.name for c in constraints}))
        source, sign, side, equal, jac_row = [0], [1.0], [0.0], [False], [-1]
        at, self.jac_rows = 1, 0
        for constraint in constraints:
            size = int(record[at])
            name = f"{constraint.fun.name}, which returned {size} values"
            lb, ub = read_sides(constraint.lb, constraint.ub, name, size)
            for direction, sides in ((-1.0, lb), (1.0, ub)):
                for i in np.flatnonzero(np.isfinite(sides)).tolist():
                    source.append(at + 1 + i)
                    sign.append(direction)
                    side.append(sides[i])
                    equal.append(lb[i] == ub[i])
                    jac_row.append(self.jac_rows + i if constraint.jac else -1)
            at += 1 + size
            self.jac_rows += size if constraint.jac else 0
        self._source, self._sign, self.sides = np.array(source), np.array(sign), np.array(side)
        self.equal, self._jac_row = np.array(equal), np.array(jac_row)

    def values(self, records: Sequence[Array]) -> Array:
        table = np.full((len(records), self.length), np.nan)
        for row, record in zip(table, records):
            if len(record) != self.length and np.isfinite(record[0]):
                raise ValueError(f"{self._names} must return the same number of values at every point.")
            row[:] = record
        return self._sign * (table[:, self._source] - self.sides)

    def gradients(self, record: Array, n: int) -> Array:
        """The gradient of each value, NaN where no `jac` gives it."""
        if len(record) != self.jac_rows * n:
            raise ValueError(f"jac in {self._names} must return one row for each value of its constraint.")
        rows = np.concatenate([record.reshape(-1, n), np.full((1, n), np.nan)])
        return self._sign[:, None] * rows[self._jac_row]


def _scalar(value: Any, name: str) -> float:
    if isinstance(value, float):
        return value
    if isinstance(value, str | bytes):
        raise TypeError(f"{name} must return a number, not {value!r:.80}.")
    array = floats(value, f"what {name} returns")
    if array.size != 1:
        raise ValueError(f"{name} must return a scalar, not an array of shape {array.shape}.")
    return array.item()
