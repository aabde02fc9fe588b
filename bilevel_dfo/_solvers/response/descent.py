"""A local solve over solved answers: on one model of them all, and then, if that gives no evidence, piece by piece."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._engine import Ending, StepRules, trust_region
from ..._models.response import COARSE_WIDTH
from ..._verdict.evidence import Evidence, Obstacle
from ..vector.interface import first_stencil
from ..vector.search import VectorSearch
from .answers import Answers
from .follower import HandedFollower, Predict, Solved
from .patch import Surveyor
from .piecewise import ResponseSearch
from .proposal import REACH

ITERATIONS = 300  # for each variable and one more; placing an edge takes a few dozen


@dataclass(frozen=True)
class End:
    point: Solved
    evidence: Evidence
    predict: Predict | None  # the answers next to `point`
    remark: str = ""  # for a message of success
    rough_width: float = 0.0  # the scale below which it took the answers for rough


class ResponseDescent:
    """Its descents share what is known of the follower."""

    def __init__(self, follower: HandedFollower, final: float, rng: np.random.Generator) -> None:
        self._follower, self._surveyor, self._final = follower, Surveyor(follower, rng), final
        self._pieces: ResponseSearch | None = None

    @property
    def obstacle(self) -> Obstacle | None:
        """The last that spoiled a step."""
        return self._pieces.obstacle if self._pieces else None

    def run(self, start: Solved, radius: float, watch: Callable[[Solved, float | None], None]) -> End:
        follower, answers = self._follower, Answers(self._follower, self._final)
        follower.solves.tol = follower.solves.loosest
        survey = self._surveyor.survey(first_stencil(answers, start, COARSE_WIDTH * radius))
        whole = VectorSearch(answers, survey.seed, self._final)
        watch(whole.best, None)
        whole.run(radius, watch)
        if whole.evidence.is_settled and follower.problem.upper.holds(whole.best.values):
            return End(
                whole.best, whole.evidence, whole.model, whole.remark("fu", "solve"), whole.is_rough * whole.width
            )
        self._pieces = pieces = ResponseSearch(
            self._surveyor, survey, whole.best, radius, self._final, whole.has_slight_kinks
        )
        ending = trust_region(pieces, radius, StepRules(self._final / 100, ITERATIONS * (len(start.x) + 1)), watch)
        if (evidence := pieces.evidence).is_settled and ending is not Ending.UNBOUNDED:
            return End(pieces.best, evidence, pieces.predict, pieces.remark(), REACH * bool(pieces.roughness))
        obstacle = Obstacle.RUNAWAY if ending is Ending.UNBOUNDED else evidence.obstacle or pieces.obstacle
        return End(pieces.best, replace(evidence, obstacle=obstacle), pieces.predict)
