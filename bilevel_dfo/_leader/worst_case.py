"""The upper search for min-max problems: steps on the maximum of the models of the competing worst cases."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._engine import Sample, Step
from .._follower.black_box import Answer
from .._follower.branches import Branches, Point
from .._follower.sensitivity import Sensitivity
from .._linalg import Array, bordered, largest, norm, padded
from .._models.function import Function
from .._models.stencil import Derivatives, Stencil, take_stencil
from .._subproblem.merit import Model, Subproblem, TrustRegion
from .._subproblem.pieces import Pieces
from .upper_search import UpperSearch


@dataclass(eq=False)
class _Case:
    """One value of p: a local maximum that is followed as x moves, or an old one that is kept as a lower bound."""

    p: Array
    value: float
    answer: Answer | None
    slope: Array | None = None  # in x; found only once the case can matter
    weight: float = 0.0


@dataclass(frozen=True)
class _MaxModel(Model):
    """`g` is the worst case's slope; the others' models lie `gaps` lower and have the slopes g + `tilts`."""

    gaps: Array = None  # type: ignore[assignment]
    tilts: Array = None  # type: ignore[assignment]

    def change(self, d: Array) -> float:
        return super().change(d) + float((self.tilts @ d - self.gaps).max())


@dataclass
class _Epigraph:
    """Adds to a trust region one variable: how far the highest model lies above that of the worst case."""

    region: TrustRegion
    model: _MaxModel
    radius: float
    weights: Array | None = None

    def minimize(
        self, g: Array, h: Array, a: Array, b: Array, extra: Array, pieces: Pieces | None = None
    ) -> tuple[Array, Array]:
        tilts, gaps = self.model.tilts, self.model.gaps
        if len(gaps) == 1:
            self.weights = np.ones(1)
            return self.region.minimize(g, h, a, b, extra)
        unit = largest(tilts) or 1.0
        rows = np.column_stack([padded(tilts / unit, after=len(extra)), -np.ones(len(gaps))])
        a, b = np.concatenate([padded(a, after=1), rows]), np.concatenate([b, gaps / unit])
        found, forces = self.region.minimize(np.append(g, unit), bordered(h, 1), a, b, np.append(extra, 0.0))
        self.weights = forces[-len(gaps) :] / unit
        return found[:-1], forces[: -len(gaps)]

    def length(self, move: Array) -> float:
        return self.region.length(move)


class WorstCaseSearch(UpperSearch):
    """Every p that was seen bounds the worst case from below at every x (as in Menickelly and Wild, 2020)."""

    def __init__(self, reduced: Branches, start: Point, final_radius: float) -> None:
        super().__init__(reduced, start, final_radius)
        nu = self.problem.nu
        self._kept: list[Array] = []
        self._take_stencil(None)
        self._stencil, self._derivatives = self._stencil.refitted(np.zeros((len(start.values), nu, nu)))
        self._h, self._is_central = self._derivatives.hessians[0], True
        self._set_moves = self.problem.follower_set_varies or self._set_depends_on_x()
        self._gather()

    def resume(self, point: Point) -> UpperSearch:
        if not np.array_equal(point.x, self.best.x):
            return super().resume(point)
        self._keep([case.p for case in self._cases if case.weight > 0])
        self.best, self._finished, self._has_moved, self._rejections = point, False, False, 0
        self._take_stencil(self._derivatives)
        self._gather()
        return self

    def _function(self, p: Array) -> Function:
        problem, nu = self.problem, self.problem.nu

        def evaluate(xs: Array) -> Array:
            points = np.column_stack([xs, np.tile(p, (len(xs), 1))])
            for point in points if problem.follower_set_varies else ():
                inside = problem.follower_region(point[:nu]).project(p)
                point[nu:] = np.nan if inside is None else inside
            return problem.values(problem.upper, points)

        def known_gradients(x: Array) -> Array:
            return problem.gradients(problem.upper, np.concatenate([x, p]))[:, :nu]

        return Function(
            evaluate, problem.leader, self.reduced.noise, known_gradients if problem.upper.has_gradients else None
        )

    def _take_stencil(self, derivatives: Derivatives | None) -> None:
        self._stencil = take_stencil(
            self._function(self.best.response.y), Sample(self.best.x, self.best.values), derivatives
        )
        self._is_central = False
        if derivatives is not None:
            self._derivatives = Derivatives(self._stencil.gradients(derivatives.hessians), derivatives.hessians)

    def _set_depends_on_x(self) -> bool:
        answer = self.best.response
        if len(answer.values) == 1 or not len(self._stencil.steps):
            return False
        xs = self.best.x + self._stencil.steps
        values = self.problem.values(self.problem.lower, np.column_stack([xs, np.tile(answer.y, (len(xs), 1))]))
        return bool((np.abs(values[:, 1:] - answer.values[1:]) > 0).any())

    def _keep(self, ps: list[Array]) -> None:
        """A fixed p bounds the worst case only as long as it stays in the set."""
        for p in () if self._set_moves else ps:
            self._kept = [p, *(q for q in self._kept if largest(p - q) > 1e-9)][: 2 * self.problem.nu + 4]

    def _gather(self) -> None:
        """List the cases at the iterate, the worst first. Those that were listed here before keep their slopes."""
        answers = [self.best.response, *self.best.rivals]
        cases = [_Case(answer.y, -answer.f, answer) for answer in answers]
        kept = [p for p in self._kept if all(largest(p - answer.y) > 1e-9 for answer in answers)]
        values = -self.problem.lower_at(self.best.x, np.array(kept))[:, 0] if kept else np.empty(0)
        self._cases = cases + [_Case(p, value, None) for p, value in zip(kept, values) if np.isfinite(value)]

    def _slope(self, case: _Case) -> Array:
        """By Danskin's theorem, p may be held fixed."""
        if case.slope is None and self._set_moves and case.answer is not None:
            case.slope = -Sensitivity(self.reduced.follower, case.answer).value_slope()
        if case.slope is None:
            centre = Sample(self.best.x, np.append(case.value, self.best.values[1:]))
            stencil = Stencil.take(self._function(case.p), centre, self._stencil.steps, self._stencil.errors)
            hessians = self._derivatives.hessians
            case.slope = stencil.gradients(stencil.with_diagonal(hessians) if self._is_central else hessians)[0]
        return case.slope

    def _follow(self) -> None:
        old = [case for case in self._cases if case.weight > 0]
        move, old_gradients = self.best.x - self._stencil.centre.x, self._derivatives.gradients[1:]
        if len(old) > 1 or self._ratio < 0.5:
            self._keep([case.p for case in old])
        else:  # a smooth stretch: old cases would only cost evaluations
            self._kept = self._kept[: len(self._kept) // 2]
        self._take_stencil(self._derivatives)
        self._gather()
        if old and norm(move) > self.width:
            change = self._multipliers @ (self._derivatives.gradients[1:] - old_gradients)
            change = change + sum(case.weight * (self._slope(self._heir(case)) - self._slope(case)) for case in old)
            self._h = self._quasi_newton.updated(self._h, move, change)

    def _heir(self, old: _Case) -> _Case:
        """The case that `old` has become: the nearest local maximum, unless that is a jump to another branch."""
        followed = [case for case in self._cases if case.answer is not None]
        nearest = min(followed, key=lambda case: norm(case.p - old.p))
        same = next((case for case in self._cases if case.p is old.p), nearest)
        return same if old.answer is None or norm(nearest.p - old.p) > 0.3 else nearest

    def _pose(self, radius: float) -> tuple[Model, Subproblem]:
        worst = self._cases[0]
        g = self._slope(worst)
        reach = (2 * np.abs(g).sum() + largest(self._h) * radius) * radius
        self._rivals = [c for c in self._cases if c.slope is not None or worst.value - c.value <= reach]
        gaps = np.array([max(worst.value - case.value, 0) for case in self._rivals])
        tilts = np.array([self._slope(case) - g for case in self._rivals])
        model = _MaxModel(g, self._h, self.best.values[1:], self._derivatives.gradients[1:], None, gaps, tilts)
        region, z = self.reduced.domain(self.best)
        return model, _Epigraph(TrustRegion(self._failed_bounds.within(region, z), z, radius, len(g)), model, radius)

    def _step(self, radius: float) -> Step:
        step = super()._step(radius)
        assert isinstance(self._subproblem, _Epigraph) and self._subproblem.weights is not None
        for case, weight in zip(self._rivals, self._subproblem.weights):
            case.weight = weight
        return step

    def _refine(self, step: Step) -> bool:
        is_rough = max(answer.error for answer in (self.best.response, *self.best.rivals)) > 0.5 * step.length
        is_short = not self._is_central and step.length < 2 * self.width
        if is_rough and not (sharper := self.reduced.sharpen(self.best, self._accuracy_for(step))).failed:
            is_rough = norm(sharper.response.y - self.best.response.y) > 0.1 * step.length or len(sharper.rivals) > 0
            self.best = sharper
        if is_rough or is_short:
            self._take_stencil(self._derivatives)
            self._is_central = is_short
            self._gather()
        return is_rough or is_short

    def _accuracy_for(self, step: Step) -> float:
        return max(0.05 * min(step.length, 1.0), 1e-7)

    def noise(self) -> float:
        return self.merit.noise(self._stencil.errors) + 0.1 * self.best.response.doubt()

    @property
    def width(self) -> float:
        return self._stencil.width

    def _visit(self, step: Step, move: Array) -> Point:
        reduced, accuracy = self.reduced, self._accuracy_for(step)
        answers = reduced.answers(self.best, self.best.x + move, accuracy)
        trial = reduced.choose(answers)
        if self._kept and not trial.failed:
            values = -self.problem.lower_at(trial.x, np.array(self._kept))[:, 0]
            for i in np.flatnonzero(values > trial.f + trial.response.doubt())[:3]:
                answers.append(reduced.follower.solve(trial.x, self._kept[i], trial.response.warm, accuracy))
            trial = reduced.choose(answers)
        return trial

    def learn(self, step: Step, trial: Point, accepted: bool, radius: float) -> None:
        super().learn(step, trial, accepted, radius)
        if not accepted and not trial.failed:  # its worst case is what the model lacked
            self._keep([trial.response.y])
            self._gather()
            best = max(self._cases, key=lambda case: case.value)
            if best.value > self.best.f + self.best.response.doubt():
                higher = self.reduced.follower.solve(self.best.x, best.p, trial.response.warm, self._accuracy_for(step))
                self.best = self.reduced.choose([higher, self.best.response, *self.best.rivals])
                self._take_stencil(self._derivatives)
                self._gather()
