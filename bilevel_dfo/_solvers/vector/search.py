"""Steps on one model of a vector. As in the paper, it keeps the points that were paid for, and spends one call on each.

It works from coarse to fine, and has three ends.

- Smooth. The model sees no gain, and its own uncertainty hides none. Finer samples go only where it does.
- Rough. Kinks rule the model's error. A width is left only when steps and samples all round have failed at it, and
  the search stops when what it cannot resolve is of the size of the solver's own error.
- Neither: there are a few large kinks, an edge, or a minimum that rests on the vector's curvature. It then stops with
  no evidence, and the caller goes on with narrow stencils.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._engine import FEASIBLE, S, Search, Step, StepRules, trust_region
from ..._linalg import EPS, TINY, Array, irregular, largest, norm, row_norms
from ..._models.response import COARSE_WIDTH, Prior, ResponseModel, Samples, alike, likeliest
from ..._subproblem.directions import nearest_step
from ..._verdict.evidence import Evidence
from .interface import Field, ModelMinimum, Shape
from .uncertainty import Bowl, away_from, uncovered

STEPS = 30  # for each variable and one more. A search that needs more is crawling along curvature that it lacks
FARTHEST = 100.0  # in units: beyond it the units are wrong, or the values fall for ever
FEW = 3  # variables, among which a few samples look all round and measure all curvature
POOR = 0.1  # a ratio of real to predicted gain, below which the model has failed
NEAR = 30.0  # final radii: a step that is as short ends a smooth search, and is still taken
BIAS = 10.0  # final radii: how far the error in the slopes may move the minimum
NOISE = 3.0  # times the noise: a smaller gain cannot be told from it
HIDDEN = 10.0  # times the noise: the gain that the slopes may hide, if noise limits them
FIRM = 0.5  # the largest share by which the curvature may be in doubt, for evidence
SURPRISE = 5.0  # deviations by which the last sample must miss the model, to show a kink that it lacks
KINKED = 0.15  # of the slope: with a larger `Prior.kinks`, no width makes the model good. SVMs have 0.4, fits 0.01
SHORT, FINER = 0.3, 3.0  # of the width, a rough step that is not worth a call; and the factor between two widths
FINE, FINEST = 0.03, 2e-3  # in units: the widths between which a rough search may stop
ROUGH = 100.0  # times the solver's error in the objective: the most that kinks may hide, to count as a part of it
SLIGHT = 1e-3  # of the least curvature: the same, so that the minimum is placed to a twentieth of a unit
SLIGHT_KINKS = 0.3  # of the objective's usual slope: the wall of a kinked valley changes it by about its own size
DRIFT = 10.0  # the factor by which the slope may change, before the prior is begun anew
LOST = 4  # calls in a row without a vector mean an edge. Scattered failures seldom make so many
TWIN = 1e-4  # in units: over this distance an iterative solver takes other steps, and curvature does not show


@dataclass(frozen=True)
class _View:
    """What one pass knows."""

    minimum: ModelMinimum
    radius: float
    price: float  # the change in merit for each unit of the vector's error
    noise: float  # of the merit


class VectorSearch(Search[S]):
    def __init__(self, field: Field[S], stencil: list[S], final: float) -> None:
        self._field, self._final, self.evidence = field, final, Evidence()
        self.best = min(stencil, key=lambda point: (max(point.violation, FEASIBLE), point.f))
        offsets = np.array([point.x - stencil[0].x for point in stencil])
        rises = np.array([field.sketch_at(point) - field.sketch_at(stencil[0]) for point in stencil])
        slope = largest(row_norms(rises)[1:] / row_norms(offsets)[1:])
        self._prior, self._origin = Prior(slope, slope), stencil[0].x
        self.model: ResponseModel | None = None
        self.width = COARSE_WIDTH  # the finest scale that has been sampled on purpose
        self.is_rough = False  # whether it came to that end
        self.has_slight_kinks = False  # whether, at a fine width, it found none that could be the wall of a valley
        self._misses: list[tuple[Array, float]] = []  # of the model at the latest samples, with their distances
        self._poor_step: float | None = None  # the length of the last step, if it failed
        self._has_failed = self._is_probed = False
        self._lost = 0  # calls in a row that returned no vector
        self._next_radius: float | None = None  # to go on with, after a pass that made no step

    def run(self, radius: float, watch: Callable[[S, float], None]) -> None:
        trust_region(self, radius, StepRules(self._final / 100, STEPS * (len(self.best.x) + 1)), watch)

    @property
    def is_noisy(self) -> bool:
        """Whether the vector's error is known to be far above rounding."""
        return self._field.error(self.best) > self._prior.slope * TWIN**2

    def remark(self, objective: str, source: str) -> str:
        """What a message of success adds."""
        limit = "roughness" if self.is_rough else "noise floor"
        text = f"It stopped at the {limit}, about {self.evidence.error:.0e} in {objective} from the error of {source}."
        return text if self.is_noisy else ""

    def propose(self, radius: float) -> Step | None:
        field, poor_step = self._field, self._poor_step
        if not self._prior.slope or self._lost >= LOST or largest(self.best.x - self._origin) > FARTHEST:
            return None
        self._fit()
        prior = self._prior
        if self._has_failed and field.has_few_pieces(self._members):
            return None
        is_kinked = self._has_failed and prior.kinks >= max(KINKED * prior.slope, prior.bend * self.width**0.5)
        view = self._view(max(radius, self.width * is_kinked))
        step, shape = view.minimum.step, view.minimum.shape
        # Across a kink or a constraint the error counts in full, and not by its square.
        near = self._final * (0.01 if shape is not None and len(shape.normals) else NEAR)
        is_short = step.length <= near or step.decrease <= NOISE * view.noise
        is_spent = is_kinked and (step.length < SHORT * self.width or (poor_step or np.inf) <= 1.5 * self.width)
        sharper = self.best
        if step.length > near and step.decrease > 0 and not is_spent:  # a loose answer may be all that hides the gain
            sharper = field.sharpened(self.best, step, view.noise)
        if sharper is self.best and (is_short or is_spent):
            sharper = field.sharpened(self.best, None, view.noise)
        if sharper is not self.best:
            self.best, self._next_radius = sharper, radius
        elif is_kinked and radius < self.width:
            self._next_radius = self.width
        elif is_short or is_spent:
            self._poor_step = None
            self._next_radius = self._end_of_width(view) if is_kinked else self._end_of_steps(view)
        elif poor_step and not is_kinked and self._mends_slopes(view):
            self._poor_step, self._next_radius = None, radius
        else:
            return step
        return None

    def repair(self, radius: float) -> float | None:
        next_radius, self._next_radius = self._next_radius, None
        return next_radius

    def attempt(self, step: Step) -> tuple[S, float]:
        trial = self._visit(step.move[None])[0]
        ratio = self._field.merit.ratio(self.best, trial, step)
        self._poor_step = step.length if ratio < POOR else None
        self._has_failed |= ratio < POOR
        return trial, ratio

    def learn(self, step: Step, trial: S, accepted: bool, radius: float) -> None:
        if accepted:
            self.best, self.width = trial, max(self.width, min(step.length / FINER, COARSE_WIDTH))

    def _fit(self) -> None:
        """On the nearest samples: five stencils' worth, or two where there are many variables."""
        field, x, prior = self._field, self.best.x, self._prior
        others = [point for point in field.points() if not point.failed and (point.x != x).any()]
        others.sort(key=lambda point: norm(point.x - x))
        members = [self.best, *others[: min(5 * (len(x) + 3), 2 * len(x) + 100)]]
        samples = Samples(*(np.array([*map(f, members)]) for f in (lambda p: p.x, field.sketch_at, field.error)))
        kept, slope = alike(samples)
        if not 1 / DRIFT < slope / prior.slope < DRIFT and slope:
            prior = Prior(slope, slope)
        self._members, samples = [members[i] for i in kept], samples.only(kept)
        self._offsets, self._prior = samples.offsets, likeliest(samples, prior, near=True)
        self.model = self._model = ResponseModel(samples, [*map(field.vector, self._members)], self._prior)

    def _view(self, radius: float) -> _View:
        """The price is that of errors in the directions of the latest misses."""
        field, best = self._field, self.best
        minimum, size = field.minimise(self._model, best, radius), max(field.error(best), 1e-6 * self._prior.slope)
        misses = [miss for miss, _ in self._misses[-4:]] or [field.vector(self._members[-1]) - field.vector(best)]
        price = field.sensitivity(best, np.array([size * m / max(norm(field.sketch(m)), TINY) for m in misses])) / size
        return _View(minimum, radius, price, price * field.error(best) + 10 * EPS * abs(best.f))

    def _visit(self, moves: Array) -> list[S]:
        field = self._field
        points = field.at(self.best.x + moves, self._model)
        for point, move in zip(points, moves):
            self._lost = (self._lost + 1) * point.failed
            if not point.failed:
                miss = field.vector(point) - self._model(point.x[None])[0]
                self._misses = [*self._misses[-len(move) - 3 :], (miss, norm(move))]
        return points

    def _sample(self, moves: Array) -> bool:
        """Move to the best of these points; say whether any was new."""
        merit, count = self._field.merit, len(self._field.points())
        allowed = max(self.best.violation, 1e-3 * self._final)
        points = [point for point in self._visit(moves) if not point.failed and point.violation <= allowed]
        self.best = min([self.best, *points], key=lambda point: merit(point.values))
        return len(self._field.points()) > count

    def _sample_along(self, wishes: Array) -> bool:
        offsets = np.vstack([0 * wishes[0], self._offsets])
        return self._sample(np.array([away_from(self._field.region, self.best.x, offsets, wish) for wish in wishes]))

    def _mends_slopes(self, view: _View) -> bool:
        """After a poor step: sample where the slopes are least known, if that could change the next one."""
        hull, prior, step, radius = self._field.region.hull, self._prior, view.minimum.step, view.radius
        variances, axes = np.linalg.eigh(hull.T @ self._model.slope_covariance() @ hull)
        doubt, least = np.sqrt(max(variances[-1], 0)), prior.bend * radius + prior.kinks * radius**0.5
        is_due = doubt > 3 * least and view.price * doubt * step.length > step.decrease
        return is_due and self._sample_along(radius * (hull @ axes[:, -1])[None])

    def _end_of_steps(self, view: _View) -> float | None:
        """The smooth end. Returns the radius to go on with, if it has sampled what was in doubt."""
        (step, shape), field, prior = (view.minimum.step, view.minimum.shape), self._field, self._prior
        if shape is None or field.has_few_pieces(self._members):
            return None
        if prior.kinks > prior.bend:
            return view.radius if self._finds_noise() else None
        covariance = view.price**2 * self._model.slope_covariance()
        if not (bowl := Bowl.of(shape, field.region, self.best.x + step.move, covariance)).is_firm:
            return self._look_finer(view, field.region.hull.T, self.width / 10) if len(shape.normals) else None
        least, (gains, directions) = bowl.bends.min(initial=np.inf), bowl.hidden_gains(covariance)
        allowed = max(least * (BIAS * self._final) ** 2 / 2, HIDDEN * view.noise)
        uncertainty = bowl.uncertainty(self._model, view.price)
        if gains.sum() <= allowed:
            return self._last_step(view) if uncertainty < FIRM and step.length < 0.99 * view.radius else None
        if uncertainty > 10 * FIRM and len(gains) > FEW:  # a few samples will not settle so many second derivatives
            return None
        count = np.count_nonzero(np.cumsum(gains[::-1]) > allowed / 2)
        wanted = np.sqrt(allowed * least / len(gains)) / max(view.price * prior.bend, TINY)
        return self._look_finer(view, directions[:count], wanted)

    def _look_finer(self, view: _View, directions: Array, wanted: float) -> float | None:
        finest = max(np.sqrt(self._field.error(self.best) / self._prior.bend), self._final)
        if (width := max(min(wanted, self.width / 2), finest)) > 0.7 * self.width:
            return None
        self.width = width
        self._field.aim_at(width)
        return max(view.radius, FINER * width) if self._sample_along(width * directions) else None

    def _last_step(self, view: _View) -> float | None:
        """It is also the one test of the model right at the minimum, so it is taken even if it gains nothing."""
        field, centre, move = self._field, self.best, view.minimum.step.move
        if norm(move) < 1e-3 * self._final:
            way = irregular(len(move)) * self._final
            move = max((nearest_step(field.region, centre.x, sign * way) for sign in (1, -1)), key=norm)
        self._sample(move[None])
        while 0 < self._lost < LOST:
            self._sample((move := 0.9 * move)[None])
        doubt = self._model.deviation(move) + field.error(centre)
        if self._lost or norm(field.sketch(self._misses[-1][0])) > SURPRISE * doubt:
            return view.radius if not self._lost and self._finds_noise() else None
        step, gain = view.minimum.step, field.merit(centre.values) - field.merit(self.best.values)
        if step.decrease > NOISE * view.noise and step.length * min(abs(1 - gain / step.decrease), 1) > self._final:
            return view.radius  # it has missed the minimum by as large a share of its length as of its gain
        self.evidence = Evidence(0.0, view.noise)
        return None

    def _end_of_width(self, view: _View) -> float | None:
        """The rough end. Returns the radius to go on with, at this width or at the next."""
        field, shape, width = self._field, view.minimum.shape, self.width
        if len(self.best.x) > FEW and not self.is_noisy:  # a look all round would cost more than to make sure of that
            return width if self._finds_noise() else None
        if (move := uncovered(field.region, self.best.x, self._offsets, width)) is not None and self._sample(
            move[None]
        ):
            return width
        if width <= FINE:
            if self._finds_noise():
                return width
            if shape is None:
                return None
            slope_error, hidden, least = self._unresolved(view, shape)
            self.has_slight_kinks = slope_error <= SLIGHT_KINKS * self._usual_change(1)
            if not self.is_noisy:
                return None
            is_wall = self._prior.kinks * width**0.5 > SLIGHT_KINKS * self._prior.slope
            if hidden <= min(ROUGH * view.noise, SLIGHT * least) and not is_wall:
                self.evidence, self.is_rough = Evidence(0.0, max(hidden, view.noise)), True
                return None
        self.width /= FINER
        return width / 2 if self.width > FINEST else None

    def _unresolved(self, view: _View, shape: Shape) -> tuple[float, float, float]:
        """How wrong the latest samples found the objective's slopes; the gain that this hides; the least curvature."""
        field, x, small = self._field, self.best.x, TWIN * self.width
        errors = np.array([miss / max(distance, self.width) for miss, distance in self._misses[-len(x) - 1 :]])
        doubt = field.sensitivity(self.best, small * errors) / small
        bowl = Bowl.of(shape, field.region, x + view.minimum.step.move, doubt**2 * np.eye(len(x)))
        # One large kink looks like curvature that grows as the scale shrinks, so that of the far samples counts too.
        least = max(min(np.abs(bowl.bends).min(initial=np.inf), 2 * FINER * self._usual_change(2)), TINY)
        return doubt, doubt**2 / (2 * least) + view.minimum.step.decrease, least

    def _usual_change(self, power: int) -> float:
        """The median change in the objective to the far samples, over a power of their distance."""
        far = [(point.f, norm(point.x - self.best.x)) for point in self._field.points() if not point.failed]
        return float(np.median([abs(f - self.best.f) / d**power for f, d in far if d > COARSE_WIDTH / FINER] or [0.0]))

    def _finds_noise(self) -> bool:
        """Once in a search: three calls on a short line. A bend or a kink turns it one way, and only noise both."""
        if self._is_probed:
            return False
        self._is_probed, field = True, self._field
        start = self._members[min(len(self.best.x), len(self._members) - 1)]  # steps end on kinks; this one is older
        t, way = np.array([0.0, 1.0, 2.3, 3.4]), self._members[-1].x - start.x
        way = way if way.any() else self.best.x - start.x
        line = [start, *field.at(start.x + np.outer(t[1:], TWIN * way / max(norm(way), 10 * TWIN)), self._model)]
        if any(point.failed for point in line):
            return False
        turns = np.diff(np.diff([field.vector(point) for point in line], axis=0) / np.diff(t)[:, None], axis=0)
        one, other = map(field.sketch, turns)
        is_noise = one @ other < 0 and min(norm(one), norm(other)) > 3 * field.error(start)
        if is_noise:
            field.note_error((turns[0] - turns[1]) / 4, start)
        return bool(is_noise)
