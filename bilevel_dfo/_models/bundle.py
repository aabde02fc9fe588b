"""The model of a function with kinks that it does not declare: quadratic patches, one on each side."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._engine import Sample, Step
from .._linalg import TINY, Array, largest, norm, row_norms
from .._subproblem.directions import nearest_step
from .._subproblem.merit import Model
from .._subproblem.pieces import Pieces
from .._subproblem.polytope import Polytope
from .function import Function
from .stencil import Derivatives, Stencil, even_steps, quadratic_forms

CLEARANCE = 30.0  # widths between a patch and the kinks, so that its stencil seldom crosses one
CURVATURE_WIDTH = 20.0  # times sqrt(noise / curvature): second differences are then good to a percent
FINE_WIDTH = 3e-4  # in units; where noise would make stencils wider, sharp kinks count for more than curvature
MISFIT = 0.2  # the share by which borrowed curvature may be off before it is measured
ATTEMPTS = 4  # at a place that is clear of kinks
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Patch:
    """Quadratic models of all columns, from a stencil on one smooth piece."""

    stencil: Stencil
    hessians: Array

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


class Bundle:
    """A kinked column is the maximum of the patches; any other is that of the nearest patch.

    A step lands on kinks, where differences are false, so each patch lies a little way off.
    """

    def __init__(self, function: Function, at: Sample, old: Bundle | None = None, reach: float = 0.0) -> None:
        """`old` is that of a like function, whose minimum lay within `reach` of this one's."""
        self.function, self.patches = replace(function, terms=None), list[Patch]()
        self.weights = np.zeros((0, len(at.values)))  # of each patch and column in the Lagrangian
        self._shapes: list[Array] = [] if old is None else old._shapes  # Hessians that were measured, newest first
        self._draws = 0
        if function.noise.is_stale(at.f):
            function.measure_noise(at)
        self.slope: float = old.slope if old else float(function.noise.slope[: len(at.values)].max()) or 1.0
        self._bend: float = old._bend if old else self.slope
        self.errors = self._noise_at(at)
        for heading in [] if old is None else old.headings:
            self.add(at, heading, reach)
        if not self.patches:
            self.add(at, reach=reach)
        self.headings: list[Array] = []  # from the iterate into each piece that has weight

    @property
    def width(self) -> float:
        least = (largest(self.errors) / max(self._bend, self.slope, TINY)) ** 0.5
        return max(float(np.clip(FINE_WIDTH, least, CURVATURE_WIDTH * least)), 16 * self.function.grain, 1e-9)

    def _noise_at(self, at: Sample) -> Array:
        return self.function.noise.level(at.values, self.slope * (norm(at.x) + 1e-3))

    def add(self, at: Sample, heading: Array | None = None, reach: float = 0.0) -> bool:
        """Take a patch next to `at`, or `reach` from it along `heading`; say whether one could be had."""
        self.errors = self._noise_at(at)
        for attempt in range(ATTEMPTS):
            wish = self._irregular(len(at.x))
            if heading is not None:
                wish = heading / max(norm(heading), TINY) + 0.1 * 2**attempt * wish
            move = nearest_step(self.function.region, at.x, max(CLEARANCE * self.width * 2**attempt, reach) * wish)
            anchor = self.function.sample(at.x + move)
            if not anchor.failed and (patch := self._fitted(anchor, is_last=attempt == ATTEMPTS - 1)) is not None:
                self.patches.append(patch)
                self.weights = np.concatenate([self.weights, np.zeros((1, len(at.values)))])
                return True
        return False

    def _irregular(self, n: int) -> Array:
        """A new direction each time, with no entry near 0."""
        self._draws += 1
        angles = (self._draws * GOLDEN * np.sqrt(np.arange(2.0, n + 2)) * 7.3) % 1 - 0.5
        return (direction := angles + 0.3 * np.sign(angles)) / norm(direction)

    def _fitted(self, anchor: Sample, is_last: bool) -> Patch | None:
        """One more call shows whether the stencil crosses a kink, and which known curvature fits, if any."""
        function, n = self.function, len(anchor.x)
        stencil = Stencil.take(function, anchor, even_steps(function.region, anchor.x, self.width), self.errors)
        shapes = self._shapes or [np.zeros((len(anchor.values), n, n))]
        if not len(stencil.steps):
            return Patch(stencil, shapes[0]) if stencil.complete else None
        mix = np.abs(self._irregular(len(stencil.steps)))
        move = -2 * mix @ stencil.steps
        if function.region.room(anchor.x, move) < 1:
            move = 2 * mix @ stencil.steps / mix.sum() * (1 if len(mix) == 1 else 0.999)
        check = function.sample(anchor.x + move)
        move = check.x - anchor.x
        spread = np.abs(move @ stencil.dual)
        noise = 3 * self.errors * (2 + norm(spread) + spread.sum())

        def misfit(patch: Patch) -> float:
            bend = np.abs(quadratic_forms(patch.hessians, move[None])[0]) + spread @ np.abs(
                quadratic_forms(patch.hessians, stencil.steps)
            )
            return largest((check.values - patch.at(check.x)[0]) / (noise + 0.5 * MISFIT * bend))

        best = min((Patch(stencil, shape) for shape in shapes), key=misfit)
        slope = largest(best.derivatives.gradients)
        if not misfit(best) <= 1:
            # A kink changes slopes by their own size; curvature, by the width's share of it.
            error = largest(check.values - best.at(check.x)[0])
            if not (is_last or error <= 0.01 * slope * norm(move) / n**0.5 + 30 * self._bend * (move @ move)):
                return None
            best = Patch(stencil, stencil.with_mixed(stencil.with_diagonal(best.hessians)))
            if not (is_last or misfit(best) <= 2):
                return None
            self._shapes = [best.hessians, *self._shapes][: n + 2]
            self._bend = max(largest(shape) for shape in self._shapes)
        self.slope = max(slope, 0.5 * self.slope)
        return best

    def columns_at(self, z: Array) -> Array:
        """The values of each patch."""
        return np.array([patch.at(z)[0] for patch in self.patches])

    def pieces_at(self, trial: Sample) -> Array:
        """The values of the last model's pieces, with their own curvature."""
        return self.columns_at(trial.x)[: len(self._excess), 0] - 2 * np.maximum(self._excess[:, 0], 0)

    def lagrangian(self, points: Array) -> Array:
        """With the multipliers of the last step, it is smooth. It takes no call."""
        return np.array([(self.weights * self.columns_at(z)).sum() for z in points])

    def explains(self, sample: Sample, allowed: Array) -> bool:
        """Whether the model has the piece on which `sample` lies."""
        values = self.columns_at(sample.x)
        misses = np.where(self.function.noise.kinked(len(allowed)), np.abs(values - sample.values).min(axis=0), 0)
        own = np.abs(values[self._nearest(sample.x)] - sample.values) * ~self.function.noise.kinked(len(allowed))
        return bool((misses + own <= allowed + 10 * self.errors).all())

    def _nearest(self, z: Array) -> int:
        return int(np.argmin([patch.distance(z) for patch in self.patches]))

    def model(self, at: Sample, h: Array) -> Model:
        values, gradients = map(np.array, zip(*(patch.at(at.x) for patch in self.patches)))
        self._gradients, self._excess, self._z = gradients, values - at.values, at.x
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
        self.headings = [self._heading(i) for i in np.flatnonzero(weights.any(axis=1)).tolist()]

    def gradient(self) -> Array:
        """Of the Lagrangian, at the point of the last model."""
        return np.einsum("pk,pkn->n", self.weights[: len(self._gradients)], self._gradients)

    def hessian(self) -> Array:
        if not self.weights.any():
            return self.patches[-1].hessians[0]
        return np.sum([np.tensordot(w, p.hessians, 1) for w, p in zip(self.weights, self.patches) if w.any()], axis=0)

    def _heading(self, i: int) -> Array:
        """A direction in which patch `i` rises above the others that have weight."""
        slopes = self.weights.sum(axis=0) @ self._gradients
        lead = slopes[i] - self.gradient()
        rows = slopes[self.weights.any(axis=1)] - slopes[i]
        rows = rows[row_norms(rows) > 1e-3 * max(norm(lead), TINY)]
        if not len(rows) or not norm(lead):
            return self.patches[i].stencil.centre.x - self._z
        lead, everywhere = lead / norm(lead), Polytope.everywhere(len(lead))
        if (rows @ lead < -0.1 * row_norms(rows) / len(lead) ** 0.5).all():
            return lead
        inside = replace(everywhere, a=rows, b=-0.3 * row_norms(rows) / len(lead) ** 0.5).project(lead)
        return lead if inside is None else inside

    def doubt(self) -> float:
        """How far the patches that have weight are seen to lie above the function."""
        return float((self.weights[: len(self._excess)] * np.maximum(self._excess, 0)).sum())

    def reach(self) -> float:
        """The distance to the farthest patch that has weight."""
        return max(patch.distance(self._z) for patch, w in zip(self.patches, self.weights) if w.any())

    @property
    def closest(self) -> float:
        """Patches within this distance are as near as they can be taken."""
        return 2**ATTEMPTS * CLEARANCE * self.width

    def renew(self, at: Sample, reach: float) -> bool:
        """Replace the patches that have weight and lie beyond `reach`; say whether there were any."""
        active = np.flatnonzero(self.weights.any(axis=1))
        is_far = np.array([patch.distance(at.x) > max(reach, self.closest) for patch in self.patches])
        stale = [(i, heading) for i, heading in zip(active, self.headings) if is_far[i]]
        if not stale or not any([self.add(at, heading, 0.1 * reach) for _, heading in stale]):  # noqa: C419
            return False
        keep = np.ones(len(self.patches), bool)
        keep[[i for i, _ in stale]] = False
        self._keep(keep)
        return True

    def prune(self, at: Sample) -> None:
        """Drop the idle patches that a nearer one repeats, and the farthest if there are many."""
        distances = np.array([patch.distance(at.x) for patch in self.patches])
        gradients = np.array([patch.at(at.x)[1].ravel() for patch in self.patches])
        keep, is_idle = np.ones(len(distances), bool), self.weights.sum(axis=1) == 0
        order = np.argsort(distances, kind="stable")
        for rank, i in enumerate(order):
            nearer = order[:rank][keep[order[:rank]]]
            is_repeat = (row_norms(gradients[nearer] - gradients[i]) < 0.01 * norm(gradients[i])).any()
            keep[i] = not (is_repeat or (is_idle[i] and len(nearer) > 4 * len(at.x) + 4))
        self._keep(keep)

    def _keep(self, keep: Array) -> None:
        self.patches, self.weights = [p for p, kept in zip(self.patches, keep) if kept], self.weights[keep]
