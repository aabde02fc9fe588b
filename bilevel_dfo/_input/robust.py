"""A robust problem as the user stated it: limits for every case, and tables of scenarios."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._linalg import Array
from .functions import Constraint, Product
from .linear import floats, read_rows, read_start
from .statement import BOUND_LEVELS, Statement, by_level, read_nonlinear, read_objective, read_statement

MAX_SCENARIOS = 100_000  # each pass keeps a record of each row
LEVELS = ("upper", "lower", "robust")


def read_robust(f: Any, x0: Any, p0: Any, args: Any, bounds: Any, constraints: Any, scenarios: Any) -> Statement:
    if isinstance(constraints, Mapping) and "coupling" in constraints:
        if by_level({"upper": constraints["coupling"]}, "constraints", ("upper",))["upper"]:
            raise ValueError(
                "minimize_robust takes no constraints['coupling']: they would hold at one worst case only. "
                "Those under 'robust' hold for every p."
            )
        constraints = {level: items for level, items in constraints.items() if level != "coupling"}
    x, levels, table = read_start(x0, "x0"), by_level(constraints, "constraints", LEVELS), None
    if scenarios is None:
        if p0 is None:
            raise TypeError("p0 must hold real numbers; it may be None only with scenarios.")
        p = read_start(p0, "p0")
    else:
        table, bounds = _read_table(scenarios), by_level(bounds, "bounds", BOUND_LEVELS)
        if bounds["lower"] or levels["lower"]:
            raise ValueError(
                "scenarios is the whole set of p, and cannot be combined with 'lower' bounds or constraints."
            )
        p = table[0] if p0 is None else _row_of(table, read_start(p0, "p0"))
        bounds = {"upper": bounds["upper"], "lower": Bounds(p, p)}  # so no search moves p off the table
    robust = tuple(_read_limit(item, len(x), len(p)) for item in levels.pop("robust"))
    statement = read_statement(read_objective(f, args, len(x), "f"), None, x, p, bounds, levels)
    return replace(statement, robust=robust, scenarios=table)


def _read_table(scenarios: Any) -> Array:
    table = floats(scenarios, "scenarios")
    if table.ndim != 2 or not table.size:
        raise ValueError(f"scenarios must be a 2-D array with one p to a row; its shape is {table.shape}.")
    if len(table) > MAX_SCENARIOS:
        raise ValueError(f"scenarios has {len(table)} rows; the limit is {MAX_SCENARIOS}.")
    if not np.isfinite(table).all():
        raise ValueError(f"scenarios must be finite; row {np.isfinite(table).all(axis=1).argmin()} is not.")
    return table[np.sort(np.unique(table + 0.0, axis=0, return_index=True)[1])]


def _row_of(table: Array, p: Array) -> Array:
    if len(p) != table.shape[1] or not (table == p).all(axis=1).any():
        raise ValueError("p0 must be None or a row of scenarios.")
    return p


def _read_limit(item: Any, nu: int, nl: int) -> Constraint:
    name = "constraints['robust']"
    if isinstance(item, LinearConstraint):
        rows = read_rows(item, [nu + nl], name)
        item = NonlinearConstraint(Product(rows.a, name), rows.lb, rows.ub)
    constraint = read_nonlinear(item, (slice(nu), slice(nu, None)), name)
    if (constraint.lb == constraint.ub).any():
        raise ValueError(f"{name} takes no equalities, which cannot hold for every p. Give a range.")
    return replace(constraint, jac=None)  # the calls that give the slopes of f give these too
