"""Which upper variables are searched by ratios."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._linalg import Array
from .statement import Statement

WIDE = 1e4  # a ratio of bounds from which differences cannot serve both ends


def with_log_scale(statement: Statement, log_scale: Any) -> Statement:
    is_log, leader = read_mask(log_scale, len(statement.x0), "log_scale"), statement.leader
    for i in np.flatnonzero(is_log):
        if not statement.x0[i] > 0:
            raise ValueError(f"log_scale needs a positive start, but variable {i} starts at {statement.x0[i]:g}.")
        if not (leader.lb[i] > 0 or leader.lb[i] == -np.inf) or not leader.ub[i] > 0:
            raise ValueError(
                f"log_scale needs bounds that are positive or absent, but variable {i} has "
                f"({leader.lb[i]:g}, {leader.ub[i]:g})."
            )
        if any(i in rows.nonzero()[1] for rows in statement.linear_rows()):
            raise ValueError(
                f"Variable {i} has log_scale, so no LinearConstraint may involve it. "
                "State that constraint as a NonlinearConstraint."
            )
    return replace(statement, logarithms=tuple(np.flatnonzero(is_log).tolist()))


def read_mask(value: Any, n: int, name: str) -> Array:
    """None, one bool for all upper variables, or one for each."""
    try:
        mask = np.asarray(False if value is None else value)
    except ValueError:
        mask = np.asarray(None)
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise TypeError(f"{name} must be None, a bool, or a bool for each upper variable, not {value!r:.80}.")
    if mask.shape not in ((), (1,), (n,)):
        raise ValueError(f"{name} must have one entry for each of the {n} upper variables; its shape is {mask.shape}.")
    return np.broadcast_to(mask, n).astype(bool)


def suggestion(statement: Statement) -> str:
    """For a run that did not succeed."""
    lb, ub = statement.leader.lb, statement.leader.ub
    wide = [i for i in np.flatnonzero((lb > 0) & (WIDE * lb <= ub) & (ub < np.inf)) if i not in statement.logarithms]
    return next((f"The bounds of variable {i} span a factor of {ub[i] / lb[i]:.0e}: try log_scale." for i in wide), "")
