"""No member can harm the others, whatever it sends."""

import random
from datetime import timedelta
from functools import cache

import numpy as np
import pytest

from pso_coordinator.billing.corrections import acceptances
from pso_coordinator.market.budget import AT_ONCE, PER_WRITE
from pso_coordinator.market.clearing.turns import MOST_TOLD_KW
from tests import small
from tests.system.memory import Town
from tests.system.rogue import ANSWERS, BIDDING, ROGUE, Rogue, RogueTown, counting
from tests.system.test_connection import LIMIT_KW, SET, park
from tests.system.test_rolling_protocol import metered
from tieline_core.balancing import Curve
from tieline_core.market import LARGEST_KW
from tieline_core.messages import MAX_BYTES, Ack, MeterReading, Presence, Readings
from tieline_lab.dayahead import solving
from tieline_lab.inmemory.network import CONTROL_ROOM

HONEST = ["mill", "farm", "school"]
SHORT = {"clearing": {"max_rounds": 60}}


@cache
def costs_alone():
    return [cost.expected for cost in solving.in_isolation(small.case().problems, "piqp").costs]


def assert_cleared_for_the_honest(town):
    """The trades that stand match, or go to the grid at its price. Nobody loses by them."""
    day, terms = town.day, town.case.terms
    assert day.converged
    assert [site for site in HONEST if day.sites[site].agreed_kw is not None] == HONEST
    net_kw = sum(part.agreed_kw for part in day.sites.values() if part.agreed_kw is not None)
    price = day.prices_per_mwh
    to_the_grid = np.where(net_kw > 0, price >= terms.ceiling, price <= terms.floor)
    assert np.abs(net_kw * ~to_the_grid).max() < (600 + 500 + 200 + 600) / 1200
    for site, alone in zip(HONEST, costs_alone(), strict=True):
        held = town.sites[site].schedules
        assert held.by_day[town.market].run == day.run
        assert held.by_day[town.market].plan.cost(held.plant).expected < alone + 0.01


def until_delivery(town, between=lambda: None):
    town.run(9)
    while town.now.wall < small.START - timedelta(minutes=10):
        between()
        seconds = 100 if town.coordinator.rounds else 600
        town.run(seconds, every_s=seconds)


def random_rogue(seed):
    luck = random.Random(seed)
    return Rogue(
        seed,
        tie_kw=luck.choice([0.0, 50.0, 700.0, 1e4, LARGEST_KW, LARGEST_KW]),
        bidding=BIDDING[seed % len(BIDDING)],
        answer=luck.choice(["accept", *ANSWERS]),
        delay_s=luck.choice([0, 0, 0, 100]),
        quits_in=luck.choice([None, None, None, luck.randrange(1, 30)]),
        heartbeat={},
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(BIDDING)))
def test_whatever_one_site_sends_the_others_clear_and_their_final_bills_stand(seed):
    document, rogue = small.document(), random_rogue(seed)
    document["market"]["settlement"] = "metered" if seed % 3 == 2 else "awarded"
    roster = {"tie_limits_kw": {ROGUE: 300.0}} if seed % 4 == 3 else {}
    town = RogueTown(rogue, document, **SHORT, **roster)

    def babble(count=5, readings=False):
        runs = sorted({m.run for *_, m in town.log[-200:]} | {town.day.run if town.day else 0})
        town.say(
            *(rogue.anything(town.now.wall, [town.market], runs, readings) for _ in range(count))
        )

    until_delivery(town, babble)
    assert_cleared_for_the_honest(town)

    rogue.delay_s = 0
    for _ in range(4):
        town.operate(0.25)
        babble()
        town.world.advance(2700)
        town.wait(2700)
    if seed % 2:
        town.meter_the_rogue()
        town.operate(0.25)
    else:
        babble(40, readings=True)
        town.operate(0.5)
        store = town.coordinator_store
        assert store.markets()[0] == town.market
        for each in acceptances(store, [town.market], ROGUE, 1.0, 0.0, overrule=False):
            store.keep_readings(ROGUE, each.readings(), overrule=True)
        town.operate(1 / 12)
    final = town.bills()
    assert [final[site].provisional for site in HONEST] == [False] * 3
    assert town.failures == []

    for days in (0, 30):
        town.wait(days * 86400)
        work = counting(town.coordinator_store.database)
        babble(100)
        assert (work["reads"] <= 10, work["writes"] <= 2) == (True, True), work
        babble(20, readings=True)
        town.coordinator.settle(town.now)
        assert town.bills() == final


def answer(town, site, how, refuses):
    header = {"market": town.market, "run": town.day.run}
    refused = [town.market] * refuses
    message = {
        "ack": Ack.at(town.now.wall, **header, refusal="no" if refuses else None),
        "heartbeat": Presence.at(
            town.now.wall,
            market="",
            instance="2",
            holds={town.market: header["run"]},
            refused=refused,
        ),
    }[how]
    town.coordinator.receive(site, message.kind, message.encode(), town.now)
    town.coordinator.settle(town.now)


def statements(town):
    return dict(town.coordinator_store.statements(town.market, town.market))


def unheard(site):
    """It takes its award, and from then on the control room does not hear it."""
    town = Town(lambda _, sender, __, kind: int(sender != site or kind in ("join", "bid")))
    town.run(9)
    return town


@pytest.mark.parametrize("how", ["ack", "heartbeat"])
@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize("minutes", [-59, 1, 270, 30 * 24 * 60])
def test_an_acceptance_cannot_be_taken_back_after_the_last_call(how, restarted, minutes):
    town = Town()
    town.run(9)
    town.wait((small.START + timedelta(minutes=minutes) - town.now.wall).total_seconds())
    if restarted:
        town.restart(CONTROL_ROOM)
    before = town.day.model_dump_json()
    answer(town, "mill", how, refuses=True)
    assert town.day.model_dump_json() == before
    assert ("too late" in town.alarms().get("messages:mill", "")) == (how == "ack")


@pytest.mark.parametrize("conduct", ["refuse", "withdraw", "none"])
def test_the_market_clears_again_without_a_site_that_does_not_stand_by_its_bid(conduct):
    town = RogueTown(Rogue(tie_kw=300.0, bidding="steady", answer=conduct))
    until_delivery(town)
    assert_cleared_for_the_honest(town)
    assert town.day.sites[ROGUE].trade_kw is None
    assert "its award" in town.alarms()[f"award:{town.market}:{ROGUE}"]


def test_an_acknowledgement_that_is_only_delayed_counts():
    town = unheard("mill")
    town.operate(1 / 12)
    town.fault = lambda *_: 1
    town.operate(1 / 12)
    assert town.day.sites["mill"].agreed_kw is not None


def test_the_time_for_an_answer_does_not_run_while_the_control_room_is_down():
    town = unheard("mill")
    town.wait(4 * 3600)
    town.restart(CONTROL_ROOM)
    town.fault = lambda *_: 1
    town.turn()
    assert town.day.sites["mill"].agreed_kw is not None


def test_a_site_that_is_heard_too_late_is_released_from_its_trade():
    town = unheard("mill")
    town.operate(0.5)
    assert town.held("mill").trade_kw is not None
    town.restart(CONTROL_ROOM)
    town.fault = lambda *_: 1
    town.operate(0.25)
    assert (town.held("mill").trade_kw, town.day.sites["mill"].agreed_kw) == (None, None)
    assert town.sites["mill"].controller.decision.mode == "own rule"
    assert "has lapsed" in town.alarms()[f"award:{town.market}:mill"]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["ack", "heartbeat"])
def test_a_late_acceptance_changes_no_final_bill_even_in_an_earlier_releases_records(how):
    town = unheard("mill")
    town.operate(4.5)
    day, final = town.day, statements(town)
    day.sites["mill"].lapsed, day.sites["mill"].refusal = False, None
    town.coordinator_store.keep_result(day)
    town.restart(CONTROL_ROOM)
    answer(town, "mill", how, refuses=False)
    assert (statements(town), final["farm"].provisional) == (final, False)


@pytest.mark.parametrize("roster_kw", [None, 100.0])
def test_a_declared_size_loosens_no_tolerance(roster_kw):
    roster = {"tie_limits_kw": {ROGUE: roster_kw}} if roster_kw else {}
    town = RogueTown(Rogue(bidding="one cell"), **roster)
    town.run(9)
    if roster_kw:
        assert "100 kW on the roster" in town.alarms()[f"messages:{ROGUE}"]
        town.run(150, every_s=30)
    assert_cleared_for_the_honest(town)
    assert max(each.tolerance_kw for each in town.day.rounds) <= (1300 + (roster_kw or 600)) / 1200
    assert town.day.sites[ROGUE].tie_limit_kw == (roster_kw or LARGEST_KW)


def test_the_papers_method_has_the_same_bound_on_its_tolerance():
    town = RogueTown(Rogue(), clearing={"method": "subgradient", "max_rounds": 1})
    town.run(9)
    assert town.day.rounds[0].tolerance_kw == pytest.approx(1900 / 1200)


def test_a_limit_on_the_roster_is_stored_even_for_a_day_with_no_market():
    town = Town(lambda *_: 0, tie_limits_kw={"mill": 450.0})
    town.operate(0)
    town.coordinator.open(town.case.terms, None, town.now)
    assert [part.tie_limit_kw for part in town.day.sites.values()] == [450.0, None, None]


@pytest.mark.parametrize(
    ("conduct", "reason"),
    [({"bidding": "erratic"}, "contradicted"), ({"bidding": "steady", "delay_s": 100}, "waiting")],
)
def test_the_market_clears_again_without_a_site_that_spoils_it(conduct, reason):
    town = RogueTown(Rogue(tie_kw=500.0, **conduct), deadlines={"market_s": 400}, **SHORT)
    until_delivery(town)
    assert_cleared_for_the_honest(town)
    assert reason in town.alarms()[f"award:{town.market}:{ROGUE}"]


def test_a_run_without_a_defaulter_that_is_cut_short_leaves_the_awards_standing():
    town = RogueTown(Rogue(tie_kw=300.0, answer="refuse"), deadlines={"market_s": 30})
    town.run(3)
    town.fault = lambda *_: int(not (rounds := town.coordinator.rounds) or rounds.round < 3)
    town.run(60)
    assert len({m.run for *_, m in town.log if m.kind == "invite"}) == 2
    assert {m.run for *_, m in town.log if m.kind == "award"} == {town.day.run}
    assert f"did not clear without {ROGUE}" in town.alarms()[f"market:{town.market}"]


@pytest.mark.slow
def test_the_turns_are_taken_again_if_a_site_leaves_after_them():
    document = park(mill={"generators": [SET | {"start_cost": 10.0}]}, deterministic=True)
    stays = RogueTown(Rogue(tie_kw=100.0, bidding="steady"), document)
    stays.run(9)
    last = len(stays.day.rounds)
    town = RogueTown(Rogue(tie_kw=100.0, bidding="steady", quits_in=last), document)
    town.run(15)
    assert (town.day.converged, town.day.without) == (True, {ROGUE: "declined: no"})


@pytest.mark.slow
def test_a_huge_bid_does_not_make_a_neighbours_solver_fail_in_its_turn():
    document = park(mill={"generators": [SET]}, deterministic=True, peak_per_kw=1.0)
    town = RogueTown(Rogue(1, bidding="steady"), document, clearing={"max_rounds": 120})
    town.run(9)
    turns = [m.offer.turn for _, to, m in town.log if (m.kind, to) == ("quote", "mill")]
    assert max(np.abs(turn.others_kw).max() for turn in turns if turn) == MOST_TOLD_KW
    assert (town.failures, town.day.sites["mill"].left_out) == ([], None)


@pytest.mark.slow
def test_a_site_that_spoils_a_clearing_is_not_invited_for_a_while():
    rogue = Rogue(tie_kw=1e6, heartbeat={"reclears": True})
    town = RogueTown(rogue, metered())
    town.run(9)
    rogue.bidding = "erratic"
    town.operate(0.25)
    reclearing = town.coordinator.reclearing
    assert (reclearing.latest.sites, list(reclearing.barred(town.now))) == (HONEST, [ROGUE])
    town.wait(3 * 3600)
    assert reclearing.barred(town.now) == {}


@pytest.mark.parametrize(("roster", "share"), [({}, 0.5), ({ROGUE: 250.0}, 250 / 1500)])
def test_a_declared_size_takes_at_most_half_of_the_connection(roster, share):
    town = RogueTown(Rogue(), park(deterministic=True), tie_limits_kw=roster)
    town.run(9)
    assert town.day.terms.connection.shares[ROGUE] == pytest.approx(share)


@pytest.mark.slow
def test_a_site_that_never_takes_its_allowance_does_not_hold_up_the_others():
    town = RogueTown(Rogue(tie_kw=50.0, heartbeat={"allowance": 0}), park(deterministic=True))
    town.run(9)
    town.operate(0)
    held = []
    for _ in range(24):
        town.run(5, every_s=5)
        held.append(len(town.sites["school"].layers.allowances.held))
    assert (max(held) <= 3, held.count(1) > 12) == (True, True), held
    grid = town.case.terms.grid
    others_kw = sum(each.layers.allowances.on(grid).import_limit_kw for each in town.sites.values())
    assert (others_kw <= LIMIT_KW * (1 - 50 / 1300) + 1e-6).all()


@pytest.mark.slow
def test_a_heartbeat_counts_for_no_more_than_the_tie_on_the_roster_can_carry():
    def price(**heartbeat):
        town = RogueTown(Rogue(heartbeat=heartbeat), metered(), tie_limits_kw={ROGUE: 10.0})
        town.run(9)
        town.operate(1.25)
        return town.coordinator.signals.price_per_mwh

    curve = Curve(prices_per_mwh=np.array([0.0]), trade_kw=np.array([LARGEST_KW]))
    assert price(curve=curve, step_kwh=LARGEST_KW) == pytest.approx(price(), abs=0.5)
    assert price(tie_kw=-LARGEST_KW) == pytest.approx(price(), abs=0.5)


def test_a_flood_of_readings_makes_few_writes_and_shuts_out_nothing_else():
    town = RogueTown(Rogue())
    town.run(9)
    town.wait(3 * 3600)
    reading = MeterReading(start=small.START, minutes=60, energy_kwh=1.0, quality="estimated")
    batch = Readings.at(town.now.wall, market="", readings=[reading])
    work, receive = counting(town.coordinator_store.database), town.coordinator.receive
    receipts = [bool(receive(ROGUE, "readings", batch.encode(), town.now)) for _ in range(500)]
    assert 0 < sum(receipts) <= AT_ONCE / PER_WRITE
    assert work["writes"] <= 2 * sum(receipts)
    assert receive("mill", "readings", batch.encode(), town.now)
    town.say(Presence.at(town.now.wall, market="", instance="a", holds={}))
    assert town.coordinator.members[ROGUE].is_up(town.now)
    town.wait(5)
    assert receive(ROGUE, "readings", batch.encode(), town.now)


def test_a_flood_of_large_messages_is_dropped_unread():
    town = RogueTown(Rogue())
    heard = []
    for alarms in range(20):
        sound = Presence.at(town.now.wall, market="", instance="a", holds={}, alarms=alarms)
        town.coordinator.receive(ROGUE, "presence", sound.encode().ljust(MAX_BYTES), town.now)
        heard.append(town.coordinator.members[ROGUE].presence.alarms)
    assert len(set(heard)) == AT_ONCE / MAX_BYTES
    assert "sends more than" in town.alarms()[f"messages:{ROGUE}"]
