"""The SQLite file that stores each evaluation. docs/long-runs.md states the format, which later releases must read."""

from __future__ import annotations

import copy
import json
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._linalg import Array
from .batch import key_of

APPLICATION_ID = int.from_bytes(b"BDFO")
VERSION = 1
SCHEMA = (
    "CREATE TABLE problem (name TEXT NOT NULL, value BLOB NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE generators (name TEXT NOT NULL, state BLOB NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE evaluations (source TEXT NOT NULL, point BLOB NOT NULL, record BLOB NOT NULL, crc INTEGER NOT NULL)",
)
FLUSH_SHARE = 0.1  # of the run's time


class Checkpoint:
    """Holds the file's lock until it is closed.

    The lock is SQLite's, which dies with its process and is not inherited by forks. Only SQLite may open the file
    here: on POSIX, closing any other descriptor of it would release the lock of a run in another thread.
    """

    def __init__(self, path: str | os.PathLike, identity: Mapping[str, Array]) -> None:
        self.path = os.path.abspath(os.path.expanduser(os.fsdecode(path)))  # never a special name, like ":memory:"
        self._records: dict[tuple[str, bytes], Array] = {}
        self._generators: dict[str, bytes] = {}
        self._opened, self._flush_time, self._flushes = time.monotonic(), 0.0, True
        if os.path.isdir(self.path):
            raise IsADirectoryError(f"checkpoint '{self.path}' is a directory; give the path of a file.")
        if not os.path.isdir(os.path.dirname(self.path)):
            raise FileNotFoundError(f"checkpoint '{self.path}' is in a directory that does not exist.")
        try:
            self._db = sqlite3.connect(self.path, timeout=0.25, isolation_level=None, check_same_thread=False)
            try:
                self._open(identity)
            except BaseException:
                self._db.close()
                raise
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise self._explained(error) from error

    def close(self) -> None:
        self._db.close()
        self._records.clear()

    def take(self, source: str, key: bytes) -> Array | None:
        """The record that an earlier run stored for the point with this key."""
        return self._records.pop((source, key), None)

    def store(self, source: str, point: Array, record: Array) -> None:
        self._commit("evaluations", source, _blob(point), _blob(record))

    def first_rng(self, rng: Any) -> Any:
        """A seed as it is; a generator in the state that the file's first one had, or the run would not repeat."""
        if not isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.RandomState):
            return rng
        bits = np.random.default_rng(rng).bit_generator
        name, state = type(bits).__name__, json.dumps(bits.state, default=np.ndarray.tolist).encode()
        if name not in self._generators:
            self._commit("generators", name, state)
        if self._generators.setdefault(name, state) == state:
            return rng
        bits = copy.deepcopy(bits)
        bits.state = json.loads(self._generators[name])
        return np.random.Generator(bits)

    def _open(self, identity: Mapping[str, Array]) -> None:
        """One transaction: a kill leaves an empty file or a whole one, and a refusal writes nothing."""
        self._db.execute("BEGIN EXCLUSIVE")
        if os.path.getsize(self.path) == 0:
            self._db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            for table in SCHEMA:
                self._db.execute(table)
            for name, value in identity.items():
                self._insert("problem", name, _blob(value))
        else:
            self._check_format()
            self._check_problem(identity)
            self._generators = dict(self._rows("generators", "name, state"))
            for source, point, record in self._rows("evaluations", "source, point, record"):
                self._records[source, key_of(_array(point))] = _array(record)
        self._db.execute(f"PRAGMA user_version = {VERSION}")  # also finds a read-only file before any evaluation
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        self._db.execute("COMMIT")

    def _check_format(self) -> None:
        if self._pragma("application_id") != APPLICATION_ID:
            raise self._refusal("is not a checkpoint of bilevel_dfo, or is damaged")
        version = self._pragma("user_version")
        if version > VERSION:
            advice = "Upgrade bilevel_dfo, or give another path."
            raise self._refusal(f"has the newer format {version}; this release reads format {VERSION}", advice)
        whole = os.path.getsize(self.path) >= self._pragma("page_count") * self._pragma("page_size")
        if version < 1 or not whole or self._pragma("integrity_check(1)") != "ok":
            raise self._refusal("is damaged")

    def _check_problem(self, identity: Mapping[str, Array]) -> None:
        stored = dict(self._rows("problem", "name, value"))
        if stored.keys() != identity.keys():
            raise self._refusal("is damaged (its description of the problem is incomplete)")
        if different := [name for name, value in identity.items() if stored[name] != _blob(value)]:
            raise self._refusal(f"is from another problem: they differ in their {different[0]}")

    def _pragma(self, name: str) -> Any:
        return self._db.execute(f"PRAGMA {name}").fetchone()[0]

    def _rows(self, table: str, columns: str) -> Iterator[tuple]:
        # Fetched whole: a cursor that a traceback kept alive would keep the lock too.
        for name, *blobs, crc in self._db.execute(f"SELECT {columns}, crc FROM {table}").fetchall():
            typed = isinstance(name, str) and all(isinstance(blob, bytes) for blob in blobs)
            if not typed or crc != _crc(name, *blobs):
                raise self._refusal(f"is damaged (a row of the table {table} fails its checksum)")
            yield name, *blobs

    def _insert(self, table: str, name: str, *blobs: bytes) -> None:
        self._db.execute(f"INSERT INTO {table} VALUES (?, {'?, ' * len(blobs)}?)", (name, *blobs, _crc(name, *blobs)))

    def _commit(self, table: str, name: str, *blobs: bytes) -> None:
        """Any commit survives a kill. One that waits for the disk survives a power cut, but would slow cheap calls."""
        start = time.monotonic()
        flushes = self._flush_time <= FLUSH_SHARE * (start - self._opened + 1)
        try:
            if flushes != self._flushes:
                self._db.execute(f"PRAGMA synchronous = {'FULL' if flushes else 'OFF'}")
                self._flushes = flushes
            self._insert(table, name, *blobs)
        except sqlite3.Error as error:
            raise OSError(f"checkpoint '{self.path}' cannot be written: {error}.") from error
        if flushes:
            self._flush_time += time.monotonic() - start

    def _explained(self, error: Exception) -> Exception:
        code = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_").partition("_")[0]
        if code in ("BUSY", "LOCKED"):
            return self._refusal("is in use by another run", "Wait for that to end, or give another path.")
        if code in ("CANTOPEN", "READONLY", "PERM", "IOERR", "FULL"):
            return OSError(f"checkpoint '{self.path}' cannot be opened for writing: {error}.")
        return self._refusal(f"is damaged, or is not a checkpoint of bilevel_dfo ({error})")

    def _refusal(self, reason: str, advice: str = "Give another path, or remove the file to start anew.") -> ValueError:
        return ValueError(f"checkpoint '{self.path}' {reason}. It was left as it was. {advice}")


def _blob(array: Array) -> bytes:
    return np.asarray(array, dtype="<f8").tobytes()


def _array(blob: bytes) -> Array:
    return np.frombuffer(blob, dtype="<f8").astype(float)


def _crc(name: str, *blobs: bytes) -> int:
    return zlib.crc32(b"".join([name.encode(), *blobs]))
