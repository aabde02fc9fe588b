"""The patches that have been measured on the pieces of a response, and those of them that the next step heeds."""

from __future__ import annotations

import numpy as np

from ..._linalg import TINY, Array, norm
from ..._models.kinks import APPROACH, CLEARANCE, PATCHES
from ..._models.noise import CLEAR
from .follower import Solved
from .patch import Patch
from .patch_builder import PatchBuilder

TOL_FACTOR = 10.0  # by this factor an answer may be looser than wanted, as it takes a solve to tighten it
MEETING = 0.3  # two pieces whose gap changes by less than this share along a step do not meet there
BEARING = 3.0  # times the longest step: points so far off still place an edge


class PatchSet:
    """`active[0]` holds the centre, if any patch does. Within `near`, a measurement counts as local."""

    def __init__(self, builder: PatchBuilder, survey: Patch, near: float) -> None:
        self._builder, self.follower, self._near = builder, builder.follower, near
        self.has_kinks = False  # whether one has spoiled a step or a stencil
        self.patches, self.active = [survey], [survey]
        self.jump = 0.0  # the size of the last one that was met
        self._measured_at: Solved | None = None

    def centre_on(self, centre: Solved) -> None:
        """Put a patch that holds `centre` first."""
        self._centre = centre
        holders = self.holders(centre)
        if not holders and self._measured_at is not centre:
            self._measured_at = centre
            holders = [self.measure(centre, self.active[0])]
        first = next((patch for patch in self.active if patch in holders), holders[0] if holders else self.active[0])
        self.active = [first, *(patch for patch in self.active if patch is not first and patch.misfit is not None)]
        for patch in self.patches:
            if patch not in self.active:
                patch.forget_model()

    def has_other_pieces(self) -> bool:
        """Whether kinks have shown, if only as answers that a straight piece does not hold."""
        patch = self.active[0]
        return self.has_kinks or len(self.patches) > 1 or (patch.is_straight and patch.rejected > 0)

    def patch_at(self, point: Solved) -> Patch:
        """One that holds `point`: an active one, or else a known one, or else a new one."""
        holders = sorted(self.holders(point), key=lambda patch: patch not in self.active)
        return holders[0] if holders else self.measure(point, self.active[0])

    def holders(self, point: Solved) -> list[Patch]:
        """The patches on whose piece `point` lies, the nearest first."""
        for patch in self.patches:
            patch.gather(self._centre, self.has_kinks)
        return sorted((p for p in self.patches if point in p.members), key=lambda p: norm(p.anchor.x - point.x))

    def measure(self, at: Solved, guide: Patch, replaces: bool = False) -> Patch:
        """A new patch at `at`. It takes the place of those on its own piece, and, if it `replaces` it, of `guide`."""
        patch = self._builder.measure(at, guide, self._near / 2)
        self.has_kinks |= patch.anchor is not at
        patch.gather(self._centre, self.has_kinks)
        members = set(patch.members)
        old = [p for p in self.patches if p.misfit is None or (replaces and p is guide) or members.issuperset(p.seed)]
        self.active = list(dict.fromkeys(patch if other in old else other for other in self.active))
        kept = [other for other in self.patches if other not in old]
        kept.sort(key=lambda other: (other not in self.active, self.distance(other)))
        self.patches = [patch, *kept[: max(PATCHES * (len(at.x) + 1), len(self.active))]]
        return patch

    def distance(self, patch: Patch) -> float:
        """From the centre to where the slopes of `patch` are known. A flat piece has the same at all its points."""
        distance = norm(patch.anchor.x - self._centre.x)
        return norm(patch.members[0].x - self._centre.x) if self.is_flat(patch) else distance

    def is_flat(self, patch: Patch) -> bool:
        drift = patch.prior.bend * norm(patch.anchor.x - self._centre.x)
        return patch.misfit is not None and not patch.has_missed and drift <= self._near * patch.prior.slope

    def is_local(self, patch: Patch) -> bool:
        """Whether `patch` was measured at the centre, as well as it can be."""
        room = 2 * CLEARANCE * patch.width if len(self.active) > 1 else 0.0
        return self.is_tight(patch) and self.distance(patch) <= max(self._near, patch.reach, room)

    def is_tight(self, patch: Patch) -> bool:
        return patch.misfit is not None and patch.seed[-1].answer.tol <= TOL_FACTOR * self.follower.tolerance_for(0.0)

    def renew(self, patch: Patch, step: float, is_alone: bool) -> None:
        """Bring `patch` to the centre, or put the one that is found there in its place."""
        centre, is_flat = self._centre, self.is_flat(patch)
        at, is_first = centre, patch is self.active[0] and centre in patch.members
        if not (is_alone and centre in patch.members):  # stay on its own side of the kinks
            way = (patch.members[0] if is_flat else patch.anchor).x - centre.x
            distance = max(step, self._near / 2) if is_flat else APPROACH * norm(way)
            share = min(max(distance, CLEARANCE * self.follower.width(centre)) / max(norm(way), TINY), 0.5)
            closer = self.follower.at((centre.x + share * way)[None], patch.model)[0]
            at = centre if closer.failed or patch.misfit is None else closer
        known = [p for p in self.holders(at) if self.is_flat(p) and self.is_tight(p)]
        if is_first and known and not any(centre in p.members for p in known):  # it held the centre only by its doubt
            at, known = centre, []
        if not known or (patch in known and at is centre):
            self.measure(at, patch, replaces=at is centre or at in patch.members or not is_flat)
            known = self.patches[:1]
        if patch not in known:
            self.active = list(dict.fromkeys(known[0] if other is patch else other for other in self.active))

    def jumps_to(self, patch: Patch, trial: Solved) -> bool:
        """Whether the piece of `patch`, which holds `trial`, fails to meet the centre's on the way there."""
        here, there = -patch.miss(self._centre), self.active[0].miss(trial)
        gap = min(self.follower.size(here), self.follower.size(there))
        is_jump = self.follower.size(there - here) < MEETING * gap and gap > CLEAR * self.follower.error(trial)
        self.jump = gap if is_jump else self.jump
        return is_jump

    def is_beyond(self, point: Solved) -> bool:
        """Whether `point` has no answer, or lies across a jump."""
        if point.failed or not self.jump or any(point in patch.members for patch in self.active):
            return point.failed
        return min(self.follower.size(patch.miss(point)) for patch in self.active) > MEETING * self.jump

    def sides(self, radius: float) -> tuple[Array, Array]:
        """The offsets of the points that bear on a step within `radius`: on the centre's side, and beyond."""
        centre, reach = self._centre, BEARING * np.sqrt(len(self._centre.x)) * radius
        points = [centre, *(p for p in self.follower.points if 0 < norm(p.x - centre.x) <= reach)]
        offsets = np.array([point.x for point in points]) - centre.x
        is_beyond = np.array([False, *map(self.is_beyond, points[1:])])
        return offsets[~is_beyond], offsets[is_beyond]
