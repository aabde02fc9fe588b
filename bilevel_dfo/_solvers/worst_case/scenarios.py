"""Cases from a table. Between passes over all of it, the rows that ranked highest are looked at, and few others."""

from __future__ import annotations

import numpy as np
from scipy.stats import qmc

from ..._input.settings import Settings
from ..._linalg import TINY, Array, padded
from ..._models.noise import SIGNIFICANT
from ..._problem.problem import Problem
from ..._report.result import Pair
from ..._subproblem.polytope import NEARLY_INSIDE
from ..._verdict.evidence import Obstacle
from .working_set import Cases, Design

SHORTLIST = 0.1  # the share of the table that is looked at before a pass is spent
GLANCE = 3  # rows for each case that can bind, in each iteration


class Scenarios(Cases):
    """A case's p is a row as the user gave it: no change of units may round it."""

    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        super().__init__(problem, settings, rng)
        assert problem.statement.scenarios is not None
        self._rows, self._failures = problem.statement.scenarios, 0
        self._strays = qmc.Halton(1, rng=rng)
        self._pinned = problem.fixed_region.lb[problem.nu :]  # where the rest of the solver takes p to be
        centred = self._rows - self._rows.mean(axis=0)
        self._order = np.argsort(-((centred / np.maximum(centred.std(axis=0), TINY)) ** 2).sum(axis=1), kind="stable")

    def table(self, xs: Array, ps: Array, with_entries: bool = False) -> Array:
        problem, nu = self.problem, self.problem.nu
        inside = np.isfinite(xs).all(axis=1) & problem.lattice.region.holds(xs, NEARLY_INSIDE)
        designs = problem.to_user(padded(xs[inside], after=problem.nl))[:, :nu]
        found = problem.upper.values(np.column_stack([designs, ps[inside]]), with_entries)
        table = np.full((len(xs), found.shape[1]), np.nan)
        table[inside] = found
        return table

    def start(self, z: Array) -> Design | None:
        if (x := self.problem.leader.project(z[: self.problem.nu])) is None:
            return None
        x = self.place(x[None])[0]
        return Design.of(x, self.at(x, self.problem.statement.y0[None]))

    def position(self, design: Design) -> Array:
        return np.concatenate([design.x, self._pinned])

    def to_user(self, ps: Array) -> Array:
        return ps

    def pair(self, design: Design) -> Pair:
        pair = self.problem.pair(design.x, self._pinned, design.values, -design.values[:1])
        return Pair(pair.x, design.worst().p, pair.fun, pair.fun_l, pair.maxcv)

    def glance(self, design: Design, levels: Array, tolerances: Array) -> None:
        """The head of the ranking, and a few rows from all over the rest: the head may all lie on one peak."""
        count, total = min(GLANCE * (len(design.x) + 1), len(self._rows)), len(self._rows)
        others = count + ((total - count) * self._strays.random(len(design.x) + 1)[:, 0]).astype(int)
        self._scan(design, np.union1d(np.arange(count), others[others < total]), levels + tolerances)

    def survey(self, design: Design, tolerances: Array, effort: int) -> None:
        levels = design.levels
        self._scan(design, np.arange(int(SHORTLIST * len(self._rows))), levels)
        if (design.values <= levels + tolerances + SIGNIFICANT * self.errors).all():
            ties = [self.tie(design, j) for j in range(len(levels))]  # they are reported too
            self._scan(design, np.arange(len(self._rows)), levels - ties)

    def obstacle(self, design: Design) -> tuple[Obstacle, str] | None:
        text = f"At the result, {self._failures} of the scenarios fail, so its worst case is unknown."
        return (Obstacle.FAILURES, text) if self._failures else None

    def _scan(self, design: Design, ranks: Array, levels: Array) -> None:
        """Evaluate the rows at `ranks` in one batch, rank them anew, and add the highest above `levels`."""
        head = self._order[ranks]
        if not len(head):
            return
        values = self.table(np.tile(design.x, (len(head), 1)), self._rows[head])
        self._failures = int(np.isnan(values[:, 0]).sum())
        if self._failures == len(head):
            return
        extremes = np.append(np.nanargmin(values, axis=0), np.nanargmax(values, axis=0))
        self.note_spread(design.cases + self.at(design.x, self._rows[head[extremes]]))
        varying = self.varying
        orders = np.argsort(-np.nan_to_num(values[:, varying], nan=-np.inf), axis=0, kind="stable")
        if len(varying):
            self._order[ranks] = head[np.argsort(orders.argsort(axis=0).min(axis=1), kind="stable")]
        for j, order in zip(varying, orders.T):
            high = [i for i in order[: 2 * len(design.x) + 2] if values[i, j] > min(levels[j], design.values[j])]
            for case in self.at(design.x, self._rows[head[high]]):
                design.add(case)
