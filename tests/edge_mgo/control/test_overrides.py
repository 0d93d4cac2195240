import json
import logging
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from adapters.host.service import Addresses
from edge_mgo.control.override_request import OverrideRequest
from edge_mgo.control.overrides import Overrides
from edge_mgo.planning.check import breaches
from edge_mgo.planning.rolling.outline import Compilations
from edge_mgo.site import Site
from edge_mgo.status import status_of
from tests.edge_mgo.control.bench import BATTERY, DIESEL, START, Bench
from tieline_core.balancing import Pricing
from tieline_core.errors import InputError
from tieline_core.timekeeping import Now

pytestmark = pytest.mark.slow

DEAR_EVENING = {"buy_per_mwh": [100.0] * 18 + [400.0] * 3 + [100.0] * 3, "sell_per_mwh": 40.0}
GAS = {"name": "gas", "min_kw": 40.0, "max_kw": 100.0, "cost_per_mwh": 60.0}
RAMPS = {"ramp_up_kw_per_h": 25.0, "ramp_down_kw_per_h": 25.0}
STOPS = {"can_stop": True, "min_kw": 50.0, "min_run_minutes": 180.0}
PV = {"name": "pv", "rated_kw": 100.0, "curtailable": True, "forecast_kw": 80.0}

either_plan = pytest.mark.parametrize("rolling", [True, False], ids=["rolling", "day-ahead"])


def bench_of(tie_limit_kw=300.0, *, rolling=True, cycle_s=60.0, hour=18, **plant):
    plant |= {"tie_limit_kw": tie_limit_kw, "load": {"forecast_kw": 150.0}}
    weather = {"load": 150.0} | ({"pv": 80.0} if "renewables" in plant else {})
    return Bench(plant, weather, DEAR_EVENING, hour=hour, rolling=rolling, cycle_s=cycle_s)


def ask(overrides, now, kind, asset, **keys):
    keys = {key.removesuffix("_"): value for key, value in keys.items()}
    request = OverrideRequest.read(json.dumps({"kind": kind, "asset": asset} | keys))
    return overrides.add(request, now, "the test")


def override(bench, kind, asset, **keys):
    bench.store.keep(ask(bench.site.controller.overrides, bench.now, kind, asset, **keys))
    return bench


def why(bench, asset):
    return status_of(bench.site, bench.now, "", [], Addresses()).devices[asset].why


def followed(bench):
    return bench.site.layers.followed(bench.now.wall).plan


@either_plan
def test_a_battery_that_is_out_rests_even_in_an_overload_and_comes_back_by_itself(rolling):
    bench = bench_of(batteries=[BATTERY], rolling=rolling).run(300)
    assert bench.kw("battery") > 20
    assert why(bench, "battery") == "It discharges, so that the site need not buy at 400 per MWh."
    override(bench, "out", "battery", for_="55m").run(300, load=350)
    assert (bench.kw("battery"), bench.kw("tie")) == (0, 350)
    assert "overload" in bench.alarms
    assert why(bench, "battery") == "You have taken it out of service."
    planned_kw = followed(bench).power_kw["battery"][0]
    assert (planned_kw[0], planned_kw[1:3].sum() > 100) == (pytest.approx(0, abs=0.01), True)

    bench.fault("battery", silent=True)
    assert bench.run(1200, load=150).alarms == {}
    assert bench.store.telemetry("load", "power_kw").values[-1] == 150
    assert "device:battery" in bench.run(1920).alarms
    bench.fault("battery")
    assert bench.run(300).kw("battery") > 20
    assert bench.site.controller.overrides.standing == []


@either_plan
@pytest.mark.parametrize("gas", [GAS | RAMPS, GAS | RAMPS | STOPS], ids=["always on", "can stop"])
def test_plans_work_round_a_later_outage_of_a_generator_whatever_its_ramps(gas, rolling):
    bench = bench_of(generators=[gas | {"initial_kw": 100.0}], rolling=rolling).run(120)
    override(bench, "out", "gas", from_="19:30", until="21:00").run(120)
    plan = followed(bench)
    back_kw = gas["min_kw"]
    assert plan.power_kw["gas"][0, :5] == pytest.approx([100, 0, 0, back_kw, back_kw + 25], abs=0.1)
    cheating = {"gas": plan.power_kw["gas"] + 50}
    found = breaches(plan.model_copy(update={"power_kw": cheating}), bench.config.plant)
    assert any("time out of service" in words for words in found)


def test_the_battery_keeps_a_reserve_for_the_hours_in_which_the_generator_is_out():
    bench = bench_of(100.0, batteries=[BATTERY], generators=[DIESEL], cycle_s=300.0)
    override(bench, "out", "diesel", from_="21:00", for_="2h").run(5 * 3600, load=160)
    assert np.flatnonzero(bench.trace("tie")[1:] > 100.01).tolist() in ([], [35])  # As it goes.
    assert not bench.trace("diesel", 2 * 3600).any()


@pytest.mark.parametrize("silent", [False, True])
def test_a_set_that_is_out_is_stopped_and_never_started(silent):
    bench = bench_of(100.0, generators=[DIESEL | STOPS], cycle_s=5.0).run(200)
    engine = bench.plant.stoppable["diesel"]
    assert (engine.state, engine.starts) == ("running", 1)
    bench.fault("diesel", silent=silent)
    override(bench.run(20), "out", "diesel", for_="10m").run(30)
    assert engine.sequence.requested is not silent  # It cools, if it can be seen to.
    bench.fault("diesel")
    bench.run(540)
    assert (engine.state, engine.starts, bench.kw("tie")) == ("stopped", 1, 150)
    assert bench.site.controller.run_requests == {}
    assert "device:diesel" not in bench.alarms
    assert bench.run(200).kw("tie") <= 100.01


@pytest.mark.parametrize("gas", [GAS, GAS | STOPS], ids=["always on", "can stop"])
def test_an_asset_is_unloaded_gently_while_the_rest_take_over(gas):
    gas = gas | {"initial_kw": 100.0}
    bench = bench_of(60.0, generators=[gas], batteries=[BATTERY], cycle_s=1.0, hour=22).run(30)
    assert bench.kw("gas") == pytest.approx(100)
    override(bench, "out", "gas", for_="1h").run(10)
    assert why(bench, "gas").startswith("It is being unloaded")
    if "can_stop" in gas:
        assert bench.site.controller.gensets.sets["gas"].state.phase == "on load"
    bench.run(60)
    assert bench.kw("gas") == (0 if "can_stop" in gas else 40)
    assert np.diff(bench.trace("gas", 71)).min() == pytest.approx(-100 / 30)
    assert bench.trace("tie", 70) == pytest.approx(60, abs=0.1)


@pytest.mark.parametrize(("load_kw", "left_kw"), [(150, -100 + 5 * 100 / 30), (450, 0)])
def test_a_battery_that_goes_out_never_goes_on_charging_into_an_overload(load_kw, left_kw):
    bench = bench_of(batteries=[BATTERY], cycle_s=1.0)
    override(bench, "hold", "battery", kw=-100, for_="1h").run(30)
    override(bench, "out", "battery", for_="1h").run(5, load=load_kw)
    assert bench.kw("battery") == pytest.approx(left_kw)


def test_a_renewable_is_unloaded_from_its_output_and_not_from_its_rating():
    bench = override(bench_of(renewables=[PV], cycle_s=1.0).run(10), "out", "pv", for_="1h")
    assert (bench.run(3).kw("pv"), bench.run(22).kw("pv")) == (pytest.approx(70), 0)


def test_a_site_that_only_observes_does_not_claim_to_have_stopped_an_asset():
    plant = {"tie_limit_kw": 300.0, "load": {"forecast_kw": 150.0}, "batteries": [BATTERY]}
    bench = Bench(plant, {"load": 150.0}, config={"control": {"observe_only": True}})
    assert "nothing stops it" in why(override(bench, "out", "battery", for_="1h").run(3), "battery")


def test_a_set_that_carries_an_island_goes_out_only_once_it_is_stopped_at_its_panel():
    diesel = DIESEL | STOPS | {"grid_forming": True, "initial_kw": 150.0}
    bench = bench_of(0.0, generators=[diesel], cycle_s=5.0)
    bench.plant.tie.breaker_closed = False
    override(bench.run(60), "out", "diesel", for_="1h").run(200)
    assert bench.kw("diesel") == pytest.approx(150)
    assert "not while it forms the island's grid" in why(bench, "diesel")
    bench.fault("diesel", tripped=True)
    bench.run(30).fault("diesel")
    engine = bench.plant.stoppable["diesel"]
    assert (bench.run(900).kw("diesel"), engine.sequence.requested) == (0, False)


@either_plan
def test_a_held_setpoint_outranks_the_price_and_gives_way_last_to_the_tie(rolling):
    diesel = DIESEL | {"max_kw": 50.0, "cost_per_mwh": 900.0}
    bench = bench_of(batteries=[BATTERY], generators=[diesel], rolling=rolling)
    override(bench, "hold", "battery", kw=-60, for_="4h").run(300)
    assert bench.kw("battery") == pytest.approx(-60)
    assert why(bench, "battery") == "You hold it at -60 kW."
    to_full_kw = [-60, -60, -(160 / 0.95 - 120), 0]
    assert followed(bench).power_kw["battery"][0, :4] == pytest.approx(to_full_kw, abs=0.1)
    bench.run(300, load=280)
    assert [bench.kw(name) for name in ("battery", "diesel")] == pytest.approx([-60, 40], abs=0.1)
    bench.run(300, load=320)
    assert [bench.kw(name) for name in ("battery", "tie")] == pytest.approx([-30, 300], abs=0.1)
    assert why(bench, "battery").startswith("It takes less than it would, to keep the tie")


def test_a_held_battery_stops_at_its_lowest_charge_and_its_curve_is_flat():
    bench = bench_of(batteries=[BATTERY | {"soc_initial": 0.15}], hour=22)
    override(bench, "hold", "battery", kw=100, for_="1h").run(120)
    response = bench.site.controller.decision.response
    assert response.curve(Pricing(None, 0.0, -500.0, 500.0)).trade_kw.tolist() == [50]
    bench.run(1800)
    assert bench.plant.batteries["battery"].soc == pytest.approx(0.1, abs=0.002)
    assert why(bench, "battery").startswith("It is as near to your 100 kW as its limits")


def test_holding_a_set_starts_it():
    bench = bench_of(generators=[DIESEL | STOPS], cycle_s=5.0, hour=22).run(30)
    assert why(bench, "diesel").startswith("It is off, because")
    assert override(bench, "hold", "diesel", kw=120, for_="1h").run(200).kw("diesel") == 120
    assert followed(bench).running["diesel"][0]


@either_plan
def test_a_renewable_is_capped_or_out_and_its_history_is_not_spoilt(rolling):
    bench = bench_of(renewables=[PV], rolling=rolling).run(600)
    assert why(bench, "pv") == "It gives what the weather offers."
    assert override(bench, "hold", "pv", kw=30, for_="2h").run(600).kw("pv") == 30
    assert followed(bench).power_kw["pv"][0, [0, 1, 3]] == pytest.approx([30, 30, 80], abs=0.1)
    assert override(bench, "out", "pv", for_="1h").run(1500).kw("pv") == 0
    assert followed(bench).power_kw["pv"][0, 0] == pytest.approx(0, abs=0.01)
    assert set(bench.store.telemetry("pv", "available_kw").values) == {80}


@either_plan
@pytest.mark.parametrize("when", [{}, {"from_": "20:00"}], ids=["now", "later"])
def test_a_raised_backup_charge_is_reached_and_kept_at_any_price(when, rolling):
    bench = bench_of(batteries=[BATTERY], rolling=rolling, cycle_s=300.0)
    battery = bench.plant.batteries["battery"]
    override(bench, "backup", "battery", soc=0.8, until="20:30", **when).run(7200)
    charged = battery.soc
    assert charged == pytest.approx(0.8, abs=0.021)  # The first cycle has no plan.
    bench.run(1800)
    assert battery.soc == pytest.approx(charged, abs=0.001)
    assert (
        why(bench, "battery") == "It rests, because it has no more than its backup charge of 80 %."
    )
    assert bench.run(600).kw("battery") > 50


@either_plan
def test_flexible_load_that_is_out_is_left_alone(rolling):
    bench = bench_of(flexible_load={"raise_kw": 30.0, "lower_kw": 30.0}, rolling=rolling)
    assert not override(bench, "out", "flexible_load", for_="1h").run(600).kw("flexible_load")
    planned_kw = followed(bench).power_kw["flexible_load"][0, :3]
    assert planned_kw == pytest.approx([0, 30, 30], abs=0.1)


def test_an_override_is_logged_and_survives_a_restart(caplog):
    caplog.set_level(logging.INFO, "edge_mgo.control.overrides")
    bench = bench_of(batteries=[BATTERY])
    override(bench, "hold", "battery", kw=5, for_="1h")
    override(bench, "hold", "battery", kw=10, for_="3m", note="a test")
    bench.site = Site(bench.config, "again", bench.store.saved())
    assert bench.run(120).kw("battery") == 10
    bench.run(120)
    bench.site = Site(bench.config, "third", bench.store.saved())
    (third,) = ask(bench.site.controller.overrides, bench.now, "out", "battery", for_="1h")
    assert bench.site.controller.overrides.standing == [third]
    assert third.number == 3
    second = "battery is held at 10 kW until 2025-03-03 18:03 (a test)"
    assert [line for line in caplog.messages if line.startswith("override")][1:4] == [
        f"override 2, set by the test: {second}",
        "override 1, replaced by override 2: battery is held at 5 kW until 2025-03-03 19:00",
        f"override 2, expired: {second}",
    ]


@pytest.fixture(scope="module")
def plant():
    pv = {"name": "pv", "forecast_kw": 0.0}
    return bench_of(batteries=[BATTERY], generators=[DIESEL | STOPS], renewables=[pv]).config.plant


def test_a_wrong_clock_puts_nothing_back_in_service(plant):
    overrides = Overrides(plant, "UTC")
    saved = ask(overrides, Now(START, 0.0), "out", "diesel", from_="00:10", for_="4h")
    assert overrides.advance(Now(START + timedelta(days=3), 3600.0)) == []
    assert "diesel" in overrides.out
    restarted, unset = Overrides(plant, "UTC", saved), datetime(1970, 1, 1, tzinfo=UTC)
    for wall in (unset, START + timedelta(days=3)):
        restarted.advance(Now(wall, 0.0, "the clock is wrong"))
        assert "diesel" in restarted.out
    assert overrides.advance(Now(START + timedelta(hours=5), 5 * 3600.0))[0].ended


def test_an_override_of_an_asset_that_has_left_the_config_is_dropped(plant):
    saved = ask(Overrides(plant, "UTC"), Now(START, 0.0), "out", "diesel", for_="4h")
    assert Overrides(plant.model_copy(update={"generators": []}), "UTC", saved).standing == []


@pytest.mark.parametrize(
    ("keys", "end"),
    [
        ({"for_": "1h30m"}, "2025-03-29T13:30"),
        ({"for_": " 1.5 Days "}, "2025-03-31T00:00"),
        ({"until": "18:00"}, "2025-03-29T17:00"),
        ({"until": "08:00"}, "2025-03-30T06:00"),
        ({"until": "2025-04-01 08:00"}, "2025-04-01T06:00"),
        ({"until": "2025-10-26T02:30+01:00"}, "2025-10-26T01:30"),
        ({"from_": "22:00", "until": "14:00"}, "2025-03-30T12:00"),
    ],
)
def test_times_are_read_on_the_sites_clock(plant, keys, end):
    now = Now(datetime(2025, 3, 29, 12, tzinfo=UTC), 0.0)
    (made,) = ask(Overrides(plant, "Europe/Berlin"), now, "out", "diesel", **keys)
    assert made.end == datetime.fromisoformat(end).replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("kind", "asset", "keys", "cause"),
    [
        ("out", "tie", {"for_": "1h"}, "none of the site's assets: diesel, battery, pv"),
        ("out", "pv", {}, "say how long"),
        ("out", "pv", {"for_": "4"}, "for: must be like 30m"),
        ("out", "pv", {"for_": "2 months"}, "for: must be like 30m"),
        ("out", "pv", {"for_": "999999d"}, "within 366 days"),
        ("out", "pv", {"until": "2025-03-01T10:00"}, "until: must end at least a minute"),
        ("out", "pv", {"until": "2025-03-05"}, "until: must be like 18:00"),
        ("out", "pv", {"until": "2025-03-30T02:30"}, "the clocks change"),
        ("out", "pv", {"from_": "2025-03-01T10:00", "for_": "9d"}, "from: has passed"),
        ("out", "pv", {"for_": "1h", "note": "a\nb"}, "note: must be one line"),
        ("out", "pv", {"for_": "1h", "kw": 1}, "kw: is required for hold, and for nothing else"),
        ("hold", "pv", {"for_": "1h", "kw": 1}, "not curtailable"),
        ("hold", "diesel", {"for_": "1h", "kw": 10}, "50 to 500 kW, or 0, not at 10"),
        ("hold", "battery", {"for_": "1h", "kw": np.nan}, "kw: .*finite"),
        ("hold", "battery", {"for_": "1h", "kw": 1}, "end override 1 first"),
        ("backup", "diesel", {"for_": "1h", "soc": 0.5}, "not a battery"),
        ("backup", "battery", {"for_": "1h", "soc": 0.95}, "above 10 % and up to 90 %"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(plant, kind, asset, keys, cause):
    overrides, now = Overrides(plant, "Europe/Berlin"), Now(START, 0.0)
    before = ask(overrides, now, "out", "battery", for_="1h")
    with pytest.raises(InputError, match=cause):
        ask(overrides, now, kind, asset, **keys)
    assert overrides.standing == before


def random_trial(seed, solver="ecos"):
    """A full plant under four random overrides. `Bench` fails on any plan that cannot be made."""
    rng = np.random.default_rng(seed)
    battery = BATTERY | {"soc_initial": rng.uniform(0.05, 0.95), "charge_from_grid": seed % 3 > 0}
    bench = bench_of(
        float(rng.choice([60, 150, 400])),
        rolling=bool(seed % 2),
        cycle_s=300.0,
        hour=int(rng.integers(17, 23)),
        batteries=[battery],
        generators=[GAS | RAMPS, DIESEL | STOPS | (RAMPS if seed % 4 > 1 else {})],
        renewables=[PV],
        flexible_load={"raise_kw": 30.0, "lower_kw": 30.0, "shed_kwh": 20.0},
    )
    bench.compilations, assets = Compilations(solver), bench.config.assets
    for asset in rng.choice(assets, 4):
        start = bench.now.wall + timedelta(minutes=int(rng.choice([0, 0, 20, 100])))
        keys = {"from_": start.isoformat(), "for_": f"{rng.integers(10, 400)}m"}
        kind = rng.choice(["out", "hold", "backup" if asset.name == "battery" else "out"])
        values = {"hold": {"kw": rng.uniform(*asset.range_kw)}, "backup": {"soc": 0.85}}
        with suppress(InputError):  # A setpoint under a minimum load, or for an asset that is out.
            override(bench, kind, asset.name, **keys, **values.get(kind, {}))
        bench.run(600)
        controller = bench.site.controller
        for name in controller.overrides.out:
            assert controller.state.setpoints[name] == (40 if name == "gas" else 0)
        assert all(why(bench, each.name).endswith(".") for each in assets)


@pytest.mark.parametrize("seed", [0, 1, 2, 43])
def test_any_overrides_leave_a_plan_that_passes_its_check(seed):
    random_trial(seed)
