"""A callable `workers`: the map of a user's own engine, which is the user's to close."""

from __future__ import annotations

import os
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from ..._linalg import Array
from ..batch import Batch, Channel, Outcome, attempt, key_of
from .draws import Draws
from .workers import Workers

# Between looks at futures: cheap calls must not wait long, and long ones must not cost a core.
SHORTEST_PAUSE, LONGEST_PAUSE = 2e-4, 0.1  # seconds
PAUSE_SHARE = 0.02  # of the time waited so far


class UserMap(Workers):
    """``map(function, points)`` may give results or futures, lazily or not, in any order."""

    def __init__(self, map_like: Callable[..., Any], channels: dict[str, Channel]) -> None:
        super().__init__({name: channel.call for name, channel in channels.items() if channel.costly})
        self._map = map_like

    def run(self, batch: Batch) -> None:
        def finish(item: Any) -> None:
            if not isinstance(item, Outcome):
                raise TypeError(
                    f"workers(function, points) must return function's results, or futures; not {item!r:.80}."
                )
            self._finish(batch, item)

        task, futures = _Task(batch.channel.name, batch.channel.call, self.draws, batch), list[Any]()
        try:
            with batch.interrupts.shown_to_threads():
                items = self._map(task, list(batch.points.values()))
                for item in items if isinstance(items, Iterable) else [items]:
                    if hasattr(item, "done") and hasattr(item, "result"):
                        futures.append(item)
                    else:
                        finish(item)
                _gather(futures, finish)
        except Exception as error:
            if "pickl" in f"{type(error).__name__} {error}".lower():
                error.add_note("bilevel_dfo: a function or its args cannot be pickled, which this `workers` needs.")
            raise
        finally:
            for future in futures:
                with suppress(Exception):
                    future.cancel()


def _gather(futures: list[Any], finish: Callable[[Any], None]) -> None:
    """Empties `futures` as they finish. It polls, as engines share no way to wait for the first of several."""
    started, lost = time.monotonic(), None
    while futures:
        done = {id(future): future for future in futures if future.done()}
        futures[:] = [future for future in futures if id(future) not in done]
        for future in done.values():
            try:
                item = future.result()
            except Exception as error:  # the engine's own, such as a dead worker: the others may yet finish
                lost = lost or error
            else:
                finish(item)
        if not done:
            time.sleep(min(LONGEST_PAUSE, SHORTEST_PAUSE + PAUSE_SHARE * (time.monotonic() - started)))
    if lost is not None:
        raise lost


class _Task:
    """The function that is mapped. In the caller's process it reports to the batch without waiting for the map."""

    def __init__(
        self, name: str, call: Callable[[Array], Array], draws: Draws, batch: Batch | None, token: str | None = None
    ) -> None:
        self._name, self._call, self._draws, self._batch, self._pid = name, call, draws, batch, os.getpid()
        # Dask takes calls that look alike for one call, and would serve one run the values of another.
        self._token = token or uuid.uuid4().hex
        self.__name__ = "bilevel_dfo"

    def __reduce__(self) -> tuple:
        return _Task, (self._name, self._call, self._draws, None, self._token)

    def __call__(self, point: Array) -> Outcome:
        if self._batch is None or os.getpid() != self._pid:
            return self._draws.attempt(self._name, self._call, point)
        if not self._batch.begin(key_of(point)):
            return Outcome(key_of(point), None)
        began = time.monotonic()
        outcome = attempt(self._call, point)
        has_failed = isinstance(outcome.value, np.ndarray) and np.isnan(outcome.value[0])
        self._batch.interrupts.settle(time.monotonic() - began, has_failed)
        self._batch.finish(outcome)
        return outcome
