"""The checked options of a run."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Mapping, Sized
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

KEYWORDS = ("log_scale", "integrality")  # of the entry points. SciPy takes them as options, so users try that here too
CALLS = 2000  # times (nu + 1)(nl + 1) is the default budget, which is meant to end only a run that is lost
PASSES = 20  # over a table of scenarios are added to it, since each check of a design may call every row


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to the method."""

    maxfev: float
    maxfev_l: float
    maxiter: float = math.inf
    maxtime: float = math.inf
    timeout: float = math.inf
    initial_tr_radius: float | None = None
    initial_tr_radius_l: float | None = None
    final_tr_radius: float | None = None
    final_tr_radius_l: float | None = None
    inexact: bool = True
    reuse: bool = True
    challenge: bool = True
    search: str = "local"
    rng: Any = 0
    workers: Any = 1
    checkpoint: str | os.PathLike | None = None
    disp: bool = False
    progress: bool = False


def _hint(name: Any, known: list[str]) -> str:
    if name in KEYWORDS:
        return f"it is a keyword argument: pass {name}=... beside options"
    return f"nearest: {difflib.get_close_matches(str(name), known, 1, 0)[0]!r}"


def read_settings(
    options: Mapping[str, Any] | None, tol: float | None, nu: int, nl: int, rows: Sized | None = None
) -> Settings:
    """The default budget also covers some passes over `rows`, a table of scenarios."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a mapping or None, not {type(options).__name__}.")
    known = [field.name for field in fields(Settings)]
    given = {name: value for name, value in (options or {}).items() if name in known and value is not None}
    if unknown := [name for name in options or {} if name not in known]:
        warn(f"Unknown options are ignored: {', '.join(f'{name!r} ({_hint(name, known)})' for name in unknown)}.")
    checked = {name: _check(name, value) for name, value in given.items()}
    if tol is not None:
        checked.setdefault("final_tr_radius", _number("tol", tol, zero=True))
    for level in ("", "_l"):
        if checked.get(f"final_tr_radius{level}", 0) > checked.get(f"initial_tr_radius{level}", math.inf):
            raise ValueError(f"final_tr_radius{level} must not exceed initial_tr_radius{level}.")
    if callable(checked.get("workers")) and checked.get("timeout", math.inf) < math.inf:
        raise ValueError("timeout needs an integer workers: a call that a map-like workers runs cannot be ended.")
    budget = CALLS * (nu + 1) * (nl + 1) + (0 if rows is None else PASSES * len(rows))
    return Settings(**{"maxfev": budget, "maxfev_l": budget, **checked})


def warn(text: str) -> None:
    """An OptimizeWarning that points at the user's line, from any depth of the package."""
    package, frame, level = __name__.partition(".")[0], sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, OptimizeWarning, stacklevel=level)


def _check(name: str, value: Any) -> Any:
    if name in ("maxfev", "maxfev_l", "maxiter"):
        count = _number(name, value, zero=name == "maxiter", infinite=True)
        if math.isfinite(count) and count != int(count):
            raise ValueError(f"{name} must be a whole number, not {value!r}.")
        return count
    if name == "maxtime" or "radius" in name:
        return _number(name, value, zero=not name.startswith("initial"), infinite=name == "maxtime")
    if name == "timeout":
        return _number(name, value, zero=False, infinite=True)
    if name == "rng":
        return _read_rng(value)
    if name == "search":
        if not isinstance(value, str) or value not in ("local", "global"):
            raise ValueError(f"search must be 'local' or 'global', not {value!r}.")
    elif name == "workers":
        if not (callable(value) or isinstance(value, numbers.Integral) and (int(value) >= 1 or value == -1)):
            raise ValueError(f"workers must be a positive int, -1 or a map-like callable, not {value!r}.")
    elif name == "checkpoint":
        if not isinstance(value, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file path, not {value!r}.")
    elif isinstance(value, numbers.Integral | np.bool_):
        return bool(value)
    else:
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return value


def _read_rng(value: Any) -> Any:
    """A seed, or a Generator that can spawn others, as SciPy's samplers ask it to."""
    if isinstance(value, np.random.RandomState):
        return np.random.default_rng(np.frombuffer(value.bytes(16), np.uint32).tolist())
    try:
        rng = np.random.default_rng(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy.random.Generator: {error}") from None
    if not isinstance(rng.bit_generator.seed_seq, np.random.SeedSequence):
        return np.random.default_rng(rng.bit_generator.random_raw(4).tolist())
    return rng if isinstance(value, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence) else value


def _number(name: str, value: Any, zero: bool, infinite: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not (number > 0 or zero and number == 0) or (math.isinf(number) and not infinite):
        kind = ("non-negative" if zero else "positive") + ("" if infinite else " and finite")
        raise ValueError(f"{name} must be {kind}, not {value!r}.")
    return number
