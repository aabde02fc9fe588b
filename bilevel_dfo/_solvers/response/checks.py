"""What must be measured before a modelled response that shows no gain is evidence that there is none."""

from __future__ import annotations

import numpy as np

from ..._linalg import TINY, norm
from ..._models.edges import soundings
from ..._models.stencil import even_steps
from .composite import Composite
from .follower import HandedFollower, Solved
from .patch import Patch
from .patch_set import Atlas
from .proposal import REACH, Proposal, Proposer

EDGE_REACH = 3e-3  # in units: over this distance an edge or a kink bends by less than the usual final radius
DIP = 0.1  # of the rise that a model predicts: a point that is lower by more lies on a piece that it lacks
BISECTIONS = 6  # on the way from one piece to another, for the first between them


class Scrutiny:
    """Of one centre. Each check does nothing once it has been passed."""

    def __init__(self, follower: HandedFollower, atlas: Atlas, proposer: Proposer, final: float) -> None:
        self._follower, self._atlas, self._proposer, self._final = follower, atlas, proposer, final
        self._region, self._has_looked = follower.problem.leader, False
        self._bases: set[Patch] = set()

    def refine(self, proposal: Proposal) -> bool:
        """Measure the response's curvature if the evidence rests on it, or on a stencil that noise has widened."""
        patches = [patch for patch in proposal.binding if not (patch.refinement or patch.is_straight)]
        if any(patch.is_wide for patch in patches):
            is_needed = proposal.evidence.gain > proposal.evidence.tolerance
        else:
            is_needed = bool(patches) and not self._proposer.is_held_by_fu(proposal)
        for patch in patches if is_needed else ():
            patch.refine(is_alone=len(proposal.binding) == 1 and not self._proposer.close(proposal.edges))
        return is_needed

    def look_round(self, proposal: Proposal) -> list[Solved]:
        """If the response has kinks, check the model as far out as its evidence reaches. Try any piece that dips."""
        if self._has_looked or not self._atlas.has_other_pieces():
            return []
        self._has_looked, composite, centre = True, proposal.composite, proposal.composite.centre
        steps = even_steps(self._region, centre.x, max(REACH, 3 * proposal.binding[0].width))
        moves = [*steps, *-steps]
        if len(proposal.binding) > 2:  # where three pieces meet, more may
            moves += [*EDGE_REACH * composite.ridges(proposal.binding, self._region)]
        xs = [x for move in moves if (x := self._region.project(centre.x + move)) is not None]
        points = self._follower.at(np.array(xs).reshape(-1, len(centre.x)), proposal.binding[0].model)
        tried: set[Patch] = set(proposal.binding)
        for point in list(points):
            expected = composite.values(point.x[None])[0, 0]
            dips = point.f < expected - DIP * abs(expected - centre.f) - 10 * proposal.evidence.error
            if dips and (patch := self._atlas.patch_at(point)) not in tried:
                tried.add(patch)
                step = self._proposer.propose(Composite([patch], point), [], REACH, REACH / 10).step
                points += self._follower.at((point.x + step.move)[None], patch.model)
        return points

    def next_base(self, proposal: Proposal) -> list[Patch]:
        """Where kinks bend both ways: a piece to go on from, with the others but those that hide a way down on it."""
        touching = self._atlas.touching() if len(proposal.binding) > 1 or self._bases else []
        for base in touching:
            patches = proposal.composite.below(base, touching)
            if base not in self._bases and not set(patches).issuperset(touching if self._bases else proposal.binding):
                self._bases.add(base)
                return patches
        return []

    def next_to(self, base: Patch, proposal: Proposal, trial: Solved, patch: Patch) -> Patch:
        """From `trial` on `patch`, back to the piece of `base`: the first new patch that is below `base` there."""
        atlas, x, found = self._atlas, proposal.composite.centre.x, patch
        way, low, high, t = base.anchor.x - x, 0.0, 1.0, 1.0
        start = x + way * min(1.0, norm(trial.x - x) / max(norm(way), TINY))
        for _ in range(BISECTIONS):
            if found not in atlas.active and found in proposal.composite.below(base, [found]):
                return found
            low, high = (t, high) if found in atlas.active else (low, t)
            t = (low + high) / 2
            if (point := self._follower.at((start + t * (trial.x - start))[None], base.model)[0]).failed:
                break
            found = atlas.patch_at(point)
        return patch

    def sound(self, proposal: Proposal, radius: float) -> list[Solved]:
        """Solve where the edges that the evidence rests on are still in doubt."""
        if not (edges := [edge for edge in proposal.edges if edge.side <= EDGE_REACH]):
            return []
        x = proposal.composite.centre.x
        room, sides = self._region.scaled(np.ones(len(x)), x), self._atlas.sides(max(radius, EDGE_REACH))
        moves = np.array(soundings(edges, *sides, room, EDGE_REACH, 3 * self._final)).reshape(-1, len(x))
        return self._follower.at(x + moves, self._atlas.active[0].model)
