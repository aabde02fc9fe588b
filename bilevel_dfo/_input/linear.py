"""Starts, bounds and linear constraints: from the forms that SciPy takes to checked arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse import issparse

from .._linalg import Array
from .._subproblem.polytope import Polytope

OPEN = 1e20  # a side of this size stands for none, as many modelling tools write it

Sides = tuple[Array, Array]  # lb and ub


def floats(value: Any, name: str) -> Array:
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, not {value!r:.80}.") from None


def read_start(value: Any, name: str) -> Array:
    start = np.atleast_1d(floats(value, name))
    if start.ndim != 1 or not start.size:
        raise ValueError(f"{name} must be a number or a non-empty 1-D array; its shape is {start.shape}.")
    if not np.isfinite(start).all():
        raise ValueError(f"{name} must be finite.")
    return start


def read_sides(lb: Any, ub: Any, name: str, size: int | None = None, strict: bool = True) -> Sides:
    """Both sides in one shape. Unless `strict`, sides that nothing can meet are let through."""
    lb, ub = _side(lb, -np.inf, name), _side(ub, np.inf, name)
    try:
        shape = np.broadcast_shapes(lb.shape, ub.shape, (1,)) if size is None else (size,)
        lb, ub = np.broadcast_to(lb, shape), np.broadcast_to(ub, shape)
    except ValueError:
        wanted = "one shape" if size is None else f"{size} entries"
        raise ValueError(f"{name}: lb and ub must have {wanted}, not shapes {lb.shape} and {ub.shape}.") from None
    lb, ub = np.where(lb <= -OPEN, -np.inf, lb), np.where(ub >= OPEN, np.inf, ub)
    if strict and np.isnan([lb, ub]).any():
        raise ValueError(f"{name}: lb and ub must not be NaN; use -inf or inf for an open side.")
    if strict and (crossed := (lb > ub) | (lb == np.inf) | (ub == -np.inf)).any():
        i = int(crossed.argmax())
        raise ValueError(f"{name}: no value lies between lb = {lb.flat[i]} and ub = {ub.flat[i]} (entry {i}).")
    return lb, ub


def _side(value: Any, open_side: float, name: str) -> Array:
    """None is an open side, alone or among numbers."""
    if value is None:
        return np.array(open_side)
    side = floats(value, name)
    if np.isnan(side).any():
        side[np.equal(np.array(value, dtype=object), np.array(None))] = open_side
    return side


def read_bounds(value: Any, n: int | None, name: str, strict: bool = True) -> Sides:
    if isinstance(value, Bounds):
        return read_sides(value.lb, value.ub, name, n, strict)
    try:
        pairs = [(-np.inf if lb is None else lb, np.inf if ub is None else ub) for lb, ub in value]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a Bounds or a sequence of (lb, ub) pairs, not {value!r:.80}.") from None
    lb, ub = ([floats(pair[side], name).squeeze() for pair in pairs] for side in (0, 1))
    return read_sides(lb, ub, name, n, strict)


def common_box(boxes: Iterable[Sides], n: int) -> Sides:
    """Where all these bounds hold. The sides cross if that is nowhere."""
    lb, ub = np.full(n, -np.inf), np.full(n, np.inf)
    for low, high in boxes:
        lb, ub = np.maximum(lb, low), np.minimum(ub, high)
    return lb, ub


def bounds_at(xu: Array, functions: Iterable[Callable], n: int, strict: bool = True) -> list[Sides]:
    return [read_bounds(function(xu.copy()), n, "what bounds['lower'] returns", strict) for function in functions]


def read_box(items: Iterable, n: int, name: str) -> Polytope:
    """Where all these bounds hold, which must be somewhere."""
    return Polytope.box(*read_sides(*common_box((read_bounds(item, n, name) for item in items), n), name, n))


@dataclass(frozen=True)
class Rows:
    """lb <= a z <= ub."""

    a: Array
    lb: Array
    ub: Array

    @classmethod
    def stack(cls, parts: Sequence[Rows], n: int) -> Rows:
        parts = [cls(np.empty((0, n)), np.empty(0), np.empty(0)), *parts]
        return cls(*(np.concatenate([getattr(part, key) for part in parts]) for key in ("a", "lb", "ub")))

    def one_sided(self) -> tuple[Array, Array]:
        low, high = np.isfinite(self.lb), np.isfinite(self.ub)
        return np.concatenate([-self.a[low], self.a[high]]), np.concatenate([-self.lb[low], self.ub[high]])

    def polytope(self, lb: Array, ub: Array) -> Polytope:
        equal = self.lb == self.ub
        a, b = Rows(self.a[~equal], self.lb[~equal], self.ub[~equal]).one_sided()
        return Polytope(lb, ub, a, b, self.a[equal], self.ub[equal])


def read_rows(constraint: LinearConstraint, widths: Sequence[int], name: str, strict: bool = True) -> Rows:
    a = np.atleast_2d(floats(constraint.A.toarray() if issparse(constraint.A) else constraint.A, name))
    if a.ndim != 2 or a.shape[1] not in widths:
        raise ValueError(f"{name}: the matrix must have {' or '.join(map(str, widths))} columns, not {a.shape[-1]}.")
    if strict and not np.isfinite(a).all():
        raise ValueError(f"{name}: the matrix must be finite.")
    return Rows(a, *read_sides(constraint.lb, constraint.ub, name, len(a), strict))


@dataclass(frozen=True)
class MovingRows:
    """The follower's bounds and linear constraints that are functions of xu. The first nl rows are the bounds."""

    bounds: Sequence[Callable]
    constraints: Sequence[Callable]
    nl: int

    def __call__(self, xu: Array) -> Rows:
        parts = [Rows(np.eye(self.nl), *common_box(bounds_at(xu, self.bounds, self.nl, strict=False), self.nl))]
        name = "what the function in constraints['lower'] returns"
        for function in self.constraints:
            made = function(xu.copy())
            for constraint in made if isinstance(made, list | tuple) else [made]:
                if not isinstance(constraint, LinearConstraint):
                    raise TypeError(f"{name} must be LinearConstraint(s), not {type(constraint).__name__}.")
                parts.append(read_rows(constraint, [self.nl], name, strict=False))
        return Rows.stack(parts, self.nl)
