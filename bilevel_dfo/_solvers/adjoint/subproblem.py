"""The leader's subproblem: a quadratic over the moves that keep the follower's model optimal.

Those moves form a union of polytopes, one piece for each active set of the follower. A step walks from piece to
piece, so it sees the kinks of the response, the edge of the domain, and ties, which go the leader's way.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._linalg import NEGLIGIBLE, PARALLEL, Array, bordered, largest, null_space, padded, row_norms
from ..._subproblem.pieces import Pieces
from ..._subproblem.polytope import Polytope
from ..._subproblem.qp import Minimum, solve_qp
from ..._subproblem.stationarity import fit_multipliers
from .sensitivity import NO_SHARE, Conditions

MAX_PIECES, CROSSINGS = 100, 3  # that one step walks through, in all and for each row; the next goes on from there
MAX_TIES = 12  # rows whose ties a step looks at one by one; each takes a quadratic program or a walk
STALLED = 1e-2  # of a violation: a step that cuts less has found no way to a feasible point
DEGENERATE, SAME_FORCE = 1e-8, 1e-7  # for exchanged multipliers. With `PARALLEL` for both, toll networks end at the cap


@dataclass(frozen=True)
class _Position:
    point: Array  # the move and the caller's extra variables
    mu: Array
    value: float
    forces: Array  # the multipliers of the caller's rows and pieces
    rows: Array  # the follower's; those of kinks turn round as they are crossed
    slack: Array  # at the start of the step
    is_found: bool = True  # whether it is the minimum of its piece

    @property
    def room(self) -> Array:
        return self.slack - self.rows @ self.point[: self.rows.shape[1]]


class ResponseRegion:
    def __init__(self, conditions: Conditions, leader: Polytope, x: Array, radius: float) -> None:
        self.radius, self._nu, n = radius, len(x), conditions.k.shape[1]
        self._hull = hull = null_space(conditions.equal[:, len(x) :])
        unit = largest(conditions.k) * min(radius, 1.0) or largest(conditions.mu) or 1.0
        near = conditions.slack <= radius * np.abs(conditions.rows).sum(axis=1)
        binds_y = row_norms(conditions.rows[:, len(x) :] @ hull) > NO_SHARE
        own, others = near & binds_y, near & ~binds_y & (conditions.groups < 0)
        self._k, self._rows, self._slack = hull.T @ conditions.k / unit, conditions.rows[own], conditions.slack[own]
        self._mu, self._caps = conditions.mu[own] / unit, conditions.caps[own] / unit
        self._groups = conditions.groups[own]
        a, b = leader.inequalities
        box = np.concatenate([np.eye(n), -np.eye(n)])
        self._a = np.concatenate([padded(a, after=n - len(x)), conditions.rows[others], box])
        self._b = np.concatenate([b - a @ x, conditions.slack[others], np.full(2 * n, radius)])
        self._equal = np.concatenate([conditions.equal, padded(leader.equalities[0], after=n - len(x))])

    def length(self, move: Array) -> float:
        return largest(move)

    def minimize(self, g: Array, h: Array, a: Array, b: Array, extra: Array, pieces: Pieces | None = None) -> Minimum:
        self._program = g, h, a, b, pieces
        point = padded(extra, before=len(g) - len(extra))
        start = _Position(point, self._mu, self._value(point), np.zeros(len(b)), self._rows, self._slack)
        best = self._walk(start)
        ends = [end for end in map(self._walk, self._exchanges(best)) if self._gains(end, best)]
        best = min([best, *ends], key=lambda end: end.value)
        if len(extra) and start.point[-1] > 0 and best.point[-1] > (1 - STALLED) * start.point[-1]:
            for tie in self._ties(start):
                best = other if self._gains(other := self._walk(tie), best) else best
        return Minimum(best.point, best.forces, best.is_found)

    def _ties(self, start: _Position) -> Iterator[_Position]:
        """The far ends of the piece, where a multiplier vanishes. A violation may be level all the way there."""
        none, is_pushing = np.zeros(len(start.mu), bool), start.mu > 0
        for i in np.argsort(np.where(is_pushing, start.mu, np.inf))[: min(is_pushing.sum(), MAX_TIES)]:
            end = self._solve(start, is_pushing, none, freed=i)
            if end.mu[i] <= NEGLIGIBLE * largest(self._mu):
                yield replace(end, mu=np.where(np.arange(len(none)) == i, 0.0, end.mu))

    def _value(self, point: Array) -> float:
        g, h, _, _, pieces = self._program
        return float(point @ (g + 0.5 * h @ point)) + (pieces.change(point) if pieces else 0.0)

    def _walk(self, start: _Position) -> _Position:
        none = np.zeros(len(start.mu), bool)
        at = self._solve(start, start.mu > 0, none)
        for _ in range(min(CROSSINGS * (len(at.mu) + 1), MAX_PIECES)):
            at = self._crossed(at)
            is_pushing = at.mu > NEGLIGIBLE * (1 + largest(self._mu))
            undecided = (at.room <= NEGLIGIBLE * self.radius) & ~is_pushing
            if not undecided.any():
                break
            # Letting such rows have slack and a multiplier at once bounds all the pieces that meet here.
            relaxed = self._solve(at, is_pushing, undecided)
            if not self._gains(relaxed, at):
                break
            guess = is_pushing | (undecided & (relaxed.mu * min(self.radius, 1.0) > relaxed.room))
            torn = np.flatnonzero(undecided & (relaxed.mu > 0) & (relaxed.room > NEGLIGIBLE * self.radius))
            pieces = (guess ^ (np.arange(len(guess)) == i) for i in [-1, *torn[:MAX_TIES]])
            better = next((end for piece in pieces if self._gains(end := self._solve(at, piece, none), at)), None)
            if better is None:
                break
            at = better
        return at

    def _crossed(self, at: _Position) -> _Position:
        """Where the top piece of a kink has no weight left, the piece with the most takes its place."""
        shares, is_kink = at.mu / self._caps, self._groups >= 0
        for group in np.flatnonzero(np.bincount(self._groups[is_kink], shares[is_kink]) >= 1 - NO_SHARE):
            members = self._groups == group
            top, table = int((shares * members).argmax()), np.column_stack([at.rows, at.slack])
            table[members] -= np.outer(self._caps[top] / self._caps[members], table[top])
            table[top] = -np.append(at.rows[top], at.slack[top])
            at = replace(at, rows=table[:, :-1], slack=table[:, -1], mu=at.mu * (np.arange(len(shares)) != top))
        return at

    def _solve(self, at: _Position, tight: Array, loose: Array, freed: int | None = None) -> _Position:
        """The best point from `at` with no slack in the `tight` rows, and multipliers only there and in `loose`.

        With a row to be `freed`, the point at which its multiplier is least.
        """
        g, h, a, b, pieces = self._program
        free = tight | loose
        n, size, m = self._k.shape[1], len(g), int(free.sum())
        stationary = np.column_stack([padded(self._k, after=size - n), (at.rows[free, self._nu :] @ self._hull).T])
        stationary /= np.maximum(row_norms(stationary), PARALLEL * largest(stationary) or 1.0)[:, None]
        own, groups = padded(np.concatenate([self._a, at.rows[~tight]]), after=size - n + m), self._groups[free]
        shares = (groups == np.unique(groups[groups >= 0])[:, None]) / self._caps[free]
        rows = np.concatenate([padded(a, after=m), own, padded(np.concatenate([-np.eye(m), shares]), before=size)])
        g, h = padded(g, after=m), bordered(h, m)
        if freed is not None:
            g, h, pieces = padded(1.0 * (np.flatnonzero(free) == freed), before=size), 0 * h, None
        found, forces, is_found = solve_qp(
            g,
            h,
            rows,
            np.concatenate([b, self._b, at.slack[~tight], np.zeros(m), np.ones(len(shares))]),
            np.concatenate([stationary, padded(np.concatenate([self._equal, at.rows[tight]]), after=size - n + m)]),
            np.concatenate([at.point, at.mu[free]]),
            pieces,
        )
        point, mu = found[:size], np.zeros(len(free))
        mu[free] = np.maximum(found[size:], 0)
        forces = np.delete(forces, np.s_[len(b) : len(rows)])
        return replace(at, point=point, mu=mu, value=self._value(point), forces=forces, is_found=is_found)

    def _gains(self, new: _Position, old: _Position) -> bool:
        g, pieces = self._program[0][: self._k.shape[1]], self._program[4]
        steepness = largest(g) + (largest(pieces.gradients) if pieces else 0.0)
        return new.value < old.value - NO_SHARE * (abs(old.value) + steepness * self.radius)

    def _exchanges(self, at: _Position) -> Iterator[_Position]:
        """At a degenerate vertex: `at` with other multipliers that prove the same answer. Each frees a row."""
        pushes = at.rows[:, self._nu :] @ self._hull
        active, force = (at.room <= NEGLIGIBLE * self.radius) | (at.mu > 0), at.mu @ pushes
        if active.sum() < 2 or np.linalg.matrix_rank(pushes[active], DEGENERATE) == active.sum():
            return
        for i in np.flatnonzero(at.mu > 0):
            others, mu = active & (np.arange(len(active)) != i), np.zeros(len(active))
            mu[others], distance = fit_multipliers(pushes[others], -force)
            if distance <= SAME_FORCE * largest(force):
                yield replace(at, mu=mu)
