"""A site's terms in real time, on a day that differs from its forecast."""

import numpy as np
import pytest

from tests.edge_mgo.control.bench import BATTERY, FLAT, Bench

PV = {"name": "pv", "rated_kw": 300.0, "curtailable": True, "forecast_kw": 200.0}
SITE = {"tie_limit_kw": 300.0, "load": {"forecast_kw": 100.0}}
CHEAP_NOW = FLAT | {"buy_per_mwh": [50.0] + [400.0] * 23, "sell_per_mwh": 10.0}
DEAR_NOW = {"buy_per_mwh": [900.0] + [100.0] * 23, "sell_per_mwh": [800.0] + [40.0] * 23}

pytestmark = pytest.mark.parametrize("rolling", [True, False])


def test_an_export_limit_of_zero_is_held_with_little_waste(rolling):
    plant = SITE | {"export_limit_kw": 0.0, "renewables": [PV]}
    bench = Bench(plant, {"load": 100.0, "pv": 250.0}, rolling=rolling).run(20)
    rng = np.random.default_rng(0)
    for load_kw in (100, 40, 160):
        bench.run(20, load=load_kw)
        for _ in range(150):
            bench.run(1, load=load_kw + rng.uniform(-1, 1))
        tie_kw = bench.trace("tie", 150)
        assert tie_kw.min() >= 0
        assert tie_kw.mean() <= 0.03 * 300
    assert bench.run(60, pv=90, load=100).kw("pv") == pytest.approx(90)
    assert (bench.alarms, bench.plant.violations) == ({}, [])


def test_limits_hold_before_there_is_any_plan(rolling):
    plant = SITE | {"export_limit_kw": [20.0] + [300.0] * 23, "renewables": [PV]}
    bench = Bench(plant, {"load": 100.0, "pv": 250.0}, hour=0.98, rolling=rolling)
    bench.planning = False
    assert -20 <= bench.run(60).kw("tie") <= -15
    assert bench.run(60).kw("tie") == pytest.approx(-150)


def test_an_import_limit_below_the_tie_s_is_held_and_its_overload_named(rolling):
    plant = SITE | {"import_limit_kw": 120.0, "batteries": [BATTERY]}
    bench = Bench(plant, {"load": 190.0}, rolling=rolling)
    assert bench.run(30).kw("tie") <= 120.1
    assert "imports 30 kW beyond" in bench.run(40, load=250).alarms["overload"]


def test_a_limit_whose_file_is_missing_stops_exports_with_an_alarm(rolling):
    plant = SITE | {"renewables": [PV]}
    bench = Bench(
        plant,
        {"load": 100.0, "pv": 250.0},
        config={"export_limit_kw": "nowhere.csv"},
        rolling=rolling,
    )
    assert bench.run(30).kw("tie") >= 0
    assert "export_limit_kw" in " ".join(bench.alarms.values())


def test_a_battery_charges_only_from_the_surplus_that_there_really_is(rolling):
    battery = BATTERY | {"charge_from_grid": False, "soc_initial": 0.2}
    pv = PV | {"forecast_kw": [200.0] + [0.0] * 23}
    plant = SITE | {"batteries": [battery], "renewables": [pv]}
    bench = Bench(plant, {"load": 100.0, "pv": 130.0}, CHEAP_NOW, rolling=rolling)
    assert bench.run(90).kw("battery") == pytest.approx(-30, abs=0.5)
    assert bench.run(90, pv=60).kw("battery") >= 0
    assert bench.plant.violations == []


def test_a_battery_covers_only_the_load_that_there_really_is(rolling):
    plant = SITE | {"batteries": [BATTERY | {"discharge_to_grid": False}]}
    bench = Bench(plant, {"load": 35.0}, DEAR_NOW, rolling=rolling)
    assert bench.run(90).kw("battery") == pytest.approx(35, abs=0.5)


def test_pv_and_a_battery_share_their_inverter(rolling):
    inverters = [{"limit_kw": 120.0, "assets": ["pv", "battery"]}]
    plant = SITE | {"batteries": [BATTERY], "renewables": [PV | {"forecast_kw": 20.0}]}
    bench = Bench(
        plant | {"inverters": inverters}, {"load": 100.0, "pv": 20.0}, DEAR_NOW, rolling=rolling
    )
    for pv_kw in (20, 90, 280):
        bench.run(90, pv=pv_kw)
        assert bench.kw("pv") + bench.kw("battery") == pytest.approx(120, abs=0.5)
    assert bench.plant.violations == []


def test_the_backup_charge_is_kept_on_the_grid(rolling):
    battery = BATTERY | {"capacity_kwh": 20.0, "backup_soc": 0.4}
    bench = Bench(SITE | {"batteries": [battery]}, {"load": 380.0}, rolling=rolling).run(200)
    assert bench.plant.batteries["battery"].soc == pytest.approx(0.4, abs=0.002)


def test_wear_keeps_a_battery_from_a_gain_that_is_too_small(rolling):
    market = FLAT | {"buy_per_mwh": [140.0] + [100.0] * 23}
    for wear, expected_kw in ((0.0, 100), (50.0, 0)):
        plant = SITE | {"batteries": [BATTERY | {"wear_per_mwh": wear}]}
        bench = Bench(plant, {"load": 100.0}, market, rolling=rolling)
        assert bench.run(60).kw("battery") == pytest.approx(expected_kw, abs=6)


def test_a_site_alone_holds_its_peak_and_remembers_a_new_one(rolling):
    market = FLAT | {"peak_per_kw": 12.0, "peak_so_far_kw": 130.0}
    bench = Bench(
        SITE | {"batteries": [BATTERY]}, {"load": 180.0}, market, cycle_s=30.0, rolling=rolling
    )
    assert bench.run(3600).trace("tie").mean() <= 130.5
    bench.run(3660, load=290)
    assert bench.store.saved().checkpoint.peak == (
        "2025-03",
        pytest.approx(bench.trace("tie", 3660)[:120].mean(), abs=1),
    )
    assert bench.store.saved().checkpoint.peak[1] > 189
