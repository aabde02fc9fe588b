"""Where f has kinks in x that it does not declare: the single-level solver, on cases that are held fixed."""

from __future__ import annotations

import numpy as np

from ..._engine import AT_RADIUS, FINAL_SHARE, Ending
from ..._linalg import Array, largest
from ..._models.function import Function
from ..._models.noise import SIGNIFICANT, Noise
from ..._models.terms import Composition
from ..._verdict.evidence import Evidence
from ..._verdict.remaining_gain import REACH
from ..leader import RESUMED_RADIUS
from ..local.goal import Goal
from ..local.solve import solve_locally
from .model import FORGIVEN, CaseModel
from .working_set import Case, Cases, Design

ROUNDS = 10  # and two for each variable


def solve_for_fixed_cases(model: CaseModel) -> tuple[Design, Evidence]:
    """Blankenship and Falk's exchange. Fixed cases bound the problem from below, so their evidence holds for it."""
    cases, design, tolerances = model.cases, model.design, model.tolerances()
    accuracy, held = FORGIVEN * model.final_radius, _held(design)
    goal = Goal(accuracy, FINAL_SHARE * accuracy, RESUMED_RADIUS, confirm=True)
    for _ in range(ROUNDS + 2 * model.n):
        end = solve_locally(_function(cases, design, held, model.restores), design.x, None, goal, None)
        if end is None or end.ending is Ending.UNBOUNDED:
            break
        start, is_inside = design, largest(end.best.x - design.x) < AT_RADIUS * REACH
        known = [*design.cases, *(case for case in held if case not in design.cases)]  # a climb replaces its case
        moved = dict(zip(known, cases.moved(design.x, known, end.best.x)))
        design, held = Design.of(end.best.x, list(moved.values())), [moved[case] for case in held]
        bar = Design.of(design.x, held).levels + SIGNIFICANT * (tolerances + cases.errors)
        _climb_all(cases, design, tolerances)
        model.report(design)
        if is_inside and (design.values <= bar)[int(model.restores) :].all():
            # The start has met the same cases, so the bound holds for it too.
            return min(design, start, key=lambda each: each.rank), end.evidence
        held += [design.worst(j) for j in np.flatnonzero(design.values > bar).tolist() if design.worst(j) not in held]
    return design, Evidence()


def _held(design: Design) -> list[Case]:
    return [case for case in design.cases if not case.idle or case in design.tops()]


def _climb_all(cases: Cases, design: Design, tolerances: Array) -> None:
    for j in cases.varying:
        cases.follow_all(design, j, tolerances[j])
        if j in design.worst(j).peaks:
            cases.confirm(design, design.worst(j), j, tolerances[j])


def _function(cases: Cases, design: Design, held: list[Case], restores: bool) -> Function:
    """The cases' objectives are declared as a maximum. So few cases may bound nothing, hence the box."""
    is_used = np.arange(len(held))[:, None] < np.where(cases.spread > 0, len(held), 1)
    is_goal = (np.arange(len(cases.spread)) > 0) == restores
    pieces, limits = is_used & is_goal, is_used & ~is_goal & (not restores)
    form = Composition(int(limits.sum()), maximum=int(pieces.sum()))

    def evaluate(xs: Array, with_entries: bool = False) -> Array:
        values = cases.grid(design.x, held, xs).reshape(len(held), len(xs), is_used.shape[1]).swapaxes(0, 1)
        table = np.column_stack([np.zeros(len(xs)), values[:, limits], values[:, pieces]])
        table[~np.isfinite(table).all(axis=1)] = np.nan
        highest = table[:, form.limits.stop :].max(axis=1)
        return table if with_entries else np.column_stack([highest, table[:, form.limits]])

    problem = cases.problem
    noise = Noise(lambda: np.broadcast_to(np.append(False, problem.upper.sides()[1]), limits.shape)[limits])
    return problem.posed(slice(problem.nu), evaluate, problem.leader.around(design.x, REACH), noise, form)
