"""The user's functions, each with the parts of a point that it takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg import Array
from .linear import floats


def read_number(value: Any, name: str, verb: str = "be") -> float:
    if isinstance(value, float):
        return value
    if isinstance(value, str | bytes):
        raise TypeError(f"{name} must {verb} a number, not {value!r:.80}.")
    array = read_values(value, name if verb == "be" else f"what {name} returns")
    if array.size != 1:
        hint = " If it returns the follower's answer, pass it as LowerSolver(solve)." * (name == "fl")
        raise ValueError(f"{name} must {verb} a scalar, not an array of shape {array.shape}.{hint}")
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
