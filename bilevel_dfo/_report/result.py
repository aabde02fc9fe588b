"""A point as the user sees it, and an OptimizeResult that prints briefly."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine import FEASIBLE
from .._linalg import Array

FIRST = ("message", "success", "status", "fun", "x", "xl", "fun_l", "maxcv", "nit", "nfev", "nfev_l")
WIDTH = 79


@dataclass(frozen=True, eq=False)
class Pair:
    """A point with what was evaluated there, in the user's units."""

    x: Array
    y: Array
    fun: float
    fun_l: float
    maxcv: float

    @property
    def rank(self) -> tuple[float, float]:
        return max(self.maxcv, FEASIBLE), self.fun


class Result(OptimizeResult):
    """SciPy's layout, with the answer first and lists reduced to their lengths."""

    def __repr__(self) -> str:
        keys = [key for key in FIRST if key in self]
        keys += [key for key in self if key not in FIRST and not (key == "xu" and self[key] is self.get("x"))]
        margin = max((len(str(key)) for key in keys), default=0) + 1
        lines = (f"{key!s:>{margin}}: {_brief(self[key], WIDTH - margin - 2)}" for key in keys)
        return "\n".join(line.replace("\n", "\n" + " " * (margin + 2)) for line in lines) or "Result()"


def _brief(value: Any, width: int) -> str:
    if isinstance(value, IntEnum):
        return f"{value.value} ({value.name})"
    if isinstance(value, str):
        return textwrap.fill(value, width)
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, np.ndarray):
        return np.array2string(value, width, threshold=20, edgeitems=3, formatter={"float_kind": "{:.6g}".format})
    if isinstance(value, list):
        return f"<list of {len(value)}>"
    return str(value)
