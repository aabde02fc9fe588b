"""The problem as the user stated it, checked, in the user's units."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._linalg import Array, padded
from .._subproblem.polytope import Polytope
from .functions import Constraint, UserFunction, check_call, solver_hint
from .linear import MovingRows, Rows, read_bounds, read_box, read_rows, read_sides
from .settings import warn

BOUND_LEVELS, CONSTRAINT_LEVELS = ("upper", "lower"), ("upper", "lower", "coupling")
CALLED = "is called as fun({}), but takes {}."
MAX_VARIABLES = 300  # a level; the dense curvature models grow with its square


@dataclass(frozen=True)
class Statement:
    x0: Array
    y0: Array
    fu: UserFunction
    fl: UserFunction | None  # None: the follower maximises fu
    leader: Polytope  # on xu
    follower: Polytope  # on [xu, xl]
    moving: MovingRows | None
    coupling: Rows  # on [xu, xl]
    nonlinear: Mapping[str, list[Constraint]]  # by level
    first_start: Array | None = None  # the user's [x0, y0], if those are now a stored solution to go on from
    robust: tuple[Constraint, ...] = ()  # they hold for every xl in the follower's set
    scenarios: Array | None = None  # a finite set, one xl to a row
    logarithms: tuple[int, ...] = ()  # the upper variables with log_scale
    whole: tuple[int, ...] = ()  # those with integrality

    @property
    def upper_constraints(self) -> str:
        """For a message: those that a solver may leave broken."""
        kinds = [kind for kind, given in (("own", self.nonlinear["upper"]), ("coupling", self.has_coupling)) if given]
        return f"upper level's {' or '.join(kinds)} constraints"

    @property
    def has_coupling(self) -> bool:
        return bool(self.nonlinear["coupling"] or len(self.coupling.a))

    def linear_rows(self) -> list[Any]:
        """The matrix of every LinearConstraint. Its first columns belong to xu."""
        called = [c.matrix for c in (*self.robust, *self.nonlinear["coupling"]) if c.matrix is not None]
        return [self.leader.a, self.leader.a_eq, self.follower.a, self.follower.a_eq, self.coupling.a, *called]

    def check_objectives(self) -> None:
        """Raise unless each takes its arguments. A `LowerSolver` has been checked, with its keywords."""
        for objective in filter(None, (self.fu, self.fl if len(self.y0) else None)):
            names = ["x"] if len(objective.pieces) == 1 else ["xu", "xl"]
            check_call(objective.fun, f"{objective.name} {CALLED}{solver_hint(objective.name)}", names, objective.args)


def read_objective(fun: Any, args: Any, nu: int, name: str) -> UserFunction:
    if name == "fl" and isinstance(fun, list | tuple) and fun and all(map(callable, fun)):
        raise TypeError(
            "fl must be one callable. For followers who compete, pass a LowerSolver round their best responses: see "
            "'Followers who compete' in docs/own-solver.md. The sum of their objectives would make them a cartel."
        )
    if not callable(fun):
        raise TypeError(f"{name} must be callable, not {type(fun).__name__}.")
    return UserFunction(fun, args if isinstance(args, tuple) else (args,), _both(nu), name)


def read_statement(
    fu: UserFunction, fl: UserFunction | None, x0: Array, y0: Array, bounds: Any, constraints: Any
) -> Statement:
    nu, nl = len(x0), len(y0)
    for owner, size in (("upper level" if nl else "problem", nu), ("lower level", nl)):
        if size > MAX_VARIABLES:
            raise ValueError(f"The {owner} has {size} variables; the limit is {MAX_VARIABLES}.")
    bounds = by_level(bounds, "bounds", BOUND_LEVELS)
    constraints = by_level(constraints, "constraints", CONSTRAINT_LEVELS)
    moving_bounds = [item for item in bounds["lower"] if callable(item)]
    moving_rows = [item for item in constraints["lower"] if callable(item)]
    upper_box = read_box(bounds["upper"], nu, "bounds['upper']" if nl else "bounds")
    lower_box = read_box([item for item in bounds["lower"] if not callable(item)], nl, "bounds['lower']").lifted(nu)
    constraints["lower"] = [item for item in constraints["lower"] if not callable(item)]

    rows, nonlinear = {}, {}
    for level, widths in (("upper", [nu]), ("lower", [nl, nu + nl]), ("coupling", [nu + nl])):
        name, items = f"constraints[{level!r}]" if nl else "constraints", constraints[level]
        parts = [read_rows(item, widths, name) for item in items if isinstance(item, LinearConstraint)]
        parts = [Rows(padded(part.a, widths[-1] - part.a.shape[1]), part.lb, part.ub) for part in parts]
        rows[level] = Rows.stack(parts, widths[-1])
        pieces = (slice(None),) if level == "upper" else _both(nu)
        nonlinear[level] = [read_nonlinear(c, pieces, name) for c in items if not isinstance(c, LinearConstraint)]
    for name, functions in (("bounds", moving_bounds), ("constraints", moving_rows)):
        for function in functions:
            check_call(function, f"A bare function in {name}['lower'] {CALLED}", ["xu"])
    return Statement(
        x0, y0, fu, fl,
        leader=rows["upper"].polytope(upper_box.lb, upper_box.ub),
        follower=rows["lower"].polytope(lower_box.lb, lower_box.ub),
        moving=MovingRows(moving_bounds, moving_rows, nl) if moving_bounds or moving_rows else None,
        coupling=rows["coupling"],
        nonlinear=nonlinear,
    )  # fmt: skip


def by_level(value: Any, name: str, levels: tuple[str, ...]) -> dict[str, list]:
    """A list of items for each level, which reads the same if it is given again. SciPy's own forms are the upper's."""
    if not isinstance(value, Mapping) or (name == "constraints" and ("fun" in value or "type" in value)):
        value = {"upper": value}
    if name == "constraints" and "robust" in value and "robust" not in levels:
        raise ValueError("constraints['robust'] belongs to minimize_robust; 'coupling' holds at the follower's answer.")
    for key in value:
        if key not in levels:
            raise ValueError(f"{name} has the unknown level {key!r}; the levels are {', '.join(map(repr, levels))}.")
    return {level: _items(value.get(level), f"{name}[{level!r}]" if levels[1:] else name) for level in levels}


def _items(value: Any, name: str) -> list:
    if value is None:
        return []
    if not isinstance(value, Iterable) or isinstance(value, Mapping | str):
        return [value]
    if not (items := list(value)) and isinstance(value, Iterator):
        warn(f"{name} is an iterator that yields nothing, as after an earlier call. Give a list, which can be reused.")
    if name.startswith("bounds") and items and not any(isinstance(item, Bounds) or callable(item) for item in items):
        return [Bounds(*read_bounds(items, None, name))]  # they are pairs
    return items


def _both(nu: int) -> tuple[slice, slice]:
    return slice(nu), slice(nu, None)


def read_nonlinear(item: Any, pieces: tuple[slice, ...], name: str) -> Constraint:
    args: tuple = ()
    if isinstance(item, NonlinearConstraint):
        fun, jac, lb, ub = item.fun, item.jac, item.lb, item.ub
    elif isinstance(item, Mapping):
        kind = str(item.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{name}: 'type' must be 'eq' or 'ineq', not {item.get('type')!r}.")
        fun, jac, lb, ub = item.get("fun"), item.get("jac"), 0.0, 0.0 if kind == "eq" else np.inf
        args = tuple(item["args"]) if np.iterable(item.get("args")) else (item["args"],) if "args" in item else ()
    else:
        raise TypeError(f"{name} takes LinearConstraint, NonlinearConstraint or dict, not {type(item).__name__}.")
    if not callable(fun):
        raise TypeError(f"{name}: 'fun' must be callable.")

    def wrapped(function: Callable, label: str) -> UserFunction:
        check_call(function, f"{label} {CALLED}", ["xu", "xl"][: len(pieces)], args)
        return UserFunction(function, args, pieces, label)

    return Constraint(
        wrapped(fun, name), wrapped(jac, f"jac in {name}") if callable(jac) else None, *read_sides(lb, ub, name)
    )
