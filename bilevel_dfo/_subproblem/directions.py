"""Independent directions that stay inside a polytope, at faces and at degenerate corners too."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from .._linalg import DEPENDENT, ON_FACE, PARALLEL, Array, dual_basis, norm, null_space, padded, row_norms, unit_rows
from .polytope import ROW_ERROR, WELL_INSIDE, Polytope
from .qp import solve_qp

SWEEP_LIMIT = 8  # directions, of which a sweep takes a quadratic program each
THINNEST = 1e5  # a cone whose length is this many times its width counts as flat
WIDEST_EDGE = 20.0  # of a dual basis: with a longer row the faces are nearly dependent, and a sweep is safer
OVERTILT = 1.01  # times the tilt that just reaches a face, so that rounding leaves the direction inside
UNHINDERED = 0.9  # of a step: if the faces leave less of it, the opposite one is tried too
LEAST_BACK = 0.1  # of a step: a shorter one back would spoil a second difference
LEAST_WIDTH = 1e-8  # of the reach: a set that is thinner along a direction has no room for a difference
TIED_DIGITS = 9  # axes that are covered alike to so many digits go in their order, whatever the processor's rounding


def feasible_directions(region: Polytope, z: Array, reach: float) -> tuple[Array, Array]:
    """Rows that together span `region` at `z`.

    The first array is orthonormal, and `reach` times each row is feasible with either sign. The rows of the
    second leave the nearby faces; `reach` times each is feasible, and they are shorter where the region is thin.
    """
    hull = region.hull
    near = region.faces(z, reach) @ hull
    near = near[row_norms(near) > DEPENDENT]
    if not len(near):
        return hull.T, np.empty((0, len(z)))
    free = (hull @ null_space(near)).T
    if len(free) + len(near) == hull.shape[1]:
        edges = -(hull @ dual_basis(near)).T  # each leaves one face and keeps to the others
        size = row_norms(edges)
        if size.max() < WIDEST_EDGE:
            return free, edges / size[:, None]
    rest = hull @ hull.T - free.T @ free
    if hull.shape[1] - len(free) > SWEEP_LIMIT and (fan := _fan(region, z, reach, rest)) is not None:
        return free, fan
    return free, _sweep(region, z, reach, rest) / reach


def _fan(region: Polytope, z: Array, reach: float, rest: Array) -> Array | None:
    """The axes of the range of `rest`, each tilted just enough towards one direction that leaves all faces.

    One linear program finds that direction, and the faces that cannot be left. None if the set is thin but not flat.
    """
    a, b = region.inequalities
    values, vectors = np.linalg.eigh(rest)
    basis, slack = vectors[:, values > 0.5], b - a @ z
    is_near = (slack < reach) & (row_norms(a @ basis) > DEPENDENT)
    rows, slack = unit_rows(a[is_near] @ basis, slack[is_near])
    m, n = rows.shape
    found = linprog(
        padded(-np.ones(m), n),
        np.hstack([rows, np.eye(m)]),
        np.zeros(m),
        bounds=[(-THINNEST, THINNEST)] * n + [(0, 1)] * m,
    )
    if not found.success or (slack[is_held := found.x[n:] < 0.5] > ON_FACE).any():
        return None
    axes = null_space(rows[is_held], PARALLEL)
    if not len(axes.T):
        return np.empty((0, len(z)))
    middle = Polytope.everywhere(len(axes.T)).cut(rows[~is_held] @ axes, -np.ones(m - is_held.sum()))
    if is_held.all() or (centre := middle.project(np.zeros(len(axes.T)))) is None:
        return None
    inward = axes @ centre
    rates = -rows[~is_held] @ inward
    sides = axes @ null_space((inward @ axes)[None])
    climbs = rows[~is_held] @ sides / rates[:, None]
    sides = sides * np.where(climbs.max(axis=0, initial=0.0) <= (-climbs).max(axis=0, initial=0.0), 1, -1)
    tilts = (rows[~is_held] @ sides / rates[:, None]).max(axis=0, initial=0.0)
    fan = np.column_stack([inward, sides + OVERTILT * np.outer(inward, tilts)]).T @ basis.T
    return fan / row_norms(fan)[:, None]


def spanning_steps(region: Polytope, z: Array, reach: float, n: int) -> Array:
    """Feasible steps of length up to `reach` that span the shadow of `region` on its first `n` variables."""
    return _sweep(region, z, reach, np.eye(n))


def cross(region: Polytope, z: Array, radius: float, n: int) -> Array:
    """The steps to x ± radius e_i, or to their nearest feasible likes."""
    steps = spanning_steps(region, z, radius, n)
    backs = [nearest_step(region, z, -step) for step in steps]
    seconds = [back if norm(back) > LEAST_BACK * norm(step) else step / 2 for step, back in zip(steps, backs)]
    return np.concatenate([steps, np.reshape(seconds, steps.shape)])


def roomy(region: Polytope, z: Array, steps: Array) -> Array:
    """Each of `steps` or its opposite, whichever leads towards the farther face."""
    return np.where((region.room(z, -steps) > region.room(z, steps))[:, None], -steps, steps)


def second_factors(region: Polytope, z: Array, steps: Array, otherwise: float = 2.0) -> Array:
    """A column with the multiple of each step that gives a second difference: -1, if there is room for that."""
    return np.where(region.room(z, -steps) >= 1, -1.0, otherwise)[:, None]


def nearest_step(region: Polytope, z: Array, wish: Array) -> Array:
    """The feasible step closest to `wish`. Variables of `region` beyond those of `wish` move at no cost."""
    n = len(wish)
    full = padded(wish, after=len(z) - n)
    if region.is_box:
        return (region.clip(z + full) - z)[:n]
    if region.holds(z + full, WELL_INSIDE):
        return wish
    a, b = region.inequalities
    rows, hull = a @ region.hull, region.hull
    is_open = row_norms(rows) > DEPENDENT  # the equalities decide the others
    return hull[:n] @ solve_qp(-full @ hull, hull[:n].T @ hull[:n], rows[is_open], (b - a @ z)[is_open])[0]


def longer_step(region: Polytope, z: Array, wish: Array) -> Array:
    """The same for `wish` or its opposite, whichever has more room."""
    return max((nearest_step(region, z, sign * wish) for sign in (1, -1)), key=norm)


def _sweep(region: Polytope, z: Array, reach: float, rest: Array) -> Array:
    """Greedily cover the range of the projector `rest`: each step goes as far as it can into what is left."""
    steps = []
    while len(rest) and rest.diagonal().max() > PARALLEL:
        wish = rest[np.argmax(rest.diagonal().round(TIED_DIGITS))]
        wish = wish / norm(wish)
        step = nearest_step(region, z, reach * wish)
        if step @ wish < UNHINDERED * reach:
            step = max(step, nearest_step(region, z, -reach * wish), key=lambda s: abs(s @ wish))
        if abs(step @ wish) > LEAST_WIDTH * reach + ROW_ERROR * norm(z):
            steps.append(step)
            wish = rest @ step / norm(rest @ step)
        rest = rest - np.outer(wish, wish)
    return np.array(steps).reshape(len(steps), len(rest))
