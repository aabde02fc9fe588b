"""An exception from a user's function, on its way from a worker to the caller."""

from __future__ import annotations

import pickle
import sys
import traceback
from contextlib import suppress
from typing import Any


class WorkerTraceback(Exception):
    """Shows where in another process an exception was raised."""


class Failure:
    """Always survives pickling, which many exceptions do not; a pool that meets one of those hangs or breaks."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple:
        error = self.error
        # An engine that sends classes by value, as Dask does, has imported cloudpickle.
        dumps = (sys.modules.get("cloudpickle") or pickle).dumps
        forms = []
        for form in (error, (type(error), error.args, vars(error)), (type(error), (str(error),), {})):
            with suppress(Exception):
                forms.append(dumps(form))
        return _arrive, (forms, f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error)))


def _arrive(forms: list[bytes], summary: str, trace: str) -> Failure:
    error: BaseException = RuntimeError(f"A worker raised an exception that cannot be pickled. {summary}")
    for form in forms:
        with suppress(Exception):
            loaded = pickle.loads(form)
            error = loaded if isinstance(loaded, BaseException) else _without_init(*loaded)
            break
    BaseException.__setattr__(error, "__cause__", WorkerTraceback(f"\n{trace.rstrip()}"))
    return Failure(error)


def _without_init(kind: type[BaseException], args: tuple, state: dict[str, Any]) -> BaseException:
    """For a class whose __init__ does not take its own `args`."""
    error = kind.__new__(kind, *args)
    vars(error).update(state)
    return error
