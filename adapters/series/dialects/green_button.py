"""Green Button, the interval data of North American meters (NAESB's ESPI in an Atom feed).

Links tie each block of readings to a meter reading, and that to a reading type, which has the
unit, a power of ten and the direction of flow as codes.
"""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple

from adapters.series.dialects.channels import Channel, Reading, channel_table, chosen
from adapters.series.documents import each, text_at
from adapters.series.table import ESTIMATED, RawTable
from adapters.series.units import find_unit
from tieline_core.errors import InputError
from tieline_core.sources import Layout

_UNITS = {
    "72": "Wh", "38": "W", "73": "varh", "63": "var", "71": "VAh", "61": "VA", "169": "therm",
    "42": "m³", "119": "ft³", "128": "US gal",
}  # fmt: skip
_FLOWS = {"1": "import, delivered", "19": "export, received", "4": "net", "20": "total"}
_ELECTRICITY = "", "0", "1", "2"
_ESTIMATES = "7", "8", "9", "10", "12"
"""Edited by hand, taken from another day, interpolated, questionable, or forecast."""


class _Entry(NamedTuple):
    """What an entry says, but for its readings."""

    kind: str
    title: str
    address: str
    related: list[str]
    reading_type: Any


def read(document: dict[str, Any], layout: Layout) -> RawTable | None:
    feed = document.get("feed")
    entries = list(map(_entry, each(feed, "entry")))
    if not any(entry.kind in ("IntervalBlock", "ReadingType") for entry in entries):
        return None
    described = [entry for entry in entries if entry.kind != "IntervalBlock"]
    types = dict(_reading_types(entries, described))
    channels = {at: _channel(kind, _meter(entries[at], described)) for at, kind in types.items()}
    channel = chosen(dict.fromkeys(channels.values()), layout)
    # Settings that name another unit, such as kWh, describe the numbers as they are written.
    multiplies = not layout.unit or find_unit(layout.unit) == channel.unit
    readings = (
        _reading(reading, types[at], multiplies)
        for at, entry in enumerate(each(feed, "entry"))
        if channels.get(at) == channel
        for reading in each(entry, "content", "IntervalBlock", "IntervalReading")
    )
    return channel_table("Green Button", channel, enumerate(readings, 1), "reading")


def _entry(node: Any) -> _Entry:
    kinds = "IntervalBlock", "ReadingType", "MeterReading", "UsagePoint"
    content = next(each(node, "content"), None)
    links = [(text_at(link, "rel"), text_at(link, "href")) for link in each(node, "link")]
    return _Entry(
        next((kind for kind in kinds if isinstance(content, dict) and kind in content), ""),
        text_at(node, "title"),
        dict(links).get("up" if "self" not in dict(links) else "self", ""),
        [address for relation, address in links if relation == "related" and address],
        next(each(content, "ReadingType"), None),
    )


def _reading_types(entries: list[_Entry], described: list[_Entry]) -> Iterator[tuple[int, Any]]:
    """Of each block. Without links it is the file's only one, or the only one since a block."""
    types = [entry for entry in described if entry.kind == "ReadingType"]
    linked = [
        (reading, kind)
        for reading in described
        if reading.kind == "MeterReading"
        for kind in types
        if kind.address in reading.related
    ]
    recent: list[_Entry] = []
    is_closed = False
    for at, entry in enumerate(entries):
        if entry.kind == "ReadingType":
            recent, is_closed = [entry] if is_closed else [*recent, entry], False
        elif entry.kind == "IntervalBlock":
            is_closed = True
            found = [kind for reading, kind in linked if _lies_under(entry, reading)]
            found = found[:1] or (types if len(types) < 2 else recent)
            if types and len(found) != 1:
                raise InputError(f"entry {at + 1} has readings, but no link to their reading type")
            yield at, found[0].reading_type if found else None


def _lies_under(entry: _Entry, parent: _Entry) -> bool:
    folders = filter(None, (parent.address, *parent.related))
    return any(f"{entry.address}/".startswith(f"{folder.rstrip('/')}/") for folder in folders)


def _meter(block: _Entry, described: list[_Entry]) -> str:
    points = [entry for entry in described if entry.kind == "UsagePoint"]
    point = next((entry for entry in points if _lies_under(block, entry)), None)
    return f"{point.title} {point.address.rpartition('/')[2]}".strip() if point else ""


def _channel(kind: Any, meter: str) -> Channel:
    code, seconds = text_at(kind, "uom"), text_at(kind, "intervalLength")
    unit = _UNITS.get(code, f"unit {code}") if code else None
    if unit and "W" in unit and text_at(kind, "commodity") not in _ELECTRICITY:
        unit += " of fuel or heat"
    step = f"{int(seconds) / 60:g} min" if re.fullmatch(r"\d{1,9}", seconds) else ""
    facts = ", ".join(filter(None, (_FLOWS.get(text_at(kind, "flowDirection")), step, unit)))
    return Channel(f"value ({facts})" if facts else "value", unit, (("meter", meter),))


def _reading(node: Any, kind: Any, multiplies: bool) -> Reading:
    value, power = text_at(node, "value"), text_at(kind, "powerOfTenMultiplier") or "0"
    if not re.fullmatch(r"[-+]?\d\d?", power):
        raise InputError(f"{power[:20]!r} is no powerOfTenMultiplier")
    if multiplies and int(power) and re.fullmatch(r"-?\d+(\.\d+)?", value):
        value = f"{Decimal(value).scaleb(int(power)):f}"
    seconds = text_at(node, "timePeriod", "duration") or text_at(kind, "intervalLength")
    estimated = any(code in _ESTIMATES for code in each(node, "ReadingQuality", "quality"))
    start = text_at(node, "timePeriod", "start")
    return Reading(start, f"PT{seconds}S", value, ESTIMATED if estimated else "")
