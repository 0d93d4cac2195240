import numpy as np
import pytest

from pso_coordinator.billing.metered import settle_metered
from pso_coordinator.billing.settlement import BillingDay, Commitments, Metered
from tests import small

TERMS = small.case(deterministic=True).terms.changed(
    buy_per_mwh=np.array([100.0, 100, 100, 20]),
    sell_per_mwh=np.array([60.0, 60, 60, -40]),
    fee_per_mwh=5.0,
)
NONE = np.nan
SEEDS = range(300)


def settle(terms, prices, kwh, trade_kw=None, estimated=""):
    metered = {s: Metered(np.array(v, float), (0,) * (s == estimated)) for s, v in kwh.items()}
    prices = None if prices is None else np.array(prices, float)
    commitments = Commitments(1, terms.midpoint[0], trade_kw or {}, prices)
    return settle_metered(BillingDay(terms, tuple(kwh)), commitments, metered)


def totals(settlement):
    return [bill.total_cents for bill in settlement.bills.values()]


def test_a_day_worked_by_hand():
    """The fee is 5, and these are the four hours in MWh and money.

    1. At 70, c's 2 cover half of the imports: a pays 1.5 * 75 + 1.5 * 100, b a third of that.
    2. With no price it is 80. Half of the exports are shared: b and c each get 37.5 + 30.
    3. The price of 500 is cut to 95, so a pays the grid's 100, and b gets 90.
    4. At -20, b is paid 15 for taking 1. c pays 25 for that, and 40 for the 1 that the grid takes.
    """
    kwh = {
        "a": [3000, 1000, 1000, 0],
        "b": [1000, -1000, -1000, 1000],
        "c": [-2000, -1000, 0, -2000],
    }
    result = settle(TERMS, [70, NONE, 500, -20], kwh)
    lines = {
        site: (b.energy_cents, b.fee_cents, b.deviation_cents, b.grid_only_cents, b.saving_cents)
        for site, b in result.bills.items()
    }
    assert lines == {
        "a": (43000, 1750, 0, 50000, 5250),
        "b": (-10000, 1500, 0, 0, 8500),
        "c": (-15000, 1750, 0, -10000, 3250),
    }
    assert (result.grid_cents, result.income_cents, result.provisional) == (18000, 5000, False)


@pytest.mark.parametrize("fee_on", ["all", "shared"])
def test_the_fee_is_on_shared_energy_only_and_at_most_half_the_spread(fee_on):
    terms = TERMS.changed(fee_per_mwh=35.0, fee_on=fee_on)
    result = settle(terms, [65] * 4, {"a": [3000, 0, 0, 0], "b": [-1000, 0, 0, 0]})
    assert (totals(result), result.income_cents) == ([30000, -6000], 4000)


def test_an_award_changes_no_bill():
    kwh = {"a": [1000, 0, 0, 0], "b": [-1000, 0, 0, 0]}
    awarded = settle(TERMS, None, kwh, {"a": np.full(4, -500.0)})
    assert totals(awarded) == totals(settle(TERMS, None, kwh)) == [8500, -7500]
    assert awarded.bills["a"].awarded_kwh == -2000


def test_the_worked_bill_of_the_manual():
    terms = TERMS.changed(buy_per_mwh=np.full(4, 240.0), sell_per_mwh=np.full(4, 70.0))
    kwh = {"mill": [100, 200, -80, 0], "others": [40, -500, 50, 0]}
    bill = settle(terms, [235, 75, 155, 155], kwh).bills["mill"]
    lines = bill.energy_cents, bill.fee_cents, bill.total_cents, bill.grid_only_cents
    assert (*lines, bill.saving_cents) == (2915, 125, 3040, 6640, 3600)


def test_a_missing_reading_holds_up_everyone_with_a_flow():
    kwh = {"a": [NONE, 10, 0, 0], "b": [-1000, 0, 0, 0], "c": [0, 0, 0, 0]}
    bills = settle(TERMS, None, kwh, {"a": np.full(4, 1000.0)}).bills
    assert [(bill.provisional, bill.note) for bill in bills.values()] == [
        (True, "1 meter reading(s) missing or estimated"),
        (True, "waits for another member's meter readings"),
        (False, ""),
    ]
    assert bills["b"].total_cents == -7500
    assert settle(TERMS, None, kwh | {"a": [77, 10, 0, 0]}).bills["c"] == bills["c"]


def test_an_estimate_holds_up_everyone_with_a_flow():
    kwh = {"a": [5, 0, 0, 0], "b": [0, -5, 0, 0], "c": [0] * 4}
    bills = settle(TERMS, None, kwh, estimated="a").bills
    assert [bill.provisional for bill in bills.values()] == [True, True, False]


def test_the_operator_bears_an_odd_cent_that_no_member_may_be_charged():
    """The grid would charge each site 0.4 cents, which is nothing, and charges them all 1.2."""
    result = settle(TERMS, None, {site: [0.04, 0, 0, 0] for site in "abc"})
    assert (totals(result), result.grid_cents, result.income_cents) == ([0, 0, 0], 1, -1)


def test_an_empty_roster_has_no_bills():
    result = settle(TERMS, None, {})
    assert (result.bills, result.grid_cents, result.income_cents) == ({}, 0, 0)


def random_day(seed):
    """Prices of either sign, fees beyond the spread, idle sites, and flows worth under a cent."""
    rng = np.random.default_rng(seed)
    money, count = rng.choice([1, 15000]), rng.integers(1, 30)
    sell = money * rng.uniform(-100, 200, 4)
    terms = TERMS.changed(
        buy_per_mwh=sell + money * rng.uniform(-10, 60, 4).clip(0),
        sell_per_mwh=sell,
        fee_per_mwh=float(money * rng.choice([0, 5, 40])),
        fee_on=str(rng.choice(["all", "shared"])),
    )
    prices = np.where(rng.random(4) < 0.7, sell + money * rng.uniform(-20, 80, 4), NONE)
    flows = rng.choice([0.1, 900]) * rng.uniform(-1, 1, (count, 4)) * (rng.random((count, 4)) < 0.8)
    return terms, prices, {str(place): kwh for place, kwh in enumerate(flows)}


def grid_cents(terms, kwh):
    return (np.maximum(kwh, 0) @ terms.buy_per_mwh + np.minimum(kwh, 0) @ terms.sell_per_mwh) / 10


def test_no_statement_exceeds_the_grids_bill_for_the_same_readings():
    for seed in SEEDS:
        terms, prices, kwh = random_day(seed)
        for site, bill in settle(terms, prices, kwh).bills.items():
            assert bill.total_cents <= bill.grid_only_cents == round(grid_cents(terms, kwh[site]))


def test_bills_add_up_to_the_grids_bill_and_the_income_to_the_cent():
    for seed in SEEDS:
        terms, prices, kwh = random_day(seed)
        result, flows = settle(terms, prices, kwh), np.array(list(kwh.values()))
        assert result.grid_cents == round(grid_cents(terms, flows.sum(0)))
        assert sum(totals(result)) == result.grid_cents + result.income_cents
        shared_kwh = np.minimum(flows.clip(0).sum(0), (-flows).clip(0).sum(0))
        fee = np.minimum(terms.fee_per_mwh, (terms.buy_per_mwh - terms.sell_per_mwh) / 2)
        assert abs(result.income_cents - 2 * fee @ shared_kwh / 10) <= (len(kwh) + 1) / 2, seed


def test_a_small_change_in_a_reading_makes_a_small_change_in_every_bill():
    """The change crosses the point at which the community turns from buying to selling."""
    for seed in SEEDS:
        terms, prices, kwh = random_day(seed)
        balancing_kwh = -sum(kwh.values())
        before, after = (
            totals(
                settle(terms, prices, kwh | {"last": balancing_kwh + np.array([change, 0, 0, 0])})
            )
            for change in (-0.05, 0.05)
        )
        buy, sell = terms.buy_per_mwh[0], terms.sell_per_mwh[0]
        most_cents = 0.1 * max(abs(buy), abs(sell), buy - sell) / 10 + 1
        assert np.abs(np.subtract(after, before)).max() <= most_cents, seed
