"""How far a variable must move to matter, from values along its axis."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from .._calls.outputs import Outputs
from .._engine import FEASIBLE
from .._linalg import ROUNDOFF, TINY, Array, irregular, largest, norm, row_norms
from .._models.noise import CLEAR
from .._models.response import COARSE_WIDTH
from .._printed import Format
from .._subproblem.directions import longer_step, nearest_step
from .problem import Problem

SLACK = 30.0  # the factor by which a unit may be off before it costs much; so a start above it may be an offset
ROUNDS = 12  # of probes; most lengths take one or two, but an offset behind an exponential wall takes them all
NEARER = 4.0  # the least factor by which probes that have overshot come nearer
SAME_TURN = 0.3  # a change in slope that stays within this share as the probes shrink is a kink, and tells no unit
RESOLVED = 1e3  # times the values' error: the least change over a unit, so that a hundredth of one shows a slope
DROWNING = 1e3  # times a printed value: the most, so that a hundredth of a unit does not cost it digits
WITNESSES = 3  # variables with known units, whose effects show what a typical amount is
LINEAR = 1e-9  # of a change, or of a move: a smaller share that is not linear is rounding
FELT, TYPICAL = 1e-3, 0.03  # of a printed value: a change that is far above its last digit; and one that makes a unit
FARTHER = 5  # times that the probes of an unfelt variable grow by `SLACK`: the last ones show a unit of 1e9
BESIDE = 0.5  # in units: a move of all variables that switches on what those at 0 have switched off
RUNG, RUNGS = 8.0, 10  # the factor by which probes of a saturated effect come nearer, and how often: down to 1e-9
SAME_EFFECT = 0.2  # of the effect over half a unit: a nearer probe that misses it by less has met all of it
READ = 20  # entries of a vector whose digits are counted to see whether they are printed
WALL = 1e100  # the slope and the curvature that stand for a probe that has failed
WIDEST_SET, HALVINGS = 32.0, 7  # a set's reach is sought from 2^-32 to 2^32, to within a factor of 1.5


@dataclass(frozen=True)
class Parabolas:
    """One through the start, along each variable."""

    slope: Array  # absolute, as is the curvature
    bend: Array
    gain: Array  # the decrease on offer; negative if the slope leads down, but both probes have overshot
    error: Array  # the least change that values near the start show
    most: Array  # the largest change that a unit may make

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
    problem: Problem, level: Outputs, z: Array, scale: Array, which: Array, limits: tuple[Array, Array]
) -> Array:
    """How far each of `which` must move to change the objective by a typical amount; inf where probes do not tell.

    A length counts once it has been probed at about its own size. The first probes go by `scale`; those that see no
    curvature grow, up to 1.
    """
    if not which.any():
        return np.full(len(z), np.inf)
    is_large, trial, before, turn = np.abs(z) > SLACK, scale.copy(), scale, np.zeros(len(z))
    witnesses = _witnesses(problem, which) & (which & ~is_large).any()  # large starts are their own witnesses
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

    With `amounts`, the gains on offer and what sure units do, it is Jacobi's scaling: each length makes their median.
    Without, nothing went down. If there is no slope either, that tells only of a large start that it is an offset.
    """
    if len(amounts):
        wanted, has_overshot = found.distance(np.median(amounts)), ~found.has_values
    else:
        has_overshot = (found.gain < 0) | (is_large & found.turns_within(trial / NEARER))
        wanted = np.where(has_overshot, np.minimum(2 * found.slope / found.bend, trial / NEARER), np.inf)
    wanted = np.maximum(wanted, found.distance(RESOLVED * found.error))
    wanted = np.fmin(wanted, found.distance(found.most))
    farthest = np.maximum(SLACK * trial, 1.0)  # a gentle slope may be the foot of an exponential, which would overflow
    return np.where(np.isfinite(wanted), np.clip(wanted, trial / SLACK**2, farthest), np.inf), has_overshot


def _witnesses(problem: Problem, unsure: Array) -> Array:
    sure = np.flatnonzero(~unsure & (problem.fixed_region.lb < problem.fixed_region.ub))
    chosen = sure[np.linspace(0, len(sure) - 1, WITNESSES).astype(int)] if len(sure) else sure
    return np.isin(np.arange(len(unsure)), chosen)


def _probe(problem: Problem, level: Outputs, z: Array, which: Array, reach: Array) -> Array:
    """The fields of `Parabolas` for the variables `which`, from two calls each."""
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
    table = np.where(failed, [[WALL], [WALL], [-1.0], [0.0]], np.nan_to_num([np.abs(slope), np.abs(bend), gain, error]))
    is_capped = written.is_printed & (centre * z[which] != 0)  # a zero tells no size
    return np.vstack([table, np.where(is_capped, DROWNING * abs(centre), np.inf)])


def faint_lengths(problem: Problem, z: Array, scale: Array, which: Array, highest: Array) -> Array:
    """`scale`, with longer lengths for those of `which` that printed values feel only far beyond it; inf if never.

    The first probes go one way from the start, and are mostly paid for. But there a variable may just be switched off,
    as a rate is by an amplitude of 0. So the others go both ways from beside it, and grow until they are felt or fail.
    A variable that is not 0 steps aside by less than its size: a longer step may make values that drown all others.
    """
    region, lengths, is_unfelt = problem.joint_region(z), scale.copy(), which.copy()
    shares = irregular(len(z)) / irregular(len(z))[-1]
    shares[problem.nu :] *= not problem.is_minimax  # p must stay in its set
    paid = 2 * COARSE_WIDTH if problem.has_vector else 1.0  # as a vector's first stencil, or else `axis_lengths`
    rounds = [(paid, [1], 0.0), *((SLACK**k, [1, -1], BESIDE) for k in range(FARTHER + 1))]
    for factor, signs, aside in rounds:
        if not (which := is_unfelt & (factor * scale < SLACK * highest)).any():
            break
        reach = np.minimum(factor * scale, highest)
        offset = aside * shares * np.where(z == 0, lengths, np.minimum(lengths, np.abs(z)))
        origin, wishes = z + nearest_step(region, z, offset), np.diag(reach / 2)[which]
        points = origin + np.array([0 * z, *(nearest_step(region, origin, s * wish) for s in signs for wish in wishes)])
        with problem.environment.probing(is_far=factor > 1):
            changes = _changes(problem, problem.place(points))
        if changes is None:
            return lengths
        changes = changes.reshape(len(signs), -1).max(axis=0)
        wanted = reach[which] * np.maximum(TYPICAL / changes, 1 / SLACK)
        is_felt = changes > FELT * (reach < highest)[which]  # at the end of a range, any change counts
        lengths[which] = np.where(is_felt, np.clip(wanted, scale[which], highest[which]), scale[which])
        is_unfelt[which] = changes <= FELT
    return np.where(is_unfelt, np.inf, lengths)


def _changes(problem: Problem, points: Array) -> Array | None:
    """From the first of `points` to each other one, the largest relative change in any value or in the vector.

    NaN at a failure. None if the first has no short values, since exact ones hide no change.
    """
    upper, lower = (problem.values(level, points) for level in (problem.upper, problem.lower))
    parts, limits = (upper[:, :1], lower[:, :1], problem.vectors(points)), np.hstack([upper[:, 1:], lower[:, 1:]])
    if not any(Format.of(part[0, :READ]).is_short for part in parts):
        return None
    changes = [row_norms(part[1:] - part[0]) / max(norm(part[0]), TINY) for part in parts]
    changes += list((np.abs(limits[1:] - limits[0]) / np.maximum(np.abs(limits[0]), 1.0)).T)  # a limit may well be 0
    return np.max(changes, axis=0)


def saturated_lengths(problem: Problem, z: Array, scale: Array, which: Array) -> Array:
    """`scale`, with shorter lengths for those of `which` that have their whole effect within a small part of it.

    So has a decay rate at 0, in too large a unit. On printed values a stencil is so wide that it steps over the dip.
    """
    lengths, which = scale.copy(), which & ~problem.joint_lattice.is_whole
    which[problem.coordinates.logs] = False
    which[problem.nu :] &= not problem.is_minimax  # p must stay in its set
    for level in (problem.upper, problem.lower) if which.any() else ():
        centre, is_saturated = problem.values(level, z[None])[0, 0], which.copy()
        if not Format.of([centre]).is_printed:
            continue
        whole, nearer = _values_along(problem, level, z, scale / 2, which), scale.copy()
        for k in range(1, RUNGS + 1):
            values = _values_along(problem, level, z, scale / 2 / RUNG**k, is_saturated)
            is_saturated = np.abs(values - whole) < SAME_EFFECT * np.abs(whole - centre)
            nearer[is_saturated] = scale[is_saturated] / RUNG ** (k + 1)
        lengths = np.where(is_saturated, lengths, np.minimum(lengths, nearer))  # an effect with no length is a jump
    return lengths


def _values_along(problem: Problem, level: Outputs, z: Array, reach: Array, which: Array) -> Array:
    """The objective at `reach` along each of `which`; NaN for the others."""
    values = np.full(len(z), np.nan)
    with problem.holding(z):
        moves = [longer_step(problem.joint_region(z), z, wish) for wish in np.diag(reach)[which]]
    if moves:
        values[which] = problem.values(level, problem.place(z + np.array(moves)))[:, 0]
    return values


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
