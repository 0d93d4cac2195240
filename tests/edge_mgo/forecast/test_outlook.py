from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.series import SeriesLoader
from benchmarks.forecast import scores, year
from edge_mgo.forecast.outlook import Past, band_for
from edge_mgo.forecast.settings import Uncertain
from tieline_core.errors import InputError
from tieline_core.series import Series
from tieline_core.sources import SeriesSource
from tieline_core.timegrid import Calendar, TimeGrid

ZONE = "Europe/Berlin"
CALENDAR = Calendar(timezone=ZONE)
MONDAY = TimeGrid.of_day(date(2025, 6, 16), ZONE, 60)
NOON_BEFORE = MONDAY.start - timedelta(hours=12)


def office(at):
    return 100.0 if at.weekday() < 5 and 8 <= at.hour < 17 else 20.0


def sun(at):
    return max(0.0, 50 - 8 * abs(at.hour - 13))


def history(shape, days, until=MONDAY.end, noise=0.0):
    span = TimeGrid(start=until, step_minutes=60, steps=1, timezone=ZONE)
    values = np.array([shape(span.local(hour)) for hour in range(-24 * days, 0)], dtype=float)
    values += noise * np.random.default_rng(1).standard_normal(len(values))
    return Series.regular(until - timedelta(days=days), 60, values)


def outlook(past=None, kind="load", grid=MONDAY, rated_kw=None, **keys):
    return band_for(Uncertain(**keys), kind, grid, SeriesLoader(CALENDAR), past, rated_kw)


def saved(series, path):
    times = (datetime.fromtimestamp(start, UTC) for start in series.starts)
    path.write_text("t,kW\n" + "\n".join(map("{},{}".format, times, series.values)))
    return str(path)


@pytest.mark.parametrize(
    ("kind", "keys", "lower", "upper"),
    [
        ("load", {}, 90, 110),
        ("renewable", {}, 80, 110),
        ("load", {"error_up": 0.5, "error_down": 0}, 100, 150),
        ("load", {"lower_kw": 70, "upper_kw": 90}, 70, 100),
        ("renewable", {"error_up": 0.5, "rated_kw": 120}, 80, 120),
    ],
)
def test_the_band_around_a_given_forecast(kind, keys, lower, upper):
    band = outlook(kind=kind, forecast_kw=100, **keys).band
    assert np.c_[band.lower, band.forecast, band.upper] == pytest.approx(
        np.tile([lower, 100, upper], (24, 1))
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "forecast_kw: is required"),
        ({"forecast_kw": [1.0, 2.0]}, "forecast_kw: has 2 values"),
        ({"forecast_kw": -30}, "forecast_kw: .*counts as positive"),
        ({"forecast_kw": 1, "upper_kw": "absent.csv"}, "upper_kw: absent.csv: does not exist"),
        ({"history_kw": "absent.csv"}, "history_kw: absent.csv: does not exist"),
    ],
)
def test_a_case_must_have_its_series(keys, message):
    with pytest.raises(InputError, match=message):
        outlook(kind="renewable", **keys)


def test_a_site_stands_in_for_a_missing_forecast_and_says_so():
    past = Past(NOON_BEFORE, history(office, 40))
    result = outlook(past, forecast_kw="absent.csv", error_up=0.9)
    assert result.band.upper == pytest.approx(history(office, 1).values, abs=8)
    assert result.warning.endswith("does not exist; using the site's own forecast")


@pytest.mark.parametrize("day", [date(2025, 3, 30), date(2025, 3, 31), date(2025, 10, 26)])
def test_load_keeps_to_the_local_clock_through_a_change(day):
    def shop(at):
        return 100.0 if 8 <= at.hour < 17 else 20.0

    grid = TimeGrid.of_day(day, ZONE, 60)
    past = Past(grid.start - timedelta(hours=12), history(shop, 40, grid.end))
    expected = [shop(grid.local(step)) for step in range(grid.steps)]
    assert outlook(past, grid=grid).band.forecast == pytest.approx(expected, abs=2)


def test_nothing_after_now_is_used(tmp_path):
    true = history(office, 30, noise=5)
    tampered = replace(true, values=np.where(true.ends > NOON_BEFORE.timestamp(), 9e3, true.values))
    expected = outlook(Past(NOON_BEFORE, true)).band
    imported = outlook(Past(NOON_BEFORE), history_kw=saved(tampered, tmp_path / "load.csv"))
    for band in (outlook(Past(NOON_BEFORE, tampered)).band, imported.band):
        assert band.forecast == pytest.approx(expected.forecast)
        assert band.upper == pytest.approx(expected.upper)


@pytest.mark.parametrize(("days", "weeks_ago"), [(60, 30), (300, 40)])
def test_an_old_imported_history_serves_a_new_site(tmp_path, days, weeks_ago):
    old = history(office, days, MONDAY.end - timedelta(weeks=weeks_ago))
    result = outlook(Past(NOON_BEFORE), history_kw=saved(old, tmp_path / "load.csv"))
    assert result.band.forecast == pytest.approx(history(office, 1).values, abs=8)


def test_the_first_minutes_give_a_flat_load_and_no_sun_at_night():
    minutes = Past(NOON_BEFORE, Series.regular(NOON_BEFORE - timedelta(minutes=5), 1, [40] * 5))
    load = outlook(minutes).band
    assert load.forecast == pytest.approx(40)
    assert (load.upper > 44).all()
    assert not outlook(minutes, "renewable").band.upper[:6].any()
    for past in (minutes, Past(NOON_BEFORE)):
        assert (outlook(past).is_known, outlook(past).warning) == (False, None)


def test_sun_and_wind_are_told_apart():
    solar = outlook(Past(NOON_BEFORE, history(sun, 20)), "renewable")
    assert "solar" in solar.source
    assert solar.band.forecast == pytest.approx(history(sun, 1).values)
    assert "wind" in outlook(Past(NOON_BEFORE, history(lambda _: 30, 20)), "renewable").source


def test_planning_at_midday_follows_the_morning():
    windy_today = history(lambda at: 80.0 if at.date() == MONDAY.day else 20.0, 20)
    band = outlook(Past(MONDAY.start_of(12), windy_today), "renewable", MONDAY.from_step(12)).band
    assert band.forecast[0] > 70
    assert band.forecast[0] > band.forecast[-1] > 20


def test_an_outside_forecast_earns_a_band_from_its_errors(tmp_path):
    measured, issued = history(lambda _: 500, 100, noise=10), history(lambda _: 500, 100)
    files = {
        "history_kw": saved(measured, tmp_path / "measured.csv"),
        "forecast_kw": saved(issued, tmp_path / "forecast.csv"),
    }
    for confidence, sigmas in ((0.9, 1.645), (0.5, 0.674)):
        stored = outlook(
            Past(NOON_BEFORE, measured, issued), forecast_kw=500, confidence=confidence
        )
        for band in (stored.band, outlook(confidence=confidence, **files).band):
            assert (band.upper - band.lower).mean() == pytest.approx(20 * sigmas, rel=0.2)
    few = Past(NOON_BEFORE, measured, history(lambda _: 500, 5))
    assert outlook(few, forecast_kw=500).band.upper == pytest.approx(550)


@settings(max_examples=60)
@given(
    st.sampled_from(["load", "renewable"]),
    st.sampled_from([(5, 288), (7, 300), (15, 40), (60, 25), (60, 72)]),
    st.integers(0, 2000),
    st.sampled_from([-3, 0, 12, 200, 20_000]),
    st.sampled_from([0.0, 1e-3, -50.0, 1e5]),
    st.sampled_from([0, 0.3, 0.99]),
    st.booleans(),
)
def test_any_history_gives_an_ordered_finite_band(kind, shape, count, ago, size, holes, outside):
    grid = TimeGrid(start=MONDAY.start, step_minutes=shape[0], steps=shape[1], timezone=ZONE)
    random = np.random.default_rng(count)
    values = np.where(random.random(count) < holes, np.nan, size * random.random(count))
    measured = Series.regular(grid.start - timedelta(hours=ago + count / 2), 30, values)
    past = Past(grid.start_of(3), measured, history(sun, 30))
    band = outlook(past, kind, grid, forecast_kw=5 if outside else None).band
    rows = np.array([band.lower, band.forecast, band.upper])
    assert rows.shape == (3, grid.steps)
    assert np.isfinite(rows).all()
    assert (np.diff(rows, axis=0) >= 0).all()


@pytest.mark.parametrize(("what", "column"), [("load", "G4-A"), ("pv", "PV5"), ("wind", "WP8")])
def test_a_real_year_beats_both_naive_forecasts_and_keeps_its_confidence(shared, what, column):
    source = SeriesSource(file=shared / f"data/simbench-2016-{what}.csv", column=column, unit="kW")
    kind = "load" if what == "load" else "renewable"
    steps, _ = year(SeriesLoader(CALENDAR).whole(source, "power"), kind, CALENDAR)
    error, latest_day, last_week, _, _, covered, *_ = scores(steps, kind, what == "pv")
    assert error < min(latest_day, last_week)
    assert 87 <= covered <= 93
