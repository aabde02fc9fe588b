"""The user's functions, each with the parts of a point that it takes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg import Array
from .linear import floats


def solver_hint(name: str) -> str:
    """For an error in how the function `name` is called, or in what it returns."""
    return " If it returns the follower's answer, pass it as LowerSolver(solve)." if name == "fl" else ""


def read_number(value: Any, name: str, verb: str = "be") -> float:
    if isinstance(value, float):
        return value
    if isinstance(value, str | bytes):
        raise TypeError(f"{name} must {verb} a number, not {value!r:.80}.")
    array = read_values(value, name if verb == "be" else f"what {name} returns")
    if array.size != 1:
        raise ValueError(f"{name} must {verb} a scalar, not an array of shape {array.shape}.{solver_hint(name)}")
    return array.item()


def read_values(value: Any, name: str) -> Array:
    """What a function returned. Masked entries are failures, and a tensor that refuses NumPy may yet be a float."""
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, list | tuple) and any(type(item).__module__ not in ("builtins", "numpy") for item in value):
        return np.concatenate([read_values(item, name).ravel() for item in value])
    try:
        return floats(value, name)
    except Exception:
        if isinstance(value, np.ndarray | np.generic) or not hasattr(value, "__float__"):
            raise
    try:
        return np.array(float(value))
    except Exception:  # a vector of that kind
        return np.array([float(item) for item in value])


@dataclass(frozen=True)
class UserFunction:
    """`fun` of the pieces of a point: (xu,), (xl,) or (xu, xl)."""

    fun: Callable
    args: tuple
    pieces: tuple[slice, ...]
    name: str

    def __call__(self, z: Array) -> Any:
        return self.fun(*[z[piece].copy() for piece in self.pieces], *self.args)


@dataclass(frozen=True)
class Constraint:
    """lb <= fun <= ub. The number of rows is known only after the first call."""

    fun: UserFunction
    jac: UserFunction | None
    lb: Array
    ub: Array

    @property
    def matrix(self) -> Any:
        """If it is a `Product`."""
        return self.fun.fun.a if isinstance(self.fun.fun, Product) else None


@dataclass(frozen=True, eq=False)
class Product:
    """A linear constraint on [xu, xl] that is called as a function. A sparse matrix stays sparse."""

    a: Any
    name: str

    def __call__(self, xu: Array, xl: Array) -> Array:
        if self.a.shape[1] != (n := len(xu) + len(xl)):
            raise ValueError(f"{self.name}: the matrix must have {n} columns, not {self.a.shape[1]}.")
        return self.a @ np.concatenate([xu, xl])


def check_call(function: Callable, complaint: str, names: Sequence[str], args: tuple = (), **keywords: None) -> None:
    """Raise unless its signature takes these arguments. `complaint` has gaps for them, and for that signature."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*names, *args, **keywords)
    except TypeError:
        given = ", ".join([*names, *["*args"] * bool(args), *(f"{name}=..." for name in keywords)])
        raise TypeError(complaint.format(given, signature)) from None
