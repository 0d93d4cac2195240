"""NEM12, the interval data of Australian meters (AEMO's Meter Data File Format).

A 200 record opens a channel. Each 300 record has one day's values and their quality, and 400
records may follow it with the quality of parts of that day.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from adapters.series.dialects.channels import Channel, Reading, channel_table, chosen
from adapters.series.rows import Rows
from adapters.series.table import ESTIMATED, RawTable
from tieline_core.errors import InputError
from tieline_core.sources import Layout

_DAY_MINUTES = 1440
_DIRECTIONS = {"E": "import", "B": "export", "Q": "reactive import", "K": "reactive export"}
"""By the suffix's letter, as the site sees them. AEMO names them as the grid does."""
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}|")
_EVENT = re.compile(r"400,(\d{1,4}),(\d{1,4}),([A-Z])")
_NULL = "N"
_ESTIMATES = "E", "F", "S", "V"
"""Estimated, finally substituted, substituted, or variable with no 400 record to say more."""


@dataclass
class _Day:
    line: int
    date: str
    minutes: int
    values: str
    quality: str
    updated: str
    events: list[tuple[range, str]] = field(default_factory=list)


def read(rows: Rows, layout: Layout) -> RawTable | None:
    kinds = [cells[0] for cells in rows.head]
    opens = any(cells[0] == "100" and "".join(cells[1:2]).upper() == "NEM12" for cells in rows.head)
    if not (opens or (kinds[:2] == ["200", "300"] and len(rows.head[1]) > 24)):
        return None
    channels = {_channel(cells): None for _, cells in rows if cells[0] == "200"}
    channel = chosen(channels, layout)
    # Market time is UTC+10 all year in every state but Western Australia.
    offset = "+08:00" if layout.timezone == "Australia/Perth" else "+10:00"
    readings = (each for day in _days(rows, channel) for each in _readings(day, offset))
    return channel_table("NEM12", channel, readings, rows.place_word)


def _channel(cells: list[str]) -> Channel:
    _, nmi, _, _, suffix, _, _, unit, *_ = cells + [""] * 7
    if found := re.fullmatch("([km]?)w(h?)", unit.lower()):
        unit = f"{found[1].replace('m', 'M')}W{found[2]}"
    name = " ".join(filter(None, (suffix, _DIRECTIONS.get(suffix[:1]), f"value ({unit})")))
    return Channel(name, unit or None, (("NMI", nmi), ("suffix", suffix)))


def _days(rows: Rows, channel: Channel) -> Iterator[_Day]:
    """A day that is sent again with a later time of update replaces the earlier one."""
    days: dict[tuple[str, str], list[_Day]] = {}
    meter, minutes, day = "", 0, None
    for line, cells in rows:
        if cells[0] == "200":
            meter, _, length, *_ = cells[6:] + [""] * 3
            minutes, day = _minutes(line, length) if _channel(cells) == channel else 0, None
        elif cells[0] == "300" and minutes:
            day = _day(line, cells, minutes)
            days.setdefault((day.date, meter), []).append(day)
        elif day and (event := _EVENT.match(",".join(cells[:4]))):
            day.events.append((range(int(event[1]) - 1, int(event[2])), event[3]))
    for versions in days.values():
        latest = max(each.updated for each in versions)
        yield from (each for each in versions if each.updated == latest)


def _minutes(line: int, cell: str) -> int:
    if not re.fullmatch(r"0*[1-9]\d{0,3}", cell) or _DAY_MINUTES % int(cell):
        raise InputError(f"line {line}: {cell[:20]!r} is no interval length in minutes")
    return int(cell)


def _day(line: int, cells: list[str], minutes: int) -> _Day:
    count = _DAY_MINUTES // minutes
    values, (quality, _, _, updated, *_) = cells[2 : 2 + count], cells[2 + count :] + [""] * 4
    if len(values) < count or not _QUALITY.fullmatch(quality) or any(map(_is_flag, values[-5:])):
        values, quality = [f"a day without {count} values"] * count, ""
    packed = "\0".join(values)
    return _Day(line, "".join(cells[1:2]), minutes, packed, quality[:1], updated)


def _is_flag(cell: str) -> bool:
    return bool(cell and _QUALITY.fullmatch(cell))


def _readings(day: _Day, offset: str) -> Iterator[tuple[int, Reading]]:
    duration = f"{day.minutes} min"
    for step, value in enumerate(day.values.split("\0")):
        quality = next((flag for steps, flag in day.events if step in steps), day.quality)
        hour, minute = divmod(step * day.minutes, 60)
        start = f"{day.date} {hour:02}:{minute:02}{offset}"
        note = ESTIMATED if quality in _ESTIMATES else ""
        yield day.line, Reading(start, duration, "" if quality == _NULL else value, note)
