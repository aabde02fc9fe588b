"""The real upper level at modelled answers. Minimising it takes calls of `fu`, and no solve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._linalg import Array, padded
from ..._models.function import Function
from ..._models.noise import SIGNIFICANT, Noise
from ..._models.stencil import BATCH_ENTRIES
from ..._models.terms import Composition
from ..._subproblem.merit import Merit
from ..._subproblem.polytope import Polytope
from .follower import Solved
from .patch import Patch

MAGNIFIED = 1e6  # times the error of an answer: a model from a narrow stencil magnifies it so much over a unit
LEEWAY = 0.1  # of the violation that success allows: the most that is put down to that


class Composite:
    """On the first patch, which holds the centre, x -> [fu, constraints](x, model(x)).

    With more patches it is the highest of these. As in a bundle method, each of the others is shifted to lie below the
    first at the centre, by as much as it misses it there.
    """

    def __init__(self, patches: Sequence[Patch], centre: Solved, is_linear: bool = False) -> None:
        """`is_linear` leaves out the response's curvature."""
        follower = patches[0].follower
        self._follower, self._problem, self.centre = follower, follower.problem, centre
        self._is_linear = is_linear
        rows = [self.rows(patch, centre.x[None])[0] for patch in patches]
        kept = [i for i, row in enumerate(rows) if not i or np.isfinite(row[0])]
        self.patches, gaps = [patches[i] for i in kept], np.array(rows)[kept] - rows[0]
        # If no patch holds the centre, a piece is missing there, and leaving that piece may gain as much as it adds.
        self.shortfall = 0.0 if centre in patches[0].members else max(centre.f - rows[0][0], 0.0)
        # A straight patch is fitted at its anchor, so it may miss fu at a centre that it holds.
        self.misses = {p: abs(r[0] - centre.f) for p, r in zip(patches, rows) if p.is_straight and centre in p.members}
        is_equality = self._problem.upper.sides()[1]
        self.errors = follower.sensitivity(centre, follower.errors_like(centre))
        margins = [(SIGNIFICANT * self.errors[1:] - self._leeway(patch)) * ~is_equality for patch in self.patches]
        self._shifts = padded(np.array(margins), before=1) - np.nan_to_num(gaps + np.abs(gaps))
        self._shifts[1:, 1:][:, is_equality] = -np.inf  # an equality has no highest piece

    def _leeway(self, patch: Patch) -> Array:
        """A constraint may have no slack on a whole piece. There the model's own rounding must not break it."""
        most = LEEWAY * self._problem.upper.allowed_violation()
        is_level = (np.abs([point.values[1:] for point in patch.members or patch.seed]) <= most).all(axis=0)
        return is_level * np.minimum(np.maximum(MAGNIFIED * self.errors[1:], 2 * self.centre.values[1:]), most)

    def bend(self, patch: Patch, merit: Merit) -> float:
        """The curvature that the merit owes to that of the response on `patch`."""
        if patch.misfit is None:
            return 0.0
        return merit.noise(self._follower.sensitivity(self.centre, patch.misfit[None])) / patch.width**2

    def rows(self, patch: Patch, xs: Array, with_entries: bool = False) -> Array:
        solves = self._follower.solves
        parts = np.array_split(xs, 1 + len(xs) * solves.nl // BATCH_ENTRIES)
        return np.concatenate(
            [solves.values(self._problem.to_user(p), patch.model(p, self._is_linear), with_entries) for p in parts]
        )

    def pieces(self, xs: Array) -> Array:
        """Of shape (patches, points, values)."""
        return np.array([self.rows(patch, xs) for patch in self.patches]) + self._shifts[:, None]

    def values(self, xs: Array, with_entries: bool = False) -> Array:
        if with_entries and len(self.patches) == 1:
            table = self.rows(self.patches[0], xs, with_entries)
            table[:, : len(self.errors)] += self._shifts[0]
            return table
        pieces = self.pieces(xs)
        highest = pieces.max(axis=0)
        return np.column_stack([0 * highest[:, 0], highest[:, 1:], pieces[:, :, 0].T]) if with_entries else highest

    def function(self, region: Polytope, noise: Noise) -> Function:
        """The pieces are declared to the search: the patches if there are several, else the `Terms` of `fu`."""
        count, problem = len(self.patches), self._problem
        form = Composition(len(self.errors) - 1, maximum=count) if count > 1 else problem.upper.composition
        return problem.posed(slice(None), self.values, region, noise, form)

    def binding(self, x: Array, slack: float, merit: Merit) -> list[Patch]:
        """The patches that come within `slack` of the highest at `x`, or of a violation that is worth as much."""
        table = self.pieces(x[None])[:, 0]
        binds = table[:, 0] >= table[:, 0].max() - slack
        if merit.weights is not None:
            binds |= (merit.penalty * merit.weights * table[:, 1:] >= -slack).any(axis=1) & (merit.penalty > 0)
        return [patch for patch, is_binding in zip(self.patches, binds) if is_binding] or self.patches[:1]
