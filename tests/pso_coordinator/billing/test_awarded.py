import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pso_coordinator.billing.awarded import settle_awarded
from pso_coordinator.billing.settlement import Metered
from pso_coordinator.market.clearing import Progress
from pso_coordinator.market.result import MarketResult, Participation
from tests import small

TERMS = small.case(deterministic=True).terms
CLEARED = [Progress(mismatch_kw=0, tolerance_kw=1, converged=True)]


def day_of(terms, prices, trades_kw):
    seats = {
        site: Participation(
            column=1, acknowledged=True, trade_kw=None if kw is None else np.array([kw], float)
        )
        for site, kw in trades_kw.items()
    }
    return MarketResult(
        terms=terms, run=1, sites=seats, rounds=CLEARED, prices_per_mwh=np.array([prices], float)
    )


def settle(result, metered):
    return settle_awarded(result.billing_day(), result.commitments(), metered)


def readings(**kwh):
    return {site: Metered(np.array(values, float)) for site, values in kwh.items()}


def grid_bill(terms, kwh):
    return (np.maximum(kwh, 0) @ terms.buy_per_mwh + np.minimum(kwh, 0) @ terms.sell_per_mwh) / 1000


DAY = day_of(TERMS, [50, 60, 100, 90], {"a": [1000, 0, 0, 0], "b": [-1000, 0, 0, 0], "c": None})


def test_a_day_worked_by_hand():
    """In the first hour a takes 300 kWh more and b gives 100 more: 200 are bought at 70."""
    result = settle(DAY, readings(a=[1300, 0, 0, 0], b=[-1100, 0, 0, 0], c=[0, 100, -100, 0]))
    lines = {s: (b.energy_cents, b.fee_cents, b.deviation_cents) for s, b in result.bills.items()}
    assert lines == {"a": (5000, 200, 2100), "b": (-5000, 200, -700), "c": (900 - 700, 0, 0)}
    assert (result.grid_cents, result.income_cents, result.provisional) == (1600, 400, False)


def test_deviations_that_cancel_are_priced_at_the_market_price():
    result = settle(DAY, readings(a=[1100, 0, 0, 0], b=[-1100, 0, 0, 0], c=[0] * 4))
    assert [bill.deviation_cents for bill in result.bills.values()] == [500, -500, 0]


def test_a_few_wh_can_move_a_payment_by_the_spread_where_deviations_nearly_cancel():
    """The manual states this limit of the rule."""
    payments = [
        settle(DAY, readings(a=[1100 + noise, 0, 0, 0], b=[-1100, 0, 0, 0], c=[0] * 4)).bills["a"]
        for noise in (0.001, -0.001)
    ]
    grid_prices = [TERMS.buy_per_mwh[0], TERMS.sell_per_mwh[0]]
    assert [bill.deviation_cents / 10 for bill in payments] == grid_prices


@pytest.mark.parametrize(("silent", "provisional"), [("a", "ab"), ("c", "c")])
def test_a_missing_reading_makes_provisional_only_the_bills_that_it_can_change(silent, provisional):
    metered = readings(a=[1000, 0, 0, 0], b=[-1000, 0, 0, 0], c=[0] * 4)
    bills = settle(DAY, metered | readings(**{silent: [np.nan] * 4})).bills
    assert "".join(site for site, bill in bills.items() if bill.provisional) == provisional
    assert bills["a"].total_cents == 5200


@given(
    st.integers(0, 2**32),
    st.integers(1, 30),
    st.sampled_from(["all", "shared"]),
    st.sampled_from([1, 15000]),
)
def test_bills_less_the_grid_bill_are_the_operators_income_to_the_cent(seed, count, fee_on, money):
    """With any prices, trades that need not match, sites that missed the market, and any meters."""
    rng = np.random.default_rng(seed)
    sell = money * rng.uniform(-100, 200, 4)
    buy, fee = sell + money * rng.uniform(0, 60, 4), money * rng.uniform(0, 10)
    terms = TERMS.changed(buy_per_mwh=buy, sell_per_mwh=sell, fee_per_mwh=fee, fee_on=fee_on)
    trades = {
        str(i): rng.uniform(-900, 900, 4) if rng.random() < 0.8 else None for i in range(count)
    }
    flows = {site: rng.uniform(-900, 900, 4) for site in trades}
    result = settle(
        day_of(terms, rng.uniform(terms.floor[0], terms.ceiling[0]), trades), readings(**flows)
    )

    assert (
        sum(b.total_cents for b in result.bills.values()) - result.grid_cents == result.income_cents
    )
    assert result.grid_cents == round(100 * grid_bill(terms, sum(flows.values())))
    members = [site for site, kw in trades.items() if kw is not None]
    agreed = np.array([np.zeros(4), *(trades[site] for site in members)])
    charged = np.abs(agreed).sum(0) - (fee_on == "shared") * np.abs(agreed.sum(0))
    apart = [sum((flows[site] for site in members), np.zeros(4))]
    for site in trades.keys() - members:
        assert abs(result.bills[site].total_cents - 100 * grid_bill(terms, flows[site])) < 0.51
        apart.append(flows[site])
    netting = sum(grid_bill(terms, kwh) for kwh in apart) - grid_bill(terms, sum(apart))
    assert result.income_cents == pytest.approx(
        100 * (terms.fee[0] @ charged / 1000 + netting), abs=(count + 3) / 2
    )


@pytest.mark.parametrize("seed", range(20))
def test_late_readings_of_a_site_with_no_trade_move_no_cent_of_a_final_bill(seed):
    a, b, c = np.random.default_rng(seed).uniform(-900, 900, (3, 4))
    before, after = (settle(DAY, readings(a=a, b=b, c=kwh)).bills for kwh in (c * np.nan, c))
    assert (before["a"], before["b"]) == (after["a"], after["b"])
