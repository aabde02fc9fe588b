"""Points to start from: the user's, moved onto the linear constraints, and others that are spread out."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy.stats import qmc

from .._linalg import Array, norm
from .._report.monitor import Monitor
from .._report.status import Status, Stop
from .._subproblem.lattice import Lattice
from .._subproblem.polytope import Polytope
from .problem import Problem

NEARER = 1e-3, 0.03, 0.2, 0.2  # of the way to a spread point: the first starts after the user's has failed
STARTS = 20  # in all
NEAR_ATTEMPTS, FAR_ATTEMPTS = 6, 30  # linearisations of moving constraints: from a trial point, and from a start
CHEAP_Y = 32.0  # y moves so much more readily than x, if both must
REACHES = 2.0, 0.5, 8.0  # times 1 + |centre|: how far points are spread on an open side, in turn
OPEN_REACH = 4.0  # the same, where one distance must do
OPEN = 1e3  # times the same: a bound that lies farther off stands for none


def feasible_start(problem: Problem, monitor: Monitor, rng: np.random.Generator) -> Array:
    """The nearest point found that meets the linear constraints and where the lower level does not fail."""
    z = None
    for z in starts_from(problem, problem.z0, rng):
        lower = problem.values(problem.lower, z[None])[0]
        if monitor.start is None or np.isfinite(lower[0]):
            upper = problem.values(problem.upper, z[None])[0]
            monitor.start = problem.pair(z[: problem.nu], z[problem.nu :], upper, lower)
        if np.isfinite(lower[0]):
            return z
    if z is not None:
        culprit = "The objective" if problem.is_minimax else "The lower level"
        hint = " A solve that returns None counts as failed." * (not problem.nl and not problem.is_minimax)
        raise Stop(Status.EVALUATION_FAILED, f"{culprit} failed at every start that was tried.{hint}")
    nearest = problem.lattice.nearest if problem.statement.whole else problem.leader.project
    level = "upper" if nearest(problem.z0[: problem.nu]) is None else "lower"
    z = problem.fixed_region.clip(problem.z0)
    z = problem.joint_lattice.rounded(problem.joint_region(z).least_violation(z))
    monitor.start = problem.pair(z[: problem.nu], z[problem.nu :], np.array([np.nan]), np.array([np.nan]))
    where = f" of the {level} level" if problem.nl else ""
    kind = "whole point" if problem.statement.whole else "point"
    raise Stop(Status.INFEASIBLE, f"No {kind} was found that meets the linear constraints{where}.")


def starts_from(problem: Problem, z: Array, rng: np.random.Generator) -> Iterator[Array]:
    """`z`, then points ever farther from it, each moved onto the linear constraints."""

    def others() -> Iterator[Array]:
        centre = problem.fixed_region.clip(z)
        for share, point in zip(chain(NEARER, [1] * STARTS), spread_points(problem.fixed_region, centre, STARTS, rng)):
            yield centre + share * (point - centre)

    for point in _whole_starts(problem.joint_lattice, z, rng) if problem.statement.whole else chain([z], others()):
        if (met := meet_linear(problem, point, FAR_ATTEMPTS)) is not None:
            yield met
        elif not (problem.is_moving or problem.statement.whole):
            return


def _whole_starts(lattice: Lattice, z: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Distinct whole points: `z`; all that can be switched on, and off; then with ever more variables drawn anew."""

    def wishes() -> Iterator[Array]:
        region = lattice.region
        yield from (z, np.where(lattice.is_whole, region.ub, z), np.where(lattice.is_whole, region.lb, z))
        count = STARTS + 2 * int(lattice.is_whole.sum())
        for k, point in enumerate(spread_points(region, region.clip(z), count, rng)):
            yield np.where(rng.permutation(len(z)) <= 2 * len(z) * k / count, point, z)

    seen = set()
    for wish in wishes():
        if (point := lattice.nearest(wish)) is None:
            return
        if point.tobytes() not in seen:
            seen.add(point.tobytes())
            yield point


def meet_linear(problem: Problem, z: Array, attempts: int = NEAR_ATTEMPTS) -> Array | None:
    """A point near `z` where all linear constraints hold. It calls no objective.

    x moves only if it must, and its whole variables never.
    """
    with problem.holding(z):
        return _meet_linear(problem, z, attempts)


def _meet_linear(problem: Problem, z: Array, attempts: int) -> Array | None:
    nu = problem.nu
    for _ in range(attempts if problem.is_moving else 2):
        if (x := _projected(problem.leader, z[:nu])) is None:
            return None
        if (y := _projected(problem.follower_region(x), z[nu:])) is not None:
            return np.concatenate([x, y])
        z = np.concatenate([x, z[nu:]])
        region = problem.joint_region(z)
        cheap_y = np.where(np.arange(len(z)) < nu, 1.0, CHEAP_Y)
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


def _projected(region: Polytope, z: Array) -> Array | None:
    """In the user's units a row may be parallel to a bound but for rounding. Then its own entries tell better ones."""
    if (nearest := region.project(z)) is not None:
        return nearest
    entries = np.abs(np.concatenate([region.a, region.a_eq])).max(axis=0, initial=0.0)
    units = 2.0 ** -np.round(np.log2(np.where(entries > 0, entries, 1.0)))
    return None if (nearest := region.scaled(units).project(z / units)) is None else nearest * units


def spread_points(region: Polytope, centre: Array, count: int, rng: np.random.Generator) -> Array:
    """Quasi-random points within the bounds; on an open side, at a mix of distances from `centre`."""
    unit = qmc.Halton(len(centre), rng=rng).random(count)
    reach = np.resize(REACHES, count)[:, None] * (1 + np.abs(centre))
    low, high = search_box(region, centre, reach)
    return low + unit * (high - low)


def search_box(region: Polytope, centre: Array, reach: Array) -> tuple[Array, Array]:
    """The bounds, with `reach` from `centre` in place of sides that are open or so far that they might as well be."""
    far = OPEN * (1 + np.abs(centre))
    low = np.where(region.lb > centre - far, region.lb, centre - reach)
    return low, np.where(region.ub < centre + far, region.ub, centre + reach)
