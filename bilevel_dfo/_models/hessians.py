"""The second derivatives of all columns of a function, in memory that does not grow with the entries of `Terms`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._linalg import Array, norm

SHARED = 6  # matrices for all entries. On lasso and denoising problems four do as well as one for each
SPANNED = 1e-6  # weights that lie so near the basis need no matrix of their own


@dataclass(frozen=True, eq=False)
class Hessians:
    """A matrix for the objective and for each constraint. The entries share theirs, unless they are few.

    A step needs only the curvature of the entries' weighted sum, as in NL2SOL (Dennis, Gay and Welsch, 1981). So the
    shared matrices are those of the sums in `basis`, which spans the latest weights. Any other sum counts as straight.
    """

    matrices: Array  # (count, n, n)
    basis: Array | None = None  # (entries, shared matrices), with orthonormal columns

    @classmethod
    def zeros(cls, columns: int, n: int, entries: int = 0) -> Hessians:
        """The last `entries` of the columns are entries."""
        if entries <= SHARED:
            return cls(np.zeros((columns, n, n)))
        return cls(np.zeros((columns - entries, n, n)), np.empty((entries, 0)))

    @property
    def objective(self) -> Array:
        """Of the first column."""
        return self.matrices[0]

    def with_matrices(self, matrices: Array) -> Hessians:
        return replace(self, matrices=matrices)

    def __matmul__(self, move: Array) -> Array:
        """The change in each column's gradient."""
        return self.spread((self.matrices @ move).T).T

    def along(self, steps: Array) -> Array:
        """d.H.d, of shape (steps, columns)."""
        return self.spread(quadratic_forms(self.matrices, steps))

    def diagonals(self) -> Array:
        """Of shape (columns, n)."""
        return self.spread(self.matrices.diagonal(0, 1, 2).T).T

    def weighted(self, weights: Array) -> Array:
        """Of the sum of the columns with these weights."""
        if not weights[1:].any():
            return weights[0] * self.objective
        return np.tensordot(self.gather(weights), self.matrices, 1)

    def gather(self, table: Array) -> Array:
        """From a value for each column, along the last axis, to one for each matrix."""
        return table if self.basis is None else _mixed(table, self.basis)

    def gather_errors(self, errors: Array) -> Array:
        return errors if self.basis is None else np.sqrt(_mixed(errors**2, self.basis**2))

    def spread(self, table: Array) -> Array:
        """And back."""
        return table if self.basis is None else _mixed(table, self.basis.T)

    def aimed_at(self, weights: Array) -> Hessians:
        """With a basis that spans these weights of the columns, and no longer the oldest ones."""
        if self.basis is None:
            return self
        own = weights[-len(self.basis) :]
        if norm(own - self.basis @ (own @ self.basis)) <= SPANNED * norm(own):
            return self
        basis = np.linalg.qr(np.column_stack([own, self.basis]))[0]
        return self.in_basis(basis[:, :SHARED])

    def in_basis(self, basis: Array | None) -> Hessians:
        if basis is None or self.basis is None or basis is self.basis:
            return self
        return Hessians(np.moveaxis(_mixed(np.moveaxis(self.matrices, 0, -1), self.basis.T @ basis), -1, 0), basis)


def _mixed(table: Array, mix: Array) -> Array:
    """`table` with the end of its last axis multiplied by `mix`."""
    kept = table.shape[-1] - len(mix)
    return np.concatenate([table[..., :kept], table[..., kept:] @ mix], axis=-1)


def quadratic_forms(matrices: Array, steps: Array) -> Array:
    """d.H.d for each step and matrix, of shape (steps, matrices)."""
    return ((steps @ matrices) * steps).sum(axis=2).T
