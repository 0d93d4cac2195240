from dataclasses import replace
from datetime import timedelta

import pytest

from tests.small import START
from tieline_core.metering import Meter, MeterState
from tieline_core.reading import Reading
from tieline_core.timegrid import Calendar


def metered(polls):
    """`polls` are minutes with an import counter, or `None` for a meter that has only power.

    A third item is the minutes of uptime, where they differ; 0 is a restart.
    """
    meter = Meter(Calendar(step_minutes=15), 500.0, timedelta(minutes=2), MeterState())
    done = []
    for minute, kwh, *uptime in polls:
        if uptime == [0]:
            meter = Meter(meter.calendar, 500.0, timedelta(minutes=2), meter.state)
        reading = Reading(60.0, import_kwh=kwh, export_kwh=None if kwh is None else 7.0)
        done += meter.take(START + timedelta(minutes=minute), 60.0 * [*uptime, minute][0], reading)
        meter.state = MeterState.model_validate_json(meter.state.model_dump_json())
    return [((r.start - START).seconds // 60, pytest.approx(r.energy_kwh), r.quality) for r in done]


def test_counters_give_each_steps_energy():
    polls = [(minute, 1000.0 + 1.1 * minute) for minute in range(32)]
    assert metered(polls) == [(0, 16.5, "measured"), (15, 16.5, "measured")]


def test_counters_bridge_an_outage():
    polls = [(0, 10.0), (45, 100.0), (46, 102.0)]
    assert metered(polls) == [(m, 30, "interpolated") for m in (0, 15, 30)]


def test_a_counter_that_resets_gives_an_estimate_from_power():
    polls = [(minute, 5000.0 + minute if minute < 8 else minute - 8.0) for minute in range(31)]
    assert metered(polls) == [(0, 15, "estimated"), (15, 15, "measured")]


def test_power_alone_is_integrated_and_leaves_a_gap_as_a_gap():
    polls = [(minute, None) for minute in [*range(21), *range(45, 61)]]
    assert metered(polls) == [(0, 15, "measured"), (15, 15, "estimated"), (45, 15, "measured")]


def test_a_clock_that_steps_back_books_nothing_twice():
    minutes = [*range(17), *range(14, 31)]
    readings = metered([(minute, float(count), count + 1) for count, minute in enumerate(minutes)])
    assert readings == [(0, 15, "measured"), (15, 18, "estimated")]


def test_energy_that_flowed_while_time_stood_still_is_kept():
    polls = [
        (0, 0.0, 1),
        (1, 8.0, 2),
        (1.01, 25.0, 4),
        *((m, 8.0 * m + 16, m + 3) for m in range(2, 16)),
    ]
    assert metered(polls) == [(0, 136, "estimated")]


def test_after_a_power_cut_the_meter_waits_for_the_clock_to_be_set():
    """The machine wakes three hours later, at the time that it last saved."""
    polls = [(0, 1.0), (0.5, 901.0, 0), (1.5, 906.0, 1), (195, 976.0, 13), (196, 981.0, 14)]
    assert metered(polls) == [(minute, 75, "interpolated") for minute in range(0, 195, 15)]


def test_energy_across_a_leap_of_the_clock_is_not_final():
    polls = [(0, 1.0, 1), (45, 2.0, 2), (46, 3.0, 3)]
    assert {quality for *_, quality in metered(polls)} == {"estimated"}


def polled(
    reading_at, hours, clock_at=lambda s: s, suspicion_at=lambda s: None, limit_kw=500.0, restart=-1
):
    """Polls every 10 s. Returns the last word on each hour, and the number of clock jumps."""
    meter, steps = Meter(Calendar(), limit_kw, timedelta(seconds=30), MeterState()), {}
    for second in range(0, round(3600 * hours) + 1, 10):
        if second == restart:
            state = MeterState.model_validate_json(meter.state.model_dump_json())
            meter = Meter(Calendar(), limit_kw, timedelta(seconds=30), state)
        if reading := reading_at(second):
            at = START + timedelta(seconds=clock_at(second))
            for step in meter.take(at, second, reading, suspicion_at(second)):
                steps[(step.start - START) // timedelta(hours=1)] = step
    return steps, meter.clock_jumps


def steady(second, kw=100.0, tick_kwh=0.01):
    return Reading(kw, import_kwh=7900 + kw * second / 3600 // tick_kwh * tick_kwh, export_kwh=5.0)


def verdicts(steps):
    return [(round(step.energy_kwh), step.doubt or step.quality) for step in steps.values()]


ZEROS = Reading(100.0, import_kwh=0.0, export_kwh=0.0)


@pytest.mark.parametrize("zeros_for_s", [10, 50, 600])
def test_a_counter_that_reads_zero_before_a_silence_adds_no_phantom_energy(zeros_for_s):
    def reading_at(second):
        if 3000 < second <= 3000 + zeros_for_s:
            return ZEROS
        return None if 3000 < second < 3 * 3600 + 3000 else steady(second)

    steps, _ = polled(reading_at, 4, limit_kw=5000.0)
    assert [step.energy_kwh for step in steps.values()] == pytest.approx([100] * 4, abs=1)


def test_a_meter_that_reads_zero_as_it_wakes_still_bridges_the_gap():
    steps, _ = polled(lambda s: ZEROS if s == 7200 else None if 0 < s < 7200 else steady(s), 3)
    assert verdicts(steps) == [(100, "interpolated"), (100, "interpolated"), (100, "measured")]


def with_a_gap(before=steady, waking=steady, after=steady):
    """The meter is silent through the second and third hour."""

    def reading_at(second):
        if second <= 3600:
            return before(second)
        return None if second < 10800 else (waking if second == 10800 else after)(second)

    return verdicts(polled(reading_at, 4)[0])


@pytest.mark.parametrize("off_s", [-7200, 20_000])
def test_the_first_count_after_a_gap_needs_a_second(off_s):
    found = with_a_gap(waking=lambda s: steady(s + off_s))
    assert found == [(100, "measured"), *[(100, "interpolated")] * 2, (100, "measured")]


@pytest.mark.parametrize(
    ("parts", "doubt"),
    [
        ({"after": lambda s: steady(s - 7200)}, "still"),
        ({"after": lambda s: steady(s + 50_000)}, "limit"),
        ({"before": lambda s: ZEROS if s == 3600 else Reading(100.0)}, "reset"),
        ({"before": lambda s: steady(s - 20_000 * (s > 3540))}, "reset"),
    ],
)
def test_a_gap_is_not_bridged_by_counts_that_do_not_fit_it(parts, doubt):
    assert with_a_gap(**parts)[1][1] == doubt


def test_counters_that_freeze_behind_a_flaky_link_are_found():
    steps, _ = polled(lambda s: steady(min(s, 3600)) if s <= 3600 or s % 40 == 0 else None, 2.1)
    assert (steps[0].doubt, steps[1].doubt) == (None, "still")


def test_a_restart_does_not_hide_frozen_counters():
    steps, _ = polled(lambda s: steady(min(s, 3600), kw=5.0), 3, restart=7200)
    assert [step.doubt for step in steps.values()] == [None, "counters", "counters"]


def test_a_clock_that_was_slow_until_a_restart_puts_the_earlier_steps_in_doubt():
    steps, jumps = polled(steady, 2, lambda s: s + 7200 * (s >= 3600), restart=3600)
    assert (steps[1].doubt, jumps) == ("still", 1)


@pytest.mark.parametrize(
    "odd", [ZEROS, Reading(100.0, import_kwh=9e6, export_kwh=5.0), Reading(100.0)]
)
def test_one_odd_count_changes_nothing(odd):
    assert verdicts(polled(lambda s: odd if s == 900 else steady(s), 1)[0]) == [(100, "measured")]


def test_frozen_counters_are_found_by_the_power():
    steps, _ = polled(lambda s: steady(min(s, 5400)), 3)
    assert verdicts(steps) == [(100, "measured"), (100, "counters"), (100, "counters")]


def test_frozen_counters_are_found_where_a_step_has_less_than_their_last_digit():
    steps, _ = polled(lambda s: steady(min(s, 7200), kw=0.8, tick_kwh=1.0), 7)
    assert (steps[1].doubt, steps[6].doubt) == (None, "counters")


@pytest.mark.parametrize("power_kw", [0.0, -100.0, 0.1])
def test_a_power_that_the_counters_contradict_is_found_too(power_kw):
    steps, _ = polled(lambda s: replace(steady(s), power_kw=power_kw), 1)
    assert verdicts(steps) == [(100, "counters")]


@pytest.mark.parametrize("kw", [0.3, 7.0, 450.0])
@pytest.mark.parametrize("tick_kwh", [0.001, 1.0, 10.0])
def test_coarse_and_slow_counters_are_not_doubted(kw, tick_kwh):
    steps, _ = polled(lambda s: steady(s // 60 * 60, kw, tick_kwh), 6)
    assert {step.quality for step in steps.values()} == {"measured"}


def test_polls_that_are_minutes_apart_show_only_counters_that_stand_still():
    def verdict(gain_kwh):
        meter, steps = Meter(Calendar(), 500.0, timedelta(minutes=20), MeterState()), []
        for n in range(5):
            reading = Reading(100.0, import_kwh=n * gain_kwh, export_kwh=0.0)
            steps += meter.take(START + timedelta(minutes=15 * n), 900.0 * n, reading)
        return steps[0].doubt

    assert (verdict(2.0), verdict(0.0)) == (None, "counters")


def test_more_than_the_tie_can_carry_is_doubted():
    assert verdicts(polled(steady, 1, limit_kw=40.0)[0]) == [(100, "limit")]
    assert verdicts(polled(steady, 1, limit_kw=70.0)[0]) == [(100, "measured")]


@pytest.mark.parametrize(("seconds", "verdict"), [(60, "measured"), (600, "sign")])
def test_a_suspicion_counts_once_it_has_outlasted_a_test_of_the_meter(seconds, verdict):
    steps, _ = polled(steady, 1, suspicion_at=lambda s: "sign" if s < seconds else None)
    assert verdicts(steps) == [(100, verdict)]


def test_after_a_clock_that_was_days_fast_the_hours_are_measured_again():
    steps, jumps = polled(steady, 4, lambda s: s + 3 * 86400 * (5400 <= s < 6000))
    assert verdicts(steps)[:4] == [(100, "measured"), (100, "clock"), *[(100, "measured")] * 2]
    assert jumps == 2
    assert {step.doubt for hour, step in steps.items() if hour > 3} == {"clock"}


def test_a_clock_that_steps_back_for_hours_puts_no_extra_energy_in_a_step():
    steps, jumps = polled(steady, 7, lambda s: s - 7200 * (s >= 12600))
    assert ({round(step.energy_kwh) for step in steps.values()}, jumps) == ({100}, 1)
