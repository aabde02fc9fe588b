"""Looks for lower minima other than the known ones."""

from __future__ import annotations

import numpy as np

from ..._engine import Sample
from ..._linalg import ON_FACE, Array, norm
from ..._problem.problem import Problem
from ..local.goal import WarmStart
from ..reduced import LowerStatus
from .branches import FIRST_ACCURACY, RIVAL_ACCURACY, Branches, Point, coincide
from .challenge_starts import EXHAUSTIVE, LIGHT, Effort, ray_starts
from .follower import Follower, LowerSolution

LONG_RUN = 100  # times nl + 2 calls: about five times what a wider challenge takes
COVERED = 0.3  # of the way from a start to its end: the first radius, and how near another start adds nothing
CLOSING_IN = 0.1  # of that way: a descent that has come so near a known minimum, and is no lower, ends there
ROUNDS = 3  # and one for each variable, since gains along separate axes may have to be found one by one


def challenge(reduced: Branches, point: Point, effort: Effort, rng: np.random.Generator) -> Point:
    """`point` with the best answer found. A better answer is challenged in its turn."""
    for _ in range(ROUNDS + point.response.y.size):
        known = [point.response, *point.rivals]
        found = _other_minima(reduced.follower, known, effort, rng)
        if not found:
            break
        old, point = point.response, reduced.choose([*known, *found])
        has_many = len(found) > 1 or _is_long(reduced.problem)
        is_rugged = effort is LIGHT and has_many
        if point.failed or not (is_rugged or point.response.f < old.f - old.gap() - point.response.gap()):
            break
        effort = EXHAUSTIVE if is_rugged else effort
    return point


def _is_long(problem: Problem) -> bool:
    """Whether the run has cost so much that a wider challenge is a small share of it."""
    return problem.cost > LONG_RUN * (problem.nl + 2)


def _other_minima(
    follower: Follower, known: list[LowerSolution], effort: Effort, rng: np.random.Generator
) -> list[LowerSolution]:
    problem, answer, nl = follower.problem, known[0], len(known[0].y)
    most, blind = (int(count + more * nl) for count, more in (effort.descents, effort.blind))
    if len(answer.values) > 1:  # a nonlinear feasible set may be in pieces, which convex values would not reveal
        blind = max(blind, 2)
    elif _is_long(problem):
        blind = max(blind, 1)
    found: list[LowerSolution] = []
    covered: list[tuple[Array, float]] = []

    def try_from(start: Array, warm: WarmStart | None) -> None:
        if not any(norm(start - centre) < reach for centre, reach in covered):
            other = _descend(follower, start, known + found, warm)
            end = answer.y if other is None else other.y
            covered.append((start, COVERED * min(norm(start - end), norm(start - answer.y)) + ON_FACE))
            found.extend([] if other is None else [other])

    starts = ray_starts(problem, answer, effort, rng)
    for is_suspect, start in starts:
        if len(covered) >= (most if is_suspect else blind):
            break
        try_from(start, None if is_suspect else answer.warm)
    return found


class _Known(Exception):
    """A descent is closing in on a known minimum."""


def _descend(
    follower: Follower, start: Array, known: list[LowerSolution], warm: WarmStart | None
) -> LowerSolution | None:
    """The minimum below `start`, unless it is a known one."""
    answers = [answer for answer in known if answer.exists]

    def watch(sample: Sample, radius: float) -> None:
        for answer in answers:
            is_near = norm(sample.x - answer.y) < CLOSING_IN * min(norm(start - answer.y), 1.0)
            if is_near and (sample.f >= answer.f or sample.violation > ON_FACE):
                raise _Known

    radius = min(follower.radius, COVERED * norm(start - known[0].y))
    try:
        other = follower.solve(known[0].x, start, warm, FIRST_ACCURACY, radius, watch)
    except _Known:
        return None
    if not other.exists:
        return other if other.status is LowerStatus.UNBOUNDED else None

    def is_new(one: LowerSolution) -> bool:
        return not any(coincide(one, each) and one.f >= each.f - each.gap() - one.gap() for each in answers)

    return other if is_new(other) and is_new(other := follower.sharpen(other, RIVAL_ACCURACY)) else None
