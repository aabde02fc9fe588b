"""The fallback for a function that stencils cannot describe, as at a kink: wide interpolation models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._engine import Ending, Rules, S, Sample, trust_region
from .._linalg import Array
from .._models.function import Function
from .._subproblem.polytope import Polytope
from .interpolation import InterpolationSearch, Sampler

POLISH_RADIUS = 0.05


@dataclass
class FunctionSampler(Sampler[Sample]):
    function: Function

    def domain(self, at: Sample) -> tuple[Polytope, Array]:
        return self.function.region, at.x

    def visit(self, points: Array, origin: Sample, slope: float | None) -> list[Sample]:
        points = self.function.place(points)
        return [Sample(*row) for row in zip(points, self.function.near(origin, points))]


def polish(
    sampler: Sampler[S], start: S, final_radius: float, watch: Callable[[S, float], None] | None = None
) -> tuple[S, Ending]:
    final_radius = min(max(final_radius, 1e-7), POLISH_RADIUS / 10)
    search = InterpolationSearch(sampler, start, POLISH_RADIUS, final_radius, 0.0)
    ending = trust_region(search, POLISH_RADIUS, Rules(final_radius, max_iterations=100 * (len(start.x) + 1)), watch)
    return search.best, ending
