"""What a careful user writes without a bilevel solver: one solver nested in another, with warm starts."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize

from ..problems.problem import Problem
from ..problems.region import Region
from .differences import central_gradient
from .exchange import exchange

FEASIBLE = 1e-6


@dataclass(frozen=True)
class Tuning:
    """The outer level is coarser than the inner one, so that it rises above the inner error."""

    final_radius: float
    ftol: float
    step: float  # of finite differences
    central: bool = False


EXACT = Tuning(1e-5, 1e-7, 1e-3), Tuning(1e-6, 1e-12, 1.5e-8)
ROUNDED = Tuning(1e-4, 1e-5, 5e-2, central=True), Tuning(1e-4, 1e-7, 1e-2, central=True)


def _cobyqa(fun, x0, region: Region, radius: float, tuning: Tuning):
    import cobyqa  # SciPy 1.17's copy deadlocks when nested in itself

    options = {"radius_init": radius, "radius_final": tuning.final_radius}
    result = cobyqa.minimize(fun, x0, options=options, **region.keywords)
    return result.x, result.success


def _slsqp(fun, x0, region: Region, radius: float, tuning: Tuning):
    jac = central_gradient(fun, region, tuning.step) if tuning.central else None
    options = {"ftol": tuning.ftol, "eps": tuning.step}
    result = minimize(fun, x0, method="SLSQP", jac=jac, options=options, **region.keywords)
    return result.x, result.success


def _multistart(fun, x0, region: Region, radius: float, tuning: Tuning):
    """SLSQP from the warm start and from eight scattered points."""
    ends = [_slsqp(fun, start, region, radius, tuning) for start in (x0, *region.scatter(8))]
    return min(ends, key=lambda end: _rank(region, end[0], fun(end[0])))


def _nlopt(fun, x0, region: Region, radius: float, tuning: Tuning):
    """BOBYQA where there are only bounds, else COBYLA."""
    import nlopt

    solver = nlopt.opt(nlopt.LN_COBYLA if region.constraints else nlopt.LN_BOBYQA, len(x0))
    seen, raised = [], []

    def objective(x, _):
        try:
            value = float(fun(x.copy()))
        except Exception as error:  # NLopt would lose its type
            raised.append(error)
            value = np.nan
        if not np.isfinite(value):
            solver.force_stop()
            return 1e30
        seen.append((_rank(region, x, value), x.copy()))
        return value

    def excess(out, x, _):
        out[:] = region.excess(x)

    solver.set_min_objective(objective)
    solver.set_lower_bounds(region.lb)
    solver.set_upper_bounds(region.ub)
    if region.constraints:
        solver.add_inequality_mconstraint(excess, np.full(len(region.excess(x0)), 1e-8))
    solver.set_initial_step(min(radius, 0.25 * np.min(region.ub - region.lb)))
    solver.set_xtol_abs(tuning.final_radius)
    solver.set_maxeval(500 * len(x0))  # as in COBYQA
    with contextlib.suppress(nlopt.RoundoffLimited, nlopt.ForcedStop, nlopt.runtime_error):
        solver.optimize(x0)
    if raised:
        raise raised[0]
    best = min(seen, key=lambda row: row[0])[1] if seen else x0
    return best, solver.last_optimize_result() in (nlopt.SUCCESS, nlopt.XTOL_REACHED)


def _rank(region: Region, x: np.ndarray, value: float) -> tuple[float, float]:
    return max(region.violation(x), FEASIBLE), value


def _nested(outer, inner, p: Problem, report):
    """Each lower solve starts from the answer at the nearest xu, with the distance to it as its radius."""
    outer_tuning, inner_tuning = ROUNDED if p.digits else EXACT
    answers, places, starts = {}, [], []

    def follow(xu):
        if (key := xu.tobytes()) not in answers:
            xu, start, radius = xu.copy(), p.x0l, 1.0
            if answers:
                distances = np.linalg.norm(places - xu, axis=1)
                start = starts[distances.argmin()]
                radius = float(np.clip(distances.min(), 100 * inner_tuning.final_radius, 1))
            region = p.lower_region(xu)
            answers[key] = inner(partial(p.fl, xu), region.clip(start), region, radius, inner_tuning)
            places.append(xu)
            starts.append(answers[key][0])
            report(xu, starts[-1])
        return answers[key]

    xu, outer_converged = outer(lambda xu: p.fu(xu, follow(xu)[0]), p.x0u, p.upper_region(), 1.0, outer_tuning)
    xl, inner_converged = follow(xu)
    return xu, xl, outer_converged and inner_converged


PEERS = {
    "COBYQA/COBYQA": partial(_nested, _cobyqa, _cobyqa),
    "COBYQA/SLSQP": partial(_nested, _cobyqa, _slsqp),
    "SLSQP/SLSQP": partial(_nested, _slsqp, _slsqp),
    "NLopt/NLopt": partial(_nested, _nlopt, _nlopt),
    "COBYQA/multistart": partial(_nested, _cobyqa, _multistart),
    "exchange": exchange,
}
