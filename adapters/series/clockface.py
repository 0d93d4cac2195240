"""Reads the time columns as the clock showed them, before any zone is applied."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import repeat
from math import nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adapters.series.dates import day_numbers, no_date
from adapters.series.flaws import Flaws
from adapters.series.headers import counts_hours, marks_end
from adapters.series.stamps import Stamp, WrittenDate, read_cell
from adapters.series.table import Mask, RawTable, is_filled, setting
from adapters.series.timecolumns import PERIOD_NUMBER, TimeColumns
from adapters.series.zones import DAY, HOUR, Short, offset_of
from tieline_core.errors import InputError
from tieline_core.series import Seconds

_STEP_SECONDS = (3600, 1800, 900, 600, 300)
_MOST_OFFSETS = 3


@dataclass(frozen=True)
class Face:
    """Per row: the days since 1970, the seconds since midnight, and the UTC offset or NaN."""

    day: Short
    since: Short
    offset: NDArray[np.float32]

    @property
    def clock(self) -> Seconds:
        clock = self.day.astype(np.int64)
        clock *= DAY
        clock += self.since
        return clock


class _Side:
    """The starts or the ends as they are read. A date is held as its place among `dates`."""

    def __init__(self, dates: dict[WrittenDate | None, int]) -> None:
        self._dates = dates
        self.date, self.since, self.offset = array("i"), array("i"), array("f")

    def add(self, stamp: Stamp, day: WrittenDate | None) -> None:
        self.date.append(self._dates.setdefault(day, len(self._dates)))
        self.since.append(stamp.clock or 0)
        self.offset.append(nan if stamp.offset is None else stamp.offset)

    def face(self, days: Short, timeless: Mask) -> Face:
        """A row with no time takes that of a sound row beside it, so it disturbs nothing."""
        parts = days[np.asarray(self.date)], np.asarray(self.since), np.asarray(self.offset)
        return Face(*(_patched(part, timeless) for part in parts))


def read_faces(
    table: RawTable, times: TimeColumns, date_order: str | None, flaws: Flaws
) -> list[Face]:
    """The stamps, and then the ends of the intervals if the file has them too."""
    cells, dates = table.columns[times.stamp], dict[WrittenDate | None, int]({None: 0})
    sides, has_ends = (_Side(dates), _Side(dates)), True
    for row, stamps in enumerate(_rows(table, times, flaws)):
        if not stamps[0].day:
            flaws.add_timeless(row, cells[row], "has no date")
        sides[0].add(stamps[0], stamps[0].day)
        if has_ends := has_ends and (len(stamps) == 2 or flaws.timeless[row]):
            sides[1].add(stamps[-1], stamps[-1].day or stamps[0].day)
    read = sides[: 1 + has_ends]

    def place(day: WrittenDate) -> str:
        row = next((s.date.index(dates[day]) for s in read if dates[day] in s.date), 0)
        return f"{table.place(row)}: {cells[row]!r}"

    written = list(filter(None, dates))
    days = np.array([0, *(n or 0 for n in day_numbers(written, date_order, place))], np.int32)
    for side in read:
        for row in np.flatnonzero((days == 0)[np.asarray(side.date)] & ~flaws.timeless).data:
            flaws.add_timeless(row, cells[row], no_date(written[side.date[row] - 1]))
    start, *ends = (side.face(days, flaws.timeless) for side in read)
    if times.offset:
        offsets = map(lru_cache(offset_of), table.columns[times.offset])
        stated = np.fromiter((nan if each is None else each for each in offsets), np.float32)
        start = replace(start, offset=np.where(np.isnan(start.offset), stated, start.offset))
    if not ends:
        return [_with_closing_midnights(start)]
    # SMARD dates the end of the hour before summer time a day early.
    end = replace(ends[0], day=ends[0].day + (ends[0].day == start.day - 1))
    # 23:45-00:00 ends the next day, whereas 02:45-02:00 ends as the clocks go back.
    wraps = (end.day == start.day) & ((end.since < start.since - HOUR) | (end.since == 0))
    return [start, replace(end, day=end.day + wraps)]


def read_periods(
    table: RawTable, times: TimeColumns, step: int | None, stamps: str | None, flaws: Flaws
) -> tuple[Short, int]:
    """Each row's step of the day, counted from 1, and the seconds in a step."""
    name = times.periods[0]
    numbers, *within = (_period_numbers(table, column, flaws) for column in times.periods)
    last = int(numbers.max()) + (numbers.min() == 0)
    hourly = counts_hours(name) and last <= 25
    if numbers.min() == 0 or (hourly and last < 24 and stamps == "start"):
        numbers = numbers + 1
    elif hourly and last < 23 and not (stamps or marks_end(name)):
        raise InputError(
            f"{name!r} does not show whether hours count from 0 or from 1; "
            + setting("stamps", "start", "end")
        )
    if within:
        parts = int(within[0].max())
        return (numbers - 1) * parts + within[0], HOUR // parts
    fitting = (s for s in _STEP_SECONDS if last * s in (DAY - HOUR, DAY, DAY + HOUR))
    step = step or (HOUR if hourly else next(fitting, None))
    if step is None:
        raise InputError(
            f"{name!r} counts to {last}, which is no whole day, so the length of a period is "
            f"unknown; {setting('step_minutes')}"
        )
    if last * step > DAY + HOUR:
        raise InputError(f"{name!r} counts to {last}, but a day has {DAY // step} such periods")
    return numbers, step


def _with_closing_midnights(face: Face) -> Face:
    """A 00:00 that follows the evening as the last row of its date stands for 24:00."""
    same_date = face.day[1:] == face.day[:-1]
    after_evening = np.append(False, same_date & (face.since[:-1] >= DAY - HOUR))
    closing = (face.since == 0) & after_evening & np.append(~same_date, True)
    return replace(face, since=np.where(closing, DAY, face.since)) if closing.any() else face


def _period_numbers(table: RawTable, name: str, flaws: Flaws) -> Short:
    numbers = array("i")
    for row, cell in enumerate(table.columns[name]):
        if not (found := PERIOD_NUMBER.fullmatch(cell)):
            flaws.add_timeless(row, cell, f"in {name!r} is no period number")
        numbers.append(int(found[1]) if found else 0)
    return _patched(np.asarray(numbers), flaws.timeless)


def _rows(table: RawTable, times: TimeColumns, flaws: Flaws) -> Iterator[tuple[Stamp, ...]]:
    """Each row's stamp, and its end if it has one."""
    rows = _stamps(table, times.stamp, flaws, fill_down=bool(times.clock or times.periods))
    if times.clock:
        rows = map(_on_date, rows, _stamps(table, times.clock, flaws))
    if not (times.end and all(map(is_filled, table.columns[times.end]))):
        return rows
    ends = _stamps(table, times.end, flaws)
    if times.end_date:
        ends = map(_on_date, _stamps(table, times.end_date, flaws, fill_down=True), ends)
    return (row if len(row) == 2 else (row[0], end[0]) for row, end in zip(rows, ends, strict=True))


def _on_date(dated: tuple[Stamp, ...], timed: tuple[Stamp, ...]) -> tuple[Stamp, ...]:
    return tuple(Stamp(dated[0].day, stamp.clock, stamp.offset) for stamp in timed)


def _stamps(
    table: RawTable, name: str, flaws: Flaws, fill_down: bool = False
) -> Iterator[tuple[Stamp, ...]]:
    cells, read = table.columns[name], lru_cache(maxsize=2048)(read_cell)
    offsets = {stamp.offset for cell in cells[:50] for stamp in read_cell(cell)}
    latest: tuple[Stamp, ...] = ()
    for row, stamps in enumerate(map(read, cells, repeat(len(offsets) > _MOST_OFFSETS))):
        if stamps or cells[row] or not fill_down:
            latest = stamps
        if not latest:
            flaws.add_timeless(row, cells[row], f"in {name!r} is not a date or time")
        yield latest or (Stamp(),)


def _patched(values: NDArray[Any], timeless: Mask) -> NDArray[Any]:
    if timeless.any():
        sound, rows = np.flatnonzero(~timeless), np.flatnonzero(timeless)
        values[rows] = values[sound[np.maximum(sound.searchsorted(rows) - 1, 0)]]
    return values
