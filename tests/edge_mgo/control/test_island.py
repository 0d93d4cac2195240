"""Islands, where one unit forms the grid and takes whatever the rest leave."""

import numpy as np
import pytest

from tests.edge_mgo.control.bench import BATTERY, DIESEL, Bench

pytestmark = pytest.mark.slow

PV = {"name": "pv", "rated_kw": 200.0, "forecast_kw": 150.0, "curtailable": True}


def island(plant, weather, former, **settings):
    plant = {"tie_limit_kw": 300.0, "load": {"forecast_kw": weather["load"]}} | plant
    bench = Bench(plant, weather, **settings)
    bench.plant.tie.breaker_closed, bench.plant.grid_former = False, former
    return bench


@pytest.mark.parametrize("load_meter", [False, True])
@pytest.mark.parametrize("monitored", [True, False])
def test_pv_is_capped_to_keep_the_grid_forming_generator_above_its_minimum(monitored, load_meter):
    plant = {"generators": [DIESEL | {"min_kw": 60.0, "max_kw": 200.0}], "renewables": [PV]}
    bench = island(plant, {"load": 100.0, "pv": 150.0}, "diesel", load_meter=load_meter)
    if monitored:
        bench.plant.monitor_only("diesel")
    assert bench.run(300).trace("pv", 295) == pytest.approx(40)
    assert bench.run(60, load=80.0).trace("pv", 55) == pytest.approx(20)
    assert bench.run(60, load=180.0).trace("pv", 45) == pytest.approx(120)
    assert (bench.plant.violations, set(bench.alarms)) == ([], {"island"})


def test_a_slack_that_cannot_be_kept_in_its_range_is_an_alarm():
    plant = {"generators": [DIESEL | {"min_kw": 60.0}]}
    bench = island(plant, {"load": 30.0}, "diesel").run(30)
    assert "diesel, which forms the grid, is 30 kW below its range" in bench.alarms["overload"]


def test_the_grid_forming_battery_is_the_slack_and_is_not_dropped():
    plant = {"batteries": [BATTERY], "generators": [DIESEL]}
    bench, rng = island(plant, {"load": 60.0}, "battery"), np.random.default_rng(0)
    bench.fault("diesel", limit_kw=20.0)
    for _ in range(60):
        bench.run(10, load=rng.uniform(40, 110))
        assert bench.site.controller.supervisor.assets["battery"].health.state == "ok"
    assert bench.site.controller.supervisor.slack == "battery"
    assert "device:battery" not in bench.alarms


def test_the_diesel_takes_over_before_the_grid_forming_battery_is_empty():
    plant = {"batteries": [BATTERY | {"soc_initial": 0.11}], "generators": [DIESEL]}
    bench = island(plant, {"load": 80.0}, "battery").run(900)
    assert bench.plant.batteries["battery"].soc > 0.098
    assert bench.plant.unserved_kwh == 0


@pytest.mark.parametrize("marked", [True, False])
def test_a_generator_that_forms_the_grid_beside_a_battery_is_known_or_found(marked):
    diesel = DIESEL | {"min_kw": 60.0, "max_kw": 200.0, "grid_forming": marked}
    plant = {"batteries": [BATTERY], "generators": [diesel], "renewables": [PV]}
    bench = island(plant, {"load": 150.0, "pv": 150.0}, "diesel")
    bench.fault("battery", charge_limit_kw=10.0)
    for load_kw in (150.0, 180.0, 100.0):
        bench.run(40, load=load_kw)
    assert bench.site.controller.supervisor.slack == "diesel"
    assert bench.trace("diesel", 15).min() >= 59.5


def test_a_site_with_no_grid_and_a_marked_battery_is_an_island_without_a_breaker_signal():
    plant = {"tie_limit_kw": 0.0, "batteries": [BATTERY | {"grid_forming": True}]}
    bench = island(plant, {"load": 30.0}, "battery")
    bench.planning = False
    bench.fault("tie", silent=True)
    bench.run(200)
    assert (bench.site.controller.supervisor.slack, bench.site.controller.supervisor.idle) == (
        "battery",
        [],
    )


def diesel_and_pv(**settings):
    plant = {"generators": [DIESEL | {"min_kw": 60.0, "max_kw": 200.0}], "renewables": [PV]}
    return island(plant, {"load": 100.0, "pv": 150.0}, "diesel", **settings).run(30)


@pytest.mark.parametrize(("load_meter", "pv_kw"), [(True, 40), (False, 30)])
def test_a_slack_that_falls_silent_is_guarded_by_the_load_meter_or_the_band(load_meter, pv_kw):
    bench = diesel_and_pv(load_meter=load_meter)
    bench.fault("diesel", silent=True)
    bench.run(300)
    assert bench.trace("diesel", 300).min() >= 59.9
    assert bench.kw("pv") == pytest.approx(pv_kw, abs=0.1)
    assert "safe setpoints" in bench.alarms["device:diesel"]


@pytest.mark.parametrize(
    ("fault", "cause"), [({"frozen": True}, "frozen"), ({"reading_scale": 2.0}, "scale")]
)
def test_a_slack_whose_meter_is_wrong_is_named_and_kept_in_range_by_the_load_meter(fault, cause):
    bench = diesel_and_pv(load_meter=True)
    bench.fault("diesel", **fault)
    bench.run(120, load=70.0)
    assert cause in bench.alarms["device:diesel"]
    assert bench.trace("diesel", 60).min() >= 59.9
