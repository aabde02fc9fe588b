"""The surface (x, y(x)) to first order, on the follower's current active set."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._linalg import PARALLEL, TINY, Array, largest, null_space, padded
from .sensitivity import Conditions

RCOND = 1e-9  # of the largest singular value: less is the rounding of second differences


@dataclass(frozen=True)
class Tangent:
    conditions: Conditions
    nu: int

    @cached_property
    def _binding(self) -> Array:
        return np.concatenate([self.conditions.rows[self.conditions.mu > 0], self.conditions.equal])

    @cached_property
    def free(self) -> Array:
        """The directions in y that the binding rows leave open."""
        return null_space(self._binding[:, self.nu :])

    @cached_property
    def frame(self) -> tuple[Array, Array]:
        """Columns that span the surface, and the rows that give a move's coordinates in them.

        The coordinates are x itself, and the follower's ties.
        """
        stationary = self.free.T @ self.conditions.k
        rows = np.concatenate([stationary / (np.abs(stationary).max(initial=0.0) or 1.0), self._binding])
        surface = null_space(rows)
        u, values, vt = np.linalg.svd(surface[: self.nu])
        rank = np.count_nonzero(values > PARALLEL)
        moves, ties = surface @ vt[:rank].T / values[:rank], surface @ vt[rank:].T
        return np.hstack([moves, ties]), np.vstack([padded(u[:, :rank].T, after=len(self.free)), ties.T])

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        """rows d <= slack, for the moves along the surface that keep the active set."""
        c, nu = self.conditions, self.nu
        is_pushing = c.mu > 0
        rates = -np.linalg.lstsq(self._binding[:, nu:].T, c.k, rcond=RCOND)[0][: is_pushing.sum()]  # of the multipliers
        groups = c.groups[is_pushing]
        member = (groups == np.unique(groups[groups >= 0])[:, None]) / c.caps[is_pushing]
        rows = np.concatenate([c.rows[~is_pushing], -rates, member @ rates])
        return rows, np.concatenate([c.slack[~is_pushing], c.mu[is_pushing], 1 - member @ c.mu[is_pushing]])

    @cached_property
    def lower_hessian(self) -> Array:
        return self.free.T @ self.conditions.k[:, self.nu :] @ self.free

    @cached_property
    def has_ties(self) -> bool:
        """Whether the follower is indifferent along some direction."""
        return bool(len(self.lower_hessian) and np.linalg.matrix_rank(self.lower_hessian) < len(self.lower_hessian))

    def adjoint(self, g: Array) -> Array:
        """The solution of (lower Hessian) adjoint = -(gradient in y), within `free`; 0 where it has no curvature."""
        adjoint = -self.free @ np.linalg.lstsq(self.lower_hessian, g[self.nu :] @ self.free, rcond=RCOND)[0]
        return adjoint if largest(adjoint) < TINY**-0.5 else np.zeros(len(adjoint))  # updates shrink a zero for ever

    def reduced(self, g: Array) -> Array:
        """A gradient with the same slopes as `g` along the surface, and none in y but along ties."""
        basis, coordinates = self.frame
        return g @ basis @ coordinates

    def is_on_piece_of(self, other: Tangent) -> bool:
        same_rows = np.array_equal(self.conditions.mu > 0, other.conditions.mu > 0)
        return same_rows and self.frame[0].shape == other.frame[0].shape
