"""Steps in which the grid's selling price is above its buying price."""

import numpy as np
import pytest

from pso_coordinator.billing.statements import RULES
from tests.pso_coordinator.billing.days import TERMS, lines, random_day, settle

FEED_IN = TERMS.at_prices(np.full(4, 100.0), np.array([130.0, 60, 60, 60]))


@pytest.mark.parametrize("rule", RULES)
def test_a_day_worked_by_hand(rule):
    """In the first hour a pays 100 for 2 MWh and b gets 130 for 1. Then they share 1 at 80."""
    kwh = {"a": [2000, 1000, 0, 0], "b": [-1000, -1000, 0, 0]}
    trade_kw = {"a": [500, 1000, 0, 0], "b": [-500, -1000, 0, 0]}
    result = settle(rule, FEED_IN, [100, 80, 80, 80], kwh, trade_kw)
    assert [lines(result, name) for name in ("energy", "fee", "deviation", "grid_only")] == [
        [28000, -21000],
        [500, 500],
        [0, 0],
        [30000, -19000],
    ]
    assert (result.grid_cents, result.income_cents) == (7000, 1000)


@pytest.mark.parametrize("rule", RULES)
def test_each_site_pays_the_true_prices_and_the_operator_neither_gains_nor_loses(rule):
    for seed in range(100):
        terms, prices, kwh, trade_kw = random_day(seed)
        buy, sell = terms.buy_per_mwh, terms.buy_per_mwh + 25
        result = settle(rule, terms.at_prices(buy, sell, connection=None), prices, kwh, trade_kw)
        own_cents = [(flow.clip(0) @ buy + flow.clip(max=0) @ sell) / 10 for flow in kwh.values()]
        assert lines(result, "energy") == pytest.approx(own_cents, abs=1), seed
        assert lines(result, "grid_only") == pytest.approx(own_cents, abs=0.5), seed
        assert set(lines(result, "fee") + lines(result, "deviation")) == {0}, seed
        assert result.grid_cents == round(sum(own_cents)), seed
        assert abs(result.income_cents) <= (len(kwh) + 1) / 2, seed


def test_a_missing_reading_in_such_a_step_holds_up_no_other_metered_bill():
    kwh = {"a": [np.nan, 0, 0, 0], "b": [-1000, 0, 0, 0]}
    bills = settle("metered", FEED_IN, [80] * 4, kwh).bills
    assert [bill.provisional for bill in bills.values()] == [True, False]
