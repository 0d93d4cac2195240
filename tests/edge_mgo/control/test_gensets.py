"""Generators that stop, second by second, under a rolling plan and under a day-ahead one."""

from dataclasses import replace

import numpy as np
import pytest

from edge_mgo.site import Site
from tests.edge_mgo.control.bench import BATTERY, Bench

pytestmark = pytest.mark.slow

SET = {
    "name": "diesel",
    "min_kw": 60.0,
    "max_kw": 200.0,
    "cost_per_mwh": 400.0,
    "can_stop": True,
    "start_cost": 5.0,
    "min_run_minutes": 20.0,
    "min_rest_minutes": 20.0,
}
BEFORE_ONE = 0.95
both_plans = pytest.mark.parametrize("rolling", [True, False])


def site(peak_kw=100.0, unit=SET, **more):
    """Its forecast has the peak from 01:00 to 02:00."""
    load = {"forecast_kw": [100.0, peak_kw] + [100.0] * 22, "error_up": 0.0, "error_down": 0.0}
    return {"tie_limit_kw": 200.0, "load": load, "generators": [unit]} | more


def state(bench):
    return bench.plant.stoppable["diesel"].state


def restart(bench):
    bench.site = Site(bench.config, "again", bench.store.saved())


@both_plans
def test_a_planned_run_is_started_ahead_loaded_on_time_and_cooled(rolling):
    bench = Bench(site(230.0), {"load": 100.0}, hour=BEFORE_ONE, rolling=rolling).run(100)
    assert state(bench) == "stopped"
    assert (state(bench.run(80)), bench.trace("diesel").max()) == ("running", 0)
    assert bench.run(60, load=230).trace("tie", 55).max() <= 200
    assert bench.kw("diesel") == pytest.approx(60)
    bench.cycle_s = 4.0
    bench.run(3520).run(60, load=100)
    assert (state(bench), bench.kw("diesel")) == ("running", 0)
    assert state(bench.run(80)) == "stopped"
    assert (bench.plant.stoppable["diesel"].starts, bench.plant.violations) == (1, [])


@both_plans
def test_a_set_is_started_out_of_plan_to_hold_the_tie_and_keeps_its_minimum_run(rolling):
    bench = Bench(site(), {"load": 100.0}, hour=3, rolling=rolling).run(30)
    assert bench.run(90, load=300).trace("tie", 35).max() <= 200.5
    bench.cycle_s = 4.0
    assert bench.run(1080, load=100).kw("diesel") == pytest.approx(60)
    assert state(bench.run(2500)) == "stopped"
    assert (bench.plant.stoppable["diesel"].starts, bench.plant.violations) == (1, [])


def test_a_limit_outranks_the_minimum_rest():
    bench = Bench(site(unit=SET | {"min_run_minutes": 0.0}), {"load": 300.0}, hour=3, cycle_s=2.0)
    bench.planning = False
    assert state(bench.run(100).run(500, load=100)) == "stopped"
    assert bench.run(100, load=300).kw("tie") <= 200.5


@both_plans
def test_a_battery_bridges_a_start_and_hands_over_smoothly(rolling):
    battery = BATTERY | {"capacity_kwh": 50.0, "soc_initial": 0.4}
    bench = Bench(site(batteries=[battery]), {"load": 100.0}, hour=3, rolling=rolling).run(30)
    assert state(bench.run(60, load=270)) == "stopped"
    assert bench.run(900).trace("tie", 950).max() <= 1.02 * 200
    assert state(bench) == "running"


def test_one_odd_poll_starts_nothing():
    bench = Bench(site(), {"load": 100.0}, hour=3).run(20)
    bench.odd_polls["tie"] = replace(bench.plant.tie.reading(), power_kw=400.0)
    assert bench.run(30).plant.stoppable["diesel"].starts == 0


def test_a_failed_start_gives_an_alarm_a_new_plan_and_three_tries():
    bench = Bench(site(), {"load": 260.0}, hour=3, cycle_s=2.0)
    bench.fault("diesel", fails_to_start=True)
    assert "(1 of 3 tries); it will be tried again" in bench.run(150).alarms["device:diesel"]
    assert "diesel" not in bench.plans[-1].power_kw
    assert "left alone for a day" in bench.run(1500).alarms["device:diesel"]
    restart(bench)
    assert bench.run(900).plant.stoppable["diesel"].starts == 3


def test_a_second_set_is_started_when_the_first_fails():
    spare = SET | {"name": "spare", "cost_per_mwh": 500.0}
    bench = Bench(site(generators=[SET, spare]), {"load": 260.0}, hour=3)
    bench.planning = False
    bench.fault("diesel", fails_to_start=True)
    assert bench.run(45).plant.stoppable["spare"].starts == 0
    assert bench.run(75).kw("tie") <= 200.5


@both_plans
def test_an_island_spends_the_backup_charge_and_then_starts_the_set(rolling):
    battery = BATTERY | {"capacity_kwh": 100.0, "soc_initial": 0.4, "backup_soc": 0.4}
    plant = site(batteries=[battery | {"grid_forming": True}])
    bench = Bench(plant, {"load": 80.0}, hour=3, cycle_s=2.0, rolling=rolling).run(20)
    bench.plant.tie.breaker_closed = False
    cells = bench.run(900).plant.batteries["battery"]
    assert (state(bench), cells.soc < 0.25) == ("stopped", True)
    assert bench.run(1200).kw("diesel") >= 60
    assert (cells.soc >= 0.1, bench.plant.unserved_kwh) == (True, 0)
    assert (bench.plant.stoppable["diesel"].starts, bench.plant.violations) == (1, [])


def test_the_set_that_forms_an_island_is_started_and_never_stopped():
    bench = Bench(site(unit=SET | {"grid_forming": True}), {"load": 90.0}, hour=3, cycle_s=2.0)
    bench.run(20).plant.tie.breaker_closed = False
    assert bench.run(2000).trace("diesel", 1950) == pytest.approx(np.full(975, 90))
    bench.plant.tie.breaker_closed = True
    assert state(bench.run(2400)) == "stopped"


@pytest.mark.parametrize(
    ("marked", "fault"),
    [
        ("battery", {"tripped": True, "silent": True}),
        ("battery", {"silent": True}),
        ("battery", {"limit_kw": 0.0, "charge_limit_kw": 0.0}),
        ("diesel", {}),
    ],
)
def test_an_island_is_not_left_to_a_battery_that_cannot_carry_it(marked, fault):
    unit, battery = SET | {"grid_forming": True}, BATTERY | {"grid_forming": marked == "battery"}
    bench = Bench(site(unit=unit, batteries=[battery]), {"load": 80.0}, hour=3, cycle_s=2.0)
    bench.run(20).plant.tie.breaker_closed = False
    bench.run(20).fault("battery", **fault)
    assert state(bench.run(60)) == "running"
    assert (bench.run(900).kw("diesel") >= 60, bench.plant.stoppable["diesel"].starts) == (True, 1)


def test_a_set_does_not_cure_a_small_import_with_a_large_export():
    plant = site(unit=SET | {"min_kw": 150.0}, import_limit_kw=100.0, export_limit_kw=0.0)
    bench = Bench(plant, {"load": 105.0}, hour=3, cycle_s=2.0).run(800)
    assert (bench.trace("tie") < 0).mean() < 0.05
    assert "minimum load had nowhere to go" in bench.alarms["device:diesel"]


def test_a_load_that_swings_between_both_limits_cannot_wear_the_set_out():
    bench = Bench(site(export_limit_kw=0.0), {"load": 100.0}, hour=3, cycle_s=4.0)
    bench.planning = False
    for _ in range(15):
        bench.run(120, load=300).run(120, load=20)
    assert bench.plant.stoppable["diesel"].starts <= 6


def test_a_restart_neither_stops_a_set_nor_forgets_its_minimum_run():
    bench = Bench(site(), {"load": 300.0}, hour=3, cycle_s=2.0)
    bench.planning = False
    bench.run(60).run(240, load=100)
    restart(bench)
    assert bench.run(900).trace("diesel", 900).min() == pytest.approx(60)
    assert state(bench.run(160)) == "stopped"
    assert bench.plant.violations == []


def test_a_set_that_is_found_running_is_taken_over_and_not_stopped_at_once():
    bench = Bench(site(unit=SET | {"initial_kw": 80.0}), {"load": 100.0}, hour=3, cycle_s=2.0)
    assert bench.run(1100).kw("diesel") == pytest.approx(60)


def test_a_set_is_stopped_if_its_minimum_load_would_pass_the_export_limit():
    bench = Bench(site(export_limit_kw=0.0), {"load": 300.0}, hour=3).run(60)
    assert bench.run(60, load=20).trace("tie", 20).min() >= 0


def test_a_set_with_no_setpoint_is_planned_at_its_output_and_started():
    bench = Bench(site(230.0), {"load": 100.0}, hour=BEFORE_ONE)
    bench.plant.stoppable["diesel"].monitored = True
    assert bench.run(180).plans[-1].power_kw["diesel"][0, :3] == pytest.approx(
        [0, 200, 0], abs=0.01
    )
    assert bench.run(60, load=230).trace("tie", 60).max() <= 200
    assert bench.alarms == {}


def test_a_site_that_only_observes_asks_for_nothing():
    bench = Bench(site(), {"load": 300.0}, hour=3, config={"control": {"observe_only": True}})
    assert bench.run(30).site.controller.run_requests == {}
    for run in (True, False):
        bench.plant.stoppable["diesel"].request_run(run)
        assert "device:diesel" not in bench.run(60).alarms


def test_a_silent_set_that_carries_the_site_is_not_stopped_when_it_answers_again():
    bench = Bench(site(unit=SET | {"min_run_minutes": 0.0}), {"load": 300.0}, hour=3, cycle_s=2.0)
    bench.planning = False
    bench.run(80).fault("diesel", silent=True)
    bench.run(100).fault("diesel")
    assert bench.run(120).trace("tie", 220).max() <= 200.5


def test_a_set_whose_meter_is_wrong_keeps_running():
    bench = Bench(site(), {"load": 300.0}, hour=3, load_meter=True)
    bench.run(80).fault("diesel", reading_scale=2.0)
    assert "scale" in bench.run(200).alarms["device:diesel"]
    assert state(bench) == "running"


def test_a_plan_carries_the_minimum_run_over():
    unit = SET | {"min_run_minutes": 180.0}
    bench = Bench(site(unit=unit), {"load": 300.0}, hour=3).run(60).run(120, load=100)
    assert bench.plans[-1].running["diesel"][:5] == [True, True, True, False, False]
