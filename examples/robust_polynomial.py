"""Minimise a polynomial whose variables are set with an error of length up to 0.5.

This is section 7.1 of Conn and Vicente (2010). Needs matplotlib.
"""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from plotting import draw_curve, output_folder, run_variants, save
from scipy.optimize import NonlinearConstraint

from bilevel_dfo import minimize_robust

RADIUS = 0.5
STARTS = {"A": [-0.4, 0.1], "B": [1.8, 2.4]}
REGION = [(-1.0, 3.5), (-0.5, 4.5)]  # where the global search looks
GLOBAL = "default, global search"


def polynomial(u, v):
    in_u = np.polyval([2, -12.2, 21.2, -6.4, -4.7, 6.2, 0], u)
    in_v = np.polyval([1, -11, 43.3, -74.8, 56.9, -10, 0], v)
    return in_u + in_v + u * v * (0.4 * u + 0.4 * v - 0.1 * u * v - 4.1)


def solve(x0, **keywords):
    ball = NonlinearConstraint(lambda x, p: p @ p, -np.inf, RADIUS**2)
    return minimize_robust(lambda x, p: polynomial(*(x + p)), x0, [0, 0], constraints={"lower": ball}, **keywords)


def solve_globally(x0):
    return solve(x0, options={"search": "global"}, bounds=REGION)


def compare(x0):
    return run_variants(partial(solve, x0)) | {GLOBAL: solve_globally(x0)}


def true_worst_case(x, rings=40, spokes=1440):
    """By brute force, on a polar grid. The solver never sees this."""
    errors = np.outer(np.linspace(0, RADIUS, rings + 1), np.exp(2j * np.pi * np.arange(spokes) / spokes))
    return polynomial(x[0] + errors.real, x[1] + errors.imag).max()


def print_table(runs):
    print(f"start  {'method':31}  {'x':18}  reported  true worst  calls of f  success")
    for start, results in runs.items():
        for name, res in results.items():
            true = true_worst_case(res.x)
            remark = "  understated" if true > res.fun + 1e-3 else ""
            values = f"{res.fun:8.4f}  {true:10.4f}  {res.nfev:10}  {res.success!s:7}{remark}"
            print(f"{start:5}  {name:31}  ({res.x[0]:7.4f}, {res.x[1]:7.4f})  {values}".rstrip())


def draw_progress(runs):
    """The paper's figure 3, with the true values below the reported ones."""
    figure = Figure(figsize=(9.6, 6.2), layout="constrained")
    axes = figure.subplots(2, len(runs), sharex="col", sharey="col", squeeze=False)
    for (reported, true), (start, results) in zip(axes.T, runs.items()):
        for name, res in results.items():
            if name != GLOBAL:
                counts = [row.nfev for row in res.path]
                draw_curve(reported, name, counts, [row.fun for row in res.path])
                draw_curve(true, name, counts, [true_worst_case(row.x, 20, 360) for row in res.path])
        reported.set(title=f"Start {start}", ylabel="reported worst case")
        true.set(xlabel="calls of f", ylabel="true worst case", xlim=0)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def draw_map(runs):
    figure = Figure(figsize=(7.4, 6.4), layout="constrained")
    ax = figure.subplots()
    us, vs = (np.linspace(low, high, 90) for low, high in REGION)
    heights = [[true_worst_case((u, v), 5, 48) for u in us] for v in vs]
    levels = [4, 6, 8, 12, 16, 20, 25, 30, 35, 50, 100, 200]
    filled = ax.contourf(us, vs, heights, levels, cmap="Blues_r", norm="log", extend="max", alpha=0.7)
    figure.colorbar(filled, label="true worst case", ticks=levels, format="%g").minorticks_off()
    for start, results in runs.items():
        for name, res in results.items():
            if name != GLOBAL:
                draw_curve(ax, name, *np.transpose([row.x for row in res.path]))
        ax.annotate(start, STARTS[start], (-13, -13), textcoords="offset points", weight="bold", size=13)
        res = results["default"]
        ax.add_patch(Circle(res.x, RADIUS, fill=False, color="g", lw=1.5, label="default: final ball"))
        ax.plot(*(res.x + res.worst_cases).T, "*", color="gold", mec="k", mew=0.5, ms=12, label="default: worst cases")
    ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    ax.grid(False)
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles=dict(zip(labels, handles)).values(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def main():
    folder = output_folder(__doc__)
    runs = {start: compare(x0) for start, x0 in STARTS.items()}
    print_table(runs)
    save(draw_progress(runs), folder / "robust-polynomial-progress.png")
    save(draw_map(runs), folder / "robust-polynomial-map.png")


if __name__ == "__main__":
    main()
