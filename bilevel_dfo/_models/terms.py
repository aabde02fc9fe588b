"""From smooth models of the entries of `Terms` to the kinked model of their sum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg import Array, largest, norm
from .._subproblem.merit import Model
from .._subproblem.pieces import Pieces
from .hessians import Hessians


@dataclass(frozen=True)
class Composition:
    """How many columns of each kind follow the first, which is the objective's smooth part."""

    constraints: int = 0
    squares: int = 0
    absolute: int = 0
    positive: int = 0
    maximum: int = 0

    @property
    def entries(self) -> int:
        return self.squares + self.absolute + self.positive + self.maximum

    @property
    def limits(self) -> slice:
        """The columns of the constraints."""
        return slice(1, 1 + self.constraints)

    @property
    def squared(self) -> slice:
        return slice(1 + self.constraints, 1 + self.constraints + self.squares)

    @cached_property
    def layout(self) -> tuple[Array, Array, Array]:
        """For each piece: its column, the factor on that, and its group. |v| = max(v, -v), and v+ = max(v, 0)."""
        first, pairs = self.squared.stop, self.absolute + self.positive
        factors = np.ones(2 * pairs + self.maximum)
        factors[1 : 2 * pairs : 2] = np.repeat([-1.0, 0.0], [self.absolute, self.positive])
        offsets = np.append(np.repeat(np.arange(pairs), 2), pairs + np.arange(self.maximum))
        return first + offsets, factors, np.minimum(offsets, pairs)

    def value(self, columns: Array) -> float:
        """The objective, from one value for each column."""
        pieces, squared = self.pieces(columns, np.empty((len(columns), 0))), columns[self.squared]
        return float(columns[0] + squared @ squared + (pieces.values[pieces.highest].sum() if pieces else 0.0))

    def values(self, table: Array) -> Array:
        """Rows of [objective, constraints], from rows of columns."""
        return np.column_stack([[self.value(row) for row in table], table[:, self.limits]])

    def pieces(self, columns: Array, gradients: Array) -> Pieces | None:
        index, factors, groups = self.layout
        return Pieces(factors * columns[index], factors[:, None] * gradients[index], groups) if len(index) else None

    def highest(self, columns: Array) -> Array:
        """Shares of the pieces: 1 for the highest of each group, and else 0."""
        shares = np.zeros(len(self.layout[0]))
        if pieces := self.pieces(columns, np.empty((len(columns), 0))):
            shares[pieces.highest] = 1
        return shares

    def piece_values(self, columns: Array) -> Array:
        return self.layout[1] * columns[self.layout[0]]

    def model(self, columns: Array, gradients: Array, h: Array) -> Model:
        """The subproblem's model, with the Hessian `h` of the Lagrangian."""
        g = gradients[0] + 2 * columns[self.squared] @ gradients[self.squared]
        return Model(g, h, columns[self.limits], gradients[self.limits], self.pieces(columns, gradients))

    def weights(self, columns: Array, multipliers: Array, shares: Array | None = None) -> Array:
        """The derivative of the Lagrangian in each column. Without `shares`, the highest pieces count."""
        index, factors, _ = self.layout
        if shares is None or len(shares) != len(index):
            shares = self.highest(columns)
        weights = np.bincount(index, factors * shares, len(columns)).astype(float)
        weights[0], weights[self.limits], weights[self.squared] = 1, multipliers, 2 * columns[self.squared]
        return weights

    def errors(self, columns: Array, errors: Array) -> Array:
        """Of the objective and the constraints, from those of the `columns`."""
        if not self.entries:
            return errors
        weights = self.weights(columns, np.zeros(self.constraints))
        return np.append(norm(weights * errors) + largest(errors[self.squared.stop :]), errors[self.limits])

    def gauss_newton(self, gradients: Array) -> Array:
        """The part of the Hessian that the gradients of the squares give for free."""
        return 2 * gradients[self.squared].T @ gradients[self.squared]

    def hessian(self, weights: Array, gradients: Array, hessians: Hessians) -> Array:
        h = hessians.weighted(weights)
        return h + self.gauss_newton(gradients) if self.squares else h
