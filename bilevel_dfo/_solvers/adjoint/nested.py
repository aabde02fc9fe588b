"""The upper search for a response that the follower's optimality conditions do not describe, as at a kink in fl."""

from __future__ import annotations

import numpy as np

from ..._calls.solves import Answer
from ..._linalg import Array, norm
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import INDIFFERENT
from ..leader import Watch
from ..local.goal import Goal
from ..local.solve import solve_locally
from ..response.descent import ResponseDescent
from ..response.follower import Solved, SolverFollower
from ..response.proposal import GAIN_REACH
from ..vector.interface import usual_change
from .branches import Branches, Point
from .own_solves import OwnSolves

SCATTER = 0.01  # of fu's usual change over a unit: solves that scatter by more place its minimum to no tenth of one
STEEP = 0.75  # the quantile of the slopes to all points that stands for that change, as most lie near the minimum
ASTRAY = 0.1  # in units: answers that are off by more make those slopes themselves, so no slope excuses them
EXACT_ASTRAY = 3e-3  # the same for an exact fl, whose solves err by so much only where they have missed a kink


def nested_search(
    branches: Branches, start: Point, radius: float, final_radius: float, rng: np.random.Generator, watch: Watch
) -> tuple[Point, Evidence]:
    """A search whose every value is a tight lower solve."""
    if (start := branches.sharpen(start, 0)).failed:
        return start, Evidence()
    solves = OwnSolves(branches, start)
    if not branches.follower.noise.has_kinks:
        return _on_values(solves, branches, Goal(final_radius, final_radius**2, radius, confirm=True), watch)
    # Among kinks a solve takes hundreds of calls, so it pays to model the answer, as that of a `LowerSolver`.
    follower = SolverFollower(solves.reduced, solves, final_radius)
    follower.note_error(branches.answer_error, 0.0)  # a short search may not see it: a solve can hand its start back
    descent = ResponseDescent(follower, final_radius, rng)

    def follow(point: Solved, radius: float | None) -> None:
        watch(solves.points[point.answer], radius)

    end = descent.run(follower.points[0], radius, follow)
    if end.evidence.is_settled and branches.follower.noise.matters and not follower.is_probed:
        follower.probe(end.point)  # solves that hand the model's guesses back bear any model out
        end = descent.run(end.point, radius, follow)
    branches.answer_error, error = follower.errors_like(end.point)[0], end.evidence.error
    point = solves.points[end.point.answer]
    if branches.follower.noise.matters and (warm := point.response.warm) and warm.bundle and warm.bundle.weights.any():
        # One probe may be lucky, and the leader picks the answers whose errors favour it.
        error = max(error, follower.sensitivity(end.point, warm.bundle.unseen_move()[None])[0])
    usual = usual_change(end.point, follower.points, GAIN_REACH, power=1, quantile=STEEP)
    astray = ASTRAY if branches.follower.noise.matters else EXACT_ASTRAY
    is_wide = error > SCATTER * usual or norm(branches.answer_error) > astray
    is_hidden = is_wide and error > end.evidence.tolerance + INDIFFERENT * abs(end.point.f)
    if solves.ties.was_blocked(point):
        return point, Evidence(obstacle=Obstacle.FAILURES)
    return point, Evidence(obstacle=Obstacle.NOISE) if is_hidden else end.evidence


def _on_values(solves: OwnSolves, branches: Branches, goal: Goal, watch: Watch) -> tuple[Point, Evidence]:
    """The single-level solver on the reduced function, for an answer that jumps or has infinite slopes.

    If the follower's set moves, the variables go on with a feasible y, which keeps x in its domain at no cost.
    """
    problem, (region, z) = branches.problem, branches.domain(start := solves.start)

    def answer(z: Array) -> Answer:
        return solves.at(solves.reduced.to_user(z[None, : problem.nu]))[0]

    def values(points: Array) -> Array:
        return np.array([np.broadcast_to(answer(z).values, len(start.values)) for z in points])

    function = problem.posed(slice(len(z)), values, region, problem.upper.new_noise())
    end = solve_locally(function, z, None, goal, lambda sample, radius: watch(solves.points[answer(sample.x)], radius))
    return (start, Evidence()) if end is None else (solves.points[answer(end.best.x)], end.evidence)
