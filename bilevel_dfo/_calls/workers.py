"""The option `workers`: a pool of processes, or the map of a user's own engine."""

from __future__ import annotations

import os
import pickle
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from .._input.settings import Settings
from .._input.statement import Statement
from .._linalg import Array
from .batch import Batch, Outcome, Workers, attempt, key_of
from .pool import Pool


def make_workers(settings: Settings, statement: Statement) -> Workers | None:
    """None for a serial run. Nothing is started before the first batch."""
    if callable(settings.workers):
        return UserMap(settings.workers)
    if settings.workers == 1:
        return None
    _require_picklable(statement)
    size = _cpu_count() if settings.workers == -1 else int(settings.workers)
    return Pool(size, patient=settings.checkpoint is not None)


def _cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _require_picklable(statement: Statement) -> None:
    """Asked before the first evaluation, which may take hours."""
    constraints = [] if statement.fl is None else statement.nonlinear["lower"] + statement.nonlinear["coupling"]
    functions = [statement.fu, statement.fl, *(part for c in constraints for part in (c.fun, c.jac))]
    for function in filter(None, functions):
        for name, part in ((function.name, function.fun), (f"args of {function.name}", function.args)):
            try:
                pickle.dumps(part)
            except Exception as error:
                raise TypeError(
                    f"{name} cannot be pickled, so workers cannot send it to other processes ({error}). Define "
                    "functions at the top level of a module, or pass workers=ThreadPoolExecutor(n).map."
                ) from error


class UserMap:
    """``map(function, points)`` may give results or futures, lazily or not, in any order."""

    smallest_batch = 1  # the functions may run only on the cluster

    def __init__(self, map_like: Callable[..., Any]) -> None:
        self._map = map_like

    def run(self, batch: Batch) -> None:
        futures: list[Any] = []
        try:
            items = self._map(_Task(batch.call, batch), list(batch.points.values()))
            for item in items if isinstance(items, Iterable) else [items]:
                if hasattr(item, "done") and hasattr(item, "result"):
                    futures.append(item)
                else:
                    batch.finish(_checked(item))
            _gather(futures, batch)
        except Exception as error:
            if "pickl" in f"{type(error).__name__} {error}".lower():
                error.add_note("bilevel_dfo: a function or its args cannot be pickled, which this `workers` needs.")
            raise
        finally:
            for future in futures:
                with suppress(Exception):
                    future.cancel()

    def close(self) -> None:
        """The engine is the user's to close."""


def _gather(futures: list[Any], batch: Batch) -> None:
    """Empties `futures` as they finish. It polls, as engines share no way to wait for the first of several."""
    started, lost = time.monotonic(), None
    while futures:
        done = [future for future in futures if future.done()]
        for future in done:
            futures.remove(future)
            try:
                item = future.result()
            except Exception as error:  # the engine's own, such as a dead worker: the others may yet finish
                lost = lost or error
            else:
                batch.finish(_checked(item))
        if not done:
            time.sleep(min(0.1, 2e-4 + 0.02 * (time.monotonic() - started)))
    if lost is not None:
        raise lost


def _checked(item: Any) -> Outcome:
    if not isinstance(item, Outcome):
        raise TypeError(f"workers(function, points) must return function's results, or futures; not {item!r:.80}.")
    return item


class _Task:
    """The function that is mapped. In the caller's process it reports to the batch without waiting for the map."""

    def __init__(self, call: Callable[[Array], Array], batch: Batch | None, token: str | None = None) -> None:
        self._call, self._batch, self._pid = call, batch, os.getpid()
        # Dask takes calls that look alike for one call, and would serve one run the values of another.
        self._token = token or uuid.uuid4().hex
        self.__name__ = "bilevel_dfo"

    def __reduce__(self) -> tuple:
        return _Task, (self._call, None, self._token)

    def __call__(self, point: Array) -> Outcome:
        if self._batch is None or os.getpid() != self._pid:
            return attempt(self._call, point)
        if not self._batch.begin(key_of(point)):
            return Outcome(key_of(point), None)
        outcome = attempt(self._call, point)
        self._batch.finish(outcome)
        return outcome
