"""Tune a PID controller for the least worst tracking error over a box of plants, with overshoot limited for all.

Needs matplotlib.
"""

from functools import lru_cache
from itertools import product

import numpy as np
from matplotlib.figure import Figure
from plotting import output_folder, save
from scipy.optimize import NonlinearConstraint, minimize_scalar
from scipy.signal import residue

from bilevel_dfo import minimize_robust

PLANTS = [(0.8, 1.3), (0.7, 1.4), (0.15, 0.3)]  # the gain, the main lag, and two equal short lags, in seconds
NOMINAL = [1.0, 1.0, 0.2]
GAINS = [(0.1, 10), (0.1, 10), (0, 0.6)]  # proportional, integral, derivative
FILTER = 0.05  # the derivative's lag
LIMIT = 0.05
TIMES = np.linspace(0, 8, 801)


@lru_cache(maxsize=1)  # the limit is called right after the objective, so one simulation serves both
def simulate(gains, plant):
    """The integral of the squared error after a unit step, the overshoot, and the response."""
    (kp, ki, kd), (gain, lag, short) = gains, plant
    forward = gain * np.array([kp * FILTER + kd, kp + ki * FILTER, ki])
    open_poles = np.polymul(np.polymul([FILTER, 1], [lag, 1]), [short**2, 2 * short, 1])
    weights, poles, _ = residue(open_poles, np.polyadd(np.polymul(open_poles, [1, 0]), forward), tol=1e-12)
    if poles.real.max() >= 0:
        return np.nan, np.nan, None  # an unstable loop

    def error(t):
        return (np.exp(np.multiply.outer(t, poles)) @ weights).real

    errors = error(TIMES)
    near = TIMES[errors.argmin()] + np.array([-0.01, 0.01])
    overshoot = -minimize_scalar(error, bounds=near.clip(0, TIMES[-1]), options={"xatol": 1e-10}).fun
    return -(weights @ (1 / np.add.outer(poles, poles)) @ weights).real, overshoot, 1 - errors


def squared_error(gains, plant):
    return simulate(tuple(gains), tuple(plant))[0]


def overshoot(gains, plant):
    return simulate(tuple(gains), tuple(plant))[1]


def tune(plants):
    limit = {"robust": NonlinearConstraint(overshoot, -np.inf, LIMIT)}
    bounds = {"upper": GAINS, "lower": plants}
    return minimize_robust(squared_error, [1, 1, 0.2], NOMINAL, bounds=bounds, constraints=limit)


def grid(points):
    return list(product(*(np.linspace(low, high, points) for low, high in PLANTS)))


def check(gains, points):
    """The worst error and overshoot on a grid. The solver never sees this."""
    return np.max([simulate(tuple(gains), plant)[:2] for plant in grid(points)], axis=0)


def draw(results):
    figure = Figure(figsize=(9.6, 3.8), layout="constrained")
    for ax, (name, res) in zip(figure.subplots(1, 2, sharey=True), results.items()):
        for plant in grid(4):
            ax.plot(TIMES, simulate(tuple(res.x), plant)[2], color="0.75", lw=0.5)
        for plants, colour, label in (
            (res.worst_cases, "b", "worst_cases"),
            (res.binding_cases[0], "r", "binding_cases"),
        ):
            for k, plant in enumerate(plants):
                ax.plot(TIMES, simulate(tuple(res.x), tuple(plant))[2], colour, lw=1.3, label=None if k else label)
        ax.axhline(1 + LIMIT, color="k", ls="--", lw=1, label="limit")
        ax.set(title=f"Tuned for {name}", xlabel="seconds", xlim=(0, 4), ylim=0)
    figure.axes[0].set_ylabel("step response of 64 plants")
    figure.axes[1].legend(loc="lower right", frameon=False)
    return figure


def main(points=15):
    folder = output_folder(__doc__)
    results = {"the nominal plant": tune([(value, value) for value in NOMINAL]), "every plant": tune(PLANTS)}
    print(f"{'tuned for':18} {'gains':21} reported  grid error  grid overshoot  calls  success")
    for name, res in results.items():
        error, peak = check(res.x, points)
        gains = " ".join(f"{gain:6.3f}" for gain in res.x)
        print(f"{name:18} {gains:21} {res.fun:8.4f}  {error:10.4f}  {peak:14.2%}  {res.nfev:5}  {res.success}")
    save(draw(results), folder / "robust-pid.png")
    return results


if __name__ == "__main__":
    main()
