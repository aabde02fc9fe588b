"""Measures the gradient and the Hessian of the reduced function, which is what the leader's evidence rests on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._follower.tangent import Tangent
from .._linalg import Array, largest, null_space, padded, row_norms, unit_rows
from .._models.function import Function
from .._models.noise import Noise
from .._models.stencil import Derivatives, take_stencil
from .._subproblem.polytope import Polytope
from .._subproblem.stationarity import fit_multipliers

ON_FACE = 1e-7  # in units


@dataclass(frozen=True)
class Face:
    """The part of the response's surface along which nothing holds the leader, in coordinates u."""

    basis: Array  # columns in [x, y]
    coordinates: Array  # rows that give u for a move along it
    region: Polytope  # the u at which the follower keeps its active set

    @classmethod
    def at(cls, tangent: Tangent, leader: Polytope, x: Array, binding: Array, g: Array, doubt: float) -> Face:
        """`binding` rows hold the leader. So do those faces against which `g` pushes by more than `doubt`."""
        (basis, coordinates), (a, b), nl = tangent.frame, leader.inequalities, len(g) - len(x)
        edges, slack = tangent.edges
        a, b = np.concatenate([padded(a, after=nl), edges]) @ basis, np.append(b - a @ x, slack)
        kept = row_norms(a) > 1e-9
        a, b = unit_rows(a[kept], np.maximum(b[kept], 0))
        held = np.concatenate([binding, padded(leader.equalities[0], after=nl)]) @ basis
        held = held[row_norms(held) > 1e-9 * max(largest(basis), 1.0)]
        free, on = null_space(unit_rows(held, held[:, :0].sum(axis=1))[0], 1e-6), b <= ON_FACE
        forces = fit_multipliers(a[on] @ free, g @ basis @ free)[0]
        free = free @ null_space(a[on][forces > doubt] @ free, 1e-6)
        kept, everywhere = row_norms(a @ free) > 1e-6, np.full(free.shape[1], np.inf)
        region = Polytope(-everywhere, everywhere, (a @ free)[kept], b[kept], free[:0], b[:0])
        return cls(basis @ free, free.T @ coordinates, region)


@dataclass(frozen=True)
class Measurement:
    gradient: Array
    hessian: Array
    dual: Array  # turns a move in u into the multiples of `noise` that its predicted change is off by
    noise: float
    kink: Array | None  # a move in u along which the measured curvature does not hold
    is_complete: bool  # no direction was lost to failed points
    is_level: bool = False  # along some direction the curvature is lost in noise, or in the terms of higher order


def measure(
    face: Face, lagrangian: Callable[[Array], Array], g: Array, h: Array, noise: float, grain: float
) -> Measurement:
    """`lagrangian` takes moves in [x, y]; `g` and `h`, in u, are what is expected. It takes about n^2 / 2 values."""
    if not len(g):
        return Measurement(g, h, h, noise, None, True)
    function = Function(
        lambda us: lagrangian(us @ face.basis.T)[:, None], face.region, Noise.of_size(noise), grain=grain
    )
    expected = Derivatives(g[None], h[None])
    stencil = take_stencil(function, function.sample(np.zeros(len(g))), expected, h)
    stencil, found = stencil.measured(expected.hessians, lambda derivatives: derivatives.hessians[0])
    bends = stencil.steps @ found.hessians[0] @ stencil.steps.T
    is_level = np.linalg.eigvalsh(bends).min(initial=np.inf) <= 10 * noise or stencil.understated_bend(found)
    unseen = np.eye(len(g)) - stencil.dual @ stencil.steps
    gradient = found.gradients[0] + unseen @ g
    return Measurement(
        gradient,
        found.hessians[0],
        stencil.dual,
        noise,
        stencil.overstated_bend(found),
        stencil.complete,
        bool(is_level),
    )
