"""Where the follower's conditions do not show its ties: of the answers at which fl is level, the leader's best."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._engine import FINAL_SHARE
from ..._linalg import PARALLEL, TINY, Array, largest, norm, null_space
from ..._models.function import Function
from ..._models.noise import CLEAR, NO_SLOPE, SIGNIFICANT
from ..._models.stencil import Stencil, even_steps
from ..._subproblem.directions import nearest_step
from ..._subproblem.polytope import Polytope
from ..._subproblem.stationarity import fit_multipliers
from ..local.goal import Goal, WarmStart
from ..local.solve import solve_locally
from .branches import Branches, Point

FAVOURITE_REACH = 10.0  # in units, for an fu that falls for ever in y
FAVOURITE_ACCURACY = 1e-8  # in units: it becomes part of the answer, of which the leader takes differences
SHORTEST_TIE = 1e-4  # in units: over less, the error of an answer at a smooth minimum would pass for a tie
EDGES = 3  # that a walk may meet, for each direction of the tie but one; the next answer starts where it ends
PAST_EDGE = 10.0  # widths between an edge and the stencil that measures its normal
BISECTIONS = 40  # which find the end of a tie to rounding


def best_of_tie(branches: Branches, point: Point) -> Point:
    """`point`, or a better one for the leader at which fl is as low."""
    answer, problem = point.response, branches.problem
    if point.failed or answer.warm is None:
        return point
    tie = Tie.at(branches.follower.function(answer.x), answer.y, answer.warm)
    upper = problem.in_y(problem.upper, problem.upper.new_noise(), answer.x)
    if np.array_equal(y := tie.walk(upper, answer.y), answer.y):
        return point
    moved = branches.judge([replace(answer, y=y, values=tie.lower.evaluate(y[None])[0])])[0]
    highest = answer.f + answer.value_error() + tie.error
    if moved.response.f > highest:  # the walk has left the tie, by the error of the slopes
        moved = branches.move(replace(point, rivals=()), answer.x, 0, y)
    is_better = moved.is_below(point, 0.0) and moved.response.f <= highest
    return replace(moved, rivals=point.rivals) if is_better else point


@dataclass(frozen=True)
class Tie:
    """The directions in which the follower's model is level. Real values of fl tell how far that holds."""

    lower: Function
    directions: Array  # columns
    error: float  # a rise of fl that counts as none
    slope_error: float  # of the model, and so the slope that fl may have along its directions

    @classmethod
    def at(cls, lower: Function, y: Array, warm: WarmStart) -> Tie:
        """No piece, constraint or face that holds the answer `y` has a slope along them, and there is no curvature."""
        model, region = warm.bundle or warm, lower.region
        slopes, faces = np.vstack([model.gradient(), model.weighted_slopes()]), region.faces(y)
        slope_error = CLEAR * largest(model.errors) / max(model.width, TINY) + NO_SLOPE * largest(slopes)
        pressed = faces[fit_multipliers(faces, slopes[0])[0] > slope_error]
        free = null_space(np.vstack([pressed, region.equalities[0]]), PARALLEL)
        is_here = not warm.offset  # a flat minimum's model was measured beside it, and rules out no direction
        _, sizes, rows = np.linalg.svd(is_here * np.vstack([slopes, model.width * model.hessian()]) @ free)
        error = CLEAR * lower.noise.level(lower.evaluate(y[None])[0], 1.0)[0] + NO_SLOPE * largest(slopes)
        return cls(lower, free @ rows[np.count_nonzero(sizes > slope_error) :].T, error, slope_error)

    @property
    def _shortest(self) -> float:
        """Over less, any minimum is level within the error."""
        return max(SHORTEST_TIE, SIGNIFICANT * self.error**0.5)

    def walk(self, upper: Function, y: Array) -> Array:
        """Kelley's cutting planes: head for the minimum of `upper`, and cut off each edge of the tie that is met."""
        if not self.directions.size:
            return y
        across, most = null_space(self.directions.T).T, EDGES * (self.directions.shape[1] - 1)
        plane = replace(Polytope.everywhere(len(y)), a_eq=across, b_eq=across @ y)
        region = upper.region.around(y, FAVOURITE_REACH) & plane
        goal = Goal(FAVOURITE_ACCURACY, FINAL_SHARE * FAVOURITE_ACCURACY, 1.0, confirm=False)
        for edges in range(most + 1):
            end = solve_locally(replace(upper, region=region), y, None, goal, None)
            if end is None or norm(way := end.best.x - y) < FAVOURITE_ACCURACY:
                break
            share = self._level_share(y, way) if edges or self._is_long_enough(y, way) else 0.0
            y = y + share * way
            if share == 1 or edges == most:
                break
            normal, slack = self._edge(region, y, way)
            if not normal @ way > self.slope_error * norm(way):  # it has met curvature, and no edge
                break
            region = region.cut(normal[None], normal @ y + slack)
        return y

    def _is_long_enough(self, y: Array, way: Array) -> bool:
        """Whether fl is level for the shortest length along `way`; or against it, since an edge may be near."""
        moves = np.outer([1, -1], self._shortest * way / norm(way))
        moves = moves[self.lower.region.room(y, moves) >= 1]
        return not len(moves) or any(self._is_level(y, move) for move in moves)

    def _level_share(self, y: Array, way: Array) -> float:
        low, high = float(self._is_level(y, way)), 1.0
        for _ in range(BISECTIONS * (low < high)):
            middle = (low + high) / 2
            low, high = (middle, high) if self._is_level(y, middle * way) else (low, middle)
        return low

    def _is_level(self, y: Array, move: Array) -> bool:
        """A line that is slightly off the tie rises slightly too, but evenly. No constraint may be broken further."""
        here, there = self.lower.sample(y), self.lower.sample(y + move)
        rises = there.values - np.append(here.f, np.maximum(here.values[1:], 0))
        if not (rises <= self.error + self.slope_error * norm(move)).all():
            return False
        return bool(rises[0] <= self.error or rises[0] <= self.error + 2 * (self.lower.sample(y + move / 2).f - here.f))

    def _edge(self, region: Polytope, y: Array, way: Array) -> tuple[Array, float]:
        """The slopes of fl just past the tie's end at `y`, and how far their plane lies below fl at `y`.

        The stencil keeps to `region`, and so crosses no edge that is known.
        """
        lower, reach = replace(self.lower, region=region), self._shortest
        if (beyond := lower.sample(y + nearest_step(region, y, reach * way / norm(way)))).failed:
            return 0 * y, 0.0
        stencil = Stencil.take(lower, beyond, even_steps(region, beyond.x, reach / PAST_EDGE), np.empty(0))
        normal = stencil.dual @ stencil.rises[:, 0]
        return normal, max(lower.sample(y).f - beyond.f + float(normal @ (beyond.x - y)), 0.0)
