"""The IEC 62325 documents of ENTSO-E: periods with a resolution and numbered points."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from adapters.series.documents import each, text_at
from adapters.series.stamps import duration_seconds
from adapters.series.table import RawTable, number_text, table_of
from tieline_core.errors import InputError
from tieline_core.series import SeriesMissing
from tieline_core.sources import Layout

_REPEATS_OMITTED = "A03"
_MOST_POINTS = 1_000_000
_LABELS = {
    "area": ("in_Domain.mRID", "inBiddingZone_Domain.mRID", "outBiddingZone_Domain.mRID"),
    "sequence": ("classificationSequence_AttributeInstanceComponent.position",),
    "production_type": ("MktPSRType/psrType",),
    "business_type": ("businessType",),
    "contract_type": ("contract_MarketAgreement.type",),
}


def read(document: dict[str, Any], _layout: Layout) -> RawTable | None:
    ((name, root),) = document.items()
    if name == "Acknowledgement_MarketDocument":
        raise SeriesMissing(f"holds no data: {_text(root, 'Reason/text')[:200]}")
    if next(each(root, "TimeSeries", "Period", "Point"), None) is None:
        return None
    return table_of(enumerate(_records(root), 1), "point")


def _records(root: Any) -> Iterator[dict[str, str]]:
    room = _MOST_POINTS
    for series in each(root, "TimeSeries"):
        for period in each(series, "Period"):
            try:
                for record in _points(series, period, room):
                    room -= 1
                    yield record
            except (ValueError, OverflowError) as error:
                raise InputError(f"TimeSeries {_text(series, 'mRID')}: {error}") from None


def _points(series: Any, period: Any, most: int) -> Iterator[dict[str, str]]:
    start, end = (_instant(_text(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
    resolution = _text(period, "resolution")
    if (seconds := duration_seconds(resolution)) is None:
        raise ValueError(f"the resolution {resolution[:20]!r} is not in minutes, hours or days")
    step = timedelta(seconds=seconds)
    count = (end - start) // step
    if count > most:
        raise ValueError(f"the document has more than {_MOST_POINTS} points")
    points = {int(text_at(point, "position")): _amounts(point) for point in each(period, "Point")}
    if outside := [position for position in points if not 1 <= position <= count]:
        raise ValueError(f"position {outside[0]} is outside a period of {count} steps")
    labels = {name: _text(series, *paths) for name, paths in _LABELS.items()}
    labels |= {"resolution": resolution, "unit": _unit(series)}
    holds = _text(series, "curveType") == _REPEATS_OMITTED
    amounts: dict[str, str] = {}
    for position in range(1, count + 1):
        amounts = points.get(position, amounts if holds else {})
        edges = start + (position - 1) * step, start + position * step
        yield {"start": edges[0].isoformat(), "end": edges[1].isoformat()} | labels | amounts


def _amounts(point: dict[str, Any]) -> dict[str, str]:
    names = (name for name in point if name.lower().endswith(("amount", "quantity")))
    return {name: number_text(float(text_at(point, name) or "nan")) for name in names}


def _unit(series: Any) -> str:
    if per := _text(series, "price_Measure_Unit.name", "price_Measurement_Unit.name"):
        return f"{_text(series, 'currency_Unit.name')}/{per}"
    code = _text(series, "quantity_Measure_Unit.name", "quantity_Measurement_Unit.name")
    return {"MAW": "MW", "KWT": "kW"}.get(code, code)


def _instant(text: str) -> datetime:
    instant = datetime.fromisoformat(text)
    return instant if instant.tzinfo else instant.replace(tzinfo=UTC)


def _text(node: Any, *paths: str) -> str:
    return next(filter(None, (text_at(node, *path.split("/")) for path in paths)), "")
