"""The solvers as ``method=`` callables of `scipy.optimize.minimize`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from ._api import minimize_bilevel
from ._driver import drive
from ._input.integrality import with_kinds
from ._input.linear import read_start
from ._input.lower_solver import LowerSolver, read_lower
from ._input.settings import read_settings
from ._input.statement import BOUND_LEVELS, CONSTRAINT_LEVELS, by_level, read_objective, read_statement
from ._linalg import Array
from ._methods import single_level

FOLLOWER_OPTIONS = ("maxfev_l", "initial_tr_radius_l", "final_tr_radius_l", "inexact", "reuse", "challenge")


def trust_region_dfo(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    log_scale: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise ``fun(x, *args)`` from function values alone, with the solver that the lower level uses.

    Call it directly, or pass it as ``method=`` to `scipy.optimize.minimize`.

    Parameters
    ----------
    fun, x0, args, bounds, constraints, tol, callback
        As in `scipy.optimize.minimize`. `fun` is never called outside the bounds and the linear constraints.
    log_scale, integrality
        As in `minimize_bilevel`. `scipy.optimize.minimize` passes them from its ``options``.
    **options
        Those of `minimize_bilevel` that concern one level. ``jac``, ``hess`` and ``hessp`` are ignored.

    Returns
    -------
    OptimizeResult
        As from `minimize_bilevel`, without the follower's fields.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen
    >>> from bilevel_dfo import trust_region_dfo
    >>> minimize(rosen, [-1.2, 1], method=trust_region_dfo).x.round(4)
    array([1., 1.])
    """
    x = read_start(x0, "x0")
    objective = replace(read_objective(fun, args, len(x), "fun"), pieces=(slice(None),))
    given = by_level(constraints, "constraints", ("upper",))["upper"]
    boxes = [item for item in given if isinstance(item, Bounds)]  # differential_evolution takes them as constraints
    bounds = boxes + by_level(bounds, "bounds", ("upper",))["upper"]
    constraints = [item for item in given if not isinstance(item, Bounds)]
    statement = with_kinds(read_statement(objective, None, x, np.empty(0), bounds, constraints), log_scale, integrality)
    options = _own(options)
    if foreign := [name for name in options if name in FOLLOWER_OPTIONS]:
        raise ValueError(f"trust_region_dfo does not take the option {foreign[0]!r}: it has no lower level.")
    settings = read_settings(options, tol, len(x), 0)
    return drive(single_level, statement, replace(settings, maxfev_l=np.inf), callback)


def bilevel_method(
    fl: Callable[..., Any] | LowerSolver,
    x0l: ArrayLike | None = None,
    bounds: Any = None,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
    *,
    log_scale: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
) -> Callable[..., OptimizeResult]:
    """Make a ``method=`` for `scipy.optimize.minimize` that treats its objective as the leader's ``fu(xu, xl)``.

    Parameters
    ----------
    fl, x0l, bounds, constraints, options, log_scale, integrality
        As in `minimize_bilevel`. The bounds and constraints that SciPy is given add to the upper level, its options
        override these, and its ``args`` go to both objectives.

    Returns
    -------
    callable
        It keeps no state between calls, and can be pickled if `fl` can.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from bilevel_dfo import bilevel_method
    >>> method = bilevel_method(lambda x, y: (y - x) ** 2, 0)
    >>> minimize(lambda x, y: (x - 1) ** 2 + y**2, [0], method=method).xl.round(4)
    array([0.5])
    """
    y0 = read_lower(fl, x0l)
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a mapping or None, not {type(options).__name__}.")
    bounds = by_level(bounds, "bounds", BOUND_LEVELS)
    constraints = by_level(constraints, "constraints", CONSTRAINT_LEVELS)
    return _BilevelMethod(fl, y0, bounds, constraints, dict(options or {}), log_scale, integrality)


@dataclass(frozen=True, eq=False)
class _BilevelMethod:
    fl: Callable[..., Any] | LowerSolver
    x0l: Array | None
    bounds: dict[str, list]
    constraints: dict[str, list]
    options: dict[str, Any]
    log_scale: ArrayLike | None = None
    integrality: ArrayLike | None = None

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: ArrayLike,
        args: Any = (),
        *,
        bounds: Any = None,
        constraints: Any = (),
        log_scale: ArrayLike | None = None,
        integrality: ArrayLike | None = None,
        tol: float | None = None,
        callback: Callable[..., Any] | None = None,
        **options: Any,
    ) -> OptimizeResult:
        if type(fun).__name__ == "MemoizeJac":  # it would return the last value for as long as xu stays the same
            raise ValueError("bilevel_method does not take jac=True. Let the objective return its value alone.")
        return minimize_bilevel(
            fun,
            self.fl,
            read_start(x0, "x0"),
            self.x0l,
            args,
            bounds=_joined(self.bounds, by_level(bounds, "bounds", BOUND_LEVELS)),
            constraints=_joined(self.constraints, by_level(constraints, "constraints", CONSTRAINT_LEVELS)),
            log_scale=self.log_scale if log_scale is None else log_scale,
            integrality=self.integrality if integrality is None else integrality,
            tol=tol,
            callback=callback,
            options=self.options | _own(options),
        )


def _own(options: dict[str, Any]) -> dict[str, Any]:
    """Without what `minimize` passes to every method, now or in a later release, when the user did not ask for it."""
    return {
        name: value for name, value in options.items() if value is not None and name not in ("jac", "hess", "hessp")
    }


def _joined(one: dict[str, list], other: dict[str, list]) -> dict[str, list]:
    return {level: one[level] + other[level] for level in one}
