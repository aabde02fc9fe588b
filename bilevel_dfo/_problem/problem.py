"""What a method sees of the problem: sets and values in scaled variables z = [x, y]."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from .._calls.environment import Environment
from .._calls.outputs import Outputs
from .._engine import FEASIBLE
from .._input.linear import Rows
from .._input.statement import Statement
from .._linalg import TINY, Array, joined, largest, padded
from .._models.function import Function
from .._models.noise import Noise
from .._models.terms import Composition
from .._report.result import Pair
from .._subproblem.directions import nearest_step
from .._subproblem.lattice import Lattice
from .._subproblem.polytope import NEARLY_INSIDE, Polytope
from .coordinates import Coordinates

REMEMBERED = 8  # stencils' worth of the follower's sets, since an iteration comes back to the same xu many times
UNSCALED = 100.0  # the leeway on a row in the user's values, which round once more than `NEARLY_INSIDE` allows for
CENTRAL_STEP = 1e-6  # in units, for the slopes of moving constraints, which are taken to be exact


class Problem:
    """Its variables are those of `coordinates`."""

    def __init__(
        self,
        statement: Statement,
        upper: Outputs,
        lower: Outputs,
        environment: Environment,
        scale: Array | None = None,
        origin: Array | None = None,
    ) -> None:
        self.statement, self.upper, self.lower, self.environment = statement, upper, lower, environment
        self.nu, self.nl = len(statement.x0), len(statement.y0)
        self.scale = np.ones(self.nu + self.nl) if scale is None else scale
        self.origin = 0 * self.scale if origin is None else origin
        # The least move that the user's functions can see.
        self.resolution = np.spacing(np.abs(self.origin)) * (self.origin != 0) / self.scale
        self._user_region = region = statement.leader.lifted(after=self.nl) & statement.follower
        logs, whole = [i for i in statement.logarithms if i not in statement.whole], list(statement.whole)
        self.coordinates = Coordinates(self.scale, self.origin, region, logs, statement.x0[logs], whole)
        self.to_user, self.from_user = self.coordinates.to_user, self.coordinates.from_user
        self.z0 = self.from_user(np.concatenate([statement.x0, statement.y0]))
        self.leader = self.coordinates.leader(statement.leader)
        self._follower = statement.follower.scaled(self.scale, self.origin)
        self._is_snapped = (self.origin != 0) & ~(region.a.any(axis=0) | region.a_eq.any(axis=0))
        self._is_snapped &= statement.moving is None
        self.fixed_region = self.leader.lifted(after=self.nl) & self._follower
        spacing = np.isin(np.arange(len(self.scale)), whole) / self.scale
        self.lattice, self.joint_lattice = Lattice(self.leader, spacing[: self.nu]), Lattice(self.fixed_region, spacing)
        self.is_minimax = statement.fl is None
        self.is_moving = statement.moving is not None
        coupled = self._follower.a[:, : self.nu].any() or self._follower.a_eq[:, : self.nu].any()
        self.follower_set_varies = bool(coupled or self.is_moving)
        self._any_section = self._follower.section(np.zeros(self.nu))
        self._same_region = None if self.follower_set_varies else self._any_section
        self._moving_rows = lru_cache(maxsize=REMEMBERED * (self.nu + 2))(self._call_moving)
        self._section = lru_cache(maxsize=REMEMBERED * (self.nu + 2))(self._make_section)

    def rescaled(self, scale: Array, origin: Array | None = None) -> Problem:
        return Problem(self.statement, self.upper, self.lower, self.environment, scale, origin)

    @contextmanager
    def holding(self, z: Array, is_all: bool = False) -> Iterator[None]:
        """Meanwhile `leader` and `fixed_region` keep the whole variables, or all of x, where `z` = [x, ...] has them.

        So a search sees a continuous problem. Values can still be had at any whole point.
        """
        old = self.leader, self.fixed_region
        if self.statement.whole:
            x = z[: self.nu]
            self.leader = Polytope.box(x, x) if is_all else self.lattice.held(x)
            self.fixed_region = self.leader.lifted(after=self.nl) & self._follower
        try:
            yield
        finally:
            self.leader, self.fixed_region = old

    def is_held_at(self, x: Array) -> bool:
        """Whether a search on `leader` can reach the whole numbers of `x`."""
        return not self.statement.whole or bool((self.leader.clip(x) == x)[self.lattice.is_whole].all())

    def meets_own_constraints(self, xs: Array) -> Array:
        """For each of `xs`, whether the nonlinear constraints on x alone hold. It takes no answer of the follower."""
        if self.upper.extra is None or not len(xs):
            return np.ones(len(xs), bool)
        table = self.upper.extra.values(self.to_user(padded(xs, after=self.nl)))
        return (table[:, 1:] <= self.upper.allowed_violation().max(initial=FEASIBLE)).all(axis=1) & (table[:, 0] == 0)

    def snap(self, points: Array, part: slice = slice(None)) -> Array:
        """The points (or their `part`) as the user's functions see them, so that differences use the true steps."""
        if not self._is_snapped.any():
            return points
        origin, scale = self.origin[part], self.scale[part]
        return np.where(self._is_snapped[part], (origin + scale * points - origin) / scale, points)

    @property
    def counts(self) -> tuple[int, int]:
        return self.upper.count, self.lower.count

    @property
    def cost(self) -> int:
        return self.upper.count + (0 if self.is_minimax else self.lower.count)

    @property
    def has_failures(self) -> bool:
        """Whether any call of the user's functions has failed."""
        sources = self.upper.main, self.upper.extra, self.lower.main, self.lower.extra
        return any(source and source.has_failed for source in sources)

    def values(self, level: Outputs, points: Array, with_entries: bool = False) -> Array:
        """A row of `level` for each point. Points that break a linear constraint fail without a call."""
        whole_set = self.joint_lattice.region
        points = whole_set.clip(points)
        inside = np.asarray(np.isfinite(points).all(axis=1))
        if not whole_set.is_box:
            inside &= whole_set.holds(points, NEARLY_INSIDE) & self._user_region.holds(self.to_user(points), UNSCALED)
        for i in np.flatnonzero(inside) if self.is_moving else ():
            region, y = self.follower_region(points[i, : self.nu]), points[i, self.nu :]
            y[:] = region.clip(y)
            inside[i] = (region.lb <= region.ub).all() & region.holds(y, NEARLY_INSIDE)
        found = level.values(self.to_user(points[inside]), with_entries)
        if inside.all():
            return found
        table = np.full((len(points), found.shape[1]), np.nan)
        table[inside] = found
        return table

    def function(self, level: Outputs, noise: Noise, z: Array) -> Function:
        """A level's values as a function of [x, y], near `z`."""
        gradients = partial(self.gradients, level) if level.has_gradients else None
        function = self.posed(slice(None), partial(self.values, level), self.joint_region(z), noise, level.composition)
        return replace(function, known_gradients=gradients, onto=self.place if self.is_moving else function.onto)

    def in_y(self, level: Outputs, noise: Noise, x: Array) -> Function:
        """The same as a function of y alone."""

        def values(ys: Array, with_entries: bool = False) -> Array:
            return self.values(level, joined(x, ys), with_entries)

        def gradients(y: Array) -> Array:
            return self.gradients(level, np.concatenate([x, y]))[:, self.nu :]

        function = self.posed(slice(self.nu, None), values, self.follower_region(x), noise, level.composition)
        return replace(function, known_gradients=gradients if level.has_gradients else None)

    def posed(
        self, part: slice, values: Callable[..., Array], region: Polytope, noise: Noise, form: Composition | None = None
    ) -> Function:
        """A function of the variables `part`. If it has the `form` of `Terms`, `values` also takes `with_entries`."""
        terms = (form, partial(values, with_entries=True)) if form and form.entries else None
        onto = (lambda points: region.clip(self.snap(points, part))) if self.origin.any() else None
        return Function(values, region, noise, onto=onto, terms=terms, resolution=largest(self.resolution[part]))

    @property
    def has_vector(self) -> bool:
        """Whether the objective is made of a vector that the leader models."""
        return not self.nl and self.upper.composition.entries > 0

    def vectors(self, points: Array) -> Array:
        """That vector: a row for each point, which is empty if there is none."""
        if not self.has_vector:
            return points[:, :0]
        return self.values(self.upper, points, with_entries=True)[:, self.upper.composition.limits.stop :]

    def lower_at(self, x: Array, ys: Array) -> Array:
        return self.values(self.lower, joined(x, ys))

    def set_violation(self, x: Array, ys: Array) -> Array:
        """The highest nonlinear constraint of an uncertainty set at each of `ys`. It calls no objective."""
        assert self.lower.extra is not None
        table = self.lower.extra.values(self.to_user(joined(x, self.follower_region(x).clip(ys))))
        return table[:, 0] + table[:, 1:].max(axis=1, initial=-np.inf)  # NaN where it failed

    def gradients(self, level: Outputs, z: Array) -> Array:
        return level.gradients(self.to_user(z)) * self.coordinates.rates(z)

    def place(self, points: Array) -> Array:
        """The points with y moved onto the follower's set, which a step misses by its bend or by rounding."""
        points = self.fixed_region.clip(self.snap(points))
        for point in points if self.is_moving else ():
            if (y := self.follower_region(point[: self.nu]).project(point[self.nu :])) is not None:
                point[self.nu :] = y
        return points

    def pair(self, x: Array, y: Array, upper: Array, lower: Array) -> Pair:
        linear = max(self.lattice.region.violation(x), self.follower_region(x).violation(y))
        maxcv = np.nanmax([linear, *upper[1:], *lower[1:]])
        x, y = np.split(self.to_user(np.concatenate([x, y])), [self.nu])
        return Pair(x, y, float(upper[0]), float(lower[0]), float(maxcv))

    def follower_region(self, x: Array) -> Polytope:
        return self._same_region or self._section(self.lattice.region.clip(x).tobytes())

    def follower_rows(self, z: Array) -> tuple[Polytope, Array | None]:
        """The follower's linear constraints on [x, y], with the moving ones linearised at `z`.

        If some move, also the derivative in x of each inequality's y-coefficients, of shape (rows, nl, nu).
        """
        if not self.is_moving:
            return self._follower, None
        x, y = z[: self.nu], z[self.nu :]
        here = self._moving_rows(x.tobytes())
        turn, lb_rate, ub_rate = self._moving_rates(x, here)
        blocks = []
        for sign, side, rate in ((-1, here.lb, lb_rate), (1, here.ub, ub_rate)):
            a_x = np.einsum("ijk,j->ik", turn, y) - rate
            blocks.append((sign * np.column_stack([a_x, here.a]), sign * (side + a_x @ x), sign * turn))
        equal = (here.lb == here.ub) & (lb_rate == ub_rate).all(axis=1)
        a, b, turns = (np.concatenate(part) for part in zip(*blocks))
        kept = np.isfinite(b) & ~np.tile(equal, 2)
        lb, ub = self._follower.lb, self._follower.ub
        region = self._follower & Polytope(lb, ub, a[kept], b[kept], blocks[1][0][equal], blocks[1][1][equal])
        turns = turns[kept] / np.maximum(np.linalg.norm(a[kept], axis=1), TINY)[:, None, None]
        return region, padded(turns.T, before=len(self._follower.inequalities[1])).T

    def joint_region(self, z: Array) -> Polytope:
        """All linear constraints on [x, y], linearised at `z`."""
        return self.leader.lifted(after=self.nl) & self.follower_rows(z)[0] if self.is_moving else self.fixed_region

    def moving_rows(self, x: Array) -> Rows:
        return self._moving_rows(self.lattice.region.clip(x).tobytes())

    def _call_moving(self, key: bytes) -> Rows:
        assert self.statement.moving is not None
        with self.environment.user():
            rows = self.statement.moving(self.to_user(padded(np.frombuffer(key), after=self.nl))[: self.nu])
        scale, shift = self.scale[self.nu :], rows.a @ self.origin[self.nu :]
        divisor = np.concatenate([scale, np.ones(len(rows.lb) - self.nl)])  # bounds stay bounds
        return Rows(rows.a * scale / divisor[:, None], (rows.lb - shift) / divisor, (rows.ub - shift) / divisor)

    def _make_section(self, key: bytes) -> Polytope:
        region = self._follower.section(np.frombuffer(key)).sharing(self._any_section)
        if not self.is_moving:
            return region
        rows, nl = self._moving_rows(key), self.nl
        if not (np.isfinite(rows.a).all() and (rows.lb < np.inf).all() and (rows.ub > -np.inf).all()):
            return Polytope.box(np.ones(nl), np.zeros(nl))  # a failed call leaves the follower no point
        return region & Rows(rows.a[nl:], rows.lb[nl:], rows.ub[nl:]).polytope(rows.lb[:nl], rows.ub[:nl])

    def _moving_rates(self, x: Array, here: Rows) -> list[Array]:
        """Derivatives in x of the moving matrix and of its sides, by differences within the bounds."""
        box = Polytope.box(self.leader.lb, self.leader.ub)
        rates = [np.zeros((*part.shape, self.nu)) for part in (here.a, here.lb, here.ub)]
        for j, wish in enumerate(np.diag(CENTRAL_STEP * np.maximum(1, np.abs(x)))):
            ends = [box.clip(x + nearest_step(box, x, sign * wish)) for sign in (-1, 1)]
            back, ahead = (self.moving_rows(end) for end in ends)
            if back.a.shape == ahead.a.shape == here.a.shape:
                for rate, key in zip(rates, ("a", "lb", "ub")):
                    slope = (getattr(ahead, key) - getattr(back, key)) / (ends[1][j] - ends[0][j])
                    rate[..., j] = np.where(np.isfinite(slope), slope, 0)
        return rates
