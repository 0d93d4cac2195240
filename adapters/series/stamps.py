"""One cell as a date, a time of day, both, or a range of them."""

import re
from functools import lru_cache
from time import gmtime
from typing import NamedTuple

from adapters.series.zones import DAY, HOUR, offset_of

_MONTHS = (
    "jan ene gen jän", "feb fév fev", "mar mär mrz maa mrt", "apr avr abr", "may mai mei mag maj",
    "jun juin giu", "jul juil lug", "aug aoû aou ago", "sep set", "oct okt ott out", "nov",
    "dec dez déc dic des",
)  # fmt: skip
SERIAL_DATE = re.compile(r"[45]\d{4}([.,]\d+)?")
"""Days since 1900, as a spreadsheet shows a date that has lost its format."""

_WORD = r"[^\W\d_]{3,9}"
_DATE = re.compile(
    r"(?:[^\W\d_]{2,10}\.?,? )??(?:"  # A weekday may lead.
    rf"(?P<ymd>\d{{4}}[-/.年](?:\d\d?|{_WORD})[-/.月]\d\d?日?)"
    r"|(?P<packed>(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)"
    r"|(?P<dotted>\d\d?\. ?\d\d?\. ?(?:\d{4}|\d\d))"
    r"|(?P<open>\d\d?[-/]\d\d?[-/](?:\d{4}|\d\d))"
    rf"|(?P<dmy>\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_WORD}[-/., ]*(?:\d{{4}}|\d\d))"
    rf"|(?P<mdy>{_WORD}[-/. ]+\d\d?(?:st|nd|rd|th)?[-/, ]+\d{{4}})"
    r")"
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)[AB]?(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\b\.?|uhr|h\b|[AB*]$|DST$)? ?(?P<zone>[^\d\s:.].*?)??(?:\[.*\])?",
    re.IGNORECASE,
)
_EPOCH = re.compile(r"([1-3]\d{9})(?:\d{3}){0,3}(?:\.\d+)?|/Date\((\d{10})\d{3}(?:[-+]\d{4})?\)/")
_RANGE_MARK = re.compile(r" ?[-\u2013\u2014~/] ?| (?:to|bis|à) ")
_DURATION = re.compile(r"P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?)?")


class WrittenDate(NamedTuple):
    """A date's three numbers as written. `order` is `ymd`, `dmy`, `mdy`, `dotted` or `open`."""

    numbers: tuple[int, ...]
    order: str


class Stamp(NamedTuple):
    day: WrittenDate | None = None
    clock: int | None = None
    offset: int | None = None


def read_cell(cell: str, ranges_first: bool = False) -> tuple[Stamp, ...]:
    """No stamp, one, or the two ends of a range. `ranges_first` reads 08:00-09:00 as no offset."""
    if len(cell) > 100:
        return ()
    whole = _stamp(cell)
    if whole and not ranges_first:
        return (whole,)
    if hours := re.fullmatch(r"([01]?\d|2[0-3])h? ?[-\u2013] ?([01]?\d|2[0-4])h?", cell):
        return tuple(Stamp(None, int(hour) * HOUR) for hour in hours.groups())
    marks = sorted(_RANGE_MARK.finditer(cell), key=lambda mark: -len(mark[0]))
    for mark in marks:
        start, end = _stamp(cell[: mark.start()]), _stamp(cell[mark.end() :])
        if start and end and (end.day or start.clock is not None):
            return start, end
    return (whole,) if whole else ()


def dates_in(text: str) -> list[str]:
    return [found[0] for found in _DATE.finditer(text) if _stamp(found[0])]


@lru_cache(maxsize=64)
def duration_seconds(text: str) -> int | None:
    """`PT15M`, `15 min` or `1h`."""
    if plain := re.fullmatch(r"(\d{1,4}) ?(m|mins?|minutes?|h|hours?)", text):
        return int(plain[1]) * (60 if plain[2][0] == "m" else HOUR) or None
    found = _DURATION.fullmatch(text[:20])
    parts = zip(found.groups("0"), (DAY, HOUR, 60, 1), strict=True) if found else ()
    return sum(int(count) * seconds for count, seconds in parts) or None


def _stamp(text: str) -> Stamp | None:
    if epoch := _EPOCH.fullmatch(text):
        seconds = int(epoch[1] or epoch[2])
        return Stamp(_epoch_day(seconds // DAY), seconds % DAY, 0)
    found = _DATE.match(text)
    if not found:
        has_shape = re.match(r"(?i)\d\d?[AB]?(?::\d\d|h\d\d| ?[ap]\.?m)(?![\d:]*-)", text)
        clock = _clock(text) if has_shape else None
        return Stamp(None, *clock) if clock else None
    form = str(found.lastgroup)
    day, rest = _day(found[0] if form == "mdy" else found[form], form), text[found.end() :]
    if day is None or not rest:
        return Stamp(day) if day else None
    if rest[0].isdigit() and (form != "packed" or len(rest) < 4):
        return None
    clock = _clock(rest.removeprefix(" at").lstrip("Tt ,:_-"))
    return Stamp(day, *clock) if clock else None


@lru_cache(maxsize=64)
def _epoch_day(days: int) -> WrittenDate:
    return WrittenDate(gmtime(days * DAY)[:3], "ymd")


@lru_cache(maxsize=1024)
def _day(text: str, form: str) -> WrittenDate | None:
    if form == "packed":
        return WrittenDate((int(text[:4]), int(text[4:6]), int(text[6:])), "ymd")
    parts = re.findall(rf"\d+|{_WORD}", text)[-3:]
    numbers = tuple(int(part) if part.isdigit() else _month(part.lower()) for part in parts)
    return WrittenDate(numbers, form) if all(numbers) else None


def _month(word: str) -> int:
    named = (word.startswith(tuple(names.split())) for names in _MONTHS)
    return next((month for month, matches in enumerate(named, 1) if matches), 0)


@lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[int, int | None] | None:
    found = _CLOCK.fullmatch(text)
    if not found:
        return None
    hour, zone = int(found["hour"]), found["zone"]
    if zone and re.fullmatch(r"[A-Z][a-z]+/[\w/-]+", zone):
        zone = None  # A named zone is the column's, and is read with its header.
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if found["half"] in "pP" else 0)
    second = round(float((found["second"] or "0").replace(",", ".")))
    seconds = hour * HOUR + int(found["minute"] or 0) * 60 + second
    offset = offset_of(re.sub(r"(?<=\d) \(?[A-Z]{3,4}\)?$", "", zone)) if zone else None
    return None if seconds > DAY or (zone and offset is None) else (seconds, offset)
