"""Finds the columns that say when: stamps, a date with a clock or a period number, or parts."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta

from adapters.series.headers import (
    counts_hours,
    counts_periods,
    is_bookkeeping,
    is_titled_as_time,
    marks_end,
    marks_start,
)
from adapters.series.packed import Packed
from adapters.series.stamps import SERIAL_DATE, dates_in, duration_seconds, read_cell
from adapters.series.table import RawTable, distinct_names, is_filled, listed, setting, words
from adapters.series.zones import offset_of, zone_named_in
from tieline_core.errors import InputError
from tieline_core.series import SeriesMissing

PERIOD_NUMBER = re.compile(r"(?i)(?:h|he|p|q|sp)? ?(\d{1,3})(?:\.0+)? ?[abx*]?")

DATE_PARTS = (
    "year|yyyy|yr|jahr|année|año",
    "month|mm|mo|monat|mois|mes",
    "day|dd|dy|tag|jour|día",
)
_FURTHER_NOTICE = "2100-01-01T00:00Z"
_EXCEL_EPOCH = datetime.combine(date(1899, 12, 30), time())


@dataclass(frozen=True)
class TimeColumns:
    """Names in the table. `stamp` has the date; `clock` or `periods` may add the time of day."""

    stamp: str
    clock: str | None = None
    periods: tuple[str, ...] = ()
    end: str | None = None
    end_date: str | None = None
    offset: str | None = None
    durations: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return list(filter(None, (self.stamp, self.clock, *self.periods, self.end)))


def with_plain_times(table: RawTable) -> RawTable:
    """The table with serial numbers, dates in parts and a date in the title written as stamps."""
    columns = {name: _plain(table, name) for name in table.columns}
    parts = [_named(table, part) for part in DATE_PARTS]
    if all(parts):
        cells = zip(*(columns.pop(str(part)) for part in parts), strict=True)
        columns["year-month-day"] = Packed(map("-".join, cells))
    hour, minute = _named(table, "hour|hr|hh|stunde"), _named(table, "minute|min")
    if hour and minute:
        pairs = zip(columns.pop(hour), columns.pop(minute), strict=True)
        columns["hour:minute"] = Packed(f"{hours}:{minutes:0>2}" for hours, minutes in pairs)
    table = replace(table, columns=columns)
    if not {_kind(table, name) for name in columns} & {"date", "stamp"}:
        remarks = (remark for remark in table.remarks if not is_bookkeeping(remark))
        titled = {found for remark in remarks for found in dates_in(remark)}
        if len(titled) == 1:
            columns["date in the title"] = table.constant(titled.pop())
    return table


def with_open_ends(table: RawTable) -> tuple[RawTable, TimeColumns | None]:
    """For a tariff whose latest row has no end yet. It is taken to last for the century."""
    names = {words(name): name for name in table.columns}
    start, end = names.get("valid from"), names.get("valid to")
    if not (start and end) or all(map(is_filled, table.columns[end])):
        return table, None
    ends = Packed(cell if is_filled(cell) else _FURTHER_NOTICE for cell in table.columns[end])
    return replace(table, columns=table.columns | {end: ends}), TimeColumns(start, end=end)


def find_time_columns(table: RawTable, chosen: str | None = None) -> TimeColumns:
    """`chosen` is the column that the user named for the stamps."""
    kinds = {name: _kind(table, name) for name in table.columns}
    ranked = sorted(filter(kinds.get, kinds), key=lambda name: _rank(table, name), reverse=True)
    dated = [name for name in ranked if kinds[name] != "clock"]
    if chosen and chosen not in dated:
        raise InputError(f"{chosen!r} holds no dates; {setting('time_column')} to another column")
    if not dated:
        raise SeriesMissing(f"has no column of dates; its columns are {listed(table.columns)}")
    dates = [name for name in dated if kinds[name] == "date"]
    # In the rows of one day, only the date on which the intervals end changes.
    end_dates = list(filter(marks_end, dates)) if any(map(marks_start, dates)) else []
    stamp = chosen or next(name for name in dated if name not in end_dates)
    clocks = [name for name in ranked if kinds[name] == "clock"]
    found = TimeColumns(
        stamp,
        offset=next((name for name in kinds if _holds_offsets(table, name)), None),
        durations=tuple(name for name in kinds if _holds_durations(table, name)),
    )
    if kinds[stamp] == "date" and clocks:
        found = replace(found, clock=clocks[0])
    elif kinds[stamp] == "date" and (periods := _period_columns(table, stamp)):
        return replace(found, periods=periods)
    start = found.clock or stamp
    ends = [
        name
        for name in ranked
        if marks_end(name)
        and not marks_end(start)
        and (kinds[name] == "clock" or _zoning(table, name) in (_zoning(table, start), (False, "")))
        and (kinds[name] != "date" or kinds[start] == "date")
        and (table.varies(name) or not table.varies(start))
    ]
    is_clock = ends and kinds[ends[0]] == "clock" and marks_start(stamp)
    end_date = next(filter(table.varies, end_dates), None) if is_clock else None
    return replace(found, end=ends[0] if ends else None, end_date=end_date)


def is_about_time(table: RawTable, name: str) -> bool:
    """Whether a column of numbers only restates the time, and so is not the value."""
    restates = r"(\w+ )?(hour|hr|period|interval|year|month|week|day|weekday|minutes?|duration)"
    titled = re.fullmatch(rf"{restates}( (ending|of day|number|no))?", words(name))
    return bool(_kind(table, name) or (titled and all(map(str.isdigit, table.sample(name)))))


def _kind(table: RawTable, name: str) -> str | None:
    """`stamp`, `date`, `clock` or None."""
    sample = table.sample(name)
    stamps = [read[0] for read in map(read_cell, sample) if read]
    if 2 * len(stamps) <= len(sample):
        return None
    # A meter's number or reading can look like an epoch.
    all_digits = all(cell.replace(".", "", 1).isdigit() for cell in sample)
    leads = name == next(iter(table.columns)) and len(set(sample)) > 1
    if all_digits and not leads and not is_titled_as_time(name):
        return None
    if not any(stamp.day for stamp in stamps):
        return "clock"
    timed = any(stamp.clock for stamp in stamps) or any(
        read[0].clock for read in map(read_cell, table.columns[name][:3]) if read
    )
    return "stamp" if timed else "date"


def _rank(table: RawTable, name: str) -> tuple[bool, ...]:
    """The best column tells rows apart, marks their start, and leaves no doubt of its zone."""
    has_offsets, zone = _zoning(table, name)
    is_absolute = has_offsets or zone in ("UTC", "GMT")
    cells = table.columns[name]
    return (
        not is_bookkeeping(name),
        table.varies(name),
        2 * sum(map(is_filled, cells[:500])) > len(cells[:500]),
        _kind(table, name) == "stamp",
        is_absolute and not marks_end(name),
        marks_start(name),
        is_absolute,
        not marks_end(name),
        has_offsets,
        bool(zone),
    )


def _zoning(table: RawTable, name: str) -> tuple[bool, str]:
    stamps = [read[0] for read in map(read_cell, table.sample(name)[:5]) if read]
    return all(stamp.offset is not None for stamp in stamps), str(zone_named_in(name) or "")


def _period_columns(table: RawTable, dates: str) -> tuple[str, ...]:
    """The column that numbers the steps of a day, or the hours and then the steps of an hour."""
    if 1 < len(table) == len(distinct_names(table.columns[dates])):
        return ()
    counted = {}
    for name, cells in table.columns.items():
        if _nearly_all(PERIOD_NUMBER.fullmatch, table.sample(name)):
            numbers = {int(found[1]) for found in map(PERIOD_NUMBER.fullmatch, cells) if found}
            if numbers and max(numbers) <= 300:
                counted[name] = numbers
    hours = [name for name in counted if counts_hours(name) and max(counted[name]) <= 25]
    periods = [name for name in counted if counts_periods(name) and name not in hours]
    for name in periods:
        if hours and counted[name] in ({1, 2}, {1, 2, 3, 4}, set(range(1, 13))):
            return hours[0], name
    untitled = [name for name, numbers in counted.items() if numbers >= set(range(1, 24))]
    best = max(periods + hours or untitled[:1], key=lambda name: len(counted[name]), default=None)
    return (best,) if best else ()


def _plain(table: RawTable, name: str) -> Sequence[str]:
    cells, sample = table.columns[name], table.sample(name)
    if not sample or not is_titled_as_time(name):
        return cells
    if all(re.fullmatch(r"20\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d", cell) for cell in sample):
        return Packed(cell + "00" for cell in cells)  # Down to the hour, and as long as an epoch.
    if all(re.fullmatch(r"([01]?\d|2[0-4])\.[0-5][05]", cell) for cell in sample):
        return Packed(cell.replace(".", ":") for cell in cells)
    if all(re.fullmatch(r"([01]\d|2[0-4])[0-5][05]", cell) for cell in sample):
        return Packed(f"{cell[:2]}:{cell[2:]}" for cell in cells)
    if _nearly_all(SERIAL_DATE.fullmatch, sample):
        return Packed(_from_serial(cell) if SERIAL_DATE.fullmatch(cell) else cell for cell in cells)
    return cells


def _nearly_all(test: Callable[[str], object], sample: list[str]) -> bool:
    """A flawed cell or two does not change what a column is."""
    return sum(not test(cell) for cell in sample) <= len(sample) // 20


def _from_serial(cell: str) -> str:
    minutes = round(float(cell.replace(",", ".")) * 24 * 60)
    return (_EXCEL_EPOCH + timedelta(minutes=minutes)).isoformat()


def _named(table: RawTable, pattern: str) -> str | None:
    matching = (name for name in table.columns if re.fullmatch(pattern, words(name)))
    return next((name for name in matching if _nearly_all(str.isdigit, table.sample(name))), None)


def _holds_offsets(table: RawTable, name: str) -> bool:
    sample = table.sample(name)
    is_titled = re.search(r"zone|\btz\b|offset|utc", words(name)) and not marks_end(name)
    zoned = (
        offset_of(cell) is not None or ("/" in cell and zone_named_in(cell)) for cell in sample
    )
    return bool(is_titled and sample and all(zoned))


def _holds_durations(table: RawTable, name: str) -> bool:
    sample = table.sample(name)
    is_titled = re.search("period|duration|resolution|interval|length", words(name))
    return bool(is_titled and sample and _nearly_all(duration_seconds, sample))
