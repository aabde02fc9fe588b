"""Where a challenge looks: samples on rays from the answer, and points far from all that is known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._linalg import NEGLIGIBLE, ON_FACE, Array, largest
from ..._models.quadratic import FORESEEN, QUADRATIC
from ..._problem.problem import Problem
from ..._problem.start import search_box, spread_points
from .branches import SAME_MINIMUM
from .follower import LowerSolution

LOWER, PAST_A_HILL, BENDING, CONVEX, OUTSIDE = range(5)  # what a sample on a ray shows, the most promising first
CONCAVE = 0.98  # of the slope to the sample before: less is no rounding, and a convex function rises ever faster


@dataclass(frozen=True)
class Effort:
    """Rays leave the answer along each axis, and towards quasi-random points. Descents start on the rays."""

    stops: tuple[float, ...]  # where each ray is sampled, rising to 1
    rays: tuple[int, float]  # to random points: so many, and so many more for each variable
    descents: tuple[int, float]  # likewise, at most
    blind: tuple[int, float]  # how many of them may start where nothing hints at another minimum


LIGHT = Effort((0.25, 0.5, 1.0), (2, 0.5), (3, 0.5), (0, 0))
EXHAUSTIVE = Effort(tuple(0.82**k for k in range(17, -1, -1)), (4, 1), (6, 0.5), (2, 0))


def ray_starts(
    problem: Problem, answer: LowerSolution, effort: Effort, rng: np.random.Generator
) -> list[tuple[bool, Array]]:
    """The best start on each ray, the most promising first, and whether it lies where fl is not convex."""
    ends, stops = _ray_ends(problem, answer, effort, rng), np.array(effort.stops)
    if not len(ends):
        return []
    if effort is LIGHT and _is_convex_quadratic(problem, answer, ends):
        return []
    points = answer.y + stops[:, None] * (ends - answer.y)[:, None, :]
    values = problem.lower_at(answer.x, points.reshape(-1, len(answer.y))).reshape(len(ends), len(stops), -1)
    error = answer.gap() + NEGLIGIBLE * abs(answer.f)
    is_feasible = (values[..., 1:] <= ON_FACE).all(axis=2) & np.isfinite(values[..., 0])
    rises = np.where(is_feasible, values[..., 0] - answer.f, np.inf)
    before = np.column_stack([np.zeros(len(ends)), rises[:, :-1]])
    levels = np.where(rises / stops < CONCAVE * before / np.append(1.0, stops[:-1]) - error / stops, BENDING, CONVEX)
    levels[(rises < before - error) | ((rises <= error) & (before > error))] = PAST_A_HILL
    levels[rises < -error] = LOWER
    levels[~is_feasible] = OUTSIDE
    starts = []
    for ray, level, rise, value in zip(points, levels, rises, values):
        k = np.lexsort((-stops if level.min() >= BENDING else rise, level))[0]
        if np.isfinite(value[k, 0]):
            starts.append((level[k], min(rise[k], value[k, 0] - answer.f), ray[k]))
    starts.sort(key=lambda start: start[:2])
    # Gains along separate axes often add up.
    gains = [y - answer.y for level, _, y in starts if level == LOWER and np.count_nonzero(y - answer.y) == 1]
    together = np.zeros(len(answer.y))
    for gain in gains:
        together = np.where(together == 0, gain, together)
    combined = [(True, answer.y + together)] if np.count_nonzero(together) > 1 else []
    return combined + [(bool(level <= BENDING), y) for level, _, y in starts]


def _is_convex_quadratic(problem: Problem, answer: LowerSolution, ends: Array) -> bool:
    """Whether fl, at the far end of every ray, is what its convex model at the answer says. If so, it is alone."""
    warm = answer.warm
    if warm is None or not (warm.is_quadratic and answer.is_predictable) or len(answer.values) > 1:
        return False
    h, moves = warm.axes, ends - warm.stencil.centre.x
    hull = warm.stencil.function.region.hull
    if np.linalg.eigvalsh(hull.T @ h @ hull).min(initial=0.0) < -QUADRATIC * largest(h):
        return False
    slopes, bends = moves @ warm.derivatives.gradients[0], 0.5 * ((moves @ h) * moves).sum(axis=1)
    misses = problem.lower_at(answer.x, ends)[:, 0] - warm.stencil.centre.f - slopes - bends
    return bool((np.abs(misses) <= FORESEEN * largest(np.abs(slopes) + bends)).all())


def _ray_ends(problem: Problem, answer: LowerSolution, effort: Effort, rng: np.random.Generator) -> Array:
    region, y = problem.follower_region(answer.x), answer.y
    low, high = search_box(region, y, 2 * (1 + np.abs(y)))
    axes = [np.where(np.eye(len(y), dtype=bool), side, y) for side in (low, high)]
    random = spread_points(region, y, int(effort.rays[0] + effort.rays[1] * len(y)), rng)
    ends = np.array([end for end in map(region.project, np.concatenate([*axes, random])) if end is not None])
    distinct = np.unique(ends, axis=0)
    return distinct[[largest(end - y) > SAME_MINIMUM for end in distinct]]
