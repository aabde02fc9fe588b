"""Plots of a run's history."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._extras import optional

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOG_RATIO = 1e-3  # of the least value to the largest: below it, a linear axis hides the end of the run


def plot_history(*results: OptimizeResult, labels: Sequence[str] | None = None) -> Figure:
    """Plot the best value against the evaluations of each level. Needs matplotlib (the extra ``plot``).

    Parameters
    ----------
    *results : OptimizeResult
        Results of this package's solvers. Each gets one line in each panel.
    labels : sequence of str, optional
        The legend's name for each result. By default several results are numbered.

    Returns
    -------
    matplotlib.figure.Figure
        A new pyplot figure, with a panel for ``nfev`` and one for ``nfev_l``; with only the first if no result has
        a separate lower objective. The value axis is logarithmic if the values are positive and span three decades.

    Examples
    --------
    >>> from bilevel_dfo import minimize_bilevel, plot_history
    >>> res = minimize_bilevel(lambda x, y: (x - 1) ** 2 + y**2, lambda x, y: (y - x) ** 2, 0, 0)
    >>> len(plot_history(res).axes)
    2
    """
    names = _read_labels(results, labels)
    pyplot = optional("matplotlib.pyplot", "plot", "plot_history")
    two_levels = any("nfev_l" in result and "worst_cases" not in result for result in results)
    panels = {"nfev": "upper evaluations", "nfev_l": "lower evaluations"} if two_levels else {"nfev": "evaluations"}
    size = (1.5 + 3.75 * len(panels), 3.6)
    figure, (axes,) = pyplot.subplots(1, len(panels), sharey=True, squeeze=False, figsize=size, layout="constrained")
    for panel, (count, title) in zip(axes, panels.items()):
        for result, name in zip(results, names):
            panel.plot(_column(result, count), _column(result, "fun"), "o-", label=name, drawstyle="steps-post",
                       markevery=[-1], markersize=5)  # fmt: skip
        panel.set_xlabel(f"{title} ({count})")
        panel.set_xlim(left=0)
        panel.locator_params(axis="x", integer=True, nbins=6)
        panel.grid(alpha=0.3)
    values = np.concatenate([_column(result, "fun") for result in results])
    values = values[np.isfinite(values)]
    if len(values) and 0 < values.min() < LOG_RATIO * values.max():
        axes[0].set_yscale("log")
    axes[0].set_ylabel("best value (fun)")
    if labels is not None or len(results) > 1:
        axes[-1].legend()
    return figure


def _read_labels(results: Sequence[Any], labels: Sequence[str] | None) -> list[str]:
    if not results:
        raise TypeError("plot_history needs at least one result.")
    for result in results:
        if not isinstance(result, Mapping) or "history" not in result:
            raise TypeError(f"Each of results must be a result with a `history`; this {type(result).__name__} is not.")
    if labels is None:
        return [f"run {i + 1}" for i in range(len(results))]
    names = [labels] if isinstance(labels, str) else list(labels)
    if len(names) != len(results):
        raise ValueError(f"labels must have one entry for each of the {len(results)} results, not {len(names)}.")
    return names


def _column(result: OptimizeResult, key: str) -> np.ndarray:
    # The result ends the line: a run spends evaluations after its last iteration too.
    return np.array([row.get(key, np.nan) for row in [*result.history, result]], dtype=float)
