import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from pso_coordinator.billing.reports import BillingPeriod
from pso_coordinator.billing.statements import Billing
from pso_coordinator.runtime import store as store_module
from pso_coordinator.runtime.store import FILE_NAME, MIGRATIONS, Store
from pso_coordinator.web.dayview import day_view
from tests.pso_coordinator.room import LONG_DAY, Room
from tieline_core.messages import MeterReading
from tieline_core.timekeeping import Now

FORMAT_1 = Path(__file__).parents[2] / "releases/a00b367/coordinator.state"
ALL_DAYS = BillingPeriod.of(None, None)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FORMAT_1, tmp_path / "state")


def contents(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as file:
        names = file.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        tables = {name: file.execute(f"SELECT * FROM {name}").fetchall() for (name,) in names}
        return file.execute("PRAGMA user_version").fetchone()[0], tables


def prices(store, key):
    return store.commitments(store.billing_day(key)).balancing_price_per_mwh


def test_a_file_of_format_1_opens_whole_and_takes_balancing_prices(folder):
    version, before = contents(folder)
    Store(folder).close()
    assert version == 1
    added = {"balancing_prices": [], "connection_readings": [], "connection_days": []}
    added["readings"] = [(*row, None, 0) for row in before["readings"]]
    added["ledger"] = [(*row, None) for row in before["ledger"]]
    assert contents(folder) == (len(MIGRATIONS), before | added)
    with closing(Store(folder)) as store:
        day = store.billing_day(store.billing_days()[0])
        store.keep_balancing_price(day.grid.start, 71.5)
    with closing(Store(folder)) as store:
        assert (day.settlement, prices(store, day.key)[0]) == ("awarded", 71.5)


def test_a_file_of_format_1_can_be_read_without_changing_it(folder):
    before = (folder / FILE_NAME).read_bytes()
    with closing(Store(folder, read_only=True)) as store:
        key = store.billing_days()[0]
        assert np.isnan(prices(store, key)).all()
        assert day_view(store, key)["market"] == key
        assert store.statements(*ALL_DAYS)
        assert store.database.problem is None
    assert (folder / FILE_NAME).read_bytes() == before


def test_settling_a_released_day_again_revises_no_final_statement(folder):
    with closing(Store(folder)) as store:
        before = store.statements(*ALL_DAYS)
        day = store.billing_day(before[-1][1].market)
        store.database.write([("UPDATE days SET news = 1", ())])
        now = Now(day.grid.end + timedelta(hours=1), 0.0)
        assert Billing(store).settle_due(now)
        for (_, new), (_, old) in zip(store.statements(*ALL_DAYS), before, strict=True):
            assert new == old or (old.provisional and abs(new.total_cents - old.total_cents) == 1)
    assert {statement.saving_cents for _, statement in before} == {None}


def test_a_later_price_for_a_step_replaces_the_first():
    room = Room()
    room.trade(LONG_DAY)
    grid = room.terms(LONG_DAY).grid
    for step, price in [(-1, 1.0), (0, 70.0), (0, 72.0), (1, np.nan), (24, -5.0), (25, 2.0)]:
        room.store.keep_balancing_price(grid.start_of(step), price)
    np.testing.assert_array_equal(prices(room.store, grid.label), [72, *[np.nan] * 23, -5])


def test_prices_and_the_connections_rows_are_pruned_with_the_readings(monkeypatch):
    monkeypatch.setattr(store_module, "DAYS_KEPT", 2)
    room = Room()
    room.connection = {"import_kw": 500}
    for day in (LONG_DAY + timedelta(days=count) for count in range(4)):
        room.trade(day)
        room.meter("mill", day, steps=1)
        start = room.terms(day).grid.start
        room.store.keep_balancing_price(start, 70.0)
        room.store.keep_connection_reading(MeterReading(start=start, minutes=60, energy_kwh=1.0))
        room.store.database.write([("UPDATE days SET news = 0", ())])
    kept = room.store.database.query("SELECT start_s FROM balancing_prices")
    assert len(kept) == 2
    assert kept == room.store.database.query("SELECT start_s FROM readings")
    assert kept == room.store.database.query("SELECT start_s FROM connection_readings")
    days = room.store.database.query("SELECT market FROM connection_days ORDER BY 1")
    assert [key for (key,) in days] == room.store.billing_days() == ["2025-10-28", "2025-10-29"]
