"""A local solve over solved answers: on one model of them all, and then, if that gives no evidence, piece by piece."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._engine import FINAL_SHARE, Ending, StepRules, trust_region
from ..._verdict.evidence import Evidence, Obstacle
from ..vector.interface import LAST_STEP, first_stencil
from ..vector.search import VectorSearch
from .answers import Answers
from .follower import Predict, Solved, SolverFollower
from .patch_builder import PatchBuilder
from .patch_set import PatchSet
from .piecewise import PiecewiseSearch, PiecewiseState
from .proposal import GAIN_REACH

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

    def __init__(self, follower: SolverFollower, final: float, rng: np.random.Generator) -> None:
        self._follower, self._builder, self._final = follower, PatchBuilder(follower, rng), final
        self.piecewise: PiecewiseState | None = None  # of the latest such search; a next descent starts near its end

    def run(self, start: Solved, radius: float, watch: Callable[[Solved, float | None], None]) -> End:
        follower, answers = self._follower, Answers(self._follower, self._final)
        follower.solves.tol = follower.solves.loosest
        survey = self._builder.survey(first_stencil(answers, start, radius))
        whole = VectorSearch(answers, survey.seed, radius, self._final)
        if whole.run(watch) and follower.problem.upper.holds(whole.best.values):
            rough_width = whole.state.is_rough * whole.state.width
            return End(whole.best, whole.state.evidence, whole.model, whole.remark("fu", "solve"), rough_width)
        patches = PatchSet(self._builder, survey, LAST_STEP * self._final)
        pieces = PiecewiseSearch(patches, whole.best, radius, self._final, whole.state.has_slight_kinks)
        self.piecewise = pieces.state
        rules = StepRules(FINAL_SHARE * self._final, ITERATIONS * (len(start.x) + 1))
        ending = trust_region(pieces, radius, rules, watch)
        if (evidence := pieces.state.evidence).is_settled and ending is not Ending.UNBOUNDED:
            rough_width = GAIN_REACH * bool(pieces.state.roughness)
            return End(pieces.best, evidence, pieces.predict, pieces.remark(), rough_width)
        obstacle = Obstacle.RUNAWAY if ending is Ending.UNBOUNDED else evidence.obstacle or pieces.state.obstacle
        return End(pieces.best, replace(evidence, obstacle=obstacle), pieces.predict)
