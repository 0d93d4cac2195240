from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tieline_core.errors import InputError
from tieline_core.timegrid import Calendar, TimeGrid

ZONES = ["Europe/Berlin", "America/Santiago", "Asia/Kolkata", "Australia/Sydney", "UTC"]


@pytest.mark.parametrize(
    ("day", "hours"), [(date(2024, 3, 31), 23), (date(2024, 6, 1), 24), (date(2024, 10, 27), 25)]
)
def test_a_local_day_follows_the_clock_change(day, hours):
    grid = TimeGrid.of_day(day, "Europe/Berlin", 15)
    assert (grid.steps, grid.label, grid.local(0).hour) == (4 * hours, day.isoformat(), 0)


@given(st.sampled_from(ZONES), st.sampled_from([5, 15, 30, 60]))
def test_a_year_of_days_skips_and_repeats_nothing(zone, step):
    calendar = Calendar(timezone=zone, step_minutes=step)
    day = calendar.day_at(datetime(2024, 1, 1, 12, tzinfo=UTC))
    for _ in range(366):
        after = calendar.day_after(day)
        assert after.day == day.day + timedelta(days=1)
        assert day.end == after.start
        assert after.label == after.day.isoformat()
        day = after


def test_a_step_must_divide_a_half_hour_clock_change():
    assert Calendar(timezone="Australia/Lord_Howe", step_minutes=30).step_minutes == 30
    with pytest.raises(ValueError, match="must divide the clock change"):
        Calendar(timezone="Australia/Lord_Howe")


def test_a_horizon_that_is_not_a_day_repeats_end_to_end():
    start = datetime(2024, 1, 1, 6, tzinfo=UTC)
    calendar = Calendar(start=start, step_minutes=45, steps=4)
    assert calendar.day_at(start + timedelta(hours=4)).label == "2024-01-01T0900Z"
    assert calendar.day_at(start - timedelta(seconds=1)).end == start


def test_a_list_follows_the_local_clock_on_a_long_day():
    calendar = Calendar(timezone="Europe/Berlin")
    long_day = TimeGrid.of_day(date(2024, 10, 27), "Europe/Berlin", 60)
    assert calendar.repeat(range(24), long_day).tolist() == [0, 1, 2, 2, *range(3, 24)]
    with pytest.raises(InputError, match="has 23 values, but the horizon has 24"):
        calendar.repeat(range(23), long_day)


def test_a_start_at_midday_says_when_to_begin_and_leaves_the_days_whole():
    start = datetime(2024, 1, 1, 14, tzinfo=UTC)
    assert Calendar(start=start).day_at(start + timedelta(days=1)).label == "2024-01-02"
