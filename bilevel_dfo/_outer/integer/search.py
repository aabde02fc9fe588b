"""One search over whole points, which leaves the follower and the continuous variables to any leader.

The numbered steps are those of docs/methods.md, "Whole numbers".
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._audit.neighbours import batches, neighbours
from ..._engine import Sample
from ..._linalg import NEGLIGIBLE, Array, largest
from ..._report.status import Status
from ..._solvers.leader import Conclusion, Leader, Watch
from ..._subproblem.lattice import Lattice
from .proposal import FINALISTS, Proposer, Rank, ranks
from .surrogate import Forecast, LocalModel, Surrogate

OPTIMISM = 2.0  # deviations. With 0 a twentieth fewer runs reach the best point; 3 takes a fifth more solves
SPARE = 3  # solves without a gain that the model is allowed, beside one for each variable
SWAP_TRIALS = 6  # descents at the best swaps, beside one at every step: each costs a stencil and a few iterations
TRIAL_STEPS, TRIAL_GAIN = 3, 0.1  # it is given up when so many iterations close no more than this share of its gap
NEAR_MISS = 0.01  # of a constraint's change over a step: the error of an answer on printed values may reach this


class _Decided(Exception):
    """A trial descent has passed the best point, or is not going to."""


@dataclass(eq=False)
class _Entry:
    """A point with real values."""

    point: Sample
    rank: Rank
    outcome: Conclusion | None = None  # of the descent that ended there
    _neighbours: Array | None = None

    def neighbours(self, lattice: Lattice) -> Array:
        if self._neighbours is None:
            self._neighbours = neighbours(lattice, self.point.x)
        return self._neighbours


class IntegerSearch:
    def __init__(self, leader: Leader, start: Sample, watch: Watch, settle: Callable[[Sample], Conclusion]) -> None:
        """`settle` is an audited descent, with the whole variables held."""
        self.leader, self._watch, self._settle = leader, watch, settle
        self.problem, self.lattice = leader.problem, leader.problem.lattice
        self._is_mixed = not self.lattice.is_whole.all()
        self.surrogate, self._allowed = Surrogate(leader), leader.problem.upper.allowed_violation()
        self._entries: dict[bytes, _Entry] = {}
        self._visited: dict[bytes, bytes] = {}  # where each point ended up: a large origin rounds continuous variables
        self._descended: set[bytes] = set()  # the whole parts at which the continuous variables have been tried
        self._trials: Counter[bytes] = Counter()  # by move. One that has failed before comes last
        self._noise, self._reach = 0.0, np.inf
        self.solutions: list[Sample] = []
        again = leader.visit(start.x[None], start, leader.vector(start)[None])[0]  # the first answer may be loose
        self._best = self._keep(start if again.failed else again)

    @property
    def best(self) -> Sample:
        return self._best.point

    @property
    def count(self) -> int:
        return len(self._entries)

    def run(self) -> Conclusion:
        """To a point that no neighbour beats. Each check says whether it has found a better one."""
        patience = len(self.best.x) + SPARE
        # Once it has seen all neighbours the model is at its best, and is asked for longer shots.
        second_look = partial(self._follows_model, patience, 2 * OPTIMISM)
        while True:
            self._follows_model(patience, OPTIMISM)
            if not (self._settles() or self._checks_neighbours() or self._tries_neighbours() or second_look()):
                break
        assert self._best.outcome is not None
        if self._best.outcome.objection is None and self.best not in self.solutions:
            self.solutions.append(self.best)
        return self._best.outcome

    @property
    def is_alone(self) -> bool:
        """Whether the best point has no feasible neighbour, so that to beat them all says nothing."""
        neighbours = self._solved_neighbours()
        if self._is_mixed:  # the trial descents have mended what they could
            return not neighbours
        return all(entry.rank[0] for entry in neighbours)

    def remark(self) -> str:
        """What a message of success adds."""
        lower = [entry.point for entry in self._solved_neighbours() if entry.rank[0] and entry.point.f < self.best.f]
        near = [p.violation for p in lower if p.violation < NEAR_MISS * largest((p.values - self.best.values)[1:])]
        text = "No step or swap in the whole numbers is better."
        if near:
            text += f" One that is lower breaks a constraint by only {min(near):.0e}; if that is noise, loosen it."
        return text

    def proposer(self, optimism: float, reach: float = np.inf) -> Proposer:
        model, finalists = self.surrogate.around(self.best), self.leader.looks or FINALISTS
        return Proposer(self.lattice, self.surrogate, model, self._allowed, finalists, optimism, reach)

    def solves(self, model: LocalModel, forecast: Forecast) -> bool:
        """One batch and one iteration; say whether it has changed the best point."""
        points = self.leader.visit(forecast.xs, self.best, forecast.vectors)
        for x, point in zip(forecast.xs, points):
            self._visited[x.tobytes()] = self._keep(point).point.x.tobytes()
        if len(points) == 1:
            self.surrogate.note_miss(model.miss(points[0], forecast), forecast.deviations[0])
        has_moved = self._moves()
        self._watch(self.best, 1 / self.leader.unit)
        return has_moved

    def adopt(self, outcome: Conclusion) -> bool:
        """Take the end of a descent from the best point in its place; say whether another is now better."""
        del self._entries[self.best.x.tobytes()]
        self._best, self._noise = self._keep(outcome.point), outcome.noise
        self._best.outcome = outcome
        self._descended.add(self._whole_part(self.best.x))
        return outcome.status is not Status.UNBOUNDED and self._moves()

    def tries_another(self) -> bool:
        """A trial descent from the lowest point at whose whole numbers there has been none."""
        entries = sorted(self._entries.values(), key=lambda entry: entry.rank)
        return self._tries([entry.point for entry in entries], 1)

    def _follows_model(self, patience: int, optimism: float) -> bool:
        """Steps 1 to 3, until the model sees no gain, or `patience` solves in a row change no whole number."""
        before, failures = self._best, 0
        while failures < patience and not self._has_run_off:
            proposer, centre = self.proposer(optimism, self._reach), self.best.x
            if (forecast := self._next_point(proposer)) is None:
                break
            has_gained = self.solves(proposer.model, forecast)
            failures = failures + 1 if self._whole_part(self.best.x) == self._whole_part(centre) else 0
            if length := float(proposer.lengths(forecast.xs)[0]):
                self._reach = max(self._reach, 2 * length) if has_gained else length / 2
        return self._best is not before

    def _next_point(self, proposer: Proposer) -> Forecast | None:
        hope, forecast = proposer.best_new(self.best.x) or ((np.inf, np.inf), None)
        if forecast is not None and self._is_below(hope, self._best.rank):
            return forecast
        if self.surrogate.is_calibrated:
            return None
        # It knows too little to be believed. A claim needs the neighbours anyway; after them, go far.
        xs = self._unsolved_neighbours(proposer)
        return proposer.model.look(xs[:1]) if len(xs) else forecast

    def _settles(self) -> bool:
        """Step 4."""
        if self._best.outcome is not None:
            return False
        with self.problem.holding(self.best.x):
            outcome = self._settle(self.best)
            for point in self.leader.solved([]):
                self.surrogate.add(point)
        return self.adopt(outcome)

    @property
    def _has_run_off(self) -> bool:
        return self._best.outcome is not None and self._best.outcome.status is Status.UNBOUNDED

    def _checks_neighbours(self) -> bool:
        """Step 5."""
        model = (proposer := self.proposer(OPTIMISM)).model
        return any(self.solves(model, model.look(xs)) for xs in batches(self._unsolved_neighbours(proposer)))

    def _unsolved_neighbours(self, proposer: Proposer) -> Array:
        """The most hopeful first."""
        xs = self._neighbours()
        xs = xs[[self._entry_at(x) is None for x in xs]]
        if not len(xs):
            return xs
        model = proposer.model
        return xs[proposer.order(model.look(xs) if len(xs) <= proposer.finalists else model.glance(xs))]

    def _neighbours(self) -> Array:
        """Without those that the leader's own constraints rule out, which takes no solve."""
        xs = self._best.neighbours(self.lattice)[: 0 if self._has_run_off else None]
        if self._best.rank[0] or self._is_mixed:
            return xs
        return xs[self.problem.meets_own_constraints(xs)]

    def _tries_neighbours(self) -> bool:
        """Step 6: the continuous variables may have to follow a step, before it shows its worth."""
        singles, swaps = list[Sample](), list[Sample]()
        for point in sorted((entry.point for entry in self._solved_neighbours()), key=lambda point: point.f):
            is_single = np.count_nonzero((point.x != self.best.x)[self.lattice.is_whole]) == 1
            (singles if is_single else swaps).append(point)
        starts = singles + swaps[:SWAP_TRIALS]
        return self._tries(sorted(starts, key=lambda point: self._trials[self._whole_part(point.x - self.best.x)]))

    def _solved_neighbours(self) -> list[_Entry]:
        return [entry for entry in map(self._entry_at, self._neighbours()) if entry and not entry.point.failed]

    def _entry_at(self, x: Array) -> _Entry | None:
        return self._entries.get(self._visited.get(x.tobytes(), x.tobytes()))

    def _tries(self, points: list[Sample], most: int | None = None) -> bool:
        starts = [point for point in points if not point.failed and self._whole_part(point.x) not in self._descended]
        for start in starts[:most] if self._is_mixed else ():
            self._descended.add(self._whole_part(start.x))
            self._trials[self._whole_part(start.x - self.best.x)] += 1
            self._keep(self._trial_descent(start))
            if self._moves():
                return True
        return False

    def _trial_descent(self, start: Sample) -> Sample:
        """It goes on only while it closes in on the best point."""
        end, gaps = start, [self._gap(start)]

        def watch(point: Sample, radius: float | None) -> None:
            nonlocal end
            end = point
            self.surrogate.add(point)
            self._watch(self.best, radius)
            gaps.extend([] if radius is None else [self._gap(point)])
            then = gaps[-TRIAL_STEPS - 1] if len(gaps) > TRIAL_STEPS else (np.inf, np.inf)
            is_slow = self._gap(point) >= ((1 - TRIAL_GAIN) * then[0], (1 - TRIAL_GAIN) * then[1])
            if is_slow or self._is_below(self._rank(point), self._best.rank):
                raise _Decided

        with self.problem.holding(start.x), suppress(_Decided):
            end = self.leader.descend(start, watch, is_first=False).point
        return end

    def _gap(self, point: Sample) -> Rank:
        rank = self._rank(point)
        return rank[0] - self._best.rank[0], rank[1] - self._best.rank[1]

    def _moves(self) -> bool:
        """To the best of all points. One may owe its value to an answer that the best point has since bettered."""
        before = self._best
        while self._is_below((rival := min(self._entries.values(), key=lambda e: e.rank)).rank, self._best.rank):
            checked = self.leader.exact(rival.point, self.best)
            if rival.outcome is None or self._is_below(rival.rank, self._rank(checked)):
                del self._entries[rival.point.x.tobytes()]
                rival = self._keep(checked)
            if self._is_below(rival.rank, self._best.rank):
                self._best = rival
                self._watch(self.best, None)
        return self._best is not before

    def _keep(self, point: Sample) -> _Entry:
        self.surrogate.add(point)
        self._entries[point.x.tobytes()] = entry = _Entry(point, self._rank(point))
        return entry

    def _rank(self, point: Sample) -> Rank:
        return (np.inf, np.inf) if point.failed else tuple(ranks(point.values[None], self._allowed)[0])

    def _is_below(self, one: Rank, other: Rank) -> bool:
        if not np.isclose(one[0], other[0], rtol=NEGLIGIBLE, atol=0):
            return one[0] < other[0]
        return one[1] < other[1] - NEGLIGIBLE * abs(other[1]) - self._noise * (not other[0])

    def _whole_part(self, x: Array) -> bytes:
        return x[self.lattice.is_whole].tobytes()
