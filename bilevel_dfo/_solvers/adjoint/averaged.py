"""The upper search where noise defeats differences: fit each noisy level, and solve the fitted problem."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.stats import qmc

from ..._calls.outputs import Outputs
from ..._engine import AT_RADIUS, StepRules, trust_region
from ..._input.settings import Settings
from ..._linalg import NEGLIGIBLE, TINY, Array, largest
from ..._models.noise import CLEAR, SEEN_THROUGH
from ..._models.regression import Fit, SampleCloud, coefficients
from ..._problem.problem import Problem
from ..._problem.start import spread_points
from ..._subproblem.directions import nearest_step
from ..._subproblem.polytope import Polytope
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import HIDDEN
from ..leader import Watch
from ..reduced import LowerStatus
from .branches import Branches, Point
from .follower import LowerSolution
from .search import AdjointSearch

MOST_VARIABLES = 20  # a quadratic in more takes more samples than the stencils that it would replace
FIRST_BOX, WIDEST_BOX, NARROWEST_BOX = 0.4, 1.0, 0.005  # in units
MISFIT = 1.5  # a scatter this many times the noise shows terms of higher order, and the box tightens
ROOMY = 0.75  # of that: below it the box widens, and only a box that cannot gives evidence
FIRST_BATCH, BATCH = 1.7, 0.4  # new samples: times the coefficients at least; else as a share of those at hand
MOST_SAMPLES = 25  # times the coefficients, in one box: the error then falls too slowly to pay
LEAST_GAIN = 3e-3  # of what fu does over the box: a gain below it ends the search
ALIASED = 10.0  # noise levels: a smaller rise of a fit may be made of higher terms, as along a curved valley
STEADY = 1.6  # the factor within which real curvature stays as the box doubles. That of higher terms changes far more
ROUNDS = 200  # of new samples; MOST_SAMPLES ends a search that stays in place long before
TIGHTER, WIDER = 0.7, 1.3  # factors on the box, so near 1 that most samples stay inside
UNCUT = 0.9  # of the box: a shorter step was not cut by it
Y_REACH = 2.0  # widths of the box: so far a fit may lead the follower
SHARES = (1.0, 0.1, 0.01, 0.0)  # of the box, for the leader: the most at which the follower stays within its reach
REPEATS, APART = 24, 1e-7  # draws, which tell the noise to a seventh; in units apart, as no point is called twice
FAR_LOWER = 5.0  # noise levels by which a far sample must lie below the answer to replace it
FITTING = 1.1  # of MISFIT: up to this, a box still gives evidence as it tightens
DRAWS = 8  # for each lower variable: far points at which the challenge looks
SPARE = 6  # samples beyond those, so that the scatter of a small fit has some degrees of freedom
FITTED_ACCURACY, FITTED_STEPS = 1e-3, 30  # of the box, for the solve of the fitted problem, which is about quadratic
SHIFT = 0.1  # of what new fits change fu by through the answer alone: the share that counts as gain


class _Fitted(Problem):
    """The problem within a box, with fits in place of the noisy levels."""

    def __init__(self, problem: Problem, z: Array, reach: Array, fits: dict[Outputs, Fit]) -> None:
        reach = reach * ~problem.joint_lattice.is_whole
        low, high, nu, statement = problem.to_user(z - reach), problem.to_user(z + reach), problem.nu, problem.statement
        leader, follower = Polytope.box(low[:nu], high[:nu]), Polytope.box(low[nu:], high[nu:]).lifted(nu)
        statement = replace(statement, leader=statement.leader & leader, follower=statement.follower & follower)
        super().__init__(statement, problem.upper, problem.lower, problem.environment, problem.scale, problem.origin)
        self._fits = fits

    def values(self, level: Outputs, points: Array, with_entries: bool = False) -> Array:
        if level not in self._fits:
            return super().values(level, points, with_entries)
        table, form = self._fits[level](points), level.composition
        return table if with_entries or not form.entries else form.values(table)


@dataclass
class _Level:
    outputs: Outputs
    samples: SampleCloud
    noise: float  # the deviation of one value
    variances: list[float] = field(default_factory=list)  # of the groups of draws that have measured it


@dataclass(frozen=True)
class _Minimum:
    """Of the fitted problem."""

    point: Point
    evidence: Evidence
    curvature: float  # the least


class AveragedSearch:
    """The box widens while the fits leave nothing but noise, and tightens when they leave more."""

    def __init__(
        self, branches: Branches, settings: Settings, levels: dict[Outputs, float], rng: np.random.Generator
    ) -> None:
        """`levels` are to be fitted. Each comes with its roughness, or with 0 if that is fresh noise."""
        self._branches, self._problem, self._settings, self._rng = branches, branches.problem, settings, rng
        self._levels = [_Level(level, SampleCloud(len(self._problem.z0)), size) for level, size in levels.items()]
        self._draws = qmc.Halton(len(self._problem.z0), rng=rng)
        self._needed = coefficients(self._problem.fixed_region.hull.shape[1])

    def run(self, point: Point, watch: Watch) -> tuple[Point, Evidence]:
        z, width, evidence, was_calm = point.response.z, FIRST_BOX, Evidence(), False
        for level in self._levels:
            if not level.noise:
                self._measure_noise(level, z)
        for _ in range(ROUNDS):
            fits = {level.outputs: self._fit(level, z, width, self._batch(level, z, width)) for level in self._levels}
            misfit = max(self._misfit(level, fits[level.outputs], z) for level in self._levels)
            if (end := self._minimum(z, width, fits)) is None:
                break
            is_inside = largest(end.point.response.z - z) < UNCUT * width
            z, evidence = end.point.response.z, end.evidence
            if not (trial := self._evaluated(end.point)).failed:
                watch(point := trial, width)
            is_fitting = ROOMY < misfit < FITTING or (misfit < 1 and width == WIDEST_BOX)
            is_calm = is_inside and is_fitting and evidence.is_settled
            is_spent = self._levels[0].samples.count(z, width) > MOST_SAMPLES * self._needed
            if (is_calm and was_calm) or is_spent:
                if (lower := self._lower_far_away(end.point)) is None:
                    return point, self._final(self._seen_wider(end, width), fits, z, width)
                z, is_calm = lower, False
            factor, was_calm = TIGHTER if misfit > 1 else WIDER if misfit < ROOMY else 1.0, is_calm
            width = float(np.clip(factor * width, NARROWEST_BOX, WIDEST_BOX))
        return point, replace(evidence, gain=np.inf, obstacle=Obstacle.NOISE)

    def _around(self, z: Array, width: float, count: int) -> Array:
        """More points lie near the faces of the box than inside, since they tell more."""
        region, wishes = self._problem.joint_region(z), width * np.sin(np.pi * (self._draws.random(count) - 0.5))
        return self._problem.place(z + np.array([nearest_step(region, z, wish) for wish in wishes]))

    def _measure_noise(self, level: _Level, z: Array) -> None:
        values = self._problem.values(level.outputs, self._around(z, APART, REPEATS))[:, 0]
        if np.isfinite(values).sum() > 1:
            level.variances.append(values[np.isfinite(values)].var(ddof=1))
            level.noise = float(np.mean(level.variances) ** 0.5)

    def _misfit(self, level: _Level, fit: Fit, z: Array) -> float:
        """The noise is measured further if two standard errors of it would decide whether the box tightens."""
        doubt = (2 / (REPEATS * len(level.variances))) ** 0.5 if level.variances else 0.0
        if MISFIT * level.noise < fit.scatter[0] < MISFIT * level.noise * (1 + doubt):
            self._measure_noise(level, z)
        return float(fit.scatter[0] / max(MISFIT * level.noise, TINY))

    def _batch(self, level: _Level, z: Array, width: float) -> float:
        count = level.samples.count(z, width)
        return max(FIRST_BATCH * self._needed + SPARE - count, BATCH * count)

    def _fit(self, level: _Level, z: Array, width: float, new_samples: float) -> Fit:
        points = self._around(z, width, int(new_samples))
        level.samples.add(points, self._problem.values(level.outputs, points, with_entries=True))
        return level.samples.fit(z, width)

    def _minimum(self, z: Array, width: float, fits: dict[Outputs, Fit]) -> _Minimum | None:
        """What new samples have changed measures the error of the fits."""
        nu = self._problem.nu
        for share in SHARES:
            reach = width * np.where(np.arange(len(z)) < nu, share, Y_REACH)
            fitted = Branches(_Fitted(self._problem, z, reach, fits), self._settings)
            if (start := fitted.first(z)).failed or (start := fitted.sharpen(start, 0)).failed:
                return None
            search = AdjointSearch(fitted, start, FITTED_ACCURACY * width)
            trust_region(search, width, StepRules(FITTED_ACCURACY**2, FITTED_STEPS))
            moves = np.abs(search.best.response.z - z) / reach
            if moves[nu:].max() < AT_RADIUS:  # else the box has passed for a bound on y, which the leader would exploit
                break
        end, before = search.best, fitted.problem.values(self._problem.upper, z[None])[0, 0]
        values = fitted.problem.values(self._problem.upper, self._problem.place(z + width * np.eye(len(z))))[:, 0]
        noise = self._noise_in(self._problem.upper)
        is_free = share == 1 or moves.max() < UNCUT
        gain = abs(start.f - end.f) + SHIFT * abs(start.f - before) if is_free else np.inf
        tolerance = LEAST_GAIN * largest(np.nan_to_num(values - before))
        is_level = noise and search.least_curvature() * width**2 < SEEN_THROUGH * noise  # no minimum shows
        evidence = Evidence(gain, SEEN_THROUGH * noise, tolerance, obstacle=Obstacle.NOISE if is_level else None)
        return _Minimum(end, evidence, search.least_curvature())

    def _noise_in(self, outputs: Outputs) -> float:
        return sum(level.noise for level in self._levels if level.outputs is outputs)

    def _seen_wider(self, end: _Minimum, width: float) -> Evidence:
        """A slight minimum of the fits must show in a box twice as wide too, which also tests it once more."""
        evidence, curvature, z = end.evidence, end.curvature, end.point.response.z
        if evidence.obstacle or not 0 < curvature * width**2 < ALIASED * self._noise_in(self._problem.upper):
            return evidence
        more = max(FIRST_BATCH * self._needed, BATCH * self._levels[0].samples.count(z, width) / 2)
        fits = {level.outputs: self._fit(level, z, 2 * width, more) for level in self._levels}
        wider = self._minimum(z, 2 * width, fits)
        if wider is None or not curvature / STEADY < wider.curvature < STEADY * curvature:
            return Evidence(obstacle=Obstacle.NOISE)
        return replace(evidence, gain=min(evidence.gain, wider.evidence.gain))

    def _evaluated(self, fitted: Point) -> Point:
        """The point that the fits trust, with the values that the functions give there."""
        x, y = fitted.x, fitted.response.y
        values = self._problem.lower_at(x, y[None])[0]
        status = LowerStatus.ANSWERED if np.isfinite(values[0]) else LowerStatus.FAILED
        answer = LowerSolution(x, y, values, status, fitted.response.evidence, is_confirmed=True)
        return self._branches.judge([answer])[0]

    def _lower_far_away(self, end: Point) -> Array | None:
        """The challenge: a far point at which fl is lower by more than noise can explain."""
        problem, answer = self._problem, end.response
        region = problem.follower_region(answer.x)
        if not self._settings.challenge:
            return None
        spread = spread_points(region, answer.y, DRAWS * problem.nl, self._rng)
        ys = np.array([y for y in map(region.project, spread) if y is not None])
        values = problem.lower_at(answer.x, ys)
        lows = np.where((values[:, 1:] <= 0).all(axis=1) & np.isfinite(values[:, 0]), values[:, 0], np.inf)
        bar = answer.f - FAR_LOWER * self._noise_in(problem.lower) - NEGLIGIBLE * abs(answer.f)
        return np.append(answer.x, ys[lows.argmin()]) if lows.min() < bar else None

    def _final(self, evidence: Evidence, fits: dict[Outputs, Fit], z: Array, width: float) -> Evidence:
        """Where samples have stopped paying, the last change is the error. But a level must show above its error.

        It must do so within the box: beyond it, the fit magnifies its own error.
        """
        if evidence.obstacle is not None:
            return Evidence(obstacle=evidence.obstacle)
        for level in self._levels:
            fit, ys = fits[level.outputs], np.eye(len(z))[self._problem.nu * (level.outputs is self._problem.lower) :]
            share = min(1.0, self._needed / max(level.samples.count(z, width), 1))
            value_error = max(level.noise, fit.scatter[0]) * share**0.5  # the standard error of the fit
            if value_error > HIDDEN * largest(fit(z + width * np.concatenate([ys, -ys]))[:, 0] - fit(z[None])[0, 0]):
                return Evidence(obstacle=Obstacle.NOISE)
        error = min(evidence.gain, max(evidence.error / SEEN_THROUGH, CLEAR * evidence.tolerance))
        return replace(evidence, error=error, obstacle=None if error == evidence.gain else Obstacle.NOISE)
