"""A unit for each variable. The numbered steps are those of docs/methods.md, "Units"."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._linalg import TINY, Array
from .._subproblem.polytope import ROW_ERROR
from .lengths import SLACK, agree, axis_lengths, chords, sure_few
from .printed_lengths import faint_lengths, looks_printed
from .problem import Problem

RANGE = 4.0  # units between two bounds, so that a first step of one unit sees much of the range, but seldom a bound
SMALLEST, LARGEST = 1e-9, 1e9  # of a unit that probes alone suggest; a variable that outgrows them is running off
PINCHED = 0.1  # of a variable's size: moving bounds that lie closer together do so by chance, and give no range
PRINTED_SLACK = 8.0  # times too small that a unit may be on printed values; at 15, rounding hid slopes along ridges


class Units(NamedTuple):
    scale: Array  # powers of two
    is_unfelt: Array  # whether it is a mere guess, since its variable hardly changed the printed values


def choose_units(problem: Problem, z: Array, doubtful: Array | bool = True, known: Array | float = np.inf) -> Units:
    """For the unscaled `problem` at its feasible point `z`. Only `doubtful` units are probed; others are `known`."""
    with problem.holding(z):
        (scale, is_unfelt), held = _continuous_units(problem, z, doubtful, known), problem.fixed_region
    if not problem.statement.whole:
        return Units(scale, is_unfelt)
    # A switch that is off may pin a variable to 0, by a row or a large penalty. Its unit is measured with that on too.
    lattice, region = problem.joint_lattice, problem.joint_lattice.region
    is_shut = (held.lb == held.ub) & (region.ub - region.lb > RANGE * SLACK * scale)
    if (is_pinned := (z == 0) & ~lattice.is_whole & (is_shut | (scale < 1 / SLACK)) & doubtful).any():
        far = lattice.nearest(np.where(lattice.is_whole, np.where(z > region.lb, region.lb, region.ub), z))
        if far is not None and np.isfinite(problem.values(problem.lower, far[None])[0, 0]):
            with problem.holding(far):
                scale = np.maximum(scale, is_pinned * _continuous_units(problem, far, is_pinned, scale).scale)
    # A whole variable's unit covers its bounds, so that its size loosens no tolerance of the others.
    cover = 2.0 ** np.ceil(np.log2(np.max([-region.lb, region.ub, np.ones(len(z))], axis=0)))
    return Units(np.where(lattice.is_whole, cover, scale), is_unfelt)


def _continuous_units(problem: Problem, z: Array, doubtful: Array | bool, known: Array | float) -> Units:
    guess = _guess(problem, z, doubtful)  # step 1
    longest = np.where(doubtful, np.inf, known)  # a longer guess for another variable might drown the probes
    guess = replace(guess, scale=np.minimum(guess.scale, longest), plain=np.minimum(guess.plain, longest))
    probed = guess.is_unsure  # a vector leaves the others to step 3, which is cheaper
    if (guess.is_open & (guess.size > 0)).any() and looks_printed(problem, z):
        guess = guess.on_printed_values()
    unsure = guess.is_unsure
    lengths = _measured(problem, z, guess, probed if problem.has_vector else unsure)  # step 2
    is_faint = unsure & np.isinf(lengths) & (SLACK * guess.plain < guess.highest)
    stretch = _stretch(lengths, guess.scale, ~guess.is_small & agree(lengths, guess.scale))
    lengths = np.where(unsure, np.where(np.isinf(lengths), guess.plain, lengths), guess.scale)
    is_unfelt = np.zeros_like(unsure)
    if is_faint.any() and looks_printed(problem, z):  # step 3
        lengths, is_unfelt = faint_lengths(problem, z, lengths, is_faint, guess.highest)
    is_chance = (stretch * lengths) ** 2 > guess.plain * guess.scale  # step 4: the nearer guess
    guessed = np.where(is_chance, guess.plain, guess.scale)
    is_off = _is_off(problem, z, lengths, guessed, unsure)
    # Lengths are measured against each other, so one that is off discredits all guesses. But one case of many does not.
    scale = np.where(unsure if is_off.any() and not problem.is_minimax else is_off, lengths, guessed)
    return Units(2.0 ** np.round(np.log2(np.clip(scale, TINY**0.5, TINY**-0.5))), is_unfelt)


def _guess(problem: Problem, z: Array, doubtful: Array | bool) -> Guess:
    """A logarithm has no size, and its unit is never in doubt."""
    span, is_log = _spans(problem, z), np.isin(np.arange(len(z)), problem.coordinates.logs)
    size = np.where((np.abs(z) > ROW_ERROR * np.minimum(span, 1.0)) & ~is_log, np.abs(z), 0.0)
    # Among starts of 0.3, one of 0.02 is likely to be chance. If it is not, a fit's review finds that out more cheaply.
    usual = float(np.median(size[size > 0])) if problem.has_vector and size.any() else 1.0
    guess, may_change = Guess.of(span, size, usual if 1 / SLACK < usual < 1 else 1.0), ~is_log & doubtful
    return replace(guess, is_unsure=guess.is_unsure & may_change, is_open=guess.is_open & may_change)


def _measured(problem: Problem, z: Array, guess: Guess, unsure: Array) -> Array:
    """The lengths that both levels allow; inf where neither tells.

    Once a large start has proved to be an offset, the others may be too, and the lower level alone can show that: the
    upper may be so gentle in them that its lengths are long.
    """
    limits = guess.lowest, guess.highest
    upper = axis_lengths(problem, problem.upper, z, guess.scale, unsure, limits)
    is_off = _is_off(problem, z, upper, guess.scale, unsure)
    is_offset = guess.is_large & is_off & (upper < guess.scale)
    may_be_offset = guess.is_large & is_offset.any()
    again = unsure & (guess.is_small | is_off | may_be_offset) & (not problem.is_minimax)
    trial = np.where(np.isfinite(upper), upper, guess.scale)
    # A follower often starts near its answer, with next to no gain on offer. A sure variable may be a hidden offset.
    witnesses = is_offset if np.isfinite(upper).any() else sure_few(problem, again)
    lower = axis_lengths(problem, problem.lower, z, trial, again, limits, witnesses)
    agreed = agreed_lengths(upper, lower, guess.plain)
    if (is_shared := np.isfinite(upper + lower)).any():
        stretched = np.minimum(lower * _stretch(lower, agreed, is_shared), guess.highest)
        agreed = np.where(~guess.is_large & np.isinf(upper) & np.isfinite(lower), stretched, agreed)
    return np.where(may_be_offset & (SLACK * lower < upper), lower, agreed)


def _is_off(problem: Problem, z: Array, lengths: Array, guessed: Array, which: Array) -> Array:
    """Whether `lengths` speak against the guesses of `which`. Printed values suffer sooner from a short unit."""
    is_off = which & ~agree(lengths, guessed)
    is_short = which & ~is_off & (lengths >= PRINTED_SLACK * guessed)
    return is_off | is_short if is_short.any() and looks_printed(problem, z) else is_off


def _stretch(lengths: Array, wanted: Array, which: Array) -> float:
    """A level's lengths are known only up to a common factor: that by which `wanted` exceeds those of `which`."""
    return max(float(np.median(wanted[which] / lengths[which])), 1.0) if which.any() else 1.0


@dataclass(frozen=True)
class Guess:
    """What the bounds and the start suggest, without a call."""

    size: Array  # of the start
    scale: Array
    plain: Array  # the same, if a small start is mere chance
    lowest: Array  # that probes may make it
    highest: Array
    is_small: Array
    is_large: Array  # then it may be an offset
    is_unsure: Array
    is_open: Array  # whether it has no range

    @classmethod
    def of(cls, span: Array, size: Array, ordinary: float = 1.0) -> Guess:
        """Without bounds, a start is small if it lies far below the `ordinary` size."""
        quarter = np.where(span > 0, span / RANGE, np.maximum(size, 1.0))
        # Bounds far wider than the start may be the true range, or may stand for no bounds at all.
        is_boxed = quarter <= SLACK * np.maximum(size, 1.0)
        plain = np.where(is_boxed, np.clip(size, quarter, 2 * quarter), np.maximum(size, 1.0))
        is_small = (size > 0) & (size < np.where(is_boxed, plain / SLACK, ordinary) / SLACK)
        is_large = np.minimum(size, quarter) > SLACK
        is_vague = ~is_boxed & ((size == 0) | np.isfinite(span))
        scale = np.where(is_small & ~is_boxed, size, plain)
        lowest = np.where(size > 0, np.minimum(size, 1.0), SMALLEST)
        highest = np.where(is_large & ~is_vague, plain, np.minimum(quarter, LARGEST))
        is_unsure = (span > 0) & (is_small | is_large | is_vague)
        return cls(size, scale, plain, lowest, highest, is_small, is_large, is_unsure, np.isinf(span))

    def on_printed_values(self) -> Guess:
        """There a search would not notice a unit that is too small, so each that no range has set is in doubt."""
        highest = np.where(self.is_open, LARGEST, self.highest)
        return replace(self, highest=highest, is_unsure=self.is_unsure | self.is_open)


def agreed_lengths(upper: Array, lower: Array, plain: Array) -> Array:
    """The length nearest to `plain` that the levels allow: both must agree on a change. Inf if neither has one."""
    return np.where(np.isfinite(upper + lower), np.median([upper, lower, plain], axis=0), np.minimum(upper, lower))


def _spans(problem: Problem, z: Array) -> Array:
    nu, region = problem.nu, problem.follower_region(z[: problem.nu])
    span = region.ub - region.lb
    if problem.is_moving:
        span = np.where(span > PINCHED * np.abs(z[nu:]), span, np.inf)
    if problem.lower.extra is not None:  # a nonlinear uncertainty set stands in for bounds that are missing or far
        across = chords(problem, z)
        span = np.where(SLACK * across < span, across, span)
    leader = problem.lattice.region  # not as it is held, where a closed switch may shut a variable
    return np.append((leader.ub - leader.lb) * ~problem.lattice.is_whole, span)
