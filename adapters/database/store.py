"""The database works on its file or, while the disk fails, on a copy in memory.

On the copy, writes also join a bounded backlog. Later writes try the disk again, and the backlog
goes into the file in one transaction; where the file is gone or set aside, the copy replaces it.
"""

import logging
import os
import sqlite3
import sys
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from adapters.database import files
from adapters.database.salvage import salvage
from tieline_core.errors import InputError

log = logging.getLogger(__name__)

BACKLOG_BYTES = 16 * 2**20
QUICK_RETRY_S = 0.05
RETRY_PAUSE_FACTOR = 50
"""A retry slower than `QUICK_RETRY_S` is followed by a pause this many times as long."""

Parameters = Sequence[Any] | Mapping[str, Any]
Statement = tuple[str, Parameters]


class Database:
    """Thread-safe. A faulty statement raises `sqlite3.Error`; a faulty disk or file never raises.

    Each migration is an SQL script, and the file's version is the number applied. With no `path`
    the database is in memory. With `read_only` it changes no file, and may run beside the daemon.
    """

    def __init__(
        self, path: Path | None, migrations: Sequence[str], *, read_only: bool = False
    ) -> None:
        self._path = path
        self._migrations = migrations
        self._read_only = read_only
        self._lock = threading.Lock()
        self._connection = files.connect(None)
        self._on_disk = False
        self._replaces_file = False
        self._backlog: list[list[Statement]] = []
        self._backlog_bytes = 0
        self._retry_at = 0.0
        self._lost_writes = 0
        self._fault: str | None = None
        self._aside: Path | None = None
        if path is None:
            files.migrate(self._connection, migrations)
            return
        try:
            self._open(path)
        except files.ERRORS as error:
            self._leave_disk(error)
        self._return_to_disk()

    @property
    def problem(self) -> str | None:
        """Words for an alarm. Damage is reported until a restart, or its file is taken away."""
        if self._fault:
            lost = "; memory is full too, and new data is being lost" if self._lost_writes else ""
            return self._fault + lost
        if self._aside and os.access(self._aside, os.F_OK):
            return f"the database was damaged; readable rows were kept, and it is now {self._aside}"
        return None

    def query(self, sql: str, params: Parameters = ()) -> list[tuple[Any, ...]]:
        with self._lock:
            try:
                return self._connection.execute(sql, params).fetchall()
            except files.ERRORS as error:
                if not self._on_disk:
                    raise
                self._leave_disk(error)
            self._return_to_disk()
            return self._connection.execute(sql, params).fetchall()

    def write(self, statements: Iterable[Statement], *, expendable: bool = False) -> bool:
        """One transaction. False means that it is not on the disk, though `query` sees it.

        With a full backlog it is dropped. `expendable` writes (telemetry) are dropped from half
        full, which keeps room for awards and meter readings. An empty write just tries the disk.
        """
        if self._read_only:
            raise sqlite3.OperationalError("the database was opened read-only")
        batch = list(statements)
        with self._lock:
            if self._on_disk and self._path:
                try:
                    self._path.stat()  # SQLite would go on writing to a deleted file.
                    _commit(self._connection, batch)
                    return True
                except files.ERRORS as error:
                    self._leave_disk(error)
            if self._path is None:
                _commit(self._connection, batch)
                return True
            size_bytes = sum(map(_size_bytes, batch))
            if self._backlog_bytes + size_bytes > BACKLOG_BYTES / (2 if expendable else 1):
                self._return_to_disk()
                if not self._on_disk:
                    self._lost_writes += 1
                    return False
            _commit(self._connection, batch)
            if batch and not self._on_disk:
                self._backlog.append(batch)
                self._backlog_bytes += size_bytes
            self._return_to_disk()
            return self._on_disk

    def close(self) -> None:
        with self._lock:
            self._retry_at = 0.0
            self._return_to_disk()
            if self._backlog:
                log.error("%d writes never reached %s", len(self._backlog), self._path)
            self._connection.close()
            self._path = None

    def _open(self, path: Path) -> None:
        reader = files.open_to_read(path)
        self._use(reader, on_disk=True)
        version = self._check_version(reader)
        if not self._read_only:
            files.verify(reader, path)
            self._use(files.open_to_write(path), on_disk=True)
        elif version < len(self._migrations):
            self._use(files.copy_to_memory(reader), on_disk=False)
        files.migrate(self._connection, self._migrations)

    def _check_version(self, connection: sqlite3.Connection) -> int:
        if (version := files.version_of(connection)) > len(self._migrations):
            connection.close()
            raise InputError(
                f"was written by a newer Tieline (version {version} of the database; this one "
                f"knows {len(self._migrations)}); upgrade Tieline, or move the file away",
                self._path,
            )
        return version

    def _leave_disk(self, error: Exception) -> None:
        """Go on in memory with all that can be read, unless the error is the caller's own."""
        if self._path is None or not files.is_fault(error):
            raise error
        copy = None
        damaged = files.is_damage(error)
        if self._on_disk and not damaged:
            try:
                copy = files.copy_to_memory(self._connection)
            except files.ERRORS as second_error:
                damaged = files.is_damage(second_error)
        copy = copy or salvage(self._path, self._migrations)
        files.migrate(copy, self._migrations)
        self._replaces_file = damaged or isinstance(error, FileNotFoundError)
        if self._read_only and isinstance(error, FileNotFoundError):
            self._fault = f"there is no {self._path}: the daemon has not run yet"
        elif self._read_only:
            self._fault = f"cannot read all of {self._path}: {_reason(error)}"
        elif damaged:
            log.error("%s is damaged: %s", self._path, error)
            self._set_aside(self._path)  # Before closing, which would fold the WAL into the file.
        self._use(copy, on_disk=False)

    def _set_aside(self, path: Path) -> None:
        try:
            self._aside = files.set_aside(path)
        except OSError as error:
            log.error("%s cannot be set aside yet: %s", path, _reason(error))

    def _return_to_disk(self) -> None:
        started = time.monotonic()
        if self._on_disk or self._read_only or self._path is None or started < self._retry_at:
            return
        try:
            self._use(self._catch_up(self._path), on_disk=True)
        except (InputError, *files.ERRORS) as error:
            self._replaces_file |= files.is_damage(error)
            if not self._fault:
                log.error("cannot write %s: %s", self._path, _reason(error))
            self._fault = f"cannot write {self._path} ({_reason(error)}); data is held in memory"
            if (spent_s := time.monotonic() - started) > QUICK_RETRY_S:
                self._retry_at = started + RETRY_PAUSE_FACTOR * spent_s
            return
        if self._fault:
            log.warning("%s is written again; %d writes were lost", self._path, self._lost_writes)
        self._fault = None
        self._backlog, self._backlog_bytes, self._lost_writes = [], 0, 0

    def _catch_up(self, path: Path) -> sqlite3.Connection:
        if self._replaces_file or not path.exists():
            self._aside = files.set_aside(path) or self._aside
            files.create(path, self._connection)
            self._replaces_file = False
            self._backlog, self._backlog_bytes = [], 0
        with closing(files.open_to_read(path)) as reader:
            version = max(self._check_version(reader), len(self._migrations))
        with files.closed_on_error(files.open_to_write(path)) as disk:
            files.migrate(disk, self._migrations)
            with disk:
                disk.execute("BEGIN IMMEDIATE")
                disk.execute(f"PRAGMA user_version = {version}")  # Proves that it takes a write.
                for batch in self._backlog:
                    _replay(disk, batch)
        return disk

    def _use(self, connection: sqlite3.Connection, *, on_disk: bool) -> None:
        self._connection.close()
        self._connection, self._on_disk = connection, on_disk


def _commit(connection: sqlite3.Connection, batch: list[Statement]) -> None:
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        for sql, params in batch:
            connection.execute(sql, params)


def _replay(disk: sqlite3.Connection, batch: list[Statement]) -> None:
    """A write can clash with rows that were unreadable when it was made; the stored rows win."""
    disk.execute("SAVEPOINT batch")
    try:
        for sql, params in batch:
            disk.execute(sql, params)
    except sqlite3.IntegrityError as error:
        log.error("a write held in memory clashes with the file: %s", error)
        disk.execute("ROLLBACK TO batch")
    disk.execute("RELEASE batch")


def _size_bytes(statement: Statement) -> int:
    sql, params = statement
    values = params.values() if isinstance(params, Mapping) else params
    return sum(map(sys.getsizeof, (statement, sql, params, *values)))


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
