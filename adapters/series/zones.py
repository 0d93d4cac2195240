"""Time zones as files name them, and local clock readings as instants."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from tieline_core.series import Seconds

Short = NDArray[np.int32]
"""Seconds within a day or of an offset. They take half the memory of instants."""

HOUR, DAY = 3600, 86400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

# Abbreviations that stand for more than one zone, such as IST, are left out. CST is American
# unless the timezone setting says otherwise.
_OFFSET_HOURS = {
    0: "Z UTC GMT WET", 1: "CET MEZ BST WEST", 2: "CEST MESZ EET SAST", 3: "EEST MSK",
    8: "SGT AWST HKT", 9: "JST KST", 9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT",
    12: "NZST", 13: "NZDT", -4: "EDT", -5: "EST CDT", -6: "CST MDT", -7: "MST PDT", -8: "PST",
}  # fmt: skip
_OFFSETS = {name: int(h * HOUR) for h, names in _OFFSET_HOURS.items() for name in names.split()}

# In a header, these mean the clock on the wall, summer time included.
_PREVAILING = {
    "Europe/Brussels": "CET CEST MEZ MESZ CE(S)T",
    "Europe/Helsinki": "EET EEST",
    "Europe/Lisbon": "WET",
    "Europe/London": "BST",
    "America/New_York": "EPT ET EDT",
    "America/Chicago": "CPT CDT",
    "America/Denver": "MPT MDT",
    "America/Los_Angeles": "PPT PDT",
    "Australia/Sydney": "AEDT",
    "Pacific/Auckland": "NZDT NZT",
}
_OFFSET = re.compile(r"(?:[A-Z]{3,5})? ?([-+])(1[0-4]|0?\d)(?::?([0-5]\d))?")


def offset_of(text: str) -> int | None:
    """The seconds east of UTC in `+02:00`, `UTC+1`, `CEST` or `CEST+0200`."""
    name = text.upper().strip("() ").replace("\u2212", "-")
    if found := _OFFSET.fullmatch(name):
        return int(found[1] + "1") * (int(found[2]) * HOUR + int(found[3] or 0) * 60)
    return _OFFSETS.get(name)


def zone_named_in(text: str) -> tzinfo | None:
    """The zone in a header such as `MTU (CET/CEST)` or `HourUTC`, or in a remark."""
    for name in re.findall(r"\b[A-Z][a-z]+(?:/[A-Z][\w+-]+)+", text):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", " ", text).upper()
    spaced = spaced.replace("UTC OFFSET", "")
    tokens = set(re.findall(r"CE\(S\)T|[A-Z]+", spaced)) - {"Z", "WEST"}
    if not re.search(r"\bET\b", text):
        tokens.discard("ET")  # French for "and".
    for name, abbreviations in _PREVAILING.items():
        if tokens.intersection(abbreviations.split()):
            return ZoneInfo(name)
    if stated := re.search(r"(?:UTC|GMT) ?[-+]\d[\d:]*", spaced):
        offset = offset_of(stated[0])
        return None if offset is None else timezone(timedelta(seconds=offset))
    if len(named := tokens & set(_OFFSETS)) == 1:
        name = named.pop()
        return timezone(timedelta(seconds=_OFFSETS[name]), name)
    return None


def refines(chosen: tzinfo, named: tzinfo) -> bool:
    """Whether a header's loose `CET`, `EST` or `CST` can have meant the user's zone."""
    if str(named).startswith(("UTC", "GMT")):
        return False
    seasons = [datetime(2025, month, 15, tzinfo=chosen) for month in (1, 7)]
    return any(
        at.tzname() == str(named) or at.utcoffset() == at.replace(tzinfo=named).utcoffset()
        for at in seasons
    )


def offsets_at(clock: Seconds, zone: tzinfo) -> tuple[Short, Short]:
    """The UTC offsets of clock readings, on the first pass and the second.

    They differ only at a change: the first is greater in a repeated hour, less in a skipped one.
    """

    def offset(reading: int, fold: int) -> int:
        local = (_EPOCH + timedelta(seconds=reading)).replace(tzinfo=zone, fold=fold)
        return int((local.utcoffset() or timedelta()).total_seconds())

    day_of = (clock // DAY).astype(np.int32)
    day_of -= (earliest := int(day_of.min()))
    bounds = np.zeros((day_of.max() + 1, 2), dtype=np.int32)
    for day in np.flatnonzero(np.bincount(day_of)).tolist():
        bounds[day] = offset((earliest + day) * DAY, 0), offset((earliest + day + 1) * DAY, 1)
    first = bounds[:, 0][day_of]
    second = first.copy()
    for row in np.flatnonzero(first != bounds[:, 1][day_of]):
        first[row], second[row] = offset(int(clock[row]), 0), offset(int(clock[row]), 1)
    return first, second
