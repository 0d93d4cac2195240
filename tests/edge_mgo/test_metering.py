from datetime import timedelta

import pytest

from edge_mgo.metering import Meter, MeterState
from tests.small import START
from tieline_core.reading import Reading
from tieline_core.timegrid import Calendar


def metered(polls):
    """`polls` are minutes with an import counter, or `None` for a meter that has only power."""
    meter = Meter(Calendar(step_minutes=15), 500.0, timedelta(minutes=2), MeterState())
    done = []
    for minute, kwh in polls:
        reading = Reading(60.0, import_kwh=kwh, export_kwh=None if kwh is None else 7.0)
        done += meter.take(START + timedelta(minutes=minute), reading)
        meter.state = MeterState.model_validate_json(meter.state.model_dump_json())
    return [((r.start - START).seconds // 60, pytest.approx(r.energy_kwh), r.quality) for r in done]


def test_counters_give_each_steps_energy():
    polls = [(minute, 1000.0 + 2 * minute) for minute in range(32)]
    assert metered(polls) == [(0, 30, "measured"), (15, 30, "measured")]


def test_counters_bridge_an_outage():
    assert metered([(0, 0.0), (45, 90.0)]) == [(m, 30, "interpolated") for m in (0, 15, 30)]


def test_a_counter_that_resets_gives_an_estimate_from_power():
    polls = [(minute, 5000.0 + minute if minute < 8 else minute - 8.0) for minute in range(31)]
    assert metered(polls) == [(0, 15, "estimated"), (15, 15, "measured")]


def test_power_alone_is_integrated_and_leaves_a_gap_as_a_gap():
    polls = [(minute, None) for minute in [*range(21), *range(45, 61)]]
    assert metered(polls) == [(0, 15, "measured"), (15, 15, "estimated"), (45, 15, "measured")]


def test_a_clock_that_steps_back_books_nothing_twice():
    minutes = [*range(17), *range(14, 31)]
    readings = metered([(minute, float(count)) for count, minute in enumerate(minutes)])
    assert readings == [(0, 15, "measured"), (15, 18, "measured")]
