"""Where the follower's conditions do not show its ties: of the answers at which fl is level, the leader's best."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._engine import FINAL_SHARE
from ..._linalg import PARALLEL, TINY, Array, largest, norm, null_space
from ..._models.noise import CLEAR, NO_SLOPE, SIGNIFICANT
from ..._subproblem.polytope import Polytope
from ..._subproblem.stationarity import fit_multipliers
from ..local.goal import Goal, WarmStart
from ..local.solve import solve_locally
from .branches import Branches, Point

FAVOURITE_REACH = 10.0  # in units, for an fu that falls for ever in y
FAVOURITE_ACCURACY = 1e-8  # in units: it becomes part of the answer, of which the leader takes differences
SHORTEST_TIE = 1e-4  # in units: over less, the error of an answer at a smooth minimum would pass for a tie
BISECTIONS = 40  # which find the end of a tie to rounding


def best_of_tie(branches: Branches, point: Point) -> Point:
    """`point`, or a better one for the leader at which fl is as low. It lies on one line from there."""
    answer, problem = point.response, branches.problem
    if point.failed or answer.warm is None:
        return point
    region = problem.follower_region(answer.x)
    level, slope_error = _level_directions(answer.warm, region, answer.y)
    if not level.size or not (way := _favourite(branches, point, level) - answer.y).any():
        return point
    y = answer.y + _tied_share(branches, point, way, slope_error) * way
    moved = branches.judge([replace(answer, y=y, values=problem.lower_at(answer.x, y[None])[0])])[0]
    if moved.response.f > answer.f + answer.value_error():  # the line has left the tie, by the error of the slopes
        moved = branches.move(replace(point, rivals=()), answer.x, 0, y)
    is_better = moved.is_below(point, 0.0) and moved.response.f <= answer.f + answer.gap()
    return replace(moved, rivals=point.rivals) if is_better else point


def _level_directions(warm: WarmStart, region: Polytope, y: Array) -> tuple[Array, float]:
    """Columns along which the follower's model has no slope on any piece, and no curvature; and a slope's error."""
    model = warm.bundle or warm
    slopes, faces = np.vstack([model.gradient(), model.weighted_slopes()]), region.faces(y)
    error = CLEAR * largest(model.errors) / max(model.width, TINY) + NO_SLOPE * largest(slopes)
    pressed = faces[fit_multipliers(faces, slopes[0])[0] > error]
    free = null_space(np.vstack([pressed, region.equalities[0]]), PARALLEL)
    _, sizes, directions = np.linalg.svd(np.vstack([slopes, model.width * model.hessian()]) @ free)
    return free @ directions[np.count_nonzero(sizes > error) :].T, error


def _favourite(branches: Branches, at: Point, level: Array) -> Array:
    """The y that fu likes best, among those that lie in the `level` directions from the answer."""
    problem, y, across = branches.problem, at.response.y, null_space(level.T).T
    function = problem.in_y(problem.upper, problem.upper.new_noise(), at.x)
    plane = replace(Polytope.everywhere(len(y)), a_eq=across, b_eq=across @ y)
    function = replace(function, region=function.region.around(y, FAVOURITE_REACH) & plane)
    goal = Goal(FAVOURITE_ACCURACY, FINAL_SHARE * FAVOURITE_ACCURACY, 1.0, confirm=False)
    return y if (end := solve_locally(function, y, None, goal, None)) is None else end.best.x


def _tied_share(branches: Branches, point: Point, way: Array, slope_error: float) -> float:
    """How much of `way` fl stays level for."""
    answer, problem = point.response, branches.problem
    level = np.maximum(answer.values, [-np.inf, *0 * answer.values[1:]])
    error = CLEAR * branches.follower.noise.level(answer.values, 1.0)[0]

    def rises(share: float) -> Array:
        return problem.lower_at(answer.x, (answer.y + share * way)[None])[0] - level

    def is_tied(share: float) -> bool:
        """A line that is slightly off the tie rises slightly too, but evenly."""
        rise = rises(share)
        is_slight = (rise <= error + slope_error * norm(share * way)).all()
        return bool(is_slight and (rise[0] <= error or rise[0] <= error + 2 * rises(share / 2)[0]))

    # Over a shorter move any minimum is level within the noise. So this one may go past `way`, or else backwards.
    least = max(SHORTEST_TIE, SIGNIFICANT * error**0.5) / norm(way)
    ahead, back = problem.follower_region(answer.x).room(answer.y, np.array([way, -way]))
    if not is_tied(least if least <= max(ahead, 1.0) else -min(least, back)):
        return 0.0
    low, high = 1.0 if is_tied(1.0) else least * (least < 1), 1.0
    for _ in range(BISECTIONS * (low < high)):
        low, high = (middle, high) if is_tied(middle := (low + high) / 2) else (low, middle)
    return low
