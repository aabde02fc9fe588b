"""Serves a checkpoint's evaluations to a run, and notices when the run leaves the stored path.

A file holds one leg or more: the path from the user's start, then one from each solution that a run went on from.
Only the last leg is replayed, but the values of all are served.
"""

from __future__ import annotations

import sys

import numpy as np

from ..._linalg import Array
from ..._report.status import Stop
from ..batch import Channel, key_of
from .database import ASIDE, Checkpoint
from .rows import to_array, to_blob


class Parted(BaseException):
    """The run needs a new call before it has come to the end of the stored path. No method may catch this."""


class Replay:
    def __init__(self, checkpoint: Checkpoint, leg_start: int, channels: dict[str, Channel]) -> None:
        """The last leg's rows are those with numbers above `leg_start`."""
        self._checkpoint, self._widths = checkpoint, {name: channel.known_by for name, channel in channels.items()}
        self._records: dict[tuple[str, bytes], bytes] = {}
        self._ahead: set[tuple[str, bytes]] = set()  # the leg's points that the run has not asked for yet
        self.last = max(leg_start, checkpoint.last_number("evaluations"))  # the number of the last row
        self._holes = self.last - leg_start  # the leg's rows that were damaged or deleted
        aside = {to_array(row.blobs[0])[0] for row in checkpoint.rows("solutions") if row.name == ASIDE}
        self._is_aside = False  # whether the run is tidying up after a stop, by calls that a longer one would not make
        for number, source, (point, record) in checkpoint.rows("evaluations"):
            entry = self._entry(source, to_array(point))
            self._records[entry] = record
            self._holes -= number > leg_start
            if number > leg_start and number not in aside:
                self._ahead.add(entry)

    @property
    def is_behind(self) -> bool:
        return bool(self._ahead)

    def _entry(self, source: str, point: Array) -> tuple[str, bytes]:
        return source, key_of(point[: self._widths.get(source)] + 0.0)

    def take(self, source: str, point: Array) -> Array | None:
        """The record that is stored for `point`."""
        self._ahead.discard(entry := self._entry(source, point))
        record = self._records.get(entry)
        return None if record is None else to_array(record)

    def admit(self, calls: int) -> None:
        """Raise `Parted` unless so many new calls can lie on the stored path: at its end, or in its holes."""
        self._is_aside = isinstance(sys.exception(), Stop)
        if self.is_behind and not self._is_aside:
            self._holes -= calls
            if self._holes < 0:
                raise Parted

    def store(self, source: str, point: Array, record: Array) -> None:
        self.last += 1
        if self._is_aside:
            self._checkpoint.add("solutions", ASIDE, to_blob(np.array([self.last])))
        self._checkpoint.add("evaluations", source, to_blob(point), to_blob(record), number=self.last)
        if self.is_behind:  # the run may yet start a new leg, with empty caches
            self._records[self._entry(source, point)] = to_blob(record)

    def begin_leg(self) -> None:
        self._ahead.clear()
