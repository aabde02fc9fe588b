"""A primal active-set method for small dense quadratic programs that may be indefinite, degenerate or kinked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr, qr_delete, qr_insert

from .._linalg import DEPENDENT, NEGLIGIBLE, TINY, Array, irregular, largest, newton_step, norm, null_space, row_norms
from .pieces import Pieces
from .polytope import GRAZING

QP_ZERO = 1e-13  # slopes and curvatures below this share of the largest count as none
NUDGE = 1e-30  # far below rounding: slacks are kept apart from the step, so it only orders the rows that tie
SCRAMBLE = 1e3  # the fractions of so large multiples of irrational numbers have no order
PIVOTS = 60  # for each variable and one more, beside two for each row: a search that needs more is cycling
FALLING = 1e-9  # of the slope before a kink: with less beyond it, the line search stops there


class Minimum(NamedTuple):
    point: Array
    multipliers: Array
    is_found: bool = True  # else the solver gave up, and `point` is merely no worse than the start


def solve_qp(
    g: Array,
    h: Array,
    a: Array,
    b: Array,
    equal: Array | None = None,
    start: Array | None = None,
    pieces: Pieces | None = None,
) -> Minimum:
    """A local minimiser of g.d + d.h.d / 2 + `pieces` with a d <= b and equal (d - start) = 0, and its multipliers.

    Those of `a` come first, then the share of each piece; a group's shares sum to 1. `start` (by default 0) must be
    feasible, and the value never rises above its value. The caller scales `equal`: a row 1e10 times shorter than the
    others counts as rounding.
    """
    if start is not None:
        found = solve_qp(g + h @ start, h, a, b - a @ start, equal, None, pieces and pieces.moved(start))
        return found._replace(point=start + found.point)
    size = row_norms(a)
    slopes = np.empty((0, len(g))) if pieces is None else pieces.slopes(len(g))
    basis = None
    if equal is not None and len(equal):
        basis = null_space(equal)
        g, h, a, slopes = g @ basis, basis.T @ h @ basis, a @ basis, slopes @ basis
    reduced = row_norms(a)
    kept = reduced > DEPENDENT * size  # the equalities alone decide the other rows
    reduced = reduced[kept]
    program = _ActiveSet(g, h, a[kept] / reduced[:, None], np.maximum(b[kept], 0) / reduced, pieces, slopes)
    is_found = not len(g) or (bool(np.isfinite(g.sum() + h.sum() + slopes.sum())) and program.solve())
    multipliers = np.zeros(len(b) + len(slopes))
    multipliers[: len(b)][kept], multipliers[len(b) :] = program.forces[: len(reduced)] / reduced, program.shares()
    return Minimum(program.step if basis is None else basis @ program.step, multipliers, is_found)


class _ActiveSet:
    """The top piece of each group is part of the objective, and each other piece a row: it may not rise above the top.

    Where the rows' multipliers leave the top a negative share, one of them takes its place.
    """

    def __init__(self, g: Array, h: Array, a: Array, slack: Array, pieces: Pieces | None, slopes: Array) -> None:
        self._h, self._hard, n = h, len(a), len(g)
        self._groups, self._tops = np.full(len(a), -1), np.empty(0, int)
        if pieces is not None:
            self._groups, self._tops = np.append(self._groups, pieces.groups), len(a) + pieces.highest
            self._is_pair = np.append(np.bincount(pieces.groups) == 2, False)[self._groups]
            g = g + slopes[pieces.highest].sum(axis=0)
            a = np.concatenate([a, slopes - slopes[pieces.highest][pieces.groups]])
            slack = np.append(slack, pieces.gaps)
        self._g, self._a, self._slack, self._sizes = g, a, slack, row_norms(a)
        self._slope_size = max(largest(g), largest(slopes))
        self.step, self.forces = np.zeros(n), np.zeros(len(slack))
        self._q, self._r = np.eye(n), np.empty((n, 0))  # QR factors of the working rows, updated as rows come and go
        self._working: list[int] = []

    def shares(self) -> Array:
        shares, groups = self.forces[self._hard :].copy(), self._groups[self._hard :]
        shares[self._tops - self._hard] = np.maximum(1 - np.bincount(groups, shares, len(self._tops)), 0)
        return shares

    def solve(self) -> bool:
        """Say whether it has found a minimum."""
        n, h, curvature_size = len(self._g), self._h, largest(self._h)
        at_minimum, stuck = False, 0
        for _ in range(PIVOTS * (n + 1) + 2 * len(self._slack)):
            k, slope = len(self._working), self._g + h @ self.step
            flat = QP_ZERO * (self._slope_size + curvature_size * largest(self.step))
            if at_minimum or k == n:
                found = lapack.dtrtrs(self._r[:k], -slope @ self._q[:, :k])[0] if k else np.empty(0)
                if not self._release(found, flat):
                    self.forces[self._working] = np.maximum(found, 0)
                    return True
                at_minimum = False
                continue
            direction, is_ray = _direction(self._q[:, k:], slope, h, flat, QP_ZERO * curvature_size)
            if is_ray and abs(slope @ direction) <= flat:  # either sign goes down: take the longer way
                direction = max(direction, -direction, key=lambda d: self._lengths(d)[0].min(initial=np.inf))
            length, blocking, at_minimum = self._line_search(direction, float(slope @ direction), is_ray)
            if not np.isfinite(length):
                return False
            self.step = self.step + length * direction
            self._slack = np.maximum(self._slack - length * (self._a @ direction), 0)
            stuck = stuck + 1 if length == 0 else 0
            if blocking >= 0:
                self._slack[blocking] = 0
                self._q, self._r = qr_insert(self._q, self._r, self._a[blocking], k, which="col", check_finite=False)
                self._working.append(blocking)
            if stuck > n:
                self._break_ties()
        return False

    def _break_ties(self) -> None:
        """Charnes's perturbation: with slacks that differ, each step gains, so none comes round again."""
        is_tied = self._slack == 0
        is_tied[[*self._working, *self._tops]] = False
        self._slack[is_tied] = NUDGE * self._sizes[is_tied] * (1 + (irregular(len(is_tied))[is_tied] * SCRAMBLE) % 1)

    def _lengths(self, direction: Array) -> tuple[Array, Array, Array]:
        """For the rows that `direction` runs into: how soon, which they are, and at what rate."""
        rate = self._a @ direction
        rate[self._working] = 0
        closing = np.flatnonzero(rate > GRAZING * norm(direction) * self._sizes + TINY)
        return self._slack[closing] / rate[closing], closing, rate[closing]

    def _line_search(self, direction: Array, slope: float, is_ray: bool) -> tuple[float, int, bool]:
        """The length, the row that blocks (or -1), and whether the end is the minimum within the working rows."""
        lengths, rows, rates = self._lengths(direction)
        if not is_ray and lengths.min(initial=np.inf) >= 1:
            return 1.0, -1, True
        if not len(rows):
            return np.inf, -1, False
        first = int(lengths.argmin())
        if self._groups[rows[first]] < 0:
            return float(lengths[first]), int(rows[first]), False
        # Cross the kinks of pairs while the value still falls: one step in place of thousands in a sum of `abs`.
        order, bend = np.argsort(lengths, kind="stable"), float(direction @ self._h @ direction)
        lengths, rows, rates = lengths[order], rows[order], rates[order]
        beyond = slope + np.cumsum(rates)
        crosses = self._is_pair[rows] & (beyond + bend * lengths < -FALLING * abs(slope))
        count = int(np.append(crosses, False).argmin())
        self._cross(rows[:count])
        lowest = -beyond[count - 1] / bend if count and bend > 0 else np.inf
        if count == len(rows) or lowest < lengths[count]:
            return lowest, -1, False
        return float(lengths[count]), int(rows[count]), False

    def _cross(self, rows: Array) -> None:
        """Each of `rows` is the lower piece of a pair, and becomes its top."""
        tops = self._tops[self._groups[rows]]
        self._g = self._g + self._a[rows].sum(axis=0)
        self._a[tops], self._slack[tops], self._sizes[tops] = -self._a[rows], -self._slack[rows], self._sizes[rows]
        self._a[rows], self._slack[rows], self._sizes[rows] = 0, 0, 0
        self._tops[self._groups[rows]] = rows

    def _release(self, forces: Array, flat: float) -> bool:
        """Drop a working row or a top piece whose multiplier is negative; say whether there was one."""
        working = np.array(self._working, int)
        groups, pulls = self._groups[working], forces * self._sizes[working]
        if pulls.min(initial=0.0) < -flat:
            leaving = int(pulls.argmin())
            self._q, self._r = qr_delete(self._q, self._r, leaving, which="col", check_finite=False)
            del self._working[leaving]
            return True
        totals = np.bincount(groups[groups >= 0], forces[groups >= 0], 1)
        if totals.max() <= 1 + NEGLIGIBLE:
            return False
        group = int(totals.argmax())
        top, members = self._working.pop(int(np.where(groups == group, forces, -1).argmax())), self._groups == group
        self._g, self._tops[group] = self._g + self._a[top], top
        self._a[members] -= self._a[top]
        self._sizes[members] = row_norms(self._a[members])
        self._q, self._r = qr(self._a[self._working].T, check_finite=False)
        return True


def _direction(basis: Array, slope: Array, h: Array, flat: float, straight: float) -> tuple[Array, bool]:
    """The step to the minimum within `basis`, or (with True) a ray along which the value falls for ever."""
    g = slope @ basis
    if not straight:  # a linear program
        return (basis @ -g / norm(g), True) if norm(g) > flat else (0 * slope, False)
    h = basis.T @ h @ basis
    if h.diagonal().min() > straight and (step := newton_step(g, h)) is not None:
        return basis @ step, False
    values, vectors = np.linalg.eigh(h)
    g, curved = g @ vectors, values > straight
    downhill = np.where(curved, 0, -g)
    if norm(downhill) > flat:
        return basis @ (vectors @ downhill) / norm(downhill), True
    if values[0] < -straight:
        return basis @ vectors[:, 0], True
    return basis @ (vectors[:, curved] @ (-g[curved] / values[curved])), False
