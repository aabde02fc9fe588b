"""One BLAS thread for the solver's small algebra; the user's own setting for the user's code."""

from __future__ import annotations

import threading
import time
from functools import cached_property
from typing import Any

from threadpoolctl import ThreadpoolController

GLANCE = 1e-3  # seconds between looks at the main thread; short beside a step of its algebra

# BLAS has one limit for the process, and lets one thread set it. So only the main thread does, and not while a solve
# runs in another. These two sets are all the state that solves share.
_LIMITING: set[BlasLimit] = set()
_IN_OTHER_THREADS: set[BlasLimit] = set()


class BlasLimit:
    """That of one solve."""

    def __init__(self) -> None:
        self._users_limits: Any = None

    @cached_property
    def _blas(self) -> ThreadpoolController:
        """The libraries that would use several threads."""
        blas = ThreadpoolController().select(user_api="blas")
        return blas.select(filepath=[entry["filepath"] for entry in blas.info() if entry["num_threads"] != 1])

    def impose(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            _IN_OTHER_THREADS.add(self)
            while _LIMITING:  # until the main thread's next call of the user's code
                time.sleep(GLANCE)
        elif len(self._blas):
            _LIMITING.add(self)
            if _IN_OTHER_THREADS:
                _LIMITING.discard(self)
            else:
                self._users_limits = self._blas.limit().__enter__()  # first, so that Ctrl-C cannot lose them
                self._blas.limit(limits=1)

    def lift(self) -> None:
        if self._users_limits is not None:
            self._users_limits.__exit__(None, None, None)
            self._users_limits = None
        _LIMITING.discard(self)

    def end(self) -> None:
        """The solve is over, so the main thread may limit BLAS again."""
        _IN_OTHER_THREADS.discard(self)
