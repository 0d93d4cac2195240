"""The shared connection: its prices, the sites' allowances, and its meter."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pso_coordinator.config import CoordinatorConfig
from pso_coordinator.market.balancing import MARGIN, Room, Unseen, balancing_price
from pso_coordinator.market.clearing.main_grid import clear
from pso_coordinator.market.connection.allowances import divided
from pso_coordinator.market.connection.gauge import Gauge
from tests import small
from tieline_core.balancing import Curve
from tieline_core.connection import NO_LIMIT_KW
from tieline_core.messages import Presence
from tieline_core.reading import Reading
from tieline_core.timegrid import Calendar
from tieline_core.timekeeping import Now

FLAT = {"buy_per_mwh": 100.0, "sell_per_mwh": 40.0, "fee_per_mwh": 0.0, "deterministic": True}
LIMITS = {"import_limit_kw": 200.0, "export_limit_kw": 100.0, "congestion_cap_per_mwh": 1000.0}


def terms(**market):
    return small.case(**FLAT, **market).terms


def test_the_price_leaves_its_range_just_as_far_as_a_limit_needs():
    cleared = clear(terms(**LIMITS), np.array([[250.0, 450, -150, 5000]]), np.ones((1, 4)))
    assert cleared.prices_per_mwh[0] == pytest.approx([100, 250, -50, 1100], abs=0.05)
    assert cleared.mismatch_kw(np.array([[150.0, 200, -100, 3900]])) < 0.05
    assert cleared.mismatch_kw(np.array([[150.0, 190, -100, 3900]])) == pytest.approx(10, abs=0.05)


def test_the_peak_rises_until_its_premiums_add_up_to_its_charge():
    demand_kw, slopes = np.array([[400.0, 500, 200, 100]]), np.ones((1, 4))
    cheap = clear(terms(peak_per_kw=0.2, peak_so_far_kw=150.0), demand_kw, slopes)
    assert cheap.prices_per_mwh[0] == pytest.approx([150, 250, 100, 100])
    dear = clear(terms(peak_per_kw=9.0, peak_so_far_kw=150.0), demand_kw, slopes)
    assert (demand_kw - dear.prices_per_mwh).max() == pytest.approx(150)


def price(kw, minutes=0, step_kwh=0.0, peak_kw=NO_LIMIT_KW, unseen=None, **market):
    """For one site that buys `kw` at a price of 0, and 1 kW less for each 1 that it rises."""
    day, at = terms(**LIMITS | market), small.START + timedelta(minutes=minutes)
    prices = np.array([-2000.0, 2000.0])
    curve = Curve(prices_per_mwh=prices, trade_kw=kw - prices)
    heartbeat = Presence.at(at, market="", instance="", holds={}, curve=curve)
    room = Room(day.connection, peak_kw, *[unseen or Unseen()] * 2)
    return balancing_price(day, at, [(heartbeat, step_kwh)], None, room)


def test_the_balancing_price_holds_the_mean_of_the_step():
    aim_kw = 200 * (1 - MARGIN)
    assert price(250) == 100
    assert price(500) == pytest.approx(500 - aim_kw, abs=0.1)
    assert price(500, minutes=30, step_kwh=aim_kw / 2 + 20) == pytest.approx(540 - aim_kw, abs=0.1)
    assert price(500, minutes=30, step_kwh=0) == pytest.approx(500 - 1.1 * aim_kw, abs=0.1)
    assert price(-200) == pytest.approx(-200 + aim_kw / 2, abs=0.1)
    assert (price(1900), price(-1900)) == (1100, -960)


def test_the_balancing_price_counts_what_only_the_meter_sees_and_holds_the_peak():
    assert price(500, unseen=Unseen(30.0)) == pytest.approx(price(530), abs=0.1)
    assert price(400, peak_kw=120.0, peak_per_kw=5.0) == pytest.approx(280, abs=0.1)
    assert price(400, peak_kw=120.0, peak_per_kw=0.15) == pytest.approx(250, abs=0.1)


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.floats(0.01, 1), st.floats(-900, 900)), min_size=1, max_size=6),
    st.floats(0, 2000),
)
def test_allowances_add_up_to_the_limit_and_leave_room_for_each_plan(sites, limit_kw):
    weights, planned_kw = np.array(sites).T
    shares = weights / weights.sum()
    allowed_kw = divided(np.array([limit_kw]), shares, planned_kw[:, None])[:, 0]
    assert allowed_kw.sum() == pytest.approx(limit_kw, abs=1e-5)
    if planned_kw.sum() <= limit_kw:
        assert (allowed_kw >= planned_kw - 1e-6).all()


def test_a_site_keeps_its_share_unless_another_s_plan_needs_it():
    shares, limit_kw = np.array([0.5, 0.5]), np.array([400.0, 400.0])
    allowed_kw = divided(limit_kw, shares, np.array([[50.0, 300.0], [50.0, 0.0]]))
    assert allowed_kw == pytest.approx(np.array([[200, 325], [200, 75]]))


def test_a_plan_beyond_the_limit_takes_nothing_from_a_site_within_its_share():
    planned_kw = np.array([[80.0], [300.0], [1e9]])
    allowed_kw = divided(np.array([400.0]), np.array([0.25, 0.25, 0.5]), planned_kw)
    assert allowed_kw[:, 0] == pytest.approx([80, 100, 220], abs=0.01)


def gauged(meter_kw, ties_kw, minutes):
    kept = []
    gauge = Gauge(Calendar(), kept.append)
    for seconds in range(0, 60 * minutes + 1, 10):
        now = Now(small.START + timedelta(seconds=seconds), seconds)
        gauge.take(now, Reading(meter_kw), ties_kw, 500.0)
    return gauge, kept


def test_the_meter_shows_what_the_ties_miss_and_gives_each_step_s_energy():
    gauge, kept = gauged(330.0, 300.0, 90)
    assert (gauge.unseen.kw, gauge.unseen.step_kwh) == pytest.approx((30, 15))
    assert ([step.energy_kwh for step in kept], gauge.disagrees) == ([pytest.approx(330)], False)


def test_a_move_that_the_heartbeats_show_late_is_not_taken_for_an_unseen_load():
    gauge, flows_kw = Gauge(Calendar(), print), [300.0] * 30 + [100.0] * 30
    for second in range(10, 60):
        now = Now(small.START + timedelta(seconds=second), second)
        gauge.take(now, Reading(flows_kw[second] + 20), flows_kw[second - 10], 500.0)
        assert gauge.unseen.kw == 20


def test_a_reversed_meter_is_noticed_and_its_steps_are_marked():
    gauge, kept = gauged(-300.0, 300.0, 90)
    assert (gauge.disagrees, [step.doubt for step in kept]) == (True, ["ties"])


@pytest.mark.parametrize(
    ("shares", "words"),
    [
        ({"c": 0.5}, "'c' is not one of the sites"),
        ({"a": 0.7, "b": 0.7}, "add up to 1.4"),
        ({"a": 0.2, "b": 0.2}, "add up to 0.4"),
    ],
)
def test_shares_that_cannot_be_meant_are_refused(shares, words):
    with pytest.raises(ValueError, match=words):
        CoordinatorConfig.model_validate({"sites": ["a", "b"], "market": FLAT, "shares": shares})
