"""The way back to points where the follower has something feasible to choose from."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from .._calls.outputs import Outputs
from .._calls.problem import Problem
from .._engine import FEASIBLE, Sample, StepRules, trust_region
from .._linalg import Array, largest, norm
from .._models.function import Function
from .._models.noise import Noise
from .._models.terms import Composition
from .._search.newton import NewtonSearch
from .._subproblem.polytope import Polytope


def noise_of(level: Outputs) -> Noise:
    return Noise(lambda: level.sides()[1])


def joint_function(problem: Problem, level: Outputs, noise: Noise, z: Array) -> Function:
    """A level's values as a function of [x, y], near `z`."""
    return Function(
        lambda points: problem.values(level, points),
        problem.joint_region(z),
        noise,
        (lambda point: problem.gradients(level, point)) if level.has_gradients else None,
        bend=problem.place if problem.is_moving or problem.origin.any() else None,
        terms=terms_of(level, lambda points: problem.values(level, points, with_entries=True)),
        grain=largest(problem.grain),
    )


def terms_of(level: Outputs, columns: Callable[[Array], Array]) -> tuple[Composition, Callable[[Array], Array]] | None:
    return (level.composition, columns) if level.composition.entries else None


def allowed_violation(level: Outputs) -> Array:
    """Of each constraint, at a success. A tiny side means tiny units, and a large one is met only to rounding."""
    sides = np.abs(level.sides()[0])
    return np.maximum(np.where(sides == 0, FEASIBLE, np.clip(1e-4 * sides, 1e-9, FEASIBLE)), 1e-9 * sides)


def holds(level: Outputs, values: Array, noise: Noise | None = None) -> bool:
    """Whether the constraints in `values` are met well enough for success."""
    allowed, is_equality = allowed_violation(level), level.sides()[1]
    if noise is not None and noise.floor is not None:
        allowed = np.maximum(allowed, 4 * noise.floor[1 : len(values)] * is_equality)
    return bool(np.isfinite(values[0]) and (values[1:] <= allowed).all())


def meet_linear(problem: Problem, z: Array, attempts: int = 30) -> Array | None:
    """A point near `z` where all linear constraints hold; x moves only if it must. It calls no objective."""
    nu = problem.nu
    for _ in range(attempts if problem.is_moving else 2):
        if (x := problem.leader.project(z[:nu])) is None:
            return None
        if (y := problem.follower_region(x).project(z[nu:])) is not None:
            return np.concatenate([x, y])
        z = np.concatenate([x, z[nu:]])
        region = problem.joint_region(z)
        cheap_y = np.where(np.arange(len(z)) < nu, 1.0, 32.0)
        nearest = region.scaled(cheap_y).project(z / cheap_y)
        if nearest is None and not problem.is_moving:
            nearest = region.project(z)
            if nearest is None:
                return None
            cheap_y[:] = 1
        moved = region.least_violation(z) if nearest is None else nearest * cheap_y
        if norm(moved - z) == 0:
            return None
        z = moved
    return None


def meet_nonlinear(problem: Problem, z: Array) -> Array:
    """A point near `z` that breaks the follower's nonlinear constraints as little as could be found."""
    values = problem.values(problem.lower, z[None])[0]
    if not values[1:].max(initial=0.0) > 0:
        return z
    # Aim a little inside: on the very edge of the domain the follower's set is a degenerate point.
    margin = 1e-2 * np.maximum(values[1:], 0) * ~problem.lower.sides()[1]

    def evaluate(points: Array) -> Array:
        table = problem.values(problem.lower, points)
        table[:, 0] = 0 * table[:, 0] + 0.5 * ((points - z) ** 2).sum(axis=1)
        table[:, 1:] += margin
        return table

    function = Function(evaluate, problem.fixed_region, noise_of(problem.lower), bend=problem.place)
    search = NewtonSearch(function, Sample(z, evaluate(z[None])[0]), None, accuracy=1e-3)
    trust_region(search, 1.0, StepRules(final_radius=1e-8, max_iterations=50))
    return search.best.x


def scatter(region: Polytope, centre: Array, count: int, rng: np.random.Generator) -> Array:
    """Quasi-random points within the bounds; on an open side, at a mix of distances from `centre`."""
    unit = qmc.Halton(len(centre), rng=rng).random(count)
    reach = np.resize([2.0, 0.5, 8.0], count)[:, None] * (1 + np.abs(centre))
    low, high = search_box(region, centre, reach)
    return low + unit * (high - low)


def search_box(region: Polytope, centre: Array, reach: Array) -> tuple[Array, Array]:
    """The bounds, with `reach` from `centre` in place of sides that are open or so far that they might as well be."""
    far = 1e3 * (1 + np.abs(centre))
    low = np.where(region.lb > centre - far, region.lb, centre - reach)
    return low, np.where(region.ub < centre + far, region.ub, centre + reach)
