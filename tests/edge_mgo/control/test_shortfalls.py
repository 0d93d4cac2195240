"""Assets that give less than they are asked for, or than their config says."""

import numpy as np
import pytest

from tests.edge_mgo.control.bench import BATTERY, DIESEL, Bench
from tieline_core.reading import Reading

pytestmark = pytest.mark.slow

DEAR_THEN_CHEAP = {"buy_per_mwh": [400.0] * 2 + [100.0] * 22, "sell_per_mwh": 40.0}
CHEAP_THEN_DEAR = {"buy_per_mwh": [50.0] * 4 + [300.0] * 20, "sell_per_mwh": 40.0}


def peak_shaving(**settings):
    plant = {
        "tie_limit_kw": 200.0,
        "load": {"forecast_kw": [260.0] * 2 + [80.0] * 22, "error_up": 0.0, "error_down": 0.0},
        "batteries": [BATTERY | {"soc_initial": 0.85}],
    }
    return Bench(plant, {"load": 260.0}, DEAR_THEN_CHEAP, **settings)


def diesel_and_full_battery():
    battery = BATTERY | {"capacity_kwh": 1000.0, "discharge_kw": 300.0, "soc_initial": 0.9}
    plant = {"tie_limit_kw": 100.0, "generators": [DIESEL], "batteries": [battery]}
    bench = Bench(plant, {"load": 400.0})
    bench.planning = False
    return bench


@pytest.mark.parametrize("reported", [False, True])
def test_a_derated_battery_is_used_for_what_it_gives_and_plans_learn_its_limit(reported):
    bench = peak_shaving(cycle_s=5.0)
    bench.fault("battery", limit_kw=70.0, reports_limits=reported)
    bench.run(7200)
    assert bench.trace("tie").max() <= 200.01
    assert bench.trace("battery", 7000) == pytest.approx(70, abs=0.5)
    assert bench.plans[-1].power_kw["battery"].max() == pytest.approx(70, abs=0.1)
    assert len(bench.plans) <= 3
    assert ("gives at most 70.0 kW" in bench.alarms.get("device:battery", "")) != reported


def test_no_order_passes_a_live_limit():
    bench = peak_shaving().run(30)
    assert bench.kw("battery") == pytest.approx(100, abs=0.1)
    bench.fault("battery", limit_kw=40.0, reports_limits=True)
    for _ in range(200):
        assert bench.run(1).plant.batteries["battery"].setpoint_kw <= 40
    assert "imports 20 kW beyond" in bench.alarms["overload"]


def test_a_learnt_limit_ends_when_the_battery_recovers():
    bench = peak_shaving()
    bench.fault("battery", limit_kw=70.0)
    bench.run(400).fault("battery")
    bench.run(400)
    assert (bench.kw("battery"), bench.alarms) == (pytest.approx(100, abs=0.5), {})


@pytest.mark.parametrize("reported", [False, True])
def test_a_battery_that_tapers_takes_all_that_it_can_in_the_cheap_hours(reported):
    plant = {
        "tie_limit_kw": 400.0,
        "load": {"forecast_kw": 100.0},
        "batteries": [BATTERY | {"soc_initial": 0.1}],
    }
    bench = Bench(plant, {"load": 100.0}, CHEAP_THEN_DEAR, cycle_s=20.0)
    bench.fault("battery", taper=[(0.5, 70.0), (0.7, 40.0)], reports_limits=reported)
    assert bench.run(4 * 3600).plant.batteries["battery"].soc == pytest.approx(0.806, abs=0.002)


def test_a_battery_that_is_full_by_its_own_limit_is_still_planned_to_charge_later():
    plant = {
        "tie_limit_kw": 400.0,
        "load": {"forecast_kw": 100.0},
        "batteries": [BATTERY | {"soc_initial": 0.9}],
    }
    bench = Bench(plant, {"load": 100.0}, DEAR_THEN_CHEAP)
    bench.fault("battery", taper=[(0.89, 0.0)], reports_limits=True)
    assert bench.run(10).kw("battery") > 80


def test_a_generator_short_of_its_order_is_covered_at_once_and_then_trimmed():
    bench = diesel_and_full_battery()
    bench.fault("diesel", shortfall_kw=45.0)
    bench.run(600)
    assert bench.trace("tie")[8:].max() <= 100.5
    assert (bench.kw("diesel"), bench.kw("battery")) == pytest.approx((300, 0), abs=0.5)
    assert bench.alarms == {}


def test_an_overload_that_nothing_can_cover_is_an_alarm():
    bench = diesel_and_full_battery()
    bench.fault("diesel", limit_kw=255.0)
    bench.fault("battery", tripped=True)
    assert "the tie imports 45 kW beyond its limit" in bench.run(25).alarms["overload"]
    assert "overload" not in bench.run(25, load=300.0).alarms


def test_the_battery_covers_at_once_for_a_generator_that_never_starts():
    bench = diesel_and_full_battery()
    bench.fault("diesel", stuck=True)
    bench.run(400)
    assert bench.trace("tie")[6:] == pytest.approx(100, abs=0.5)
    assert "does not follow" in bench.alarms["device:diesel"]


@pytest.mark.parametrize("silent_s", [90, 7200])
def test_a_generator_that_returns_ramps_from_where_it_is(silent_s):
    ramps = {"ramp_up_kw_per_h": 50.0, "ramp_down_kw_per_h": 50.0, "initial_kw": 400.0}
    plant = {
        "tie_limit_kw": 600.0,
        "load": {"forecast_kw": 400.0},
        "generators": [DIESEL | ramps | {"cost_per_mwh": 70.0}],
    }
    bench = Bench(plant, {"load": 400.0}, cycle_s=30.0).run(600)
    bench.fault("diesel", silent=True)
    bench.run(silent_s).fault("diesel")
    bench.run(600)
    assert bench.trace("diesel").min() >= 349.9


def a_cycling_battery(**typed):
    plant = {"tie_limit_kw": 400.0, "load": {"forecast_kw": 150.0}, "batteries": [BATTERY]}
    config = {"batteries": [BATTERY | typed]}
    return Bench(plant, {"load": 150.0}, CHEAP_THEN_DEAR, config=config, cycle_s=300.0)


def test_ratings_typed_in_watts_are_held_to_the_devices_own_and_named():
    bench = a_cycling_battery(capacity_kwh=4e5, charge_kw=1e5, discharge_kw=1e5).run(12 * 3600)
    assert bench.plant.violations == []
    assert bench.trace("battery").min() == pytest.approx(-100, abs=0.1)
    for key in ("charge_kw", "discharge_kw", "capacity_kwh"):
        assert f"batteries[battery].{key} is" in bench.alarms[f"config:batteries[battery].{key}"]
    assert len(bench.plans) == 1


@pytest.mark.parametrize("reported", [True, False])
def test_a_doubled_capacity_is_named_and_does_not_cause_plan_after_plan(reported):
    bench = a_cycling_battery(capacity_kwh=800.0)
    if not reported:
        battery = bench.plant.batteries["battery"]
        battery.reading = lambda: Reading(battery.power_kw, battery.soc)
    bench.run(48 * 3600)
    assert "the device has 400 kWh" in bench.alarms["config:batteries[battery].capacity_kwh"]
    assert len(bench.plans) <= (3 if reported else 8)
    assert np.abs(bench.trace("battery")).max() <= 100.01
