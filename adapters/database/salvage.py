"""Reads what can still be read from a damaged SQLite file."""

import os
import shutil
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from adapters.database import files

PAGE_BYTES = 4096
ROWS_PER_READ = 256

Row = tuple[Any, ...]


def salvage(path: Path, migrations: Sequence[str]) -> sqlite3.Connection:
    """A database in memory, at the file's version, with its readable rows. Changes no file."""
    try:
        with TemporaryDirectory() as folder:
            copy = Path(shutil.copyfile(path, Path(folder, "copy")))
            with suppress(FileNotFoundError):
                shutil.copyfile(f"{path}-wal", f"{copy}-wal")
            # Half a page reads as wrong rows, and an empty file hides what its WAL holds.
            os.truncate(copy, max(1, copy.stat().st_size // PAGE_BYTES) * PAGE_BYTES)
            return _salvage(copy, "mode=ro", migrations)
    except OSError:
        return _salvage(path, "mode=ro&immutable=1", migrations)


def _salvage(path: Path, options: str, migrations: Sequence[str]) -> sqlite3.Connection:
    saved = files.connect(None)
    with suppress(*files.ERRORS), closing(files.connect(path, options)) as damaged:
        damaged.execute("PRAGMA writable_schema = ON")  # Accepts a file shorter than it claims.
        try:
            version = files.version_of(damaged)
        except files.DamageError:
            version = len(migrations)
        files.migrate(saved, migrations[:version])
        tables = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite_%'"
        for (table,) in saved.execute(tables).fetchall():
            _copy_table(damaged, saved, table)
    return saved


def _copy_table(damaged: sqlite3.Connection, saved: sqlite3.Connection, table: str) -> None:
    def names(where: str) -> list[str]:
        query = f"SELECT name FROM pragma_table_info(?) {where}"
        return [f'"{name}"' for (name,) in saved.execute(query, [table])]

    try:
        saved.execute(f'SELECT rowid FROM "{table}"')
        key = ["rowid"]
    except sqlite3.OperationalError:
        key = names("WHERE pk ORDER BY pk")
    columns = key + [name for name in names("") if name not in key]
    marks = ", ".join("?" * len(columns))
    insert = f'INSERT OR REPLACE INTO "{table}" ({", ".join(columns)}) VALUES ({marks})'
    for row in _Scan(damaged, table, key, columns).rows():
        # A lost page at the end of a long text reads as zeros.
        if not any(isinstance(value, str) and value.endswith("\0") for value in row):
            with suppress(sqlite3.IntegrityError):
                saved.execute(insert, row)


class _Scan:
    """Walks a table by its key from both ends and, by rowid, between damaged pages too."""

    def __init__(
        self, damaged: sqlite3.Connection, table: str, key: list[str], columns: list[str]
    ) -> None:
        self._damaged = damaged
        self._select = f'SELECT {", ".join(columns)} FROM "{table}"'
        self._key = key
        self._seen: set[Row] = set()

    def rows(self) -> Iterator[Row]:
        yield from self._walk(None, forward=False)
        start: Row | None = None
        while True:
            for row in self._walk(start, forward=True):
                start = row[: len(self._key)]
                yield row
            if self._key != ["rowid"] or not (island := self._beyond(start[0] if start else 0)):
                return
            start = island[:1]
            self._seen.add(start)
            yield island
            yield from self._walk(start, forward=False)

    def _beyond(self, rowid: int) -> Row | None:
        """A row not yet seen, found by ever longer jumps over the damage."""
        for power in range(62):
            with suppress(*files.ERRORS, OverflowError):
                for row in self._read((rowid + 2**power,), forward=True, limit=1):
                    if row[:1] not in self._seen:
                        return row
        return None

    def _walk(self, start: Row | None, *, forward: bool) -> Iterator[Row]:
        for limit in (ROWS_PER_READ, 1):  # A failed read returns nothing, so end row by row.
            with suppress(*files.ERRORS):
                while rows := self._read(start, forward=forward, limit=limit):
                    for row in rows:
                        if (start := row[: len(self._key)]) in self._seen:
                            return
                        self._seen.add(start)
                        yield row

    def _read(self, start: Row | None, *, forward: bool, limit: int) -> list[Row]:
        sign, direction = (">", "ASC") if forward else ("<", "DESC")
        marks = ", ".join("?" * len(self._key))
        where = f"WHERE ({', '.join(self._key)}) {sign} ({marks})" if start else ""
        order = ", ".join(f"{column} {direction}" for column in self._key)
        query = f"{self._select} {where} ORDER BY {order} LIMIT {limit}"
        return self._damaged.execute(query, start or ()).fetchall()
