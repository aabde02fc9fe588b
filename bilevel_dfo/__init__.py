"""Derivative-free bilevel and worst-case optimisation, in the style of `scipy.optimize`."""

from ._api import minimize_bilevel, minimize_robust
from ._input.lower_solver import LowerSolver
from ._input.terms import Terms
from ._reduced_objective import ReducedObjective
from ._report.plot import plot_history
from ._report.status import Status
from ._scipy_methods import bilevel_method, trust_region_dfo

__all__ = [
    "LowerSolver",
    "ReducedObjective",
    "Status",
    "Terms",
    "bilevel_method",
    "minimize_bilevel",
    "minimize_robust",
    "plot_history",
    "trust_region_dfo",
]
__version__ = "0.2.0"
