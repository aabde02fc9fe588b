"""Which upper variables take whole numbers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .log_scale import read_mask, with_log_scale
from .statement import Statement

MAX_WHOLE = 100  # variables; the swaps that a claim must try grow with the square
LARGEST_BOUND = 1e15  # a float64 skips whole numbers from 9e15


def with_kinds(statement: Statement, log_scale: Any, integrality: Any) -> Statement:
    """With the kinds of its upper variables. The bounds and the start of the whole ones are rounded."""
    is_whole, leader = read_mask(integrality, len(statement.x0), "integrality"), statement.leader
    if is_whole.sum() > MAX_WHOLE:
        raise ValueError(f"integrality marks {is_whole.sum()} variables; the limit is {MAX_WHOLE}.")
    lb, ub = np.where(is_whole, np.ceil(leader.lb) + 0.0, leader.lb), np.where(is_whole, np.floor(leader.ub), leader.ub)
    for i in np.flatnonzero(is_whole):
        has = f"variable {i} has ({leader.lb[i]:g}, {leader.ub[i]:g})"
        if max(abs(lb[i]), abs(ub[i])) > LARGEST_BOUND:
            raise ValueError(f"integrality needs finite bounds, within {LARGEST_BOUND:g} of 0, but {has}.")
        if lb[i] > ub[i]:
            raise ValueError(f"integrality needs bounds that hold a whole number, but {has}.")
    statement = with_log_scale(statement, log_scale)
    if not is_whole.any():
        return statement
    x0 = np.where(is_whole, np.clip(np.round(statement.x0), lb, ub) + 0.0, statement.x0)
    return replace(
        statement, x0=x0, leader=replace(leader, lb=lb, ub=ub), whole=tuple(np.flatnonzero(is_whole).tolist())
    )
