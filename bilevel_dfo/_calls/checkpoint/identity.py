"""What a checkpoint knows of its problem. Names and numbers are part of format 1, and must not change."""

from __future__ import annotations

import zlib
from collections.abc import Mapping

import numpy as np
from scipy.sparse import find

from ..._input.functions import Constraint
from ..._input.lower_solver import SolverStatement
from ..._input.statement import Statement
from ..._linalg import Array

OF_A_SOLVER = "x0l", "bounds on the answer", "coupling matrices"  # files of release 0.1 lack these


def identity(statement: Statement) -> dict[str, Array]:
    """Each name reads well in "the problems differ in their ..."."""
    nu, leader, follower, moving = len(statement.x0), statement.leader, statement.follower, statement.moving
    facts = {
        "kind": [statement.fl is None],
        "sizes": [nu, len(statement.y0)],
        "upper start": statement.x0,
        "lower start": statement.y0,
        "upper bounds": [leader.lb, leader.ub],
        "lower bounds": [follower.lb[nu:], follower.ub[nu:]],
        "upper linear inequalities": _rows(leader.a, leader.b),
        "upper linear equalities": _rows(leader.a_eq, leader.b_eq),
        "lower linear inequalities": _rows(follower.a, follower.b),
        "lower linear equalities": _rows(follower.a_eq, follower.b_eq),
        "coupling linear inequalities": _rows(*statement.coupling.one_sided()),
        "moving constraints": [len(moving.bounds), len(moving.constraints)] if moving else [0, 0],
    }
    for level in ("upper", "lower", "coupling"):
        parts = [[c.jac is not None, c.lb.size, *c.lb.flat, *c.ub.flat] for c in statement.nonlinear[level]]
        facts[f"{level} nonlinear constraints"] = [number for part in parts for number in part]
    if statement.robust:  # only if given, so that older problems keep their identity
        facts["robust constraints"] = [number for c in statement.robust for number in _numbers(c)]
    if statement.scenarios is not None:
        facts["scenarios"] = [len(statement.scenarios), zlib.crc32(statement.scenarios.tobytes())]
    if statement.whole:
        facts["whole variables"] = statement.whole
    if isinstance(statement, SolverStatement):
        facts |= dict(zip(OF_A_SOLVER, _fingerprints(statement)))
    return {name: np.array(value, dtype=float).ravel() + 0.0 for name, value in facts.items()}


def difference(stored: Mapping[str, bytes], own: Mapping[str, bytes], may_lack: bool) -> str | None:
    """The first thing in which a file's problem differs from the run's. A damaged file `may_lack` some facts."""
    names = [*stored, *(name for name in own if not may_lack and name not in OF_A_SOLVER)]
    name = next((name for name in names if stored.get(name) != own.get(name)), None)
    if name == "coupling nonlinear constraints" and OF_A_SOLVER[0] in own:  # a solver's linear ones are among them
        return "coupling constraints"
    return name


def _rows(a: Array, b: Array) -> list[list[float]]:
    return sorted(np.column_stack([a, b]).tolist())


def _numbers(constraint: Constraint) -> list[float]:
    matrix = () if constraint.matrix is None else constraint.matrix.flat
    return [constraint.lb.size, *constraint.lb.flat, *constraint.ub.flat, *matrix]


def _fingerprints(statement: SolverStatement) -> list[list[int]]:
    """Checksums of `x0l`, of the "lower" bounds and of the coupling matrices, all of which may be long."""
    guess, count = statement.first_guess, len(statement.fixed_bounds) + len(statement.moving_bounds)
    sides = [side[:1] if (side == side[0]).all() else side for box in statement.fixed_bounds for side in box]
    entries = [part for c in statement.nonlinear["coupling"] if c.matrix is not None for part in find(c.matrix)]
    groups = [guess] * (guess is not None), [*sides, [count]], entries
    return [[zlib.crc32((np.asarray(array, "<f8") + 0.0).tobytes()) for array in group] for group in groups]
