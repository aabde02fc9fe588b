"""Where a rival answer of the follower takes over, the reduced function jumps. The leader's model ends there."""

from __future__ import annotations

import numpy as np

from ..._linalg import Array, norm
from ..._models.noise import CLEAR
from ..._subproblem.directions import nearest_step
from ..._subproblem.merit import Merit
from ..._subproblem.polytope import Polytope
from .branches import Branches, Point
from .follower import LowerSolution
from .sensitivity import Sensitivity

CORRECTIONS = 3  # each squares the distance by which a step has crossed a curved tie
OFF_TIE = 1e-9  # in units: how far from a tie a step aims, so that rounding cannot change the answer
OVERSHOOT = 1.01  # times the way back, since the slope is that of the iterate


class Ties:
    """Each is a constraint on x: the rival's lower value must not fall below that of the answer."""

    def __init__(self, branches: Branches) -> None:
        self._branches, self._matter = branches, False
        self._at: Point | None = None
        self._rows: list[tuple[LowerSolution, Array, float]] = []

    def rows(self, at: Point) -> list[tuple[LowerSolution, Array, float]]:
        """Each rival, the gradient in x of the answer's lead over it, and the lead; once one has done harm."""
        if self._matter and at.rivals and (self._at is None or norm(self._at.x - at.x) > 0):
            slopes = [Sensitivity(self._branches.follower, a).value_slope() for a in (at.response, *at.rivals)]
            self._rows = [(r, slope - slopes[0], r.f - at.response.f) for r, slope in zip(at.rivals, slopes[1:])]
            self._at = at
        return self._rows if self._matter and at.rivals else []

    def region(self, at: Point) -> Polytope:
        """The leader's, within the ties."""
        rows = self.rows(at)
        a = np.array([-slope for _, slope, _ in rows]).reshape(len(rows), len(at.x))
        leads = np.array([max(lead - OFF_TIE * norm(slope), 0) for _, slope, lead in rows])
        return self._branches.problem.leader.cut(a, leads + a @ at.x)

    def notice(self, origin: Point, trial: Point, merit: Merit) -> bool:
        """Whether `trial` is the first at which a rival has done harm. From then on ties are heeded."""
        is_first = not self._matter and _is_harmed(origin, trial, merit)
        self._matter |= is_first
        return is_first

    def kept(self, origin: Point, trial: Point, merit: Merit, accuracy: float) -> Point:
        """`trial`; or, if a rival has taken over there to the leader's harm, the nearest point at which it has not."""
        for _ in range(CORRECTIONS):
            if not (_is_harmed(origin, trial, merit) and (own := trial.continuation) and (rows := self.rows(origin))):
                break
            slope = min(rows, key=lambda row: norm(row[0].y - trial.response.y))[1]
            lack = OVERSHOOT * (own.f - trial.response.f) + OFF_TIE * norm(slope)
            if lack >= norm(slope) * (norm(trial.x - origin.x) + CLEAR * OFF_TIE):  # the slope has missed this tie
                break
            x = trial.x + nearest_step(*self._branches.domain(trial), slope * lack / norm(slope) ** 2)
            trial = self._branches.move(origin, x, accuracy)
        return trial


def _is_harmed(origin: Point, trial: Point, merit: Merit) -> bool:
    own = trial.continuation
    is_overtaken = own is not None and own is not trial.response and own.exists
    return is_overtaken and (trial.failed or merit(trial.values) > merit(origin.values))
