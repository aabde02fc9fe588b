"""Proof of a kink, from values on a line."""

from __future__ import annotations

import numpy as np

from .._engine import Sample
from .._linalg import Array, norm
from .function import Function

HALVINGS = 7  # a bend that stays as sharp at 1/128 of the line is a kink for every purpose of a step along it
FEWEST_HALVINGS = 3  # if noise ends the zoom
SMOOTH_DECAY = 0.3  # each halving cuts the unevenness by 4 where a function is smooth; at a kink, all by 2 at most
JUMP_GROWTH = 6.0  # at a jump, or in noise, each doubles it
SIGNIFICANT = 30.0  # noise levels


def look_for_kink(function: Function, at: Sample, move: Array, errors: Array) -> bool:
    """Whether there is a new kink on `move` from `at`, or just behind. The function's record of noise notes it.

    Zoom in on the largest of three second differences: their spread over the width is the jump in slope.
    """
    back = min(0.25, float(function.region.room(at.x, -move)))
    t = np.linspace(-back, min(1.0, float(function.region.room(at.x, move))), 5)
    width, suspects = np.ptp(t) * norm(move) / 4, ~function.noise.kinked(len(errors))
    history: list[float] = []
    column = None
    while len(history) < HALVINGS and width > 16 * function.grain:
        table = function.near(at, function.place(at.x + t[:, None] * move))
        bends = np.diff(table, 2, axis=0)
        spread = np.ptp(bends, axis=0)
        is_real = suspects & (spread > SIGNIFICANT * (errors + function.noise.level(np.abs(table).max(axis=0))))
        if not np.isfinite(table).all() or not is_real.any():
            break
        if column is None:  # the most uneven for its size
            column = int(np.where(is_real, spread / np.maximum(np.ptp(table, axis=0), 1e-300), 0).argmax())
        history.append(spread[column] / width)
        if not (is_real[column] and SMOOTH_DECAY * max(history) < history[-1] < JUMP_GROWTH * min(history)):
            return False
        first = int(bends[:, column].argmax())
        t, width = (
            np.array(
                [t[first], t[first : first + 2].mean(), t[first + 1], t[first + 1 : first + 3].mean(), t[first + 2]]
            ),
            width / 2,
        )
    if column is None or len(history) < (FEWEST_HALVINGS if function.noise.matters else HALVINGS):
        return False
    function.noise.note_kink(column if column <= function.composition(at).constraints else 0)
    return True
