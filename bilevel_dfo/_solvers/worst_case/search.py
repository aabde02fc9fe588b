"""The upper search of a robust problem: steps on the maximum of the working set's models."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._engine import Rules, Search, Step
from ..._linalg import Array, largest, norm, padded
from ..._verdict.evidence import Evidence
from .measurement import Weighing
from .model import FOLLOWING, CaseModel
from .trial import Attempt, Trial
from .working_set import Case, Design

SCOUTED_WAY = 0.03  # in units: a shorter way is unlikely to raise a new peak
PATIENCE = 3  # iterations for which an idle case is kept; twice as many for a peak or a scenario, which cost to find
SMALL_GAIN = 1e-4  # of the objective's size: a step for less may be misled by the error of the peaks
FUTILE_STEPS = 3  # that cannot meet the linearised constraints, and cut the violation by less than a tenth
TIMID = 1.15  # two steps in a row with a higher ratio show too high a curvature
WEIGHINGS = 8  # of the evidence, before the search gives up
PLATEAU_STEP, WIDEST_PLATEAU = 0.1, 2.0  # in units


class CaseSearch(Search[Design]):
    def __init__(self, model: CaseModel) -> None:
        self.model, self._cases, self.evidence = model, model.cases, Evidence()
        self._arrival: tuple[Trial, Array, float] | None = None  # what is still to be learned from the last step
        self._last_ratio = self._unscouted = 0.0
        self.resume()

    @property
    def best(self) -> Design:  # type: ignore[override]
        return self.model.design

    def resume(self) -> None:
        """Forget the reasons to stop: the working set has changed."""
        self.is_stuck, self.evidence = False, Evidence()  # stuck: the constraints cannot be met from here
        self.model.wants_central = False
        self._futile_steps = self._blames = self._small_failures = 0
        self._weighings, self._weighed, self._retry = WEIGHINGS, list[Case](), 1.0

    def _is_over(self) -> bool:
        return self.is_stuck or (self.model.restores and self.model.level(self.best) <= 0)

    def propose(self, radius: float) -> Step | None:
        if self._is_over():
            return None
        model = self.model
        self._arrive()
        step = model.step(radius)
        model.decrease, least = step.decrease, 100 * model.final_radius**2 * model.size()
        least = max(SMALL_GAIN * model.size() if self._small_failures > 1 else least, model.error(step.move) / 3)
        if step.length > 1e-14 * (1 + largest(self.best.x)) and step.decrease > least * model.is_feasible(10):
            return step
        self.is_stuck = not step.consistent and not model.is_feasible()
        return None

    def _arrive(self) -> None:
        """At a new iterate: look for new peaks, and learn curvature from the heirs of the rows that held the step."""
        model, cases, design = self.model, self._cases, self.best
        model.gauge()
        if self._arrival is None:
            return
        (trial, move, predicted), self._arrival = self._arrival, None
        self._unscouted += largest(move)
        if self._unscouted > SCOUTED_WAY:
            self._unscouted = 0.0
            levels = np.append(np.inf, np.zeros(len(design.values) - 1))
            levels[model.goals] = min(predicted, model.level(design))
            cases.scout(design, levels, model.tolerances(model.decrease))
            model.report(design)
        steps = [(row, force, trial.heir(row), trial.fixed_value(row)) for row, force in model.binding]
        if norm(move) > 3 * model.width(model.is_central):
            model.measure(design, [heir.case for _, _, heir, _ in steps])
            model.curvature.learn(move, steps)
        else:
            model.curvature.soften(move, steps, model.noise())
        model.binding = [(heir, force) for _, force, heir, _ in steps]

    def attempt(self, step: Step) -> tuple[Design, float]:
        attempt = Attempt(self.model, step)
        trial, ratio = attempt.run()
        self._trial, self._last_ratio = (
            attempt.stretched(trial) if min(ratio, self._last_ratio) > TIMID else trial,
            ratio,
        )
        is_mended = not (ratio >= Rules.eta0 or trial.failed) and attempt.mend()
        self._is_blamed = is_mended and self._blames <= 2 * self.model.n
        return (trial if trial.failed else self._trial.design), ratio  # type: ignore[return-value]

    def is_to_blame(self) -> bool:
        return self._is_blamed

    def learn(self, step: Step, trial: Design, accepted: bool, radius: float) -> None:
        model, old, self._blames = self.model, self.best, (self._blames + 1) * self._is_blamed
        if trial.failed and not trial.is_outside:
            model.failed_bounds.note_failure(self._cases.problem.leader, old.x, trial.x)
        has_helped = self._is_blamed or (accepted and trial.violation < 0.9 * old.violation)
        self._futile_steps = (self._futile_steps + 1) * (not step.consistent and not has_helped)
        self.is_stuck = self._futile_steps > FUTILE_STEPS and not model.is_feasible()
        if accepted:
            self._arrival = self._trial, trial.x - old.x, model.level(old) + model.model.change(step.move)
            model.design, self._small_failures = trial, min(self._small_failures, 1)
            self._prune([self._trial.heir(row).case for row, _ in model.binding], step.decrease)
        elif not trial.failed:
            self._note_rejection(step, trial)

    def _note_rejection(self, step: Step, trial: Design) -> None:
        model = self.model
        if not trial.violation and abs(model.level(trial) - model.level(self.best)) < 1e-2 * step.decrease:
            self._small_failures += 2  # a plateau, whose slope is the error of a peak
        elif step.decrease < SMALL_GAIN * model.size():
            self._small_failures += 1
            if self._small_failures == 1:
                model.doubt_peaks()

    def _prune(self, held: list[Case], decrease: float) -> None:
        """Retire the cases that have long been idle, unless a step like the last would bring them into play."""
        design, cases = self.best, self._cases
        for case in design.cases + list[Case](design.cuts):
            case.idle = 0 if case in held else case.idle + 1
        for cut in [cut for cut in design.cuts if cut in held]:
            real = cases.borrow(design, design.x, cut)  # if the design has crossed the kink, this is the same plane
            if real is not None and abs(real.values[cut.j] - cut.values[cut.j]) <= 0.1 * decrease:
                real.idle, real.slopes, cut.idle = 0, real.slopes if real.is_measured else None, 3 * PATIENCE
        design.cuts = [t for t in design.cuts if t.idle <= 2 * PATIENCE and t.values[t.j] <= design.values[t.j]]
        cases.tidy(design, [case for case in held if case.peaks])
        bars = design.levels - self.model.tolerances(decrease) / FOLLOWING
        idle = [case for case in design.cases if case.idle > PATIENCE * (2 if case.peaks or not cases.has_peaks else 1)]
        idle = [case for case in idle if not any(case.values[j] > bars[j] for j in case.peaks)]
        cases.retire(design, [case for case in idle if case not in design.tops()])

    def repair(self, radius: float) -> float | None:
        """Weigh what is left to gain, and go on if that is too much."""
        if self._is_over():
            return None
        self._arrive()
        self.best.cuts = []  # they are no evidence
        weighing, has_moved, self._weighed = (
            Weighing(self.model),
            self._weighed != self.best.cases,
            list(self.best.cases),
        )
        self.evidence, step = weighing.evidence()
        self.is_stuck, self._weighings = not (step.consistent or self.model.is_feasible()), self._weighings - 1
        if self._weighings <= 0 or self.evidence.obstacle or self.is_stuck:
            return None
        if self._gains_after_all(step) or self._leave_plateau(weighing.flat, step):
            return 3 * PLATEAU_STEP
        self._small_failures, self._retry = 0, min(step.length, 0.3 if has_moved else 0.2 * self._retry)
        return None if self.evidence.is_settled or (self._retry < 1e-3 and not has_moved) else max(self._retry, 1e-3)

    def _gains_after_all(self, step: Step) -> bool:
        """Try a step whose gain lies within the error of the slopes, although values could show it."""
        model = self.model
        margin = max(self.evidence.tolerance, 10 * model.noise())
        if not (self.evidence.is_settled and step.decrease > margin):
            return False
        attempt = Attempt(model, step)
        trial = attempt.visit(step.move)
        if has_gained := model.merit(trial.values) < model.merit(attempt.here.values) - margin:
            self._jump_to(trial)
        return has_gained

    def _jump_to(self, trial: Trial) -> None:
        model = self.model
        model.design, model.binding, model.decrease, self.evidence = trial.design, [], np.inf, Evidence()

    def _leave_plateau(self, directions: Array, step: Step) -> bool:
        """While the set holds a peak of f, a move may change nothing. Go on until it does."""
        model = self.model
        margin = 3 * max(self.evidence.error, self.evidence.tolerance)
        attempt = Attempt(model, replace(step, move=0 * step.move, decrease=margin), margin)
        for direction in (*directions, *-directions):
            z = model.subproblem.z
            room = float(model.subproblem.region.room(z, padded(direction, after=len(z) - model.n)))
            flat, worse = 0.0, np.inf
            while (length := min((flat + worse) / 2, max(3 * flat, PLATEAU_STEP), room)) >= flat + PLATEAU_STEP / 2:
                trial = attempt.visit(length * direction)
                rise = model.merit(trial.values) - model.merit(attempt.here.values)
                if rise < -margin:
                    self._jump_to(trial)
                    return True
                flat, worse = (length, worse) if rise <= margin else (flat, length)
                if not 0 < flat < WIDEST_PLATEAU:
                    break
        return False
