"""The model of a robust problem at the iterate, kept as exact as the next step needs and no more."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._engine import FEASIBLE, Sample, Step
from ..._linalg import TINY, Array, largest, least_width, norm
from ..._models.differences import COARSE, difference_width
from ..._subproblem.merit import Merit, TrustRegion, is_reweighed
from .curvature import Curvature
from .subproblem import Binding, Row, Rows
from .working_set import Case, Cases, Cut, Design

ON_TANGENTS = 0.05  # of a step's decrease: a value this close to where two tangents meet lies on their kink
UNEVEN = 0.1  # those of a parabola meet halfway; if they miss that by more, their secant would mislead
FOLLOWING = 3e-3  # of a step's decrease: the rise that may be left on a peak. Its slope is then good to about 5%
SOFTEST = 1e-2  # of the objective's softest change over a unit: its size, if it is near 0
FORGIVEN = 0.1  # of the final radius, times the objective's size: the gain that evidence forgives
NEEDLESS_STEP = 10.0  # final radii: the gain of a Newton step that is as short is not worth a trial
LEAST_RISE = 0.01  # as `FORGIVEN`: the rise that may be left on a peak at the end
ROUGH_PEAK = 10.0  # times that tolerance: a peak with more to gain is climbed again before a step rests on it
REFRESHES = 10  # of one step, for each variable and one more; each brings a binding case up to date


class CaseModel:
    """Only the cases that hold a step are climbed and have their slopes measured. The others keep their old slopes."""

    def __init__(
        self, cases: Cases, design: Design, final_radius: float, report: Callable[[Design], None], restores: bool
    ) -> None:
        """If it `restores`, the objective is the worst violation."""
        self.cases, self.design, self.final_radius, self.report = cases, design, final_radius, report
        self.restores, self.n, self._form = restores, len(design.x), cases.problem.upper.composition
        self.goals = np.arange(1, len(design.values)) if restores else np.zeros(1, int)
        self.merit, self.curvature = Merit(), Curvature(self.n)
        self.binding: Binding = []
        self.decrease, self.wants_central = np.inf, False  # of the last step; whether forward differences will not do
        self.weights = np.empty(0)  # of each value's violation in the merit
        self._sizes = np.zeros(len(design.values))  # of each value's slopes

    def level(self, design: Design) -> float:
        return float(design.values[self.goals].max())

    def is_feasible(self, strictness: float = 1.0) -> bool:
        return self.restores or self.cases.problem.upper.holds(strictness * self.design.values, self.cases.noise)

    def size(self) -> float:
        """What accuracy is relative to: the objective's value, unless that is a mere offset or happens to be 0."""
        spread = largest(self.cases.spread[self.goals])
        bends = np.abs(np.linalg.eigvalsh(self.curvature.hessian(self.binding)))
        slope, softest = largest(self._sizes[self.goals]), max(spread, bends.min())
        change = max(spread, slope, min(bends.max(), max(softest, slope) / SOFTEST))  # stiffness forgives little
        return min(change, max(abs(self.level(self.design)), SOFTEST * softest))

    def tolerances(self, decrease: float = 0.0) -> Array:
        """The rise that may be left on a peak of each value, when a step is to gain `decrease`."""
        spread, prices = self.cases.spread, np.ones(len(self._sizes))
        if not self.restores:
            prices[1:] = np.maximum(self.merit.penalty * self.weights[1:], TINY) if len(self.weights) else TINY
        least = LEAST_RISE * self.final_radius * self.size() / prices
        least[1:] = np.minimum(least, FORGIVEN * FEASIBLE * np.minimum(spread, 1.0))[1:]
        return np.maximum(FOLLOWING * np.minimum(decrease / prices, spread), least)

    def update_noise(self) -> None:
        """Bring the noise levels to the iterate."""
        cases, design, worst = self.cases, self.design, self.design.worst()
        if cases.noise.is_stale(design.f):
            cases.function(design.x, worst).measure_noise(Sample(design.x, worst.values))
        self._sizes = np.where(self._sizes > 0, self._sizes, cases.noise.slope[: len(self._sizes)])
        cases.errors = cases.noise.level(design.values, self._sizes * largest(design.x) + cases.spread)

    def use_central_differences(self) -> None:
        for case in () if self.is_central else self.design.cases:
            case.is_measured = False
        self.wants_central = True

    @property
    def is_central(self) -> bool:
        return self.wants_central or self.width(False) > difference_width(COARSE, False)

    def width(self, is_central: bool) -> float:
        """Of differences that suit the noisiest value that binds."""
        problem, sizes = self.cases.problem, self._sizes.copy()
        sizes[self.goals] = np.maximum(sizes[self.goals], largest(self.curvature.shared))
        js = [row.j for row, _ in self.binding] or list(self.goals)
        sizes, errors = np.where(sizes > 0, sizes, self.cases.spread)[js], self.cases.errors[js]
        least = least_width(self.design.x, largest(problem.resolution[: self.n]))
        return difference_width(largest(errors[sizes > 0] / sizes[sizes > 0]), is_central, least)

    def noise(self) -> float:
        """The error of the merit."""
        errors = self.cases.errors
        limits = sum(force * errors[row.j] for row, force in self.binding if row.j not in self.goals)
        return largest(errors[self.goals]) + limits

    def error(self, move: Array) -> float:
        """The least decrease that can be told from the noise in the values and in the slopes."""
        return self.noise() * (1 + norm(move) / self.width(self.is_central))

    def rows(self) -> Rows:
        return Rows(self.design, self._form, self.goals, self.cases.spread)

    def step(self, radius: float, h: Array | None = None) -> Step:
        """The step on a model whose binding rows are all up to date; with the Hessian `h`, or else the learned one."""
        design, penalty, is_cold = self.design, self.merit.penalty, not len(self.weights)
        if is_cold or not any(case.is_measured for case in design.cases):
            pressing = [j for j, value in enumerate(design.values) if j in self.goals or (j and value > 0)]
            js = [j for j in pressing if self.cases.spread[j]] or pressing[:1]
            self._refresh([(design.worst(j), j) for j in js], self.decrease)
        if is_cold:  # the first step goes down the gradient, and not to a corner of the trust region
            sizes = np.maximum(np.abs(design.values), self._sizes)
            self.weights = 1 / np.where(sizes > 0, sizes, 1.0)
            h = largest(self._sizes[self.goals]) / radius * np.eye(self.n) if h is None else h
        is_rerun = False
        for _ in range(REFRESHES * (self.n + 1)):
            self.merit.penalty, used = penalty, self.curvature.hessian(self.binding) if h is None else h
            step = self._solve(used, radius)
            if self._refresh([(row.case, row.j) for row, _ in self.binding], step.decrease):
                continue
            if is_rerun or h is not None or not is_reweighed(used, self.curvature.hessian(self.binding)):
                break
            is_rerun = True
        return step

    def _solve(self, h: Array, radius: float) -> Step:
        design, self.posed = self.design, self.rows()
        self.merit.weights = self.weights[self.posed.owners]
        self.merit.margin = np.broadcast_to(self.cases.noise.margin(), len(design.values) - 1)[self.posed.owners - 1]
        region, z = self.cases.domain(design)
        self.subproblem = TrustRegion(region, z, radius, self.n, rounded=False)
        self.model, step, self.binding = self.posed.solve(h, self.merit, self.subproblem)
        return step

    def _refresh(self, wanted: list[tuple[Case, int]], decrease: float) -> bool:
        """Climb the peaks among `wanted` that are too rough, and measure their slopes; say whether any needed it."""
        design, cases, tolerances = self.design, self.cases, self.tolerances(decrease)
        rough = [
            (case, j)
            for case, j in dict.fromkeys(wanted)
            if cases.is_rough(design, case, j, ROUGH_PEAK * tolerances[j])
        ]
        tops = [cases.follow(design, case, j, tolerances[j]) for case, j in rough]
        tops += [case for case, j in wanted if (case, j) not in rough]
        if rough:
            cases.drop_repeats(
                design, tops + [case for case in design.cases if case.is_measured and case not in dict(rough)]
            )
            self.report(design)
        stale = [case for case in tops if not case.is_measured]
        self.measure(design, stale)
        return bool(rough or stale)

    def measure(self, design: Design, cases: list[Case]) -> None:
        """The slopes of those of `cases` that lack them."""
        if stale := [case for case in dict.fromkeys(cases) if not case.is_measured]:
            plan = self.cases.differences(design, self.width(self.is_central), self.is_central)
            self.cases.measure(design, stale, plan)
        if design is self.design and (measured := [case for case in design.cases if case.is_measured]):
            self._sizes = np.max([np.abs(case.slopes[: len(self._sizes)]).max(axis=1) for case in measured], axis=0)  # type: ignore[index]
            rows = [Row.of(case, 0, self._form) for case in measured]
            self._sizes[0] = largest(self.is_unpressed(rows) * [row.slope(self.n) for row in rows])

    def is_unpressed(self, rows: list[Row]) -> Array:
        """For each variable, unless all `rows` press it against its bound.

        Such a slope tells nothing of the others, and where a fixed charge begins it is just the jump over the width.
        """
        region, slopes = self.cases.problem.leader, np.reshape([row.slope(self.n) for row in rows], (-1, self.n))
        return (self.design.x != np.where(slopes > 0, region.lb, region.ub)).any(axis=0)

    def learn_kink(self, there: Design, far: Case, near: Case, j: int) -> bool:
        """Learn why value `j` of one case has risen from `near` to `far`, at `there`; say whether it was a kink."""
        self.measure(there, [far])
        move, here, beyond = there.x - self.design.x, Row.of(near, j, self._form), Row.of(far, j, self._form)
        rise, change = beyond.value - here.value - here.slope(self.n) @ move, beyond.slope(self.n) - here.slope(self.n)
        if far.is_blind or not 0 < rise < change @ move:
            return False
        share = 1 - rise / (change @ move)  # of the move, where the two tangents meet
        between = self.cases.moved(self.design.x, [near], self.design.x + share * move)[0].values[j]
        if abs(between - here.value - share * here.slope(self.n) @ move) <= ON_TANGENTS * min(rise, self.decrease):
            self.design.cuts.append(Cut.of(far, j, beyond.slope(self.n)).moved(-move))
            return True
        if j in self.goals and abs(share - 0.5) < UNEVEN:
            self.curvature.learn_fixed(move, change)
        return False

    def carried(self, x: Array, olds: list[Case]) -> tuple[Design, dict[Case, Case]]:
        """The design at `x` with the cases `olds`, and what each has become."""
        moved = dict(zip(olds, self.cases.moved(self.design.x, olds, x)))
        there = Design.of(x, list(moved.values()))
        there.cuts = [cut.moved(x - self.design.x) for cut in self.design.cuts]
        return there, moved | dict(zip(self.design.cuts, there.cuts))

    def successor(self, there: Design, carried: Case, j: int, tolerance: float) -> Case:
        """The top of the peak of `carried`; but itself if it had none, met another case or went vertex to vertex."""
        others, old = [case for case in there.cases if case is not carried], carried.peaks.get(j)
        top = self.cases.follow(there, carried, j, tolerance)
        return carried if old is None or top in others or (old.is_vertex and top.peaks[j].is_vertex) else top
