"""Lengths that printed values hide from the usual probes: of an effect that is too faint, or is over too soon."""

from __future__ import annotations

import numpy as np

from .._calls.outputs import Outputs
from .._linalg import ROUNDOFF, RUNG, RUNGS, TINY, Array, irregular, norm, row_norms
from .._models.response import COARSE_WIDTH
from .._models.stencil import FIRST_WIDTH
from .._printed import FELT, MOST_DIGITS, Format
from .._subproblem.directions import longer_step, nearest_step
from .lengths import SLACK
from .problem import Problem

TYPICAL = 0.03  # of a printed value: a change that makes a unit
FARTHER = 5  # times that the probes of an unfelt variable grow by `SLACK`: the last ones show a unit of 1e9
BESIDE = 0.5  # in units: a move of all variables that switches on what those at 0 have switched off
SAME_EFFECT = 0.2  # of the effect over half a unit: a nearer probe that misses it by less has met all of it
DROWNING = 3e4  # times a printed value: if half a unit makes more, a hundredth of one costs it a digit
READ = 20  # entries of a vector whose digits are counted to see whether they are printed


def looks_printed(problem: Problem, z: Array) -> bool:
    """Exact values are short too at a round start, so an objective is called once more, at an irregular point.

    A short vector is believed at once: its probes also serve the first stencil, so a mistake costs next to nothing.
    """
    if Format.of(problem.vectors(z[None])[0, :READ]).is_short:
        return True
    beside = z + nearest_step(problem.joint_region(z), z, FIRST_WIDTH * irregular(len(z)) * (1 + np.abs(z)))
    for level in (problem.upper, problem.lower):
        is_long = Format.of(problem.values(level, z[None])[:, 0]).digits > MOST_DIGITS
        if not is_long and Format.of(problem.values(level, problem.place(beside[None]))[:, 0]).is_short:
            return True
    return False


def faint_lengths(problem: Problem, z: Array, scale: Array, which: Array, highest: Array) -> tuple[Array, Array]:
    """`scale`, longer for those of `which` that printed values feel only far beyond it; and which stay unfelt.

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
            return lengths, np.zeros_like(which)
        changes = changes.reshape(len(signs), -1).max(axis=0)
        wanted = reach[which] * np.maximum(TYPICAL / changes, 1 / SLACK)
        is_felt = changes > FELT * (reach < highest)[which]  # at the end of a range, any change counts
        lengths[which] = np.where(is_felt, np.clip(wanted, scale[which], highest[which]), scale[which])
        is_unfelt[which] = changes <= FELT
    return lengths, is_unfelt


def _changes(problem: Problem, points: Array) -> Array | None:
    """From the first of `points` to each other one, the largest relative change in any value or in the vector.

    NaN at a failure. None if the first has no short values, since exact ones hide no change.
    """
    upper, lower = (problem.values(level, points) for level in (problem.upper, problem.lower))
    objectives, vectors = [upper[:, :1], lower[:, :1]], problem.vectors(points)
    if not any(Format.of(part[0, :READ]).is_short for part in (*objectives, vectors)):
        return None
    # A change in the vector is of no use, if a printed objective does not show it.
    parts = objectives if Format.of(upper[:, 0]).is_short else [*objectives, vectors]
    limits = np.hstack([upper[:, 1:], lower[:, 1:]])
    changes = [row_norms(part[1:] - part[0]) / max(norm(part[0]), TINY) for part in parts]
    changes += list((np.abs(limits[1:] - limits[0]) / np.maximum(np.abs(limits[0]), 1.0)).T)  # a limit may well be 0
    return np.max(changes, axis=0)


def nearer_lengths(problem: Problem, z: Array, scale: Array, which: Array, has_unfelt: bool) -> Array:
    """`scale`, shorter for those of `which` that are too long for the printed values of either level."""
    is_free = ~problem.joint_lattice.is_whole
    is_free[problem.nu :] &= not problem.is_minimax  # p must stay in its set
    which = which & is_free
    which[problem.coordinates.logs] = False
    levels = [level for level in (problem.upper, problem.lower) if which.any() and level.main.is_printed]
    others = is_free & (not has_unfelt)  # an unfelt variable is the gentlest
    with problem.holding(z):
        return np.min([scale, *(_nearer(problem, level, z, scale, which, others) for level in levels)], axis=0)


def _nearer(problem: Problem, level: Outputs, z: Array, scale: Array, which: Array, others: Array) -> Array:
    """Probes start at half a unit, and come nearer as long as they overshoot, as a stencil on printed values would.

    - Saturated: the probe has met the whole effect of its variable, as of a decay rate at 0.
    - Drowning: it makes values in which the other variables change no digit. The unit is set below either kind.
    - A clear rise from 0 may hide a dip. The unit changes only if a nearer probe turns downwards, and then spans that.
      Any parabola does so if its slope is slightly off, which tells nothing once another variable has a sure unit.
    """
    centre, lengths, is_zero = problem.values(level, z[None])[0, 0], scale.copy(), np.abs(z) <= ROUNDOFF * scale
    region = problem.joint_region(z)

    def rises_at(reach: Array, which: Array) -> Array:
        rises = np.full(len(z), np.nan)
        moves = [longer_step(region, z, wish) for wish in np.diag(reach)[which]]
        rises[which] = problem.values(level, problem.place(z + np.array(moves)))[:, 0] - centre
        return rises

    whole = rises = rises_at(scale / 2, which)
    most = DROWNING * abs(centre) if level is problem.upper else np.inf
    if (np.abs(whole) > most).any() and others.any():  # at a minimum of 0, the gentlest variable stands in
        changes = np.abs(rises_at(scale / 2, others))
        most = max(most, DROWNING * changes[changes > 0].min())
    has_sure_unit = (others & ~which).any()
    for k in range(1, RUNGS + 1):
        was_drowning, rises = np.abs(rises) > most, rises_at(scale / 2 / RUNG**k, which)
        is_saturated = np.abs(rises - whole) < SAME_EFFECT * np.abs(whole)
        ordinary = whole / RUNG ** (2 * k - 1) * has_sure_unit  # bounds the fall of a parabola that turns at this rung
        has_turned = is_zero & (whole > 0) & (rises < -ordinary)
        lengths = np.where(has_turned, scale / RUNG**k, lengths)
        lengths = np.where(is_saturated | was_drowning, scale / RUNG ** (k + 1), lengths)
        may_hide_dip = is_zero & (rises > FELT * abs(centre))
        if not (which := is_saturated | may_hide_dip | (np.abs(rises) > most)).any():
            break
    return np.where(is_saturated, scale, lengths)  # an effect with no length is a jump
