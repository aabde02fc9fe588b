"""The upper search of a robust problem. The numbered steps are those of docs/methods.md, "The worst-case route"."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..._engine import ETA0, Next, Retry, Search, Step
from ..._linalg import ROUNDOFF, Array, largest, norm, padded
from ..._models.noise import SIGNIFICANT
from ..._models.secant import LEARNING_WIDTHS
from ..._verdict.evidence import Evidence
from ..leader import RESUMED_RADIUS
from .measurement import GainEstimate
from .model import FOLLOWING, FORGIVEN, NEEDLESS_STEP, CaseModel
from .trial import Attempt, Trial
from .working_set import Case, Design

GLANCE_AFTER = 0.03  # in units: a shorter way is unlikely to raise a new peak
PATIENCE = 3  # iterations for which an idle case is kept; twice as many for a peak or a scenario, which cost to find
SMALL_GAIN = 1e-4  # of the objective's size: a step for less may be misled by the error of the peaks
LEVEL = 1e-2  # of a step's decrease: a smaller change shows a plateau, whose slope is the error of a peak
FUTILE_STEPS, LESS_BROKEN = 3, 0.9  # steps that cannot meet the linearised constraints, and leave more of the violation
TIMID_TWICE = 1.15  # two steps in a row with a higher ratio show too high a curvature
CRITICALITY_STEPS = 8  # before the search gives up
SHORTER, SHORTEST = 0.2, 1e-3  # of the radius after each that finds the same cases; and in units, the least
PLATEAU_STEP, WIDEST_PLATEAU, WIDER = 0.1, 2.0, 3.0  # the first and the last look, in units; and their ratio
SAME_PLANE = 0.1  # of a step's decrease: a cut that lies so near its case's real value has been crossed


@dataclass
class CaseState:
    """What one pass hands to the next, beside the model. It is begun anew when a survey has changed the working set."""

    evidence: Evidence = Evidence()
    is_stuck: bool = False  # whether the constraints cannot be met from here
    ratio: float = 0.0  # of the last step
    way: float = 0.0  # the way since the last look for new peaks
    futile_steps: int = 0  # in a row
    small_failures: int = 0  # rejected steps that promised a small gain; a plateau counts for two
    criticality_steps: int = CRITICALITY_STEPS  # that are left
    measured_cases: list[Case] = field(default_factory=list)  # at the last one
    radius: float = 1.0  # that it went on with


class CaseSearch(Search[Design]):
    def __init__(self, model: CaseModel) -> None:
        self.model, self._cases, self.state = model, model.cases, CaseState()
        self._arrival: tuple[Trial, Array, float] | None = None  # what is still to be learned from the last step

    @property
    def best(self) -> Design:  # type: ignore[override]
        return self.model.design

    def resume(self) -> None:
        self.state, self.model.wants_central = CaseState(), False

    def propose(self, radius: float) -> Step | None:
        model, state = self.model, self.state
        if self._is_over():
            return None
        self._arrive()  # step 4 of the last pass
        step = model.step(radius)  # steps 1 and 2
        model.decrease = step.decrease
        share = SMALL_GAIN if state.small_failures > 1 else (NEEDLESS_STEP * model.final_radius) ** 2
        is_inside = model.is_feasible(strictness=1 / FORGIVEN)
        least = is_inside * max(share * model.size(), model.error(step.move) / SIGNIFICANT)
        if step.length > ROUNDOFF * (1 + largest(self.best.x)) and step.decrease > least:
            return step
        state.is_stuck = not step.consistent and not model.is_feasible()
        return None

    def attempt(self, step: Step) -> tuple[Design, float]:
        """Step 3."""
        self._attempt = Attempt(self.model, step)
        trial, ratio = self._attempt.run()
        is_timid, self.state.ratio = min(ratio, self.state.ratio) > TIMID_TWICE, ratio
        self._trial = self._attempt.stretched(trial) if is_timid else trial
        return (trial if trial.failed else self._trial.design), ratio  # type: ignore[return-value]

    def learn(self, step: Step, trial: Design, ratio: float) -> Next:
        model, state, old = self.model, self.state, self.best
        is_accepted = ratio >= ETA0
        is_explained = not (is_accepted or trial.failed) and self._attempt.improve_model()
        has_helped = is_explained or (is_accepted and trial.violation < LESS_BROKEN * old.violation)
        state.futile_steps = 0 if step.consistent or has_helped else state.futile_steps + 1
        state.is_stuck = state.futile_steps > FUTILE_STEPS and not model.is_feasible()
        if is_accepted:
            self._arrival = self._trial, trial.x - old.x, model.level(old) + model.model.change(step.move)
            model.design, state.small_failures = trial, min(state.small_failures, 1)
            self._prune([self._trial.successor(row).case for row, _ in model.binding], step.decrease)
        elif not trial.failed:
            is_level = not trial.violation and abs(model.level(trial) - model.level(old)) < LEVEL * step.decrease
            state.small_failures += 2 if is_level else step.decrease < SMALL_GAIN * model.size()
        return Next.NULL_STEP if is_explained else Next.STEP

    def criticality_step(self, radius: float) -> Retry | None:
        """Step 5: measure what is left to gain, and go on if that is too much."""
        model, state = self.model, self.state
        if self._is_over():
            return None
        self._arrive()
        self.best.cuts = []  # they are no evidence
        has_moved, state.measured_cases = state.measured_cases != self.best.cases, list(self.best.cases)
        estimate = GainEstimate(model)
        state.evidence, step = estimate.evidence()
        state.is_stuck, state.small_failures = not (step.consistent or model.is_feasible()), 0
        state.criticality_steps -= 1
        if state.criticality_steps <= 0 or state.evidence.obstacle or state.is_stuck:
            return None
        if better := self._off_plateau(estimate.flat, step):
            model.design, model.binding, model.decrease, state.evidence = better.design, [], np.inf, Evidence()
            return Retry(RESUMED_RADIUS)
        state.radius = min(step.length, RESUMED_RADIUS if has_moved else SHORTER * state.radius)
        is_spent = state.radius < SHORTEST and not has_moved
        return None if state.evidence.is_settled or is_spent else Retry(max(state.radius, SHORTEST))

    def _is_over(self) -> bool:
        return self.state.is_stuck or (self.model.restores and self.model.level(self.best) <= 0)

    def _arrive(self) -> None:
        """Step 4, at a new iterate: look for new peaks, and learn curvature from the rows that held the step."""
        model, design = self.model, self.best
        model.update_noise()
        if self._arrival is None:
            return
        (trial, move, predicted), self._arrival = self._arrival, None
        self.state.way += largest(move)
        if self.state.way > GLANCE_AFTER:
            self.state.way = 0.0
            levels = np.append(np.inf, np.zeros(len(design.values) - 1))
            levels[model.goals] = min(predicted, model.level(design))
            self._cases.glance(design, levels, model.tolerances(model.decrease))
            model.report(design)
        steps = [(row, force, trial.successor(row), trial.fixed_value(row)) for row, force in model.binding]
        if norm(move) > LEARNING_WIDTHS * model.width(model.is_central):
            model.measure(design, [successor.case for _, _, successor, _ in steps])
            model.curvature.learn(move, steps, model.is_unpressed([successor for _, _, successor, _ in steps]))
        model.binding = [(successor, force) for _, force, successor, _ in steps]

    def _prune(self, held: list[Case], decrease: float) -> None:
        """Drop the cases that have long been idle, unless a step like the last would bring them into play."""
        design, cases = self.best, self._cases
        for case in design.cases + list[Case](design.cuts):
            case.idle = 0 if case in held else case.idle + 1
        for cut in [cut for cut in design.cuts if cut in held]:
            real = cases.borrow(design, design.x, cut)  # if the design has crossed the kink, this is the same plane
            if real is not None and abs(real.values[cut.j] - cut.values[cut.j]) <= SAME_PLANE * decrease:
                real.idle, real.slopes, cut.idle = 0, real.slopes if real.is_measured else None, 2 * PATIENCE + 1
        design.cuts = [t for t in design.cuts if t.idle <= 2 * PATIENCE and t.values[t.j] <= design.values[t.j]]
        cases.drop_repeats(design, [case for case in held if case.peaks])
        bars = design.levels - self.model.tolerances(decrease) / FOLLOWING
        idle = [case for case in design.cases if case.idle > PATIENCE * (2 if case.peaks or not cases.has_peaks else 1)]
        design.remove([case for case in idle if not any(case.values[j] > bars[j] for j in case.peaks)])

    def _off_plateau(self, directions: Array, step: Step) -> Trial | None:
        """While the set holds a peak of f, a move may change nothing. Go on until it does."""
        model, z = self.model, self.model.subproblem.z
        margin = SIGNIFICANT * max(self.state.evidence.error, self.state.evidence.tolerance)
        attempt = Attempt(model, replace(step, move=0 * step.move, decrease=margin), margin)
        for direction in (*directions, *-directions):
            room = float(model.subproblem.region.room(z, padded(direction, after=len(z) - model.n)))
            flat, worse = 0.0, np.inf
            while (length := min((flat + worse) / 2, max(WIDER * flat, PLATEAU_STEP), room)) >= flat + PLATEAU_STEP / 2:
                trial = attempt.visit(length * direction)
                if (rise := model.merit(trial.values) - model.merit(attempt.here.values)) < -margin:
                    return trial
                flat, worse = (length, worse) if rise <= margin else (flat, length)
                if not 0 < flat < WIDEST_PLATEAU:
                    break
        return None
