"""`commission` against the simulator's faults, in memory."""

import math

import pytest

from tests.edge_mgo.runtime.commissioning.bench import (
    BATTERY,
    DIESEL,
    PV,
    REVERT_S,
    Bench,
    plant_with,
    said,
    wandering,
)

FLEXIBLE = {"raise_kw": 30.0, "lower_kw": 30.0, "shed_kwh": 20.0}


def whole_site(**options):
    plant = plant_with(generators=[DIESEL], renewables=[PV], flexible_load=FLEXIBLE)
    bench = Bench(plant, load_kw=200.0, sun_kw=60.0, **options)
    bench.own_control_kw["diesel"] = 80.0
    for _ in range(10):
        bench.tick()
    return bench


@pytest.mark.parametrize("load_meter", [True, False])
def test_a_sound_site_passes_with_small_moves(load_meter):
    bench = whole_site(load_meter=load_meter)
    verdicts = bench.commission()
    assert said(verdicts, "failed") + said(verdicts, "warning") == []
    assert {name: abs(each.moved_kw) for name, each in verdicts.items()} == pytest.approx(
        {"diesel": 20, "battery": 10, "pv": 12, "flexible_load": 3}
    )
    for each in verdicts.values():
        assert (each.sign, each.scale, each.tie_saw_it, each.tie_gain) == ("right", 1, True, 1)
        assert (each.revert_timer, each.delay_s <= 2) == ("works", True)
        assert each.reverted_after_s == pytest.approx(REVERT_S, abs=2)


@pytest.mark.parametrize(
    ("device", "fault", "words"),
    [
        ("tie", {"reversed": True}, "set devices.tie.ct_reversed = true"),
        ("tie", {"reading_scale": 0.025}, "set devices.tie.scale to about 40"),
        ("tie", {"reading_scale": 0.8}, "set devices.tie.scale to about 1.25"),
        ("tie", {"reading_scale": 0.5, "reversed": True}, "= true, and correct its CT ratio"),
        ("tie", {"frozen": True}, "tie: its meter does not follow the power"),
        ("battery", {"reversed": True}, "set devices.battery.ct_reversed = true"),
        ("battery", {"reading_scale": 10.0}, "set devices.battery.scale to about 0.1"),
        ("battery", {"frozen": True}, "battery: its meter does not follow the power"),
        ("battery", {"stuck": True}, "battery: did not move"),
        ("battery", {"shortfall_kw": 4.0}, "battery: moves 0.6 times as far"),
    ],
)
@pytest.mark.parametrize("load_meter", [True, False])
def test_each_fault_is_laid_at_its_own_door(device, fault, words, load_meter):
    (failure,) = said(Bench(load_meter=load_meter, **{device: fault}).commission(), "failed")
    assert words in failure


def test_a_wrong_load_meter_does_not_condemn_the_others():
    assert said(Bench(load={"reversed": True}).commission(), "failed") == []


def test_a_wrong_tie_meter_and_a_wrong_asset_are_both_found():
    bench = whole_site(tie={"reversed": True}, diesel={"reading_scale": 0.5})
    tie, diesel = said(bench.commission("battery", "diesel"), "failed")
    assert "devices.tie.ct_reversed" in tie
    assert "devices.diesel.scale to about 2" in diesel


def test_a_slow_asset_and_a_late_tie_meter_are_timed():
    verdicts = Bench(battery={"delay_s": 24.0}, tie={"reading_delay_s": 3.0}).commission()
    assert (verdicts["battery"].delay_s, verdicts["battery"].tie_lag_s) == (25, 3)
    assert said(verdicts, "warning") == [
        "battery: takes 25 s to follow an order; set control.response_s = 25"
    ]
    (late,) = said(Bench(tie={"reading_delay_s": 10.0}).commission(), "warning")
    assert "control.meter_lag_s = 10" in late


@pytest.mark.parametrize("late_s", [20.0, 35.0, 55.0])
def test_a_very_late_tie_meter_is_not_taken_for_a_reversed_one(late_s):
    verdicts = Bench(tie={"reading_delay_s": late_s}).commission()
    assert (said(verdicts, "failed"), verdicts["battery"].tie_gain) == ([], None)


@pytest.mark.parametrize(("noise_kw", "memory"), [(2, 0.0), (8, 0.0), (8, 0.9), (20, 0.98)])
def test_noise_never_gives_a_wrong_answer(noise_kw, memory):
    for seed in range(5):
        bench = Bench(load_kw=wandering(80, noise_kw, memory, seed), load_meter=False)
        bench.stated_timer_s = None
        verdicts = bench.commission()
        assert said(verdicts, "failed") == []
        assert verdicts["battery"].tie_saw_it is not False


def test_what_noise_hides_could_not_be_told_unless_the_load_is_metered():
    small = plant_with(batteries=[BATTERY | {"charge_kw": 20.0, "discharge_kw": 20.0}])
    verdicts = Bench(small, wandering(100, 15, 0.5, seed=1), load_meter=False).commission()
    assert (verdicts["battery"].sign, verdicts["battery"].tie_saw_it) == ("right", None)
    assert "could not tell whether tie saw it" in said(verdicts, "warning")[0]
    assert Bench(small, wandering(100, 15, 0.5, seed=1)).commission()["battery"].tie_gain == 1


def test_a_revert_timer_that_fails_and_one_that_is_absent():
    bench = Bench()
    bench.timer_s = math.inf
    assert "kept its order past devices.battery.revert_s" in said(bench.commission(), "failed")[0]
    bench.stated_timer_s = None
    assert bench.commission()["battery"].revert_timer == "absent"


def test_a_timer_cannot_be_told_where_the_device_would_give_the_same_by_itself():
    bench = Bench()
    bench.own_control_kw["battery"] = 10.0
    verdict = bench.commission()["battery"]
    assert (verdict.moved_kw, verdict.revert_timer) == (10, None)


def test_a_trip_is_not_taken_for_a_revert():
    bench = Bench()
    bench.events[75.0] = lambda: bench.fault("battery", tripped=True)
    verdict = bench.commission()["battery"]
    assert (verdict.scale, verdict.revert_timer, verdict.stopped) == (1, None, "it has tripped")


def test_a_cloud_is_not_taken_for_a_lifted_cap():
    plant = plant_with(batteries=[], renewables=[PV])
    bench = Bench(plant, sun_kw=lambda now_s: 60.0 if now_s < 75 else 10.0)
    bench.timer_s = math.inf
    verdict = bench.commission()["pv"]
    assert (verdict.scale, verdict.revert_timer) == (1, None)


@pytest.mark.parametrize(
    ("battery", "fault", "expected_kw"),
    [
        ({"soc_initial": 0.12}, {}, {0, -10}),
        ({"soc_initial": 0.88}, {}, {0, 10}),
        ({}, {"reports_limits": True, "limit_kw": 4.0, "charge_limit_kw": 6.0}, {0, -6}),
        ({}, {"reports_limits": True, "limit_kw": 1.0, "charge_limit_kw": 0.0}, set()),
        ({"soc_initial": 0.12, "charge_from_grid": False}, {}, set()),
    ],
)
def test_a_battery_keeps_to_its_charge_its_bms_and_its_terms(battery, fault, expected_kw):
    bench = Bench(plant_with(batteries=[BATTERY | battery]), battery=fault)
    bench.commission()
    assert bench.ordered_kw("battery") == expected_kw


def test_ratings_typed_in_watts_do_not_enlarge_the_move():
    bench = Bench()
    watts = {"charge_kw": 100_000.0, "discharge_kw": 100_000.0}
    bench.commission(config=plant_with(batteries=[BATTERY | watts]))
    assert bench.ordered_kw("battery") == {0, 10}


@pytest.mark.parametrize("load_meter", [True, False])
@pytest.mark.parametrize("tie", [{}, {"reversed": True}])
@pytest.mark.parametrize(("load_kw", "own_kw"), [(245.0, None), (2.0, None), (300.0, 60.0)])
def test_the_tie_keeps_its_limits_even_if_its_meter_is_reversed(load_kw, own_kw, tie, load_meter):
    bench = Bench(plant_with(export_limit_kw=0.0), load_kw, load_meter=load_meter, tie=tie)
    bench.own_control_kw["battery"], bench.stated_timer_s = own_kw, None
    verdict = bench.commission()["battery"]
    assert 0 <= min(bench.tie_kw) <= max(bench.tie_kw) <= 250
    if load_meter and not (tie or own_kw):
        assert verdict.tie_gain == 1


def test_a_shared_inverter_keeps_its_limit():
    inverter = {"limit_kw": 100.0, "assets": ["battery", "pv"]}
    bench = Bench(plant_with(renewables=[PV], inverters=[inverter]), 200.0, sun_kw=98.0)
    bench.commission("battery")
    assert bench.ordered_kw("battery") == {0, -10}

    brightening = Bench(bench.plant, 200.0, sun_kw=lambda now_s: 50.0 if now_s < 25 else 98.0)
    assert "the inverter that it shares" in brightening.commission("battery")["battery"].stopped


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (lambda b: b.fault("battery", reports_limits=True, limit_kw=2.0), "its BMS"),
        (lambda b: b.fault("battery", tripped=True), "it has tripped"),
        (lambda b: b.fault("tie", silent=True), "tie gives no reading"),
        (lambda b: b.shown.update(tie={"power_kw": 270.0}), "tie has reached its limit"),
        (lambda b: setattr(b.site.tie, "breaker_closed", False), "the tie breaker has switched"),
    ],
)
def test_an_asset_is_handed_back_in_the_poll_that_shows_trouble(event, reason):
    bench = Bench()
    bench.events[25.0] = lambda: event(bench)
    assert reason in bench.commission()["battery"].stopped
    assert [kw for at_s, _, kw in bench.orders if at_s in (24, 25)] == [10, None]
    assert {kw for at_s, _, kw in bench.orders if at_s > 25} == {None}


@pytest.mark.parametrize(
    ("diesel", "shown", "reason"),
    [
        ({"can_stop": True}, {}, "never starts a generator"),
        ({"min_kw": 0.0}, {}, "never starts a generator"),
        ({"can_stop": True, "initial_kw": 80.0}, {"in_auto": False}, "not in auto"),
        ({"can_stop": True, "initial_kw": 80.0, "fixed_kw": 80.0}, {}, "leave no room"),
    ],
)
def test_a_generator_that_is_stopped_or_in_other_hands_is_sent_nothing(diesel, shown, reason):
    bench = Bench(plant_with(generators=[DIESEL | diesel]))
    bench.shown["diesel"] = shown
    assert reason in bench.commission("diesel")["diesel"].stopped
    assert bench.orders == []


def test_a_generator_stays_above_its_minimum_load():
    bench = Bench(plant_with(generators=[DIESEL | {"can_stop": True, "initial_kw": 45.0}]), 60.0)
    bench.own_control_kw["diesel"] = 45.0
    assert bench.commission("diesel")["diesel"].scale == 1
    assert bench.ordered_kw("diesel") == {45, 65}


def test_in_an_island_the_grid_former_is_left_alone_and_takes_the_place_of_the_tie():
    plant = plant_with(batteries=[BATTERY | {"grid_forming": True}], renewables=[PV])
    bench = Bench(plant, load_kw=80.0, sun_kw=60.0)
    bench.site.tie.breaker_closed = False
    verdicts = bench.commission()
    assert (verdicts["battery"].stopped, bench.ordered_kw("battery")) == (
        "it forms the island's grid",
        set(),
    )
    assert (verdicts["pv"].closing_meter, verdicts["pv"].tie_gain) == ("battery", 1)


def test_nothing_moves_in_an_island_whose_grid_former_is_not_named():
    bench = Bench(plant_with(renewables=[PV]), load_kw=80.0, sun_kw=60.0)
    bench.site.tie.breaker_closed = False
    assert all("grid_forming" in each.stopped for each in bench.commission().values())
    assert bench.orders == []


def test_with_no_breaker_state_an_idle_tie_may_be_an_island():
    bench = Bench(plant_with(batteries=[BATTERY | {"grid_forming": True}]), load_kw=50.0)
    bench.site.tie.breaker_closed, bench.shown["tie"] = False, {"breaker_closed": None}
    assert "may be forming" in bench.commission()["battery"].stopped
    assert bench.orders == []
