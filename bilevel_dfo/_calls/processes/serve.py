"""What a worker process is given, and its loop over calls."""

from __future__ import annotations

import os
import pickle
import signal
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..._input.functions import UserFunction
from ..batch import Call, Outcome, key_of
from ..failure import Failure
from .draws import Draws, branch_global_state
from .signals import ENDING_SIGNALS

READY, BEGUN = "ready", "begun"  # the messages that come first, and before each outcome
SIGNALLED = 128  # plus a signal's number is the exit code, as in a shell
OMP_PAUSE_SOFT = 1  # of OpenMP 5.0: it keeps all settings
UNLOADABLE = (
    "A function cannot be unpickled by the worker processes ({}). Define it in a module that they can import, or pass "
    "workers=ThreadPoolExecutor(n).map."
)

Kit = tuple[dict[str, Call], Draws]  # the calls by channel, and the generators in them


def require_picklable(functions: list[UserFunction]) -> None:
    """Asked before the first evaluation, which may take hours."""
    with open(os.devnull, "wb") as nowhere:
        pickler = pickle.Pickler(nowhere, pickle.HIGHEST_PROTOCOL)  # one for all, which goes through shared args once
        for function in functions:
            for name, part in ((function.name, function.fun), (f"args of {function.name}", function.args)):
                try:
                    pickler.dump(part)
                except Exception as error:
                    raise TypeError(
                        f"{name} cannot be pickled, so it cannot be sent to worker processes ({error}). Define "
                        "functions at the top level of a module, or pass workers=ThreadPoolExecutor(n).map."
                    ) from error


def rest_openmp() -> list[Any]:
    """Before a fork, end GNU OpenMP's idle helpers, for which the fork would wait. They start again when needed.

    Returns the libraries that are too old for that (before GCC 9). A worker runs those on one thread.
    """
    libraries = ThreadpoolController().select(prefix="libgomp").lib_controllers
    pauses = [getattr(library.dynlib, "omp_pause_resource_all", None) for library in libraries]
    return [library for library, pause in zip(libraries, pauses) if pause is None or pause(OMP_PAUSE_SOFT) != 0]


def serve(kit: Kit | None, errors: Any, stuck: list[Any], serial: int, jobs: Connection) -> None:
    """Answer jobs until a signal comes. It unwinds the user's function, and what that makes of it is not sent.

    A fork has the `kit` already. `errors` is the caller's `numpy.geterr()`, and `stuck` is from `rest_openmp`.
    """
    signals: list[int] = []

    def stop(number: int, _: object) -> None:
        signals.append(number)
        if len(signals) == 1:
            raise SystemExit(SIGNALLED + number)

    for number in ENDING_SIGNALS:
        signal.signal(number, stop)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, ENDING_SIGNALS)
    np.seterr(**errors)
    for library in stuck:
        library.set_num_threads(1)
    branch_global_state(serial)
    pid = os.getpid()
    with suppress(EOFError, ConnectionError):  # the caller is gone
        jobs.send(READY)
        pickled = jobs.recv()
        while True:
            name, point, used = jobs.recv()
            try:
                calls, draws = kit = kit or pickle.loads(pickled)
            except Exception as error:
                jobs.send(Outcome(key_of(point), Failure(TypeError(UNLOADABLE.format(error)))))
                continue
            pickled = b""
            jobs.send(BEGUN)
            draws.used |= used  # as the caller has heard from other workers
            outcome = draws.attempt(name, calls[name], point)
            if os.getpid() != pid:  # a fork in the user's function has left it by an exception
                os._exit(1)
            if signals:
                raise SystemExit(SIGNALLED + signals[0])
            for stream in (sys.stdout, sys.stderr):  # a later crash would lose what was printed
                with suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            jobs.send(outcome)
