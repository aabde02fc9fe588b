"""Notices Ctrl-C and its kin. They also reach the programs that calls wait for, and so falsify those calls."""

from __future__ import annotations

import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from .processes.signals import ENDING_SIGNALS

SETTLE = 0.25  # seconds in which a signal that has ended a call will have reached the caller too, on a busy machine
SETTLE_SHARE = 0.02  # of its time is all that a call with a value waits for that


class Interrupts:
    """Counts the signals that Python handles, and passes them on. The others end the process at once."""

    def __init__(self) -> None:
        self.count = 0
        self._handlers: dict[int, Any] = {}
        self._arrivals: socket.socket | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        for number in ENDING_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if callable(handler := signal.getsignal(number)):
                self._handlers[number] = handler
                signal.signal(number, self._notice)

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._notice:  # else the user's code has set its own since
                signal.signal(number, handler)

    def _notice(self, number: int, frame: Any) -> None:
        self.count += 1
        self._handlers[number](number, frame)

    @contextmanager
    def shown_to_threads(self) -> Iterator[None]:
        """Any thread may take a signal, and the main one may then sleep on. The wakeup socket shows it at once."""
        if not self._handlers:
            yield
            return
        reader, writer = socket.socketpair()
        with reader, writer:
            reader.setblocking(False)
            writer.setblocking(False)
            previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
            try:
                if previous != -1:  # an event loop depends on it
                    signal.set_wakeup_fd(previous)
                self._arrivals = reader
                yield
            finally:
                signal.set_wakeup_fd(previous)
                with self._lock:
                    self._arrivals = None

    def settle(self, seconds: float, has_failed: bool) -> None:
        """After a call of `seconds` in another thread, wait for a signal that may have ended it, and count that."""
        if self._handlers and threading.current_thread() is not threading.main_thread():
            time.sleep(SETTLE if has_failed else min(SETTLE, SETTLE_SHARE * seconds))
            with self._lock, suppress(BlockingIOError):
                while self._arrivals is not None:
                    self.count += self._arrivals.recv(1)[0] in self._handlers
