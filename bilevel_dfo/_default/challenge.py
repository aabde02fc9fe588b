"""Looks for lower minima other than the known ones."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from .._bilevel.feasibility import scatter, search_box
from .._bilevel.reduced import Verdict
from .._core.engine import Sample
from .._core.linalg import Array, largest, norm
from .._core.local_solve import Memory
from .._run.problem import Problem
from .follower import Answer, Follower
from .reduced import Point, RememberingReduced, coincide
from .uncertainty_set import onto_edge


@dataclass(frozen=True)
class Effort:
    """Rays leave the answer along each axis, and towards quasi-random points. Descents start on the rays."""

    stops: tuple[float, ...]  # where each ray is sampled, rising to 1
    rays: tuple[int, float]  # to random points: so many, and so many more for each variable
    descents: tuple[int, float]  # likewise, at most
    blind: tuple[int, float]  # how many of them may start where nothing hints at another minimum
    corners: int = 0  # all corners of an uncertainty set's box are tried, if there are no more than this


LIGHT = Effort((0.25, 0.5, 1.0), (2, 0.5), (3, 0.5), (0, 0))
THOROUGH = Effort((0.2, 0.4, 0.6, 0.8, 1.0), (8, 3), (8, 2), (3, 1), 2**7)
EXHAUSTIVE = Effort(tuple(0.82**k for k in range(17, -1, -1)), (4, 1), (6, 0.5), (2, 0), 2**10)


def challenge(reduced: RememberingReduced, point: Point, effort: Effort, rng: np.random.Generator) -> Point:
    """`point` with the best answer found. A better answer is challenged in its turn."""
    for _ in range(3 + point.response.y.size):
        known = [point.response, *point.rivals]
        found = _other_minima(reduced.follower, known, effort, rng)
        if not found:
            break
        old, point = point.response, reduced.choose([*known, *found])
        is_rugged = effort is LIGHT and not reduced.problem.is_minimax and len(found) > 1
        if point.failed or not (is_rugged or point.response.f < old.f - old.doubt() - point.response.doubt()):
            break
        effort = EXHAUSTIVE if is_rugged else effort
    return point


def _other_minima(follower: Follower, known: list[Answer], effort: Effort, rng: np.random.Generator) -> list[Answer]:
    problem, answer, nl = follower.problem, known[0], len(known[0].y)
    most, blind = (int(count + more * nl) for count, more in (effort.descents, effort.blind))
    if len(answer.values) > 1:  # a nonlinear feasible set may be in pieces, which convex values would not reveal
        blind = max(blind, 2)
    elif problem.cost > 100 * (nl + 2):  # then one more descent is a small share of the run
        blind = max(blind, 1)
    found: list[Answer] = []
    covered: list[tuple[Array, float]] = []
    for is_suspect, start in _starts(problem, answer, effort, rng):
        if len(covered) >= (most if is_suspect else blind):
            break
        if any(norm(start - centre) < reach for centre, reach in covered):
            continue
        other = _descend(follower, start, known + found, None if is_suspect else answer.memory)
        end = answer.y if other is None else other.y
        covered.append((start, 0.3 * min(norm(start - end), norm(start - answer.y)) + 1e-9))
        if other is not None:
            found.append(other)
    return found


class _Known(Exception):
    """A descent is closing in on a known minimum."""


def _descend(follower: Follower, start: Array, known: list[Answer], memory: Memory | None) -> Answer | None:
    """The minimum below `start`, unless it is a known one."""
    answers = [answer for answer in known if answer.exists]

    def watch(sample: Sample, radius: float) -> None:
        for answer in answers:
            is_near = norm(sample.x - answer.y) < 0.1 * min(norm(start - answer.y), 1.0)
            if is_near and (sample.f >= answer.f or sample.violation > 1e-9):
                raise _Known

    radius = min(follower.radius, 0.3 * norm(start - known[0].y))
    try:
        other = follower.solve(known[0].x, start, memory, 1e-2, radius, watch)
    except _Known:
        return None
    if not other.exists:
        return other if other.verdict is Verdict.UNBOUNDED else None

    def is_new(one: Answer) -> bool:
        return not any(coincide(one, each) and one.f >= each.f - each.doubt() - one.doubt() for each in answers)

    return other if is_new(other) and is_new(other := follower.sharpen(other, 1e-6)) else None


def _starts(problem: Problem, answer: Answer, effort: Effort, rng: np.random.Generator) -> list[tuple[bool, Array]]:
    """The best start on each ray, the most promising first, and whether it lies where fl is not convex."""
    ends, stops = _ray_ends(problem, answer, effort, rng), np.array(effort.stops)
    if not len(ends):
        return []
    points = answer.y + stops[:, None] * (ends - answer.y)[:, None, :]
    values = problem.lower_at(answer.x, points.reshape(-1, len(answer.y))).reshape(len(ends), len(stops), -1)
    doubt = answer.doubt() + 1e-9 * abs(answer.f)
    is_feasible = (values[..., 1:] <= 1e-9).all(axis=2) & np.isfinite(values[..., 0])
    rises = np.where(is_feasible, values[..., 0] - answer.f, np.inf)
    before = np.column_stack([np.zeros(len(ends)), rises[:, :-1]])
    # From a minimum, a convex function rises ever faster. Level 0: lower; 1: past a hill; 2: bending; 3: nothing.
    levels = np.where(rises / stops < 0.98 * before / np.append(1.0, stops[:-1]) - doubt / stops, 2, 3)
    levels[(rises < before - doubt) | ((rises <= doubt) & (before > doubt))] = 1
    levels[rises < -doubt] = 0
    levels[~is_feasible] = 4
    starts = []
    for ray, level, rise, value in zip(points, levels, rises, values):
        k = np.lexsort((-stops if level.min() >= 2 else rise, level))[0]
        if np.isfinite(value[k, 0]):
            starts.append((level[k], min(rise[k], value[k, 0] - answer.f), ray[k]))
    starts.sort(key=lambda start: start[:2])
    # Gains along separate axes often add up.
    gains = [y - answer.y for level, _, y in starts if level == 0 and np.count_nonzero(y - answer.y) == 1]
    together = np.zeros(len(answer.y))
    for gain in gains:
        together = np.where(together == 0, gain, together)
    combined = [(True, answer.y + together)] if np.count_nonzero(together) > 1 else []
    return combined + [(bool(level <= 2), y) for level, _, y in starts]


def _ray_ends(problem: Problem, answer: Answer, effort: Effort, rng: np.random.Generator) -> Array:
    region, y = problem.follower_region(answer.x), answer.y
    low, high = search_box(region, y, 2 * (1 + np.abs(y)))
    axes = [np.where(np.eye(len(y), dtype=bool), side, y) for side in (low, high)]
    random = scatter(region, y, int(effort.rays[0] + effort.rays[1] * len(y)), rng)
    if problem.is_minimax:  # worst cases favour the edge of the set, and often come in opposite pairs
        corners = np.where(random[::2] > (low + high) / 2, high, low)
        random = np.concatenate([random[1::2], corners, [low + high - y]])
        if len(answer.values) == 1 and 2 ** len(y) <= effort.corners:
            random = np.concatenate([random, _worst_corners(problem, answer.x, low, high)])
    ends = np.array([end for end in map(region.project, np.concatenate([*axes, random])) if end is not None])
    if problem.is_minimax and len(answer.values) > 1 and len(ends):
        ends = onto_edge(problem, answer.x, y, ends)
    distinct = np.unique(ends, axis=0)
    return distinct[[largest(end - y) > 1e-6 for end in distinct]]


def _worst_corners(problem: Problem, x: Array, low: Array, high: Array) -> Array:
    """The few corners of the box that are worst, of all: a fault may need every parameter at its limit to show."""
    region = problem.follower_region(x)
    corners = np.array(
        [corner for corner in map(region.project, map(np.array, product(*zip(low, high)))) if corner is not None]
    )
    return corners[np.argsort(problem.lower_at(x, corners)[:, 0], kind="stable")[:3]]
