"""Where the follower's conditions do not show its ties: of the answers at which fl is level, the leader's best."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._engine import FEASIBLE, FINAL_SHARE, Ending
from ..._linalg import PARALLEL, Array, largest, norm, null_space
from ..._models.bundle import Bundle
from ..._models.function import Function
from ..._models.noise import CLEAR, NO_SLOPE, SIGNIFICANT, Noise
from ..._models.stencil import Stencil, even_steps
from ..._subproblem.directions import nearest_step
from ..._subproblem.polytope import Polytope
from ..._subproblem.stationarity import holding_rows
from ..local.goal import ROUGH, Goal
from ..local.solve import solve_locally
from .branches import Branches, Point

FAVOURITE_REACH = 10.0  # in units, for an fu that falls for ever in y
FAVOURITE_ACCURACY = 1e-8  # in units: it becomes part of the answer, of which the leader takes differences
SHORTEST_TIE = 1e-4  # in units: over less, the error of an answer at a smooth minimum would pass for a tie
# A coupling constraint that the tie keeps at 0 for every x would seem to hold the leader, with a huge multiplier.
INSIDE = 0.1 * FEASIBLE  # so a walk ends this far within it
EDGES = 3  # that a walk may meet, for each direction of the tie but one; the next answer starts where it ends
CURVED = 0.375  # of a rise, at half the distance: between the quarter of a parabola and the half of a kink
PAST_EDGE = 10.0  # widths between an edge and the stencil that measures its normal
BISECTIONS = 40  # which find the end of a tie to rounding


class TieBreaker:
    def __init__(self, branches: Branches, start: Point) -> None:
        self._branches, self._start = branches, start
        self._blocked: set[bytes] = set()

    def was_blocked(self, point: Point) -> bool:
        """Whether failed calls of fu have ended the walk at its x, so that they may hide a better answer."""
        return point.x.tobytes() in self._blocked

    def best(self, point: Point) -> Point:
        """`point`, or a better one for the leader at which fl is as low."""
        branches, answer = self._branches, point.response
        if point.failed:
            return point
        lower, bundle = branches.follower.function(answer.x), answer.warm.bundle if answer.warm else None
        tie = Tie(lower, CLEAR * lower.noise.level(answer.values, 1.0)[0])
        if bundle is None or not bundle.weights.any():
            y = tie.along(answer.y, nearest_step(lower.region, answer.y, self._favourite - answer.y))
        else:
            tie = tie.among_kinks(bundle)
            y = tie.walk(
                partial(self._lowest, answer.x, FAVOURITE_ACCURACY), answer.y, tie.directions(answer.y, bundle)
            )
        if np.array_equal(y, answer.y):
            return point
        moved = branches.judge([replace(answer, y=y, values=lower.evaluate(y[None])[0])])[0]
        highest = answer.f + answer.value_error() + tie.error
        if moved.response.f > highest:  # the walk has left the tie, by the error of the slopes
            moved = branches.move(replace(point, rivals=()), answer.x, 0, y)
        is_better = not moved.failed and self._rank(moved) < self._rank(point) and moved.response.f <= highest
        return replace(moved, rivals=point.rivals) if is_better else point

    def _rank(self, point: Point) -> tuple[float, float]:
        allowed = np.where(self._branches.problem.upper.sides()[1], FEASIBLE, -INSIDE / 2)
        return float(np.maximum(point.values[1:] - allowed, 0).sum()), point.f

    @cached_property
    def _favourite(self) -> Array:
        """Without kinks a tie is mostly a flat minimum, which one fixed aim crosses alike at every x."""
        x, y = self._start.x, self._start.response.y
        return self._lowest(x, ROUGH, self._branches.problem.follower_region(x).around(y, FAVOURITE_REACH), y)

    def _lowest(self, x: Array, accuracy: float, region: Polytope, y: Array) -> Array:
        """The minimum of fu at `x` within `region`, from `y`."""
        upper = replace(_aim(self._branches, x), region=region)
        goal = Goal(accuracy, FINAL_SHARE * accuracy, 1.0, confirm=False)
        if (end := solve_locally(upper, y, None, goal, None)) is None or end.ending is Ending.BLOCKED:
            self._blocked.add(x.tobytes())
        return y if end is None else end.best.x


def _aim(branches: Branches, x: Array) -> Function:
    """fu at `x`, under the constraints of both levels, of which the inequalities are tightened."""
    problem, lower = branches.problem, branches.follower.function(x)
    own, added = problem.upper.sides()[1], problem.lower.sides()[1]
    is_equality = np.append(own, added)
    upper = problem.in_y(problem.upper, Noise(lambda: is_equality), x)

    def constrained(evaluate: Callable[[Array], Array], ys: Array) -> Array:
        first, entries = np.split(evaluate(ys), [1 + len(own)], axis=1)
        table = np.hstack([first, lower.evaluate(ys)[:, 1:] if len(added) else first[:, :0], entries])
        table[:, 1 : 1 + len(is_equality)] += INSIDE * ~is_equality
        return np.where(np.isnan(table).any(axis=1, keepdims=True), np.nan, table)

    terms = upper.terms and (
        replace(upper.terms[0], constraints=len(is_equality)),
        partial(constrained, upper.terms[1]),
    )
    return replace(upper, evaluate=partial(constrained, upper.evaluate), terms=terms, known_gradients=None)


@dataclass(frozen=True)
class Tie:
    """The points round an answer at which real values of fl are level."""

    lower: Function
    error: float  # a rise that counts as none
    slope_error: float = 0.0  # of a model's directions, along which fl may then rise slightly

    def among_kinks(self, bundle: Bundle) -> Tie:
        least = NO_SLOPE * largest(bundle.weighted_slopes())  # an answer lies off its kinks by about that over a unit
        return Tie(self.lower, self.error + least, CLEAR * largest(bundle.errors) / bundle.width + least)

    def directions(self, y: Array, bundle: Bundle) -> Array:
        """Columns without curvature, along which no piece, constraint or face that holds the answer has a slope."""
        free = null_space(holding_rows(self.lower.region, y, bundle.gradient(), self.slope_error), PARALLEL)
        _, sizes, rows = np.linalg.svd(np.vstack([bundle.weighted_slopes(), bundle.width * bundle.hessian()]) @ free)
        level = rows[np.count_nonzero(sizes > self.slope_error) :] @ free.T
        return level[[not self._is_curved(y, direction) for direction in level]].T

    def _is_curved(self, y: Array, direction: Array) -> bool:
        """Narrow patches may miss a curvature. It rises on both sides, and less evenly than between two edges."""
        if self._is_long_enough(y, direction):
            return False
        moves, f = self._short_moves(y, direction), self.lower.sample(y).f
        whole, half = (sum(self.lower.sample(y + share * move).f - f for move in moves) for share in (1.0, 0.5))
        return half < CURVED * whole

    @property
    def _shortest(self) -> float:
        """Over less, any minimum is level within the error."""
        return max(SHORTEST_TIE, SIGNIFICANT * self.error**0.5)

    def along(self, y: Array, way: Array) -> Array:
        """The last point of the tie on `way`."""
        return y + self._level_share(y, way) * way if way.any() and self._is_long_enough(y, way) else y

    def walk(self, lowest: Callable[[Polytope, Array], Array], y: Array, directions: Array) -> Array:
        """Kelley's cutting planes: head for the `lowest` point of fu, and cut off each edge of the tie that is met."""
        if not directions.size:
            return y
        across, most = null_space(directions.T).T, EDGES * (directions.shape[1] - 1)
        plane = replace(Polytope.everywhere(len(y)), a_eq=across, b_eq=across @ y)
        region = self.lower.region.around(y, FAVOURITE_REACH) & plane
        for edges in range(most + 1):
            if norm(way := lowest(region, y) - y) < FAVOURITE_ACCURACY:
                break
            share = self._level_share(y, way) if edges or self._is_long_enough(y, way) else 0.0
            y = y + share * way
            if share == 1 or edges == most:
                break
            normal, slack = self._edge(region, y, way)
            if not norm(normal) > self.slope_error:  # no edge can be had
                break
            region = region.cut(normal[None], normal @ y + slack)
        return y

    def _is_long_enough(self, y: Array, way: Array) -> bool:
        """Whether fl is level for the shortest length along `way`; or against it, since an edge may be near."""
        return not len(moves := self._short_moves(y, way)) or any(self._is_level(y, move) for move in moves)

    def _short_moves(self, y: Array, way: Array) -> Array:
        moves = np.outer([1, -1], self._shortest * way / norm(way))
        return moves[self.lower.region.room(y, moves) >= 1]

    def _level_share(self, y: Array, way: Array) -> float:
        low, high = float(self._is_level(y, way)), 1.0
        for _ in range(BISECTIONS * (low < high)):
            middle = (low + high) / 2
            low, high = (middle, high) if self._is_level(y, middle * way) else (low, middle)
        return low

    def _is_level(self, y: Array, move: Array) -> bool:
        """A line that is slightly off the tie rises slightly too, but evenly. No constraint may be broken further."""
        here, there = self.lower.sample(y), self.lower.sample(y + move)
        is_feasible = (there.values[1:] <= np.maximum(here.values[1:], FINAL_SHARE * FEASIBLE)).all()
        if not (is_feasible and (excess := there.f - here.f - self.error) <= self.slope_error * norm(move)):
            return False
        return bool(excess <= 0 or excess <= 2 * (self.lower.sample(y + move / 2).f - here.f))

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
