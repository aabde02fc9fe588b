"""Proof of a kink, from values on a line."""

from __future__ import annotations

import numpy as np

from .._engine import Sample
from .._linalg import TINY, Array, norm
from .function import Function
from .noise import PRECISE

HALVINGS = 7  # a bend that stays as sharp at 1/128 of the line is a kink for every purpose of a step along it
FEWEST_HALVINGS = 4  # if noise ends the zoom
SMOOTH_DECAY = 0.1  # two halvings cut the unevenness by 16 where a function is smooth, and at a kink by 2 at most
JUMP_GROWTH = 5.0  # at a jump, or in noise, three multiply it by 8
BEHIND = 0.25  # of the move: the line starts so far back, since the last step may have ended on the kink
SHORTEST = 2e-3  # in units: a shorter line leaves no room to zoom in


def find_kink(function: Function, at: Sample, move: Array, errors: Array) -> bool:
    """Whether there is a new kink on `move` from `at`, or just behind. The function's record of noise notes it.

    Zoom in on the largest of three second differences: their spread over the width is the jump in slope.
    """
    if function.noise.is_presumed:  # noise is uneven too
        function.measure_noise(at)
    move = move * max(1.0, SHORTEST / max(norm(move), TINY))
    back, ahead = function.region.room(at.x, np.array([-move, move]))
    t = np.linspace(-min(BEHIND, back), min(1.0, ahead), 5)
    ends = t[[0, -1]]
    column: int | None = None
    jumps: list[float] = []
    while len(jumps) < HALVINGS and (width := (t[1] - t[0]) * norm(move)) > 16 * function.resolution:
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
        t = np.interp(first + np.arange(5) / 2, np.arange(5), t)
    is_at_an_end = t[0] == ends[0] or t[-1] == ends[1]  # where a pole beyond the line looks the same
    is_steady = len(jumps) >= FEWEST_HALVINGS and 1 / JUMP_GROWTH < jumps[-1] / jumps[-4] < JUMP_GROWTH
    if column is None or is_at_an_end or not is_steady:
        return False
    return function.noise.note_kink(column if column <= function.composition(at).constraints else 0)
