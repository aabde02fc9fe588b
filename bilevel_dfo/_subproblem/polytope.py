"""The set where bounds and linear constraints hold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linprog, nnls

from .._linalg import DEPENDENT, ON_FACE, ROUNDOFF, Array, null_space, padded, row_norms, unit_rows

ROW_ERROR = 1e-12  # how far a row may be missed, relative to the size of its terms
WELL_INSIDE, NEARLY_INSIDE = 0.1, 10.0  # leeways on that: for a point that more steps will round; and after they have
LEEWAYS = 0.0, 0.01, 0.3, 0.5  # of the passes of a projection: later ones remove the rounding of earlier ones
GRAZING = 1e-11  # a row whose cosine with a direction is below this does not block it
NNLS_STEPS = 30  # for each row: ten times SciPy's default, to leave room for degenerate corners


@dataclass(frozen=True, eq=False)
class Polytope:
    """lb <= z <= ub, a z <= b and a_eq z = b_eq."""

    lb: Array
    ub: Array
    a: Array
    b: Array
    a_eq: Array
    b_eq: Array

    @classmethod
    def box(cls, lb: Array, ub: Array) -> Polytope:
        none = np.empty((0, len(lb)))
        return cls(lb, ub, none, np.empty(0), none, np.empty(0))

    @classmethod
    def everywhere(cls, n: int) -> Polytope:
        return cls.box(np.full(n, -np.inf), np.full(n, np.inf))

    def __and__(self, other: Polytope) -> Polytope:
        return Polytope(
            np.maximum(self.lb, other.lb),
            np.minimum(self.ub, other.ub),
            np.concatenate([self.a, other.a]),
            np.concatenate([self.b, other.b]),
            np.concatenate([self.a_eq, other.a_eq]),
            np.concatenate([self.b_eq, other.b_eq]),
        )

    def cut(self, a: Array, b: Array) -> Polytope:
        """The part of it where a z <= b too."""
        return replace(self, a=np.concatenate([self.a, a]), b=np.append(self.b, b))

    def around(self, z: Array, reach: Array | float) -> Polytope:
        return self & Polytope.box(z - reach, z + reach)

    def scaled(self, scale: Array, origin: Array | None = None) -> Polytope:
        """The same set in the variables (z - origin) / scale."""
        at = np.zeros(len(scale)) if origin is None else origin
        lb, ub, b, b_eq = self.lb - at, self.ub - at, self.b - self.a @ at, self.b_eq - self.a_eq @ at
        return Polytope(lb / scale, ub / scale, self.a * scale, b, self.a_eq * scale, b_eq)

    def lifted(self, before: int = 0, after: int = 0) -> Polytope:
        """The same set with free variables added."""
        first, last = np.full(before, np.inf), np.full(after, np.inf)
        lb, ub = np.concatenate([-first, self.lb, -last]), np.concatenate([first, self.ub, last])
        return Polytope(lb, ub, padded(self.a, before, after), self.b, padded(self.a_eq, before, after), self.b_eq)

    def section(self, x: Array) -> Polytope:
        """The set of the last variables when the first ones equal `x`."""
        k, parts = len(x), []
        for a, b in ((self.a, self.b), (self.a_eq, self.b_eq)):
            side = b - a[:, :k] @ x
            # A row in x alone must not turn rounding into an empty set.
            side[~a[:, k:].any(axis=1) & (np.abs(side) <= _allowance(a[:, :k], b, x))] = 0
            parts += [a[:, k:], side]
        return Polytope(self.lb[k:], self.ub[k:], *parts)

    @property
    def is_box(self) -> bool:
        return not (len(self.b) or len(self.b_eq))

    @cached_property
    def inequalities(self) -> tuple[Array, Array]:
        """Every inequality, bounds included, as rows of length one."""
        eye, free = np.eye(len(self.lb)), self.lb != self.ub
        low, high = np.isfinite(self.lb) & free, np.isfinite(self.ub) & free
        a, b = unit_rows(self.a, self.b)
        return np.concatenate([-eye[low], eye[high], a]), np.concatenate([-self.lb[low], self.ub[high], b])

    @cached_property
    def equalities(self) -> tuple[Array, Array]:
        """Every equality, fixed variables included, as rows of length one."""
        fixed = self.lb == self.ub
        a, b = unit_rows(self.a_eq, self.b_eq)
        return np.concatenate([np.eye(len(fixed))[fixed], a]), np.concatenate([self.lb[fixed], b])

    @cached_property
    def _spaces(self) -> tuple[Array, Array]:
        """The null space and the pseudo-inverse of the equalities."""
        rows = self.equalities[0]
        return null_space(rows), np.linalg.pinv(rows, DEPENDENT) if len(rows) else rows.T

    @property
    def hull(self) -> Array:
        """Orthonormal columns that span the moves which keep the equalities."""
        return self._spaces[0]

    def sharing(self, other: Polytope) -> Polytope:
        """Itself, with the factorisation of `other`, whose equalities differ at most in their sides."""
        vars(self)["_spaces"] = other._spaces
        return self

    @cached_property
    def _one_sided(self) -> tuple[Array, Array]:
        (a, b), (a_eq, b_eq) = self.inequalities, self.equalities
        return np.concatenate([a, a_eq, -a_eq]), np.concatenate([b, b_eq, -b_eq])

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """All but the bounds, as inequalities."""
        return np.concatenate([self.a, self.a_eq, -self.a_eq]), np.concatenate([self.b, self.b_eq, -self.b_eq])

    def clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.lb), self.ub)

    def meets_bound(self, z: Array, ends: Array) -> bool:
        """Whether a move from `z` to one of `ends` brings some variable onto a bound."""
        return bool((((ends == self.lb) | (ends == self.ub)) & (ends != z)).any())

    def faces(self, z: Array, distance: float = ON_FACE) -> Array:
        """The normals of the inequalities that lie within `distance` of `z`."""
        a, b = self.inequalities
        return a[b - a @ z < distance]

    def residuals(self, z: Array) -> Array:
        """One entry for each side of each bound and row, positive where it is broken."""
        return np.concatenate([self.lb - z, z - self.ub, self.rows[0] @ z - self.rows[1]])

    def violation(self, z: Array) -> float:
        return float(self.residuals(z).max(initial=0.0))

    def holds(self, points: Array, leeway: float = 1.0) -> Array:
        """For each point (or the one), whether it is inside up to rounding."""
        a, b = self._one_sided
        return (points @ a.T - b <= leeway * _allowance(a, b, points)).all(axis=-1)

    def room(self, z: Array, directions: Array) -> Array:
        """For each direction (or the one), the largest multiple that keeps the inequalities."""
        a, b = self.inequalities
        rate = directions @ a.T
        closing = rate > GRAZING * np.abs(directions).max(axis=-1, keepdims=True, initial=0.0)
        lengths = np.where(closing, np.maximum(b - a @ z, 0) / np.where(closing, rate, 1), np.inf)
        return lengths.min(axis=-1, initial=np.inf)

    def project(self, z: Array) -> Array | None:
        """The nearest point of the set, or None if the set is empty."""
        if not (self.lb <= self.ub).all():
            return None
        if self.is_box or self.holds(self.clip(z), WELL_INSIDE):
            return self.clip(z)
        (a, b), (a_eq, b_eq) = self.inequalities, self.equalities
        for leeway in LEEWAYS:
            onto = self._spaces[1] @ (b_eq - a_eq @ z)
            room = b - a @ (z + onto) + leeway * _allowance(a, b, z)
            if (move := _least_distance(a @ self.hull, room, ROW_ERROR * (1 + np.abs(b)))) is not None:
                z = self.clip(z + onto + self.hull @ move)
                if self.holds(z, max(WELL_INSIDE, 2 * leeway)):
                    return z
        return None

    def least_violation(self, z: Array) -> Array:
        """A point within the bounds that misses the rows by as little as possible."""
        a, b = self.rows
        bounds = [*zip(self.lb, self.ub), (0, None)]
        found = linprog(padded(np.ones(1), len(z)), np.column_stack([a, -np.ones(len(b))]), b, bounds=bounds)
        return self.clip(found.x[:-1] if found.success else z)


def _allowance(a: Array, b: Array, points: Array) -> Array:
    return ROW_ERROR * ((np.abs(points) + 1) @ np.abs(a).T + np.abs(b))


def _least_distance(a: Array, b: Array, rounding: Array) -> Array | None:
    """The shortest d with a d <= b, by Lawson and Hanson's reduction to non-negative least squares."""
    is_moved = row_norms(a) > DEPENDENT  # the equalities decide the other rows
    if (b < -rounding)[~is_moved].any():
        return None
    a, b = a[is_moved], b[is_moved]
    size = -b.min(initial=0.0)
    if size == 0:
        return np.zeros(a.shape[1])
    if not np.isfinite(size):
        return None
    system = -np.column_stack([a, b / size])
    system /= np.maximum(row_norms(system), 1.0)[:, None]
    target = padded(np.ones(1), a.shape[1])
    try:
        weights = nnls(system.T, target, maxiter=NNLS_STEPS * len(b))[0]
    except RuntimeError:
        return None
    residual = weights @ system - target
    if residual[-1] > -ROUNDOFF:
        return None
    # The rows with weight are the active ones; solving for them is more exact than the residual.
    return np.linalg.lstsq(a[weights > 0], b[weights > 0], rcond=ROW_ERROR)[0]
