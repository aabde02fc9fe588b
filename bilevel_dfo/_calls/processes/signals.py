"""The signals that end a run, and messages that raise none."""

from __future__ import annotations

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

ENDING_SIGNALS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name))


@contextmanager
def blocked(*names: int) -> Iterator[None]:
    """In this thread, and in the processes that it starts meanwhile."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, names)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def send(pipe: Connection, message: object) -> None:
    """To a process that may have died. The SIGPIPE of that must not reach a caller who has let it be fatal."""
    with blocked(getattr(signal, "SIGPIPE", 0)):
        with suppress(OSError):
            pipe.send(message)
        if sys.platform != "win32" and signal.SIGPIPE in signal.sigpending():
            signal.sigwait([signal.SIGPIPE])
