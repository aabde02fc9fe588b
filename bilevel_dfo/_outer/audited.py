"""Hands the end of a search to the audit, and goes on from any better point that this finds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._audit.claim import RADII, Claim
from .._audit.minimum import Finding, less_infeasible_point, lower_point
from .._audit.runaway import end_of_fall
from .._engine import Sample
from .._linalg import Array, largest
from .._report.status import Status, Stop
from .._solvers.leader import FINAL_RADIUS, PRINTED_STEP, Conclusion, Leader
from .._subproblem.polytope import NEARLY_INSIDE
from .._verdict.remaining_gain import REACH

RESTARTS = 4  # a search whose claims are refuted more often is creeping along something that it cannot model
REFUTED = "Each time that the search stopped, a point nearby proved better."
AT_EDGE = "The result lies at an edge, beyond which the lower level has no answer. State that edge as a constraint."


def audited(
    leader: Leader,
    outcome: Conclusion,
    path: Sequence[Array],
    known: Callable[[], list[Sample]],
    resume: Callable[[Sample], Conclusion],
) -> Conclusion:
    """`outcome` if it stands. `path` has the iterates, `known` gives low points of the run, and `resume` descends."""
    for remaining in range(RESTARTS, -1, -1):
        if (found := refutation(leader, outcome, path, known())) is None:
            break
        if not found.refutes:
            outcome = replace(outcome, point=leader.in_place_of(outcome.point, found.point))
            break
        if not remaining:
            return Conclusion(found.point, Stop(Status.NOT_CONVERGED, REFUTED), outcome.noise)
        outcome = resume(found.point)
    if outcome.status is Status.EVALUATION_FAILED and not leader.problem.has_failures:
        return replace(outcome, objection=Stop(Status.NOT_CONVERGED, AT_EDGE))
    return outcome


def refutation(leader: Leader, outcome: Conclusion, path: Sequence[Array], known: list[Sample]) -> Finding | None:
    """A real point that is better than the status of `outcome` allows."""
    point, problem = outcome.point, leader.problem
    if point.failed or outcome.status is Status.UNBOUNDED_L:
        return None

    def probe(xs: Array) -> list[Sample]:
        with problem.environment.probing(largest(xs - point.x) > REACH or problem.leader.meets_bound(point.x, xs)):
            return leader.probe(xs, point)

    def is_within_reach(x: Array) -> bool:
        """A point that met the linear constraints in earlier units, but for rounding, may break them in these."""
        return problem.is_held_at(x) and bool(problem.lattice.region.holds(x, NEARLY_INSIDE))

    visible = max(leader.visible_step(point), PRINTED_STEP * problem.upper.main.is_printed)
    accurate = RADII * max(leader.final_radius, FINAL_RADIUS)
    claim = Claim(
        point,
        problem.leader,
        problem.upper.allowed_violation(),
        probe,
        lambda other: leader.exact(other, point),
        [other for other in leader.solved(known) if is_within_reach(other.x)],
        np.array(path),
        min(max(accurate, visible), 1.0),
        lambda: problem.cost,
        outcome.noise if visible > accurate else None,
        outcome.bias,
    )
    if outcome.far is not None:
        return (end := end_of_fall(claim, outcome.far)) and Finding(leader.exact(end, point), refutes=True)
    is_feasible = outcome.objection is None or problem.upper.holds(point.values)
    return lower_point(claim) if is_feasible else less_infeasible_point(claim)
