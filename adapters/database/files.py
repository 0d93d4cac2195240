"""Opens, creates, migrates and sets aside SQLite files."""

import itertools
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

LOCK_TIMEOUT_S = 2.0
LARGEST_IDLE_WAL_BYTES = 4 * 2**20
HIGHEST_CREDIBLE_VERSION = 200

ERRORS = (sqlite3.Error, OSError, UnicodeDecodeError)
"""All that a bad disk or file can raise. SQLite's messages quote a damaged schema's bytes."""

_DAMAGE = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB}
_DISK_FAULTS = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_PROTOCOL,
    sqlite3.SQLITE_READONLY,
}


class DamageError(sqlite3.DatabaseError):
    """Damage that SQLite reports as a result, or not at all."""


def is_damage(error: Exception) -> bool:
    return (
        isinstance(error, DamageError | UnicodeDecodeError)
        or _code(error) in _DAMAGE
        or str(error).startswith(("Could not decode", "unsupported file format"))
    )


def is_fault(error: Exception) -> bool:
    """The file or the disk is to blame, rather than the statement."""
    return is_damage(error) or isinstance(error, OSError) or _code(error) in _DISK_FAULTS


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def connect(path: Path | None, options: str = "") -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?{options}" if path else ":memory:"
    return sqlite3.connect(
        uri, timeout=LOCK_TIMEOUT_S, isolation_level=None, check_same_thread=False, uri=True
    )


def open_to_write(path: Path) -> sqlite3.Connection:
    with closed_on_error(connect(path, "mode=rw")) as connection:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA cache_size = -256")  # kB; the kernel caches the file anyway.
        connection.execute(f"PRAGMA journal_size_limit = {LARGEST_IDLE_WAL_BYTES}")
    return connection


def open_to_read(path: Path) -> sqlite3.Connection:
    """Changes neither the file nor its WAL, and works on a full or read-only disk."""
    if path.stat().st_size == 0:  # SQLite would take it for a new database, and delete the WAL.
        raise DamageError("the file is empty")
    try:
        return _probed(connect(path, "mode=ro"))
    except sqlite3.Error as error:
        if is_damage(error) or _code(error) == sqlite3.SQLITE_BUSY:
            raise
    if not _beside(path, "-wal").exists():
        return _probed(connect(path, "mode=ro&immutable=1"))
    # There is no room for the WAL's shared index; a connection that takes no locks keeps its own.
    connection = connect(path, "mode=ro&vfs=unix-none")
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    return _probed(connection)


def _probed(connection: sqlite3.Connection) -> sqlite3.Connection:
    with closed_on_error(connection):
        version_of(connection)
    return connection


def verify(connection: sqlite3.Connection, path: Path) -> None:
    if path.stat().st_size % connection.execute("PRAGMA page_size").fetchone()[0]:
        raise DamageError("the file is cut short")
    if connection.execute("PRAGMA quick_check(1)").fetchall() != [("ok",)]:
        raise DamageError("it fails SQLite's check")


def version_of(connection: sqlite3.Connection) -> int:
    version = int(connection.execute("PRAGMA user_version").fetchone()[0])
    if not 0 <= version <= HIGHEST_CREDIBLE_VERSION:
        raise DamageError(f"its version reads {version}")
    return version


def migrate(connection: sqlite3.Connection, migrations: Sequence[str]) -> None:
    for version in range(version_of(connection), len(migrations)):
        with connection:
            connection.executescript(
                f"BEGIN IMMEDIATE;\n{migrations[version]}\n;"
                f"PRAGMA user_version = {version + 1}; COMMIT"
            )


def create(path: Path, content: sqlite3.Connection) -> None:
    """The file appears whole or not at all, so an empty one is always a damaged one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _beside(path, ".new")
    try:
        draft.unlink(missing_ok=True)
        with closing(connect(draft)) as connection:
            content.backup(connection)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def set_aside(path: Path) -> Path | None:
    """Rename the file and its WAL, if either exists. Numbered, since the clock may be wrong too."""
    suffixes = [suffix for suffix in ("", "-wal") if _beside(path, suffix).exists()]
    names = (_beside(path, f".damaged-{number}") for number in itertools.count(1))
    aside = next(name for name in names if not (name.exists() or _beside(name, "-wal").exists()))
    for suffix in suffixes:
        _beside(path, suffix).rename(_beside(aside, suffix))
    _beside(path, "-shm").unlink(missing_ok=True)
    return aside if suffixes else None


def copy_to_memory(connection: sqlite3.Connection) -> sqlite3.Connection:
    with closed_on_error(connect(None)) as copy:
        connection.backup(copy)
    return copy


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


@contextmanager
def closed_on_error(connection: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    try:
        yield connection
    except BaseException:
        connection.close()
        raise
