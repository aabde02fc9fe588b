"""Trust-region steps on the real `fu` of a response that is modelled piece by piece. Each takes one solve.

The numbered steps are those of docs/methods.md, "Piece by piece".
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..._engine import ETA0, FEASIBLE, Next, Retry, Search, Step, StepRules
from ..._linalg import NEGLIGIBLE, Array, norm
from ..._models.edges import Edge, bracketing_points, find_edges, within
from ..._models.noise import CLEAR, SIGNIFICANT
from ..._models.stencil import even_steps
from ..._subproblem.directions import nearest_step
from ..._verdict.evidence import Evidence, Obstacle
from ..._verdict.remaining_gain import is_borne_out
from ..vector.interface import LAST_STEP, usual_change
from .composite import Composite
from .follower import FINAL_RADII, Solved
from .patch import Patch
from .patch_set import TOL_FACTOR, PatchSet
from .proposal import EVIDENCE_SHARE, GAIN_REACH, STEP_SHARE, Proposal, Proposer

STALE = 0.05  # a step this short, against its distance from a stencil, is ruled by the error in the slopes
EDGE_REACH = 3e-3  # in units: over this distance an edge or a kink bends by less than the usual final radius
EDGE_SHRINK = 0.85  # of the radius, at a point beyond an edge. Half of all steps along one end there
EDGE_GROWTH = 4.0  # times a step next to an edge: the largest radius after it
WIDTHS = 3.0  # times what a stencil resolves: so far a step must be free to go, for it to say more than the stencil
PATIENCE = 100  # times n + 1 solves without a gain that matters end the search: twice what a corner of edges takes
STALL = 10  # times n + 1 solves: enough to measure and to cross several pieces
SLIGHT_GAIN, SLIGHT_SHARE = 1e-3, 1e-4  # of the usual change in fu between samples, and of its value: next to nothing
SLIGHT = 0.02  # a jump below this share of the changes over a unit, in the answer and in fu, is the solver's error
AROUND = 2.0  # in units: the answers so near show those changes
DIP = 0.1  # of the change that a model predicts: a point that is lower by more lies on a piece that it lacks


@dataclass
class PiecewiseState:
    """What one pass hands to the next, beside the iterate and the patches."""

    length: float  # of the last step
    gained_at: int  # the count of solves at the last gain that mattered; it also renews the next two
    has_looked_round: bool = False
    has_restarted: bool = False
    is_on_kink: bool = False  # whether several patches shaped the last step
    recalled: set[Patch] = field(default_factory=set)  # by poor steps from this iterate
    values: list[tuple[int, float]] = field(default_factory=list)  # the count of solves and the best value, by pass
    evidence: Evidence = Evidence()  # settled only by step 4 or 5
    belied_at: Solved | None = None  # the iterate whose last step has missed, so that no evidence may be given there
    roughness: float = 0.0  # at which it stopped, if it did
    obstacle: Obstacle | None = None  # the last that spoiled a step


class PiecewiseSearch(Search[Solved]):
    def __init__(self, patches: PatchSet, start: Solved, radius: float, final: float, may_be_rough: bool) -> None:
        """If the answer `may_be_rough`, its kinks are slight, and may be too many to tell apart."""
        self._patches, self._follower, self._final, self._may_be_rough = patches, patches.follower, final, may_be_rough
        self._proposer, self._solves = Proposer(self._follower, final), self._follower.solves
        self.best, self._merit, self.state = start, self._proposer.merit, PiecewiseState(radius, self._solves.count)

    def propose(self, radius: float) -> Step | Retry | None:
        state, patches, proposer = self.state, self._patches, self._proposer
        if self._solves.count > state.gained_at + PATIENCE * (len(self.best.x) + 1):
            return None
        state.values.append((self._solves.count, self.best.f))
        if roughness := self._roughness():
            state.evidence, state.roughness = Evidence(0.0, roughness), roughness
            return None
        patches.centre_on(self.best)  # step 1: roughly; and again for evidence, farther out, if that shows no gain
        composite, edges, self._radius = Composite(patches.active, self.best), self._edges(radius), radius
        proposal = proposer.propose(composite, edges, radius, STEP_SHARE * min(radius, state.length))
        state.is_on_kink = len(proposal.binding) > 1
        for patch in proposal.missed:  # step 2 measures these again
            patch.has_missed = True
        reach = max(EDGE_REACH if edges else GAIN_REACH, WIDTHS * max(patch.width for patch in proposal.binding))
        if state.belied_at is self.best:
            proposal = replace(proposal, evidence=replace(proposal.evidence, gain=np.inf))
        if seemed_final := self._is_final(proposal):
            proposal = proposer.propose(composite, edges, max(radius, reach), None)
        self._proposal, step, evidence = proposal, proposal.step, proposal.evidence
        state.length, state.evidence = max(step.length, self._final), replace(evidence, gain=np.inf)
        has_collapsed = seemed_final and not evidence.is_settled and radius < reach / LAST_STEP  # under a worse model
        if has_collapsed and not state.has_restarted:
            state.has_restarted = True
            return Retry(reach / WIDTHS)
        if retry := self._tighten() or self._renew():
            return retry
        if evidence.is_settled:
            return self._confirm()
        if not (step.decrease > 0 and step.length > 0):
            return None
        share = min(1.0, radius / step.length)
        return Step(share * step.move, share * step.length, share * step.decrease)

    def attempt(self, step: Step) -> tuple[Solved, float]:
        trial = self._solve_at(step.move[None])[0]
        return trial, self._merit.ratio(self.best, trial, step, self._merit.noise(self._proposal.composite.errors))

    def learn(self, step: Step, trial: Solved, ratio: float) -> Next | Retry:
        if ratio < ETA0:
            return self._explain(trial, step)
        proposal, ceiling = self._proposal, trial.f + DIP * step.decrease + self.state.evidence.error
        if len(self._patches.active) > 1:  # keep the patches that shaped the step, unless they prove to lie above fu
            kept = [p for p in proposal.binding if proposal.composite.rows(p, trial.x[None])[0, 0] <= ceiling]
            self._patches.active = kept or proposal.binding[:1]
        self._move_to(trial)
        if proposal.edges:  # the far points that placed an edge may lie beyond others
            usual = StepRules().next_radius(self._radius, step.length, ratio)
            return Retry(max(min(EDGE_GROWTH * step.length, usual), EDGE_REACH))
        return Next.STEP

    def predict(self, xs: Array) -> Array:
        return self._patches.active[0].model(xs)

    def remark(self) -> str:
        """What a message of success adds."""
        if roughness := self.state.roughness:
            return f"It stopped at the roughness, about {roughness:.0e} in fu from many small kinks of the answer."
        noise, remarks = self._proposal.composite.errors[0], []
        if noise > max(self.state.evidence.tolerance, NEGLIGIBLE * abs(self.best.f)):
            remarks.append(f"It stopped at the noise floor, about {noise:.0e} in fu from the error of solve.")
        if self._proposer.close(self._proposal.edges):
            remarks.append("The result lies at an edge, beyond which the answer of solve jumps or there is none.")
        return " ".join(remarks)

    def _solve_at(self, moves: Array) -> list[Solved]:
        return self._follower.at(self.best.x + moves, self._proposal.binding[0].model)

    def _edges(self, radius: float) -> list[Edge]:
        return find_edges(*self._patches.sides(max(radius, EDGE_REACH)))

    def _is_final(self, proposal: Proposal) -> bool:
        return proposal.evidence.is_settled and all(map(self._patches.is_local, proposal.binding))

    def _is_alone(self) -> bool:
        """Whether no other piece and no edge is near."""
        return len(self._proposal.binding) == 1 and not self._proposer.close(self._proposal.edges)

    def _roughness(self) -> float:
        """Step 5. If many solves among slight kinks have gained next to nothing: the size of that. Else 0."""
        count, f, values = self._solves.count, self.best.f, self.state.values
        before = [value for then, value in values if then <= count - STALL * (len(self.best.x) + 1)]
        if not (self._may_be_rough and before and self.best.violation <= FEASIBLE) or self._proposal.edges:
            return 0.0
        usual = usual_change(self.best, self._follower.points, GAIN_REACH, power=0)
        roughness = min(SLIGHT_GAIN * usual, SLIGHT_SHARE * abs(f))
        return roughness if before[-1] - f <= roughness else 0.0

    def _tighten(self) -> Retry | None:
        """Only tight answers tell pieces apart, and a result is solved as tightly as can be."""
        follower, loose, is_final = self._follower, self.best, self._is_final(self._proposal)
        self._solves.tol = self._solves.tightest if is_final else follower.tolerance_for(0.0)
        self.best = follower.tighten(loose, 1.0 if is_final else TOL_FACTOR)
        self._solves.tol = follower.tolerance_for(0.0)
        return None if self.best is loose else Retry(self._radius)

    def _renew(self) -> Retry | None:
        """Step 2: measure a patch again if it is too far away for the step, or for evidence."""
        patches, proposal = self._patches, self._proposal
        length, count = norm(proposal.step.move), self._solves.count
        is_last = proposal.evidence.is_settled or not proposal.step.decrease > 0
        for patch in sorted(proposal.binding, key=patches.distance, reverse=True):
            distance = max(patches.distance(patch), patch.width)
            if not patches.is_local(patch) and (is_last or length < STALE * distance):
                patches.renew(patch, length, self._is_alone())
                has_learned = self._solves.count > count  # else the same poor step would come round again
                return Retry(max(self._radius, has_learned * WIDTHS * STALE * distance))
        return None

    def _explain(self, trial: Solved, step: Step) -> Next | Retry:
        """Step 3: learn why `trial` is no gain."""
        patches, state = self._patches, self.state
        holders = patches.holders(trial)
        if patches.is_beyond(trial):
            return self._meet_edge(trial)
        if any(patch in patches.active for patch in holders):
            return Next.STEP
        patch = patches.patch_at(trial)
        if patch not in patches.active and patches.jumps_to(patch, trial):
            return self._meet_edge(trial)
        state.obstacle, patches.has_kinks = Obstacle.KINK, True
        patches.active += [patch] * (patch not in patches.active)
        is_repeated = any(old is patch or norm(old.anchor.x - trial.x) < STALE * step.length for old in state.recalled)
        state.recalled.add(patch)
        if is_repeated:  # what was learned there has not kept the steps away
            return Next.STEP
        there = Composite(patches.active, self.best).values(trial.x[None])[0]
        return Next.NULL_STEP if self._merit(there) > self._merit(self.best.values) - step.decrease / 2 else Next.STEP

    def _meet_edge(self, trial: Solved) -> Next | Retry:
        if not trial.failed and self._is_solver_error(trial):
            self._follower.note_error(self._patches.active[0].miss(trial), trial.answer.tol)
            self._patches.jump = 0.0
            return Retry(max(self._radius, GAIN_REACH))
        self.state.obstacle = Obstacle.FAILURES if trial.failed else Obstacle.MISMATCH
        is_cut_off = not within(self._edges(self._radius), self.best.x).holds(trial.x)
        return Retry(EDGE_SHRINK * self._radius) if is_cut_off else Next.STEP

    def _is_solver_error(self, trial: Solved) -> bool:
        """Whether `trial` lies across a slight jump, so close to the centre's side that this cannot be a steep ramp."""
        follower, patch = self._follower, self._patches.active[0]
        size, gap = follower.size(patch.miss(trial)), min(norm(point.x - trial.x) for point in patch.members)
        rise = abs(trial.f - self._proposal.composite.values(trial.x[None])[0, 0])
        near = [point for point in follower.points if norm(point.x - self.best.x) <= AROUND]
        most = usual_change(self.best, near, GAIN_REACH, power=0, quantile=1.0)
        return rise <= SLIGHT * most and follower.slope * gap < size <= SLIGHT * follower.slope

    def _confirm(self) -> Retry | None:
        """Step 4: what must be measured before a model that shows no gain is evidence that there is none."""
        count = self._solves.count
        if self._measures_curvature() or self._moves_to_best(self._look_round()):
            return Retry(max(self._radius, GAIN_REACH))
        if points := self._bracket_edges():
            self._moves_to_best(points)
            return Retry(EDGE_REACH) if self._solves.count > count else None
        if self._last_step_belies():
            return Retry(max(self._radius, GAIN_REACH))
        self.state.evidence = self._proposal.evidence
        return None

    def _measures_curvature(self) -> bool:
        """That of the response, if the evidence rests on it, or on a stencil that noise has widened."""
        proposal = self._proposal
        patches = [patch for patch in proposal.binding if not (patch.refinement or patch.is_straight)]
        if any(patch.is_wide for patch in patches):
            is_needed = proposal.evidence.gain > proposal.evidence.tolerance
        else:
            is_needed = bool(patches) and not self._proposer.is_held_by_fu(proposal)
        for patch in patches if is_needed else ():
            patch.refine(self._is_alone())
        return is_needed

    def _look_round(self) -> list[Solved]:
        """If the response has kinks, check the model as far out as its evidence reaches. Try any piece that dips."""
        proposal, region, x = self._proposal, self._follower.problem.leader, self.best.x
        if self.state.has_looked_round or not self._patches.has_other_pieces():
            return []
        self.state.has_looked_round, tried = True, set(proposal.binding)
        steps = even_steps(region, x, max(GAIN_REACH, WIDTHS * proposal.binding[0].width))
        points = self._solve_at(np.reshape([nearest_step(region, x, move) for move in (*steps, *-steps)], (-1, len(x))))
        for point in list(points):
            expected = proposal.composite.values(point.x[None])[0, 0]
            dips = point.f < expected - DIP * abs(expected - self.best.f) - CLEAR * proposal.evidence.error
            if dips and (patch := self._patches.patch_at(point)) not in tried:
                tried.add(patch)
                step = self._proposer.descend(Composite([patch], point), [], GAIN_REACH, STEP_SHARE * GAIN_REACH)[0]
                points += self._follower.at((point.x + step.move)[None], patch.model)
        return points

    def _bracket_edges(self) -> list[Solved]:
        """Solve where the edges that the evidence rests on are still in doubt."""
        if not (edges := [edge for edge in self._proposal.edges if edge.side <= EDGE_REACH]):
            return []
        x, sides = self.best.x, self._patches.sides(max(self._radius, EDGE_REACH))
        room = self._follower.problem.leader.scaled(np.ones(len(x)), x)
        moves = bracketing_points(edges, *sides, room, EDGE_REACH, FINAL_RADII * self._final)
        return self._solve_at(np.reshape(moves, (-1, len(x))))

    def _last_step_belies(self) -> bool:
        """Try the gain that the model still sees, and move if it is real. Say whether the search goes on.

        The tolerance counts on this step to square the error. One that crosses to an unknown piece does not.
        """
        proposal, before = self._proposal, self._merit(self.best.values)
        step, evidence, noise = proposal.step, proposal.evidence, self._proposer.least_gain(proposal.composite)
        if not (evidence.is_feasible and step.decrease > noise):
            return False
        self._solves.tol = self._solves.tightest
        if (last := self._solve_at(step.move[None])[0]).failed:
            return False
        gain = before - self._merit(last.values)
        is_off = not is_borne_out(evidence, step, gain / step.decrease, self.best.f, EVIDENCE_SHARE * self._final)
        if gain > SIGNIFICANT * noise and (is_off or gain > evidence.tolerance):
            self._move_to(last)
            return True
        if is_off:
            self.state.belied_at = self.best
            return True
        if self._follower.problem.upper.holds(last.values):
            self._moves_to_best([last])
        return False

    def _moves_to_best(self, points: list[Solved]) -> bool:
        if has_moved := (best := self._merit.lowest([self.best, *points], FEASIBLE)) is not self.best:
            self._move_to(best)
        return has_moved

    def _move_to(self, point: Solved) -> None:
        state, merit, proposal = self.state, self._merit, self._proposal
        least = max(proposal.evidence.tolerance, merit.noise(proposal.composite.errors))
        if merit(self.best.values) - merit(point.values) > CLEAR * least:
            state.gained_at, state.has_looked_round, state.has_restarted = self._solves.count, False, False
        self.best, state.recalled = point, set()
