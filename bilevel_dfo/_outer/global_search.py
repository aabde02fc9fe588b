"""A global search: rounds of cheap samples of the reduced function, and descents from the best of them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._engine import FEASIBLE, Sample
from .._linalg import Array, largest, row_norms
from .._models.noise import SIGNIFICANT
from .._problem.start import OPEN_REACH, search_box, spread_points
from .._solvers.leader import Conclusion, Leader, Watch

ALLOWANCE = 700  # no descent starts after this many evaluations, times (nu + 1) (nl + 1)
FIRST_DESCENTS = 3  # or after so many times the cost of the first, if that is more: a dear problem gets a few too
ROUNDS, DESCENTS = 30, 5  # at most, and in each; the allowance usually comes first
NEAR_TREND = 0.25  # of the samples' extent: the reach of a second trend, for a function that is no bowl as a whole
SAME_SAMPLE, SAME_SOLUTION = 1e-3, 1e-2  # in units; rough samples closer than that add nothing, and solutions are one
CLOSING_IN = 3 * SAME_SOLUTION  # a descent that comes so near a solution, and is no lower, would end there
SAME_VALUE = 1e-7  # of the samples' usual height above the best: the accuracy of a descent
SCATTERED = 4  # quasi-random samples in a round, and one for each variable; twice that in the first
FEW_SAMPLES = 20  # with fewer, most have failed, and that none of them makes a start says little
HOPS, ALL_HOPS = (2, 5), 20  # along each axis, each way: the fewest and the most; and what all axes share
SHORTEST_HOP, LONGEST_HOP = 0.04, 1.2  # of the way to a bound, spread evenly in their logarithm; so some end on it
APART = 1e-6, 0.01, 0.12, 0.04  # of the samples' extent: how far each kind of start must lie from lower or tried points


def rank(outcome: Conclusion) -> tuple[bool, float, float]:
    violation, f = outcome.point.rank
    return outcome.objection is not None, violation, f


class _Known(Exception):
    """A descent has come close to a solution that was found before."""


class GlobalSearch:
    """All starts share the evaluations, the noise, and the follower's curvature and known branches."""

    def __init__(self, leader: Leader, first: Conclusion, watch: Watch) -> None:
        self._leader, self._problem, self._watch, self.outcomes = leader, leader.problem, watch, [first]
        self._samples: list[Sample] = []
        self._tried: list[Array] = []
        size = (self._problem.nu + 1) * (len(self._rest) + 1)
        self._limit = max(ALLOWANCE * size, FIRST_DESCENTS * self._problem.cost)

    @property
    def best(self) -> Conclusion:
        return min(self.outcomes, key=rank)

    @property
    def _rest(self) -> Array:
        """The best point's position beyond x."""
        return self._leader.position(self.best.point)[self._problem.nu :]

    def _distance(self, one: Sample, other: Sample) -> float:
        """In a min-max problem several worst cases belong to one design."""
        gap = self._leader.position(one) - self._leader.position(other)
        return largest(gap[: self._problem.nu] if self._problem.is_minimax else gap)

    def run(self) -> Conclusion:
        """Go on until new minima have stopped turning up."""
        for _ in range(ROUNDS):
            before = self.best
            if not self.round(lambda: False):
                break
            has_gained = rank(self.best) < (*rank(before)[:2], before.point.f - self._margin())
            if not has_gained and self._has_seen_enough():
                break
        return self.best

    def round(self, is_done: Callable[[], bool]) -> bool:
        """Sample and descend once; say whether there is a point in doing so again."""
        self._sample(self._scattered())
        hops = self._sample(self._along_axes(self.best.point.x))
        guesses = self._sample(self._combined(hops))
        guesses += self._sample(self._trend(np.inf)) + self._sample(self._trend(NEAR_TREND))
        starts = self._starts(guesses)
        for start in starts:
            if is_done() or self._problem.cost >= self._limit:
                return False
            self._descend(start)
        return bool(starts) or len(self._samples) < FEW_SAMPLES

    def _has_seen_enough(self) -> bool:
        """Boender and Rinnooy Kan's (1987) estimate of the number of minima, from n descents that found w."""
        n, values = len(self._tried) + 1, np.sort([outcome.point.f for outcome in self.outcomes])
        w = 1 + int(np.count_nonzero(np.diff(values) > self._margin()))
        return n > w + 2 and w * (n - 1) / (n - w - 2) < w + 0.5

    def _margin(self) -> float:
        """The least difference between two values that is worth a search."""
        values = [sample.f for sample in self._samples] or [self.best.point.f]
        return SIGNIFICANT * self.best.noise + SAME_VALUE * abs(float(np.median(values)) - self.best.point.f)

    def _scattered(self) -> Array:
        problem = self._problem
        count = (SCATTERED + problem.nu) * (1 if self._samples else 2)
        return spread_points(problem.fixed_region, self._leader.position(self.best.point), count, self._leader.rng)

    def _along_axes(self, x: Array) -> Array:
        """One variable at a time, at several distances: this hops between the dips of a rippled function."""
        rng, y = self._leader.rng, self._rest
        count = int(np.clip(ALL_HOPS // len(x), *HOPS))
        rows = []
        for side in search_box(self._problem.leader, x, OPEN_REACH * (1 + np.abs(x))):
            for axis in np.diag(side - x):
                powers = ((np.arange(count) + rng.random(count)) / count)[::-1].tolist()
                shares = [LONGEST_HOP * SHORTEST_HOP**p for p in powers]  # NumPy 1.26's last bit varies from run to run
                rows += [np.concatenate([x + min(share, 1) * axis, y]) for share in shares if axis.any()]
        return np.array(rows)

    def _combined(self, hops: list[Sample]) -> Array:
        """All the hops that gained, made at once."""
        best = self.best.point
        x = best.x.copy()
        for hop in sorted(hops, key=lambda sample: sample.rank, reverse=True):
            if hop.rank < best.rank:
                x = np.where(hop.x != best.x, hop.x, x)
        return np.concatenate([x, self._rest])[None]

    def _trend(self, reach: float) -> Array:
        """The minimum of a separable quadratic fitted to the samples near the best, which averages ripples away."""
        samples, best = [sample for sample in self._samples if sample.violation <= FEASIBLE], self.best.point
        if len(samples) <= 2 * len(best.x) + 2:
            return np.empty((0, 0))
        xs = np.array([sample.x for sample in samples]) - best.x
        distances = row_norms(xs)
        weights = 1 / (1 + (distances / (reach * distances.max())) ** 4)
        design = np.column_stack([xs, xs**2, np.ones(len(xs))]) * weights[:, None]
        slope, bend = np.linalg.lstsq(design, [s.f for s in samples] * weights, rcond=None)[0][:-1].reshape(2, -1)
        step = np.clip(np.where(bend > 0, -slope / (2 * bend), 0), xs.min(axis=0), xs.max(axis=0))
        return np.concatenate([best.x + step, self._rest])[None]

    def _sample(self, points: Array) -> list[Sample]:
        """Rough values of the reduced function; each lower solve starts from the nearest answer that is known."""
        nu, count = self._problem.nu, len(self._samples)
        for z in points:
            known = [outcome.point for outcome in self.outcomes] + self._samples
            origin = known[int(row_norms(np.array([p.x for p in known]) - z[:nu]).argmin())]
            is_wanted = self._problem.cost < self._limit and largest(origin.x - z[:nu]) >= SAME_SAMPLE
            if is_wanted and (sample := self._leader.sample(z, origin)) is not None:
                self._samples.append(sample)
        return self._samples[count:]

    def _starts(self, guesses: list[Sample]) -> list[Sample]:
        """The lowest sample and the guesses; then the lowest samples that have no lower or tried point close by."""
        if not self._samples:
            return []
        samples = sorted(self._samples, key=lambda sample: sample.rank)
        xs = np.array([sample.x for sample in samples])
        extent = np.maximum(np.ptp(xs, axis=0), SAME_SAMPLE) * np.sqrt(xs.shape[1])
        news = [sample for sample in samples[:1] if sample.rank < self.best.point.rank]
        starts: list[Sample] = []
        for reach, group in zip(APART, (news, guesses, samples, samples)):
            for sample in group:
                lower = [outcome.point.x for outcome in self.outcomes if outcome.point.f <= sample.f]
                taken = np.array(self._tried + [start.x for start in starts] + lower).reshape(-1, len(extent))
                if len(starts) < DESCENTS and row_norms((taken - sample.x) / extent).min(initial=np.inf) > reach:
                    starts.append(sample)
        return starts

    def _descend(self, start: Sample) -> None:
        def watch(point: Sample, radius: float | None) -> None:
            self._watch(self.best.point, radius)
            for outcome in self.outcomes:
                is_near = self._distance(point, outcome.point) < CLOSING_IN
                if is_near and outcome.objection is None and point.f >= outcome.point.f:
                    raise _Known

        self._tried.append(start.x)
        try:
            outcome = self._leader.descend(start, watch, is_first=False)
            if rank(outcome) < rank(self.best):  # it must pass the hardest challenge before it takes the lead
                if (confirmed := self._leader.confirm(outcome, watch)) is None:
                    return
                outcome = confirmed
        except _Known:
            return
        self.outcomes.append(outcome)
        self._watch(self.best.point, None)

    def solutions(self) -> list[Sample]:
        """The distinct local solutions, best first."""
        distinct: list[Sample] = []
        for outcome in sorted(self.outcomes, key=rank):
            gaps = (self._distance(outcome.point, other) for other in distinct)
            if outcome.objection is None and all(gap > SAME_SOLUTION for gap in gaps):
                distinct.append(outcome.point)
        return distinct
