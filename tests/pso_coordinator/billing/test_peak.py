from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from pso_coordinator.billing.month import Month
from pso_coordinator.billing.peak import Peak, month_peak, peak_shares
from pso_coordinator.billing.reports import Accounts, BillingPeriod
from pso_coordinator.billing.statements import RULES
from pso_coordinator.market.result import MarketResult, Participation
from tests.pso_coordinator.room import ZONE, Room, connection_of
from tieline_core.messages import MeterReading
from tieline_core.timegrid import TimeGrid
from tieline_core.timekeeping import Now

EVE, LAST, FIRST = date(2025, 10, 30), date(2025, 10, 31), date(2025, 11, 1)
OCTOBER = datetime(2025, 10, 15, tzinfo=UTC)


class Park(Room):
    """It is November. The peak costs 8 per kW, and a site takes 10 kW unless a test says more."""

    def __init__(self, settlement="metered", step_minutes=60, **connection):
        super().__init__(("mill", "farm", "shop"), step_minutes, settlement=settlement)
        self.connection = {"peak_per_kw": 8.0} | connection
        self.sign = dict.fromkeys(self.sign, 1)
        self.now = Now(datetime(2025, 11, 3, tzinfo=UTC), 0.0)

    def live(self, *days):
        for day in days:
            self.trade(day)
            for site in self.sign:
                self.meter(site, day, kw=10.0)
        return self

    def at(self, day, step):
        return self.terms(day).grid.start_of(step)

    def read(self, start, minutes=60, quality="measured", **kw):
        for site, power_kw in kw.items():
            kwh = power_kw * minutes / 60
            reading = MeterReading(start=start, minutes=minutes, energy_kwh=kwh, quality=quality)
            if site == "connection":
                self.store.keep_connection_reading(reading)
            else:
                self.store.keep_readings(site, [reading], overrule=True)

    def statements(self, day=LAST):
        self.coordinator.settle(self.now)
        return dict(self.store.statements(day.isoformat(), day.isoformat()))

    def peak_cents(self, day=LAST):
        return {site: each.peak_cents for site, each in self.statements(day).items()}

    def peak(self):
        return month_peak(self.store, OCTOBER, ZONE)


@pytest.mark.parametrize(
    ("before_kw", "net_kw", "expected"),
    [
        (0, None, [1800, 600, 0]),
        (200, None, [600, 200, 0]),
        (900, None, [0, 0, 0]),
        (0, [400, 0, 0], [0, 3200, 0]),
        (0, [0, 0, 30], [80, 80, 80]),
    ],
)
def test_shares_worked_by_hand(before_kw, net_kw, expected):
    tie_kw = np.array([[0, 300, -5], [250, 100, 0], [0, -100, 0]], float)
    shares = peak_shares(tie_kw, 8.0, before_kw, net_kw and np.array(net_kw, float))
    assert shares == pytest.approx(expected)


def test_a_month_with_no_import_or_no_step_costs_nothing():
    assert peak_shares(np.array([[5.0], [-9.0]]), 8.0, 0.0).tolist() == [0, 0]
    assert peak_shares(np.zeros((2, 0)), 8.0, 0.0).tolist() == [0, 0]


@pytest.mark.parametrize("rule", RULES)
def test_a_month_worked_by_hand(rule):
    """Of the peak of 300 kW, two thirds are billed. The shop's own peak is at another time."""
    with_charge, without = (Park(rule, peak_per_kw=k, peak_before_kw=100.0) for k in (8.0, 0.0))
    for park in (with_charge, without):
        park.live(EVE, LAST, FIRST)
        park.read(park.at(EVE, 18), mill=300, farm=100, shop=-100)
        park.read(park.at(LAST, 3), shop=150)
        park.read(park.at(FIRST, 0), mill=900)
    charged, plain = with_charge.statements(), without.statements()
    added = {
        site: [
            getattr(s, key) - getattr(plain[site], key)
            for key in ("total_cents", "grid_only_cents")
        ]
        for site, s in charged.items()
    }
    assert added == {"mill": [120000, 160000], "farm": [40000, 53333], "shop": [0, 80000]}
    assert with_charge.peak_cents() == {"mill": 120000, "farm": 40000, "shop": 0}
    assert (charged["mill"].provisional, charged["mill"].note) == (
        False,
        "the month's peak was 300.0 kW at 2025-10-30 18:00 CET, "
        "and the first 100.0 kW are not billed",
    )
    for day in (EVE, FIRST):
        assert with_charge.statements(day) == without.statements(day)
    ours, theirs = (
        Accounts.of(park.store, BillingPeriod.of("2025-10-31", "2025-10-31")).ledger[0]
        for park in (with_charge, without)
    )
    assert ours["peak_cents"] == ours["grid_cents"] - theirs["grid_cents"] == 160000
    assert ours["income_cents"] == theirs["income_cents"]


def test_the_last_day_waits_for_the_months_readings_and_follows_each_change():
    park = Park().live(EVE, LAST)
    park.read(park.at(EVE, 5), quality="estimated", mill=80)
    seen = [park.statements()["farm"]]
    for reading in ({"mill": 180}, {"connection": 205}, {"connection": 205}):
        park.read(park.at(EVE, 5), **reading)
        seen.append(park.statements()["farm"])
    assert [(s.revision, s.provisional, s.peak_cents) for s in seen] == [
        (1, True, 8000),
        (2, False, 8000),
        (3, False, 8200),
        (3, False, 8200),
    ]
    assert seen[0].note.startswith("the peak charge waits for the month's meter readings")


@pytest.mark.parametrize(
    ("meter_kw", "quality", "peak_kw"),
    [(225, "measured", 225), (330, "measured", 220), (215, "interpolated", 220)],
)
def test_the_connections_meter_sets_the_peak_only_if_it_is_sound(meter_kw, quality, peak_kw):
    park = Park().live(LAST)
    park.read(park.at(LAST, 5), mill=200, farm=10, shop=10)
    park.read(park.at(LAST, 5), quality=quality, connection=meter_kw)
    assert sum(park.peak_cents().values()) == 800 * peak_kw


def test_a_reading_of_another_month_leaves_the_last_day_settled():
    september = date(2025, 9, 29)
    park = Park().live(september, LAST, FIRST)
    park.statements()
    for day in (september, FIRST):
        park.read(park.at(day, 0), mill=500, connection=500)
    assert list(park.store.unsettled(park.now.wall)) == ["2025-09-29", "2025-11-01"]


def test_a_day_that_is_stored_late_counts():
    park = Park().live(LAST)
    for site in park.sign:
        park.meter(site, EVE, kw=50.0)
    assert park.peak_cents()["mill"] == 8000
    park.trade(EVE)
    assert park.peak_cents()["mill"] == 40000


def test_a_site_that_has_left_pays_its_part_of_the_peak():
    park = Park().live(EVE)
    park.read(park.at(EVE, 5), shop=200)
    del park.sign["shop"]
    shop = park.live(LAST).statements()["shop"]
    assert (shop.peak_cents, shop.total_cents, shop.metered_kwh) == (160000, 160000, 0)


def test_a_day_that_passes_the_months_end_bills_only_the_steps_before_it():
    park = Park()
    grid = TimeGrid(start=park.at(LAST, 22), step_minutes=60, steps=4, timezone=ZONE)
    prices = np.full(4, 100.0), np.full(4, 60.0)
    terms = park.config.market.terms(grid, *prices)
    terms = terms.changed(connection=connection_of(4, peak_per_kw=8.0))
    park.store.keep_result(MarketResult(terms=terms, run=1, sites={"a": Participation(column=1)}))
    for step, kw in enumerate([10, 20, 90, 30]):
        park.read(grid.start_of(step), a=kw)
    park.coordinator.settle(park.now)
    assert dict(park.store.statements(grid.label, grid.label))["a"].peak_cents == 16000
    assert [month_peak(park.store, at, ZONE).kw for at in (grid.start, grid.end)] == [20, 90]


@pytest.mark.parametrize("rule", RULES)
def test_random_months_add_up_and_the_peak_lifts_no_bill_above_the_grids(rule):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        before_kw = float(rng.choice([0, 70]))
        park = Park(rule, peak_per_kw=8.37, peak_before_kw=before_kw).live(EVE, LAST)
        for day, step in zip((EVE, LAST, EVE), rng.permutation(24).tolist(), strict=False):
            flows = {name: rng.uniform(-100, 400) for name in park.sign}
            if rng.random() < 0.5:
                flows["connection"] = 1.03 * sum(flows.values())
            park.read(park.at(day, step), **flows)
        statements = park.statements().values()
        (line,) = park.store.ledger("2025-10-31", "2025-10-31")
        assert sum(s.total_cents for s in statements) == line.grid_cents + line.income_cents
        charge_cents = round(837 * max(park.peak().kw - before_kw, 0))
        assert sum(s.peak_cents for s in statements) == charge_cents, seed
        assert rule == "awarded" or all(s.saving_cents >= 0 for s in statements), seed


def test_a_step_counts_once_every_billed_site_or_the_meter_covers_it():
    park = Park(step_minutes=30)
    park.trade(EVE)
    first, second, third = (park.at(EVE, step) for step in range(3))
    park.read(first, 30, mill=100, farm=50, stranger=999)
    park.read(first, 15, shop=20)
    assert park.peak() is None
    park.read(first + timedelta(minutes=15), 15, shop=40)
    assert park.peak() == Peak(180, first)
    park.read(first, 30, connection=170)
    assert park.peak() == Peak(170, first)
    park.read(second, 15, connection=900)
    park.read(third, 30, "estimated", connection=900)
    assert park.peak() == Peak(170, first)
    park.read(second + timedelta(minutes=15), 15, connection=100)
    assert park.peak() == Peak(500, second)


def test_the_peak_is_the_same_before_and_after_a_day_is_settled():
    park = Park()
    park.connection = None
    park.live(EVE).connection = {"peak_per_kw": 8.0}
    park.live(LAST, FIRST).read(park.at(FIRST, 0), mill=900)
    for day, kw, expected in [
        (EVE, 80, (100, EVE)),
        (LAST, 180, (200, LAST)),
        (LAST, 0, (100, EVE)),
    ]:
        park.read(park.at(day, 23), mill=kw)
        unsettled = park.peak()
        park.statements()
        assert park.peak() == unsettled == Peak(expected[0], park.at(expected[1], 23))


def test_the_peak_of_a_settled_day_is_found_without_its_readings():
    park = Park().live(EVE)
    park.statements()
    park.store.database.write([("DELETE FROM readings", ())])
    assert park.peak() == Peak(30, park.at(EVE, 0))


def test_months_are_local_and_the_store_knows_whether_one_is_its_first():
    october = Month.at(datetime(2025, 9, 30, 22, tzinfo=UTC), ZONE)
    assert [f"{at:%m-%d %H}" for at in october] == ["09-30 22", "10-31 23"]
    store, november = Park().live(LAST, FIRST).store, Month.at(october.end, ZONE)
    assert [store.has_day_before(month) for month in (october, november)] == [False, True]
