"""The one estimate of what is left to gain: the Newton decrement, over the pieces and within the constraints."""

from __future__ import annotations

import numpy as np

from .._audit.claim import RADII
from .._engine import Step
from .._linalg import PARALLEL, TINY, Array, largest, normalised, null_space
from .._models.noise import CLEAR
from .._subproblem.merit import Merit, Model
from .._subproblem.polytope import Polytope
from .evidence import Evidence, Obstacle

REACH = 1.0  # in units: how far a model that is offered as evidence must see no gain
FRESH = 3e-2  # in units: over this distance curvature changes by a few percent
STIFF = 1e4  # a condition number from which a valley is named as the cause of a failure
HIDDEN = 0.1  # an error above this share of all that a function does over a unit hides where it is lowest
INDIFFERENT = 1e-6  # unless it is below this share of the value, as where a follower is indifferent
FLAT = 1e-12  # a curvature below this share of the largest is rounding
SHORTFALL = 0.1  # the share that counts as gain, of what pieces measured beside a point miss it by. Much is their error
INFEASIBLE_SHARE = 1e-2  # a violation that no step cuts by this share is as low as it gets
SLIGHT_MISS = 0.03  # of a tolerance: what a last step may miss by, where the value forgives it too
VALUE_ERROR = 1e-4  # of the objective: a larger gain is forgiven only if x is as accurate as asked, as in a close fit
# Beside the floor of a curved valley, the least curvature is the gradient over the valley's radius.
TRUSTED_SLOPE = 0.1  # of it: a gradient too small to have made it. At 0.35, ten times as many such claims were false
NO_KINK = 1e-3  # pieces whose gradients differ by a smaller share make no kink


def binding_rows(model: Model, step: Step) -> Array:
    """The normals of the constraints and kinks that hold `step`."""
    rows = [model.a[step.multipliers > 0]]
    if model.cuts:
        rows.append(model.cuts.gradients[step.cut_forces > 0])
    if model.pieces:
        is_tied, kinks = model.pieces.ties(step.shares)
        rows.append(kinks[np.abs(kinks).max(axis=1) > NO_KINK * np.abs(model.pieces.gradients[is_tied]).max(axis=1)])
    return normalised(np.concatenate(rows))


def free_hessian(model: Model, step: Step, region: Polytope, z: Array) -> Array:
    rows = [binding_rows(model, step), region.faces(z + step.move), region.equalities[0]]
    free = null_space(np.concatenate(rows), PARALLEL)
    return free.T @ model.h @ free


def curvature_range(h: Array) -> tuple[float, float]:
    """The least and the largest curvature, apart from directions that have none."""
    values = np.abs(np.linalg.eigvalsh(h)) if np.isfinite(h).all() else np.empty(0)
    values = values[values > FLAT * largest(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)


def is_near_enough(h: Array, distance: float, change: float) -> bool:
    """Whether `h` still holds after a move of `distance`, which changes the gradient by `change`; see `forgiven`."""
    return distance <= FRESH and change <= TRUSTED_SLOPE * curvature_range(h)[0]


def is_borne_out(evidence: Evidence, step: Step, ratio: float, value: float, accuracy: float) -> bool:
    """Whether the last step has squared the error, as the tolerance counts on; or else what it has left is slight.

    It misses the minimum by as large a share of its length as of its gain; and by more, if the real curvature, which is
    2 - `ratio` times the model's, is less.
    """
    share = min(abs(1 - ratio), 1.0)  # of the merit, where infeasible evidence is of the violation
    slight = CLEAR * evidence.error + min(SLIGHT_MISS * evidence.tolerance, VALUE_ERROR * abs(value))
    is_placed = share * step.length <= RADII * accuracy * min(2 - ratio, 1.0)
    return not evidence.is_feasible or is_placed or share * step.decrease <= slight


def forgiven(h: Array, steepness: float, accuracy: float) -> float:
    """The gain of a step that leaves an error of `accuracy`, where `h` is the Hessian in the free directions.

    A Newton step squares the error. But in a stiff valley the least curvature can be believed only if the gradient is
    below `TRUSTED_SLOPE` times it, and across the valley the gain is gradient^2 / (2 largest).
    Where there is no curvature, only a move of `accuracy` is forgiven.
    """
    least, most = curvature_range(h)
    newton = min(2 * least * accuracy, (TRUSTED_SLOPE * least) ** 2 / (2 * most)) if most else 0.0
    straight = steepness * accuracy
    if most <= FLAT**0.5 * steepness:
        return straight
    return newton if np.linalg.matrix_rank(h, FLAT * most, hermitian=True) == len(h) else min(newton, straight)


def weigh_step(
    model: Model,
    step: Step,
    h: Array,
    value: float,
    error: float,
    accuracy: float,
    merit: Merit,
    obstacle: Obstacle | None = None,
    shortfall: float = 0.0,
) -> Evidence:
    """What `step`, the minimum of a measured `model`, says is left. `h` is its Hessian in the free directions.

    Pieces that were measured beside the point may miss its `value`, by the `shortfall`.
    """
    if not step.is_minimum:
        return Evidence(obstacle=obstacle)
    if not step.consistent:
        violation = merit.excess(model.c)
        gain = violation - merit.violation_after(model, step.move)
        return Evidence(gain, 0.0, INFEASIBLE_SHARE * violation, is_feasible=False, obstacle=obstacle)
    least, most = curvature_range(h)
    if HIDDEN * model.change_within(1.0) < error > INDIFFERENT * abs(value) + TINY**0.5:
        return Evidence(obstacle=Obstacle.NOISE)
    obstacle = obstacle or (Obstacle.STIFFNESS if most > STIFF * least else None)
    tolerance = forgiven(h, model.steepness_along(step.move, value), accuracy)
    return Evidence(max(step.decrease, SHORTFALL * shortfall), error, tolerance, obstacle=obstacle)
