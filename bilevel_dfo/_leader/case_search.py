"""The upper search of a robust problem: steps on the maximum of the working set's models."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._engine import Rules, Sample, Search, Step
from .._follower.working_set import SHADOW, Case, Design
from .._linalg import Array, largest, norm, padded
from .._verdict.evidence import Evidence
from .case_evidence import Weighing
from .case_model import FOLLOWING, CaseModel

SCOUTED_STEP = 0.03  # in units: a shorter way is unlikely to raise a new peak
PATIENCE = (
    3  # iterations for which a case is kept that holds no step; twice as many if it cannot be found again by a climb
)
SMALL_GAIN = 1e-4  # of the objective's size: a step for less may be misled by the error of the peaks
FUTILE_STEPS = 3  # that cannot meet the linearised constraints, and cut the violation by less than a tenth
EXPLAINED = 0.8  # of a step's shortfall: if new cases account for so much, the radius was not at fault
TIMID, STRETCH = 1.15, 3.0  # after two steps with a ratio above the first, the curvature is tried over the second
WEIGHINGS = 8
PLATEAU_STEP, WIDEST_PLATEAU = 0.1, 2.0  # in units


@dataclass(eq=False)
class _Trial(Sample):
    """Its values are the objective and then the model's limits, as the merit function takes them."""

    design: Design
    carried: dict[Case, Case] = field(default_factory=dict)  # each case, with p held fixed
    heirs: dict[tuple[Case, int], Case] = field(default_factory=dict)  # the peaks that were followed
    is_empty: bool = False  # whether the set is

    @property
    def is_outside(self) -> bool:
        return self.is_empty

    def heir(self, case: Case, j: int) -> Case:
        return self.heirs.get((case, j), self.carried[case])


class CaseSearch(Search[Design]):
    def __init__(self, model: CaseModel) -> None:
        self.model, self._cases, self.evidence = model, model.cases, Evidence()
        self._arrival: tuple[_Trial, Array, float] | None = None  # what is still to be learned from the last step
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
        if self._unscouted > SCOUTED_STEP:
            self._unscouted = 0.0
            levels = np.append(np.inf, np.zeros(len(design.values) - 1))
            levels[model.goals] = min(predicted, model.level(design))
            cases.scout(design, levels, model.tolerances(model.decrease))
            model.report(design)
        steps = [
            (row, force, row.at(trial.heir(row.case, row.j)), row.at(trial.carried[row.case]).value)
            for row, force in model.binding
        ]
        if norm(move) > 3 * model.width(model.is_central):
            model.measure(design, [heir.case for _, _, heir, _ in steps])
            model.curvature.learn(move, steps)
        else:
            model.curvature.soften(move, steps, model.noise())
        model.binding = [(heir, force) for _, force, heir, _ in steps]

    def _judged(self, trial: _Trial) -> _Trial:
        model = self.model
        values = np.array([row.at(trial.heir(row.case, row.j)).value for row in model.posed.limits])
        values, owners = np.where(np.isnan(values), model.model.c, values), model.posed.owners
        for j in np.unique(owners):  # new cases count too
            values[np.where(owners == j, values, -np.inf).argmax()] = trial.design.values[j]
        return replace(trial, values=np.append(model.level(trial.design), values))

    def _here(self) -> _Trial:
        return _Trial(self.best.x, np.append(self.model.level(self.best), self.model.model.c), self.best)

    def _visit(self, step: Step, move: Array, margin: float = 0.0) -> _Trial:
        model, best, failure = self.model, self.best, np.array([np.nan])
        if (x := self._cases.admit(best, best.x + move)) is None:
            return _Trial(best.x + move, failure, best, is_empty=True)
        there, carried = model.carried(x, best.cases)
        if any(carried[row.case].failed for row, _ in model.binding):
            return _Trial(x, failure, best)
        trial = self._judged(_Trial(x, failure, there, carried))
        self._trials.append(trial)
        if not model.merit.ratio(self._here(), trial, step, model.noise() + margin) > 0:  # climbs only make it worse
            return trial
        tolerances, held = model.tolerances(step.decrease), [(row.case, row.j) for row, _ in model.binding]
        for j in np.flatnonzero(self._cases.spread).tolist():
            bar = min(model.level(there), model.level(best) + model.model.change(step.move)) if j in model.goals else 0
            for case, heir in carried.items():
                is_high = not heir.failed and (j or not model.restores) and heir.values[j] >= bar
                is_wanted = (case, j) in held or (is_high and (j in heir.peaks or heir is there.worst(j)))
                if is_wanted and self._cases.is_rough(there, heir, j, tolerances[j]):
                    trial.heirs[case, j] = model.heir(there, heir, j, tolerances[j])
        return self._judged(trial)

    def attempt(self, step: Step) -> tuple[Design, float]:
        model, self._trials = self.model, list[_Trial]()

        def pieces_at(trial: _Trial) -> Array:
            values = np.array([row.at(trial.heir(row.case, row.j)).value for row in model.posed.pieces])
            return np.where(np.isnan(values), [row.value for row in model.posed.pieces], values)

        self._trial, ratio = model.merit.attempt(
            model.model,
            model.subproblem,
            self._here(),
            step,
            lambda move: self._visit(step, move),
            model.noise(),
            pieces_at,
        )
        if min(ratio, self._last_ratio) > TIMID:
            self._stretch(step)
        self._last_ratio, self._is_blamed = (
            ratio,
            not ratio >= Rules.eta0 and not self._trial.failed and self._mend(step),
        )
        return (self._trial if self._trial.failed else self._trial.design), ratio  # type: ignore[return-value]

    def _stretch(self, step: Step) -> None:
        """The curvature falls faster than it is learned, as before an inflection or a flat minimum."""
        model = self.model
        move = model.merit.solve(replace(model.model, h=model.model.h / STRETCH), model.subproblem)[0]
        if largest(move) > 1.5 * step.length:
            farther = self._visit(step, move)
            if model.merit(farther.values) < model.merit(self._trial.values):
                self._trial = farther

    def _mend(self, step: Step) -> bool:
        """After a rejection, give the model the cases that spoiled the step; say whether they explain it."""
        model, best, cases, first = self.model, self.best, self._cases, self._trials[0]
        move, before = first.x - best.x, model.merit(self._here().values) - step.decrease
        bar = before + EXPLAINED * (model.merit(self._judged(first).values) - before)
        if self._inherit_kinks():
            return True
        if self._bend_peaks(first) and self._expected(move) > bar:
            return self._blames <= 2 * model.n
        spoilers = [(trial.design, j) for trial in self._trials for j in self._spoiled(trial.design)]
        known = [case for case in best.cases if case.is_measured]
        borrowed = [cases.borrow(best, there.x, there.worst(j)) for there, j in spoilers]
        for (there, j), near in zip(spoilers, borrowed):
            if near and near not in known and not near.peaks:
                near.shadowed = SHADOW * any(
                    heir is there.worst(j) and j in case.peaks and heir is not t.carried[case]
                    for t in self._trials
                    for (case, _), heir in t.heirs.items()
                )
        model.measure(best, lacking := [case for case in borrowed if case and case not in known])
        is_explained = bool(lacking) and self._expected(move) > bar
        for (there, j), near in zip(spoilers, borrowed):
            if not is_explained and near and there is first.design:
                is_explained = model.cross(there, there.worst(j), near, j) and self._expected(move) > bar
        return is_explained and self._blames <= 2 * model.n

    def _bend_peaks(self, trial: _Trial) -> bool:
        """Learn from the binding peaks that have risen much by moving; say whether any have."""
        model, move, found = self.model, trial.x - self.best.x, False
        for row, force in model.binding:
            heir, carried = row.at(trial.heir(row.case, row.j)), row.at(trial.carried[row.case]).value
            if force * (heir.value - carried) > 0.2 * model.decrease and row.j in row.case.peaks:
                model.measure(trial.design, [heir.case])
                model.curvature.learn_peak(move, row, heir, carried, row.case)
                found = True
        return found

    def _spoiled(self, there: Design) -> list[int]:
        goals = self.model.goals
        js = [
            int(goals[there.values[goals].argmax()]),
            *(j for j in np.unique(self.model.posed.owners).tolist() if there.values[j] > 0),
        ]
        return [j for j in js if self._cases.spread[j]]

    def _expected(self, move: Array) -> float:
        """The merit after `move`, by the model as it is now."""
        model, rows = self.model, self.model.rows()
        mended = rows.model(model.curvature.hessian(model.binding))
        excess = ((mended.c + mended.a @ move) * model.weights[rows.owners]).max(initial=0.0)
        return model.level(self.best) + mended.change(move) + model.merit.penalty * excess

    def _inherit_kinks(self) -> bool:
        """A peak that was found on a kink at the trial point has had a false slope here."""
        found = False
        for (case, j), heir in self._trial.heirs.items():
            if j in case.peaks and j in heir.peaks and heir.peaks[j].is_kinked > case.peaks[j].is_kinked:
                case.peaks[j], case.is_measured, found = replace(case.peaks[j], is_kinked=True), False, True
        return found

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
            self._prune([self._trial.heir(row.case, row.j) for row, _ in model.binding], step.decrease)
        elif (
            not (trial.failed or trial.violation) and abs(model.level(trial) - model.level(old)) < 1e-2 * step.decrease
        ):
            self._small_failures += 2  # a plateau, whose slope is the error of a peak
        elif step.decrease < SMALL_GAIN * model.size() and not trial.failed:
            self._small_failures += 1
            if self._small_failures == 1:
                model.doubt_peaks()

    def _prune(self, held: list[Case], decrease: float) -> None:
        """Retire the cases that have long been idle, unless a step like the last would bring them into play."""
        design, cases = self.best, self._cases
        for case in design.cases + list[Case](design.tangents):
            case.idle = 0 if case in held else case.idle + 1
        for tangent in [tangent for tangent in design.tangents if tangent in held]:
            real = cases.borrow(design, design.x, tangent)  # if the design has crossed the kink, this is the same plane
            if real is not None and abs(real.values[tangent.j] - tangent.values[tangent.j]) <= 0.1 * decrease:
                real.idle, real.slopes, tangent.idle = 0, real.slopes if real.is_measured else None, 3 * PATIENCE
        design.tangents = [t for t in design.tangents if t.idle <= 2 * PATIENCE and t.values[t.j] <= design.values[t.j]]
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
        self.best.tangents = []  # they are no evidence
        weighing, has_moved, self._weighed = (
            Weighing(self.model),
            self._weighed != self.best.cases,
            list(self.best.cases),
        )
        self.evidence, step = weighing.evidence()
        self.is_stuck, self._weighings = not (step.consistent or self.model.is_feasible()), self._weighings - 1
        if self._weighings <= 0 or self.evidence.obstacle or self.is_stuck:
            return None
        if self._leave_plateau(weighing.flat, step):
            return 3 * PLATEAU_STEP
        self._small_failures, self._retry = 0, min(step.length, 0.3 if has_moved else 0.2 * self._retry)
        return None if self.evidence.is_settled or (self._retry < 1e-3 and not has_moved) else max(self._retry, 1e-3)

    def _leave_plateau(self, directions: Array, step: Step) -> bool:
        """While the set holds a peak of f, a move may change nothing. Go on until it does."""
        model = self.model
        margin = 3 * max(self.evidence.error, self.evidence.tolerance)
        for direction in (*directions, *-directions):
            z = model.subproblem.z
            room = float(model.subproblem.region.room(z, padded(direction, after=len(z) - model.n)))
            flat, worse = 0.0, np.inf
            while (length := min((flat + worse) / 2, max(3 * flat, PLATEAU_STEP), room)) >= flat + PLATEAU_STEP / 2:
                self._trials = []
                trial = self._visit(replace(step, move=0 * direction, decrease=margin), length * direction, margin)
                rise = model.merit(trial.values) - model.merit(self._here().values)
                if rise < -margin:
                    model.design, model.binding, model.decrease, self.evidence = trial.design, [], np.inf, Evidence()
                    return True
                flat, worse = (length, worse) if rise <= margin else (flat, length)
                if not 0 < flat < WIDEST_PLATEAU:
                    break
        return False
