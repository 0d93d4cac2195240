"""A typical year, which has no year of its own: months, days and hours, or bare numbers.

Such files keep to standard time all year. In a leap year that they lack, 29 February repeats the
28th.
"""

import calendar
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date, datetime, timedelta, timezone
from itertools import pairwise, takewhile
from zoneinfo import ZoneInfo

from adapters.series.numbers import is_number
from adapters.series.rows import ROWS_SEARCHED, Row, Rows, time_cells
from adapters.series.table import ESTIMATED, Convention, RawTable, setting, words
from adapters.series.timecolumns import DATE_PARTS
from tieline_core.errors import InputError
from tieline_core.sources import Layout

_PARTS = *DATE_PARTS[1:], "hour|stunde|heure|hora", "minutes?"
_DAY_MINUTES = 1440
_STEP_MINUTES = 60, 30, 20, 15, 10, 5, 1
_LEAP_YEAR, _COMMON_YEAR = 2024, 2025
_LEAP_DAY, _DAY_BEFORE = (2, 29), (2, 28)

Step = tuple[int, tuple[int, int], int, list[str]]
"""A line, the month and the day, the minutes since midnight, and the values."""


def read_dated(rows: Rows, layout: Layout) -> RawTable | None:
    """As PVWatts writes it. A file that has years too is read so only if `year` is set."""
    at = next((at for at, cells in enumerate(rows.head[:-1]) if len(_parts(cells)) >= 3), None)
    if at is None:
        return None
    header = rows.head[at]
    parts = _parts(header)
    years = [n for n, name in enumerate(header) if re.fullmatch(DATE_PARTS[0], words(name))]
    others = [n for n in range(len(header)) if n not in (*parts, *years)]
    if (years or time_cells(rows.head[at + 1])) and layout.year is None:
        return None

    def dated() -> Iterator[Step]:
        for line, row in rows.after(at + 1):
            cells = row + [""] * len(header)
            if all(re.fullmatch(r"\d\d?(\.0+)?", cells[n]) for n in parts):
                month, day, hour, minute, *_ = *(int(float(cells[n])) for n in parts), 0
                yield line, (month, day), 60 * hour + minute, [cells[n] for n in others]

    clocks = sorted({minutes for _, _, minutes, _ in dated()})
    if not clocks:
        return None
    step = min(later - earlier for earlier, later in pairwise([*clocks, clocks[-1] + 60]))
    ending = layout.stamps == "end" or (clocks[0] > 0 and clocks[-1] == _DAY_MINUTES)
    if clocks[0] == step and not (ending or layout.stamps):
        raise InputError(f"has no hour 0 and no hour 24; {setting('stamps', 'start', 'end')}")
    # An hour's value may be stamped in its middle.
    early = step if ending else clocks[0] % step
    steps = ((line, day, minutes - early, cells) for line, day, minutes, cells in dated())
    has_leap_day = any(day == _LEAP_DAY for _, day, _, _ in dated())
    table = _table([header[n] for n in others], steps, step, has_leap_day, rows, layout)
    return replace(table, remarks=tuple(" ".join(filter(None, c)) for c in rows.head[:at]))


def read_bare(rows: Rows, layout: Layout) -> RawTable | None:
    """8760 numbers or a multiple, from 1 January. They may have a header, and be numbered."""
    first = next((at for at, cells in enumerate(rows.head) if _are_numbers(cells)), None)
    if first is None or (len(rows.head) < ROWS_SEARCHED and layout.year is None):
        return None
    sample = rows.head[first:]
    if sum(bool(time_cells(cells)) for cells in sample) > len(sample) / 2:
        return None
    header = rows.head[first - 1] if first else []
    if _parts(header):
        return None
    count = 1 + max(at for at, (_, cells) in enumerate(rows.after(first)) if _are_numbers(cells))
    fits = [(d, s) for d in (365, 366) for s in _STEP_MINUTES if d * _DAY_MINUTES == count * s]
    if not fits and layout.year is None:
        return None
    days, step = fits[0] if fits else (365, round(layout.step_minutes or 0))
    if not step or _DAY_MINUTES % step or count * step > days * _DAY_MINUTES:
        raise InputError(
            f"has {count} rows with no times, which is no whole year; mend it, or for the first "
            f"part of a year {setting('step_minutes')}"
        )
    firsts = [cells[0] for cells in sample] if len(sample[0]) > 1 and len(header) != 1 else []
    numbered = firsts in ([str(n) for n in range(start, start + len(sample))] for start in (0, 1))
    pieces = (cell for cells in sample for cell in cells)
    cut_at_decimal_comma = (
        rows.separator == ","
        and not numbered
        and len(header) < 2
        and max(map(len, sample)) == 2
        and all(re.fullmatch(r"-?\d+", piece) for piece in pieces)
    )

    def step_of(at: int, row: Row) -> Step:
        passed, minutes = divmod(at * step, _DAY_MINUTES)
        day = date(_LEAP_YEAR if days == 366 else _COMMON_YEAR, 1, 1) + timedelta(passed)
        cells = [",".join(row[1])] if cut_at_decimal_comma else row[1][numbered:]
        return row[0], (day.month, day.day), minutes, cells

    width = 1 if cut_at_decimal_comma else max(map(len, sample)) - numbered
    names = [*header[numbered:], *["value" if width == 1 else ""] * width][:width]
    steps = map(step_of, range(count), rows.after(first))
    table = _table(names, steps, step, days == 366, rows, layout)
    return replace(table, separator="" if cut_at_decimal_comma else rows.separator or ",")


def _parts(header: list[str]) -> list[int]:
    """Where the month, the day, the hour and perhaps the minute stand."""
    names = list(map(words, header[:12]))
    found = [next((n for n, w in enumerate(names) if re.fullmatch(p, w)), -1) for p in _PARTS]
    return list(takewhile(lambda column: column >= 0, found))


def _are_numbers(cells: list[str]) -> bool:
    return all(map(is_number, filter(None, cells)))


def _table(
    names: list[str],
    steps: Iterable[Step],
    step_minutes: int,
    has_leap_day: bool,
    rows: Rows,
    layout: Layout,
) -> RawTable:
    year = layout.year
    if year is None:
        raise InputError(f"is a typical year with no year of its own; {setting('year')}")
    if layout.timezone is None:
        raise InputError(f'names no time zone; {setting("timezone")}, as in "Europe/Berlin"')
    seasons = (datetime(year, month, 1, tzinfo=ZoneInfo(layout.timezone)) for month in (1, 7))
    standard = timezone(min(season.utcoffset() or timedelta() for season in seasons))
    is_leap, duration = calendar.isleap(year), f"{step_minutes} min"

    def start(month: int, day: int, minutes: int) -> str:
        try:
            midnight = datetime(year, month, day, tzinfo=standard)
        except ValueError:
            return f"{year}-{month:02}-{day:02}"
        return (midnight + timedelta(minutes=minutes)).isoformat()

    def timed() -> Iterator[Row]:
        for line, day, minutes, cells in steps:
            if is_leap or day != _LEAP_DAY:
                yield line, [start(*day, minutes), duration, "", *cells]
            if is_leap and day == _DAY_BEFORE and not has_leap_day:
                yield line, [start(*_LEAP_DAY, minutes), duration, ESTIMATED, *cells]

    table = RawTable.of(["start", "duration", "quality", *names], timed(), rows.place_word)
    convention = Convention("A typical year", takes_year=True)
    return replace(table, separator=rows.separator, convention=convention)
