from contextlib import closing
from datetime import timedelta

from adapters.database import Database
from edge_mgo.market.schedules import Schedule
from edge_mgo.planning.start import Start
from edge_mgo.records import store as module
from edge_mgo.records.store import Store
from edge_mgo.records.telemetry import POWER, Sample
from tests import small
from tieline_core.messages import MeterReading, Receipt

PROBLEM = small.case().problems[1]
PLAN = small.plan_for(PROBLEM)


def schedule(market):
    made = small.START - timedelta(hours=1)
    return Schedule(market=market, run=1, made=made, start=Start(), plan=PLAN)


def test_retention_bounds_all_but_the_readings_that_the_coordinator_lacks(monkeypatch):
    monkeypatch.setattr(module, "TELEMETRY_DAYS", 1)
    monkeypatch.setattr(module, "DELIVERED_READINGS", 5)
    store, starts = Store(None), [small.START + timedelta(hours=hour) for hour in range(20)]
    store.keep(Sample(300 * n, name, POWER, 1.0) for n in range(400) for name in ("load", "tie"))
    store.keep(MeterReading(start=start, minutes=60, energy_kwh=1) for start in starts)
    store.keep([Receipt.at(small.START, market="", starts=starts[3:])])
    for day in range(module.PLAN_DAYS + 3):
        store.keep([schedule(f"{day:03}")])

    assert len(store.telemetry("load", POWER)) == 288
    assert [reading.start for reading in store.undelivered()] == starts[:3]
    assert store.database.query("SELECT count(*) FROM readings") == [(8,)]
    assert (store.schedule("002"), store.schedule("003").market) == (None, "003")


def test_history_gives_the_forecaster_what_was_measured_and_what_was_forecast():
    store = Store(None)
    store.keep([schedule("today"), Sample(int(small.START.timestamp()), "load", POWER, 255.0)])
    past = store.pasts(PROBLEM.plant, small.START)["load"]
    assert past.measured.values.tolist() == [255]
    assert past.issued.on(PLAN.grid).tolist() == [260, 300, 340, 280]


def test_a_store_of_format_1_is_migrated_and_keeps_the_doubt_of_a_reading(tmp_path):
    with closing(Database(tmp_path / module.FILE_NAME, module.MIGRATIONS[:1])) as old:
        old.write([("INSERT INTO readings VALUES (0, 60, 1.5, 'measured', 0)", ())])
    doubted = MeterReading(
        start=small.START, minutes=60, energy_kwh=2.0, quality="estimated", doubt="frozen"
    )
    with closing(Store(tmp_path)) as store:
        store.keep([doubted])
    with closing(Store(tmp_path)) as store:
        first, second = store.undelivered()
    assert (first.energy_kwh, first.doubt, second) == (1.5, None, doubted)
