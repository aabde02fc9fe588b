"""The public solvers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ._driver import Method, drive
from ._input.integrality import with_kinds
from ._input.linear import read_start
from ._input.lower_solver import LowerSolver, read_bilevel, solver_settings
from ._input.robust import read_robust
from ._input.settings import read_settings
from ._methods import default_method, lower_solver_method
from ._solvers.paper.method import conn_vicente


def minimize_bilevel(
    fu: Callable[..., Any],
    fl: Callable[..., Any] | LowerSolver,
    x0u: ArrayLike,
    x0l: ArrayLike | None = None,
    args: Any = (),
    method: str | None = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    log_scale: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise ``fu(xu, xl)`` over `xu`, where `xl` minimises ``fl(xu, xl)``, from function values alone.

    Parameters
    ----------
    fu, fl : callable
        The leader's and the follower's objective, ``f(xu, xl, *args) -> float``. NaN and inf mark a failed
        point. Neither is called outside the bounds and linear constraints, or twice at one point. A
        `LowerSolver` may take the place of `fl`.
    x0u, x0l : array_like
        The starts, of shapes (nu,) and (nl,). An infeasible start is moved to a feasible one. A `LowerSolver`
        needs no `x0l`.
    args : tuple, optional
        Further arguments of `fu` and `fl`.
    method : {None, "conn-vicente"}, optional
        None is the best method that the package has; "conn-vicente" is the algorithm of [1]_.
    bounds : Bounds, sequence of pairs or mapping, optional
        Bounds on `xu`, or a mapping with the keys "upper" and "lower". Lower bounds may be a function of `xu`.
    constraints : constraint, sequence of constraints or mapping, optional
        SciPy's constraints on `xu`, or a mapping from level to constraints:

        "upper"
            On `xu` alone.
        "lower"
            The follower's: a `LinearConstraint` on `xl` or on ``[xu, xl]``; a function of `xu` that returns
            `LinearConstraint` objects on `xl`; a `NonlinearConstraint` or dict with ``fun(xu, xl)``.
        "coupling"
            The leader's, on the follower's answer, which the follower does not see: a `LinearConstraint` on
            ``[xu, xl]``; a `NonlinearConstraint` or dict with ``fun(xu, xl)``.
    log_scale : bool or array_like of bool, optional
        The upper variables that are searched by ratios, such as a regularisation weight. Each needs a positive start,
        and may not appear in a `LinearConstraint`. All values that you give or get are the plain ones.
    integrality : bool or array_like of bool, optional
        The upper variables that take whole numbers, at most 100. Each needs finite bounds; with (0, 1) it is a switch.
        No function is called at a fraction. Success means that no neighbouring whole point proved better.
    tol : float, optional
        Sets ``options["final_tr_radius"]``.
    callback : callable, optional
        ``callback(intermediate_result)`` or ``callback(xk)``, called each time the best point changes.
        `StopIteration` ends the run.
    options : mapping, optional
        maxfev, maxfev_l, maxiter, maxtime : number
            Caps on the calls of `fu`, the calls of `fl`, the upper iterations and the seconds.
        initial_tr_radius, final_tr_radius, initial_tr_radius_l, final_tr_radius_l : float
            The first and the last trust-region radius of each level, in the variables' own units.
        search : {"local", "global"}
            Whether to search both levels globally.
        challenge : bool
            Whether to look for better lower minima before claiming success. Turn it off for a convex follower.
        inexact, reuse : bool
            Whether to solve the lower level inexactly, and to reuse what earlier lower solves found.
        rng : int or Generator
            The seed. Runs are repeatable without it.
        workers : int or map-like
            Evaluates batches of points in parallel. The result does not depend on it.
        timeout : float
            The seconds that one evaluation may take. A call that overruns is ended, and counts as a failed point.
        checkpoint : path
            A file that stores each evaluation, from which the same call resumes.
        disp, progress : bool
            Print a table of iterations; show a progress bar.

    Returns
    -------
    OptimizeResult
        With the leader's answer ``x`` (also ``xu``), the follower's answer ``xl``, their values ``fun`` and
        ``fun_l``, ``success``, ``status`` (a `Status`), ``message``, the counts ``nfev``, ``nfev_l`` and ``nit``,
        the worst violation ``maxcv``, and ``history``. A global search adds ``solutions``.

    See Also
    --------
    minimize_robust : The case in which the follower maximises the leader's objective.

    Notes
    -----
    Where the follower has several equally good answers, the default method takes the one best for the leader.

    References
    ----------
    .. [1] A. R. Conn and L. N. Vicente, "Bilevel derivative-free optimization and its application to robust
       optimization", preprint 10-16, University of Coimbra, 2010.

    Examples
    --------
    >>> from bilevel_dfo import minimize_bilevel
    >>> res = minimize_bilevel(lambda x, y: (x - 1) ** 2 + y**2, lambda x, y: (y - x) ** 2, 0, 0)
    >>> res.success, res.x.round(4), res.xl.round(4)
    (True, array([0.5]), array([0.5]))
    """
    statement = read_bilevel(fu, fl, read_start(x0u, "x0u"), x0l, args, bounds, constraints)
    statement, chosen = with_kinds(statement, log_scale, integrality), _method_named(method)
    settings = read_settings(options, tol, len(statement.x0), len(statement.y0))
    if isinstance(fl, LowerSolver):
        if chosen is conn_vicente:
            raise ValueError("method='conn-vicente' does not take a LowerSolver; the default method does.")
        chosen, settings = lower_solver_method, solver_settings(settings, options)
    return drive(chosen, statement, settings, callback)


def minimize_robust(
    f: Callable[..., Any],
    x0: ArrayLike,
    p0: ArrayLike | None,
    args: Any = (),
    method: str | None = None,
    *,
    scenarios: ArrayLike | None = None,
    bounds: Any = None,
    constraints: Any = (),
    log_scale: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise over `x` the maximum over `p` of ``f(x, p)``, from function values alone.

    Parameters
    ----------
    f : callable
        ``f(x, p, *args) -> float``.
    x0, p0 : array_like
        The starting design, and a value of the uncertain parameters. With `scenarios`, `p0` is None or one of them.
    scenarios : array_like, optional
        A finite uncertainty set, one `p` to a row, in place of "lower" bounds and constraints. At most 100,000 rows.
    args, method, log_scale, integrality, tol, callback, options
        As in `minimize_bilevel`. Both ``maxfev`` and ``maxfev_l`` cap the calls of `f`.
    bounds, constraints
        As in `minimize_bilevel`, without "coupling". The "lower" ones state the uncertainty set. Its nonlinear
        constraints, ``fun(x, p)``, are taken to be cheap, and are called more often than `f`. The "robust" ones
        must hold for every `p` in the set: a `NonlinearConstraint` or dict with ``fun(x, p)``, which is called right
        after `f` at the same point, or a `LinearConstraint` on ``[x, p]``.

    Returns
    -------
    OptimizeResult
        As from `minimize_bilevel`. ``xl`` is the worst case found and ``fun`` its value; ``nfev`` counts all calls
        of `f`. The rows of ``worst_cases`` are the values of `p` that attain ``fun``, with ``xl`` first.
        ``binding_cases`` has an array for each entry of the robust constraints, with a row for each `p` at which it
        binds. ``maxcv`` includes their worst violation found.

    Examples
    --------
    >>> from bilevel_dfo import minimize_robust
    >>> res = minimize_robust(lambda x, p: (x - p) ** 2, 0.7, 0.7, bounds={"lower": [(-1, 1)]})
    >>> round(res.fun, 6), sorted(res.worst_cases[:, 0].tolist())
    (1.0, [-1.0, 1.0])
    """
    statement = with_kinds(read_robust(f, x0, p0, args, bounds, constraints, scenarios), log_scale, integrality)
    settings = read_settings(options, tol, len(statement.x0), len(statement.y0), rows=statement.scenarios)
    return drive(_method_named(method), statement, settings, callback)


def _method_named(name: str | None) -> Method:
    if name is None:
        return default_method
    if isinstance(name, str) and name.lower() == "conn-vicente":
        return conn_vicente
    raise ValueError(f"method must be None or 'conn-vicente', not {name!r}.")
