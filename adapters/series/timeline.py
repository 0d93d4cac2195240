"""Turns clock readings into instants, through the hours that a clock change repeats or skips."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo
from functools import reduce
from zoneinfo import ZoneInfo

import numpy as np

from adapters.series.clockface import Face, read_faces, read_periods
from adapters.series.flaws import Flaws
from adapters.series.headers import marks_end, marks_start
from adapters.series.stamps import duration_seconds
from adapters.series.table import Convention, Mask, RawTable, setting
from adapters.series.timecolumns import TimeColumns
from adapters.series.zones import DAY, HOUR, Short, offsets_at, refines, zone_named_in
from tieline_core.errors import InputError
from tieline_core.series import Seconds
from tieline_core.sources import Layout

_LONGEST = 36_600 * DAY


@dataclass(frozen=True)
class Timeline:
    """Per row: an instant, which starts or ends the interval, and its length if the file says.

    `skipped` marks the rows at a time that the clocks jumped over.
    """

    instants: Seconds
    lengths: Seconds | None
    skipped: Mask
    ending: bool
    zone: tzinfo | None


def read_timeline(
    table: RawTable,
    times: TimeColumns,
    layout: Layout,
    convention: Convention,
    known: Mask,
    flaws: Flaws,
) -> Timeline:
    """`known` marks the rows that have a value, be it flawed."""
    start, *ends = read_faces(table, times, layout.date_order or convention.date_order, flaws)
    zone = _zone(table, times, layout, convention) if np.isnan(start.offset).any() else None
    step = round(60 * layout.step_minutes) if layout.step_minutes else None
    if times.periods:
        usual = round(60 * convention.step_minutes) if convention.step_minutes else None
        numbers, step = read_periods(table, times, step or usual, layout.stamps, flaws)
        instants, skipped = _period_ends(start, numbers, step, zone)
        return Timeline(instants, np.full(len(table), step), skipped, True, zone)
    if ends:
        instants, skipped = _instants(start, zone)
        return Timeline(instants, _lengths(start, ends[0], instants, zone), skipped, False, zone)
    lengths = np.full(len(table), step) if step else None
    if times.durations and not step:
        cells = table.columns[times.durations[0]]
        lengths = np.fromiter((min(duration_seconds(c) or 0, _LONGEST) for c in cells), np.int64)
    stated = "end" if layout.cumulative else layout.stamps or convention.stamps
    ending = (
        stated != "start" if stated else _looks_ending(start, times.clock or times.stamp, known)
    )
    instants, skipped = _end_instants(start, zone) if ending else _instants(start, zone)
    return Timeline(_on_the_minute(instants), lengths, skipped, ending, zone)


def _zone(table: RawTable, times: TimeColumns, layout: Layout, convention: Convention) -> tzinfo:
    """The column's own zone, else the user's, else a remark's, else the publisher's."""
    chosen = ZoneInfo(layout.timezone) if layout.timezone else None
    cells = (table.sample(name)[0] for name in (times.stamp, times.offset) if name)
    headers = [*times.names, *(cell for cell in cells if re.search("[a-z]/[A-Z]", cell))]
    headers += [table.said_of(times.stamp)]
    if named := next(filter(None, map(zone_named_in, headers)), None):
        return chosen if chosen and refines(chosen, named) else named
    if zone := chosen or _zone_in_remarks(table.remarks):
        return zone
    if convention.timezone:
        return ZoneInfo(convention.timezone)
    raise InputError(
        f"the times in {times.stamp!r} have no UTC offset, and the file names no time zone; "
        f'{setting("timezone")}, as in "Europe/Berlin" or "UTC"'
    )


def _zone_in_remarks(remarks: tuple[str, ...]) -> tzinfo | None:
    for remark in remarks:
        if stated := re.fullmatch(r"utc_offset_seconds: (-?[0-4]?\d{1,4})", remark):
            return timezone(timedelta(seconds=int(stated[1])))
    # The zone of "exported at 09:30 UTC" says nothing of the rows.
    timeless = (remark for remark in remarks if not re.search(r"(?<![-+\d])\d\d?:\d\d", remark))
    clauses = (part for remark in timeless for part in re.split(r"\bin (?=[A-Z])", remark))
    zones = {str(zone): zone for zone in map(zone_named_in, clauses) if zone}
    named = [zone for zone in zones.values() if isinstance(zone, ZoneInfo)]
    if len(named) == 1 and not zones.keys() & {"UTC", "GMT"}:
        return named[0]
    return zones.popitem()[1] if len(zones) == 1 else None


def _looks_ending(face: Face, header: str, known: Mask) -> bool:
    """Stamps start their intervals unless the header, a 24:00 or an empty first row says not."""
    if marks_end(header) or marks_start(header):
        return marks_end(header)
    if (face.since == DAY).any() and face.since.all():
        return True
    clock = face.clock
    first, last = clock.min(), clock.max()
    later = clock > first
    second = clock.min(where=later, initial=last)
    if first == second or second == last:
        return False
    # The gains of a counter: the first reading has none, and only opens the first interval.
    if not known[~later].any() and known[clock == second].any() and known[clock == last].any():
        if (last - first) % DAY == 0:
            return True
        if known[later].all() and (last + second - 2 * first) % DAY:
            raise InputError(
                f"only the first of the times in {header!r} has no value, so they may end their "
                f"intervals; {setting('stamps', 'end', 'start')}"
            )
    if last % DAY == 0 and first % DAY == second - first:
        raise InputError(
            f"the times in {header!r} run from one step after midnight to midnight, so they may "
            f"end their intervals; {setting('stamps', 'end', 'start')}"
        )
    return False


def _instants(face: Face, zone: tzinfo | None) -> tuple[Seconds, Mask]:
    """In a repeated hour, the order of the rows tells the first pass from the second."""
    clock, unknown = face.clock, np.isnan(face.offset)
    first, second = offsets_at(clock, zone or UTC)
    offset = np.where(unknown, first, np.nan_to_num(face.offset).astype(np.int32))
    repeated = np.flatnonzero(unknown & (first > second))
    newest_first = (clock[1:] < clock[:-1]).sum() > (clock[1:] > clock[:-1]).sum()
    seen: set[int] = set()
    for row in repeated[::-1] if newest_first else repeated:
        if clock[row] in seen:
            offset[row] = second[row]
        seen.add(clock[row])
    clock -= offset
    return clock, unknown & (first < second)


def _end_instants(face: Face, zone: tzinfo | None) -> tuple[Seconds, Mask]:
    """An interval that ends as the clocks change is stamped by the new clock, or by the old."""
    by_new = _instants(face, zone)
    just_before, skipped = _instants(replace(face, since=face.since - 1), zone)
    just_before += 1
    by_old = just_before, skipped
    return min(by_new, by_old, key=lambda way: int(way[1].sum()) + _repeats(way[0]))


def _repeats(instants: Seconds) -> int:
    ordered = np.sort(instants)
    return int((ordered[1:] == ordered[:-1]).sum())


def _period_ends(
    face: Face, numbers: Short, step: int, zone: tzinfo | None
) -> tuple[Seconds, Mask]:
    """A day that counts to 23 or 25 hours counts time since midnight; one of 24 reads the clock."""
    day_of = face.day - face.day.min()
    last = np.zeros(day_of.max() + 1, dtype=np.int32)
    np.maximum.at(last, day_of, numbers)
    midnights = (np.arange(len(last)) + face.day.min()) * DAY
    at_midnight = np.where(last * step == DAY, np.nan, offsets_at(midnights, zone or UTC)[0])
    offset = np.where(np.isnan(face.offset), at_midnight.astype(np.float32)[day_of], face.offset)
    return _end_instants(Face(face.day, numbers * step, offset), zone)


def _lengths(start: Face, end: Face, instants: Seconds, zone: tzinfo | None) -> Seconds:
    """Publishers write the end at a clock change in every way. The shortest reading is right."""
    # An end of 00:14 or 00:14:59 includes its last minute or second.
    spans = end.clock - start.clock
    clock = end.clock + np.where(spans % 60 == 59, 1, np.where(spans % 300 == 240, 60, 0))
    by_clock = clock - start.clock
    readings = [np.where(by_clock <= HOUR, by_clock, 0) if zone else by_clock]
    if zone:
        readings += [clock - offset - instants for offset in offsets_at(clock, zone)]
    else:
        readings += [by_clock - HOUR * (by_clock == HOUR + np.median(by_clock))]
        readings += [(by_clock + HOUR) * (by_clock <= 0)]
    shortest = reduce(np.minimum, (np.where(each > 0, each, np.inf) for each in readings))
    lengths = np.where(np.isnan(end.offset), shortest, clock - end.offset - instants)
    return np.where(np.isfinite(lengths), lengths, 0).astype(np.int64)


def _on_the_minute(instants: Seconds) -> Seconds:
    """A logger that writes every few minutes does so a few seconds late or early."""
    late = (instants + 30) % 60 - 30
    if not 0 < max(late.max(), -late.min()) <= 15:
        return instants
    spans = np.diff(np.sort(instants))
    slow = spans.any() and spans.min(where=spans > 0, initial=DAY) >= 45
    return instants - late if slow else instants
