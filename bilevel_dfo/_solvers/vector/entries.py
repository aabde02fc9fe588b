"""The entries of `Terms` as one vector, and the minimum of their sum on a model of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._engine import AT_RADIUS, ETA1, Sample, Step
from ..._linalg import ULPS, Array, convexified, largest, norm
from ..._models.function import Function
from ..._models.response import ResponseModel
from ..._subproblem.merit import Merit, Model, TrustRegion
from ..._subproblem.polytope import Polytope
from ..._verdict.remaining_gain import FLAT
from .interface import Shape, VectorFunction

NEWTON_STEPS = 12  # on the model, for one step of the search; two or three are usual
SETTLED = 0.01  # of the whole move: a Newton step that is as short is the last
CORRECTIONS = 0.1, 0.01, 0.001  # of a poor one: the radii of those that follow it
SHRINK = 1 / 3  # of a step that stays poor: the next radius


@dataclass(eq=False)
class EntriesAt(Sample):
    columns: Array


@dataclass(frozen=True)
class _Iterate:
    """Of the search on a model."""

    x: Array
    columns: Array
    multipliers: Array
    shares: Array | None


class Entries(VectorFunction[EntriesAt]):
    """The vector is all columns of `function`: the smooth part, the constraints and the entries."""

    def __init__(self, function: Function) -> None:
        assert function.terms is not None
        self._function, self._form, self.region, self.merit = function, function.terms[0], function.region, Merit()
        self._rows: dict[bytes, EntriesAt] = {}
        self._weights: Array | float = 1.0
        self._floor, self._prices = 0.0, np.empty(0)

    def at(self, xs: Array, model: ResponseModel | None) -> list[EntriesAt]:
        function, xs = self._function, self._function.place(xs)
        for x, values in zip(xs, function.evaluate(xs)):
            if x.tobytes() not in self._rows:
                self._rows[x.tobytes()] = EntriesAt(x, values, function.columns(Sample(x, values)))
        return [self._rows[x.tobytes()] for x in xs]

    def calibrate(self, stencil: list[EntriesAt]) -> None:
        """Each constraint has units of its own, and so have the squares; the rest are in those of the objective."""
        spreads, form = np.ptp([row.columns for row in stencil], axis=0), self._form
        groups = np.zeros(len(spreads), int)
        groups[form.limits], groups[form.squared] = 2 + np.arange(form.constraints), 1
        sizes = np.sqrt(np.bincount(groups, spreads**2))[groups]
        self._weights = 1 / np.where(sizes > 0, sizes, 1.0)

    def points(self) -> list[EntriesAt]:
        return list(self._rows.values())

    def vector(self, point: EntriesAt) -> Array:
        return point.columns

    def sketch(self, vector: Array) -> Array:
        return self._weights * vector

    def error(self, point: EntriesAt) -> float:
        return max(self._floor, ULPS * norm(self.sketch(point.columns)))

    def note_error(self, error: Array, point: EntriesAt) -> None:
        self._floor = max(self._floor, norm(self.sketch(error)))

    def sensitivity(self, centre: EntriesAt, errors: Array) -> float:
        """The error of one entry may be that of the others with any sign."""
        first_order = np.maximum(np.abs(errors @ self._prices), np.linalg.norm(errors * self._prices, axis=1))
        return float(np.mean(first_order + (errors[:, self._form.squared] ** 2).sum(axis=1)))

    def _merit_at(self, at: _Iterate) -> float:
        return self.merit(np.append(self._form.value(at.columns), at.columns[self._form.limits]))

    def minimise(self, model: ResponseModel, centre: EntriesAt, radius: float) -> tuple[Step, Shape | None]:
        """Sequential quadratic programming on the model, whose derivatives cost nothing."""
        region = self.region.around(centre.x, radius)
        start = here = _Iterate(centre.x, model(centre.x[None])[0], np.zeros(self._form.constraints), None)
        reach, shape = 2 * radius, None
        for _ in range(NEWTON_STEPS):
            there, quadratic, step = self._newton_step(model, region, here, reach)
            is_last = step.length <= SETTLED * largest(there.x - centre.x) and step.length < AT_RADIUS * reach
            is_last |= step.decrease <= 2 * ULPS * abs(self._merit_at(here))
            # A straight step climbs the wall of a curved valley, and ever shorter ones lead back down.
            for share in () if is_last else CORRECTIONS:
                if self._merit_at(there) > self._merit_at(here) - ETA1 * step.decrease:
                    there = self._newton_step(model, region, there, share * step.length)[0]
            if self._merit_at(there) < self._merit_at(here):
                here = there
            else:
                here, reach = replace(here, multipliers=step.multipliers, shares=step.shares), SHRINK * step.length
            if is_last or not reach:
                shape = _shape(quadratic, step) if step.is_minimum and step.consistent else None
                break
        self._prices = self._form.weights(here.columns, here.multipliers, here.shares)
        move = here.x - centre.x
        return Step(move, largest(move), self._merit_at(start) - self._merit_at(here)), shape

    def _newton_step(
        self, model: ResponseModel, region: Polytope, at: _Iterate, reach: float
    ) -> tuple[_Iterate, Model, Step]:
        form, jacobian = self._form, model.jacobian(at.x)
        h = model.hessian(at.x, form.weights(at.columns, at.multipliers, at.shares)) + form.gauss_newton(jacobian)
        quadratic = form.model(at.columns, jacobian, h)
        convex = replace(quadratic, h=convexified(h, quadratic.steepness, FLAT))
        step = self.merit.step(convex, TrustRegion(region, at.x, reach, len(at.x)))
        x = at.x + step.move
        return _Iterate(x, model(x[None])[0], step.multipliers, step.shares), quadratic, step


def _shape(model: Model, step: Step) -> Shape:
    gradient, is_binding = model.g + step.multipliers @ model.a, step.multipliers > 0
    normals, forces = model.a[is_binding], step.multipliers[is_binding]
    if (pieces := model.pieces) is not None:
        is_tied, kinks = pieces.ties(step.shares)
        normals = np.concatenate([normals, kinks])
        gradient, forces = gradient + step.shares @ pieces.gradients, np.append(forces, step.shares[is_tied])
    return Shape(gradient, model.h, normals, forces)
