"""The SQLite file that stores each evaluation. docs/long-runs.md states the format, which later releases must read."""

from __future__ import annotations

import os
import shutil
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from itertools import count
from pathlib import Path

from ..._input.settings import warn
from ..._linalg import Array
from .identity import difference
from .rows import Row, carve, checksum, sound_row, to_blob
from .run_lock import RunLock

APPLICATION_ID = b"BDFO"
VERSION = 1
APPLICATION_ID_AT, VERSION_AT = slice(68, 72), slice(60, 64)  # in the file's header, for when SQLite cannot read it
TABLES = {  # the text column, then the blobs. The first files of format 1 have no table of solutions
    "problem": ("name", "value"),
    "generators": ("name", "state"),
    "evaluations": ("source", "point", "record"),
    "solutions": ("kind", "value"),
}
START, BEST, ASIDE = "start", "best", "aside"  # the kinds of rows in the table of solutions
NO_DAMAGE = ("BUSY", "LOCKED", "CANTOPEN", "PERM", "IOERR", "FULL", "NOMEM")  # SQLite's errors with other causes
FLUSH_SHARE = 0.1  # of the run's time may go to waiting for the disk
PIECE = 256  # rows that are read at once; each may hold a long answer
BRIEF_WAIT, LAST_WAIT = 2.0, 30.0  # seconds for a reader to let go: during the run, and at its end


class Checkpoint:
    """Holds the run's lock until it is closed. The file itself is locked only for each write, so it can be read."""

    def __init__(self, path: str | os.PathLike, identity: Mapping[str, Array]) -> None:
        self.path = os.path.abspath(os.path.expanduser(os.fsdecode(path)))  # never a special name, like ":memory:"
        self._identity = {name: to_blob(value) for name, value in identity.items()}
        self._unwritten: list[tuple[str, Row]] = []
        self._opened, self._flush_time, self._flushes = time.monotonic(), 0.0, True
        self._has_warned = False
        if os.path.isdir(self.path):
            raise IsADirectoryError(f"checkpoint '{self.path}' is a directory; give the path of a file.")
        if not os.path.isdir(os.path.dirname(self.path)):
            raise FileNotFoundError(f"checkpoint '{self.path}' is in a directory that does not exist.")
        self._file = os.path.realpath(self.path)
        try:
            with ExitStack() as stack:
                lock = stack.enter_context(closing(RunLock(f"{self._file}-lock")))
                self._open(stack)
                lock.is_ours, self._resources = True, stack.pop_all()
        except (sqlite3.Error, OSError) as error:
            raise self._explained(error) from error

    def close(self) -> None:
        with self._resources:
            if self._unwritten and not self._flush(LAST_WAIT):
                warn(f"checkpoint '{self.path}' lacks its last {len(self._unwritten)} rows: a reader kept it locked.")
            with suppress(sqlite3.Error):
                self._db.execute("PRAGMA journal_mode = DELETE")  # removes the journal

    def rows(self, table: str) -> Iterator[Row]:
        """Those that are sound."""
        return filter(None, self._read(table))

    def last_number(self, table: str) -> int:
        return self._db.execute(f"SELECT max(rowid) FROM {table}").fetchall()[0][0] or 0

    def add(self, table: str, name: str, *blobs: bytes, number: int = 0) -> None:
        """While another program holds the file, rows wait in memory. Number 0 is the next one."""
        is_held = bool(self._unwritten)
        self._unwritten.append((table, Row(number, name, blobs)))
        if not self._flush(0.0 if is_held else BRIEF_WAIT) and not self._has_warned:
            self._has_warned = True
            warn(f"checkpoint '{self.path}' is locked by a reader. New values are stored when that lets go.")

    def _flush(self, patience: float) -> bool:
        """Any commit survives a kill. One that waits for the disk survives a power cut, but would slow cheap calls."""
        start = time.monotonic()
        flushes = self._flush_time <= FLUSH_SHARE * (start - self._opened + 1)
        try:
            self._db.execute(f"PRAGMA busy_timeout = {int(1000 * patience)}")
            if flushes != self._flushes:
                self._db.execute(f"PRAGMA synchronous = {'FULL' if flushes else 'OFF'}")
                self._flushes = flushes
            with self._db:
                self._db.execute("BEGIN EXCLUSIVE")
                for table, row in self._unwritten:
                    _insert(self._db, table, row)
        except sqlite3.Error as error:
            if _code(error) == "BUSY":
                return False
            self._unwritten.clear()
            raise OSError(f"checkpoint '{self.path}' cannot be written: {error}.") from error
        self._unwritten.clear()
        if flushes:
            self._flush_time += time.monotonic() - start
        return True

    def _open(self, stack: ExitStack) -> None:
        """One transaction: a kill leaves an empty file or a whole one, and a refusal writes nothing."""
        self._db = sqlite3.connect(self._file, timeout=BRIEF_WAIT, isolation_level=None, check_same_thread=False)
        stack.callback(self._db.close)
        self._db.text_factory = bytes  # a damaged name is no UTF-8
        try:
            self._db.execute("BEGIN IMMEDIATE")
            skipped = self._check() if os.path.getsize(self._file) else None
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if _code(error) in NO_DAMAGE or not os.access(self._file, os.W_OK):
                raise
            self._db.close()
            self._rebuild()
            self._open(stack)
            return
        self._create(self._db, is_new=skipped is None)  # also finds a read-only file before any evaluation
        self._db.execute("COMMIT")
        self._db.execute("PRAGMA journal_mode = PERSIST").fetchall()  # spares each write the making of a file
        if skipped:
            warn(f"checkpoint '{self.path}' is damaged: {skipped} of its rows fail their checksum, and are skipped.")

    def _create(self, db: sqlite3.Connection, is_new: bool) -> None:
        db.execute(f"PRAGMA application_id = {int.from_bytes(APPLICATION_ID)}")
        db.execute(f"PRAGMA user_version = {VERSION}")
        for table, (text, *blobs) in TABLES.items():
            columns = [f"{text} TEXT", *(f"{blob} BLOB" for blob in blobs), "crc INTEGER"]
            db.execute(f"CREATE TABLE IF NOT EXISTS {table} ({' NOT NULL, '.join(columns)} NOT NULL)")
        for name, value in self._identity.items() if is_new else ():
            _insert(db, "problem", Row(0, name, (value,)))

    def _check(self) -> int:
        """The number of damaged rows. Damage to the file's structure raises `sqlite3.Error`."""
        mark, version, pages, page_size = (
            self._db.execute(f"PRAGMA {name}").fetchall()[0][0]
            for name in ("application_id", "user_version", "page_count", "page_size")
        )
        if (mark ^ int.from_bytes(APPLICATION_ID)).bit_count() > 1:
            raise self._refusal("is not a checkpoint of bilevel_dfo, or is damaged")
        self._check_version(version)
        is_whole = mark == int.from_bytes(APPLICATION_ID) and os.path.getsize(self._file) >= pages * page_size
        if version < 1 or not is_whole or self._db.execute("PRAGMA integrity_check(1)").fetchall() != [(b"ok",)]:
            raise sqlite3.DatabaseError
        has_solutions = self._db.execute("PRAGMA table_info(solutions)").fetchall()
        tables = [name for name in TABLES if name != "solutions" or has_solutions]
        damaged = {table: sum(row is None for row in self._read(table)) for table in tables}
        self._check_problem(list(self.rows("problem")), may_lack=damaged["problem"] > 0)
        return sum(damaged.values())

    def _check_version(self, version: int) -> None:
        if version > VERSION:
            advice = "Upgrade bilevel_dfo, or give another path."
            raise self._refusal(f"has the newer format {version}; this release reads format {VERSION}", advice)

    def _check_problem(self, rows: list[Row], may_lack: bool) -> None:
        if different := difference({row.name: row.blobs[0] for row in rows}, self._identity, may_lack):
            raise self._refusal(f"is from another problem: they differ in their {different}")

    def _rebuild(self) -> None:
        """Put a new file with the sound rows in the place of one that SQLite cannot be trusted to write to."""
        data = Path(self._file).read_bytes()
        tables: dict[str, list[Row]] = {table: [] for table in TABLES}
        for row in carve(data):
            tables[_table_of(row)].append(row)
        if not any(tables.values()):
            raise self._refusal("is not a checkpoint of bilevel_dfo, or is damaged beyond use")
        if data[APPLICATION_ID_AT] == APPLICATION_ID:  # so the header is likely to be sound
            self._check_version(int.from_bytes(data[VERSION_AT], signed=True))
        described = tables.pop("problem")
        self._check_problem(described, may_lack=True)
        new, kept = _free_name(f"{self._file}.new"), _free_name(f"{self._file}.damaged")
        try:
            with closing(sqlite3.connect(new, isolation_level=None)) as db, db:
                db.execute("BEGIN")
                self._create(db, is_new=True)
                for table, rows in tables.items():
                    numbered = {row.number: row for row in rows}  # damage may have given two rows one number
                    others = [row._replace(number=0) for row in rows if numbered[row.number] is not row]
                    for row in [*numbered.values(), *others]:
                        _insert(db, table, row)
            shutil.copy2(self._file, kept)
            shutil.copymode(self._file, new)
            os.replace(new, self._file)
        finally:
            Path(new).unlink(missing_ok=True)
        doubt = " Its description of the problem could not all be checked." * (len(described) < len(self._identity))
        warn(
            f"checkpoint '{self.path}' is damaged. It was rebuilt from its {len(tables['evaluations'])} sound "
            f"evaluations, and the damaged file is kept as '{kept}'.{doubt}"
        )

    def _read(self, table: str) -> Iterator[Row | None]:
        """In whole pieces: a cursor that a traceback kept alive would keep a lock too."""
        query = f"SELECT rowid, {', '.join(TABLES[table])}, crc FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT ?"
        last = -(2**63)
        while piece := self._db.execute(query, (last, PIECE)).fetchall():
            yield from (sound_row(*columns) for columns in piece)
            last = piece[-1][0]

    def _explained(self, error: Exception) -> Exception:
        if isinstance(error, BlockingIOError) or _code(error) in ("BUSY", "LOCKED"):
            return self._refusal("is in use by another run or program", "Wait for that to end, or give another path.")
        return OSError(f"checkpoint '{self.path}' cannot be opened for writing: {error}.")

    def _refusal(self, reason: str, advice: str = "Give another path, or remove the file to start anew.") -> ValueError:
        return ValueError(f"checkpoint '{self.path}' {reason}. It was left as it was. {advice}")


def _insert(db: sqlite3.Connection, table: str, row: Row) -> None:
    """A row that is there already is left alone: Ctrl-C may have come right after its commit."""
    values = (row.number or None, row.name, *row.blobs, checksum(row.name.encode(), *row.blobs))
    db.execute(
        f"INSERT OR IGNORE INTO {table} (rowid, {', '.join(TABLES[table])}, crc) VALUES (?{', ?' * (len(values) - 1)})",
        values,
    )


def _table_of(row: Row) -> str:
    if len(row.blobs) == 2:
        return "evaluations"
    if row.name in (START, BEST, ASIDE):
        return "solutions"
    return "generators" if row.blobs[0].startswith(b'{"') and row.blobs[0].endswith(b"}") else "problem"


def _free_name(path: str) -> str:
    return next(name for n in count(1) if not os.path.exists(name := f"{path}-{n}" if n > 1 else path))


def _code(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_").partition("_")[0]
