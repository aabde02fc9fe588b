"""The leader of no follower: the lower level's solver on the whole problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._engine import Ending, Sample
from .._input.settings import Settings
from .._linalg import ROUNDOFF, Array
from .._models.function import Function
from .._models.noise import SIGNIFICANT
from .._problem.problem import Problem
from .._report.monitor import Monitor
from .._report.result import Pair
from .._report.status import Status, Stop
from .._verdict.verdict import advice, judge, noise_remark, obstacle_in
from .leader import PRINTED_STEP, Conclusion, Leader, Watch, visible_step
from .local.goal import Goal
from .local.solve import solve_locally
from .vector.entries import Entries, EntriesAt
from .vector.interface import first_stencil
from .vector.search import VectorSearch

LOOKS = 100  # sums of modelled `Terms` for each move on whole numbers; they take our time only
FINEST_RADIUS = 1e-8  # in units: the default accuracy. With no follower's error, one more Newton step reaches it


class SingleLevel(Leader[Sample]):
    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        super().__init__(problem, settings, rng)
        given = settings.final_tr_radius
        self._finest = FINEST_RADIUS if given is None else max(given / self.unit, ROUNDOFF)
        self._noise = problem.upper.new_noise()
        self._whole: VectorSearch[EntriesAt] | None = None  # if it made the last claim

    @property
    def _function(self) -> Function:
        return self.problem.function(self.problem.upper, self._noise, self.problem.z0)

    def first(self, z: Array, monitor: Monitor, watch: Watch) -> Sample:
        if (start := self._function.sample(z)).failed:
            raise Stop(Status.EVALUATION_FAILED, "A constraint failed at the start.")
        return start

    def descend(self, start: Sample, watch: Watch, is_first: bool) -> Conclusion[Sample]:
        self._noise, self._whole = self.problem.upper.new_noise(), None
        function = self._function
        if function.terms:
            entries = Entries(function)
            entries.calibrate(stencil := first_stencil(entries, entries.at(start.x[None], None)[0], self.radius))
            whole = VectorSearch(entries, stencil, self.radius, self.final_radius)
            if whole.run(watch) and self.problem.upper.holds(whole.best.values):
                self._whole = whole
                return Conclusion(whole.best, None, whole.state.evidence.error)
            start = whole.best
        goal = Goal(self._finest, min(self._finest, self.final_radius), self.radius, confirm=True)
        end = solve_locally(function, start.x, None, goal, watch)
        assert end is not None
        is_feasible = self.problem.upper.holds(end.best.values, function.noise)
        has_run_off = end.ending is Ending.UNBOUNDED
        is_feasible = (is_feasible and (end.is_consistent or not end.best.violation)) or has_run_off
        stop = judge(replace(end.evidence, is_feasible=is_feasible), "the objective")
        return Conclusion(end.best, stop, SIGNIFICANT * end.evidence.error, end.best.x if has_run_off else None)

    def probe(self, xs: Array, at: Sample) -> list[Sample]:
        xs = self._function.place(xs)
        return [Sample(*row) for row in zip(xs, self._function.evaluate(xs))]

    def vector(self, point: Sample) -> Array:
        return self.problem.values(self.problem.upper, point.x[None], with_entries=True)[0]

    @property
    def looks(self) -> int:
        return LOOKS * self.problem.has_vector

    def composed(self, xs: Array, vectors: Array) -> Array:
        return self.problem.upper.composition.values(vectors)

    def in_place_of(self, at: Sample, lower: Sample) -> Sample:
        return lower

    def solved(self, iterates: list[Sample]) -> list[Sample]:
        lowest = self.problem.upper.lowest
        return iterates if lowest is None else [Sample(self.problem.from_user(lowest[0]), lowest[1])]

    def visible_step(self, point: Sample) -> float:
        if self._whole is not None and self._whole.is_noisy:
            return self._whole.state.width if self._whole.state.is_rough else PRINTED_STEP
        return visible_step(self._noise)

    def pair(self, point: Sample) -> Pair:
        return self.problem.pair(point.x, np.empty(0), point.values, point.values[:1])

    def remark(self, point: Sample) -> str:
        if self._whole is not None:
            return self._whole.remark("the objective", "its entries")
        return noise_remark([("the objective", self._noise, point.values)])

    def diagnosis(self) -> str:
        return advice(obstacle_in(self._noise, None), "the objective")
