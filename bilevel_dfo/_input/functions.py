"""The user's functions, each with the parts of a point that it takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._linalg import Array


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
