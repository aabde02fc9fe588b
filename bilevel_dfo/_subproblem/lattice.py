"""The points of a polytope at which some variables are whole numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from .._linalg import Array, padded, unit_rows
from .polytope import ROW_ERROR, Polytope

NODES = 10_000  # of one branch and bound. A limit in seconds would make the run depend on the machine
MARGINS = 0.0, 1e-5  # on the inequalities: HiGHS lets a row be missed by 1e-6, and we do not


@dataclass(frozen=True, eq=False)
class Lattice:
    region: Polytope
    spacing: Array  # of each variable's values, a power of two; 0 if it is continuous

    @cached_property
    def is_whole(self) -> Array:
        return self.spacing > 0

    def rounded(self, points: Array) -> Array:
        """With the whole variables at their nearest values within the bounds."""
        spacing = np.where(self.is_whole, self.spacing, 1.0)
        return np.where(self.is_whole, self.region.clip(np.round(points / spacing) * spacing) + 0.0, points)

    def held(self, z: Array) -> Polytope:
        """The set of the continuous variables, with the whole ones at those of `z`.

        A row with one continuous variable becomes its bound, so that a closed switch lets exactly nothing through.
        """
        region, z, free = self.region, self.rounded(z), ~self.is_whole
        a, b = region.a * free, region.b - region.a @ (z * ~free)
        a_eq, b_eq = region.a_eq * free, region.b_eq - region.a_eq @ (z * ~free)
        counts, is_kept = np.count_nonzero(a, axis=1), a_eq.any(axis=1)
        single = a[counts == 1]
        limits = b[counts == 1, None] / np.where(single != 0, single, 1.0)
        lb = np.max([region.lb, *np.where(single < 0, limits, -np.inf)], axis=0)
        ub = np.min([region.ub, *np.where(single > 0, limits, np.inf)], axis=0)
        is_shut = (lb > ub) & np.isclose(lb, ub, rtol=ROW_ERROR, atol=ROW_ERROR)
        z, is_fixed = np.where(is_shut, region.clip(lb), z), is_shut | ~free
        lb, ub = np.where(is_fixed, z, lb), np.where(is_fixed, z, ub)
        return Polytope(lb, ub, a[counts > 1], b[counts > 1], a_eq[is_kept], b_eq[is_kept])

    def holds(self, points: Array) -> Array:
        """For each of `points`, which are within the bounds."""
        return self._are_met(points, *self.region.rows)

    def may_hold(self, points: Array) -> Array:
        """The same for the rows that no continuous variable can mend."""
        a, b = self.region.rows
        return self._are_met(points, a[~self._is_mixed(a)], b[~self._is_mixed(a)])

    def fitted(self, points: Array) -> Array:
        """Those of `points` that continuous variables can bring into the region, by their least move."""
        points, free = points[self.may_hold(points)], ~self.is_whole
        is_inside = self.holds(points)
        for i in np.flatnonzero(~is_inside):
            if (moved := self._section(points[i]).project(points[i, free])) is not None:
                points[i, free], is_inside[i] = moved, True
        return points[is_inside]

    def unit_steps(self, z: Array) -> Array:
        """One up and one down in each whole variable, where the bounds allow it."""
        steps = np.concatenate([np.diag(self.spacing), -np.diag(self.spacing)])[np.tile(self.is_whole, 2)]
        return steps[(self.region.clip(z + steps) == z + steps)[:, self.is_whole].all(axis=1)]

    def nearest(self, z: Array) -> Array | None:
        """The point whose whole variables are nearest to those of `z`; None if none is found."""
        if len(found := self.fitted(self.region.clip(self.rounded(z))[None])):
            return found[0]
        for margin in MARGINS:
            if (point := self._programmed(z, margin)) is None:
                return None
            if len(found := self.fitted(self.region.clip(self.rounded(np.where(self.is_whole, point, z)))[None])):
                return found[0]
        return None

    def _programmed(self, z: Array, margin: float) -> Array | None:
        """The least sum of distances d >= |k - z| over whole k, by a mixed-integer program in [k, d]."""
        scale, pick = np.where(self.is_whole, self.spacing, 1.0), np.eye(len(z))[self.is_whole]
        region, wish, n = self.region.scaled(scale), pick @ (z / scale), len(pick)
        (a, b), (a_eq, b_eq) = unit_rows(region.a, region.b), unit_rows(region.a_eq, region.b_eq)
        rows = [
            LinearConstraint(padded(a, after=n), ub=b - margin * a.any(axis=1)),
            LinearConstraint(padded(a_eq, after=n), b_eq, b_eq),
            LinearConstraint(np.block([[pick, -np.eye(n)], [-pick, -np.eye(n)]]), ub=np.append(wish, -wish)),
        ]
        found = milp(
            padded(np.ones(n), before=len(z)),
            integrality=padded(1.0 * self.is_whole, after=n),
            bounds=Bounds(padded(region.lb, after=n), np.append(region.ub, np.full(n, np.inf))),
            constraints=rows,
            options={"node_limit": NODES},
        )
        return None if found.x is None else found.x[: len(z)] * scale

    @staticmethod
    def _are_met(points: Array, a: Array, b: Array) -> Array:
        return (points @ a.T - b <= ROW_ERROR * (np.abs(points) @ np.abs(a).T + np.abs(b))).all(axis=1)

    def _is_mixed(self, a: Array) -> Array:
        return np.asarray(a[:, ~self.is_whole].any(axis=1))

    def _section(self, z: Array) -> Polytope:
        """`held`, in the continuous variables alone."""
        held, free = self.held(z), ~self.is_whole
        return Polytope(held.lb[free], held.ub[free], held.a[:, free], held.b, held.a_eq[:, free], held.b_eq)


def pairs_of(steps: Array, is_wanted: Array) -> Array:
    """The sums of two `steps` in different variables, of which one at least `is_wanted`."""
    i, j = np.triu_indices(len(steps), 1)
    variables = np.abs(steps).argmax(axis=1)
    is_kept = (variables[i] != variables[j]) & (is_wanted[i] | is_wanted[j])
    return steps[i[is_kept]] + steps[j[is_kept]]
