"""Patches: stencils on single smooth pieces of a response, and how they are measured."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._linalg import TINY, Array, dual_basis, irregular, largest, norm, row_norms
from ..._models.noise import CLEAR, SIGNIFICANT
from ..._models.response import Prior, ResponseModel, likeliest, model_size, on_one_piece, without_idle
from ..._models.stencil import even_steps
from ..._subproblem.directions import second_factors
from ..._subproblem.polytope import Polytope
from .follower import SKETCH, WIDEST_PATCH, Predict, Solved, SolverFollower

NARROWING = 30.0  # of a stencil that met a kink. As many widths aside, it has a good chance of meeting none
GIVE = 4.0  # the same two factors for a stencil that noise has widened
SHARPEST = 30.0  # a bend per unit, relative to the slope: a stencil that bends more is taken to lie across a kink,
STRAIGHT_PIECE = 1e-2  # and a piece that bends less is straight
REPEATED = 1e-12  # relative; two values that differ by less are the same but for rounding
REAL_BEND = (1, 0.1, 0.01)  # of the bend of a wide or a straight stencil, what may be real: the rest is noise
ALIKE = 0.05  # relative; two misfits of noise seldom agree so well, and those of a bend agree far better
ATTEMPTS = 5  # at a stencil that meets no kink
SPREAD = 3.0  # the factor by which the bends of smooth stencils are seen to differ from place to place
WIDENED = 1.5  # the factor by which newly found noise must widen a stencil, for it to be taken again
RETRIES = -1.0, 0.1, -0.1  # multiples of a step that failed: other points in its direction, some short of an edge
CHECK = 0.7  # of the width: the distance of the point that shows a stencil's bend


@dataclass(eq=False)
class Patch:
    """A stencil, with all the answers that prove to lie on its piece."""

    follower: SolverFollower
    seed: list[Solved]  # the anchor first
    width: float
    prior: Prior
    misfit: Array | None  # of the stencil's plane at one more point; None for a first survey
    is_complete: bool  # no direction was lost to failed solves
    has_kinks: bool = False  # no stencil was found without one
    reach: float = 0.0  # how close to a given point noise and kinks let a stencil be
    refinement: int = 0  # the number of answers that measured its curvature
    members: list[Solved] = field(default_factory=list)  # the nearest to the centre first
    rejected: int = 0  # the number of answers that were found to lie on other pieces
    _likely: Prior | None = None  # under which the members were chosen
    _state: tuple = ()  # what the members were chosen from

    @property
    def anchor(self) -> Solved:
        return self.seed[0]

    @property
    def is_wide(self) -> bool:
        """Whether noise has made it much wider than it would be."""
        return self.width > NARROWING * self.follower.narrowest / GIVE

    @property
    def is_straight(self) -> bool:
        return self.misfit is not None and self.prior.bend <= STRAIGHT_PIECE * self.prior.slope

    @cached_property
    def model(self) -> ResponseModel:
        """Expanded round the centre; but a straight piece is best known at its anchor."""
        points = sorted(self.members, key=lambda point: self.is_straight and point is not self.anchor)
        slope = self.prior.slope + self.prior.bend * (norm(points[0].x - self.anchor.x) + self.width)
        samples = self.follower.samples(points)
        samples = samples if self.is_wide else without_idle(samples)  # rounding idles too
        prior = likeliest(samples, replace(self._likely or self.prior, slope=slope))
        return ResponseModel(samples, [point.answer.y for point in points], prior)

    def forget_model(self) -> None:
        vars(self).pop("model", None)

    def miss(self, point: Solved) -> Array:
        """By how much the answer at `point` is above the model."""
        return point.answer.y - self.model(point.x[None])[0]

    def is_level_with(self, point: Solved) -> bool:
        """Whether fu has that value all over a wide stencil, as a count of errors may. Its steps are then no noise."""
        return self.is_wide and len(self.seed) > 1 and all(other.f == point.f for other in self.seed)

    def gather(self, centre: Solved, heeds_bounds: bool) -> None:
        """Bring the members up to date with the answers that are known, for use near `centre`."""
        state = (self.follower.error(self.anchor), centre, self.follower.solves.count, heeds_bounds)
        if state == self._state:
            return
        limit, seed = model_size(len(centre.x)) + self.refinement, set(self.seed)
        others = [point for point in self.follower.points if not point.failed and point not in seed]
        xs = np.array([point.x for point in others]).reshape(-1, len(centre.x))
        order = np.argsort(np.minimum(row_norms(xs - centre.x), row_norms(xs - self.anchor.x)), kind="stable")
        asked = [centre, *others[-1:]]  # the latest is a trial point
        pool = list(dict.fromkeys([*(others[i] for i in order[: 2 * limit]), *others[-1:]]))
        pool = self.seed + (self._with_same_bounds(pool) if heeds_bounds and pool else pool)
        samples = self.follower.samples(pool)
        shares = REAL_BEND if self.misfit is not None and (self.is_wide or self.is_straight) else (1,)
        priors = [replace(self.prior, bend=share * self.prior.bend) for share in shares]
        splits = {prior: on_one_piece(samples, len(seed), prior) for prior in priors}
        likely = min(splits, key=lambda prior: splits[prior][1])
        found = [pool[i] for i in splits[likely][0]]
        members = found[:limit] + [point for point in found[limit:] if point in asked]
        members.sort(key=lambda point: norm(point.x - centre.x))
        if members != self.members or state[:1] != self._state[:1] or likely != (self._likely or self.prior):
            self.forget_model()
        self.members, self.rejected, self._state, self._likely = members, len(pool) - len(found), state, likely

    def _with_same_bounds(self, points: list[Solved]) -> list[Solved]:
        """Those of `points` whose answers have the same entries on a bound as the stencil's.

        Zero is a bound, and so is an extreme value that an entry repeats. This tells curved pieces apart long before
        their misfit does. But a long answer has so many kinks that these are best taken for a bend.
        """
        if self.misfit is None or self.is_straight or self.follower.solves.nl > SKETCH:
            return points
        ys = np.array([point.sketch for point in self.seed + points])
        same, noise = REPEATED * largest(ys), CLEAR * max(map(self.follower.error, self.seed))
        same += noise * (noise < STRAIGHT_PIECE**2 * self.prior.slope * self.width)  # more hides which entries move
        own, others = np.split(ys, [len(self.seed)])
        is_at = np.abs(others[:, None] - [ys.min(axis=0), ys.max(axis=0), 0 * ys[0]]) <= same
        is_on_bound = (is_at & (is_at.sum(axis=0) > [[1], [1], [0]])).any(axis=1)
        differs = np.where(np.ptp(own, axis=0) <= same, np.abs(others - own[0]) > same, is_on_bound)
        return [point for point, is_other in zip(points, differs.any(axis=1)) if not is_other]

    def refine(self, is_alone: bool) -> None:
        """Measure the curvature at the anchor, which a stencil takes for a part of the slope.

        Under noise only that along each step can be had. Next to other pieces the points must stay as close.
        """
        x, region = self.anchor.x, self.follower.problem.leader
        steps = even_steps(region, x, self.width * (NARROWING if is_alone and not self.is_wide else 1))
        seconds = second_factors(region, x, steps, 0.5) * steps
        i, j = np.triu_indices(0 if self.is_wide else len(steps), 1)
        moves = np.concatenate([steps, seconds, steps[i] + steps[j]])
        self.refinement = 1 + len(self.follower.at(x + moves, self.model))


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
        x, y, slope = anchor.x, anchor.answer.y, self.follower.samples(seed).slope
        steps = np.array([point.x - x for point in seed[1:]]).reshape(-1, len(x))
        weights = irregular(len(steps))
        backward = second_factors(self._region, x, steps, 1.0)[:, 0] * weights / norm(weights)
        for move in CHECK * np.array([backward, weights / weights.sum()]) @ steps if len(steps) else ():
            check = self.follower.at((x + min(1.0, float(self._region.room(x, move))) * move)[None], predict)[0]
            if not check.failed:
                shares = (check.x - x) @ dual_basis(steps)
                plane = sum(share * (point.answer.y - y) for share, point in zip(shares, seed[1:]))
                misfit = check.answer.y - y - plane
                prior = Prior(slope, self.follower.size(misfit) / width**2)
                return Patch(self.follower, [*seed, check], width, prior, misfit, is_complete)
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
