from datetime import timedelta

import numpy as np
import pytest

from pso_coordinator.market.balancing import MeanPrice, balancing_price
from pso_coordinator.market.presence import Member
from tests import small
from tieline_core.balancing import Curve
from tieline_core.messages import Presence
from tieline_core.timekeeping import Now

TERMS = small.case().terms
"""In the first hour, the price lies between 32 and 68."""


def at(minutes):
    return small.START + timedelta(minutes=minutes)


def heartbeat(points=None, minutes=0, **fields):
    curve = points and Curve(
        prices_per_mwh=np.array(list(points), float), trade_kw=np.array([*points.values()], float)
    )
    return Presence.at(at(minutes), market="m", instance="1", holds={}, curve=curve, **fields)


ENGINE = heartbeat({40: 0, 60: -200})


@pytest.mark.parametrize(("load_kw", "price"), [(50, 45), (150, 55), (250, 68), (-10, 32)])
def test_the_price_balances_the_members_or_rests_at_a_limit(load_kw, price):
    members = [(ENGINE, 0.0), (heartbeat(tie_kw=float(load_kw)), 0.0)]
    assert balancing_price(TERMS, at(0), members, None) == pytest.approx(price, abs=0.01)


@pytest.mark.parametrize(("minutes", "price"), [(30, 47), (45, 49), (59.9, 55)])
def test_the_energy_of_the_step_so_far_is_made_up_but_never_in_a_rush(minutes, price):
    members = [(ENGINE, 4.0), (heartbeat(tie_kw=50.0), 6.0)]
    assert balancing_price(TERMS, at(minutes), members, None) == pytest.approx(price, abs=0.01)


@pytest.mark.parametrize(("expected", "price"), [(None, 50), (44, 44), (67, 55)])
def test_of_several_prices_that_balance_it_takes_the_nearest_to_the_clearings(expected, price):
    battery = heartbeat({35: 100, 40: 0, 55: 0, 60: -100})
    found = balancing_price(TERMS, at(0), [(battery, 0.0)], expected)
    assert found == pytest.approx(price, abs=0.01)


@pytest.mark.parametrize(("minutes", "price"), [(60, 77), (60.4, 77), (60.6, 88)])
def test_the_last_steps_curves_do_not_set_a_new_steps_first_price(minutes, price):
    members = [(heartbeat({32: 0}, minutes=59.9), 0.0), (heartbeat(tie_kw=50.0), 0.0)]
    assert balancing_price(TERMS, at(minutes), members, 77.0) == price


def test_a_curve_that_is_all_but_vertical_gives_a_trade_within_its_ends():
    cliff = heartbeat({-1e-320: 1e9, 1e-320: -1e9}).curve
    assert np.abs(cliff.at(np.array([0.0]))) <= 1e9


def test_there_is_no_price_if_no_site_answers_one():
    assert balancing_price(TERMS, at(0), [(heartbeat(tie_kw=50.0), 0.0)], None) is None


def test_the_mean_weighs_each_price_by_its_time_and_leaves_out_time_with_none():
    mean, stored = MeanPrice(), {}
    for minutes, price in [(0, 40.0), (10, None), (30, 60.0), (61, 90.0), (120, None)]:
        stored |= dict(mean.take(TERMS.grid, at(minutes), price))
    assert stored == {at(0): pytest.approx(55), at(60): pytest.approx(90)}


def test_the_energy_of_a_site_that_reports_only_power_is_added_up_for_each_step():
    member = Member()
    for minutes, kw in [(40, 500.0), (55, 120.0), (70, 60.0), (90, 9.0)]:
        start = at(minutes // 60 * 60)
        member.hear(heartbeat(None, minutes, tie_kw=kw), Now(at(minutes), 60 * minutes), start)
    assert member.step_kwh(at(60)) == pytest.approx(120 / 6 + 60 / 3)
    assert member.step_kwh(at(120)) == 0
