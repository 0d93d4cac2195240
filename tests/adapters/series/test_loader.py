import os
import subprocess
import sys
from datetime import date, timedelta

import pytest

from adapters.series import SeriesLoader, SeriesMissing, library
from tieline_core.errors import InputError
from tieline_core.sources import SeriesSource
from tieline_core.timegrid import Calendar, TimeGrid

CALENDAR = Calendar(timezone="Europe/Berlin")
DAY = TimeGrid.of_day(date(2025, 1, 14), "Europe/Berlin", 60)
NEXT_DAY = CALENDAR.day_after(DAY)


def csv(value, header="kW", start=DAY.start, minutes=60, count=24):
    rows = (f"{start + timedelta(minutes=minutes * n)},{value}" for n in range(count))
    return "\n".join([f"time,{header}", *rows])


def values(loader=None, grid=DAY, quantity="power", **source):
    return set((loader or SeriesLoader(CALENDAR)).values(SeriesSource(**source), grid, quantity))


@pytest.fixture
def file(tmp_path):
    def write(text, name="series.csv", age_s=0):
        path = tmp_path / name
        path.write_text(text)
        os.utime(path, (1e9 - age_s, 1e9 - age_s))
        return path

    return write


@pytest.mark.parametrize(
    ("header", "quantity", "expected"),
    [
        ("W", "power", 0.008),
        ("MW", "power", 8000),
        ("kWh", "power", 32),
        ("power", "power", 8),
        ("EUR/kWh", "price", 8000),
        ("ct/kWh", "price", 80),
        ("$/MWh", "price", 8),
    ],
)
def test_units_are_converted(file, header, quantity, expected):
    (value,) = values(file=file(csv(8, header, minutes=15, count=96)), quantity=quantity)
    assert value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "quantity", "message"),
    [
        (csv(8, "EUR/MWh"), "power", "not power or energy"),
        (csv(8, "Price (EUR)"), "price", "not a price per energy; set unit"),
        (csv(0.21, "price"), "price", "too small to be per MWh"),
        (csv(1, "kWh", count=48)[:-1] + "2", "power", "set cumulative"),
        (csv(8).replace("05:00:00+00:00,8", "05:00:00+00:00,"), "power", "06:00 CET.*set gaps"),
    ],
    ids=range(5),
)
def test_a_doubtful_file_is_refused_by_name(file, text, quantity, message):
    with pytest.raises(InputError, match=rf"series\.csv: .*{message}"):
        values(file=file(text), quantity=quantity)


def test_unit_and_scale_outrank_the_file(file):
    assert values(file=file(csv(0.5, "W/m2")), unit="kW", scale=-4) == {-2}


def test_a_list_serves_the_rest_of_a_day():
    rest = SeriesLoader(CALENDAR).values([*map(float, range(24))], DAY.from_step(21), "power")
    assert rest.tolist() == [21, 22, 23]


def test_a_file_is_parsed_again_only_when_it_changes(file, monkeypatch):
    reads, read_file = [], library.read_file
    monkeypatch.setattr(library, "read_file", lambda *a: reads.append(a) or read_file(*a))
    loader, path = SeriesLoader(CALENDAR), file(csv(1, count=48))
    assert values(loader, file=path) == values(loader, NEXT_DAY, file=path) == {1}
    assert len(reads) == 1
    assert values(loader, file=file(csv(22))) == {22}


def test_in_a_drop_folder_the_newest_file_wins_and_junk_is_passed_over(file, tmp_path):
    file(csv(1), "z-old.csv", age_s=60)
    file(csv(2, count=12), "a-new.csv", age_s=30)
    file(csv(3), "newest.csv.part")
    file("Drop prices here", "readme.txt")
    assert values(file=tmp_path) == {1, 2}
    assert values(file=tmp_path / "z-*.csv") == {1}
    with pytest.raises(SeriesMissing, match=r"no values from 2025-01-15 00:00 CET.*readme\.txt"):
        values(grid=NEXT_DAY, file=tmp_path)


def test_a_day_is_pieced_together_from_a_publisher_with_other_days(file, tmp_path):
    for value, day in ((1, 13), (2, 14)):
        start = DAY.start + timedelta(days=day - 14, hours=1)
        file(csv(value, start=start), f"202501{day}.csv")
    pattern = tmp_path / "{date:%Y%m%d}.csv"
    assert values(file=pattern) == {1, 2}
    assert len(SeriesLoader(CALENDAR).whole(SeriesSource(file=pattern), "power")) == 48
    with pytest.raises(SeriesMissing, match=r"20250115\.csv: does not exist"):
        values(grid=NEXT_DAY, file=pattern)


def test_zero_gaps_cover_the_night_but_not_a_missing_day(file):
    path = file(csv(5, start=DAY.start_of(8), count=8))
    assert values(file=path, gaps="zero") == {0, 5}
    with pytest.raises(SeriesMissing):
        values(grid=NEXT_DAY, file=path, gaps="zero")


def test_plain_numbers_load_no_reader():
    heavy = "{'openpyxl', 'defusedxml', 'urllib.request', 'adapters.series.reader'}"
    code = f"import sys, edge_mgo.forecast.outlook; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
