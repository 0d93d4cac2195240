from dataclasses import replace

import numpy as np
import pytest

from pso_coordinator.billing.statements import RULES
from tests.pso_coordinator.billing.days import TERMS, lines, random_day, settle
from tests.pso_coordinator.room import connection_of

SEEDS = range(150)
SHARES = {"a": 0.5, "b": 0.3, "c": 0.2}
either_rule = pytest.mark.parametrize("rule", RULES)


def limited(**fields):
    return TERMS.changed(connection=connection_of(4, **{"shares": SHARES} | fields))


def first_hour(**kwh):
    return {site: [value, 0, 0, 0] for site, value in kwh.items()}


@either_rule
@pytest.mark.parametrize(
    ("connection", "price", "kwh", "expected"),
    [
        # The shares are 500, 300 and 200 kW, and the excess is 200. So a pays for 300 kWh.
        ({"import_kw": 1000}, 295, (800, 200, 0), [6000, -2000, -4000]),
        # The limit is passed: a is 600 beyond and b 200, but c has only 200 to give.
        ({"import_kw": 1000}, 295, (1100, 500, 0), [3000, 1000, -4000]),
        # The limit is not reached: a needs 100 of the 50 that b leaves and the 150 that c does.
        ({"import_kw": 1000}, 295, (600, 250, 50), [2000, -500, -1500]),
        # Nothing may be exported, and the excess is 100: a pays those who take its energy.
        ({"export_kw": 0}, -35, (-400, 100, 300), [4000, -1000, -3000]),
        ({"export_kw": 1000}, -35, (-200, -700, -100), [-3000, 4000, -1000]),
        # A side with no limit, and a price within the range.
        ({"export_kw": 0}, 295, (800, 200, 0), [0, 0, 0]),
        ({"import_kw": 0, "peak_per_kw": 8.0}, -35, (-400, 100, 300), [0, 0, 0]),
        ({"import_kw": 1000}, 95, (800, 200, 0), [0, 0, 0]),
        # With a peak charge, the net import of 500 is shared out, or the limit if it is lower.
        ({"peak_per_kw": 8.0}, 295, (500, 0, 0), [5000, -3000, -2000]),
        ({"import_kw": 1000, "peak_per_kw": 8.0}, 295, (500, 0, 0), [5000, -3000, -2000]),
        ({"import_kw": 100, "peak_per_kw": 8.0}, 295, (500, 0, 0), [1000, -600, -400]),
        # With no shares they are equal, and a site that is not listed has none.
        ({"import_kw": 900, "shares": {}}, 295, (600, 300, 0), [6000, 0, -6000]),
        ({"import_kw": 900, "shares": {"a": 1.0}}, 295, (600, 300, 0), [-6000, 6000, 0]),
    ],
)
def test_an_hour_worked_by_hand(rule, connection, price, kwh, expected):
    kwh = first_hour(**dict(zip("abc", kwh, strict=True)))
    result = settle(rule, limited(**connection), [price, 80, 80, 80], kwh)
    assert lines(result, "congestion") == expected


@either_rule
def test_the_other_lines_are_those_of_the_price_within_its_range(rule):
    kwh = {"a": [900, -500, 0, 0], "b": [-100, 300, 0, 0], "c": [200, 200, 0, 0]}
    trade_kw = {"a": [800, -400, 0, 0], "b": [-100, 400, 0, 0]}
    terms = limited(import_kw=1000, export_kw=0)
    congested = settle(rule, terms, [2000, -900, 80, 80], kwh, trade_kw)
    plain = settle(rule, TERMS, [95, 65, 80, 80], kwh, trade_kw)
    bills = {site: replace(bill, congestion_cents=0) for site, bill in congested.bills.items()}
    assert replace(congested, bills=bills) == plain != congested


@pytest.mark.parametrize(
    "connection", [{"import_kw": 1000}, {"peak_per_kw": 8, "peak_so_far_kw": 1e3}]
)
def test_a_balancing_price_earns_no_excess_on_a_connection_that_the_meters_show_empty(connection):
    def paid_by_a(kwh):
        result = settle("metered", limited(**connection), [295] * 4, first_hour(a=kwh, b=0, c=0))
        return lines(result, "congestion")[0]

    assert [paid_by_a(kwh) for kwh in (600, 700, 1000)] == [0, 0, 10000]
    assert paid_by_a(800) == (3000 if "import_kw" in connection else 4000)


def test_a_step_with_no_balancing_price_has_no_congestion():
    result = settle("metered", limited(import_kw=1000), [np.nan] * 4, first_hour(a=800, b=0, c=0))
    assert lines(result, "congestion") == [0, 0, 0]


@either_rule
@pytest.mark.parametrize(("price", "note"), [(295, "waits for another member's"), (80, "")])
def test_a_missing_reading_in_a_congested_step_holds_up_even_an_idle_site(rule, price, note):
    kwh = first_hour(a=np.nan, b=200, c=0)
    idle = settle(rule, limited(import_kw=1000), [price, 80, 80, 80], kwh).bills["c"]
    assert idle.provisional == bool(note) == ("waits" in idle.note)
    assert note in idle.note


@either_rule
def test_an_empty_roster_has_no_bills(rule):
    assert settle(rule, limited(import_kw=0, shares={}), [295] * 4, {}).bills == {}


@either_rule
def test_the_lines_add_up_to_zero_and_the_bills_to_the_cent(rule):
    congested = 0
    for seed in SEEDS:
        result = settle(rule, *random_day(seed))
        assert sum(lines(result, "congestion")) == 0, seed
        assert sum(lines(result, "total")) == result.grid_cents + result.income_cents, seed
        congested += any(lines(result, "congestion"))
    assert congested > len(SEEDS) / 3


def test_only_congestion_lifts_a_metered_bill_above_the_grids():
    for seed in SEEDS:
        for bill in settle("metered", *random_day(seed)).bills.values():
            assert bill.total_cents - bill.congestion_cents <= bill.grid_only_cents, seed


@either_rule
def test_a_small_change_in_a_reading_makes_a_small_change_in_every_line(rule):
    """The change crosses each point at which the net flow meets zero or a limit."""
    for seed in SEEDS[:60]:
        terms, prices, kwh, trade_kw = random_day(seed)
        others_kwh = sum(kwh.values()) - kwh["0"]
        for net_kwh in (0, 300, -300):
            before, after = (
                settle(rule, terms, prices, kwh | {"0": net_kwh - others_kwh + change}, trade_kw)
                for change in (-0.005, 0.005)
            )
            most_cents = 2 * 0.01 * (np.abs(prices) + 300).sum() / 10 + 2
            for name in ("congestion", "total") if rule == "metered" else ("congestion",):
                moved = np.subtract(lines(after, name), lines(before, name))
                assert np.abs(moved).max() <= most_cents, seed
