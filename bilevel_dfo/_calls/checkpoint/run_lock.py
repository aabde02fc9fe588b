"""Keeps a second run out of a checkpoint, while readers may come and go."""

from __future__ import annotations

import os
import sqlite3
from contextlib import suppress


class RunLock:
    """SQLite's lock on an empty file. It dies with its process, is not inherited by forks, and holds against threads.

    Raises `sqlite3.Error` if it cannot be had.
    """

    def __init__(self, path: str) -> None:
        self._path, self.is_ours = path, not os.path.exists(path)  # else a killed run has left it
        self._db = sqlite3.connect(path, timeout=0.25, isolation_level=None, check_same_thread=False)
        try:
            opened = _inode(path)
            self._db.execute("PRAGMA journal_mode = OFF")
            self._db.execute("BEGIN EXCLUSIVE")
            is_stale = opened is None or _inode(path) != opened
        except BaseException:
            self._db.close()
            raise
        if is_stale:  # its last holder removed the file while we waited
            self._db.close()
            RunLock.__init__(self, path)

    def close(self) -> None:
        if os.name == "nt":  # it removes no open file, so no other run can lose its lock by that
            self._db.close()
        if self.is_ours:
            with suppress(OSError):
                os.remove(self._path)
        self._db.close()


def _inode(path: str) -> int | None:
    try:
        return os.stat(path).st_ino
    except FileNotFoundError:
        return None
