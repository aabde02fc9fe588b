"""Kinks that a function does not declare: the tests for them, and how stencils keep clear of them."""

from __future__ import annotations

import numpy as np

from .._engine import Sample
from .._linalg import GRID_STEPS, TINY, Array, irregular, norm
from .._subproblem.directions import longer_step
from .function import Function
from .noise import CLEAR, PRECISE, SIGNIFICANT
from .stencil import CHECK_STEPS, Stencil, far_factor

# A patch is a stencil on one smooth piece: of values in a `Bundle`, and of answers on the response route.
CLEARANCE = 5.0  # widths between a patch and the kinks, so that its stencil seldom crosses one
ATTEMPTS = 4  # at a place that is clear of kinks
APPROACH = 0.05  # the share of its distance that is left when a patch is renewed on the way to the iterate
PATCHES = 4  # times n + 1, as many as meet at a vertex: those that are kept

# For the tests.
KINK_SUSPICION = 3  # the second poor step in a row, and then every third, is searched for a kink
POINTS = 5  # on the line, of which a halving keeps three
HALVINGS = 7  # a bend that stays as sharp at 1/128 of the line is a kink for every purpose of a step along it
FEWEST_HALVINGS = 4  # if noise ends the zoom
SMOOTH_DECAY = 0.1  # two halvings cut the unevenness by 16 where a function is smooth, and at a kink by 2 at most
JUMP_GROWTH = 5.0  # at a jump, or in noise, three multiply it by 8
BEHIND = 0.25  # of the move: the line starts so far back, since the last step may have ended on the kink
SHORTEST = 2e-3  # in units: a shorter line leaves no room to zoom in
SHORTENED = 1.0, 0.1, 0.01  # shares of a line on which calls fail; the last still spans an exact function's stencil
DIP = 0.01  # of the rises along the edges: curvature takes a stencil's width of them, and a kink its jump in slope
RIPPLE_REACH, RIPPLE_POINTS = 0.3, 13  # in units: a line that crosses many kinks, if there are many; and points on it
BETWEEN, CLOSE = 0.618, 1e-4  # of that line: an irregular place, and a distance that most likely holds no kink
STRAIGHT_SHARE = 0.25  # of that line: a few large kinks leave more of it straight, as the ends of two dead zones do
SMOOTH, STRAIGHTER = 20.0, 5.0  # a ripple scatters so much less than it bends, and is so much straighter between kinks


def suspects_kink(poor_steps: int) -> bool:
    return poor_steps % KINK_SUSPICION == KINK_SUSPICION - 1


def find_kink(function: Function, at: Sample, move: Array, errors: Array) -> bool:
    """Whether there is a new kink on `move` from `at`, or just behind. The function's record of noise notes it.

    Zoom in on the largest of three second differences: their spread over the width is the jump in slope.
    """
    if function.noise.is_presumed:  # noise is uneven too
        function.measure_noise(at)
    move = move * max(1.0, SHORTEST / max(norm(move), TINY))
    t = _line(function, at, move)
    ends = t[[0, -1]]
    column: int | None = None
    jumps: list[float] = []
    while len(jumps) < HALVINGS and (width := (t[1] - t[0]) * norm(move)) > GRID_STEPS * function.resolution:
        table = function.near(at, function.place(at.x + t[:, None] * move))
        bends = np.diff(table, 2, axis=0)
        spread = np.ptp(bends, axis=0)
        is_real = spread > PRECISE * (errors + function.noise.level(np.abs(table).max(axis=0)))
        if column is None:  # the most uneven for its size
            is_open = is_real & ~function.noise.kinked(len(errors))
            column = int((is_open * spread / (np.ptp(table, axis=0) + TINY)).argmax())
        if not (np.isfinite(table).all() and is_real[column]):
            break
        jumps.append(spread[column] / width)
        if len(jumps) > 2 and jumps[-1] < SMOOTH_DECAY * jumps[-3]:
            return False
        first = int(bends[:, column].argmax())
        t = np.interp(first + np.arange(POINTS) / 2, np.arange(POINTS), t)
    is_at_an_end = t[0] == ends[0] or t[-1] == ends[1]  # where a pole beyond the line looks the same
    is_steady = len(jumps) >= FEWEST_HALVINGS and 1 / JUMP_GROWTH < jumps[-1] / jumps[-FEWEST_HALVINGS] < JUMP_GROWTH
    if column is None or is_at_an_end or not is_steady:
        return False
    return _note_kink(function, at, column)


def _line(function: Function, at: Sample, move: Array) -> Array:
    """Even multiples of `move`, which stop short of the faces, and of where calls fail."""
    back, ahead = function.region.room(at.x, np.array([-move, move]))
    for share in SHORTENED:
        t = share * np.linspace(-min(BEHIND, back), min(1.0, ahead), POINTS)
        if np.isfinite(function.near(at, function.place(at.x + t[:, None] * move))).all():
            break
    return t


def dips_in_corner(stencil: Stencil) -> bool:
    """Differences along the edges of a corner miss a kink through it. One call shows that their rises do not add up."""
    return bool(_dips(stencil).any())


def holds_corner(stencil: Stencil, weights: Array) -> bool:
    """Whether the piece inside a corner that dips still rises along every edge, as the Lagrangian with `weights`.

    Its plane lies below a convex function, so the kink hides no way down. That takes one stencil, and spares a bundle.
    """
    function, at, is_edge, depth = stencil.function, stencil.centre, stencil.is_edge, CHECK_STEPS[0]
    if (inside := function.sample(at.x + depth * stencil.steps[is_edge].sum(axis=0))).failed:
        return False
    there = function.columns(inside)
    # Backwards, since a convex function then understates its slopes.
    rises = (there - function.near(inside, function.place(inside.x - stencil.steps))) @ weights
    below = depth * rises[is_edge].sum() - (there - stencil.base) @ weights  # the plane, at `at`
    least = 2 * max(below, 0.0) / depth + SIGNIFICANT * norm(weights * stencil.errors)  # what curvature and noise add
    turns = np.abs(rises - stencil.rises @ weights)[~is_edge]
    return bool((rises[is_edge] > least).all() and (turns <= DIP * rises[is_edge].min()).all())


def find_kink_in_corner(stencil: Stencil) -> bool:
    """As `find_kink`. On a wider stencil the dip of a kink grows in proportion, and that of curvature as the square."""
    if not (near := _dips(stencil)).any():
        return False
    function, at, edges = stencil.function, stencil.centre, stencil.steps[stencil.is_edge]
    room = function.region.room(at.x, np.vstack([edges, edges.sum(axis=0)])).min()
    factor = far_factor(stencil.width, room)
    far = _dips(Stencil.take(function, at, factor * edges, stencil.errors))
    is_kink = (factor**0.5 * near < far) & (far < factor**1.5 * near)
    return sum(_note_kink(function, at, column) for column in np.flatnonzero(is_kink).tolist()) > 0


def _dips(stencil: Stencil) -> Array:
    """For each column, how far the rise at the sum of the edges lies below the sum of their rises; 0 if not clearly."""
    function, at, is_edge = stencil.function, stencil.centre, stencil.is_edge
    if len(rises := stencil.rises[is_edge]) < 2:
        return np.zeros(len(stencil.base))
    together = function.near(at, function.place(at.x + stencil.steps[is_edge].sum(axis=0)[None]))[0] - stencil.base
    dips = rises.sum(axis=0) - together
    return np.where(dips > DIP * np.abs(rises).sum(axis=0) + CLEAR * len(rises) * stencil.errors, dips, 0.0)


def _note_kink(function: Function, at: Sample, column: int) -> bool:
    """One in an entry of `Terms` is the objective's."""
    return function.noise.note_kink(column if column <= function.composition(at).constraints else 0)


def ripple_of(function: Function, y: Array) -> float:
    """If the curvature of `function` is made of many small kinks, as in a sample average: its scatter. Else 0."""
    line = longer_step(function.region, y, RIPPLE_REACH * irregular(len(y)) / norm(irregular(len(y))))
    t = np.linspace(-min(1.0, float(function.region.room(y, -line))), 1, RIPPLE_POINTS)

    def along(t: Array) -> Array:
        return function.evaluate(function.place(y + t[:, None] * line))[:, 0]

    if not np.isfinite(spread := along(t)).all():
        return 0.0
    parabola, usual = np.polyfit(t, spread, 2), np.quantile(np.diff(spread, 2), STRAIGHT_SHARE) / (t[1] - t[0]) ** 2
    scatter = float(np.std(np.polyval(parabola, t) - spread))
    if not (SMOOTH * scatter < parabola[0] and usual > 0):
        return 0.0
    noise = function.noise.level(np.polyval(parabola, [BETWEEN]))[0]
    close = np.clip(np.sqrt(PRECISE * noise / usual), CLOSE, t[1] - t[0])  # nearer printed values are always straight
    own = np.diff(along(BETWEEN + close * np.array([-1, 0, 1])), 2)[0] / close**2
    return scatter if STRAIGHTER * abs(own) < usual else 0.0
