"""The solutions in a checkpoint: where its last leg began, and each best point since."""

from __future__ import annotations

from dataclasses import replace
from itertools import takewhile

import numpy as np

from ..._input.settings import warn
from ..._input.statement import Statement
from ..._report.result import Pair
from ..batch import Channel
from .database import BEST, START, Checkpoint
from .inference import inferred_solution
from .replay import Replay
from .rows import to_array, to_blob

SAME_ANSWER = 1e-12  # the share by which a follower's answer must be lower to count as another


class Solutions:
    def __init__(self, checkpoint: Checkpoint, statement: Statement, channels: dict[str, Channel]) -> None:
        self.checkpoint, self._statement = checkpoint, statement
        self._begin(None)
        leg_start, bests = 0, list[bytes]()  # the last leg's
        for _, kind, (blob,) in checkpoint.rows("solutions"):
            if kind == START:
                leg_start, bests = _number(blob), []
                self._begin(_pair(blob, len(statement.x0)))
            elif kind == BEST:
                bests.append(blob)
                self._follow(_pair(blob, len(statement.x0)))
        self.replay = Replay(checkpoint, leg_start, channels)
        # A replay makes the reports after the last call once more.
        self._repeats = [*takewhile(lambda blob: _number(blob) == self.replay.last, reversed(bests))]

    def _begin(self, origin: Pair | None) -> None:
        self._origin = origin  # of the last leg, unless that is the user's start
        self._last: Pair | None = None
        self._is_refuted = False
        self._reported = b""

    def restated(self) -> Statement:
        """The problem with the last leg's start."""
        statement, origin = self._statement, self._origin
        if origin is None:
            return statement
        y0 = origin.y if len(origin.y) == len(statement.y0) else statement.y0
        return replace(statement, x0=origin.x, y0=y0, first_start=np.concatenate([statement.x0, statement.y0]))

    def note(self, pair: Pair) -> None:
        """Store the run's new best point, unless it is being replayed."""
        is_new, self._reported = _blob(pair) != self._reported, _blob(pair)
        if self.replay.is_behind or not is_new:
            return
        if self._repeats and self._repeats[-1] == self._row(pair):
            self._repeats.pop()
        else:
            self._repeats.clear()
            self.checkpoint.add("solutions", BEST, self._row(pair))
            self._follow(pair)

    def go_on(self) -> None:
        """Begin a leg at the best stored solution; at the user's start if there is none."""
        found = self.better_of(self._last) or inferred_solution(self.checkpoint, self._statement)
        origin = found or Pair(self._statement.x0, self._statement.y0, np.nan, np.nan, np.nan)
        self.checkpoint.add("solutions", START, self._row(origin))
        self._begin(origin)
        self.replay.begin_leg()
        self._repeats.clear()
        action = "starts again, as none is stored" if found is None else "goes on from the best stored solution"
        warn(
            f"The run parts from the path in checkpoint '{self.checkpoint.path}', as after a change of options, "
            f"release or processor. It {action}, and uses the stored values where they fit."
        )

    def better_of(self, pair: Pair | None) -> Pair | None:
        """`pair`; or the leg's origin if that is better, and no better answer of the follower was found at its x."""
        origin = self._origin
        if origin is None or np.isnan(origin.fun) or self._is_refuted:
            return pair
        return origin if pair is None or np.isnan(pair.fun) or origin.rank < pair.rank else pair

    def _follow(self, pair: Pair) -> None:
        """A better answer at the same x that costs the leader casts doubt on the values before it."""
        old, self._last = self._last or self._origin, pair
        if old is not None and np.array_equal(old.x, pair.x) and pair.rank > old.rank:
            self._is_refuted |= pair.fun_l < old.fun_l - SAME_ANSWER * abs(old.fun_l)

    def _row(self, pair: Pair) -> bytes:
        return to_blob(np.array([self.replay.last])) + _blob(pair)


def _blob(pair: Pair) -> bytes:
    return to_blob(np.concatenate([[pair.fun, pair.fun_l, pair.maxcv], pair.x, pair.y]))


def _number(row: bytes) -> int:
    """Of the last evaluation before it."""
    return int(to_array(row)[0])


def _pair(row: bytes, nu: int) -> Pair:
    _, fun, fun_l, maxcv, *z = to_array(row).tolist()
    return Pair(np.array(z[:nu]), np.array(z[nu:]), fun, fun_l, maxcv)
