"""A global search: rounds of cheap samples of the reduced function, and descents from the best of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._bilevel.feasibility import meet_linear, meet_nonlinear, scatter, search_box
from .._bilevel.reduced import Verdict
from .._core.linalg import Array, largest, norm, row_norms
from .challenge import EXHAUSTIVE, LIGHT, THOROUGH
from .descent import Descent, Outcome
from .reduced import Point

PATIENCE = 2  # rounds without a better solution
ALLOWANCE = 700  # no descent starts after this many evaluations, times (nu + 1) (nl + 1)


def rank(outcome: Outcome) -> tuple[bool, float, float]:
    return outcome.objection is not None, max(outcome.point.violation, 1e-6), outcome.point.f


class _Known(Exception):
    """A descent has come close to a solution that was found before."""


class GlobalSearch:
    """All starts share the evaluations, the noise, and the follower's curvature and known branches."""

    def __init__(self, descent: Descent, first: Outcome, watch: Callable[[Point, float | None], None]) -> None:
        self._descent, self._reduced, self._problem = descent, descent.reduced, descent.reduced.problem
        self._watch, self.outcomes = watch, [first]
        self._samples: list[Point] = []
        self._tried: list[Array] = []
        self._limit = self._problem.cost + ALLOWANCE * (self._problem.nu + 1) * (self._problem.nl + 1)

    @property
    def best(self) -> Outcome:
        return min(self.outcomes, key=rank)

    def run(self, is_done: Callable[[Outcome], bool], patience: int = PATIENCE) -> Outcome:
        idle = 0
        while idle < patience and self._problem.cost < self._limit:
            before = self.best
            self._sample(self._scattered())
            self._sample(self._trend())
            self._sample(self._along_axes(before.point.x))
            for start in self._starts():
                if is_done(self.best) or self._problem.cost >= self._limit:
                    return self.best
                self._descend(start)
            after = self.best
            gained = rank(after)[:2] < rank(before)[:2] and after.objection is None
            idle = 0 if gained or after.point.f < before.point.f - self._margin(before) else idle + 1
        return self.best

    def _margin(self, outcome: Outcome) -> float:
        values = [sample.f for sample in self._samples] or [outcome.point.f]
        return 3 * outcome.noise + 1e-8 * abs(float(np.median(values)) - outcome.point.f)

    def _scattered(self) -> Array:
        problem = self._problem
        return scatter(problem.fixed_region, self.best.point.response.z, 8 + 3 * problem.nu, self._descent.rng)

    def _along_axes(self, x: Array) -> Array:
        """One variable at a time, at several distances: this hops between the dips of a rippled function."""
        rng, y = self._descent.rng, self.best.point.response.y
        count = max(2, min(5, 20 // len(x)))
        rows = []
        for side in search_box(self._problem.leader, x, 4 * (1 + np.abs(x))):
            for axis in np.diag(side - x):
                shares = 0.04 ** ((np.arange(count) + rng.random(count)) / count) * 1.2
                rows += [np.concatenate([x + min(share, 1) * axis, y]) for share in shares if axis.any()]
        return np.array(rows)

    def _trend(self) -> Array:
        """The lowest point of a separable quadratic fitted to the samples, which averages ripples away."""
        samples = [sample for sample in self._samples if sample.violation <= 1e-6]
        best = self.best.point
        if len(samples) <= 2 * len(best.x) + 2:
            return np.empty((0, 0))
        xs = np.array([sample.x for sample in samples]) - best.x
        design = np.column_stack([xs, xs**2, np.ones(len(xs))])
        fit = np.linalg.lstsq(design, [sample.f for sample in samples], rcond=None)[0]
        slope, bend = fit[:-1].reshape(2, -1)
        step = np.clip(np.where(bend > 0, -slope / (2 * bend), 0), xs.min(axis=0), xs.max(axis=0))
        return np.concatenate([best.x + step, best.response.y])[None]

    def _sample(self, points: Array) -> None:
        problem, reduced, nu = self._problem, self._reduced, self._problem.nu
        for point in points:
            z = meet_linear(problem, point, attempts=6)
            known = [outcome.point for outcome in self.outcomes] + self._samples
            if z is None or problem.cost >= self._limit or min(largest(p.x - z[:nu]) for p in known) < 1e-3:
                continue
            origin = min(known[: len(self.outcomes)], key=lambda p: norm(p.x - z[:nu]))
            origin = origin if origin.response.exists else known[0]
            answers = reduced.answers(origin, z[:nu], 1e-2)
            if answers[0].verdict is Verdict.INFEASIBLE:
                z = meet_nonlinear(problem, z)
                answers = []
            if not answers or any(p.rivals for p in known) or len(self._samples) < 4:
                answers.append(reduced.follower.solve(z[:nu], z[nu:], origin.response.memory, 1e-2))
            sample = reduced.choose([answer for answer in answers if np.array_equal(answer.x, answers[0].x)])
            if not sample.failed:
                self._samples.append(sample)

    def _starts(self) -> list[Point]:
        """The lowest samples that have no lower point close by (after Rinnooy Kan and Timmer's linkage rule)."""
        if not self._samples:
            return []
        samples = sorted(self._samples, key=lambda sample: (max(sample.violation, 1e-6), sample.f))
        xs = np.array([sample.x for sample in samples])
        extent = np.maximum(np.subtract(*np.percentile(xs, [90, 10], axis=0)), 1e-3)
        reach = 0.1 * np.sqrt(xs.shape[1])
        starts: list[Point] = []
        for sample in samples:
            is_news = (max(sample.violation, 1e-6), sample.f) < rank(self.best)[1:] and not starts
            lower = [outcome.point.x for outcome in self.outcomes if outcome.point.f <= sample.f]
            taken = self._tried + [start.x for start in starts] + lower
            distance = row_norms((np.array(taken).reshape(-1, len(sample.x)) - sample.x) / extent).min(initial=np.inf)
            if distance > (0 if is_news else reach):
                starts.append(sample)
            if len(starts) == 4:
                break
        return starts

    def _descend(self, start: Point) -> None:
        def watch(point: Point, radius: float | None) -> None:
            self._watch(self.best.point, radius)
            for outcome in self.outcomes:
                is_near = largest(point.response.z - outcome.point.response.z) < 0.01
                if is_near and outcome.objection is None and point.f >= outcome.point.f:
                    raise _Known

        self._tried.append(start.x)
        descent, effort = self._descent, THOROUGH if self._problem.is_minimax else LIGHT
        start = descent.challenge(self._reduced.sharpen(start, 1e-3), LIGHT)
        if start.failed:
            return
        try:
            outcome = descent.run(start, effort, watch, radius=0.3)
            if rank(outcome) < rank(self.best):  # it must pass the hardest challenge before it takes the lead
                checked = descent.challenge(outcome.point, EXHAUSTIVE)
                if checked.failed:
                    return
                same = checked.response is outcome.point.response
                outcome = replace(outcome, point=checked) if same else descent.run(checked, EXHAUSTIVE, watch)
        except _Known:
            return
        self.outcomes.append(outcome)
        self._watch(self.best.point, None)

    def solutions(self) -> list[Point]:
        """The distinct local solutions, best first."""
        distinct: list[Point] = []
        for outcome in sorted(self.outcomes, key=rank):
            z = outcome.point.response.z[: self._problem.nu if self._problem.is_minimax else None]
            if outcome.objection is None and all(largest(z - other.response.z[: len(z)]) > 0.01 for other in distinct):
                distinct.append(outcome.point)
        return distinct
