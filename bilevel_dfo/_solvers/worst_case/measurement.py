"""What is left to gain at a robust design, from curvature that is measured there.

The working set bounds the true problem from below and agrees with it at the design, so its bound holds for that too.
"""

from __future__ import annotations

import numpy as np

from ..._engine import Sample, Step
from ..._linalg import (
    PARALLEL,
    Array,
    dual_basis,
    largest,
    norm,
    normalised,
    null_space,
    padded,
    principal_axes,
    row_norms,
)
from ..._models.kinks import dips_in_corner
from ..._models.noise import CLEAR, SIGNIFICANT
from ..._models.stencil import Stencil
from ..._subproblem.directions import nearest_step
from ..._subproblem.stationarity import holding_rows
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import REACH
from .model import FORGIVEN, NEEDLESS_STEP, CaseModel
from .working_set import Case

PROBE = 20.0  # widths of a central difference: the step over which curvature is measured
RIDGE_PROBE = 0.03  # in units: the same for a peak on a kink, whose slopes are coarser
LONGEST_PROBE = 0.3  # in units
SHARES, LEAST_ROOM = (1.0, -0.9, 0.6), 1e-3  # of a probe: the points that are tried, and the least that faces may leave
PEAK_ERROR = 0.02  # of the curvature that a peak adds: a climb that ends at the noise leaves so much unsure
BIAS = 1e-4  # of the objective's size: a larger error of forward differences could hide a gain in a stiff valley
WEAK_FACE = 1e-4  # of the slopes: a face that bears less may be left
BELIED = 0.25  # of a probe's curvature: a value that misses it by more does not follow a quadratic
LEVEL = 1e-3  # of the largest curvature: a direction with less may be a plateau


class GainEstimate:
    def __init__(self, model: CaseModel) -> None:
        self._model, self._cases, self._design, self._n = model, model.cases, model.design, model.n
        self._rise = 0.0  # the largest curvature that moving peaks add
        self.flat = np.empty((0, model.n))  # the directions in which nothing changes

    def evidence(self) -> tuple[Evidence, Step]:
        """With the step that promises the gain."""
        model = self._model
        step = self._sharpened()
        if any(case.is_blind for case in self._held()):
            return Evidence(obstacle=Obstacle.FAILURES), step
        if self._dips_in_corner() or (least := self._curvature()) is None:
            return Evidence(obstacle=Obstacle.KINK), step
        if model.width(False) * largest(least) > BIAS * model.size():
            model.use_central_differences()
        step, final = model.step(REACH, least), model.final_radius
        blur = np.sqrt(2 * CLEAR * model.noise() * self._rise) * norm(step.move)
        gain = step.decrease if model.is_feasible() and step.is_minimum else np.inf
        tolerance = max(FORGIVEN * final, (NEEDLESS_STEP * final) ** 2) * model.size()
        return Evidence(gain, SIGNIFICANT * model.error(step.move) + blur, tolerance), step

    def _sharpened(self) -> Step:
        """The step once the binding peaks are confirmed, and the slopes are as exact as the values allow."""
        model, design = self._model, self._design
        if model.width(False) > BIAS:
            model.use_central_differences()
        model.step(REACH)
        for case, j in dict.fromkeys((row.case, row.j) for row, _ in model.binding):
            if j in case.peaks:
                self._cases.confirm(design, case, j, model.tolerances()[j])
        self._cases.drop_repeats(design, [])
        return model.step(REACH)

    def _held(self) -> list[Case]:
        return list(dict.fromkeys(row.case for row, _ in self._model.binding))

    def _dips_in_corner(self) -> bool:
        """Whether a case that holds the step does, on the stencil that gave its slopes."""
        model, cases, x = self._model, self._cases, self._design.x
        steps = cases.differences(self._design, model.width(model.is_central), model.is_central).steps
        errors = np.append(cases.errors, np.full(cases.problem.upper.composition.entries, cases.errors[0]))
        return any(
            dips_in_corner(Stencil.take(cases.function(x, case), Sample(x, case.values), steps, errors))
            for case in self._held()
        )

    def _free_directions(self) -> tuple[Array, Array]:
        """Orthonormal columns along which no binding row or face changes; and the gradient of the Lagrangian."""
        model, n = self._model, self._n
        region, z = model.subproblem.region, model.subproblem.z
        slopes = np.array([row.slope(n) for row, _ in model.binding])
        g = [force for _, force in model.binding] @ slopes
        is_piece = np.array([row.j in model.goals for row, _ in model.binding])
        steepness, kinks = largest(slopes[is_piece]), slopes[is_piece] - slopes[is_piece][0]
        normals = np.concatenate([slopes[~is_piece], kinks[row_norms(kinks) > PARALLEL * steepness]])
        held = holding_rows(region, z, padded(g, after=len(z) - n), WEAK_FACE * steepness)
        free = null_space(normalised(np.concatenate([padded(normals, after=len(z) - n), held])), PARALLEL)[:n]
        if len(z) == n or not free.size:
            return free, g
        shadow, sizes, _ = np.linalg.svd(free, full_matrices=False)
        return shadow[:, sizes > PARALLEL], g

    def _curvature(self) -> Array | None:
        """The Hessian in the free directions, less its error, and 0 across them; None if values belie the slopes."""
        model, (free, g) = self._model, self._free_directions()
        reach = min(PROBE * model.width(True), LONGEST_PROBE)
        is_on_kink = any(peak.sides for case in self._held() for peak in case.peaks.values())
        reach = max(reach, RIDGE_PROBE * is_on_kink)
        # Along the axes of the learned curvature: a probe up the wall of a curved valley overstates that of its floor.
        free = principal_axes(model.curvature.hessian(model.binding), free)
        moves, changes = [], []
        for direction in free.T:  # downhill, where a kink would hide a gain
            if (probe := self._probe_along(-reach * np.copysign(1.0, g @ direction) * direction)) is None:
                continue
            move, rise, change = probe
            allowed = BELIED * abs(change @ move) + CLEAR * model.error(move) + BIAS * model.size() * norm(move)
            if abs(rise - (g + change / 2) @ move) > allowed:
                return None
            moves.append(move @ free)
            changes.append(change @ free)
        h = dual_basis(np.array(moves)) @ np.array(changes) if moves else np.zeros((free.shape[1],) * 2)
        error = norm((h - h.T).ravel()) / 2 + model.noise() / model.width(model.is_central) / reach
        error += PEAK_ERROR * self._rise * (not is_on_kink)  # off a kink, a fixed p falls at first order
        values, vectors = np.linalg.eigh((h + h.T) / 2)
        vectors, least = free @ vectors, np.sign(values) * np.maximum(np.abs(values) - error, 0)
        self.flat = vectors.T[np.abs(least) <= LEVEL * max(model.size(), largest(values))]
        model.curvature.adopt(vectors * np.where(least < 0, values, np.abs(values)) @ vectors.T, model.binding)
        return vectors * least @ vectors.T

    def _probe_along(self, wish: Array) -> tuple[Array, float, Array] | None:
        """The first that can be had along `wish` or against it."""
        region, z = self._model.subproblem.region, self._model.subproblem.z
        moves = [nearest_step(region, z, share * wish) for share in SHARES]
        for move in sorted(moves, key=norm, reverse=True):
            if norm(move) > LEAST_ROOM * norm(wish) and (found := self._probe(move)) is not None:
                return found
        return None

    def _probe(self, move: Array) -> tuple[Array, float, Array] | None:
        """The move that was made, and the change in the Lagrangian and in its gradient."""
        model, n, x = self._model, self._n, self._cases.admit(self._design, self._design.x + move)
        if x is None or not largest(x - self._design.x):
            return None
        there, carried = model.carried(x, self._held())
        if len(there.cases) < len(carried):
            return None
        successors = {(row.case, row.j): carried[row.case] for row, _ in model.binding}
        for (case, j), successor in successors.items():
            if (peak := successor.peaks.get(j)) is not None and (peak.sides or not peak.is_vertex):
                tolerance = min(model.tolerances()[j], BIAS * self._cases.spread[j] * (move @ move))
                successors[case, j] = model.successor(there, successor, j, tolerance)
        model.measure(there, list(successors.values()))
        if any(successor.is_blind for successor in successors.values()):
            return None
        pairs = [(force, row, row.at(successors[row.case, row.j])) for row, force in model.binding]
        gained = sum(force * (successor.value - row.at(carried[row.case]).value) for force, row, successor in pairs)
        self._rise = max(self._rise, 2 * gained / (move @ move))
        change = np.sum([force * (successor.slope(n) - row.slope(n)) for force, row, successor in pairs], axis=0)
        return x - self._design.x, sum(force * (successor.value - row.value) for force, row, successor in pairs), change
