"""Patches: stencils on single smooth pieces of a response, with the other answers that lie on them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._linalg import Array, largest, norm, row_norms
from ..._models.noise import CLEAR
from ..._models.response import Prior, ResponseModel, likeliest, model_size, on_one_piece, without_idle
from ..._models.stencil import even_steps
from ..._subproblem.directions import second_factors
from .follower import NARROWING, SKETCH, Solved, SolverFollower

STRAIGHT_PIECE = 1e-2  # a bend per unit, relative to the slope: a piece that bends less is straight
REPEATED = 1e-12  # relative; two values that differ by less are the same but for rounding
REAL_BEND = (1, 0.1, 0.01)  # of the bend of a wide or a straight stencil, what may be real: the rest is noise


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
    has_missed: bool = False  # it is straight, yet has missed fu at an answer that it holds
    members: list[Solved] = field(default_factory=list)  # the nearest to the centre first
    rejected: int = 0  # the number of answers that were found to lie on other pieces
    _likely: Prior | None = None  # under which the members were chosen
    _state: tuple = ()  # what the members were chosen from

    @property
    def anchor(self) -> Solved:
        return self.seed[0]

    @property
    def is_wide(self) -> bool:
        return self.follower.is_wide(self.width)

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
