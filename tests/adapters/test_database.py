import multiprocessing
import os
import resource
import shutil
import sqlite3
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from adapters.database import Database, store
from tieline_core.errors import InputError

MIGRATIONS = [
    "CREATE TABLE awards (day TEXT PRIMARY KEY, body TEXT NOT NULL) WITHOUT ROWID;"
    "CREATE TABLE readings (at INTEGER PRIMARY KEY, note TEXT NOT NULL)",
    "ALTER TABLE readings ADD COLUMN sent INTEGER NOT NULL DEFAULT 0",
]
AWARD = ("INSERT INTO awards VALUES (?, ?)", ("2026-06-15", "buy"))


def reading(at, size=200):
    return "INSERT INTO readings (at, note) VALUES (?, ?)", (at, str(at).ljust(size, "x"))


def stamps(database):
    return [at for (at,) in database.query("SELECT at FROM readings ORDER BY at")]


def opened(path, migrations=MIGRATIONS, **options):
    return closing(Database(path, migrations, **options))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state 100%?" / "site.db"


@pytest.fixture
def filled(path):
    with opened(path) as database:
        assert database.write([AWARD, *map(reading, range(2000))])
    return path


@pytest.fixture
def killed(path, tmp_path):
    """The files as a killed daemon leaves them, with the newest rows only in the WAL."""
    with opened(path) as database:
        database.write([AWARD, reading(1)])
        return shutil.copytree(path.parent, tmp_path / "killed") / path.name


def test_a_first_start_is_no_alarm(tmp_path):
    Database(tmp_path / "site.db", MIGRATIONS, read_only=True).close()
    assert not list(tmp_path.iterdir())
    with opened(tmp_path / "site.db") as database:
        assert database.problem is None
    assert [file.name for file in tmp_path.iterdir()] == ["site.db"]


def test_an_old_file_is_migrated_and_keeps_its_rows(path):
    with opened(path, MIGRATIONS[:1]) as database:
        assert database.write([reading(1)])
    with opened(path) as database:
        assert database.query("SELECT at, sent FROM readings") == [(1, 0)]
        assert database.query("PRAGMA journal_mode") == [("wal",)]
        assert database.problem is None


def test_a_failed_migration_leaves_nothing_half_done(filled):
    with pytest.raises(sqlite3.OperationalError):
        Database(filled, [*MIGRATIONS, "DELETE FROM awards; SELECT nonsense"])
    with opened(filled) as database:
        assert database.query("SELECT body FROM awards") == [("buy",)]


@pytest.mark.parametrize("read_only", [False, True])
def test_a_newer_file_is_refused_and_untouched(killed, read_only):
    both = [killed, killed.with_name("site.db-wal")]
    before = [file.read_bytes() for file in both]
    with pytest.raises(InputError, match="newer Tieline"):
        Database(killed, MIGRATIONS[:1], read_only=read_only)
    assert [file.read_bytes() for file in both] == before


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_faulty_statement_raises_and_undoes_its_transaction(path, in_memory):
    with opened(None if in_memory else path) as database:
        assert database.write([reading(1)])
        with pytest.raises(sqlite3.IntegrityError):
            database.write([reading(2), reading(1)])
        assert stamps(database) == [1]
        assert database.problem is None


def test_threads_share_it(path):
    with opened(path) as database, ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda at: database.write([reading(at)]), range(40)))
        assert stamps(database) == list(range(40))


def test_a_reader_follows_the_daemon(path):
    with opened(path) as daemon, opened(path, read_only=True) as reader:
        daemon.write([reading(1)])
        assert stamps(reader) == [1]
        with pytest.raises(sqlite3.OperationalError):
            reader.write([reading(2)])


def test_a_reader_creates_migrates_and_moves_nothing(path):
    with opened(path, read_only=True) as reader:
        assert stamps(reader) == []
        assert "has not run yet" in reader.problem
    assert not path.parent.exists()

    with opened(path, MIGRATIONS[:1]) as old:
        old.write(map(reading, range(500)))
    before = path.read_bytes()
    with opened(path, read_only=True) as reader:
        assert reader.query("SELECT count(*), sum(sent) FROM readings") == [(500, 0)]
    assert path.read_bytes() == before

    os.truncate(path, len(before) // 2)
    with opened(path, read_only=True) as reader:
        assert 100 < len(stamps(reader)) < 500
        assert "cannot read all" in reader.problem
    assert path.read_bytes() == before[: len(before) // 2]


@pytest.mark.parametrize(("share", "least_rows"), [(0, 0), (0.0001, 0), (0.5, 900), (0.999, 1950)])
def test_a_truncated_file_is_set_aside_and_salvaged(filled, share, least_rows):
    os.truncate(filled, int(filled.stat().st_size * share))
    damaged = filled.read_bytes()
    with opened(filled) as database:
        assert "site.db.damaged-1" in database.problem
        rows = database.query("SELECT at, note FROM readings")
        assert len(rows) >= least_rows
        assert rows == [reading(at)[1] for at in range(len(rows))]
        assert database.query("SELECT body FROM awards") == ([("buy",)] if least_rows else [])
        assert database.write([reading(5000)])
    assert filled.with_name("site.db.damaged-1").read_bytes() == damaged
    with opened(filled) as database:
        assert database.problem is None
        assert stamps(database) == [*range(len(rows)), 5000]


def test_an_emptied_file_keeps_its_wal_and_the_rows_in_it(killed):
    wal = killed.with_name("site.db-wal").read_bytes()
    os.truncate(killed, 0)
    with opened(killed) as database:
        assert database.query("SELECT body FROM awards") == [("buy",)]
    assert killed.with_name("site.db.damaged-1-wal").read_bytes() == wal


def test_damage_found_while_running_costs_only_the_damaged_pages(filled):
    with opened(filled) as database:
        database.write([reading(2000)])
        with filled.open("r+b") as file:
            for page in (20, 50, 80):
                file.seek(page * 4096)
                file.write(b"\xff" * 4096)
        assert 1930 < len(stamps(database)) < 2000
        assert stamps(database)[-1] == 2000
        assert database.write([reading(2001)])
        assert filled.with_name("site.db.damaged-1-wal").stat().st_size
        assert "damaged" in database.problem
        filled.with_name("site.db.damaged-1").unlink()
        assert database.problem is None


@pytest.mark.parametrize(
    ("offset", "least_rows"),
    [(0, 0), (44, 0), (60, 2000), (4000, 0)],
    ids=["signature", "format", "version", "schema"],
)
def test_a_garbled_first_page_is_damage_too(filled, offset, least_rows):
    with filled.open("r+b") as file:
        file.seek(offset)
        file.write(b"\x7f\xfe\x28\xfd")
    with opened(filled) as database:
        assert "damaged" in database.problem
        assert database.write([reading(5000)])
        assert len(stamps(database)) > least_rows


def test_a_second_damaged_file_does_not_replace_the_first(filled):
    for text in ("first", "second"):
        filled.write_text(text)
        Database(filled, MIGRATIONS).close()
    asides = sorted(filled.parent.glob("*.damaged-?"))
    assert [aside.read_text() for aside in asides] == ["first", "second"]


def test_a_file_deleted_while_running_is_written_anew(filled):
    with opened(filled) as database:
        shutil.rmtree(filled.parent)
        assert database.write([reading(2000)])
    with opened(filled) as database:
        assert stamps(database) == list(range(2001))


def test_a_folder_that_cannot_be_made_is_tried_again(path):
    path.parent.write_text("a file in the way")
    with opened(path) as database:
        assert not database.write([reading(1)])
        assert "cannot write" in database.problem
        path.parent.unlink()
    with opened(path) as database:
        assert stamps(database) == [1]


@contextmanager
def full_disk():
    """The kernel refuses this process any write to a file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def in_child(scenario, path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        child.submit(scenario, path).result()


def disk_fills_then_recovers(path):
    store.RETRY_PAUSE_FACTOR = 0
    database = Database(path, MIGRATIONS)
    with full_disk():
        assert not any(database.write([reading(at)]) for at in range(2000, 2010))
        assert stamps(database) == list(range(2010))
        assert "held in memory" in database.problem
    assert database.write([reading(2010)])
    assert database.problem is None


def test_writes_outlast_a_full_disk(filled):
    in_child(disk_fills_then_recovers, filled)
    with opened(filled) as database:
        assert stamps(database) == list(range(2011))
        assert database.problem is None


def starts_on_a_full_disk(path):
    with full_disk():
        database = Database(path, MIGRATIONS)
        assert database.query("SELECT body FROM awards") == [("buy",)]
        assert not database.write([reading(5000)])
    database.close()


@pytest.mark.parametrize("left", ["filled", "killed"])
def test_the_stored_award_is_read_on_a_full_disk(request, left):
    path = request.getfixturevalue(left)
    in_child(starts_on_a_full_disk, path)
    with opened(path) as database:
        assert {1, 5000} <= set(stamps(database))


def backlog_overflows(path):
    store.BACKLOG_BYTES = 100_000
    database = Database(path, MIGRATIONS)
    with full_disk():
        for at in range(20):
            database.write([reading(at, size=10_000)], expendable=True)
        assert stamps(database) == [0, 1, 2, 3]
        assert "being lost" in database.problem
        database.write([AWARD, reading(99, size=10_000)])
    database.close()


def test_the_backlog_is_bounded_and_keeps_room_for_awards(path):
    in_child(backlog_overflows, path)
    with opened(path) as database:
        assert stamps(database) == [0, 1, 2, 3, 99]
