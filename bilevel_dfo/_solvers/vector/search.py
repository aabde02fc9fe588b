"""Steps on one model of a vector. As in the paper, it keeps the points that were paid for, and spends one call on each.

It works from coarse to fine, and has three ends.

- Smooth. The model sees no gain, and its own uncertainty hides none. Finer samples go only where it does.
- Rough. Kinks rule the model's error. A width is left only when steps and samples all round have failed at it, and
  the search stops when what it cannot resolve is of the size of the solver's own error.
- Neither: there are a few large kinks, an edge, or a minimum that rests on the vector's curvature. It then stops with
  no evidence, and the caller goes on with narrow stencils.

The numbered steps are those of docs/methods.md, "One model of a vector".
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._audit.claim import RADII
from ..._engine import AT_RADIUS, ETA0, Next, Retry, S, Search, Step, StepRules, trust_region
from ..._linalg import PARALLEL, TINY, ULPS, Array, largest, norm
from ..._models.noise import CLEAR, SIGNIFICANT
from ..._models.response import COARSE_WIDTH, Prior, ResponseModel, alike, likeliest, model_size
from ..._verdict.evidence import Evidence
from ..._verdict.remaining_gain import VALUE_ERROR, is_borne_out
from .interface import LAST_STEP, Shape, VectorFunction, usual_change
from .uncertainty import ReducedHessian, away_from, uncovered

STEPS = 30  # for each variable and one more. A search that needs more is crawling along curvature that it lacks
FARTHEST = 100.0  # in units: beyond it the units are wrong, or the values fall for ever
FEW = 3  # variables, among which a few samples look all round and measure all curvature
POOR = 0.1  # a ratio of real to predicted gain, below which the model has failed
BIAS = 10.0  # final radii: how far the error in the slopes may move the minimum
ON_KINK = 0.01  # final radii: `LAST_STEP` across a kink or a constraint, where errors count in full, not squared
FIRM = 0.5  # the largest share by which the curvature may be in doubt, for evidence
KINKED = 0.15  # of the slope: with a larger `Prior.kinks`, no width makes the model good. SVMs have 0.4, fits 0.01
SHORT, FINER = 0.3, 3.0  # of the width, a rough step that is not worth a call; and the factor between two widths
AT_WIDTH = 1.5  # widths: a step that is no longer, and fails, has failed at this width
FINE, NARROWEST = 0.03, 2e-3  # in units: the widths between which a rough search may stop
# Times the solver's error in the objective: the most that kinks may hide, to count as a part of it.
HIDDEN_BY_KINKS = 100.0
SLIGHT = 1e-3  # of the least curvature: the same, so that the minimum is placed to a twentieth of a unit
SLIGHT_KINKS = 0.3  # of the objective's usual slope: the wall of a kinked valley changes it by about its own size
FINER_AT_LEAST = 0.7  # of the width: samples that noise allows to be no finer would add little
DRIFT = 10.0  # the factor by which the slope may change, before the prior is begun anew
LOST = 4  # calls in a row without a vector mean an edge. Scattered failures seldom make so many
TWIN = 1e-4  # in units: over this distance an iterative solver takes other steps, and curvature does not show
LINE = 0.0, 1.0, 2.3, 3.4  # multiples of that; uneven, so that no rounding repeats
SPARE = 100  # samples beyond two stencils' worth: a fit takes the cube of their number
MISSES = 4  # the latest, whose directions stand for that of the vector's error
UNSEEN = 1e-3  # final radii: a move, or a violation, that is as good as none


@dataclass(frozen=True)
class _View:
    """What one pass knows."""

    step: Step
    shape: Shape | None
    radius: float
    price: float  # the change in merit for each unit of the vector's error
    noise: float  # of the merit


@dataclass
class VectorState:
    """What one pass hands to the next, beside the iterate and the samples."""

    prior: Prior
    width: float = COARSE_WIDTH  # the finest scale that has been sampled on purpose
    misses: list[tuple[Array, float]] = field(default_factory=list)  # of the model at the latest samples; how far off
    poor_step: float = np.inf  # the length of the last step, if it failed
    has_failed: bool = False  # whether any step has
    lost: int = 0  # calls in a row that returned no vector
    has_checked_noise: bool = False
    evidence: Evidence = Evidence()
    is_rough: bool = False  # whether it came to that end
    slope_error: float = 0.0  # the largest in the objective's slopes that samples at a fine width have shown
    has_slight_kinks: bool = False  # whether, at a fine width, it found none that could be the wall of a valley


class VectorSearch(Search[S]):
    def __init__(self, function: VectorFunction[S], stencil: list[S], radius: float, final: float) -> None:
        """The entries of `function` have been weighed by its first `stencil`."""
        self._function, self._radius, self._final, self._origin = function, radius, final, stencil[0].x
        self.best, slope = min(stencil, key=lambda point: point.rank), function.samples(stencil).slope
        self.state = VectorState(Prior(slope, slope))

    def run(self, watch: Callable[[S, float | None], None]) -> bool:
        """Say whether it has found evidence. Only then is there sure to be a `model`."""
        watch(self.best, None)
        trust_region(self, self._radius, StepRules(ON_KINK * self._final, STEPS * (len(self.best.x) + 1)), watch)
        return self.state.evidence.is_settled

    def propose(self, radius: float) -> Step | Retry | None:
        function, state = self._function, self.state
        if not state.prior.slope or state.lost >= LOST or largest(self.best.x - self._origin) > FARTHEST:
            return None
        self._fit()
        if state.has_failed and function.has_few_pieces(self._members):
            return None
        prior, width = state.prior, state.width
        is_doubted = state.has_failed or self.is_noisy  # the noise may be known from an earlier descent
        is_kinked = is_doubted and prior.kinks >= max(KINKED * prior.slope, prior.bend * width**0.5)
        view = self._view(max(radius, width * is_kinked))  # step 2
        step, shape = view.step, view.shape
        is_long = step.length > self._final * (ON_KINK if shape is not None and len(shape.normals) else LAST_STEP)
        is_spent = is_kinked and (step.length < SHORT * width or state.poor_step <= AT_WIDTH * width)
        is_end = is_spent or not is_long or step.decrease <= SIGNIFICANT * view.noise
        loose = self.best
        if is_long and step.decrease > 0 and not is_spent:  # a loose answer may be all that hides the gain
            self.best = function.sharpened(loose, step, view.noise)
        if is_end and self.best is loose:
            self.best = function.sharpened(loose, None, view.noise)
        if self.best is not loose:
            return Retry(radius)
        if is_kinked and radius < width:
            return Retry(width)
        state.poor_step = np.inf
        if is_end:
            return self._rough_end(view) if is_kinked else self._smooth_end(view)
        return step

    def attempt(self, step: Step) -> tuple[S, float]:
        trial = self._visit(step.move[None])[0]
        return trial, self._function.merit.ratio(self.best, trial, step)

    def learn(self, step: Step, trial: S, ratio: float) -> Next:
        state = self.state
        if ratio < POOR:
            state.poor_step, state.has_failed = step.length, True
        if ratio >= ETA0:
            self.best, state.width = trial, max(state.width, min(step.length / FINER, COARSE_WIDTH))
        return Next.STEP

    @property
    def is_noisy(self) -> bool:
        """Whether the vector's error is known to be far above rounding."""
        return self._function.error(self.best) > self.state.prior.slope * TWIN**2

    def remark(self, objective: str, source: str) -> str:
        """What a message of success adds."""
        limit, error = "roughness" if self.state.is_rough else "noise floor", self.state.evidence.error
        text = f"It stopped at the {limit}, about {error:.0e} in {objective} from the error of {source}."
        return text if self.is_noisy else ""

    def _fit(self) -> None:
        """On the nearest samples: five stencils' worth, or two where there are many variables."""
        function, x, state = self._function, self.best.x, self.state
        others = [point for point in function.points() if not point.failed and (point.x != x).any()]
        others.sort(key=lambda point: norm(point.x - x))
        members = [self.best, *others[: min(model_size(len(x)), 2 * len(x) + SPARE)]]
        kept, slope = alike(samples := function.samples(members))
        if slope and not 1 / DRIFT < slope / state.prior.slope < DRIFT:
            state.prior = Prior(slope, slope)
        self._members, samples = [members[i] for i in kept], samples.only(kept)
        self._offsets, state.prior = samples.offsets, likeliest(samples, state.prior, near=True)
        self.model = ResponseModel(samples, [*map(function.vector, self._members)], state.prior)

    def _view(self, radius: float) -> _View:
        """The price is that of errors in the directions of the latest misses."""
        function, best, state = self._function, self.best, self.state
        step, shape = function.minimise(self.model, best, radius)
        size = max(function.error(best), PARALLEL * state.prior.slope)
        misses = [miss for miss, _ in state.misses[-MISSES:]]
        misses = misses or [function.vector(self._members[-1]) - function.vector(best)]
        errors = np.array([size * miss / max(norm(function.sketch(miss)), TINY) for miss in misses])
        price = function.sensitivity(best, errors) / size
        return _View(step, shape, radius, price, price * function.error(best) + 2 * ULPS * abs(best.f))

    def _visit(self, moves: Array) -> list[S]:
        state, points = self.state, self._function.at(self.best.x + moves, self.model)
        for point, move in zip(points, moves):
            state.lost = (state.lost + 1) * point.failed
            if not point.failed:
                miss = self._function.vector(point) - self.model(point.x[None])[0]
                state.misses = [*state.misses, (miss, norm(move))][-len(move) - MISSES :]
        return points

    def _sample(self, moves: Array) -> bool:
        """Move to the best of these points; say whether any was new."""
        count = len(self._function.points())
        self.best = self._function.merit.lowest([self.best, *self._visit(moves)], UNSEEN * self._final)
        return len(self._function.points()) > count

    def _smooth_end(self, view: _View) -> Retry | None:
        """Step 3. It goes on if it has sampled what was in doubt."""
        function, prior, step = self._function, self.state.prior, view.step
        if view.shape is None or function.has_few_pieces(self._members):
            return None
        if prior.kinks > prior.bend:
            return Retry(view.radius) if self._finds_noise() else None
        covariance = view.price**2 * self.model.slope_covariance()
        if not (hessian := ReducedHessian.of(view.shape, function.region, self.best.x + step.move, covariance)).is_firm:
            return None
        least, (gains, directions) = hessian.bends.min(initial=np.inf), hessian.hidden_gains(covariance)
        accurate = least * self._final**2 / 2
        allowed = max(np.clip(VALUE_ERROR * abs(self.best.f), accurate, BIAS**2 * accurate), CLEAR * view.noise)
        if gains.sum() <= allowed:
            is_known = hessian.uncertainty(self.model, view.price) < FIRM
            return self._last_step(view) if is_known and step.length < AT_RADIUS * view.radius else None
        wanted = np.sqrt(allowed * least / len(gains)) / max(view.price * prior.bend, TINY)
        width = max(min(wanted, self.state.width / 2), np.sqrt(function.error(self.best) / prior.bend), self._final)
        if width > FINER_AT_LEAST * self.state.width:
            return None
        self.state.width, count = width, np.count_nonzero(np.cumsum(gains[::-1]) > allowed / 2)
        function.aim_at(width)
        moves = [away_from(function.region, self.best.x, self._offsets, width * way) for way in directions[:count]]
        return Retry(max(view.radius, FINER * width)) if self._sample(np.array(moves)) else None

    def _last_step(self, view: _View) -> Retry | None:
        """The evidence stands only if this step gains what was predicted."""
        function, state, centre, step = self._function, self.state, self.best, view.step
        if norm(step.move) >= UNSEEN * self._final:
            self._sample(step.move[None])
        if state.lost:
            return None
        gain = function.merit(centre.values) - function.merit(self.best.values)
        evidence, ratio = Evidence(0.0, view.noise), gain / max(step.decrease, TINY)
        if not is_borne_out(evidence, step, ratio, centre.f, self._final / RADII):  # within one final radius
            return Retry(view.radius)
        state.evidence = evidence
        return None

    def _rough_end(self, view: _View) -> Retry | None:
        """Step 4. It goes on at this width, or at the next."""
        state, width = self.state, self.state.width
        if len(self.best.x) > FEW and not self.is_noisy:  # a look all round would cost more than to make sure of that
            return Retry(width) if self._finds_noise() else None
        move = uncovered(self._function.region, self.best.x, self._offsets, width)
        if (move is not None and self._sample(move[None])) or (width <= FINE and self._finds_noise()):
            return Retry(width)
        if width <= FINE:
            if view.shape is None or not state.misses:  # only a miss tells what the kinks may hide
                return None
            slope_error, hidden, least = self._unresolved(view, view.shape)
            state.slope_error = max(state.slope_error, slope_error)  # finer samples may miss a large kink by luck
            state.has_slight_kinks = state.slope_error <= SLIGHT_KINKS * self._usual_change(1)
            if not self.is_noisy:
                return None
            is_wall = state.prior.kinks * width**0.5 > SLIGHT_KINKS * state.prior.slope
            is_like_noise = hidden <= HIDDEN_BY_KINKS * view.noise and not is_wall
            state.has_slight_kinks |= is_like_noise
            if is_like_noise and hidden <= SLIGHT * least:
                state.evidence, state.is_rough = Evidence(0.0, max(hidden, view.noise)), True
                return None
        state.width /= FINER
        return Retry(width / 2) if state.width > NARROWEST else None

    def _unresolved(self, view: _View, shape: Shape) -> tuple[float, float, float]:
        """How wrong the latest samples found the objective's slopes; the gain that this hides; the least curvature."""
        function, x, width = self._function, self.best.x, self.state.width
        errors = np.array([miss / max(distance, width) for miss, distance in self.state.misses[-len(x) - 1 :]])
        error = function.sensitivity(self.best, TWIN * width * errors) / (TWIN * width)
        bends = ReducedHessian.of(shape, function.region, x + view.step.move, error**2 * np.eye(len(x))).bends
        # One large kink looks like curvature that grows as the scale shrinks, so that of the far samples counts too.
        least = max(min(np.abs(bends).min(initial=np.inf), 2 * FINER * self._usual_change(2)), TINY)
        return error, error**2 / (2 * least) + view.step.decrease, least

    def _usual_change(self, power: int) -> float:
        return usual_change(self.best, self._function.points(), COARSE_WIDTH / FINER, power)

    def _finds_noise(self) -> bool:
        """Once in a search: three calls on a short line. A bend or a kink turns it one way, and only noise both."""
        if self.state.has_checked_noise:
            return False
        self.state.has_checked_noise, function = True, self._function
        start = self._members[min(len(self.best.x), len(self._members) - 1)]  # steps end on kinks; this one is older
        t, way = np.array(LINE), self._members[-1].x - start.x
        way = way if way.any() else self.best.x - start.x
        way = TWIN * way / max(norm(way), 2 * t[-1] * TWIN)  # so that it ends between those two points
        line = [start, *function.at(start.x + np.outer(t[1:], way), self.model)]
        if any(point.failed for point in line):
            return False
        turns = np.diff(np.diff([function.vector(point) for point in line], axis=0) / np.diff(t)[:, None], axis=0)
        one, other = map(function.sketch, turns)
        is_noise = one @ other < 0 and min(norm(one), norm(other)) > SIGNIFICANT * function.error(start)
        if is_noise:
            function.note_error((turns[0] - turns[1]) / len(t), start)
        return bool(is_noise)
