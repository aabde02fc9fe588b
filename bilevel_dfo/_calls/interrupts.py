"""Notices Ctrl-C and its kin. They also reach the programs that calls wait for, and so falsify those calls."""

from __future__ import annotations

import signal
import threading
import time
from typing import Any

from .keeper import ENDING_SIGNALS

SETTLE = 0.05  # seconds in which a signal that has ended a call will have reached the caller's main thread too
SETTLE_SHARE = 0.02  # of its time is all that a call with a value waits for that


class Interrupts:
    """Counts the signals that Python handles, and passes them on. The others end the process at once."""

    def __init__(self) -> None:
        self.count = 0
        self._handlers: dict[int, Any] = {}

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

    def settle(self, seconds: float, has_failed: bool) -> None:
        """After a call of `seconds` in another thread, give the main thread time to notice what may have ended it."""
        if self._handlers and threading.current_thread() is not threading.main_thread():
            time.sleep(SETTLE if has_failed else min(SETTLE, SETTLE_SHARE * seconds))
