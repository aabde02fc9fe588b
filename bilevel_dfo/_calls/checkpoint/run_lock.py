"""Keeps a second run out of a checkpoint, while readers may come and go."""

from __future__ import annotations

import os
import sys
import weakref
from contextlib import suppress
from io import BytesIO


class RunLock:
    """A lock on an empty file, which dies with its process. Raises `BlockingIOError` if another run has it.

    It belongs to the open file. A POSIX lock, such as SQLite's, is lost when the process so much as copies the file.
    """

    def __init__(self, path: str) -> None:
        self._path, self.is_ours = path, not os.path.exists(path)  # else a killed run has left it
        self._file = open(path, "ab", buffering=0)  # noqa: SIM115
        try:
            self._lock()
        except BaseException:
            self._file.close()
            raise
        if not os.fstat(self._file.fileno()).st_nlink:  # its last holder has removed it since we opened it
            self._file.close()
            RunLock.__init__(self, path)

    def _lock(self) -> None:
        if sys.platform == "win32":
            import msvcrt

            try:
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            except PermissionError as error:
                raise BlockingIOError from error
        else:
            import fcntl

            file = weakref.ref(self._file)  # a fork would keep the lock alive after the run was killed
            os.register_at_fork(after_in_child=lambda: (file() or BytesIO()).close())
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def close(self) -> None:
        if sys.platform == "win32":  # it removes no open file, so no other run can lose its lock by that
            self._file.close()
        if self.is_ours:
            with suppress(OSError):
                os.remove(self._path)
        self._file.close()
