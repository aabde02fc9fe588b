"""One step of a robust search put to the test, and what its rejection teaches the model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..._engine import Sample, Step
from ..._linalg import Array, largest
from .model import CaseModel
from .subproblem import Row
from .working_set import SHADOW, Case, Design

EXPLAINED = 0.8  # of a step's shortfall: if the mended model accounts for so much, the radius was not at fault
RESTLESS = 0.2  # of a step's decrease: a peak that gains more by moving has spoiled it
STRETCH = 3.0  # a timid step is tried again with the curvature divided by this


@dataclass(eq=False)
class Trial(Sample):
    """Its values are the objective and then the model's limits, as the merit function takes them."""

    design: Design
    carried: dict[Case, Case] = field(default_factory=dict)  # each case, with p held fixed
    successors: dict[tuple[Case, int], Case] = field(default_factory=dict)  # the peaks that were followed
    is_empty: bool = False  # whether the set is

    @property
    def is_outside(self) -> bool:
        return self.is_empty

    def successor(self, row: Row) -> Row:
        return row.at(self.successors.get((row.case, row.j), self.carried[row.case]))

    def fixed_value(self, row: Row) -> float:
        return row.at(self.carried[row.case]).value

    def values_of(self, rows: list[Row]) -> Array:
        """A case that has failed keeps its old value."""
        values = np.array([self.successor(row).value for row in rows])
        return np.where(np.isnan(values), [row.value for row in rows], values)


class Attempt:
    """A trial takes one call for each case. Peaks are climbed only if those calls do not already reject it."""

    def __init__(self, model: CaseModel, step: Step, margin: float = 0.0) -> None:
        """`margin` is a rise in merit that does not reject a trial yet."""
        self._model, self._cases, self._step, self._margin = model, model.cases, step, margin
        self._design, self._trials = model.design, list[Trial]()
        self.here = Trial(model.design.x, np.append(model.level(model.design), model.model.c), model.design)

    def run(self) -> tuple[Trial, float]:
        model = self._model
        return model.merit.attempt(
            model.model, model.subproblem, self.here, self._step, self.visit, model.noise(),
            lambda trial: trial.values_of(model.posed.pieces),
        )  # fmt: skip

    def stretched(self, trial: Trial) -> Trial:
        """For when the curvature falls faster than it is learned, as before an inflection or a flat minimum."""
        model = self._model
        move = model.merit.solve(replace(model.model, h=model.model.h / STRETCH), model.subproblem)[0]
        farther = self.visit(move) if largest(move) > STRETCH / 2 * self._step.length else trial
        return farther if model.merit(farther.values) < model.merit(trial.values) else trial

    def visit(self, move: Array) -> Trial:
        model, design, failure = self._model, self._design, np.array([np.nan])
        if (x := self._cases.admit(design, design.x + move)) is None:
            return Trial(design.x + move, failure, design, is_empty=True)
        there, carried = model.carried(x, design.cases)
        if there.failed or any(carried[row.case].failed for row, _ in model.binding):
            return Trial(x, failure, design)
        trial = self._judged(Trial(x, failure, there, carried))
        if model.merit.ratio(self.here, trial, self._step, model.noise() + self._margin) > 0:
            self._climb(trial)
        self._trials.append(self._judged(trial))
        return self._trials[-1]

    def _judged(self, trial: Trial) -> Trial:
        rows = self._model.posed
        values = trial.values_of(rows.limits)
        for j in np.unique(rows.owners):  # new cases count too
            values[np.where(rows.owners == j, values, -np.inf).argmax()] = trial.design.values[j]
        return replace(trial, values=np.append(self._model.level(trial.design), values))

    def _climb(self, trial: Trial) -> None:
        """The peaks that held the step, and those that lie above what it promised."""
        model, there, step = self._model, trial.design, self._step
        tolerances, held = model.tolerances(step.decrease), [(row.case, row.j) for row, _ in model.binding]
        promised = min(model.level(there), self.here.f + model.model.change(step.move))
        for j in (j for j in self._cases.varying if j or not model.restores):
            for case, successor in trial.carried.items():
                is_high = not successor.failed and successor.values[j] >= (promised if j in model.goals else 0)
                is_wanted = (case, j) in held or (is_high and (j in successor.peaks or successor is there.worst(j)))
                if is_wanted and self._cases.is_rough(there, successor, j, tolerances[j]):
                    trial.successors[case, j] = model.successor(there, successor, j, tolerances[j])

    def improve_model(self) -> bool:
        """After a rejection, give the model what it lacked, the cheapest first; say whether that explains it."""
        model, first = self._model, self._trials[0]
        if self._bend_peaks(first) and self._is_explained():
            return True
        known = [case for case in self._design.cases if case.is_measured]
        spoilers = [(t, j, near) for t in self._trials for j in self._spoiled(t.design) if (near := self._borrow(t, j))]
        model.measure(self._design, lacking := [near for _, _, near in spoilers if near not in known])
        if lacking and self._is_explained():
            return True
        there = first.design
        crossings = (model.learn_kink(there, there.worst(j), near, j) for trial, j, near in spoilers if trial is first)
        return any(is_kink and self._is_explained() for is_kink in crossings)

    def _is_explained(self) -> bool:
        """Whether the model, as it is now, foresees most of the first trial's shortfall."""
        model, rows, first = self._model, self._model.rows(), self._trials[0]
        mended, move = rows.model(model.curvature.hessian(model.binding)), first.x - self._design.x
        excess = ((mended.c + mended.a @ move) * model.weights[rows.owners]).max(initial=0.0)
        expected = model.level(self._design) + mended.change(move) + model.merit.penalty * excess
        promised = model.merit(self.here.values) - self._step.decrease
        return expected - promised > EXPLAINED * (model.merit(first.values) - promised)

    def _bend_peaks(self, trial: Trial) -> bool:
        """Learn from the binding peaks that have risen much by moving; say whether any have."""
        model, found = self._model, False
        for row, force in model.binding:
            successor, fixed = trial.successor(row), trial.fixed_value(row)
            if force * (successor.value - fixed) > RESTLESS * self._step.decrease and row.j in row.case.peaks:
                model.measure(trial.design, [successor.case])
                model.curvature.learn_peak(trial.x - self._design.x, row, successor, fixed, row.case)
                found = True
        return found

    def _spoiled(self, there: Design) -> list[int]:
        """The objective and the broken constraints, as far as they depend on p."""
        goals = self._model.goals
        broken = [j for j in np.unique(self._model.posed.owners).tolist() if there.values[j] > 0]
        return [j for j in (int(goals[there.values[goals].argmax()]), *broken) if self._cases.spread[j]]

    def _borrow(self, trial: Trial, j: int) -> Case | None:
        """The trial's worst case, here. If a known peak moved there, a climb from it would only lead back."""
        worst = trial.design.worst(j)
        near = self._cases.borrow(self._design, trial.x, worst)
        parents = [
            case for (case, _), successor in trial.successors.items() if successor is worst is not trial.carried[case]
        ]
        if near is not None and not near.is_measured and any(j in case.peaks for case in parents):
            near.shadowed = SHADOW
        return near
