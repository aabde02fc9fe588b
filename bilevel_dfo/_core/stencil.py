"""Slopes and curvatures from batches of nearby points, as wide as the noise requires."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .directions import feasible_directions
from .engine import Sample
from .linalg import TINY, Array, dual_basis, irregular, largest, row_norms
from .noise import Noise
from .polytope import Polytope

WIDEST = 0.15


@dataclass(frozen=True)
class Field:
    """An objective with its nonlinear constraints, on a polytope."""

    evaluate: Callable[[Array], Array]
    region: Polytope
    noise: Noise
    known_slopes: Callable[[Array], Array] | None = None  # NaN where unknown
    length: float = 1.0  # over which the curvature changes by its own size
    bend: Callable[[Array], Array] | None = None  # moves points onto the true set, if `region` only linearises it

    def place(self, points: Array) -> Array:
        return self.region.clip(points) if self.bend is None else self.bend(points)

    def sample(self, z: Array) -> Sample:
        z = self.place(z[None])
        return Sample(z[0], self.evaluate(z)[0])

    def near(self, centre: Sample, points: Array) -> Array:
        """The values at `points` next to `centre`, which also show how they were printed."""
        values = self.evaluate(points) if len(points) else np.empty((0, len(centre.values)))
        self.noise.observe(values[:, 0])
        return values

    def measure_noise(self, at: Sample) -> None:
        directions = np.concatenate(feasible_directions(self.region, at.x, 0.3))
        weights = irregular(len(directions))
        reach = 0.3 * weights @ directions / max(weights.sum(), 1)
        self.noise.measure(lambda points: self.near(at, self.place(points)), at, reach)

    def has_calmed(self, at: Sample) -> bool:
        """Whether the noise at `at` is far below its old measure, which may have been taken next to a pole."""
        old = self.noise.floor
        if old is None or not (old[0] and self.noise.matters):
            return False
        self.measure_noise(at)
        assert self.noise.floor is not None
        return bool(self.noise.floor[0] < old[0] / 30)


@dataclass(frozen=True)
class Terrain:
    """What is known of a field near a point: gradients (k, n) and Hessians (k, n, n), possibly rough."""

    slopes: Array
    curvature: Array

    def errors(self, noise: Noise, at: Sample) -> Array:
        size = np.abs(at.x)
        return noise.level(at.values, np.abs(self.slopes) @ size + np.abs(self.curvature.diagonal(0, 1, 2)) @ size**2)

    def lagrangian(self, multipliers: Array) -> Array:
        if not multipliers.any():
            return self.curvature[0]
        return np.tensordot(np.append(1.0, multipliers), self.curvature, 1)

    def widths(self, errors: Array, directions: Array, length: float = 1.0) -> Array:
        """Step lengths at which a second difference errs equally by noise and by truncation."""
        along = np.abs(quadratic_forms(self.curvature, directions))
        steep = row_norms(self.slopes)
        steep[0] *= 0.03 if self.curvature.any() else 1e-5  # a linear function has no truncation error
        along = np.maximum(along, np.maximum(1e-3 * along.max(axis=0, initial=0.0), steep))
        ratios = np.where(along > 0, errors / np.maximum(along, TINY), 0)
        ratios[~along.any(axis=1)] = np.inf  # nothing has shown yet, so look widely
        return np.clip(np.cbrt(6 * length * ratios.max(axis=1)), 1e-6 * length**0.5, WIDEST)


def quadratic_forms(curvature: Array, steps: Array) -> Array:
    """d.H.d for each step and Hessian, of shape (steps, Hessians)."""
    return ((steps @ curvature) * steps).sum(axis=2).T


def plan_steps(field: Field, z: Array, terrain: Terrain, errors: Array, axes: Array | None = None) -> Array:
    """Independent steps such that twice each is feasible. Away from faces they follow the eigenvectors of `axes`."""
    region, floor = field.region, 1e-11 * largest(z)
    reach = 2 * max(largest(terrain.widths(errors, np.eye(len(z)), field.length)), floor)
    free, edges = feasible_directions(region, z, reach)
    if axes is not None and len(free) > 1 and np.isfinite(axes).all():
        free = np.linalg.eigh(free @ axes @ free.T)[1].T @ free
    directions = np.concatenate([free, edges])
    directions /= row_norms(directions)[:, None]
    widths = np.maximum(terrain.widths(errors, directions, field.length), floor)
    return directions * np.minimum(widths, region.room(z, directions) / 2)[:, None]


def even_steps(region: Polytope, z: Array, width: float) -> Array:
    """The same with one length, where there is room for it."""
    return width * np.concatenate(feasible_directions(region, z, 2 * width))


@dataclass(frozen=True, eq=False)
class Stencil:
    """One step from `centre` in each direction, with the rise of each value."""

    field: Field
    centre: Sample
    steps: Array
    rises: Array
    errors: Array
    complete: bool = True  # no direction was lost to failed points

    @classmethod
    def take(cls, field: Field, centre: Sample, steps: Array, errors: Array) -> Stencil:
        points = field.place(centre.x + steps)
        values = field.near(centre, points)
        for factor in (-1.0, 0.6, 0.3):  # other points for the directions that failed
            lost = np.isnan(values[:, 0])
            if not lost.any():
                break
            if factor < 0:
                lost &= field.region.room(centre.x, -steps) >= 2
            points[lost] = field.place(centre.x + factor * steps[lost])
            values[lost] = field.near(centre, points[lost])
        good = np.isfinite(values[:, 0])
        return cls(field, centre, points[good] - centre.x, values[good] - centre.values, errors, bool(good.all()))

    @cached_property
    def dual(self) -> Array:
        return dual_basis(self.steps)

    @cached_property
    def width(self) -> float:
        return float(np.median(row_norms(self.steps))) if len(self.steps) else 0.0

    @cached_property
    def _known(self) -> Array | None:
        return None if self.field.known_slopes is None else self.field.known_slopes(self.centre.x)

    def slopes(self, curvature: Array) -> Array:
        """Forward differences, corrected for the curvature; central ones, in effect, after `with_diagonal`."""
        found = (self.dual @ (self.rises - 0.5 * quadratic_forms(curvature, self.steps))).T
        return found if self._known is None else np.where(np.isfinite(self._known), self._known, found)

    def correction(self, terrain: Terrain) -> float:
        """How much of the objective's slopes rests on remembered curvature."""
        return largest(self.dual @ quadratic_forms(terrain.curvature[:1], self.steps)) / 2

    def with_diagonal(self, curvature: Array) -> Array:
        """`curvature`, corrected along each step by a second point."""
        t = np.where(self.field.region.room(self.centre.x, -self.steps) >= 1, -1.0, 2.0)[:, None]
        measured = 2 * (self._rises_at(t * self.steps, curvature) - t * self.rises) / (t * t - t)
        change = self._surprise(measured, quadratic_forms(curvature, self.steps))
        return curvature + (self.dual * change.T[:, None, :]) @ self.dual.T

    def refitted(self, curvature: Array, attempts: int = 4) -> tuple[Stencil, Terrain]:
        """Measure the diagonal; if it shows that this stencil's widths are far off, start again with better ones."""
        curvature = self.with_diagonal(curvature)
        terrain, lengths = Terrain(self.slopes(curvature), curvature), row_norms(self.steps)
        directions = self.steps / lengths[:, None]
        errors = terrain.errors(self.field.noise, self.centre)
        if attempts and errors[0] < 0.03 * self.errors[0]:  # what was dismissed as noise may be none
            return replace(self, errors=errors).refitted(curvature, attempts - 1)
        wanted = terrain.widths(errors, directions, self.field.length)
        wanted = np.minimum(wanted, self.field.region.room(self.centre.x, directions) / 2)
        if not attempts or not largest(np.log10(wanted / lengths)) > 1:
            return self, terrain
        return survey(self.field, self.centre, terrain).refitted(curvature, attempts - 1)

    def with_mixed(self, curvature: Array, rows: int | None = None) -> Array:
        """`curvature`, corrected for each pair of steps of which one is among the first `rows`."""
        i, j = np.triu_indices(len(self.steps) if rows is None else rows, 1, len(self.steps))
        measured = self._rises_at(self.steps[i] + self.steps[j], curvature) - self.rises[i] - self.rises[j]
        expected = self.steps @ curvature @ self.steps.T
        change = np.zeros_like(expected)
        change[:, i, j] = change[:, j, i] = self._surprise(measured, expected[:, i, j].T).T
        return curvature + self.dual @ change @ self.dual.T

    def product_error(self, curvature: Array, v: Array) -> Array:
        """(true Hessians - `curvature`) v, of shape (k, n), from the same stencil moved by `v`."""
        rises = self._rises_at(np.concatenate([v[None], v + self.steps]), curvature)
        expected = (v @ curvature @ self.steps.T).T
        return (self.dual @ self._surprise(rises[1:] - rises[0] - self.rises, expected)).T

    def mirrored_product_error(self, curvature: Array, v: Array) -> Array:
        """The same from the other side, where there is room. The mean of the two is exact to second order."""
        centre, region = self.centre, self.field.region
        signs = np.where(region.room(centre.x, -np.concatenate([v[None], self.steps])) >= 2, -1.0, 1.0)
        mirror = Stencil.take(self.field, centre, signs[1:, None] * self.steps, self.errors)
        return signs[0] * mirror.product_error(curvature, signs[0] * v)

    def credible(self, residuals: Array) -> Array:
        """The part of a change in the slopes, (k, n), that this stencil can tell from noise."""
        rises = residuals @ self.steps.T
        return np.where(np.abs(rises) > 4 * self.errors[:, None], rises, 0) @ self.dual.T

    def _rises_at(self, moves: Array, curvature: Array) -> Array:
        points = self.field.place(self.centre.x + moves)
        missed = points - self.centre.x - moves
        return self.field.near(self.centre, points) - self.centre.values - missed @ self.slopes(curvature).T

    def _surprise(self, measured: Array, expected: Array) -> Array:
        """What a second difference adds. One that is lost in noise is zero, which keeps linear functions linear."""
        measured = np.where(np.abs(measured) <= 3 * self.errors, 0, measured)
        return np.where(np.isfinite(measured), measured - expected, 0)


def survey(field: Field, at: Sample, terrain: Terrain | None, axes: Array | None = None) -> Stencil:
    """The stencil that suits `terrain` and the noise at `at`."""
    if field.noise.is_stale(at.f):
        field.measure_noise(at)
    if terrain is None:  # take the slope along the noise line for a curvature too
        n = len(at.x)
        terrain = Terrain(np.zeros((len(at.values), n)), field.noise.slope[:, None, None] * np.eye(n))
    errors = terrain.errors(field.noise, at)
    return Stencil.take(field, at, plan_steps(field, at.x, terrain, errors, axes), errors)


def survey_like(field: Field, z: Array, old: Stencil, terrain: Terrain, axes: Array) -> Stencil | Sample:
    """The stencil at `z` for the noise that `old` met, in one batch with its centre; just the centre if it is unfit."""
    z = field.place(z[None])[0]
    steps = plan_steps(field, z, terrain, old.errors, axes)
    at = Sample(z, field.evaluate(field.place(np.concatenate([z[None], z + steps])))[0])
    if at.failed or field.noise.is_stale(at.f):
        return at
    errors = terrain.errors(field.noise, at)
    return Stencil.take(field, at, steps, errors) if (errors < 1e3 * old.errors).all() else at
