import numpy as np
import pytest

from tests import small


def test_the_shared_fee_is_capped_at_half_the_spread():
    terms = small.case(fee_per_mwh=22.0).terms
    assert terms.fee[0].tolist() == [20, 22, 22, 22]
    assert terms.ceiling + terms.fee == pytest.approx(terms.grid_buy)
    assert terms.floor - terms.fee == pytest.approx(terms.grid_sell)


@pytest.mark.parametrize(("fee_on", "charged_kw"), [("all", 400), ("shared", 200)])
def test_the_operator_earns_on_all_trade_or_on_what_is_matched(fee_on, charged_kw):
    terms = small.case(fee_on=fee_on).terms
    trades = [np.full(terms.shape, 300.0), np.full(terms.shape, -100.0)]
    assert terms.operator_income(trades).energy == pytest.approx(2.0 * charged_kw * 4 / 1000)


def test_alone_a_site_pays_the_grids_own_prices():
    terms = small.case().terms.alone()
    megawatt = np.full(terms.shape, 1000.0)
    assert terms.payment(megawatt, terms.midpoint)[0] == pytest.approx(450)
    assert terms.payment(-megawatt, terms.midpoint)[0] == pytest.approx(-200)
    assert terms.operator_income([megawatt]).expected == 0
