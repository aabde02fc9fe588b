"""A follower that is given as the user's own solver, and the statement of such a problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .._linalg import Array
from .functions import Product, UserFunction, check_call
from .linear import Sides, floats, read_bounds, read_start
from .settings import Settings
from .statement import BOUND_LEVELS, CONSTRAINT_LEVELS, Statement, by_level, read_objective, read_statement

MAX_ANSWER = 100_000  # entries; every answer is kept
CALLS_PER_SOLVE = 100  # how many calls of fu are taken to cost as much as one solve
MISCALLED = (
    "solve is called as solve({}), but takes {}. Keywords need those very names. It returns the follower's answer; "
    "an objective fl(xu, xl) is passed without LowerSolver."
)


@dataclass(frozen=True)
class LowerSolver:
    """A solver of your own for the follower. It takes the place of `fl`.

    The leader models how the whole answer moves with `xu`, and so needs few solves. It takes `fu` and the coupling
    constraints to be far cheaper than a solve, and also calls them at predicted answers.

    Parameters
    ----------
    solve : callable
        ``solve(xu, *args)`` returns the follower's answer: a vector of fixed length, or an object with ``x``, such as
        an `OptimizeResult`. It may hold whatever the leader needs, prices too. None, NaN or ``success=False`` mean
        that there is no answer at this `xu`.
    warm_start : bool, optional
        Whether `solve` also gets ``x0=``, the predicted answer. At first that is `x0l`, which may be None.
    tol : (float, float), optional
        The loosest and the tightest tolerance. `solve` then also gets ``tol=``, as loose as the leader's next
        decision allows. The answer that is returned was solved at the tightest.

    Examples
    --------
    >>> from scipy.optimize import linprog
    >>> from bilevel_dfo import LowerSolver, minimize_bilevel
    >>> plan = LowerSolver(lambda stock: linprog([-3, -2], [[1, 1]], stock, bounds=(0, 2)))
    >>> res = minimize_bilevel(lambda stock, made: stock**2 / 4 - made @ [3, 0.5], plan, 0.5, bounds=[(0, 9)])
    >>> res.success, res.x.round(4), res.xl.round(4) + 0
    (True, array([2.]), array([2., 0.]))
    """

    solve: Callable[..., Any]
    _: KW_ONLY
    warm_start: bool = False
    tol: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not callable(self.solve):
            raise TypeError(f"solve must be callable, not {type(self.solve).__name__}.")
        if not isinstance(self.warm_start, bool | np.bool_):
            raise TypeError(f"warm_start must be True or False, not {self.warm_start!r:.80}. A first start is x0l.")
        if self.tol is not None:
            pair = floats(self.tol, "tol")
            if pair.shape != (2,) or not math.inf > pair[0] >= pair[1] > 0:
                raise ValueError(f"tol must be (loosest, tightest), with loosest >= tightest > 0, not {self.tol!r}.")
            object.__setattr__(self, "tol", tuple(pair.tolist()))


@dataclass(frozen=True, kw_only=True)
class SolverStatement(Statement):
    """Its variables are xu alone, as only an answer tells the length of xl. Its `fl` is `solve`."""

    solver: LowerSolver
    first_guess: Array | None
    fixed_bounds: list[Sides]  # the "lower" ones, not yet held against the length of xl
    moving_bounds: list[Callable]


def read_bilevel(fu: Any, fl: Any, x0: Array, x0l: Any, args: Any, bounds: Any, constraints: Any) -> Statement:
    """With either kind of follower."""
    upper, y0 = read_objective(fu, args, len(x0), "fu"), read_lower(fl, x0l)
    if isinstance(fl, LowerSolver):
        return read_solver_statement(upper, fl, x0, y0, bounds, constraints)
    assert y0 is not None
    return read_statement(upper, read_objective(fl, args, len(x0), "fl"), x0, y0, bounds, constraints)


def read_lower(fl: Any, x0l: Any) -> Array | None:
    """Check the follower, and return its start."""
    if not isinstance(fl, LowerSolver):
        read_objective(fl, (), 0, "fl")
        if x0l is None:
            raise TypeError("x0l is needed with a function fl. Only a LowerSolver can do without it.")
    return None if x0l is None else read_start(x0l, "x0l")


def read_solver_statement(
    fu: UserFunction, solver: LowerSolver, x0: Array, y0: Array | None, bounds: Any, constraints: Any
) -> SolverStatement:
    bounds = by_level(bounds, "bounds", BOUND_LEVELS)
    constraints = by_level(constraints, "constraints", CONSTRAINT_LEVELS)
    if constraints["lower"]:
        raise ValueError("A LowerSolver takes no constraints['lower']: they belong inside solve.")
    constraints["coupling"] = [
        NonlinearConstraint(Product(c.A, "constraints['coupling']"), c.lb, c.ub)
        if isinstance(c, LinearConstraint)
        else c
        for c in constraints["coupling"]
    ]
    keywords = dict.fromkeys(["x0"] * bool(solver.warm_start) + ["tol"] * bool(solver.tol))
    check_call(solver.solve, MISCALLED, ["xu"], fu.args, **keywords)
    solve = UserFunction(solver.solve, fu.args, (slice(len(x0)),), "solve")
    common = read_statement(fu, solve, x0, np.empty(0), bounds["upper"], constraints)
    fixed = [read_bounds(item, None, "bounds['lower']") for item in bounds["lower"] if not callable(item)]
    moving = [item for item in bounds["lower"] if callable(item)]
    return SolverStatement(**vars(common), solver=solver, first_guess=y0, fixed_bounds=fixed, moving_bounds=moving)


def solver_settings(settings: Settings, options: Mapping[str, Any] | None) -> Settings:
    for name in ("initial_tr_radius_l", "final_tr_radius_l"):
        if getattr(settings, name) is not None:
            raise ValueError(f"A LowerSolver does not take the option {name!r}. Its accuracy is set by its own tol.")
    if (options or {}).get("maxfev") is None:
        return replace(settings, maxfev=CALLS_PER_SOLVE * settings.maxfev)
    return settings
