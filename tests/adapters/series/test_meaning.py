"""Power or energy, and counters, as a config gets them."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

from adapters.series import SeriesLoader
from adapters.series.reader import read_series
from tieline_core.errors import InputError
from tieline_core.sources import Layout, SeriesSource
from tieline_core.timegrid import Calendar, TimeGrid

METERS = Path(__file__).with_name("meters")
DAY = TimeGrid.of_day(date(2025, 1, 14), "UTC", 60)
LOADER = SeriesLoader(Calendar(timezone="UTC"))


def csv(header, values, minutes=15):
    rows = (f"{DAY.start + timedelta(minutes=minutes * n)},{v}" for n, v in enumerate(values))
    return "\n".join([header, *rows])


@pytest.fixture
def source(tmp_path):
    def write(text, **settings):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_text(text)
        return SeriesSource(file=path, **settings)

    return write


def kw(source):
    return set(LOADER.values(source, DAY, "power").round(6))


def kwh(source):
    series = LOADER.whole(source, "power")
    return (series.values * series.minutes).sum() / 60


LABELLED = {"timezone": "UTC", "where": {"Read Type": "Active Import"}}


@pytest.mark.parametrize(
    ("name", "settings", "by_hand", "expected"),
    [("unit-in-label.csv", LABELLED, 2, 65.95), ("green-button-unit.xml", {}, 0.004, 239.042)],
)
def test_a_unit_in_a_label_or_a_code_is_converted_once(name, settings, by_hand, expected):
    for scale, times in ((1, 1), (by_hand, 1), (40, 40)):
        source = SeriesSource(file=METERS / name, scale=scale, **settings)
        assert kwh(source) == pytest.approx(expected * times)


@pytest.mark.parametrize(
    "header",
    ["time,Verbrauch", "time,PV energy", "Connection 50 kW\ntime,consumption"],
)
def test_no_unit_at_a_quarter_hour_is_asked_for(source, header):
    text = csv(header, [2] * 96)
    with pytest.raises(InputError, match=r'power or energy; set unit = "kW" or "kWh"'):
        kw(source(text))
    assert (kw(source(text, unit="kW")), kw(source(text, unit="kWh"))) == ({2}, {8})


@pytest.mark.parametrize("header", ["time,value", "Connection 50 kW\ntime,value", ""])
def test_a_header_that_says_nothing_is_read_by_its_key_with_a_warning(source, caplog, header):
    assert kw(source(csv(header, [2] * 96))) == {2}
    assert 'set unit = "kW" or "kWh"' in caplog.text


def test_no_unit_is_needed_where_it_cannot_be_energy_or_makes_no_difference(source, caplog):
    assert kw(source(csv("time,Active power", [2] * 96))) == {2}
    assert kw(source(csv("time,value", [2] * 24, minutes=60))) == {2}
    assert set(LOADER.limit(source(csv("time,value", [2] * 96)), DAY)) == {2}
    assert not caplog.records


@pytest.mark.parametrize(("header", "scale"), [("time,G0-A", 400), ("time,load", 1)])
def test_a_scaled_profile_or_a_named_load_is_kw_with_a_warning(source, caplog, header, scale):
    assert kw(source(csv(header, [0.5] * 96), scale=scale)) == {scale / 2}
    assert "it is taken as kW" in caplog.text


def test_a_counter_is_never_taken_for_power(source):
    counts = 21000 + np.arange(97.0)
    counts[30] = 0
    for header in ("time,kWh", "time,load"):
        with pytest.raises(InputError, match="set cumulative"):
            kw(source(csv(header, counts)))
    with pytest.raises(InputError, match="is a counter, but gives no unit"):
        kw(source(csv("time,load", counts), cumulative=True))
    assert kw(source(csv("time,load", counts), cumulative=True, unit="kWh")) == {4}
    assert kw(source(csv("time,load", counts, minutes=60), cumulative=True)) == {1}


@pytest.mark.parametrize("odd", [0, 7158, 99999, "unavailable"])
def test_one_odd_reading_adds_no_energy(source, odd):
    counts = [7300 + 5 * n / 24 for n in range(25)]
    counts[9] = odd
    assert kwh(source(csv("time,kWh", counts, 60), cumulative=True)) == pytest.approx(5)


def test_a_reset_leaves_a_gap_and_what_fills_it_is_marked():
    text = csv("time,kWh", [100, 103, 110, 2, 4, 5, 8], 60).encode()
    assert read_series(text, Layout(cumulative=True)).series.values.tolist() == [3, 7, 2, 1, 3]
    held = read_series(text, Layout(cumulative=True, gaps="hold"))
    assert held.series.values.tolist() == [3, 7, 7, 2, 1, 3]
    assert held.estimated.starts.tolist() == [DAY.start_of(2).timestamp()]


def test_a_counter_may_be_read_at_any_time(source):
    minutes = [0, 7, 18, 41, 300, 1440]
    rows = (f"{DAY.start + timedelta(minutes=m)},{500 + m}" for m in minutes)
    assert kw(source("\n".join(["time,kWh", *rows]), cumulative=True)) == {60}


def test_an_empty_first_value_in_part_of_a_day_asks_which_end_is_stamped():
    with pytest.raises(InputError, match="--stamps"):
        read_series(csv("time,kWh", ["", 1, 2, 3]).encode(), Layout())
    whole_day = read_series(csv("time,kWh", ["", *[1] * 95]).encode(), Layout())
    assert whole_day.stamps == "start"
