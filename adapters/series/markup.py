"""XML: the IEC 62325 documents of ENTSO-E, and any other that repeats an element per time."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from adapters.series.records import table_of, tables_in
from adapters.series.stamps import duration_seconds
from adapters.series.table import RawTable, number_text
from tieline_core.errors import InputError
from tieline_core.series import SeriesMissing

_REPEATS_OMITTED = "A03"
_MOST_POINTS = 250_000
_LABELS = {
    "area": ("in_Domain.mRID", "inBiddingZone_Domain.mRID", "outBiddingZone_Domain.mRID"),
    "sequence": ("classificationSequence_AttributeInstanceComponent.position",),
    "production_type": ("MktPSRType/psrType",),
    "business_type": ("businessType",),
    "contract_type": ("contract_MarketAgreement.type",),
}


def xml_tables(text: str) -> list[RawTable]:
    try:
        root = fromstring(text)
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        if root.tag == "Acknowledgement_MarketDocument":
            raise SeriesMissing(f"holds no data: {_text(root, 'Reason/text')[:200]}")
        if root.find("TimeSeries/Period/Point") is None:
            return tables_in(_as_json(root))
    except ParseError as error:
        raise SeriesMissing(f"is not valid XML: {error}") from None
    except (DefusedXmlException, RecursionError):
        raise InputError("declares XML entities, or is nested too deeply to be data") from None
    records: list[dict[str, str]] = []
    for series in root.iterfind("TimeSeries"):
        for period in series.iterfind("Period"):
            try:
                records += _points(series, period, _MOST_POINTS - len(records))
            except (ValueError, OverflowError) as error:
                raise InputError(f"TimeSeries {_text(series, 'mRID')}: {error}") from None
    return [table_of(records, place_word="point")]


def _points(series: Element, period: Element, most: int) -> Iterator[dict[str, str]]:
    start, end = (_instant(_text(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
    resolution = _text(period, "resolution")
    if (seconds := duration_seconds(resolution)) is None:
        raise ValueError(f"the resolution {resolution[:20]!r} is not in minutes, hours or days")
    step = timedelta(seconds=seconds)
    count = (end - start) // step
    if count > most:
        raise ValueError(f"the document has more than {_MOST_POINTS} points")
    points = {int(_text(point, "position")): point for point in period.iterfind("Point")}
    if outside := [position for position in points if not 1 <= position <= count]:
        raise ValueError(f"position {outside[0]} is outside a period of {count} steps")
    labels = {name: _text(series, *paths) for name, paths in _LABELS.items()}
    labels |= {"resolution": resolution, "unit": _unit(series)}
    holds = _text(series, "curveType") == _REPEATS_OMITTED
    values: dict[str, str] = {}
    for position in range(1, count + 1):
        if position in points:
            values = _values(points[position])
        elif not holds:
            values = {}
        edges = start + (position - 1) * step, start + position * step
        yield {"start": edges[0].isoformat(), "end": edges[1].isoformat()} | labels | values


def _values(point: Element) -> dict[str, str]:
    amounts = (child for child in point if child.tag.lower().endswith(("amount", "quantity")))
    return {child.tag: number_text(float(child.text or "nan")) for child in amounts}


def _unit(series: Element) -> str:
    if per := _text(series, "price_Measure_Unit.name", "price_Measurement_Unit.name"):
        return f"{_text(series, 'currency_Unit.name')}/{per}"
    code = _text(series, "quantity_Measure_Unit.name", "quantity_Measurement_Unit.name")
    return {"MAW": "MW", "KWT": "kW"}.get(code, code)


def _instant(text: str) -> datetime:
    instant = datetime.fromisoformat(text)
    return instant if instant.tzinfo else instant.replace(tzinfo=UTC)


def _text(element: Element, *paths: str) -> str:
    return next(filter(None, (element.findtext(path, "").strip() for path in paths)), "")


def _as_json(element: Element) -> Any:
    text = (element.text or "").strip()
    if not len(element) and not element.attrib:
        return text
    children: dict[str, list[Any]] = {}
    for child in element:
        children.setdefault(child.tag, []).append(_as_json(child))
    nested = {tag: alike[0] if len(alike) == 1 else alike for tag, alike in children.items()}
    return element.attrib | nested | ({"value": text} if text else {})
