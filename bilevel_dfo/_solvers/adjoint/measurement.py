"""Measures the gradient and the Hessian of the reduced function, which is what the leader's evidence rests on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._engine import Sample
from ..._linalg import DEPENDENT, PARALLEL, Array, largest, norm, normalised, null_space, padded, row_norms, unit_rows
from ..._models.function import Function
from ..._models.hessians import Hessians
from ..._models.noise import CLEAR, SIGNIFICANT, Noise
from ..._models.stencil import Derivatives, Stencil, take_stencil
from ..._subproblem.polytope import Polytope
from ..._subproblem.stationarity import fit_multipliers
from ..._verdict.remaining_gain import is_near_enough
from .tangent import Tangent

AT_EDGE = 1e-7  # in units: the error of a step that aims at the edge of a piece, which measured slopes place
STEADY = 0.01  # in units: a curvature that changes over less asks for a stencil that is five times narrower
RELEASED = 1e-3  # the share of a normal that lies outside the span of the others: less is the error of its slopes
Lagrangian = Callable[[Array], Array]  # of points [x, y] on the tangent


@dataclass(frozen=True)
class Face:
    """The part of the response's surface along which nothing holds the leader, in coordinates u."""

    basis: Array  # columns in [x, y]
    coordinates: Array  # rows that give u for a move along it
    region: Polytope  # the u at which the follower keeps its active set
    binding: Array  # the normals of the constraints and kinks that were taken to hold the leader

    @classmethod
    def at(cls, tangent: Tangent, leader: Polytope, x: Array, binding: Array, g: Array, slope_error: float) -> Face:
        """`binding` rows hold the leader. So do the faces that `g` pushes by more than `slope_error`."""
        (basis, coordinates), (a, b), nl = tangent.frame, leader.inequalities, len(g) - len(x)
        edges, slack = tangent.edges
        a, b = np.concatenate([padded(a, after=nl), edges]) @ basis, np.append(b - a @ x, slack)
        kept = row_norms(a) > DEPENDENT
        a, b = unit_rows(a[kept], np.maximum(b[kept], 0))
        held = np.concatenate([binding, padded(leader.equalities[0], after=nl)]) @ basis
        held = held[row_norms(held) > DEPENDENT * max(largest(basis), 1.0)]
        free, on = null_space(normalised(held), PARALLEL), b <= AT_EDGE
        forces = fit_multipliers(a[on] @ free, g @ basis @ free)[0]
        free = free @ null_space(a[on][forces > slope_error] @ free, PARALLEL)
        kept = row_norms(a @ free) > PARALLEL
        region = Polytope.everywhere(free.shape[1]).cut((a @ free)[kept], b[kept])
        return cls(basis @ free, free.T @ coordinates, region, binding)

    def is_released(self, binding: Array) -> bool:
        """Whether a step that only the `binding` rows hold is free of something that held the face."""
        return largest(self.binding @ null_space(binding, PARALLEL)) > RELEASED


@dataclass(frozen=True)
class Measurement:
    face: Face
    z: Array
    gradient: Array  # in u, as the Hessian
    hessian: Array
    dual: Array  # turns a move in u into the multiples of `noise` that its predicted change is off by
    noise: float
    kink: Array | None = None  # a move in [x, y] along which the measured curvature does not hold
    is_complete: bool = True  # no direction was lost to failed points
    is_level: bool = False  # along some direction the curvature is lost in noise
    is_steady: bool = True  # else the curvature may change fast enough to bias one-sided slopes, as at a new iterate

    def holds_at(self, z: Array) -> bool:
        hidden = SIGNIFICANT * self.noise * largest(self.dual)
        change = norm(self.hessian @ self.face.coordinates @ (z - self.z)) - hidden
        return self.is_steady and is_near_enough(self.hessian, largest(z - self.z), change)


def measure(
    face: Face, z: Array, lagrangian: Lagrangian, g: Array, h: Array, noise: float, resolution: float, is_random: bool
) -> Measurement:
    """Second differences along the face from `z`, about n^2 / 2 values. `g` and `h`, in [x, y], are expected."""
    g, h = g @ face.basis, face.basis.T @ h @ face.basis
    if not len(g):
        return Measurement(face, z, g, h, h, noise)
    errors = Noise.of_size(noise, is_random)
    function = Function(
        lambda us: lagrangian(z + us @ face.basis.T)[:, None], face.region, errors, resolution=resolution
    )
    expected = Derivatives(g[None], Hessians(h[None]))
    if (centre := function.sample(np.zeros(len(g)))).failed:
        return Measurement(face, z, g, h, h, noise, is_complete=False)
    stencil, found = _differences(function, centre, expected)
    length = stencil.bend_length(found)
    is_steady = length is not None and length >= STEADY
    if length is not None and not is_steady:  # as where the tangent leaves a curved valley of fl
        stencil, found = _differences(replace(function, length=length), centre, found)
    h, move = found.hessians.objective, stencil.overstated_bend(found)
    least = np.linalg.eigvalsh(stencil.steps @ h @ stencil.steps.T).min(initial=np.inf)
    g = found.gradients[0] + g - stencil.dual @ stencil.steps @ g  # where the stencil has no room, as expected
    kink = None if move is None else face.basis @ move
    is_level = bool(least <= CLEAR * noise)
    return Measurement(face, z, g, h, stencil.dual, noise, kink, stencil.complete, is_level, is_steady)


def _differences(function: Function, centre: Sample, expected: Derivatives) -> tuple[Stencil, Derivatives]:
    stencil = take_stencil(function, centre, expected, expected.hessians.objective)
    stencil, hessians = stencil.measured(expected.hessians)
    return stencil, Derivatives(stencil.gradients(hessians), hessians)
