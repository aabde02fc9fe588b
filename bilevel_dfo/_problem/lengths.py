"""How far a variable must move to matter, from values along its axis."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from .._calls.outputs import Outputs
from .._engine import FEASIBLE
from .._linalg import ROUNDOFF, Array, largest, norm
from .._models.noise import CLEAR
from .._printed import Format
from .._subproblem.directions import nearest_step
from .problem import Problem

SLACK = 30.0  # the factor by which a unit may be off before it costs much; so a start above it may be an offset
ROUNDS = 12  # of probes; most lengths take one or two, but an offset behind an exponential wall takes them all
NEARER = 4.0  # the least factor by which probes that have overshot come nearer
SAME_TURN = 0.3  # a change in slope that stays within this share as the probes shrink is a kink, and tells no unit
RESOLVED = 1e3  # times the values' error: the least change over a unit, so that a hundredth of one shows a slope
WITNESSES = 3  # variables with known units, whose effects show what a typical amount is
LINEAR = 1e-9  # of a change, or of a move: a smaller share that is not linear is rounding
WALL = 1e100  # the slope and the curvature that stand for a probe that has failed
WIDEST_SET, HALVINGS = 32.0, 7  # a set's reach is sought from 2^-32 to 2^32, to within a factor of 1.5


@dataclass(frozen=True)
class Parabolas:
    """One through the start, along each variable."""

    slope: Array  # absolute, as is the curvature
    bend: Array
    gain: Array  # the decrease on offer; negative if the slope leads down, but both probes have overshot
    error: Array  # the least change that values near the start show

    @property
    def has_values(self) -> Array:
        return self.slope < WALL

    def turns_within(self, distance: Array) -> Array:
        return self.slope < self.bend * distance

    def change(self, distance: Array) -> Array:
        return self.slope * distance + self.bend * distance**2 / 2

    def distance(self, change: Array | float) -> Array:
        """The inverse of `change`."""
        return 2 * change / (self.slope + np.sqrt(self.slope**2 + 2 * self.bend * change))


def agree(lengths: Array, scale: Array) -> Array:
    return (lengths < SLACK * scale) & (lengths > scale / SLACK)


def axis_lengths(
    problem: Problem,
    level: Outputs,
    z: Array,
    scale: Array,
    which: Array,
    limits: tuple[Array, Array],
    witnesses: Array | bool = False,
) -> Array:
    """How far each of `which` must move to change the objective by a typical amount; inf where probes do not tell.

    A length counts once it has been probed at about its own size. The first probes go by `scale`; those that see no
    curvature grow, up to 1. What the units of the `witnesses` do is typical. A few sure variables join them, unless all
    in doubt are large: where such a start has no curvature, its size says more than the effects of other variables.
    """
    if not which.any():
        return np.full(len(z), np.inf)
    is_large, trial, before, turn = np.abs(z) > SLACK, scale.copy(), scale, np.zeros(len(z))
    witnesses = witnesses | (sure_few(problem, which) & (which & ~is_large).any())
    todo, table = which | witnesses, np.zeros((len(fields(Parabolas)), len(z)))
    for _ in range(ROUNDS):
        with problem.environment.probing(any((trial > np.maximum(scale, 1.0))[todo])):
            table[:, todo] = _probe(problem, level, z, np.flatnonzero(todo), trial[todo] / 2)
        found = Parabolas(*table)
        is_steady = np.abs(found.bend * trial - turn) < SAME_TURN * turn
        is_kink = todo & ~is_large & is_steady & ((found.gain < 0) | (trial < before))
        which, turn, before = which & ~is_kink, found.bend * trial, trial.copy()
        changes = found.change(trial) * found.has_values
        amounts = np.append(changes[witnesses], found.gain[which])
        if not (amounts > 0).any():  # an offset that has been found is a last witness, though its unit is rough
            amounts = changes[is_large & (trial < scale) & ~found.turns_within(trial / NEARER)]
        wanted, has_overshot = wanted_lengths(found, amounts[amounts > 0], trial, is_large)
        is_told, farther = np.isfinite(wanted), np.clip(np.minimum(1.0, limits[1]), trial, trial * SLACK**2)
        wanted = np.where(is_told, np.clip(wanted, *limits), np.where(found.bend == 0, farther, trial))
        is_off = np.where(is_told, ~agree(wanted, trial) | (has_overshot & (wanted < trial)), wanted > trial)
        if not (todo := which & is_off).any():
            break
        trial[todo] = wanted[todo]
    is_felt = found.has_values & (found.slope + found.bend > 0)
    return np.where(which & is_felt & (is_told | (trial < scale)), wanted, np.inf)


def wanted_lengths(found: Parabolas, amounts: Array, trial: Array, is_large: Array) -> tuple[Array, Array]:
    """The lengths that probes of the size `trial` suggest, or inf; and which are only known to have gone too far.

    `amounts` are changes in the objective: the gains on offer, and what sure units do. Each length makes their median,
    which is Jacobi's scaling. If there are none, nothing went down, and only an overshoot tells anything.
    """
    if len(amounts):
        wanted, has_overshot = found.distance(np.median(amounts)), ~found.has_values
    else:
        has_overshot = (found.gain < 0) | (is_large & found.turns_within(trial / NEARER))
        wanted = np.where(has_overshot, np.minimum(2 * found.slope / found.bend, trial / NEARER), np.inf)
    wanted = np.maximum(wanted, found.distance(RESOLVED * found.error))
    farthest = np.maximum(SLACK * trial, 1.0)  # a gentle slope may be the foot of an exponential, which would overflow
    return np.where(np.isfinite(wanted), np.clip(wanted, trial / SLACK**2, farthest), np.inf), has_overshot


def sure_few(problem: Problem, unsure: Array) -> Array:
    sure = np.flatnonzero(~unsure & (problem.fixed_region.lb < problem.fixed_region.ub))
    chosen = sure[np.linspace(0, len(sure) - 1, WITNESSES).astype(int)] if len(sure) else sure
    return np.isin(np.arange(len(unsure)), chosen)


def _probe(problem: Problem, level: Outputs, z: Array, which: Array, reach: Array) -> Array:
    """A row for each field of `Parabolas`, and a column for each variable of `which`, from two calls each."""
    region, moves, positions = problem.joint_region(z), [], []
    for i, t in zip(which, reach):
        ahead, back = (nearest_step(region, z, sign * t * np.eye(1, len(z), i)[0]) for sign in (1, -1))
        ahead, back = (ahead, back) if abs(ahead[i]) >= abs(back[i]) else (back, ahead)
        back = back if norm(back + ahead) < LINEAR * t else ahead / 2
        moves += [ahead, back]
        positions.append([ahead[i], back[i]])
    centre = problem.values(level, z[None])[0, 0]
    values = problem.values(level, problem.place(z + np.array(moves)))[:, 0].reshape(-1, 2)
    t, rises = np.array(positions), values - centre
    written = Format.of([centre, *values.ravel()])
    least = written.least_change(np.fmax(abs(centre), np.fmax(*np.abs(values.T))), ROUNDOFF)
    gentle = np.abs(rises / np.maximum(t**2, 1.0)).min(axis=1)  # the other side may climb an exponential
    usual = largest(np.nan_to_num(gentle))  # about what a move by 1 does
    least = np.maximum(least, ROUNDOFF * largest(z) * usual)  # large terms round, though they may cancel in the value
    rises[np.abs(rises) <= least[:, None]] = 0
    rates = np.where(t != 0, rises / t, 0)
    bend = np.nan_to_num(2 * (rates[:, 0] - rates[:, 1]) / (t[:, 0] - t[:, 1]))
    slope = rates[:, 0] - bend * t[:, 0] / 2
    is_straight = np.abs(bend) * reach**2 <= CLEAR * least + LINEAR * np.abs(slope) * reach
    slope, bend = np.where(is_straight, [np.abs(rates).max(axis=1), 0 * bend], [slope, bend])
    dips = (bend > 0) & (slope[:, None] * t < -LINEAR * (bend * reach**2)[:, None]).any(axis=1)
    # A parabola's minimum is believed only beyond the probes, where the function looks gentle.
    gain = np.where(np.abs(slope) > bend * reach, slope**2 / (2 * bend), -rises.min(axis=1)) * dips
    failed, error = np.isnan(values).any(axis=1), np.full(len(t), written.least_change(centre, ROUNDOFF))
    return np.where(failed, [[WALL], [WALL], [-1.0], [0.0]], np.nan_to_num([np.abs(slope), np.abs(bend), gain, error]))


def chords(problem: Problem, z: Array) -> Array:
    """An uncertainty set's length along each axis through a point deep inside it; inf where that is open or unknown."""
    x, y = z[: problem.nu], z[problem.nu :].copy()
    lengths = np.full(len(y), np.inf)
    if problem.set_violation(x, y[None])[0] <= FEASIBLE:
        for i in np.tile(np.arange(len(y)), 2):  # the first sweep only leaves the edge
            ahead, back = (_reach(problem, x, y, sign * np.eye(1, len(y), i)[0]) for sign in (1, -1))
            lengths[i] = ahead + back
            y[i] += (ahead - back) / 2 if np.isfinite(lengths[i]) else 0
    has_interior = problem.set_violation(x, y[None])[0] < 0
    return np.where(has_interior & (lengths > 0), lengths, np.inf)


def _reach(problem: Problem, x: Array, y: Array, axis: Array) -> float:
    """How far the set goes on from `y`."""
    low, high = -WIDEST_SET, WIDEST_SET
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_inside = problem.set_violation(x, (y + 2**middle * axis)[None])[0] <= 0
        low, high = (middle, high) if is_inside else (low, middle)
    return 0.0 if low == -WIDEST_SET else np.inf if high == WIDEST_SET else 2**low
