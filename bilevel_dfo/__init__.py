"""Derivative-free bilevel and worst-case optimisation, in the style of `scipy.optimize`."""

from ._api import minimize_bilevel, minimize_robust
from ._plot import plot_history
from ._run.status import Status

__all__ = ["Status", "minimize_bilevel", "minimize_robust", "plot_history"]
__version__ = "0.1.0"
