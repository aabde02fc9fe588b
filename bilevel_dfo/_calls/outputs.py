"""The objective and nonlinear constraints of each level, as tables of numbers."""

from __future__ import annotations

import math
import statistics
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._engine import FEASIBLE
from .._input.functions import Constraint, UserFunction
from .._input.settings import Settings
from .._input.statement import Statement
from .._linalg import Array
from .._models.noise import Noise
from .._models.terms import Composition
from .._printed import Format
from .._report.status import Status, Stop
from .batch import Channel, key_of
from .evaluator import Evaluator
from .simulation import Jacobians, Layout, Simulation

# A value marks a failure if it is above HUGE and far above the usual size, or above ABSURD in any case.
HUGE, ABSURD = 1e15, 1e100  # codes write 1e20 or 1e30 for a failure; products of absurd values would overflow
FAR_ABOVE = 1e6  # times the usual size: more than a step makes of a true value
RECENT = 9  # batches, whose median is the usual size, so that a few wild ones do not move it

# What a constraint may be broken by at a success, if that is not FEASIBLE.
SMALL_SIDE_SHARE = 1e-4  # of a tiny side, which means tiny units
SIDE_ERROR = 1e-9  # of a large side, or of 1: no solver meets a side more closely
NOISE_LEVELS = 4  # an equality can be met only to a few times its noise


class Source:
    """Functions that are always called together, at the first `width` variables of a point."""

    def __init__(
        self,
        evaluator: Evaluator,
        name: str,
        width: int,
        objective: UserFunction | None,
        constraints: Sequence[Constraint],
        limit: float = math.inf,
        exhausted: Status = Status.MAXFEV,
        is_local: bool = False,
    ) -> None:
        self._evaluator, self._width, self._simulation = evaluator, width, Simulation(objective, constraints)
        self.channel = evaluator.add(Channel(name, self._simulation, limit, exhausted, objective is not None, is_local))
        jacobians = Jacobians([c.jac for c in constraints if c.jac])
        self._jacobians = evaluator.add(Channel(f"{name}_jac", jacobians, is_local=is_local))
        self.has_gradients = bool(jacobians.functions)
        self.layout: Layout | None = None
        self.has_failed = False
        self._sizes: deque[float] = deque(maxlen=RECENT)
        self._objectives: deque[float] = deque(maxlen=RECENT)
        self._first_size = 0.0

    @property
    def is_printed(self) -> bool:
        """Whether the objective has had few digits of late. One value may just be round."""
        return Format.of(self._objectives).is_printed

    def values(self, points: Array, with_entries: bool = False) -> Array:
        records = self._evaluator.evaluate(self.channel, points[:, : self._width])
        if self.layout is None:
            good = next((record for record in records if np.isfinite(record[0])), None)
            if good is None:
                self.has_failed |= len(points) > 0
                return np.full((len(points), 1), np.nan)
            self.layout = Layout(self._simulation, good)
        table = self.layout.values(records, with_entries)
        self._tame(table)
        self.has_failed |= bool(np.isnan(table[:, 0]).any())
        return table

    def evaluated(self, points: Array) -> Array:
        return points[[key_of(point[: self._width] + 0.0) in self.channel.records for point in points]]

    def _tame(self, table: Array) -> None:
        """Values like 1e30 among ordinary ones can only stand for a failure."""
        sizes = np.abs(table).max(axis=1, initial=0.0)
        if (sizes > HUGE).any():
            usual = max(statistics.median(self._sizes), self._first_size) if self._sizes else math.inf
            table[sizes > min(max(HUGE, FAR_ABOVE * usual), ABSURD)] = np.nan
        if len(table) and not np.isnan(table[0, 0]):
            self._first_size = self._first_size if self._sizes else sizes[0]
            self._sizes.append(sizes[0])
            self._objectives.append(table[0, 0])

    def gradients(self, z: Array) -> Array:
        assert self.layout is not None
        gradients = np.full((len(self.layout.sides), len(z)), np.nan)
        if self.has_gradients:
            record = self._evaluator.evaluate(self._jacobians, z[None, : self._width])[0]
            gradients[:, : self._width] = self.layout.gradients(record, self._width)
        gradients[:, self._width :] = 0
        return gradients


class Outputs:
    """One level's [objective, residuals] at points [xu, xl], in the user's units. A failed point is all NaN."""

    def __init__(self, main: Source, extra: Source | None, rows: tuple[Array, Array] | None = None, sign: int = 1):
        self.main, self.extra, self._rows, self._sign = main, extra, rows, sign
        self.has_gradients = main.has_gradients or extra is not None or rows is not None
        self.lowest: tuple[Array, Array] | None = None  # the point and the row; of those that meet the constraints

    @property
    def count(self) -> int:
        return self.main.channel.count

    @property
    def composition(self) -> Composition:
        """The columns of `values` with entries. Known after the first evaluation that does not fail."""
        return Composition(len(self.sides()[0]), *self._parts)

    @property
    def _parts(self) -> tuple[int, ...]:
        # Kinks that bend upwards do not trap a search for the highest value, so that needs no entries.
        return self.main.layout.parts if self.main.layout and self._sign > 0 else ()

    def values(self, points: Array, with_entries: bool = False) -> Array:
        """`with_entries`, the objective of `Terms` is their smooth part, and their entries follow the residuals."""
        try:
            table = self.main.values(points, with_entries and self._sign > 0)
        except Stop:  # a budget has ended the batch half way, and the lowest point may be among the first half
            with suppress(Stop):
                self.values(self.main.evaluated(points))
            raise
        table[:, 0] *= self._sign
        if self.extra is not None or self._rows is not None:
            end = table.shape[1] - with_entries * sum(self._parts)
            blocks = [table[:, :end]]
            if self.extra is not None:
                more = self.extra.values(points)
                blocks.append(more[:, 1:])
                table[np.isnan(more[:, 0]), 0] = np.nan
            if self._rows is not None:
                blocks.append(points @ self._rows[0].T - self._rows[1])
            table = np.column_stack([*blocks, table[:, end:]])
        table[np.isnan(table[:, 0])] = np.nan
        if not (with_entries and any(self._parts)):
            self._note_lowest(points, table)
        return table

    def _note_lowest(self, points: Array, table: Array) -> None:
        is_lower = table[:, 0] < (np.inf if self.lowest is None else self.lowest[1][0])
        for i in np.flatnonzero(is_lower):
            if (table[i, 1:] <= FEASIBLE).all() and (self.lowest is None or table[i, 0] < self.lowest[1][0]):
                self.lowest = points[i].copy(), table[i].copy()

    def gradients(self, z: Array) -> Array:
        """The gradients of the objective and the residuals that are known without sampling; NaN elsewhere."""
        blocks = [self.main.gradients(z)]
        if self.extra is not None:
            blocks.append(self.extra.gradients(z)[1:])
        return np.concatenate(blocks if self._rows is None else [*blocks, self._rows[0]])

    def sides(self) -> tuple[Array, Array]:
        """For each residual, the side that it is measured from, and whether it is half of an equality."""
        layouts = [source.layout for source in (self.main, self.extra) if source and source.layout]
        linear = np.empty(0) if self._rows is None else self._rows[1]
        return (
            np.concatenate([*(layout.sides[1:] for layout in layouts), linear]),
            np.concatenate([*(layout.equal[1:] for layout in layouts), np.zeros(len(linear), bool)]),
        )

    def allowed_violation(self) -> Array:
        """Of each constraint, at a success."""
        sides = np.abs(self.sides()[0])
        usual = np.where(sides == 0, FEASIBLE, np.clip(SMALL_SIDE_SHARE * sides, SIDE_ERROR, FEASIBLE))
        return np.maximum(usual, SIDE_ERROR * sides)

    def holds(self, values: Array, noise: Noise | None = None) -> bool:
        """Whether the constraints in `values` are met well enough for success."""
        allowed, is_equality = self.allowed_violation(), self.sides()[1]
        if noise is not None and noise.floor is not None:
            allowed = np.maximum(allowed, NOISE_LEVELS * noise.floor[1 : len(values)] * is_equality)
        return bool(np.isfinite(values[0]) and (values[1:] <= allowed).all())

    def new_noise(self) -> Noise:
        return Noise(lambda: self.sides()[1])


def connect(statement: Statement, settings: Settings, evaluator: Evaluator) -> tuple[Outputs, Outputs]:
    """The outputs of the upper and of the lower level."""
    nu, n, nonlinear = len(statement.x0), len(statement.x0) + len(statement.y0), statement.nonlinear
    own = Source(evaluator, "leader", nu, None, nonlinear["upper"]) if nonlinear["upper"] else None
    if statement.fl is None:  # one function, one cache and one budget serve both levels
        budget = min((settings.maxfev, Status.MAXFEV), (settings.maxfev_l, Status.MAXFEV_L))
        both = Source(evaluator, "upper", n, statement.fu, statement.robust, *budget)
        uncertainty = Source(evaluator, "set", n, None, nonlinear["lower"]) if nonlinear["lower"] else None
        return Outputs(both, own), Outputs(both, uncertainty, sign=-1)
    upper = Source(evaluator, "upper", n, statement.fu, nonlinear["coupling"], settings.maxfev, Status.MAXFEV)
    lower = Source(evaluator, "lower", n, statement.fl, nonlinear["lower"], settings.maxfev_l, Status.MAXFEV_L)
    rows = statement.coupling.one_sided() if len(statement.coupling.a) else None
    return Outputs(upper, own, rows), Outputs(lower, None)
