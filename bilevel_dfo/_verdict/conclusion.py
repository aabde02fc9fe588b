"""The conditions for success."""

from __future__ import annotations

from .._calls.problem import Problem
from .._engine import Ending
from .._follower.feasibility import holds
from .._follower.response import Candidate, LowerStatus
from .._linalg import Array
from .._models.noise import Noise
from .._report.status import Status, Stop


def objection(
    problem: Problem, end: Candidate, ending: Ending, upper: Noise | None = None, lower: Noise | None = None
) -> Stop | None:
    """Why `end` is no solution; None if it is one."""
    if ending is Ending.UNBOUNDED:
        return Stop(Status.UNBOUNDED)
    if end.response.status is LowerStatus.UNBOUNDED:
        return Stop(Status.UNBOUNDED_L)
    if not holds(problem.lower, end.response.values, lower):
        return Stop(Status.INFEASIBLE, "The constraints of the lower level are broken by maxcv.")
    if not holds(problem.upper, end.values, upper):
        statement = problem.statement
        given = (statement.nonlinear["upper"], statement.has_coupling)
        kinds = " or ".join(kind for kind, present in zip(("own", "coupling"), given) if present)
        return Stop(Status.INFEASIBLE, f"The upper level's {kinds} constraints are broken by maxcv.")
    if end.response.status is not LowerStatus.SOLVED:
        return Stop(Status.NOT_CONVERGED, "The lower level did not converge at the last point.")
    if ending is Ending.BLOCKED:
        return Stop(Status.EVALUATION_FAILED, "The result lies at the edge of a region where evaluations fail.")
    if ending is Ending.TIRED:
        return Stop(Status.NOT_CONVERGED, "The upper level was still making slow progress.")
    return None


def noise_remark(objectives: list[tuple[str, Noise, Array]]) -> str:
    """What a message of success adds if noise set the accuracy; from each objective's name, noise and values."""
    noisy = [f"{noise.level(values)[0]:.0e} in {name}" for name, noise, values in objectives if noise.matters]
    return f"It stopped at the noise floor, about {' and '.join(noisy)}." if noisy else ""
