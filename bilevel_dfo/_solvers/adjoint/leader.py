"""The leader of a follower that is a function fl: a search, and a challenge of its end, in turns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._engine import FAR, StepRules, trust_region
from ..._input.settings import Settings
from ..._linalg import Array, largest, norm
from ..._models.kinks import ripple_of
from ..._models.noise import SIGNIFICANT
from ..._problem.problem import Problem
from ..._problem.start import meet_linear
from ..._report.monitor import Monitor
from ..._report.result import Pair
from ..._report.status import Status
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.verdict import advice, concluded, noise_remark, obstacle_in
from ..first_answer import first_candidate, meet_nonlinear
from ..leader import FINEST, NOISY_STEP, PRINTED_STEP, RESUMED_RADIUS, SOUND, Conclusion, Leader, Watch, visible_step
from ..local.goal import WarmStart
from ..reduced import LowerStatus, objection
from .averaged import MOST_VARIABLES, AveragedSearch
from .branches import Branches, Point, coincide
from .challenge import challenge
from .challenge_starts import EXHAUSTIVE, LIGHT, Effort
from .exploration import Exploration, is_like, is_piecewise
from .nested import nested_search
from .search import AdjointSearch
from .sensitivity import Sensitivity
from .tangent import Tangent

SAMPLE_ACCURACY = 3e-2  # in units: the accuracy of the global search's samples
PROBE_ERROR = 0.1  # of its distance: the accuracy of an audit's lower solve, which one Newton step gives
PROBES = 32  # of an audit, at a time: each holds a model of the follower, of megabytes at 300 variables
ROUNDS, ROUNDS_PER_VARIABLE = 20, 5  # of search and challenge; each has found a better point or a truer answer
STEPS = 1000  # for each upper variable and one more: the cap on evaluations comes first
FEW = 2  # lower variables, with which a sample can afford one more solve from a new start
MISPLACED = " Noise in fl also misplaces the answer, which may cost fun more."


@dataclass(frozen=True)
class _End:
    point: Point
    evidence: Evidence
    bias: float = 0.0  # of the `Conclusion`
    blind_direction: Array | None = None  # to try, if the local model may be blind
    far: Point | None = None  # where a run-away was stopped


class AdjointLeader(Leader[Point]):
    def __init__(self, problem: Problem, settings: Settings, rng: np.random.Generator) -> None:
        super().__init__(problem, settings, rng)
        self.branches = Branches(problem, settings)
        self._effort = EXHAUSTIVE if settings.search == "global" else LIGHT
        self._obstacle: Obstacle | None = None
        self._ripple = 0.0
        self._slopes: Array | None = None  # of the follower's answer in x, where the last search ended
        self._warm: WarmStart | None = None  # from before the last regression, whose answers carry none

    def first(self, z: Array, monitor: Monitor, watch: Watch) -> Point:
        def respond(z: Array) -> Point:
            point = self.branches.first(z)
            if self._effort is LIGHT or point.failed:
                return point
            watch(point, None)  # the budget may end within the challenge
            return self._challenge(point, self._effort)  # the wrong branch would mislead the whole search

        return first_candidate(self.problem, z, respond, monitor, self.rng)

    def descend(self, start: Point, watch: Watch, is_first: bool) -> Conclusion[Point]:
        if start.response.warm is None:  # an answer from a regression
            start = start if (solved := self.branches.first(start.response.z)).failed else solved
        return self._run(start, self._effort if is_first else LIGHT, watch, np.inf if is_first else RESUMED_RADIUS)

    def confirm(self, outcome: Conclusion[Point], watch: Watch) -> Conclusion[Point] | None:
        if (checked := self._challenge(outcome.point, EXHAUSTIVE)).failed:
            return None
        is_same = checked.response is outcome.point.response
        return replace(outcome, point=checked) if is_same else self._run(checked, EXHAUSTIVE, watch, np.inf)

    def _challenge(self, point: Point, effort: Effort) -> Point:
        is_wanted = self.settings.challenge and not point.failed
        return challenge(self.branches, point, effort, self.rng) if is_wanted else point

    def _run(self, point: Point, effort: Effort, watch: Watch, radius: float) -> Conclusion[Point]:
        horizon, warm = max(1.0, largest(point.x)), point.response.warm
        if warm is not None and warm.is_blurred() and (outcome := self._averaged(point, watch)) is not None:
            return outcome
        for _ in range(ROUNDS + ROUNDS_PER_VARIABLE * len(point.x)):
            end = self._search(point, watch, min(radius, self.radius), horizon)
            noise, radius = SIGNIFICANT * end.evidence.error, RESUMED_RADIUS
            if end.far and (other := self._other_branch(end.far, end.point, effort)) is not None:
                point = other
                continue
            if (point := self._challenge(end.point, effort)).failed:  # the follower's true answer is of no use
                stop = objection(self.problem, point, Evidence(obstacle=Obstacle.FAILURES))
                return Conclusion(end.point, stop, noise)
            watch(point, None)
            if not (coincide(point.response, end.point.response) or is_like(point, end.point, noise)):
                continue
            if (better := self._explore(replace(end, point=point))) is None:
                is_hidden = Obstacle.NOISE in (end.evidence.obstacle, point.response.evidence.obstacle)
                outcome = (is_hidden and self._averaged(point, watch)) or self._conclude(point, end.evidence)
                far = end.far.x if end.far and outcome.status is Status.UNBOUNDED else None
                return replace(outcome, far=far, bias=end.bias)
            watch(point := better, None)
        return self._conclude(point, Evidence())

    def _other_branch(self, far: Point, sound: Point, effort: Effort) -> Point | None:
        """A run-away is none if the follower has a better answer out there. Then `sound`, with that for a rival."""
        if (truer := self._challenge(far, effort).response) is far.response or not truer.exists:
            return None
        rival = self.branches.follower.follow(truer, sound.x, SAMPLE_ACCURACY**2, truer.y)
        point = self.branches.choose([sound.response, rival])
        return None if coincide(rival, sound.response) or point.failed else point

    def _averaged(self, point: Point, watch: Watch) -> Conclusion[Point] | None:
        """The search on regressions, if a level has fresh noise and the problem is small enough."""
        problem, noises = self.problem, (self.branches.follower.noise, self.branches.noise)
        levels = {level: 0.0 for level, noise in zip((problem.lower, problem.upper), noises) if noise.is_random}
        if not levels or len(problem.z0) > MOST_VARIABLES:
            return None
        self._warm = point.response.warm
        point, evidence = AveragedSearch(self.branches, self.settings, levels, self.rng).run(point, watch)
        lower = evidence if problem.lower in levels and evidence.obstacle else None
        return Conclusion(
            point, objection(problem, point, evidence, lower, noises[1], noises[0]), SIGNIFICANT * evidence.error
        )

    def _search(self, start: Point, watch: Watch, radius: float, horizon: float) -> _End:
        """The adjoint's step where the follower's optimality conditions describe its answer; else nested solves."""
        sound = [start]

        def follow(point: Point, radius: float | None) -> None:
            if largest(point.response.z) < SOUND * max(horizon, largest(start.response.z)):
                sound[0] = point
            watch(point, radius)

        end, noise = _End(start, Evidence(obstacle=Obstacle.MISMATCH)), self.branches.follower.noise
        if not noise.has_kinks and start.response.warm is not None:
            search = AdjointSearch(self.branches, start, self.final_radius)
            rules = StepRules(self.final_radius**2, STEPS * (len(start.x) + 1), max_null_steps=len(start.response.z))
            try:
                ending = trust_region(search, radius, rules, follow)
            finally:
                self._obstacle, self._slopes = search.state.evidence.obstacle, search.response_slopes()
            evidence = concluded(search.state.evidence, ending)
            end = _End(search.best, evidence, search.bias(), search.blind_direction())
        is_undescribed = noise.has_kinks or end.evidence.obstacle is Obstacle.MISMATCH
        if is_undescribed and not end.evidence.is_settled and largest(end.point.x) <= FAR * horizon:
            end = self._past_ripples(end.point, follow) or self._nested(end, radius, follow)
        if end.evidence.obstacle is Obstacle.RUNAWAY or largest(end.point.x) > FAR * horizon:
            return _End(sound[0], Evidence(obstacle=Obstacle.RUNAWAY), far=end.point)
        return end

    def _nested(self, end: _End, radius: float, watch: Watch) -> _End:
        point, evidence = nested_search(self.branches, end.point, radius, self.final_radius, self.rng, watch)
        return end if point.failed else _End(point, evidence)

    def _past_ripples(self, point: Point, watch: Watch) -> _End | None:
        """A sample average has many small kinks, and each makes a local solution. Regression looks past them."""
        if len(self.problem.z0) > MOST_VARIABLES:
            return None
        if not (ripple := ripple_of(self.branches.follower.function(point.x), point.response.y)):
            return None
        search = AveragedSearch(self.branches, self.settings, {self.problem.lower: ripple}, self.rng)
        end, evidence = search.run(point, watch)
        if (solved := self.branches.move(point, end.x, 0, end.response.y)).failed or not evidence.is_settled:
            return None
        self._ripple = ripple
        return _End(solved, replace(evidence, error=max(evidence.error, abs(solved.f - end.f))))

    def _explore(self, end: _End) -> Point | None:
        """A better point that the local model cannot see: on another piece of the response, or off a plateau."""
        point, noise = end.point, SIGNIFICANT * end.evidence.error + end.evidence.tolerance
        is_piece = self.settings.search == "local" and is_piecewise(self.branches, point)
        may_hide = is_piece or end.blind_direction is not None
        if end.evidence.obstacle is Obstacle.RUNAWAY or self._ripple or not may_hide:
            return None

        def confirm(found: Point) -> Point:
            return self._challenge(self.branches.sharpen(found, FINEST), LIGHT)

        return Exploration(self.branches, point, self.radius, noise, self.rng, confirm).better(end.blind_direction)

    def _conclude(self, point: Point, evidence: Evidence) -> Conclusion[Point]:
        branches = self.branches
        lacks_lower_evidence = evidence.is_settled and not point.response.evidence.is_settled
        if lacks_lower_evidence and not (sharper := branches.sharpen(point, 0)).failed:
            point, evidence = sharper, evidence if coincide(sharper.response, point.response) else Evidence()
        stop = objection(self.problem, point, evidence, None, branches.noise, branches.follower.noise)
        return Conclusion(point, stop, SIGNIFICANT * evidence.error)

    def sample(self, z: Array, origin: Point) -> Point | None:
        problem, branches, nu = self.problem, self.branches, self.problem.nu
        if (met := meet_linear(problem, z)) is None:
            return None
        answers = branches.answers(replace(origin, rivals=origin.rivals[:1]), met[:nu], SAMPLE_ACCURACY)
        if answers[0].status is LowerStatus.INFEASIBLE:
            met, answers = meet_nonlinear(problem, met), []
        if not answers or (origin.rivals and problem.nl <= FEW):
            answers.append(branches.follower.solve(met[:nu], met[nu:], origin.response.warm, SAMPLE_ACCURACY))
        sample = branches.choose([answer for answer in answers if np.array_equal(answer.x, answers[0].x)])
        return None if sample.failed else sample

    def probe(self, xs: Array, at: Point) -> list[Point]:
        """On the branch of `at`. The tangent only tells each lower solve where to start."""
        if len(xs) > PROBES:
            parts = (self.probe(xs[i : i + PROBES], at) for i in range(0, len(xs), PROBES))
            return [_kept_beside(point, at) for part in parts for point in part]
        answer, answers = replace(at.response, warm=at.response.warm or self._warm), []
        for x in xs:
            guess = answer.y if self._slopes is None else answer.y + self._slopes @ (x - at.x)
            accuracy = PROBE_ERROR * min(norm(x - at.x), 1.0)
            answers.append(self.branches.along(answer, np.concatenate([x, guess]), accuracy))
        return self.branches.judge(answers)

    def visit(self, xs: Array, at: Point, guesses: Array) -> list[Point]:
        return [self._visit(x, at, guess) for x, guess in zip(xs, guesses)]

    def _visit(self, x: Array, at: Point, guess: Array) -> Point:
        """With evidence and a challenge, since one step may change the follower's curvature and valleys at will."""
        follower, warm = self.branches.follower, at.response.warm or self._warm
        with self.problem.holding(x):
            answer = follower.solve(x, guess, warm, 0, distance=norm(guess - at.response.y))
            if answer.status is LowerStatus.FAILED:  # the guess may be at fault
                answer = follower.solve(x, self.problem.z0[len(x) :], None, 0)
            rivals = [follower.solve(x, rival.y, rival.warm, SAMPLE_ACCURACY**2) for rival in at.rivals]
            point = self.branches.choose([replace(answer, is_confirmed=True), *rivals])
            return self._along_ties(self._challenge(point, LIGHT))

    def _along_ties(self, point: Point) -> Point:
        """Of the follower's equally good answers, the best for the leader."""
        follower, answer = self.branches.follower, point.response
        if point.failed or answer.warm is None or follower.noise.has_kinks or follower.noise.is_random:
            return point
        if not Tangent(Sensitivity(follower, answer).conditions(), self.problem.nu).has_ties:
            return point
        with self.problem.holding(point.x, is_all=True):
            return self._search(point, lambda point, radius: None, self.radius, 1.0).point

    def vector(self, point: Point) -> Array:
        return point.response.y

    def exact(self, point: Point, at: Point) -> Point:
        branches, others = self.branches, [at.response, *at.rivals]
        if branches.follower.noise.is_random:  # no effort makes it exact; the audit measures the scatter instead
            return point
        is_near = norm(point.x - at.x) <= RESUMED_RADIUS and coincide(point.response, at.response, norm(point.x - at.x))
        # From where they are: a tangent that is followed far may lead into another valley.
        rivals = [branches.follower.follow(other, point.x, SAMPLE_ACCURACY**2, other.y) for other in others[is_near:]]
        return branches.sharpen(replace(point, rivals=(*point.rivals, *rivals)), 0)

    def solved(self, iterates: list[Point]) -> list[Point]:
        """Under fresh noise in fl no answer is exact, and the lowest values of fu come from the worst."""
        return [] if self.branches.follower.noise.is_random else iterates

    def visible_step(self, point: Point) -> float:
        is_flat = point.response.warm is not None and point.response.warm.offset > 0  # it is placed to a few digits
        least = NOISY_STEP if self._ripple else PRINTED_STEP * is_flat
        return max(least, visible_step(self.branches.noise, self.branches.follower.noise))

    def position(self, point: Point) -> Array:
        return point.response.z

    def pair(self, point: Point) -> Pair:
        return self.branches.pair(point)

    def remark(self, point: Point) -> str:
        if self._ripple:
            return f"It looked past many small kinks, about {self._ripple:.0e} in fl. More draws would lower them."
        upper = ("the upper objective", self.branches.noise, point.values)
        lower = ("the lower objective", self.branches.follower.noise, point.response.values)
        return noise_remark([upper, lower]) + MISPLACED * self.branches.follower.noise.is_random

    def diagnosis(self) -> str:
        follower = self.branches.follower
        levels = ("fl", follower.noise, follower.obstacle), ("fu", self.branches.noise, self._obstacle)
        return " ".join(filter(None, (advice(obstacle_in(noise, seen), name) for name, noise, seen in levels)))


def _kept_beside(point: Point, at: Point) -> Point:
    """`point`, with its model of the follower only if it is better than `at`: no search goes on from another."""
    is_better = point.f < at.f or point.violation < at.violation
    return point if is_better else replace(point, response=replace(point.response, warm=None))
