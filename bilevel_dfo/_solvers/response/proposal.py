"""The minimum of a composite within the trust region, and what it says is left to gain."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._calls.outputs import NOISE_LEVELS
from ..._engine import AT_RADIUS, FINAL_SHARE, Sample, Step
from ..._linalg import ROUNDOFF, largest
from ..._models.edges import Edge, within
from ..._models.function import Function
from ..._models.noise import SIGNIFICANT, Noise
from ..._models.stencil import take_stencil
from ..._subproblem.merit import Merit, Model, TrustRegion
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import INFEASIBLE_SHARE, SHORTFALL
from ..local.goal import Goal, Solution
from ..local.solve import solve_locally
from ..vector.interface import LAST_STEP, usual_change
from .composite import Composite
from .follower import Solved, SolverFollower
from .patch import Patch

GAIN_REACH = 0.01  # in units: the least distance over which a gain is bounded
LEAST_RADIUS = 1e-10  # in units: the smallest radius of a search on a composite
STEP_SHARE = 0.05  # of a step: how well a composite is minimised, and how much of the gain a loose answer may hide
EVIDENCE_SHARE = 0.2  # of the final radius: the first of those, for evidence
BINDING = 0.1  # of a step's decrease: a patch that comes so near the highest has a say in it
SOFT = 0.25  # the quantile of the curvatures that were seen, which stands for the least
LOOSE = 0.5  # of a step: how wide loose solves may make a stencil
FIRM = 3e-4  # of the response's curvature: with less of fu's own, a stencil's bias moves x by 100 widths


@dataclass(frozen=True)
class Proposal:
    composite: Composite
    edges: list[Edge]
    step: Step
    binding: list[Patch]  # those that shape the step
    evidence: Evidence  # to be believed only if it was asked for, and `binding` is local
    allowed_miss: float = np.inf  # of fu at the centre: a larger one is a patch's fault, and forgives no gain

    @property
    def missed(self) -> list[Patch]:
        return [patch for patch in self.binding if self.composite.misses.get(patch, 0.0) > self.allowed_miss]


class Proposer:
    """Minimises one composite after another, each from the curvature of the last."""

    def __init__(self, follower: SolverFollower, final: float) -> None:
        self._follower, self._problem, self._final, self.merit = follower, follower.problem, final, Merit()
        self._last: dict[int, tuple[Solution, Noise]] = {}  # by the number of patches

    def propose(self, composite: Composite, edges: list[Edge], radius: float, accuracy: float | None) -> Proposal:
        """With no `accuracy`, the search on the composite must give evidence of its own."""
        step, end = self.descend(composite, edges, radius, accuracy)
        if end is None:
            return Proposal(composite, edges, step, composite.patches, Evidence(obstacle=Obstacle.FAILURES))
        goal, here = self._goal(radius, accuracy), end.warm.function.sample(composite.centre.x)
        tolerance = min(self._usual_tolerance(composite.centre), end.evidence.tolerance if goal.confirm else np.inf)
        tolerance *= not goal.confirm or step.length < AT_RADIUS * radius  # a step that was cut short bounds nothing
        tolerance += self._edge_tolerance(composite, edges)
        binding = composite.binding(end.best.x, BINDING * abs(step.decrease) + tolerance, self.merit)
        gain = max(step.decrease, 0.0) + SHORTFALL * composite.shortfall
        allowed_miss = max(SIGNIFICANT * self.least_gain(composite), tolerance)
        proposal = Proposal(composite, edges, step, binding, Evidence(gain, 0.0, tolerance), allowed_miss)
        return replace(proposal, evidence=self._weighed(proposal, here, end, goal.confirm))

    def descend(
        self, composite: Composite, edges: list[Edge], radius: float, accuracy: float | None
    ) -> tuple[Step, Solution | None]:
        x = composite.centre.x
        function, end = self._minimise(composite, edges, self._goal(radius, accuracy))
        if end is None:
            return Step(0 * x, 0.0, 0.0), None
        here, move = function.sample(x), end.best.x - x
        if len(here.values) > 1:
            self._price_violation(function, here, end.best, radius)
        decrease = self.merit(here.values) - self.merit(end.best.values)
        return Step(move, largest(move), decrease), end

    def _goal(self, radius: float, accuracy: float | None) -> Goal:
        finest = min(LEAST_RADIUS, FINAL_SHARE * radius)
        return Goal(accuracy or EVIDENCE_SHARE * self._final, finest, radius, confirm=accuracy is None)

    def _minimise(self, composite: Composite, edges: list[Edge], goal: Goal) -> tuple[Function, Solution | None]:
        x, count = composite.centre.x, len(composite.patches)
        last, noise = self._last.get(count) or (None, self._problem.upper.new_noise())
        region = (self._problem.leader & within(edges, x)).around(x, goal.radius)
        function = composite.function(region, noise)
        if end := solve_locally(function, x, replace(last.warm, bundle=None) if last else None, goal, None):
            self._last[count] = end, noise
        return function, end

    def _price_violation(self, function: Function, here: Sample, end: Sample, radius: float) -> None:
        """Keep the penalty above the multipliers at `end`, and so high that the step there is a gain."""
        n, merit = len(end.x), self.merit
        stencil = take_stencil(replace(function, terms=None, noise=self._problem.upper.new_noise()), end, None)
        gradients = stencil.gradients(stencil.no_curvature())
        model = Model(gradients[0], np.zeros((n, n)), end.values[1:], gradients[1:])
        merit.step(model, TrustRegion(function.region, end.x, radius, n))
        if (gained := merit.excess(here.values[1:]) - merit.excess(end.values[1:])) > ROUNDOFF:
            merit.penalty = max(merit.penalty, 2 * (end.f - here.f) / gained)

    def _usual_tolerance(self, centre: Solved) -> float:
        """The gain of a step of LAST_STEP final radii, in a direction as soft as fu was often seen to be."""
        curvature = usual_change(centre, self._follower.points, GAIN_REACH, power=2, quantile=SOFT)
        return (LAST_STEP * self._final) ** 2 * curvature

    def close(self, edges: list[Edge]) -> list[Edge]:
        return [edge for edge in edges if edge.side <= LAST_STEP * self._final]

    def _edge_tolerance(self, composite: Composite, edges: list[Edge]) -> float:
        """The gain of a final radius across each edge."""
        x = composite.centre.x
        beyond = [self._problem.leader.clip(x + self._final * edge.normal) for edge in self.close(edges)]
        values = composite.values(np.array([x, *beyond]))[:, 0]
        return float(np.nansum(np.abs(values - values[0])))

    def least_gain(self, composite: Composite) -> float:
        """That two real values can show, through the errors of their answers and through rounding."""
        return 2 * self.merit.noise(composite.errors) + ROUNDOFF * abs(composite.centre.f)

    def _weighed(self, proposal: Proposal, here: Sample, end: Solution, is_asked: bool) -> Evidence:
        """The evidence, with the errors of the answers, of the patches' slopes and of the search on the composite."""
        composite, centre, upper = proposal.composite, proposal.composite.centre, self._problem.upper
        if is_asked and not all(patch.is_complete for patch in proposal.binding):
            return Evidence(obstacle=Obstacle.FAILURES)
        is_on_tread = upper.holds(centre.values) and any(patch.is_level_with(centre) for patch in proposal.binding)
        if is_asked and is_on_tread and proposal.step.decrease <= 0:
            return replace(proposal.evidence, gain=0.0)
        if is_asked and any(patch.has_kinks for patch in proposal.binding):
            return Evidence(obstacle=Obstacle.NOISE)
        if is_asked and not end.evidence.is_settled:
            return Evidence(obstacle=end.evidence.obstacle)
        if not upper.holds(centre.values - NOISE_LEVELS * composite.errors * np.append(0, upper.sides()[1])):
            gain = np.inf if end.best.violation <= centre.violation / 2 else here.violation - end.best.violation
            return Evidence(gain, 0.0, INFEASIBLE_SHARE * GAIN_REACH * centre.violation, is_feasible=False)
        error = self.least_gain(composite) + is_asked * end.evidence.error
        for patch in proposal.binding:  # a refined patch has only the error of a central difference left
            slope_error = composite.bend(patch, self.merit) * patch.width ** (2 if patch.refinement else 1)
            error = max(error, slope_error * min(proposal.step.length, GAIN_REACH))
        miss = max(composite.misses.get(patch, 0.0) for patch in proposal.binding)
        return replace(proposal.evidence, error=max(error, min(SIGNIFICANT * miss, proposal.allowed_miss)))

    def is_held_by_fu(self, proposal: Proposal) -> bool:
        """Whether the minimum is firm without the response's curvature, which is only inferred: as in Gauss-Newton."""
        composite, goal = proposal.composite, self._goal(GAIN_REACH, None)
        tangents = Composite(composite.patches, composite.centre, is_linear=True)
        end = Proposer(self._follower, self._final)._minimise(tangents, proposal.edges, goal)[1]
        if end is None or largest(end.best.x - composite.centre.x) > GAIN_REACH / 2:
            return False
        least = end.evidence.tolerance / goal.accuracy  # the least curvature, or at a vertex the slope
        return least >= FIRM * max(composite.bend(patch, self.merit) for patch in proposal.binding)
