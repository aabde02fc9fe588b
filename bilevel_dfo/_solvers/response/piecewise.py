"""Trust-region steps on the real `fu` of a modelled response. Each takes one solve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._engine import FEASIBLE, Rules, Search, Step
from ..._linalg import EPS, TINY, Array, norm
from ..._models.edges import Edge, find_edges, within
from ..._verdict.evidence import Evidence, Obstacle
from .checks import EDGE_REACH, Scrutiny
from .composite import Composite
from .follower import Solved
from .patch import Patch, Surveyor
from .patch_set import SLACK, Atlas
from .proposal import LOOSE, NEAR, REACH, ROUGH, Proposal, Proposer

STALE = 0.05  # a step this short, against its distance from a stencil, is ruled by the error in the slopes
EDGE_SHRINK = 0.85  # of the radius, at a point beyond an edge. Half of all steps along one end there
PATIENCE = 100  # times n + 1 solves without a gain that matters end the search: twice what a corner of edges takes
STALL = 10  # times n + 1 solves: enough to measure and to cross several pieces
NEGLIGIBLE = 1e-3  # of the usual change in fu between samples, and a tenth as much of its value
SLIGHT = 0.02  # a jump below this share of the changes over a unit, in the answer and in fu, is the solver's error
CLEAR = 3.0  # times the noise: a real gain above this is no luck


class ResponseSearch(Search[Solved]):
    """A poor step that lands on another piece adds its patch, and keeps the radius. So does one that finds an edge."""

    def __init__(
        self, surveyor: Surveyor, survey: Patch, start: Solved, radius: float, final: float, may_be_rough: bool
    ) -> None:
        """If the answer `may_be_rough`, its kinks are slight, and may be too many to tell apart."""
        self._follower, self._final, self._may_be_rough = surveyor.follower, final, may_be_rough
        self._values: list[tuple[int, float]] = []  # the count of solves and the best value, at each pass
        self.roughness = 0.0
        self.best = start
        self._atlas, self._proposer = Atlas(surveyor, survey, NEAR * final), Proposer(self._follower, final)
        self._merit, self._radius, self._length = self._proposer.merit, radius, radius
        self.evidence = Evidence()  # unsettled until it has passed the scrutiny
        self.obstacle: Obstacle | None = None  # the last that spoiled a step
        self._next_radius: float | None = None  # to go on with, after the model has been improved
        self._recalled: set[Patch] = set()  # by poor steps from this centre
        self._base: Patch | None = None  # the one piece that steps go on from, if the scrutiny has named one
        self._is_blamed = self._is_tight = False
        self._begin_scrutiny()

    def _begin_scrutiny(self) -> None:
        self._scrutiny = Scrutiny(self._follower, self._atlas, self._proposer, self._final)
        self._may_restart = True
        self._patience = self._follower.solves.count + PATIENCE * (len(self.best.x) + 1)

    def propose(self, radius: float) -> Step | None:
        if self._follower.solves.count > self._patience:
            self._next_radius = None
            return None
        if roughness := self._roughness():
            self.evidence, self.roughness, self._next_radius = Evidence(0.0, roughness), roughness, None
            return None
        if self._next_radius:
            return None
        self._radius = radius
        self._proposal = self._minimise(radius)
        step, evidence = self._proposal.step, self._proposal.evidence
        self._length, self.evidence = max(step.length, self._final), replace(evidence, gain=np.inf)
        self._next_radius = self._next_radius or self._tighten() or self._renew()
        if not self._next_radius and evidence.is_settled:
            self._next_radius = self._scrutinise()
        if self._next_radius or evidence.is_settled or not (step.decrease > 0 and step.length > 0):
            return None
        share = min(1.0, radius / step.length)
        return Step(share * step.move, share * step.length, share * step.decrease)

    def repair(self, radius: float) -> float | None:
        next_radius, self._next_radius = self._next_radius, None
        return next_radius

    def _roughness(self) -> float:
        """If many solves among slight kinks have gained next to nothing: the size of that. Else 0."""
        count, f = self._follower.solves.count, self.best.f
        self._values.append((count, f))
        before = [value for then, value in self._values if then <= count - STALL * (len(self.best.x) + 1)]
        if not (self._may_be_rough and before and self.best.violation <= FEASIBLE) or self._proposal.edges:
            return 0.0
        usual = np.median([change for _, change in self._proposer.changes(self.best)] or [0.0])
        roughness = min(NEGLIGIBLE * usual, 0.1 * NEGLIGIBLE * abs(f))
        return float(roughness) if before[-1] - f <= roughness else 0.0

    def _edges(self) -> list[Edge]:
        return find_edges(*self._atlas.sides(max(self._radius, EDGE_REACH)))

    def _minimise(self, radius: float) -> Proposal:
        """Roughly; and again for evidence, farther out, if that shows no gain."""
        self._atlas.centre_on(self.best, self._base)
        composite, edges = Composite(self._atlas.active, self.best, is_aside=self._base is not None), self._edges()
        rough = self._proposer.propose(composite, edges, radius, ROUGH * min(radius, self._length))
        if not (rough.evidence.is_settled and all(map(self._atlas.is_local, rough.binding))):
            return rough
        reach = max(EDGE_REACH if edges else REACH, 3 * max(patch.width for patch in rough.binding))
        careful = self._proposer.propose(composite, edges, max(radius, reach), None)
        if not careful.evidence.is_settled and radius < reach / NEAR and self._may_restart:
            self._may_restart, self._next_radius = False, reach / 3  # a worse model shrank the radius
        return careful

    def _aim(self, width: float, share: float = np.inf) -> None:
        """Set the tolerance of the next solves (section 4.1). Only tight answers tell pieces apart."""
        tol = self._follower.tolerance_for(0.0 if self._is_tight else width, share, self.best)
        self._follower.solves.tol = tol

    def _tighten(self) -> float | None:
        """Aim at the next step, and solve the centre again if its error would hide the gain."""
        follower, proposal, loose = self._follower, self._proposal, self.best
        if proposal.evidence.is_settled and all(map(self._atlas.is_local, proposal.binding)):
            follower.solves.tol = follower.solves.tightest
            self.best = follower.tighten(loose)
            self._aim(0.0)
        elif not proposal.evidence.is_settled:
            noise = max(self._merit.noise(proposal.composite.errors), TINY)
            self._aim(LOOSE * norm(proposal.step.move), ROUGH * proposal.step.decrease / noise)
            self.best = follower.tighten(loose, 1.0 if self._is_tight else SLACK)
        return None if self.best is loose else self._radius

    def _renew(self) -> float | None:
        """Measure a patch again if it is too far away for the step, or for evidence."""
        atlas, proposal, length = self._atlas, self._proposal, norm(self._proposal.step.move)
        is_last = proposal.evidence.is_settled or not proposal.step.decrease > 0
        for patch in sorted(proposal.binding, key=atlas.distance, reverse=True):
            distance = max(atlas.distance(patch), patch.width)
            if atlas.is_local(patch) or not (is_last or length < STALE * distance):
                continue
            count = self._follower.solves.count
            self._aim(LOOSE * min(length, STALE * distance))
            if (tight := self._follower.tighten(self.best)) is not self.best:
                self.best = tight
                atlas.centre_on(tight, self._base)
            if patch in atlas.patches:
                atlas.renew(patch, length, len(proposal.binding) == 1 and not self._proposer.close(proposal.edges))
            is_news = self._follower.solves.count > count  # else the same poor step would come round again
            return max(self._radius, is_news * 3 * STALE * distance)
        return None

    def _scrutinise(self) -> float | None:
        """Adopt the evidence, or return the radius to go on with."""
        scrutiny, proposal, count = self._scrutiny, self._proposal, self._follower.solves.count
        if scrutiny.refine(proposal):
            return max(self._radius, REACH)
        if self._move_to_best(scrutiny.look_round(proposal)):
            return max(self._radius, REACH)
        if patches := scrutiny.next_base(proposal):
            self._base, self._atlas.active, self._recalled = patches[0], patches, set()
            return REACH
        if points := scrutiny.sound(proposal, self._radius):
            self._move_to_best(points)
            return EDGE_REACH if self._follower.solves.count > count else None
        if self._last_step_gains():
            return max(self._radius, REACH)
        self.evidence = proposal.evidence
        return None

    def _last_step_gains(self) -> bool:
        """Try the gain that the model still sees, and move if it is real. Say whether the search goes on."""
        proposal, before = self._proposal, self._merit(self.best.values)
        noise = 2 * self._merit.noise(proposal.composite.errors) + 100 * EPS * abs(self.best.f)
        if not (proposal.evidence.is_feasible and proposal.step.decrease > noise):
            return False
        self._follower.solves.tol = self._follower.solves.tightest
        last = self._visit(proposal.step)
        is_large = not last.failed and before - self._merit(last.values) > max(
            proposal.evidence.tolerance, CLEAR * noise
        )
        if is_large:
            self._move_to(last)
        elif self._follower.problem.upper.holds(last.values):
            self._move_to_best([last])
        return is_large

    def attempt(self, step: Step) -> tuple[Solved, float]:
        trial = self._visit(step)
        ratio = self._merit.ratio(self.best, trial, step, self._merit.noise(self._proposal.composite.errors))
        if trial.violation > max(self.best.violation, FEASIBLE) and not set(self._atlas.holders(trial)) & set(
            self._atlas.active
        ):
            ratio = -np.inf  # the penalty knows nothing of a constraint that binds only on another piece
        self._is_blamed = not ratio >= Rules.eta0 and self._explain(trial, step)
        return trial, ratio

    def _visit(self, step: Step) -> Solved:
        return self._follower.at((self.best.x + step.move)[None], self._proposal.binding[0].model)[0]

    def predict(self, xs: Array) -> Array:
        return self._atlas.active[0].model(xs)

    def is_to_blame(self) -> bool:
        return self._is_blamed

    def _explain(self, trial: Solved, step: Step) -> bool:
        """Learn why `trial` is no gain. Say whether the next model will know better, at the same radius."""
        atlas = self._atlas
        holders = atlas.holders(trial)
        if atlas.is_beyond(trial):
            return self._meet_edge(trial)
        if any(patch in atlas.active for patch in holders):
            return False
        if trial.answer.tol > SLACK * self._follower.tolerance_for(0.0) and not self._is_tight:
            self._is_tight = True
            return True
        patch = atlas.patch_at(trial)
        if patch not in atlas.active and atlas.jumps_to(patch, trial):
            return self._meet_edge(trial)
        if self._base is not None and self._base in atlas.active:
            patch = self._scrutiny.next_to(self._base, self._proposal, trial, patch)
        self.obstacle, atlas.has_kinks = Obstacle.KINK, True
        atlas.active += [patch] * (patch not in atlas.active)
        is_repeated = patch in self._recalled or any(
            norm(other.anchor.x - trial.x) < STALE * step.length for other in self._recalled
        )
        self._recalled.add(patch)
        if is_repeated:  # what was learned there has not kept the steps away
            return False
        there = Composite(atlas.active, self.best).values(trial.x[None])[0]
        return self._merit(there) > self._merit(self.best.values) - step.decrease / 2

    def _meet_edge(self, trial: Solved) -> bool:
        if not trial.failed and self._is_solver_error(trial):
            self._follower.note_error(self._atlas.active[0].miss(trial), trial.answer.tol)
            self._atlas.jump, self._next_radius = 0.0, max(self._radius, REACH)
            return True
        self.obstacle = Obstacle.FAILURES if trial.failed else Obstacle.MISMATCH
        if not within(self._edges(), self.best.x).holds(trial.x):
            self._next_radius = EDGE_SHRINK * self._radius
        return False

    def _is_solver_error(self, trial: Solved) -> bool:
        """Whether `trial` lies across a slight jump, so close to the centre's side that this cannot be a steep ramp."""
        follower, patch = self._follower, self._atlas.active[0]
        size, gap = follower.size(patch.miss(trial)), min(norm(point.x - trial.x) for point in patch.members)
        rise = abs(trial.f - self._proposal.composite.values(trial.x[None])[0, 0])
        usual = max((change for distance, change in self._proposer.changes(self.best) if distance <= 2), default=0.0)
        return rise <= SLIGHT * usual and follower.slope * gap < size <= SLIGHT * follower.slope

    def learn(self, step: Step, trial: Solved, accepted: bool, radius: float) -> None:
        if not accepted:
            return
        proposal, ceiling = self._proposal, trial.f + 0.1 * step.decrease + self.evidence.error
        if len(self._atlas.active) > 1:  # keep the patches that shaped the step, unless they prove to lie above fu
            kept = [
                patch for patch in proposal.binding if proposal.composite.rows(patch, trial.x[None])[0, 0] <= ceiling
            ]
            self._atlas.active = kept or proposal.binding[:1]
        if proposal.edges:  # the far points that placed an edge may lie beyond others
            self._next_radius = max(min(4 * step.length, radius), EDGE_REACH)
        self._move_to(trial)

    def _move_to(self, point: Solved) -> None:
        evidence, errors = self._proposal.evidence, self._proposal.composite.errors
        if self._merit(self.best.values) - self._merit(point.values) > 10 * max(
            evidence.tolerance, self._merit.noise(errors)
        ):
            self._begin_scrutiny()
        self.best, self._base, self._recalled = point, None, set()

    def _move_to_best(self, points: list[Solved]) -> bool:
        allowed = max(self.best.violation, FEASIBLE)  # where no constraint binds, the merit has no penalty
        best = min(
            [self.best, *(p for p in points if not p.failed and p.violation <= allowed)],
            key=lambda point: self._merit(point.values),
        )
        if has_moved := best is not self.best:
            self._move_to(best)
        return has_moved

    def remark(self) -> str:
        """What a message of success adds."""
        if self.roughness:
            return f"It stopped at the roughness, about {self.roughness:.0e} in fu from many small kinks of the answer."
        noise, remarks = self._proposal.composite.errors[0], []
        if noise > max(self.evidence.tolerance, 1e4 * EPS * abs(self.best.f)):
            remarks.append(f"It stopped at the noise floor, about {noise:.0e} in fu from the error of solve.")
        if self._proposer.close(self._proposal.edges):
            remarks.append("The result lies at an edge, beyond which the answer of solve jumps or there is none.")
        return " ".join(remarks)
