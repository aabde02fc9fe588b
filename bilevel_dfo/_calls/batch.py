"""Points that are evaluated side by side, and the account of what became of each."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Protocol

import numpy as np

from .._input.functions import UserFunction
from .._linalg import Array
from .._report.status import Status, Stop
from .failure import Failure
from .interrupts import Interrupts

DIGEST = 16  # bytes: no two points of any run share a hash of 128 bits


class Call(Protocol):
    """From a point to its record, through these `functions` of the user's."""

    @property
    def functions(self) -> list[UserFunction]: ...

    def __call__(self, z: Array, /) -> Array: ...


@dataclass
class Channel:
    """One function of a point, and all that it has returned. `name` and the records are stored in checkpoints."""

    name: str
    call: Call
    limit: float = math.inf
    exhausted: Status = Status.MAXFEV
    costly: bool = False  # whether it goes to any workers; the others go only to forks
    is_local: bool = False  # whether it goes to no workers and into no checkpoint
    known_by: int | None = None  # the entries of a point by which a checkpoint finds its record, if not all
    count: int = 0
    records: dict[bytes, Array] = field(default_factory=dict)


def key_of(point: Array) -> bytes:
    """A digest, so that the size of a cache entry does not depend on the number of variables."""
    return blake2b(point.tobytes(), digest_size=DIGEST).digest()


@dataclass(frozen=True)
class Outcome:
    key: bytes
    value: Array | Failure | None  # None: the call was not made
    used: frozenset[int] = frozenset()  # the user's generators that calls in its process have drawn from


def attempt(call: Callable[[Array], Array], point: Array) -> Outcome:
    """An exception travels as a value. Raised, it would cost the other results of a map, or cut the map short."""
    try:
        return Outcome(key_of(point), call(point))
    except BaseException as error:
        return Outcome(key_of(point), Failure(error))


class Batch:
    """Counts each call once and keeps each record at once, in any order and from any thread."""

    def __init__(
        self,
        channel: Channel,
        points: dict[bytes, Array],
        keep: Callable[[Channel, Array, Array, bool], None],
        is_late: Callable[[Channel], bool],
        interrupts: Interrupts,
        failing: tuple[type[Exception], ...] = (),
    ) -> None:
        """`keep` gets each point and its record, and whether the call was spared by Ctrl-C and its kin.

        Exceptions that are `failing` only mark their points as failed.
        """
        self.channel, self.points, self.interrupts, self._failing = channel, points, interrupts, failing
        self._keep, self._is_late, self._interrupts_before = keep, is_late, interrupts.count
        self.failures: dict[bytes, Failure] = {}
        self._begun: dict[bytes, int] = {}
        self._finished: set[bytes] = set()
        self._lock = threading.Lock()
        self._closed = self._timed_out = False

    def close(self) -> None:
        with self._lock:  # after Ctrl-C, a user's threads may still be at work
            self._closed = True

    def begin(self, key: bytes) -> bool:
        """Whether the call is still wanted. If so, it is counted."""
        with self._lock:
            self._timed_out = self._timed_out or self._is_late(self.channel)
            if self._closed or self._timed_out or self.failures:
                return False
            self._begun[key] = self.interrupts.count
            self.channel.count += 1
            return True

    def finish(self, outcome: Outcome) -> None:
        key, value = outcome.key, outcome.value
        if isinstance(value, Failure) and isinstance(value.error, self._failing):
            value = np.array([np.nan])
        with self._lock:
            if self._closed or value is None or key in self._finished:
                return
            self.channel.count += key not in self._begun  # it began out of sight, in another process
            self._finished.add(key)
            if isinstance(value, Failure):
                self.failures[key] = value
            else:
                self.channel.records[key] = value
                is_sound = self.interrupts.count == self._begun.get(key, self._interrupts_before)
                self._keep(self.channel, self.points[key], value, is_sound)

    def run_here(self) -> None:
        """Make the calls one after another, in this thread."""
        for key, point in self.points.items():
            if self.begin(key):
                self.finish(attempt(self.channel.call, point))

    def check(self) -> None:
        """Raise unless every point has its record. Of several errors, the one that a serial run would meet."""
        if errors := [self.failures[key].error for key in self.points if key in self.failures]:
            raise next((error for error in errors if not isinstance(error, Exception)), errors[0])  # Ctrl-C first
        if len(self._finished) < len(self.points):
            if self._timed_out:
                raise Stop(Status.MAXTIME)
            raise ValueError(f"workers returned {len(self._finished)} results for {len(self.points)} points.")
