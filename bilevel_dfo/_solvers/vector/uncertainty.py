"""The gain that the errors of a model may hide, and where a sample would show it. Nothing here makes a call."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._linalg import PARALLEL, Array, dual_basis, norm, normalised, null_space, row_norms
from ..._models.response import ResponseModel
from ..._subproblem.directions import nearest_step
from ..._subproblem.polytope import Polytope
from ..._subproblem.stationarity import fit_multipliers
from ..._verdict.remaining_gain import FLAT
from .interface import Shape

SURE = 10.0  # deviations of a multiplier, from which its face or kink holds. Samples along it flatter the prior
SHELL = 0.4, 2.5  # widths: the distances of the samples that count as a look at one scale
COVERED = 0.5  # the cosine from which a sample stands in for a direction


@dataclass(frozen=True)
class ReducedHessian:
    """The curvature of the objective in the directions that nothing holds."""

    axes: Array  # orthonormal rows
    bends: Array  # along each, rising

    @classmethod
    def of(cls, shape: Shape, region: Polytope, x: Array, covariance: Array) -> ReducedHessian:
        """At `x`, where the error of the gradient has `covariance`."""
        faces, hull = region.faces(x), region.hull
        normals = np.concatenate([shape.normals, faces]) @ hull
        forces = np.append(shape.forces, fit_multipliers(faces @ hull, shape.gradient @ hull)[0])
        normals, forces = normals[forces > 0], forces[forces > 0]
        rates = hull @ dual_basis(normals)
        is_held = forces**2 > SURE**2 * (rates * (covariance @ rates)).sum(axis=0)
        free = hull @ null_space(normalised(normals[is_held]), PARALLEL)
        bends, axes = np.linalg.eigh(free.T @ shape.hessian @ free)
        return cls((free @ axes).T, bends)

    @property
    def is_firm(self) -> bool:
        return not len(self.bends) or self.bends[0] > FLAT * self.bends[-1] > 0

    def uncertainty(self, model: ResponseModel, price: float) -> float:
        """The share by which the curvature may be off, since it rests on that of the vector. Small for Gauss-Newton."""
        return norm((price * model.bend_deviations(self.axes) / np.sqrt(np.outer(self.bends, self.bends))).ravel())

    def hidden_gains(self, covariance: Array) -> tuple[Array, Array]:
        """The expected Newton decrement of the gradient's error, in falling parts; and the direction of each."""
        scaled = self.axes / np.sqrt(self.bends)[:, None]
        gains, ways = np.linalg.eigh(scaled @ covariance @ scaled.T / 2)
        return gains[::-1], np.linalg.qr(scaled.T @ ways[:, ::-1])[0].T


def uncovered(region: Polytope, x: Array, offsets: Array, width: float) -> Array | None:
    """A step of `width` in the direction that lies farthest from all samples at that scale, if one lies far."""
    sizes, hull = row_norms(offsets), region.hull
    seen = (offsets / sizes[:, None])[(SHELL[0] * width < sizes) & (sizes < SHELL[1] * width)]
    axes = (hull @ np.linalg.eigh(hull.T @ seen.T @ seen @ hull)[1]).T
    moves = np.array([nearest_step(region, x, width * way) for way in (*axes, *-axes)])
    moves = moves[row_norms(moves) > width / 2]
    cosines = (moves @ seen.T).max(axis=1, initial=-1.0) / row_norms(moves)
    return moves[cosines.argmin()] if cosines.min(initial=1.0) < COVERED else None


def away_from(region: Polytope, x: Array, offsets: Array, wish: Array) -> Array:
    """The feasible step along `wish` or against it that ends farther from `x` and the samples at `offsets`."""
    ways = (nearest_step(region, x, sign * wish) for sign in (1, -1))
    return max(ways, key=lambda move: row_norms(offsets - move).min(initial=norm(move)))
