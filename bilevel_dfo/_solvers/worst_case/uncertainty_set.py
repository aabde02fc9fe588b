"""The geometry of an uncertainty set, from its bounds and constraints alone. Nothing here calls the objective."""

from __future__ import annotations

import numpy as np

from ..._engine import FAR
from ..._linalg import GRID_STEPS, PARALLEL, TINY, Array, joined, largest, norm, row_norms
from ..._models.secant import rank_one_update
from ..._problem.problem import Problem
from ..._problem.start import meet_linear
from ..._subproblem.merit import lowest_within
from ..._subproblem.polytope import Polytope
from ..._subproblem.stationarity import fit_multipliers

IN_SET = 1e-11  # in units: a point that is no farther outside counts as inside
TOUCHING = 1e-7  # in units: a point that is no farther from a face lies on it
DIFFERENCE = 1e-7  # in units, for the slopes of the constraints, which are taken to be exact
NEWTON_STEPS = 40  # from far away each halves the distance to a quadric
EDGE_STEPS, EDGE_GAIN = 15, 1e-4  # steps along a curved edge go on until one adds so small a share to the gain
EDGE_SHRINK = 1 / 3  # of one that gains nothing: the next radius
FACE_STEPS, POLISH = 10, 1e-3  # onto faces from close by; to this share of `IN_SET`, since differences of f follow
LEARNING_MOVE = 1e3 * DIFFERENCE  # over a shorter one, a change in a normal has fewer than three digits


class UncertaintySet:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._nu, self.is_curved = problem, problem.nu, problem.lower.extra is not None
        self.moves = problem.follower_set_varies  # whether it is known to depend on x
        self._last: tuple[Array, Array, Array, Array] | None = None  # where the faces' curvature was last updated
        self._known: dict[bytes, tuple[Array, Array]] = {}  # the last linearisation

    def excess(self, x: Array, ps: Array) -> Array:
        """The nonlinear constraints at each of `ps`; NaN where they fail."""
        return self._excess(joined(x, ps))

    def _excess(self, points: Array) -> Array:
        if (source := self.problem.lower.extra) is None:
            return np.empty((len(points), 0))
        table = source.values(self.problem.to_user(points))
        return table[:, 1:] if table.shape[1] > 1 else table

    def _linearised(self, z: Array, first: int) -> tuple[Array, Array]:
        """The nonlinear constraints at `z`, and their slopes in the variables from `first` on."""
        key = z.tobytes() + bytes([first > 0])
        if key not in self._known:
            self._known = {key: self._differenced(z, first)}
        return self._known[key]

    def _differenced(self, z: Array, first: int) -> tuple[Array, Array]:
        if not self.is_curved:
            return np.empty(0), np.empty((0, len(z) - first))
        box = self.problem.fixed_region
        width = np.maximum(DIFFERENCE * (1 + np.abs(z)), GRID_STEPS * self.problem.resolution)
        steps = np.diag(np.where(z + width <= box.ub, width, -width))[first:]
        points = box.clip(self.problem.snap(np.concatenate([z[None], z + steps])))
        table = self._excess(points)
        lengths = (points[1:] - points[0])[:, first:].diagonal()
        return table[0], np.nan_to_num((table[1:] - table[0]).T / np.where(lengths == 0, np.inf, lengths))

    def nearest(self, x: Array, p: Array) -> Array | None:
        """A point of the set next to `p`; None if Newton's method finds none."""
        region = self.problem.follower_region(x)
        found = region.project(p)
        for _ in range(NEWTON_STEPS if self.is_curved else 0):
            if found is None or (self.excess(x, found[None]) <= 0).all():
                return found
            c, a = self._linearised(np.concatenate([x, found]), self._nu)
            if (c <= self._allowance(found) * row_norms(a)).all():
                return found
            found = region.cut(a, a @ found - c).project(found) if np.isfinite(c).all() else None
        return None if self.is_curved else found

    def _allowance(self, z: Array) -> float:
        return IN_SET * (1 + largest(z)) + largest(self.problem.resolution)

    def admit(self, z: Array) -> Array | None:
        """A point [x, p] next to `z` with p in the set. x moves only if the set seems empty there."""
        nu = self._nu
        for _ in range(NEWTON_STEPS):
            if (met := meet_linear(self.problem, z)) is None:
                return None
            if (p := self.nearest(met[:nu], met[nu:])) is not None:
                return np.concatenate([met[:nu], p])
            with self.problem.holding(met):
                moved = self.domain(met).project(met)
            if moved is None or not largest(moved - z) > 0:
                return None
            z = moved
        return None

    def domain(self, z: Array) -> Polytope:
        """All constraints on [x, p], linearised at `z`. Its shadow on x is where the set is not empty."""
        c, a = self._linearised(z, 0)
        return self.problem.joint_region(z).cut(a, a @ z - np.nan_to_num(c))

    def _faces(self, x: Array, p: Array) -> tuple[Array, Array]:
        """The distance outside each constraint, and its normal. Their order does not depend on `x`."""
        region, eye = self.problem.follower_region(x), np.eye(len(p))
        c, a = self._linearised(np.concatenate([x, p]), self._nu)
        normals = np.concatenate([-eye, eye, region.a, region.a_eq, -region.a_eq, a])
        sizes = np.maximum(row_norms(normals), TINY)
        return np.append(region.residuals(p), c) / sizes, normals / sizes[:, None]

    def faces_at(self, x: Array, p: Array) -> int:
        """The number of independent faces on which `p` lies."""
        distances, normals = self._faces(x, p)
        normals = normals[distances > -TOUCHING]
        return int(np.linalg.matrix_rank(normals, PARALLEL)) if len(normals) else 0

    def equalities(self) -> Array:
        """Whether each nonlinear constraint is half of one."""
        source = self.problem.lower.extra
        return source.layout.equal[1:] if source and source.layout else np.empty(0, bool)

    def carry(self, x: Array, p: Array, pull: Array | None, xs: Array) -> Array:
        """`p` in the set at each of `xs`, still on the faces against which `pull` presses it; NaN if there is no set.

        The slope of f along this path is that of its maximum, by the envelope theorem.
        """
        ps = np.tile(p, (len(xs), 1))
        if self.is_curved and not self.moves:
            self.moves = bool((self._excess(np.column_stack([xs, ps])) != self.excess(x, p[None])).any())
        if not self.moves:
            return ps
        distances, normals = self._faces(x, p)
        held = distances > -TOUCHING
        if pull is not None:
            held[held] = fit_multipliers(normals[held], -pull)[0] > 0
        for row, there in zip(ps, xs):
            found = self.nearest(there, self._onto_faces(there, p, held))
            row[:] = np.nan if found is None else found
        return ps

    def _onto_faces(self, x: Array, p: Array, held: Array) -> Array:
        for _ in range(FACE_STEPS if held.any() else 0):
            distances, normals = self._faces(x, p)
            if len(distances) != len(held) or not self._allowance(p) * POLISH < largest(distances[held]) < FAR:
                break
            p = self.problem.follower_region(x).clip(p - np.linalg.lstsq(normals[held], distances[held], PARALLEL)[0])
        return p

    def lowest(self, x: Array, p: Array, g: Array, h: Array, radius: float) -> Array:
        """The move from `p` that minimises a quadratic within `radius`, on the set itself and not on a model of it."""
        region = self.problem.follower_region(x)
        if not self.is_curved:
            return lowest_within(region, p, g, h, radius)
        region, q, gained, reach = region.around(p, radius), p, 0.0, radius
        for _ in range(EDGE_STEPS):
            slope, (c, a) = g + h @ (q - p), self._linearised(np.concatenate([x, q]), self._nu)
            bent = h + self._bend(x, q, a, slope)
            move = lowest_within(region.cut(a, a @ q - np.minimum(c, 0)), q, slope, bent, reach)
            if not -move @ (slope + 0.5 * bent @ move) > EDGE_GAIN * gained:
                break
            found = self.nearest(x, q + move)
            gain = -np.inf if found is None else -float((found - p) @ (g + 0.5 * h @ (found - p)))
            if found is not None and gain > gained:
                q, gained = found, gain
            else:
                reach = EDGE_SHRINK * norm(move)
        return q - p

    def _bend(self, x: Array, p: Array, a: Array, slope: Array) -> Array:
        """What the curved faces add to the Hessian of a Lagrangian. Theirs are learned from their normals `a`."""
        old_x, old_p, old_a, hessians = self._last or (x, p, a, np.zeros((len(a), len(p), len(p))))
        if norm(move := p - old_p) > LEARNING_MOVE and (not self.moves or np.array_equal(x, old_x)):
            hessians = np.array([rank_one_update(h, move, change) for h, change in zip(hessians, a - old_a)])
        self._last = x, p, a, hessians
        distances, normals = self._faces(x, p)
        forces, held = np.zeros(len(normals)), distances > -TOUCHING
        forces[held] = fit_multipliers(normals[held], slope)[0]
        return np.tensordot(forces[len(forces) - len(a) :] / np.maximum(row_norms(a), TINY), hessians, 1)
