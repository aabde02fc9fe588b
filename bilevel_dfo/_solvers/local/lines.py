"""A few calls along a line, where the shape of a function is beyond a quadratic model."""

from __future__ import annotations

import numpy as np

from ..._engine import Sample
from ..._linalg import Array
from ..._models.function import Function
from ..._models.quadratic import QuadraticModel
from ..._models.stencil import Stencil
from ..._subproblem.merit import Merit

LONGEST = 1e6  # times the step
VALLEY = 300.0  # a ratio of curvatures from which a straight step is short
CORRECTIONS = 4  # with old slopes; each gains an order in the length of the step
STRIDE = 4.0  # the step is doubled up to this multiple, just beyond that of a quartic's minimum, and then grows by it
DISTINCT = 0.02  # of the step: a point that is nearer to a known one is not worth a call
FITTED = 3  # values, which with the slope give a quartic


def extend(
    function: Function, best: Sample, move: Array, trial: Sample, slope: float, merit: Merit
) -> tuple[Sample, float]:
    """The best multiple of `move`, for a function that is flatter than its model, as near a singular minimum."""
    room = float(function.region.room(best.x, move))
    line, t = {1.0: trial}, 1.0
    while t < min(room, LONGEST) and (t == 1 or line[t].f < min(s.f for u, s in line.items() if u < t)):
        t = min(t * (2 if t < STRIDE else STRIDE), room)
        line[t] = function.sample(best.x + t * move)
    known = {u: s.f - best.f for u, s in line.items() if not s.failed}
    if len(known) > 1:
        t = _lowest_on_line(slope, known)
        if min(abs(t - u) for u in line) > DISTINCT:
            line[t] = function.sample(best.x + t * move)
    t = min((u for u in line if not line[u].failed), key=lambda u: merit(line[u].values))
    return line[t], t


def _lowest_on_line(slope: float, rises: dict[float, float]) -> float:
    """Where the polynomial with this slope at 0, through the last of `rises`, is lowest."""
    t = np.array(sorted(rises)[-FITTED:])
    u = t / t[-1]
    bends = (np.array([rises[k] for k in t]) - slope * t) / u**2
    polynomial = np.append(np.linalg.lstsq(np.vander(u), bends, rcond=None)[0], [slope * t[-1], 0.0])
    if not np.isfinite(polynomial).all():
        return 1.0
    turns = np.clip(np.roots(np.polyder(polynomial)).real, 0.5 / t[-1], 1.0)
    turns = np.append(turns, 1.0)
    return float(turns[np.polyval(polynomial, turns).argmin()] * t[-1])


def valley_floor(model: QuadraticModel, h: Array, trial: Sample) -> Sample:
    """A straight step climbs the wall of a curved valley. Slopes across the valley alone lead back down."""
    function, old, hessians = model.function, model.stencil, model.derivatives.hessians
    values, vectors = np.linalg.eigh(h)
    is_stiff, region = values > VALLEY * np.abs(values).min(), function.region
    steps = vectors.T[is_stiff] * old.width
    if not is_stiff.any() or region.room(trial.x, steps).min() < 1 or len(region.equalities[1]):
        return trial
    form, stiff = function.composition(trial), vectors[:, is_stiff]
    # The slopes of squares at the new point follow from their entries there, at no call.
    stencil = old if form.squares else Stencil.take(function, trial, steps, old.errors)
    for _ in range(CORRECTIONS if form.squares else 1):
        g = form.model(function.columns(trial), stencil.gradients(hessians), h).g
        move = -stiff @ (g @ stiff / values[is_stiff])
        before, trial = trial, function.sample(trial.x + move * min(1.0, float(region.room(trial.x, move))))
        if not trial.f < before.f:
            return before
        if trial.f < old.centre.f:
            break
    return trial
