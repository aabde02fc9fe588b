"""The leader's subproblem: a quadratic over the moves that keep the follower's model optimal.

Those moves form a union of polytopes, one piece for each active set of the follower. A step walks from piece to
piece, so it sees the kinks of the response, the edge of the domain, and ties, which go the leader's way.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._follower.sensitivity import Conditions
from .._linalg import Array, bordered, largest, null_space, padded, row_norms
from .._subproblem.pieces import Pieces
from .._subproblem.polytope import Polytope
from .._subproblem.qp import solve_qp
from .._subproblem.stationarity import fit_multipliers


@dataclass
class _Position:
    point: Array  # the move and the caller's extra variables
    mu: Array
    value: float
    forces: Array  # the multipliers of the caller's rows


class ResponseRegion:
    def __init__(self, conditions: Conditions, leader: Polytope, x: Array, radius: float) -> None:
        self.radius, nu, n = radius, len(x), conditions.k.shape[1]
        hull = null_space(conditions.equal[:, nu:])
        unit = largest(conditions.k) * min(radius, 1.0) or largest(conditions.mu) or 1.0
        near = conditions.slack <= radius * np.abs(conditions.rows).sum(axis=1)
        pushes = conditions.rows[:, nu:] @ hull
        binds_y = row_norms(pushes) > 1e-9
        self._k, self._pushes = hull.T @ conditions.k / unit, pushes[near & binds_y]
        self._rows, self._slack = conditions.rows[near & binds_y], conditions.slack[near & binds_y]
        self._mu = conditions.mu[near & binds_y] / unit
        a, b = leader.inequalities
        box = np.concatenate([np.eye(n), -np.eye(n)])
        self._a = np.concatenate([padded(a, after=n - nu), conditions.rows[near & ~binds_y], box])
        self._b = np.concatenate([b - a @ x, conditions.slack[near & ~binds_y], np.full(2 * n, radius)])
        self._equal = np.concatenate([conditions.equal, padded(leader.equalities[0], after=n - nu)])

    def length(self, move: Array) -> float:
        return largest(move)

    def minimize(
        self, g: Array, h: Array, a: Array, b: Array, extra: Array, pieces: Pieces | None = None
    ) -> tuple[Array, Array]:
        self._program = g, h, a, b
        point = padded(extra, before=len(g) - len(extra))
        value = float(point @ (g + 0.5 * h @ point))
        best = self._walk(_Position(point, self._mu, value, np.zeros(len(b))))
        if self.length(best.point[: self._k.shape[1]]) < 0.01 * self.radius:
            for mu in self._other_multipliers():
                other = self._walk(_Position(point, mu, value, best.forces))
                best = other if self._gains(other, best) else best
        return best.point, best.forces

    def _walk(self, start: _Position) -> _Position:
        none = np.zeros(len(start.mu), bool)
        at = self._solve(start, start.mu > 0, none)
        for _ in range(2 * len(at.mu) + 2):
            is_pushing = at.mu > 1e-10 * (1 + largest(self._mu))
            undecided = (self._slack_at(at) <= 1e-10 * self.radius) & ~is_pushing
            if not undecided.any():
                break
            # Letting such rows have slack and a multiplier at once bounds all the pieces that meet here.
            relaxed = self._solve(at, is_pushing, undecided)
            if not self._gains(relaxed, at):
                break
            slack = self._slack_at(relaxed)
            guess = is_pushing | (undecided & (relaxed.mu * min(self.radius, 1.0) > slack))
            torn = np.flatnonzero(undecided & (relaxed.mu > 0) & (slack > 1e-10 * self.radius))
            pieces = (guess ^ (np.arange(len(guess)) == i) for i in [-1, *torn[:12]])
            better = next((end for piece in pieces if self._gains(end := self._solve(at, piece, none), at)), None)
            if better is None:
                break
            at = better
        return at

    def _solve(self, at: _Position, tight: Array, loose: Array) -> _Position:
        """The best point from `at` with no slack in the `tight` rows, and multipliers only there and in `loose`."""
        g, h, a, b = self._program
        free = tight | loose
        n, size, m = self._k.shape[1], len(g), int(free.sum())
        stationary = np.column_stack([padded(self._k, after=size - n), self._pushes[free].T])
        stationary /= np.maximum(row_norms(stationary), 1e-6 * largest(stationary) or 1.0)[:, None]
        own = padded(np.concatenate([self._a, self._rows[~tight]]), after=size - n + m)
        found, forces = solve_qp(
            padded(g, after=m),
            bordered(h, m),
            np.concatenate([padded(a, after=m), own, padded(-np.eye(m), before=size)]),
            np.concatenate([b, self._b, self._slack[~tight], np.zeros(m)]),
            np.concatenate([stationary, padded(np.concatenate([self._equal, self._rows[tight]]), after=size - n + m)]),
            np.concatenate([at.point, at.mu[free]]),
        )
        point, mu = found[:size], np.zeros(len(free))
        mu[free] = np.maximum(found[size:], 0)
        return _Position(point, mu, float(point @ (g + 0.5 * h @ point)), forces[: len(b)])

    def _slack_at(self, at: _Position) -> Array:
        return self._slack - self._rows @ at.point[: self._k.shape[1]]

    def _gains(self, new: _Position, old: _Position) -> bool:
        g = self._program[0][: self._k.shape[1]]
        return new.value < old.value - 1e-9 * (abs(old.value) + largest(g) * self.radius)

    def _other_multipliers(self) -> Iterator[Array]:
        """At a degenerate vertex, other multipliers that prove the same answer, each of which frees one row."""
        active, force = self._slack == 0, self._mu @ self._pushes
        if active.sum() < 2 or np.linalg.matrix_rank(self._pushes[active], 1e-8) == active.sum():
            return
        for i in np.flatnonzero(self._mu > 0):
            others, mu = active & (np.arange(len(active)) != i), np.zeros(len(active))
            mu[others], distance = fit_multipliers(self._pushes[others], -force)
            if distance <= 1e-7 * largest(force):
                yield mu
