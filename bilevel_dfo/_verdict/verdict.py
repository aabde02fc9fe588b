"""From evidence to a status, with the cause that was seen and its remedy."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._engine import Ending
from .._linalg import Array
from .._models.noise import Noise
from .._report.status import Status, Stop
from .evidence import Evidence, Obstacle

ADVICE = {
    Obstacle.FAILURES: "Evaluations of {} fail close to the result. State that edge as a bound or a constraint.",
    Obstacle.KINK: "There is a kink in {}. Return its smooth pieces as Terms.",
    Obstacle.NOISE: "Noise or rounding hides where {} is lowest. Print more digits, or average more draws.",
    Obstacle.STIFFNESS: "There is a stiff valley in {}. Use variables whose effects are more independent and alike.",
    Obstacle.MISMATCH: "There is a jump or an infinite slope in {}. Smooth it, or keep away from it by a bound.",
}


def advice(obstacle: Obstacle | None, objective: str) -> str:
    return ADVICE[obstacle].format(objective) if obstacle in ADVICE else ""


def concluded(evidence: Evidence, ending: Ending) -> Evidence:
    """`evidence`, with what the end of the loop adds."""
    if ending is Ending.UNBOUNDED:
        return Evidence(obstacle=Obstacle.RUNAWAY)
    if ending is Ending.BLOCKED:
        return replace(evidence, gain=np.inf, obstacle=Obstacle.FAILURES)
    if ending is Ending.SMALL_RADIUS and not (evidence.is_settled or evidence.obstacle):
        return replace(evidence, obstacle=Obstacle.MISMATCH)
    return evidence


def judge(evidence: Evidence, objective: str, broken: str = "", is_lower: bool = False) -> Stop | None:
    """Why `evidence` shows no solution; None if it shows one. `broken` names the constraints that may not hold."""
    if evidence.obstacle is Obstacle.RUNAWAY and evidence.is_feasible:
        return Stop(Status.UNBOUNDED_L if is_lower else Status.UNBOUNDED)
    violation = "" if evidence.is_feasible else f"The {broken or 'constraints'} are broken by maxcv."
    if evidence.is_settled:
        return Stop(Status.INFEASIBLE, violation) if violation else None
    is_blocked = evidence.obstacle is Obstacle.FAILURES
    detail = f"{violation} {advice(evidence.obstacle, objective)}".strip()
    return Stop(Status.EVALUATION_FAILED if is_blocked else Status.NOT_CONVERGED, detail)


def obstacle_in(noise: Noise, seen: Obstacle | None) -> Obstacle | None:
    """What most slows the search on a function."""
    return Obstacle.KINK if noise.has_kinks else Obstacle.NOISE if noise.is_random else seen


def noise_remark(objectives: list[tuple[str, Noise, Array]]) -> str:
    """What a message of success adds if noise set the accuracy; from each objective's name, noise and values."""
    noisy = [noise.describe(values, name) for name, noise, values in objectives if noise.matters]
    is_drawn = any(noise.is_random and not noise.is_printed for _, noise, _ in objectives)
    remedy = " If that comes from random draws, more of them would lower it." * is_drawn
    if any(noise.matters and noise.has_kinks for _, noise, _ in objectives):
        remedy += " Among kinks that are not declared as Terms, fun may be off by thousands of times that."
    return f"It stopped at the noise floor, about {' and '.join(noisy)}.{remedy}" if noisy else ""
