"""The model of a function with kinks that it does not declare: quadratic patches, one on each side."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from .._engine import Sample, Step
from .._linalg import GRID_STEPS, ON_FACE, TINY, Array, irregular, largest, norm, normalised, row_norms
from .._subproblem.directions import nearest_step
from .._subproblem.merit import Merit, Model
from .._subproblem.pieces import Pieces
from .._subproblem.polytope import Polytope
from .function import Function
from .hessians import Hessians
from .kinks import APPROACH, ATTEMPTS, CLEARANCE, PATCHES
from .noise import CLEAR, PRECISE, SIGNIFICANT
from .stencil import LEAST_BEND, Derivatives, Stencil, even_steps

# A patch is used CLEARANCE / DEPTH widths from its stencil, and the noise in its values grows by the square of that.
# At 100 widths, minima on six-digit values are four times less accurate than at these 17; at 10, more patches are lost.
DEPTH = 0.3  # how far inside its piece a patch lies, as a share of its distance from the iterate
FARTHEST = 0.1  # in units, for a patch that is placed by a guess
SLOPE_WIDTH = 200.0  # times noise / slope: differences are then good to a percent
BEND_WIDTH = 20.0  # times sqrt(noise / curvature): the same for second differences
FINE_WIDTH = 1e-5  # in units: where noise makes the second wider than this, a near patch counts for more
WIDE_WIDTH = 1e-4  # in units: wider stencils see the curvature of exact values no better
SAME_PIECE = 1e-3  # gradients that differ by less than this share belong to one piece
MISFIT = 0.05  # the share by which borrowed curvature may be off before it is measured
RENEWALS = 10  # at one point; each may bring other patches into play
GOLDEN, STRIDE, OFF_AXES = (5**0.5 - 1) / 2, 7.3, 0.3  # of a Kronecker sequence of directions; and their least entry
SHORT_OF_FACE = 0.999  # of the way to the faces that a stencil spans: a check there must not be clipped by rounding
CROSSED = 0.01  # of the change that the slopes predict: a check that misses by more has crossed a kink
SHARP = 0.015  # of the slopes: curvature that turns them by more in a width may be a kink. At 0.05 some kinks pass
UNEXPLAINED = 0.3  # of a step's decrease: a value that the patches miss by more lies on a piece that they lack
NEARER = 3.0  # the factor by which a new patch must come nearer than the old, to be worth its calls
NEAR_ORIGIN = 1e-3  # in units: the least size of a point, for the rounding of the terms that its value is made of


@dataclass(frozen=True, eq=False)
class QuadraticPiece:
    """Quadratic models of all columns, from a stencil on one smooth piece."""

    stencil: Stencil
    hessians: Hessians
    roughness: float = 0.0  # the error of the curvature, as a check found it, and its change across the stencil

    @cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.stencil.gradients(self.hessians), self.hessians)

    def at(self, z: Array) -> tuple[Array, Array]:
        """The values and the gradients."""
        d, gradients = z - self.stencil.centre.x, self.derivatives.gradients
        turn = self.hessians @ d
        return self.stencil.base + (gradients + 0.5 * turn) @ d, gradients + turn

    def distance(self, z: Array) -> float:
        return norm(z - self.stencil.centre.x)

    @property
    def slope_errors(self) -> Array:
        """What noise leaves in the gradient of each column."""
        return self.stencil.errors / (self.stencil.width or np.inf)

    def value_error(self, distance: float, bend_error: float) -> float:
        """At `distance`, if wider stencils have shown the curvature to be good to `bend_error`."""
        return min(self.roughness * distance**2, bend_error * distance**2 + 2 * largest(self.slope_errors) * distance)

    def miss(self, check: Sample) -> float:
        return largest(check.values - self.at(check.x)[0])

    def misfit(self, check: Sample) -> float:
        """The same over what noise, and borrowed curvature, may add."""
        stencil, move = self.stencil, check.x - self.stencil.centre.x
        spread = np.abs(move @ stencil.dual)
        noise = SIGNIFICANT * stencil.errors * (2 + norm(spread) + spread.sum())
        bend = np.abs(self.hessians.along(move[None])[0]) + spread @ np.abs(self.hessians.along(stencil.steps))
        return largest((check.values - self.at(check.x)[0]) / (noise + 0.5 * MISFIT * bend))


class Bundle:
    """A kinked column is the maximum of the patches; any other is that of the nearest patch.

    A step lands on kinks, where differences are false, so each patch lies a little way off.
    """

    def __init__(self, function: Function, at: Sample, old: Bundle | None = None, reach: float = 0.0) -> None:
        """`old` is that of a like function, whose minimum lay within `reach` of this one's."""
        self.function, self.patches = replace(function, terms=None), list[QuadraticPiece]()
        self._whole = function  # with its `Terms`, of which the patches see only the sum
        self.weights = np.zeros((0, len(at.values)))  # of each patch and column in the Lagrangian
        self._shapes: list[Hessians] = [] if old is None else old._shapes  # that were measured, newest first
        self._doubted: Hessians | None = None  # that of the last stencil, if a kink may have made it
        self._least_roughness: float = old._least_roughness if old else np.inf  # of all patches so far
        self._draws = 0
        self._thin = 0.0  # the height of a piece that no patch could be fitted into
        if function.noise.is_stale(at.f):
            function.measure_noise(at)
        self.slope: float = old.slope if old else float(function.noise.slope[: len(at.values)].max()) or 1.0
        self._bend: float = old._bend if old else self.slope
        self.errors = self._noise_at(at)
        for offset in [] if old is None else old._offsets:
            distance = max(norm(offset), min(reach / DEPTH, FARTHEST))
            self.add(at, offset * distance / max(norm(offset), TINY), DEPTH * distance, is_clear=True)
        if not self.patches:
            self.add(at, 0.0, min(CLEARANCE * max(self._bend_width, WIDE_WIDTH), FARTHEST))
        self._offsets: list[Array] = []  # from the minimum to each patch that has weight

    @property
    def width(self) -> float:
        """Of the nearest patches."""
        narrowest = SLOPE_WIDTH * largest(self.errors) / max(self.slope, TINY)
        return max(min(FINE_WIDTH, self._bend_width), narrowest, GRID_STEPS * self.function.resolution, ON_FACE)

    @property
    def _bend_width(self) -> float:
        return BEND_WIDTH * (largest(self.errors) / max(self._bend, self.slope, TINY)) ** 0.5

    def _noise_at(self, at: Sample) -> Array:
        """It was measured on the columns, and the entries may have all of it."""
        columns = self._whole.columns(at)
        terms = np.full(len(columns), self.slope * (norm(at.x) + NEAR_ORIGIN))
        if self.patches:  # a steep objective does not round a gentle constraint, whose penalty would magnify that
            slopes = np.abs([patch.derivatives.gradients for patch in self.patches]).max(axis=(0, 2))
            terms[: len(slopes)] *= np.where(slopes > 0, slopes / max(slopes.max(), TINY), 1.0)
        return self._whole.composition(at).errors(columns, self.function.noise.level(columns, terms))

    def add(self, at: Sample, offset: Array | float, room: float, is_clear: bool = False) -> bool:
        """Take a patch `room` off `at` + `offset`, or right there if that `is_clear` of kinks; say if one could be had.

        The more room there is, the wider its stencil, and the better it sees the curvature.
        """
        self.errors = self._noise_at(at)
        width = float(np.clip(room / CLEARANCE, self.width, max(self.width, self._bend_width, WIDE_WIDTH)))
        for attempt in range(ATTEMPTS):
            aside = 0.0 if is_clear and not attempt else max(CLEARANCE * width * 2**attempt, room * (not is_clear))
            wish = offset + aside * self._irregular(len(at.x))
            anchor = self.function.sample(at.x + nearest_step(self.function.region, at.x, wish))
            if not anchor.failed and (patch := self._fitted(anchor, width, attempt == ATTEMPTS - 1)) is not None:
                self.patches.append(patch)
                self.weights = np.concatenate([self.weights, np.zeros((1, len(at.values)))])
                return True
        return False

    def gains_piece(self, trial: Sample, step: Step, ratio: float, merit: Merit) -> bool:
        """If `step` has run into an unknown piece, take a patch of it off the kinks at its end; say if that worked."""
        if trial.failed:
            return False
        allowed = merit.allowance(UNEXPLAINED * step.decrease, len(trial.values))
        if ratio == -np.inf:  # it has broken a constraint that has no price yet
            allowed[1:] = np.minimum(allowed[1:], UNEXPLAINED * trial.violation)
        misses = np.abs(self.columns_at(trial.x) - trial.values)
        least = misses.min(axis=0)
        missed = np.where(self.function.noise.kinked(len(allowed)), least, misses[self._nearest(trial.x)])
        if (missed <= allowed + CLEAR * self.errors).all() or not self.add(trial, 0.0, DEPTH * norm(step.move)):
            return False
        is_repeat = self._twins(self._z)[-1, :-1].any()  # `prune` would drop it, and the same step be tried again
        return not is_repeat and bool((np.abs(self.patches[-1].at(trial.x)[0] - trial.values) < least / 2).any())

    def _irregular(self, n: int) -> Array:
        """A new direction each time, with no entry near 0."""
        self._draws += 1
        angles = (self._draws * GOLDEN * irregular(n) * STRIDE) % 1 - 0.5
        return (direction := angles + OFF_AXES * np.sign(angles)) / norm(direction)

    def _fitted(self, anchor: Sample, width: float, is_last: bool) -> QuadraticPiece | None:
        """One more call shows whether the stencil crosses a kink, and which curvature fits it."""
        function = self.function
        stencil = Stencil.take(function, anchor, even_steps(function.region, anchor.x, width), self.errors)
        shapes = self._shapes or [stencil.no_curvature()]
        if not len(stencil.steps):
            return QuadraticPiece(stencil, shapes[0]) if stencil.complete else None
        mix = np.abs(self._irregular(len(stencil.steps)))
        move = -2 * mix @ stencil.steps
        if function.region.room(anchor.x, move) < 1:
            move = 2 * mix @ stencil.steps / mix.sum() * (1 if len(mix) == 1 else SHORT_OF_FACE)
        check = function.sample(anchor.x + move)
        best = min((QuadraticPiece(stencil, shape) for shape in shapes), key=lambda patch: patch.misfit(check))
        slope, doubted, self._doubted = largest(best.derivatives.gradients), self._doubted, None
        patch = best if best.misfit(check) <= 1 else self._with_new_curvature(best, check, doubted, width, is_last)
        if patch is None:
            return None
        self.slope, move = max(slope, 0.5 * self.slope), check.x - anchor.x
        patch = replace(patch, roughness=(patch.miss(check) + largest(self.errors)) / max(move @ move, TINY))
        self._least_roughness = min(self._least_roughness, patch.roughness)
        return patch

    def _with_new_curvature(
        self, patch: QuadraticPiece, check: Sample, doubted: Hessians | None, width: float, is_last: bool
    ) -> QuadraticPiece | None:
        """For a `patch` that no known curvature fits to `check`. None if a kink may be why, unless it `is_last`."""
        stencil, slope, length = patch.stencil, largest(patch.derivatives.gradients), patch.distance(check.x)
        if doubted is not None and (again := QuadraticPiece(stencil, doubted)).misfit(check) <= 1:
            self._remember(doubted)  # curvature is the same at another place; a kink is not
            return again
        # A kink changes slopes by their own size; curvature, by the width's share of it.
        allowed = CROSSED * slope * length / len(check.x) ** 0.5 + PRECISE * self._bend * length**2
        if not (is_last or patch.miss(check) <= allowed):
            return None
        patch = QuadraticPiece(stencil, stencil.with_mixed(stencil.with_diagonal(patch.hessians)))
        if patch.misfit(check) <= 2 and not largest(patch.hessians.matrices) * width > SHARP * slope:
            self._remember(patch.hessians)
            return patch
        self._doubted = patch.hessians
        return patch if is_last else None

    def _remember(self, shape: Hessians) -> None:
        self._shapes = [shape, *self._shapes][: len(shape.objective) + 2]
        self._bend = max(largest(shape.matrices) for shape in self._shapes)

    def columns_at(self, z: Array) -> Array:
        """The values of each patch."""
        return np.array([patch.at(z)[0] for patch in self.patches])

    def pieces_at(self, trial: Sample) -> Array:
        """The values of the last model's pieces, with their own curvature."""
        return self.columns_at(trial.x)[: len(self._excess), 0] - 2 * np.maximum(self._excess[:, 0], 0)

    def lagrangian(self, points: Array) -> Array:
        """With the multipliers of the last step, it is smooth. It takes no call."""
        return np.array([(self.weights * self.columns_at(z)).sum() for z in points])

    def _nearest(self, z: Array) -> int:
        return int(np.argmin([patch.distance(z) for patch in self.patches]))

    def model(self, at: Sample, h: Array) -> Model:
        values, gradients = map(np.array, zip(*(patch.at(at.x) for patch in self.patches)))
        self._excess, self._z = values - at.values, at.x
        values = at.values - np.abs(self._excess)  # a patch that lies above the function is wrong by as much
        kinked = self.function.noise.kinked(len(at.values))
        self._leads = np.where(kinked, values.argmax(axis=0), self._nearest(at.x))  # the patch of each column
        own = gradients[self._leads, np.arange(len(kinked))]
        self._cut = np.nonzero(kinked[1:] & (np.arange(len(values))[:, None] != self._leads[1:]))
        cuts = Pieces(values[:, 1:][self._cut], gradients[:, 1:][self._cut], self._cut[1])
        pieces = Pieces.maximum(values[:, 0], gradients[:, 0]) if kinked[0] else None
        return Model(own[0] * ~kinked[0], h, at.values[1:], own[1:], pieces, cuts if len(cuts.values) else None)

    def weigh(self, step: Step) -> None:
        """Take the multipliers of a step on the last model."""
        weights = np.zeros_like(self.weights)
        weights[:, 1:][self._cut] = step.cut_forces
        totals = np.append(1.0, step.multipliers)
        weights[self._leads, np.arange(len(totals))] += np.maximum(totals - weights.sum(axis=0), 0)
        if len(step.shares):
            weights[:, 0] = step.shares
        self.weights = weights
        self._offsets = [p.stencil.centre.x - self._z - step.move for p, w in zip(self.patches, weights) if w.any()]

    def sides(self) -> tuple[tuple[float, Array], ...]:
        """If several pieces of the objective have weight: that of each, and a direction that leads well into it."""
        if len(held := np.flatnonzero(self.weights[:, 0])) < 2:
            return ()
        weights, slopes = self.weights[held, 0], np.array([self.patches[i].at(self._z)[1][0] for i in held])
        return tuple((weight, _into_piece(i, slopes - weights @ slopes)) for i, weight in enumerate(weights))

    def gradient(self) -> Array:
        """Of the Lagrangian, at the point of the last model."""
        return self.weighted_slopes().sum(axis=0)

    def weighted_slopes(self) -> Array:
        """The terms of `gradient`, a row for each patch and column."""
        return np.concatenate([w[:, None] * patch.at(self._z)[1] for w, patch in zip(self.weights, self.patches)])

    def hessian(self) -> Array:
        if not self.weights.any():
            return self.patches[-1].hessians.objective
        return np.sum([p.hessians.weighted(w) for w, p in zip(self.weights, self.patches) if w.any()], axis=0)

    def value_error(self) -> float:
        """That of patches that are as near as they can be."""
        active = [patch for patch, w in zip(self.patches, self.weights) if w.any()]
        bend_error = np.inf if self._curvature_varies else self._least_roughness
        rough = max(patch.value_error(min(patch.distance(self._z), self.closest), bend_error) for patch in active)
        return max(rough, min(self._thin, self.shortfall()))

    def slope_error(self) -> float:
        """What noise leaves in `gradient`."""
        return float((self.weights * [patch.slope_errors for patch in self.patches]).sum())

    def unseen_move(self) -> Array:
        """One along the kinks that hold the minimum, whose rise is lost in the noise. Ties are left out."""
        _, sizes, rows = np.linalg.svd(self.weighted_slopes())
        along = rows[np.count_nonzero(sizes > CLEAR * self.slope_error()) :]
        bends, axes = np.linalg.eigh(along @ self.hessian() @ along.T)
        is_curved = bends * FARTHEST**2 > CLEAR * self.errors[0]
        return np.sqrt(self.errors[0] / bends[is_curved]) @ axes.T[is_curved] @ along

    def overshoot(self) -> float:
        """How far the patches that have weight are seen to lie above the function."""
        return float((self.weights[: len(self._excess)] * np.maximum(self._excess, 0)).sum())

    def shortfall(self) -> float:
        """By how much the best patch misses the value at the last model's point, which then lies on another piece."""
        return float(np.abs(self._excess[:, 0]).min())

    def adds_own_piece(self, at: Sample, step: Step, unseen: float) -> bool:
        """If the patches miss `at` by more than `step` gains, and clearly more than `unseen`, take one of its piece.

        The shortfall tells how far off the known ones begin. If the nearest patches keep missing that piece, it is
        thinner than a stencil, and counts as their error.
        """
        if (shortfall := self.shortfall()) <= max(step.decrease, CLEAR * unseen):
            return False
        room = min(DEPTH * shortfall / max(self.slope, TINY), FARTHEST)
        for _ in range(ATTEMPTS if room < CLEARANCE * self.width else 1):
            if not self.add(at, 0.0, room):
                return False
            if room >= CLEARANCE * self.width or abs(self.patches[-1].at(at.x)[0][0] - at.f) < shortfall / 2:
                return True
        self._thin = shortfall
        return True

    @property
    def closest(self) -> float:
        """Patches within this distance are as near as they can be taken."""
        return NEARER * CLEARANCE * self.width / DEPTH

    def renew(self, at: Sample, step: Step, accuracy: float) -> bool:
        """Replace the patches that have weight and may misplace the minimum by `accuracy`; say whether there were any.

        Near its kinks a piece is a cone, so its new patch lies on the way from the end of `step` to the old one.
        """
        apex, count = at.x + step.move, len(self.patches)
        nearest = max(self.closest / NEARER, step.length, CLEAR * self.overshoot() / (DEPTH * self.slope))
        weighty = np.flatnonzero(self.weights.any(axis=1))
        stale = [i for i in weighty if self._is_stale(self.patches[i], apex, accuracy, nearest)]
        for offset in [self.patches[i].stencil.centre.x - apex for i in stale]:
            distance = max(nearest, min(accuracy, APPROACH * norm(offset)))
            self.add(at, step.move + offset * distance / norm(offset), DEPTH * distance, is_clear=True)
        if is_renewed := len(self.patches) > count:
            self._keep(~np.isin(np.arange(len(self.patches)), stale))
        return is_renewed

    def _is_stale(self, patch: QuadraticPiece, z: Array, accuracy: float, nearest: float) -> bool:
        distance = patch.distance(z)
        error = patch.roughness * distance * (1 + distance / max(NEARER * patch.stencil.width, TINY))
        is_too_rough = error > accuracy * max(self._bend, LEAST_BEND * self.slope) or not accuracy
        return distance > NEARER * nearest and (is_too_rough or (distance > FARTHEST and self._curvature_varies))

    @property
    def _curvature_varies(self) -> bool:
        """Then one check across a stencil says little of a place far off."""
        noise = PRECISE * largest(self.errors)
        return len(self._shapes) > 1 or any(p.roughness * p.stencil.width**2 > noise for p in self.patches)

    def prune(self, at: Sample) -> None:
        """Drop the patches that a nearer one repeats, and the farthest idle ones if there are many."""
        distances = np.array([patch.distance(at.x) for patch in self.patches])
        keep, order, is_twin = np.ones(len(distances), bool), np.argsort(distances, kind="stable"), self._twins(at.x)
        for rank, i in enumerate(order):
            nearer = order[:rank][keep[order[:rank]]]
            twins = nearer[is_twin[i, nearer]]
            keep[i] = not len(twins) and (self.weights[i].any() or len(nearer) <= PATCHES * (len(at.x) + 1))
            self.weights[twins[:1]] += self.weights[i]
        self._keep(keep)
        self.errors = self._noise_at(at)  # the last patch may have come from far larger values

    def _twins(self, z: Array) -> Array:
        """Which patches have the same slopes. Each column counts by its size, so a steep constraint hides no kink."""
        gradients = np.array([patch.at(z)[1] for patch in self.patches])
        sizes = np.abs(gradients).max(axis=(0, 2), keepdims=True)
        rows = (gradients / np.maximum(sizes, TINY)).reshape(len(gradients), -1)
        return cdist(rows, rows) < SAME_PIECE * row_norms(rows)[:, None]

    def _keep(self, keep: Array) -> None:
        self.patches, self.weights = [p for p, kept in zip(self.patches, keep) if kept], self.weights[keep]


def _into_piece(i: int, slopes: Array) -> Array:
    """Up its own slope, which in a sum of `abs` keeps off the pieces without weight; and clear of the others."""
    own, normals = normalised(slopes)[i], normalised(np.delete(slopes, i, axis=0) - slopes[i])
    way = Polytope.everywhere(len(own)).cut(normals, np.full(len(normals), -DEPTH)).project(own)
    return own if way is None else way / norm(way)
