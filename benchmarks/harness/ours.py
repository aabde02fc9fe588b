"""This package's solvers, in the form that `run` takes."""

from __future__ import annotations

import numpy as np
from scipy.optimize import NonlinearConstraint

from bilevel_dfo import minimize_bilevel, minimize_robust

from ..problems.problem import Problem


def solve(p: Problem, method: str | None = None, callback=None, **options):
    given = {"method": method, "bounds": p.bounds, "constraints": p.constraints, "callback": callback}
    if p.robust:
        given["constraints"] = p.constraints | {"robust": NonlinearConstraint(p.robust, -np.inf, 0)}
    if p.minmax:
        return minimize_robust(p.fu, p.x0u, p.x0l, scenarios=p.scenarios, options=options, **given)
    return minimize_bilevel(p.fu, p.fl, p.x0u, p.x0l, options=options, **given)


def ours(method: str | None = None, **options):
    def solver(p: Problem, report):
        def callback(intermediate_result):
            report(intermediate_result.x, intermediate_result.xl)

        result = solve(p, method, callback, **options)
        return result.x, result.xl, result.success

    return solver
