"""What the search needs to know of a vector, and where it samples first."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np

from ..._engine import S, Sample, Step
from ..._linalg import Array, norm
from ..._models.response import COARSE_WIDTH, ResponseModel, Samples
from ..._models.stencil import even_steps
from ..._subproblem.directions import nearest_step, roomy
from ..._subproblem.merit import Merit
from ..._subproblem.polytope import Polytope

LAST_STEP = 30.0  # final radii: a step that is as short is the last. The response route calls that distance near
LEVEL = 1e-4  # of the largest change over a step of the stencil: a variable that changes less is on a plateau
PLATEAU = (3, -1, -3, 9, -9, 27, -27)  # times the first steps: bounds lie within 16 of them
NEAREST, FARTHEST = 0.01, 2.0  # of a step, and in units: a known point between these can stand in for it,
ALONG = 0.999  # if its cosine with the step is above this


@dataclass(frozen=True)
class Shape:
    """The objective at its modelled minimum."""

    gradient: Array  # of the Lagrangian, without the forces of bounds and linear constraints
    hessian: Array
    normals: Array  # of the kinks and nonlinear constraints that hold the minimum
    forces: Array  # the multiple of each by which the gradient must change to free it


class VectorFunction(ABC, Generic[S]):
    """A vector that depends on x, and the objective and constraints that are made of it."""

    region: Polytope
    merit: Merit

    @abstractmethod
    def at(self, xs: Array, model: ResponseModel | None) -> list[S]:
        """One batch of calls. `model` may give them their warm starts."""

    @abstractmethod
    def points(self) -> list[S]:
        """All that were paid for."""

    @abstractmethod
    def vector(self, point: S) -> Array: ...

    @abstractmethod
    def sketch(self, vector: Array) -> Array:
        """A vector of moderate length, with the entries weighted: its norm is the size of `vector`."""

    def samples(self, points: list[S]) -> Samples:
        return Samples.of([(point.x, self.sketch(self.vector(point)), self.error(point)) for point in points])

    @abstractmethod
    def error(self, point: S) -> float:
        """The size of the vector's error, as far as it is known."""

    @abstractmethod
    def note_error(self, error: Array, point: S) -> None: ...

    @abstractmethod
    def minimise(self, model: ResponseModel, centre: S, radius: float) -> tuple[Step, Shape | None]:
        """The step on `model`; and the shape at its end, if that is a minimum with known curvature."""

    @abstractmethod
    def sensitivity(self, centre: S, errors: Array) -> float:
        """How much the merit changes if the vector at the last centre is off by one of `errors`."""

    def sharpened(self, centre: S, step: Step | None, noise: float) -> S:
        """`centre` as exactly as `step` needs it, or else as a result does. Later calls are as exact."""
        return centre

    def aim_at(self, width: float) -> None:  # noqa: B027
        """Later calls need only be so exact that they show slopes over `width`."""

    def has_few_pieces(self, points: list[S]) -> bool:
        """Whether `points` show kinks that are better told apart than smoothed over."""
        return False


def first_stencil(function: VectorFunction[S], start: S, radius: float) -> list[S]:
    """Step 1. `start`, and a point along each axis: a known one, or a step towards the farther bound."""
    region, x, width = function.region, start.x, COARSE_WIDTH * radius
    steps = roomy(region, x, even_steps(region, x, width))
    known = [p for p in function.points() if not p.failed and NEAREST * width < norm(p.x - x) < FARTHEST]
    known.sort(key=lambda point: abs(norm(point.x - x) - width))
    found = [next((p for p in known if _is_along(p.x - x, step)), None) for step in steps]
    new = iter(function.at(x + steps[[point is None for point in found]], None))
    points = [point or next(new) for point in found]
    points += _off_plateau(function, start, steps, points)
    return [start, *(point for point in dict.fromkeys(points) if not point.failed and (point.x != x).any())]


def _off_plateau(function: VectorFunction[S], start: S, steps: Array, ends: list[S]) -> list[S]:
    """Along the `steps` whose `ends` show no change: ever farther each way, to a change or a bound."""

    def change(point: S) -> Array:
        moved = 0.0 if point.failed else norm(function.vector(point) - function.vector(start))
        return np.append(moved, 0 * start.values if point.failed else np.abs(point.values - start.values))

    least = LEVEL * np.max([change(start), *map(change, ends)], axis=0)
    rays = {(i, sign) for i, end in enumerate(ends) if (change(end) <= least).all() for sign in (1, -1)}
    points: list[S] = []
    for factor in PLATEAU:
        axes = sorted(i for i, sign in rays if sign * factor > 0)
        moves = [nearest_step(function.region, start.x, factor * steps[i]) for i in axes]
        for i, point in zip(axes, function.at(start.x + np.array(moves), None) if axes else ()):
            if (change(point) > least).any():
                rays -= {(i, 1), (i, -1)} if point.is_below(start, least[1]) else {(i, np.sign(factor))}
            points.append(point)
    return points


def _is_along(offset: Array, step: Array) -> bool:
    return bool(abs(offset @ step) > ALONG * norm(offset) * norm(step))


def usual_change(centre: Sample, points: Sequence[Sample], nearest: float, power: int, quantile: float = 0.5) -> float:
    """Of the objective, to the `points` beyond `nearest`, over a `power` of their distance: 1 gives a slope."""
    pairs = ((norm(point.x - centre.x), abs(point.f - centre.f)) for point in points if not point.failed)
    rates = [change / distance**power for distance, change in pairs if distance > nearest]
    return float(np.quantile(rates or [0.0], quantile))
