import numpy as np
import pytest

from tieline_core.counters import energy_between


def intervals(values):
    series = energy_between(np.arange(len(values)), np.array(values, float))
    return list(zip(series.starts.tolist(), series.ends.tolist(), series.values, strict=True))


@pytest.mark.parametrize("odd", [0, 95, 130, 1e7])
def test_the_next_sound_reading_bridges_an_odd_one(odd):
    assert intervals([100, 102, odd, 106, 108, 110]) == [(0, 1, 2), (1, 3, 4), (3, 4, 2), (4, 5, 2)]


def test_a_reset_leaves_a_gap():
    assert [start for start, *_ in intervals([100, 102, 0, 1, 2, 3])] == [0, 2, 3, 4]


@pytest.mark.parametrize("values", [[0, *range(8000, 8010)], [*range(8000, 8010), 99999]])
def test_an_odd_reading_at_either_end_adds_no_energy(values):
    assert sum(kwh for *_, kwh in intervals(values)) == 9


def test_a_counter_that_starts_again_each_day_keeps_every_day():
    day = np.array([0, 0, 0, 1, 3, 6, 8, 9, 9, 9])
    assert sum(kwh for *_, kwh in intervals([*day, *2 * day, *day / 4])) == 9 + 18 + 2.25


@pytest.mark.parametrize("seed", range(20))
def test_low_readings_never_change_the_total(seed):
    random = np.random.default_rng(seed)
    values = 5000 + random.exponential(size=200).cumsum()
    total, dips = values[-1] - values[0], random.choice(np.arange(1, 199), 12)
    values[dips] *= random.choice([0, 0.1, 0.9], 12)
    assert sum(kwh for *_, kwh in intervals(values)) == pytest.approx(total)


@pytest.mark.parametrize("values", [[], [5]])
def test_fewer_than_two_readings_give_nothing(values):
    assert intervals(values) == []


@pytest.mark.parametrize(
    ("rows", "off"),
    [(slice(1), -1000), (slice(-1, None), 1000), (slice(9, 11), 900), (slice(9, 13), -1000)],
)
def test_a_wrong_digit_in_a_file_adds_no_energy(rows, off):
    values = 3000 + (40 + 20 * np.sin(np.arange(25))).cumsum()
    total = values[-1] - values[0]
    values[rows] += off
    assert 0.7 * total < sum(kwh for *_, kwh in intervals(values)) < 1.000001 * total
