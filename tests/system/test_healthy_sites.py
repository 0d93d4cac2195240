"""New sites with sound plant: they join once they can forecast, and raise no alarm."""

import pytest

from adapters.host.service import Addresses
from edge_mgo.commands.status import _in_words
from edge_mgo.status import status_of
from tests.edge_mgo.control.test_overrides import ask
from tests.system.healthy import FARM, MILL, RULES, Healthy
from tieline_core.messages import STILL_LEARNING

pytestmark = pytest.mark.slow


def status(town, name):
    return status_of(town.sites[name], town.now, "connected", [], Addresses())


@pytest.mark.parametrize("rule", RULES)
def test_a_new_site_joins_on_its_second_day_and_raises_no_alarm(rule):
    town = Healthy(rule).run(20)
    assert status(town, "farm").learning == ["load", "pv"]
    assert status(town, "farm").mode == {"metered": "market"}.get(rule, "own rule")
    town.run(5)
    if rule != "alone":
        first, second = map(town.coordinator_store.result, ("2025-06-03", "2025-06-04"))
        assert not first.traded
        assert STILL_LEARNING in first.sites["farm"].left_out
        assert town.sites["farm"].schedules.held["2025-06-03"].award.trade_kw is None
        assert second.commitments().trade_kw.keys() == {"farm", "mill"}
    town.run(30)
    assert status(town, "farm").learning == []
    source = {"awarded": "award", "metered": "balancing", "alone": "grid"}[rule]
    assert status(town, "farm").price.source == source
    assert (dict(town.alarms), town.failures) == ({}, [])
    if rule == "awarded":
        assert town.beyond_band > 10


@pytest.mark.parametrize("mills_load", [{}, {"forecast_kw": 100.0}], ids=["all new", "one new"])
def test_a_site_that_is_still_learning_is_no_alarm_in_the_control_room(mills_load):
    town = Healthy("awarded", (FARM, MILL | {"load": mills_load})).run(0.75)
    result = town.coordinator_store.result("2025-06-03")
    assert (result.traded, result.sites["farm"].trade_kw) == (bool(mills_load), None)
    assert town.room_alarms() == {}
    assert "before it could forecast load, pv" in _in_words(status(town, "farm"))


def test_bids_work_round_an_override_and_a_later_one_replans_the_awarded_day():
    town = Healthy("awarded").run(24)
    mill, tomorrow = town.sites["mill"], "2025-06-04"
    times = {"from_": f"{tomorrow}T17:00", "for_": "2h"}
    ask(mill.controller.overrides, town.now, "out", "generator", **times)
    awarded_kw = town.run(1).sites["mill"].schedules.held[tomorrow].award.trade_kw
    plan = mill.schedules.by_day[tomorrow].plan
    assert plan.trade_kw == pytest.approx(awarded_kw, abs=0.01)
    assert plan.power_kw["generator"][:, 17:19] == pytest.approx(0, abs=0.01)
    assert plan.power_kw["generator"][0, 19] > 20

    ask(
        mill.controller.overrides,
        town.now,
        "out",
        "generator",
        from_=f"{tomorrow}T19:00",
        for_="1h",
    )
    plan = town.run(0.25).sites["mill"].schedules.by_day[tomorrow].plan
    assert plan.power_kw["generator"][:, 19] == pytest.approx(0, abs=0.01)
    assert (dict(town.alarms), town.failures) == ({}, [])
