"""Clearing again and balancing on price, in memory and under faults."""

import json
import random
from datetime import timedelta

import numpy as np
import pytest

from tests import small
from tests.system.memory import Town
from tieline_core.messages import Presence, RefusedError, decode
from tieline_lab.faults.device import Fault
from tieline_lab.inmemory.network import CONTROL_ROOM

pytestmark = pytest.mark.slow

SITES = ["mill", "farm", "school"]


def metered(*sites):
    """The diesel's cost is linear, and lies between the grid's prices from the second hour on."""
    document = small.document(*sites)
    document["market"]["settlement"] = "metered"
    diesel = {"name": "diesel", "max_kw": 900.0, "cost_per_mwh": 75.0}
    document["microgrids"][0]["generators"] = [diesel]
    return document


def operating(hours, **options):
    town = Town(document=metered(), **options)
    town.run(9)
    town.operate(hours)
    return town


def modes(town):
    return [town.sites[name].controller.decision.mode for name in SITES]


def cleared(town):
    return [town.sites[name].layers.rolling.cleared for name in SITES]


def clearings(town):
    return sorted({(m.run, m.sent) for *_, m in town.log if m.kind == "reclear"})


def test_a_day_is_cleared_each_hour_balanced_and_billed_on_the_meter():
    town = operating(4.5)
    hours = [(sent - small.START) / timedelta(hours=1) for _, sent in clearings(town)]
    assert (hours[:4], town.failures, town.world.violations) == ([0, 1, 2, 3], [], [])

    store, day = town.coordinator_store, town.day.billing_day()
    prices = store.commitments(day).balancing_price_per_mwh
    net_kwh = sum(store.metered(name, day.grid).energy_kwh for name in SITES)
    # The grid is cheaper than the diesel at first. Then the diesel sets the price, with the fee.
    assert prices[0] == pytest.approx(68)
    assert prices[1:] == pytest.approx(77, abs=1.5)
    assert (net_kwh[0] > 300, net_kwh[1:]) == (True, pytest.approx(0, abs=3))
    statements = dict(store.statements(town.market, town.market))
    assert [s.saving_cents > 0 and not s.provisional for s in statements.values()] == [True] * 3


def test_under_the_released_rule_nothing_of_the_later_layers_is_sent():
    town = Town()
    town.run(9)
    town.operate(1.5)
    heartbeats = [m for *_, m in town.log if m.kind == "presence"]
    assert (clearings(town), any(m.curve or m.reclears for m in heartbeats)) == ([], False)
    assert all(site.layers.followed_rolling(town.now.wall) is None for site in town.sites.values())


def test_a_site_that_missed_the_day_ahead_market_takes_part_and_saves():
    def farm_is_absent(number, sender, receiver, kind):
        return 0 if (sender, kind) == ("farm", "join") and town.now.wall < small.START else 1

    town = Town(farm_is_absent, document=metered())
    town.run(90)
    town.operate(4.5)
    statements = dict(town.coordinator_store.statements(town.market, town.market))
    assert (town.day.sites["farm"].trade_kw, statements["farm"].saving_cents > 0) == (None, True)


def test_without_the_coordinator_sites_plan_alone_and_then_rejoin():
    town = operating(1.2)
    town.fault = lambda *_: 0
    town.operate(0.6)
    assert (modes(town), cleared(town)) == (["own rule"] * 3, [False] * 3)
    town.restart(CONTROL_ROOM)
    town.fault = lambda *_: 1
    town.operate(1 / 6)
    assert (modes(town), cleared(town)) == (["market"] * 3, [True] * 3)
    assert town.world.violations == []


@pytest.mark.parametrize("victim", [CONTROL_ROOM, "mill"])
@pytest.mark.parametrize("message", range(1, 26, 3))
def test_a_restart_at_any_message_of_a_clearing_is_made_up_by_the_next(victim, message):
    town = operating(11 / 12)
    first = len(town.log)

    def restart(number, *_):
        if number == first + message:
            town.restart(victim)
        return 1

    town.fault = restart
    town.operate(1.25)
    assert (modes(town), cleared(town)) == (["market"] * 3, [True] * 3)
    assert town.coordinator.reclearing.latest.sites == SITES
    assert (town.failures, town.world.violations) == ([], [])


@pytest.mark.parametrize("seed", range(1, 5))
def test_lost_repeated_and_reordered_messages_break_no_limit_and_no_bill(seed):
    luck, town = random.Random(seed), operating(0, seed=seed)
    town.fault = lambda *_: luck.choice([0, 1, 1, 1, 1, 2])
    town.operate(4)
    town.fault = lambda *_: 1
    town.operate(0.5)
    statements = dict(town.coordinator_store.statements(town.market, town.market))
    assert [s.saving_cents >= 0 and not s.provisional for s in statements.values()] == [True] * 3
    assert (town.failures, town.world.violations) == ([], [])


def test_a_site_whose_clock_is_behind_bids_once_the_step_has_begun_for_it_too():
    town = operating(11 / 12)
    mill, inbox = town.sites["mill"], []
    town.wait(299)
    behind = town.now
    town.wait(1)
    for name, site in town.sites.items():
        town.coordinator.take(name, site.presence(behind, 0), town.now)
    town.coordinator.clear_again_if_due(town.now)
    for _ in ("reclear", "quote"):
        for name, message in town.coordinator.advance(town.now, connected=True):
            town.sites[name].take(message, behind)
            inbox += [(name, answer) for answer in town.sites[name].drain().messages]
        while inbox:
            town.coordinator.take(*inbox.pop(), town.now)
    assert (mill.next_job(behind), mill.next_job(town.now).kind) == (None, "reclear")


def test_a_clearing_that_the_broker_cuts_short_is_held_afresh():
    town = operating(11 / 12)
    town.fault = lambda number, sender, receiver, kind: int(kind != "bid")
    town.operate(1 / 12)
    assert town.coordinator.reclearing.rounds.round == 1
    town.coordinator.advance(town.now, connected=False)
    town.fault = lambda *_: 1
    town.operate(1 / 12)
    assert town.coordinator.reclearing.latest.sites == SITES
    assert town.sites["mill"].layers.rolling.schedule.made == town.now.wall


def test_a_change_of_plant_brings_a_clearing_before_the_hour():
    town = operating(1.1)
    before = len(clearings(town))
    town.world.sites["mill"].machines["diesel"].fault = Fault(tripped=True)
    town.operate(0.25)
    plan = town.sites["mill"].layers.rolling.schedule.plan
    assert (len(clearings(town)) - before, cleared(town)) == (1, [True] * 3)
    assert ("diesel" in plan.power_kw, town.coordinator.signals.price_per_mwh) == (False, 88)


def test_a_site_that_always_asks_gets_a_clearing_only_every_ten_minutes():
    town = operating(1)
    before, school = len(clearings(town)), town.sites["school"]
    for _ in range(30):
        town.world.advance(30)
        town.wait(30)
        school.layers.rolling.cleared = False
        town.turn()
    assert len(clearings(town)) - before == 2


def test_a_curve_shows_no_cost_that_lies_outside_the_grids_prices():
    town = operating(0.5)
    curves = [m.curve for *_, m in town.log if m.kind == "presence" and m.curve]
    prices = np.concatenate([curve.prices_per_mwh for curve in curves])
    assert (prices.min() >= 32, prices.max() <= 68) == (True, True)


@pytest.mark.parametrize(
    ("prices", "trades"),
    [([1, 2], [1, 2]), ([2, 1], [2, 1]), ([1, 2], [1]), ([1], [1e12]), (range(40), [0] * 40)],
)
def test_a_curve_that_is_no_demand_curve_is_refused(prices, trades):
    sound = Presence.at(small.START, market="m", instance="1", holds={})
    curve = {"prices_per_mwh": list(prices), "trade_kw": trades}
    payload = json.dumps(json.loads(sound.encode()) | {"curve": curve}).encode()
    with pytest.raises(RefusedError, match="curve"):
        decode("presence", payload, small.START)
