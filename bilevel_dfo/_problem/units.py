"""A unit for each variable. The numbered steps are those of docs/methods.md, "Units"."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._audit.noise import PRINTED
from .._calls.outputs import Outputs
from .._engine import FEASIBLE
from .._linalg import Array, largest, norm, printed_format, row_norms
from .._models.response import COARSE_WIDTH
from .._subproblem.directions import nearest_step, roomy
from .problem import Problem

SLACK = 30.0  # the factor by which a unit may be off before it costs much
SMALLEST, LARGEST = 1e-9, 1e9  # of a unit that probes alone suggest; a variable that outgrows them is running off
ROUNDS = 6  # of probes; each may change a length by the slack at least
SAME_TURN = 0.3  # a change in slope that stays within this share as the probes shrink is a kink, and tells no unit
IDLE = 1e-8  # of a value: a smaller change over half a large start is the rounding of terms that cancel


def choose_scale(problem: Problem, z: Array, doubtful: Array | bool = True) -> Array:
    """Powers of two, for the unscaled `problem` at its feasible point `z`. Only `doubtful` units are probed."""
    with problem.holding(z):
        scale, held = _continuous_scale(problem, z, doubtful), problem.fixed_region
    if not problem.statement.whole:
        return scale
    # A switch that is off may pin a variable to 0, by a row or a large penalty. Its unit is measured with that on too.
    lattice, region = problem.joint_lattice, problem.joint_lattice.region
    is_shut = (held.lb == held.ub) & (region.ub - region.lb > 4 * SLACK * scale)
    if (is_pinned := (z == 0) & ~lattice.is_whole & (is_shut | (scale < 1 / SLACK)) & doubtful).any():
        far = lattice.nearest(np.where(lattice.is_whole, np.where(z > region.lb, region.lb, region.ub), z))
        if far is not None and np.isfinite(problem.values(problem.lower, far[None])[0, 0]):
            with problem.holding(far):
                scale = np.where(is_pinned, np.maximum(scale, _continuous_scale(problem, far, is_pinned)), scale)
    # A whole variable's unit covers its bounds, so that its size loosens no tolerance of the others.
    cover = 2.0 ** np.ceil(np.log2(np.max([-region.lb, region.ub, np.ones(len(z))], axis=0)))
    return np.where(lattice.is_whole, cover, scale)


def _continuous_scale(problem: Problem, z: Array, doubtful: Array | bool) -> Array:
    span, is_log = _spans(problem, z), np.isin(np.arange(len(z)), problem.coordinates.logs)
    size = np.where((np.abs(z) > 1e-12 * np.minimum(span, 1.0)) & ~is_log, np.abs(z), 0.0)
    size = _without_offsets(problem, z, size, (size > SLACK) & (span > SLACK) & doubtful)  # step 1
    guess = Guess.of(span, size)  # step 2
    unsure, scale = guess.is_unsure & ~is_log & doubtful, guess.scale
    is_chance = _moves_like_the_others(problem, z, guess, unsure)
    scale, unsure = np.where(is_chance, guess.plain, scale), unsure & ~is_chance
    limits = np.where(size > 0, np.minimum(size, scale), SMALLEST), guess.largest

    def measured(trial: Array, which: Array) -> Array:
        upper = _lengths(problem, problem.upper, z, trial, which, *limits)
        again = which & (guess.is_small | ~_agree(upper, trial)) & (not problem.is_minimax)
        lower = _lengths(problem, problem.lower, z, np.where(np.isfinite(upper), upper, trial), again, *limits)
        return agreed_lengths(upper, lower, guess.plain)

    lengths = measured(scale, unsure)  # step 3
    # Printed values hide a variable whose unit is far too small, and no search would ever move it.
    if (is_unseen := unsure & np.isinf(lengths) & (guess.largest > SLACK)).any() and _may_be_printed(problem):
        trial = np.where(is_unseen, np.minimum(guess.largest, SLACK**2), np.where(np.isinf(lengths), scale, lengths))
        farther = measured(trial, is_unseen)
        lengths = np.where(is_unseen & (farther < LARGEST), farther, lengths)  # a slighter effect is rounding
    lengths = np.where(np.isinf(lengths), guess.plain, lengths)
    return 2.0 ** np.round(np.log2(np.clip(np.where(unsure & ~_agree(lengths, scale), lengths, scale), 1e-150, 1e150)))


@dataclass(frozen=True)
class Guess:
    """What the bounds and the start suggest, without a call."""

    scale: Array
    plain: Array  # the same, if a small start is mere chance
    largest: Array  # that a probe may find
    is_small: Array
    is_unsure: Array

    @classmethod
    def of(cls, span: Array, size: Array) -> Guess:
        quarter = np.where(span > 0, span / 4, np.maximum(size, 1.0))
        # Bounds far wider than the start may be the true range, or may stand for no bounds at all.
        is_boxed = quarter <= SLACK * np.maximum(size, 1.0)
        plain = np.where(is_boxed, np.clip(size, quarter, 2 * quarter), np.maximum(size, 1.0))
        is_small = (size > 0) & (size < plain / np.where(is_boxed, SLACK**2, SLACK))
        is_unsure = (span > 0) & (is_small | (~is_boxed & ((size == 0) | np.isfinite(span))))
        scale = np.where(is_small & ~is_boxed, size, plain)
        return cls(scale, plain, np.minimum(quarter, LARGEST), is_small, is_unsure)


def agreed_lengths(upper: Array, lower: Array, plain: Array) -> Array:
    """The length nearest to `plain` that the levels allow: both must agree on a change. Inf if neither has one."""
    return np.where(np.isfinite(upper + lower), np.median([upper, lower, plain], axis=0), np.minimum(upper, lower))


def _may_be_printed(problem: Problem) -> bool:
    """Whether a level has returned no value with all its digits so far."""
    levels = (level.main.channel.records.values() for level in (problem.upper, problem.lower))
    digits = ([printed_format(record[0])[0] for record in records if np.isfinite(record[0])] for records in levels)
    return any(max(counts, default=PRINTED.stop) < PRINTED.stop for counts in digits)


def _spans(problem: Problem, z: Array) -> Array:
    nu, region = problem.nu, problem.follower_region(z[: problem.nu])
    span = region.ub - region.lb
    if problem.is_moving:  # bounds that move may happen to be close here
        span = np.where(span > 0.1 * np.abs(z[nu:]), span, np.inf)
    if problem.lower.extra is not None:  # a nonlinear uncertainty set stands in for bounds that are missing or far
        across = _chords(problem, z)
        span = np.where(SLACK * across < span, across, span)
    leader = problem.lattice.region  # not as it is held, where a closed switch may shut a variable
    return np.append((leader.ub - leader.lb) * ~problem.lattice.is_whole, span)


def _moves_like_the_others(problem: Problem, z: Array, guess: Guess, unsure: Array) -> Array:
    """Which small starts are mere chance: a unit of 1 moves the problem's vector not much more than a sure unit does.

    It takes one call for each. Those for the sure units are the first of the search's own stencil.
    """
    region, is_plain = problem.fixed_region, np.zeros(len(z), bool)
    is_small = unsure & (guess.scale < guess.plain)
    scale = np.where(is_small, guess.scale / COARSE_WIDTH, guess.scale)
    witnesses = np.flatnonzero(~unsure & (region.lb < region.ub))[:3]
    if not (problem.has_vector and is_small.any() and len(witnesses) and region.is_box):
        return is_plain
    which, units = np.append(witnesses, np.flatnonzero(is_small)), 2.0 ** np.round(np.log2(scale))
    steps = roomy(region, z, COARSE_WIDTH * np.diag(units)[which])
    table = problem.vectors(region.clip(np.vstack([z, z + steps])))
    changes, small = np.split(row_norms(table[1:] - table[0]), [len(witnesses)])
    is_plain[is_small] = (small > 0) & (small / units[is_small] < SLACK * changes.min())
    return is_plain


def _without_offsets(problem: Problem, z: Array, size: Array, is_large: Array) -> Array:
    """A large start is a unit, unless the objectives turn much nearer to it. Then it is an offset to that size."""
    turns = np.full(len(z), np.nan)
    for level in (problem.upper, problem.lower)[: 2 - problem.is_minimax]:
        reach, todo, found = size / 2, is_large & ~(turns > size / SLACK), np.full(len(z), np.nan)
        value = abs(problem.values(level, z[None])[0, 0]) if todo.any() else 0.0
        while todo.any():
            which = np.flatnonzero(todo)
            slope, bend, _ = _probe(problem, level, z, which, reach[which])
            # The value may be 0 by chance. All these variables are large, so what a move by 1 does is no large amount.
            usual = max(value, largest((slope + bend)[slope < 1e100]))
            is_idle = (slope + bend * reach[which]) * reach[which] < IDLE * usual * (reach == size / 2)[which]
            slope[is_idle] = bend[is_idle] = 0
            distance = np.where(slope < 1e100, slope / bend, 0.0)  # to the parabola's minimum; NaN if nothing changes
            is_beyond = distance < reach[which] / 2
            is_silent = (bend == 0) & (np.isnan(found[which]) | (slope == 0))
            found[which] = np.where(is_beyond, 0.0, np.where(is_silent, np.nan, 2 * reach[which]))
            todo[which] = is_beyond & (reach[which] > 0.5)
            reach[which] = np.maximum(np.clip(3 * distance, reach[which] / SLACK**2, reach[which] / 4), 0.5)
        turns = np.fmax(turns, found)
    return np.where(turns <= size / SLACK, turns, size)


def _agree(lengths: Array, scale: Array) -> Array:
    return (lengths < SLACK * scale) & (lengths > scale / SLACK)


def _lengths(
    problem: Problem, level: Outputs, z: Array, scale: Array, unsure: Array, lowest: Array, highest: Array
) -> Array:
    """How far each unsure variable must move to change the objective by a typical amount; inf if it never does."""
    lengths, trial, todo = np.full(len(z), np.inf), scale.copy(), unsure.copy()
    if not todo.any():
        return lengths
    sure = np.flatnonzero(~unsure & (problem.fixed_region.lb < problem.fixed_region.ub))
    witnesses = sure[np.unique(np.linspace(0, len(sure) - 1, 3).astype(int))] if len(sure) else sure
    todo[witnesses] = True
    slope, bend, gain = np.zeros((3, len(z)))
    turn = np.zeros(len(z))  # the change in slope across the probes
    for _ in range(ROUNDS):
        slope[todo], bend[todo], gain[todo] = _probe(problem, level, z, np.flatnonzero(todo), trial[todo] / 2)
        unsure = unsure & ~(todo & (gain < 0) & (np.abs(bend * trial - turn) < SAME_TURN * turn))
        turn = np.where(todo, bend * trial, turn)
        amounts = np.concatenate([(slope * scale + bend * scale**2 / 2)[witnesses], gain[unsure]])
        amounts = amounts[(amounts > 0) & (amounts < 1e90)]
        if len(amounts):
            typical = np.median(amounts)
            lengths = 2 * typical / (slope + np.sqrt(slope**2 + 2 * bend * typical))
        else:  # no step went down; some may have gone too far
            lengths = np.where(gain < 0, trial / SLACK, np.inf)
        lengths = np.where(np.isfinite(lengths), np.clip(lengths, np.maximum(trial / SLACK, lowest), highest), np.inf)
        is_silent = (bend == 0) & ~np.isfinite(lengths) & (trial < np.minimum(highest, 1.0))
        wanted = np.where(is_silent, np.minimum(trial * SLACK**2, 1.0), np.where(np.isfinite(lengths), lengths, trial))
        todo = unsure & ((wanted <= trial / SLACK * 1.01) | (wanted >= trial * SLACK) | is_silent)
        if not todo.any():
            break
        trial[todo] = np.minimum(wanted, trial * SLACK**3)[todo]
    return np.where(unsure & ((slope > 0) | (bend > 0)), lengths, np.inf)


def _probe(problem: Problem, level: Outputs, z: Array, which: Array, reach: Array) -> Array:
    """Along each variable: the size of the slope and of the curvature, and the decrease on offer (< 0: overshot)."""
    region, moves, positions = problem.joint_region(z), [], []
    for i, t in zip(which, reach):
        ahead, back = (nearest_step(region, z, sign * t * np.eye(1, len(z), i)[0]) for sign in (1, -1))
        ahead, back = (ahead, back) if abs(ahead[i]) >= abs(back[i]) else (back, ahead)
        back = back if norm(back + ahead) < 1e-9 * t else ahead / 2
        moves += [ahead, back]
        positions.append([ahead[i], back[i]])
    centre = problem.values(level, z[None])[0, 0]
    values = problem.values(level, problem.place(z + np.array(moves)))[:, 0].reshape(-1, 2)
    t, rises = np.array(positions), values - centre
    rises[np.abs(rises) <= 1e-14 * abs(centre)] = 0
    rates = np.where(t != 0, rises / t, 0)
    bend = np.nan_to_num(2 * (rates[:, 0] - rates[:, 1]) / (t[:, 0] - t[:, 1]))
    slope = rates[:, 0] - bend * t[:, 0] / 2
    bend[np.abs(bend) * reach**2 <= 1e-13 * abs(centre) + 1e-9 * np.abs(slope) * reach] = 0
    dips = (bend > 0) & (slope[:, None] * t < -1e-9 * (bend * reach**2)[:, None]).any(axis=1)
    # A parabola's minimum is believed only beyond the probes, where the function looks gentle.
    gain = np.where(np.abs(slope) > bend * reach, slope**2 / (2 * bend), -rises.min(axis=1)) * dips
    failed = np.isnan(values).any(axis=1)
    return np.where(failed, [[1e100], [1e100], [-1.0]], np.nan_to_num([np.abs(slope), np.abs(bend), gain]))


def _chords(problem: Problem, z: Array) -> Array:
    """The set's length along each axis through a point deep inside it; inf where that is open or unknown."""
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
    """How far the set goes on from `y`, to within a factor of 1.5."""
    low, high = lowest, highest = -32.0, 32.0
    for _ in range(7):
        middle = (low + high) / 2
        is_inside = problem.set_violation(x, (y + 2**middle * axis)[None])[0] <= 0
        low, high = (middle, high) if is_inside else (low, middle)
    return 0.0 if low == lowest else np.inf if high == highest else 2**low
