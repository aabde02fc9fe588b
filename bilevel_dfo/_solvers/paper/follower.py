"""The lower solves of section 5.3, and the surrogate that starts them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._engine import Retry, Rules, Sample, trust_region
from ..._input.settings import Settings
from ..._linalg import PARALLEL, Array, norm, row_norms
from ..._models.interpolation import interpolate
from ..._problem.problem import Problem
from ..._problem.start import meet_linear
from ..._subproblem.directions import cross
from ..._subproblem.polytope import Polytope
from ..reduced import Candidate, LowerStatus, Reduced, Response
from .lower_cache import PAPER_SHARE, LowerCache
from .search import GTOL, InterpolationSearch, Sampler, first_radius

PAPER_RADIUS = 1e-5  # the paper's delta
STEPS = 300  # of a lower solve, for each variable and one more
SHELL = 0.9  # of the radius: how much nearer or farther than that a point may lie, to be reused


def trial_tolerance(step: float, slope: float) -> float:
    """Formula (9), as printed."""
    return max(min(PAPER_SHARE * step, PAPER_SHARE * slope**2, PAPER_SHARE), GTOL)


def response_surrogate(problem: Problem, z: Array, radius: float) -> Array:
    """The matrix of the linear model of xl(xu): where a joint quadratic model of fl has no slope in xl."""
    nu, centre = problem.nu, problem.values(problem.lower, z[None])[0]
    steps = problem.place(z + cross(problem.joint_region(z), z, radius, len(z))) - z
    # The paper's points give a diagonal Hessian, and so a constant surrogate. These add the mixed terms.
    count = len(steps) // 2
    mixed = (
        steps[:count][row_norms(steps[:count, :nu]) > 0, None] + steps[:count][~steps[:count, :nu].any(axis=1)]
    ) / 2
    steps = np.concatenate([steps, problem.place(z + mixed.reshape(-1, len(z))) - z])
    rises = problem.values(problem.lower, z + steps)[:, :1] - centre[0]
    good = np.isfinite(rises[:, 0]) & (row_norms(steps) > 0)
    h = interpolate(steps[good], rises[good])[1][0]
    values, vectors = np.linalg.eigh(h[nu:, nu:])
    convex = values > PARALLEL * np.abs(h).max()
    return -(vectors[:, convex] / values[convex]) @ vectors[:, convex].T @ h[nu:, :nu]


class _InexactSearch(InterpolationSearch[Sample]):
    """A loose solve claims no convergence, so a small gradient ends it as step 2 says, with no check of geometry."""

    def criticality_step(self, radius: float) -> Retry | None:
        return super().criticality_step(radius) if radius <= self.final_radius else None


@dataclass
class _LowerLevel(Sampler[Sample]):
    problem: Problem
    x: Array
    cache: LowerCache | None

    def domain(self, at: Sample) -> tuple[Polytope, Array]:
        return self.problem.follower_region(self.x), at.x

    def visit(self, points: Array, origin: Sample, slope: float | None) -> list[Sample]:
        points = self.problem.follower_region(self.x).clip(points)
        samples = [Sample(*row) for row in zip(points, self.problem.lower_at(self.x, points))]
        if self.cache is not None:
            self.cache.add(self.x, samples)
        return samples


class PaperReduced(Reduced[Response], Sampler[Candidate[Response]]):
    """Each value of the reduced function is one run of Algorithm 5.1 on the lower level."""

    def __init__(self, problem: Problem, settings: Settings, z: Array) -> None:
        super().__init__(problem)
        self._inexact = settings.inexact
        self._radius = settings.initial_tr_radius_l or 1.0
        self._final = PAPER_RADIUS if settings.final_tr_radius_l is None else settings.final_tr_radius_l
        self._cache = LowerCache() if settings.reuse else None
        self._surrogate = response_surrogate(problem, z, min(self._radius, settings.initial_tr_radius or 1.0))

    def first(self, z: Array) -> Candidate[Response]:
        return self.judge([self._solve(z, GTOL, self._cache)])[0]

    def visit(self, points: Array, origin: Candidate[Response], slope: float | None) -> list[Candidate[Response]]:
        responses = []
        for x in points:
            step = x - origin.x
            gtol = trial_tolerance(norm(step), 1.0 if slope is None else slope) if self._inexact else GTOL
            responses.append(
                self._solve(np.concatenate([x, origin.response.y + self._surrogate @ step]), gtol, self._cache)
            )
        return self.judge(responses)

    def sharpen(self, at: Candidate[Response]) -> Candidate[Response]:
        sharper = self.judge([self._solve(at.response.z, GTOL, None)])[0]
        return at if sharper.failed and sharper.response.status is not LowerStatus.UNBOUNDED else sharper

    def _solve(self, guess: Array, gtol: float, cache: LowerCache | None) -> Response:
        problem, nu = self.problem, self.problem.nu
        z = meet_linear(problem, guess)
        if z is None:
            return Response(guess[:nu], guess[nu:], np.array([np.nan]), LowerStatus.INFEASIBLE)
        x, y = z[:nu], z[nu:]
        known = [] if cache is None else self._reusable(cache, x, y)
        level = _LowerLevel(problem, x, cache)
        start = level.visit(y[None], Sample(y, np.empty(0)), None)[0]
        if start.failed:
            return Response(x, y, start.values, LowerStatus.FAILED)
        kind = _InexactSearch if gtol > GTOL else InterpolationSearch[Sample]
        radius = first_radius(self._radius, y)
        search = kind(level, start, radius, self._final, gtol, known)
        ending = trust_region(search, radius, Rules(self._final, max_iterations=STEPS * (problem.nl + 1)))
        y, values = search.best.x, search.best.values
        return Response(x, y, values, LowerStatus.of(ending, problem.lower.holds(values)), search.evidence(ending))

    def _reusable(self, cache: LowerCache, x: Array, y: Array) -> list[Sample]:
        """Formula (8). Their values are off by about |xu - x|, so points that crowd `y` would spoil the slope."""
        distances = [(abs(norm(sample.x - y) - self._radius), sample) for sample in cache.near(x, self._radius)]
        return [sample for gap, sample in sorted(distances, key=lambda pair: pair[0]) if gap <= SHELL * self._radius]
