"""Measures patches: it seeks a stencil that meets no kink, and learns the noise from those that seem to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._linalg import TINY, dual_basis, irregular, norm
from ..._models.kinks import ATTEMPTS
from ..._models.noise import SIGNIFICANT
from ..._models.response import Prior
from ..._models.stencil import even_steps
from ..._subproblem.directions import second_factors
from ..._subproblem.polytope import Polytope
from .follower import GIVE, NARROWING, WIDEST_PATCH, Predict, Solved, SolverFollower
from .patch import Patch

SHARPEST = 30.0  # a bend per unit, relative to the slope: a stencil that bends more is taken to lie across a kink
ALIKE = 0.05  # relative; two misfits of noise seldom agree so well, and those of a bend agree far better
SPREAD = 3.0  # the factor by which the bends of smooth stencils are seen to differ from place to place
WIDENED = 1.5  # the factor by which newly found noise must widen a stencil, for it to be taken again
RETRIES = -1.0, 0.1, -0.1  # multiples of a step that failed: other points in its direction, some short of an edge
CHECK = 0.7  # of the width: the distance of the point that shows a stencil's bend


class PatchBuilder:
    def __init__(self, follower: SolverFollower, rng: np.random.Generator) -> None:
        self.follower, self._rng = follower, rng
        self._sharpest = 0.0  # the largest bend that proved to be no kink, relative to the slope

    @property
    def _region(self) -> Polytope:
        return self.follower.problem.leader

    def survey(self, seed: list[Solved]) -> Patch:
        """From a first, wide stencil."""
        follower, width = self.follower, max(norm(point.x - seed[0].x) for point in seed)
        seed[0] = follower.calibrate(seed)
        slope = follower.samples(seed).slope
        follower.slope = max(follower.slope, slope)
        follower.bend = max(follower.slope, TINY)
        return Patch(follower, seed, width, Prior(slope, slope), None, False)

    def measure(self, near: Solved, guide: Patch, reach: float) -> Patch:
        """A patch at `near`; or, if a kink runs through that point, about `reach` from it. `guide` predicts."""
        follower = self.follower
        if guide.misfit is None or guide.width > follower.narrowest:
            follower.note_bend(guide.model.prior.bend, guide.prior.slope)
        if not follower.is_probed:
            follower.probe(near)
        while True:
            patch, is_smooth = self._smoothest(near, guide, reach)
            assert patch.misfit is not None
            # Roughness wherever one looks is noise, unless noise has made the stencil so wide that it may be kinks.
            patch.has_kinks = not is_smooth and patch.is_wide
            if patch.is_straight or not (is_smooth or patch.is_wide):
                follower.note_error(patch.misfit, 0.0 if is_smooth else patch.seed[-1].answer.tol)
            if is_smooth or patch.is_wide or follower.width(near) <= WIDENED * max(patch.width, follower.narrowest):
                return patch

    def _smoothest(self, near: Solved, guide: Patch, reach: float) -> tuple[Patch, bool]:
        """After a misfit the stencil is widened if noise explains that, and else narrowed or moved aside."""
        follower, tried = self.follower, []
        width = usual = follower.width(near)
        anchor = near
        for _ in range(ATTEMPTS):
            tried.append(patch := self._checked(anchor, width, _through(anchor, guide)))
            patch.reach, bend = usual + 2 * norm(anchor.x - near.x), patch.prior.bend
            if any(_bend_alike(patch, other) for other in tried[:-1]):  # neither a kink nor noise repeats itself aside
                self._sharpest = max(self._sharpest, bend / max(follower.slope, patch.prior.slope, TINY))
            if self._is_smooth(patch):
                if patch.is_wide:  # its misfit is mostly noise
                    patch.prior = replace(patch.prior, bend=min(bend, SPREAD * follower.bend))
                return patch, True
            follower.probe(patch.seed[-1])
            narrow = follower.width(near, NARROWING)
            if follower.width(near) > WIDENED * usual:
                width = usual = follower.width(near)
            elif patch.is_wide and width == usual:
                width /= GIVE
            elif not guide.is_straight and narrow < width / GIVE:
                width = narrow
            else:
                distance = GIVE * usual if patch.is_wide else max(reach, NARROWING * width)
                anchor = self._beside(near, min(distance, WIDEST_PATCH), guide.model)
        return min(tried, key=lambda patch: patch.prior.bend * patch.width**2), False

    def _is_smooth(self, patch: Patch) -> bool:
        """A wide stencil has the width at which the usual bend just shows above the noise."""
        follower = self.follower
        noise = SIGNIFICANT * np.sqrt(len(patch.seed)) * follower.error(patch.seed[-1]) / patch.width**2
        slope = max(follower.slope, patch.prior.slope)
        usual = SPREAD * follower.bend if patch.is_wide else SHARPEST * slope
        return patch.prior.bend <= max(usual, SPREAD * self._sharpest * slope) + noise

    def _beside(self, point: Solved, distance: float, predict: Predict) -> Solved:
        direction = self._rng.normal(size=len(point.x))
        x = self._region.project(point.x + distance * direction / norm(direction))
        return point if x is None or (moved := self.follower.at(x[None], predict)[0]).failed else moved

    def _stencil(self, anchor: Solved, width: float, predict: Predict | None) -> tuple[list[Solved], bool]:
        x, steps = anchor.x, even_steps(self._region, anchor.x, width)
        points = self.follower.at(x + steps, predict)
        for factor in RETRIES:
            has_room = self._region.room(x, factor * steps) >= 1
            lost = [i for i, point in enumerate(points) if point.failed and has_room[i]]
            for i, point in zip(lost, self.follower.at(x + factor * steps[lost], predict)):
                points[i] = point
        good = [point for point in points if not point.failed and (point.x != x).any()]
        return [anchor, *good], len(good) == len(points)

    def _checked(self, anchor: Solved, width: float, predict: Predict) -> Patch:
        """A stencil, with the bend that one more point shows, in none of its directions."""
        seed, is_complete = self._stencil(anchor, width, predict)
        x, y = anchor.x, anchor.answer.y
        steps = np.array([point.x - x for point in seed[1:]]).reshape(-1, len(x))
        weights = irregular(len(steps))
        backward = second_factors(self._region, x, steps, 1.0)[:, 0] * weights / norm(weights)
        for move in CHECK * np.array([backward, weights / weights.sum()]) @ steps if len(steps) else ():
            check = self.follower.at((x + min(1.0, float(self._region.room(x, move))) * move)[None], predict)[0]
            if not check.failed:
                shares = (check.x - x) @ dual_basis(steps)
                plane = sum(share * (point.answer.y - y) for share, point in zip(shares, seed[1:]))
                misfit = check.answer.y - y - plane
                self.follower.weigh(seed, misfit)
                prior = Prior(self.follower.samples(seed).slope, self.follower.size(misfit) / width**2)
                return Patch(self.follower, [*seed, check], width, prior, misfit, is_complete)
        slope = self.follower.samples(seed).slope
        prior = Prior(slope, min(self.follower.bend, slope))
        return Patch(self.follower, seed, width, prior, 0 * y, is_complete and not len(steps))


def _through(anchor: Solved, guide: Patch) -> Predict:
    """The model of `guide`, moved to agree with the answer at `anchor`."""
    return lambda xs: guide.model(xs) + guide.miss(anchor)


def _bend_alike(one: Patch, other: Patch) -> bool:
    """Whether two narrow stencils at different places have the same misfit, for their widths and slopes."""
    if one.misfit is None or other.misfit is None or one.anchor is other.anchor or one.is_wide:
        return False
    first, second = one.misfit * other.width**2 * other.prior.slope, other.misfit * one.width**2 * one.prior.slope
    return norm(first - second) < ALIKE * norm(first)
