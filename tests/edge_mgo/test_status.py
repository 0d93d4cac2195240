"""What is an alarm and what is not, and the reasons that the owner is given."""

import pytest

from tests.edge_mgo.control.bench import BATTERY, DIESEL, Bench
from tests.edge_mgo.control.test_overrides import GAS, bench_of, followed, why


def test_load_that_only_the_worst_case_leaves_unserved_is_no_alarm():
    bench = bench_of(160.0, rolling=False).run(120)
    assert "goes unserved" in followed(bench).shortfalls[0].what
    assert bench.alarms == {}
    assert bench.run(120, load=60).alarms == {}
    assert bench.site.controller.decision.level < -2
    assert "shortfall:2025-03-03" in bench_of(140.0, rolling=False).run(120).alarms


@pytest.mark.parametrize(("broker", "alarms"), [({}, []), (None, ["data:2025-03-03"])])
def test_a_new_site_lacks_prices_in_alarm_only_if_no_market_will_bring_them(broker, alarms):
    config = {"market": None, "broker": broker if broker is None else {"host": "127.0.0.1"}}
    plant = {"tie_limit_kw": 100.0, "batteries": [BATTERY]}
    bench = Bench(plant, {"load": 50.0}, config=config, cycle_s=60.0).run(180)
    assert list(bench.alarms) == alarms
    assert "no prices are known" in why(bench, "battery")


def test_each_asset_is_explained_by_the_prices_that_move_it():
    battery = BATTERY | {"soc_initial": 0.2}
    plant = {"batteries": [battery], "generators": [GAS, DIESEL]}
    bench = bench_of(hour=16, **plant).run(300)
    assert [why(bench, name) for name in ("battery", "gas", "diesel")] == [
        "It charges, because energy costs 100 per MWh now and up to 400 later.",
        "It runs, because its fuel costs 60 per MWh and energy costs 100.",
        "It gives its least, because its fuel costs 300 per MWh and energy costs 100.",
    ]


def test_a_slow_cycle_that_follows_a_rising_load_is_no_overload_until_the_plant_runs_out():
    bench, raised = bench_of(100.0, generators=[DIESEL], cycle_s=300.0, hour=21).run(600), {}
    for load_kw in range(160, 300, 20):
        raised |= bench.run(300, load=load_kw).alarms
    assert bench.site.controller.measurement.overload.kw == pytest.approx(20)
    assert raised == {}
    assert "imports 100 kW beyond" in bench.run(1500, load=700).alarms["overload"]
