"""The solutions in a checkpoint: where its last leg began, and each best point since."""

from __future__ import annotations

from collections import deque

import numpy as np

from ..._input.statement import Statement
from ..._report.result import Pair
from ..batch import Channel
from .database import BEST, START, Checkpoint
from .inference import inferred_solution
from .replay import Replay
from .rows import to_array, to_blob

ROUNDING = 1e-12  # the share by which a follower's answer must be lower to count as another


class Solutions:
    def __init__(self, checkpoint: Checkpoint, statement: Statement, channels: dict[str, Channel]) -> None:
        self._checkpoint, self._statement = checkpoint, statement
        self.origin: Pair | None = None  # of the last leg, unless that is the user's start
        self._last: Pair | None = None
        self._is_refuted = False
        self._reported = b""
        leg_start = 0
        rows: list[bytes] = []  # the last ones, between which there was no call
        for row in checkpoint.rows("solutions"):
            number, *values = to_array(row.blobs[0])[:4].tolist()
            x, y = np.split(to_array(row.blobs[0])[4:], [len(statement.x0)])
            if row.name == START:
                leg_start, rows = int(number), []
                self._begin(Pair(x, y, *values))
            elif row.name == BEST:
                rows = [*(old for old in rows if old[:8] == row.blobs[0][:8]), row.blobs[0]]
                self._follow(Pair(x, y, *values))
        self.replay = Replay(checkpoint, leg_start, channels)
        self._repeats = deque(row for row in rows if to_array(row)[0] == self.replay.last)  # the replay's last reports

    def note(self, pair: Pair) -> None:
        """Store the run's new best point, unless it is being replayed."""
        is_new, self._reported = _blob(pair) != self._reported, _blob(pair)
        if self.replay.is_behind or not is_new:
            return
        if self._repeats and self._repeats[0] == self._row(pair):
            self._repeats.popleft()
        else:
            self._repeats.clear()
            self._checkpoint.add("solutions", BEST, self._row(pair))
            self._follow(pair)

    def go_on(self) -> bool:
        """Begin a leg at the best stored solution. False if there is none, and the leg begins as the last did."""
        found = self.better_of(self._last) or inferred_solution(self._checkpoint, self._statement)
        origin = found or Pair(self._statement.x0, self._statement.y0, np.nan, np.nan, np.nan)
        self._checkpoint.add("solutions", START, self._row(origin))
        self._begin(origin)
        self.replay.begin_leg()
        self._repeats.clear()
        return found is not None

    def better_of(self, pair: Pair | None) -> Pair | None:
        """`pair`; or the leg's origin if that is better, and no better answer of the follower was found at its x."""
        origin = self.origin
        if origin is None or np.isnan(origin.fun) or self._is_refuted:
            return pair
        return origin if pair is None or np.isnan(pair.fun) or origin.rank < pair.rank else pair

    def _begin(self, origin: Pair) -> None:
        self.origin, self._last, self._is_refuted, self._reported = origin, None, False, b""

    def _follow(self, pair: Pair) -> None:
        """A better answer at the same x that costs the leader casts doubt on the values before it."""
        old, self._last = self._last or self.origin, pair
        if old is not None and np.array_equal(old.x, pair.x) and pair.rank > old.rank:
            self._is_refuted |= pair.fun_l < old.fun_l - ROUNDING * abs(old.fun_l)

    def _row(self, pair: Pair) -> bytes:
        return to_blob(np.array([self.replay.last])) + _blob(pair)


def _blob(pair: Pair) -> bytes:
    return to_blob(np.concatenate([[pair.fun, pair.fun_l, pair.maxcv], pair.x, pair.y]))
