from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tieline_core.series import Series, SeriesMissing
from tieline_core.timegrid import TimeGrid

START = datetime(2025, 6, 1, tzinfo=UTC)


def hours(steps):
    return TimeGrid(start=START, step_minutes=60, steps=steps, timezone="Europe/Berlin")


@given(
    st.lists(st.tuples(st.integers(1, 200), st.floats(-1e4, 1e4)), min_size=1, max_size=30),
    st.integers(5, 60),
    st.integers(0, 50),
)
def test_each_step_is_the_mean_of_its_minutes(intervals, step, early):
    minutes, values = np.array([*intervals, (110, 1.0)]).T
    starts = START.timestamp() + 60 * (np.cumsum(minutes) - minutes - early)
    by_minute = np.repeat(values, minutes.astype(int))[early:]
    steps = min(len(by_minute) // step, 600)
    grid = TimeGrid(start=START, step_minutes=step, steps=steps)
    expected = by_minute[: steps * step].reshape(steps, step).mean(axis=1)
    assert Series.of(starts, minutes, values).on(grid) == pytest.approx(expected, abs=1e-8)


def test_values_on_their_own_grid_come_back_exactly():
    assert Series.regular(START, 60, [0.1, 1e9, 0.3]).on(hours(3)).tolist() == [0.1, 1e9, 0.3]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, np.nan, 3], "a gap from 2025-06-01 03:00 CEST to 2025-06-01 04:00 CEST"),
        ([1, 2], "no values from 2025-06-01 04:00 CEST .* runs from 2025-06-01 02:00 CEST"),
        ([np.nan, 2, 3], "no values from 2025-06-01 02:00 CEST to 2025-06-01 03:00 CEST"),
        ([], "no values"),
    ],
)
def test_what_is_missing_is_named_in_local_time(values, message):
    with pytest.raises(SeriesMissing, match=message):
        Series.regular(START, 60, values).on(hours(3))


def test_before_leaves_out_an_interval_that_is_still_running():
    series = Series.regular(START, 60, [1, 2, 3])
    assert series.before(START + timedelta(minutes=119)).values.tolist() == [1]
    assert series.before(START + timedelta(minutes=120)).values.tolist() == [1, 2]


def test_over_fills_only_the_gaps():
    top, below = Series.regular(START, 60, [1, np.nan, 3]), Series.regular(START, 30, [9] * 8)
    assert top.over(below).on(hours(4)).tolist() == [1, 9, 3, 9]


def test_overlapping_intervals_are_refused():
    with pytest.raises(ValueError, match="overlap"):
        Series.of([0, 1800], 60, [1, 2])
