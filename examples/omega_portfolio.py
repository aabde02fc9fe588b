"""Choose eight stocks' weights for the best Omega ratio at the worst threshold in [0, 0.04].

This is section 7.2 of Conn and Vicente (2010), on the S&P 500 prices that ship with skfolio. Needs the extra
`portfolio`.
"""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from plotting import draw_curve, output_folder, run_variants, save
from scipy.optimize import LinearConstraint
from skfolio.datasets import load_sp500_dataset

from bilevel_dfo import minimize_robust

MAX_WEIGHT = 0.75
THRESHOLDS = (0.0, 0.04)


def yearly_returns():
    """Of the first eight stocks, over the 12 months to each month's end."""
    return load_sp500_dataset().iloc[:, :8].resample("ME").last().pct_change(12).dropna()


def omega(weights, threshold, returns):
    """The mean gain above the threshold, over the mean loss below it."""
    excess = returns @ weights - threshold
    return np.maximum(excess, 0).mean() / np.maximum(-excess, 0).mean()


def solve(returns, **keywords):
    n = returns.shape[1]
    return minimize_robust(
        lambda weights, threshold: -omega(weights, threshold, returns),
        np.full(n, 1 / n),
        np.mean(THRESHOLDS),
        bounds={"upper": [(0, MAX_WEIGHT)] * n, "lower": [THRESHOLDS]},
        constraints={"upper": LinearConstraint(np.ones(n), 1, 1)},
        **keywords,
    )


def draw_progress(results):
    """The paper's figure 4. Both levels call the same function, so iterations stand in for upper evaluations."""
    figure = Figure(figsize=(9.6, 3.6), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, count, label in zip(axes, ("nit", "nfev"), ("upper iterations", "calls of f")):
        for name, res in results.items():
            draw_curve(ax, name, [row[count] for row in res.path], [row.fun for row in res.path])
        ax.set(xlabel=label, xlim=0)
    axes[0].set_ylabel("\N{MINUS SIGN}Omega at the worst threshold")
    axes[1].legend()
    return figure


def main():
    folder = output_folder(__doc__)
    returns = yearly_returns()
    results = run_variants(partial(solve, returns.to_numpy()))
    print(f"{len(returns)} yearly returns, {returns.index[0]:%Y-%m} to {returns.index[-1]:%Y-%m}")
    print(f"{'method':31}    Omega  worst threshold  calls of f  success")
    for name, res in results.items():
        print(f"{name:31}  {-res.fun:7.4f}  {res.xl[0]:15.4f}  {res.nfev:10}  {res.success}")
    print("weights:", ", ".join(f"{stock} {weight:.3f}" for stock, weight in zip(returns, results["default"].x)))
    save(draw_progress(results), folder / "omega-portfolio.png")
    return results


if __name__ == "__main__":
    main()
