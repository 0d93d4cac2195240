"""The protocol under faults, in memory."""

import json
import random
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_mgo.status import conditions
from tests import small
from tests.system.memory import Town
from tieline_core.errors import InputError
from tieline_core.messages import Bid, Invite, MeterReading, Readings
from tieline_core.timekeeping import Now
from tieline_lab.inmemory.network import CONTROL_ROOM as ROOM
from tieline_lab.inmemory.network import Envelope

pytestmark = pytest.mark.slow

SITES = ["mill", "farm", "school"]


def traders(town):
    """Asserts that sites and coordinator hold the same awards, and names the sites that trade."""
    for name in town.sites:
        award, seat = town.held(name), town.day.sites[name]
        assert (award.run, seat.acknowledged) == (town.day.run_for(name), True)
        assert np.array_equal(award.trade_kw, seat.agreed_kw)
    return [name for name in town.sites if town.day.sites[name].agreed_kw is not None]


def finishes_the_day(town):
    town.operate(4.5)
    assert town.world.violations == []
    statements = dict(town.coordinator_store.statements(town.market, town.market))
    for name in town.sites:
        assert town.site_stores[name].undelivered() == []
        (received,) = (s for s in town.site_stores[name].statements(9) if s.market == town.market)
        assert (received.total_cents, received.provisional) == (statements[name].total_cents, False)
    return statements


def sent(town, kind, to=None):
    return [m for _, receiver, m in town.log if m.kind == kind and to in (None, receiver)]


def losing(site, kind, from_round=0):
    def fault(number, sender, receiver, lost):
        in_round = fault.town.coordinator.rounds.round if fault.town.coordinator.rounds else 0
        return 0 if (sender, lost) == (site, kind) and in_round >= from_round else 1

    return fault


def town_with(fault, **options):
    fault.town = Town(fault, **options)
    return fault.town


@pytest.fixture
def cleared():
    town = Town()
    town.run(9)
    return town


def test_a_day_is_cleared_operated_and_billed(cleared):
    assert (traders(cleared), cleared.day.converged, cleared.alarms()) == (SITES, True, {})
    statements = finishes_the_day(cleared)
    assert {statement.revision for statement in statements.values()} == {1}


@settings(max_examples=8)
@given(st.integers(1, 2**32), st.floats(0, 0.4), st.floats(0, 0.4), st.floats(0, 0.01))
def test_loss_repeats_reordering_and_restarts_end_in_one_agreed_day(seed, loss, repeats, restarts):
    rng = random.Random(seed)

    def fault(number, sender, receiver, kind):
        if number > 600:
            return 1
        if rng.random() < restarts:
            town.restart(rng.choice([ROOM, *SITES]))
        return 0 if rng.random() < loss else 1 + (rng.random() < repeats)

    town = Town(fault, seed)
    while len(town.log) < 600:
        town.run(3)
    town.run(12)
    assert (traders(town), town.day.converged) == (SITES, True)


@pytest.mark.parametrize("victim", [ROOM, "mill"])
def test_a_restart_at_every_message_of_a_market(victim):
    short = {"clearing": {"max_rounds": 4}}
    cleared = Town(**short)
    cleared.run(9)
    last = max(n for n, (*_, message) in enumerate(cleared.log, 1) if message.kind == "ack")
    for fatal in range(1, last + 1):

        def fault(number, *_, fatal=fatal):
            if number == fatal:
                fault.town.restart(victim)
            return 1

        town = town_with(fault, **short)
        town.run(15)
        assert traders(town) == SITES, fatal
        town.operate(0)
        plan = town.sites["mill"].schedules.in_force(town.now.wall).plan
        assert plan.trade_kw == pytest.approx(town.day.sites["mill"].trade_kw, abs=0.05), fatal


@settings(max_examples=6)
@given(st.integers(1, 2**32))
def test_faults_during_the_day_lose_no_reading_and_break_no_limit(seed):
    rng, town = random.Random(seed), Town(seed=seed)
    town.run(9)
    town.fault = lambda *_: rng.choice([0, 0, 1, 2])
    for _ in range(8):
        town.operate(0.5)
        town.restart(rng.choice([ROOM, *SITES]))
    counted = {n: np.subtract(*s.tie.counters_kwh) for n, s in town.world.sites.items()}
    town.fault = lambda *_: 1
    town.operate(0.5)
    assert town.world.violations == []
    for name, statement in town.coordinator_store.statements(town.market, town.market):
        assert statement.metered_kwh == pytest.approx(counted.pop(name), abs=0.01)
        assert not statement.provisional
    assert not counted


@pytest.mark.parametrize(
    ("kind", "from_round", "why"),
    [("join", 0, "did not join"), ("bid", 3, "did not bid in round 3")],
)
def test_a_site_that_is_absent_or_dies_is_left_out_and_billed_at_grid_prices(kind, from_round, why):
    town = town_with(losing("mill", kind, from_round))
    town.run(135)
    assert (traders(town), town.day.converged) == (["farm", "school"], True)
    assert why in town.alarms()[f"award:{town.market}:mill"]
    assert "grid prices" in finishes_the_day(town)["mill"].note


def test_at_its_deadline_the_market_awards_the_last_whole_round():
    town = town_with(losing("mill", "bid", 3), deadlines={"market_s": 30})
    town.run(45)
    assert (traders(town), town.day.converged, len(town.day.rounds)) == (SITES, False, 2)
    assert "stopped early" in town.alarms()[f"early:{town.market}"]
    assert town.sites["farm"].schedules.by_day[town.market].run == town.day.run
    finishes_the_day(town)


def test_the_papers_method_runs_over_the_protocol_too():
    town = Town(clearing={"method": "subgradient", "step": 12, "tolerance_kw": 25})
    town.run(9)
    assert (traders(town), town.day.converged) == (SITES, True)
    assert all(quote.offer.pull is None for quote in sent(town, "quote"))


def test_time_without_a_broker_counts_against_no_site():
    town = town_with(losing("mill", "bid", 3))
    town.run(6)
    for _ in range(20):
        town.wait(30)
        town.coordinator.advance(town.now, connected=False)
    town.fault = lambda *_: 1
    town.run(9)
    assert traders(town) == SITES


def test_an_award_that_cannot_be_delivered_raises_an_alarm_and_is_resent():
    town = Town(lambda number, sender, receiver, kind: int((receiver, kind) != ("mill", "award")))
    town.run(30)
    assert "has not acknowledged" in town.alarms()[f"award:{town.market}:mill"]
    town.fault = lambda *_: 1
    town.run(9)
    assert (traders(town), town.alarms()) == (SITES, {})


def test_an_award_that_first_arrives_during_its_day_is_refused_and_not_billed():
    town = Town(lambda number, sender, receiver, kind: int((receiver, kind) != ("mill", "award")))
    town.run(9)
    town.operate(3)
    town.fault = lambda *_: 1
    town.operate(0.25)
    assert traders(town) == ["farm", "school"]
    assert "grid prices" in finishes_the_day(town)["mill"].note


@pytest.mark.parametrize("hours", [2.5, 2 + 11 / 12])
def test_a_short_restart_does_not_make_the_diesel_ramp_up_from_nothing(cleared, hours):
    cleared.operate(hours)
    diesel = cleared.world.sites["mill"].engines["diesel"]
    diesel.order(None, None)
    cleared.restart("mill")
    cleared.operate(1 / 12)
    assert diesel.setpoint_kw > small.DIESEL["ramp_up_kw_per_h"] + 10


@pytest.mark.parametrize("minutes", [15, 60])
def test_readings_on_another_step_length_are_billed(minutes):
    document = small.document("school")
    document["horizon"] |= {"step_minutes": 30}
    town = Town(document=document)
    step, count = timedelta(minutes=minutes), 120 // minutes
    readings = [
        MeterReading(start=small.START + n * step, minutes=minutes, energy_kwh=minutes)
        for n in range(count)
    ]
    now = Now(small.START + timedelta(hours=3), 0)
    for batch in (readings[:-1], readings):
        assert np.isnan(
            town.coordinator_store.metered("school", town.case.terms.grid).energy_kwh[-1]
        )
        town.coordinator.receive(
            "school", "readings", Readings.at(now.wall, market="", readings=batch).encode(), now
        )
    assert (
        town.coordinator_store.metered("school", town.case.terms.grid).energy_kwh.tolist()
        == [30] * 4
    )


def test_clearing_again_replaces_every_award_even_of_a_site_that_misses_it(cleared):
    first = sent(cleared, "award", "mill")[0]
    cleared.fault = lambda number, sender, receiver, kind: int((sender, kind) != ("mill", "join"))
    cleared.coordinator.check_may_clear_again(cleared.market, cleared.now)
    cleared.coordinator.open(cleared.case.terms, None, cleared.now)
    cleared.run(75)
    assert traders(cleared) == ["farm", "school"]
    cleared.network.send(Envelope(ROOM, "mill", first))
    cleared.deliver()
    assert "earlier run" in cleared.sites["mill"].last_refusal
    cleared.operate(0)
    with pytest.raises(InputError, match="before it starts"):
        cleared.coordinator.check_may_clear_again(cleared.market, cleared.now)


@pytest.mark.parametrize("in_time", [True, False])
def test_clearing_again_is_resumed_after_a_restart_or_an_alarm_says_that_it_was_not(
    cleared, in_time
):
    run, dearer = cleared.day.run, cleared.case.terms.changed(fee_per_mwh=3.0)
    cleared.coordinator.open(dearer, None, cleared.now)
    cleared.restart(ROOM)
    cleared.run(9) if in_time else cleared.operate(0)
    assert (traders(cleared), cleared.day.next_run) == (SITES, None)
    assert (cleared.day.run > run, cleared.day.terms.fee_per_mwh) == (in_time, 2 + in_time)
    assert ("restart" in cleared.alarms().get(f"market:{cleared.market}", "")) != in_time


def test_a_second_run_that_nobody_joins_leaves_the_awards_standing(cleared):
    run = cleared.day.run
    cleared.fault = lambda number, sender, receiver, kind: int(kind != "join")
    cleared.coordinator.open(cleared.case.terms, None, cleared.now)
    cleared.run(75)
    assert (traders(cleared), cleared.day.run) == (SITES, run)


def test_a_coordinator_that_lost_its_database_says_so(cleared):
    cleared.operate(0.25)
    cleared.coordinator_store = type(cleared.coordinator_store)(None)
    cleared.restart(ROOM)
    cleared.coordinator.open(cleared.case.terms, None, cleared.now)
    cleared.operate(0.25)
    assert "no record of" in cleared.alarms()[f"award:{cleared.market}:mill"]
    assert cleared.held("mill").trade_kw is not None


def test_yesterdays_award_is_dropped_with_a_reason(cleared):
    award, site = sent(cleared, "award", "mill")[0], Town().sites["mill"]
    site.receive("award", award.encode(), Now(small.START + timedelta(days=1), 0))
    assert ("expired" in site.last_refusal, site.schedules.held) == (True, {})


@pytest.mark.parametrize(
    ("horizon", "now", "reason"),
    [
        ({"step_minutes": 30, "steps": 8}, {}, "the time grids differ"),
        ({}, {"doubt": "the clock has jumped"}, "the clock has jumped"),
        ({}, {"wall": small.START - timedelta(hours=3)}, "-60 minutes from the coordinator's"),
    ],
)
def test_a_site_declines_with_its_reason(horizon, now, reason):
    town = Town()
    terms = town.case.terms
    grid = terms.grid.model_copy(update=horizon)
    prices = np.resize(terms.sell_per_mwh, grid.steps)
    terms = terms.changed(grid=grid, buy_per_mwh=prices, sell_per_mwh=prices)
    invite = Invite.at(town.now.wall, market=town.market, run=1, terms=terms, column=1)
    site, then = town.sites["mill"], Now(**vars(town.now) | now)
    site.receive("invite", invite.encode(), then)
    (answer,) = site.drain().messages
    assert (answer.kind, reason in answer.reason) == ("decline", True)
    assert reason in conditions(site, then, {})["market"]


def test_an_award_beyond_the_tie_limit_is_refused_and_both_sides_know(cleared):
    day = cleared.day
    day.run += 1
    day.sites["school"].trade_kw = np.full(day.terms.shape, 201.0)
    cleared.coordinator_store.keep_result(day)
    cleared.restart(ROOM)
    cleared.run(9)
    assert traders(cleared) == ["mill", "farm"]
    assert "beyond the site's tie limit" in cleared.alarms()[f"award:{day.market}:school"]


@pytest.mark.parametrize(
    ("trade_kw", "reason"),
    [
        ([[0.0] * 4] * 8, "shape"),
        ([[601.0] * 4] * 9, "beyond the tie limit"),
        ([[float("nan")] * 4] * 9, "finite"),
    ],
)
def test_a_faulty_bid_is_dropped_and_the_market_goes_on(trade_kw, reason):
    town = town_with(losing("mill", "bid", 2))
    town.run(3)
    header = {"market": town.market, "run": town.coordinator.rounds.run, "round": 2}
    sound = Bid.at(town.now.wall, **header, trade_kw=np.zeros((9, 4)))
    payload = json.dumps(json.loads(sound.encode()) | {"trade_kw": trade_kw}).encode()
    town.coordinator.receive("mill", "bid", payload, town.now)
    assert reason in town.alarms()["messages:mill"]
    town.fault = lambda *_: 1
    town.run(9)
    assert (traders(town), town.day.converged) == (SITES, True)


def test_late_readings_correct_a_provisional_statement(cleared):
    cleared.fault = lambda number, sender, receiver, kind: int(
        (sender, kind) != ("mill", "readings")
    )
    cleared.operate(4.5)
    first = cleared.site_stores["farm"].statements(1)[0]
    assert (first.provisional, first.revision) == (True, 1)
    cleared.fault = lambda *_: 1
    statements = finishes_the_day(cleared)
    assert {statement.revision for statement in statements.values()} == {2}
    assert statements["mill"].deviation_cents != 0


def test_tomorrow_starts_where_todays_plan_ends():
    document = small.document()
    document["microgrids"][0]["batteries"][0] |= {"soc_initial": 0.3, "soc_target": 0.7}
    town = Town(document=document)
    town.run(9)
    town.operate(1)
    tomorrow = town.coordinator.horizon_to_clear(town.now)
    town.coordinator.open(town.case.terms.changed(grid=tomorrow), None, town.now)
    town.turn()
    schedules = town.sites["mill"].schedules.by_day
    start = schedules[tomorrow.label].start
    assert start.soc["battery"] == pytest.approx(0.7, abs=1e-4)
    assert abs(town.world.sites["mill"].batteries["battery"].soc - 0.7) > 0.05
    last_kw = schedules[town.market].plan.power_kw["diesel"][0, -1]
    assert start.previous_kw["diesel"] == pytest.approx(last_kw)


def test_drift_in_charge_brings_a_new_plan_that_keeps_the_trades(cleared):
    cleared.operate(0.5)
    cleared.world.sites["mill"].batteries["battery"].soc -= 0.1
    cleared.operate(0.25)
    schedule = cleared.sites["mill"].schedules.in_force(cleared.now.wall)
    assert schedule.made > small.START
    assert schedule.plan.trade_kw == pytest.approx(cleared.day.sites["mill"].trade_kw, abs=0.05)
    finishes_the_day(cleared)


def test_a_site_falls_back_on_its_own_rule_when_the_signal_is_stale(cleared):
    cleared.operate(0.25)
    controller = cleared.sites["mill"].controller
    assert controller.decision.mode == "market"
    cleared.fault = lambda number, sender, receiver, kind: int(kind != "signal")
    cleared.operate(0.5)
    assert controller.decision.mode == "own rule"


def test_a_day_that_the_coordinator_missed_is_billed_at_grid_prices():
    town = Town(lambda *_: 0)
    town.operate(4.5)
    town.fault = lambda *_: 1
    town.operate(0.1)
    wanted = []
    while grid := town.coordinator.day_without_prices(town.now):
        wanted.append(grid.label)
        town.coordinator.open(town.case.terms.changed(grid=grid), None, town.now)
    assert wanted[1:] == [town.market]
    assert all("grid prices" in statement.note for statement in finishes_the_day(town).values())
