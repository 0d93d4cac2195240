"""The exports of Fluvius in Flanders, with a day and a night register for each direction."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache
from itertools import groupby

from adapters.series.choice import matching
from adapters.series.framing import frame
from adapters.series.headers import marks_end, marks_start
from adapters.series.rows import Rows
from adapters.series.table import Convention, RawTable, is_filled, table_of
from tieline_core.sources import Layout

_CONVENTION = Convention(
    "Fluvius", timezone="Europe/Brussels", date_order="dmy", groups_thousands=False
)
_DIRECTION = re.compile("(?i)afname|injecti|offtake|prélèvement")
_TARIFF = re.compile(r"(?i) (dag|nacht|day|night|jour|nuit)$")
_NOTHING_FLOWED = "geen verbruik", "no consumption", "pas de consommation"
_VOLUME = re.compile(r"\d+([.,]\d+)?")

Record = dict[str, str]


def read(rows: Rows, layout: Layout) -> RawTable | None:
    """The two registers of a direction are added up, unless the settings name only one."""
    if not any(map(_register_and_volume, rows.head[:20])) or not (table := frame(rows)):
        return None
    names = _register_and_volume(table.columns)
    if not names or not any(map(_TARIFF.search, table.sample(names[0]))):
        return table
    register, volume = names
    registers, wanted = set(table.columns[register]), (*layout.where.values(), layout.column)
    records = _records(table, volume)
    if not any(len(matching(text, registers)) == 1 for text in wanted if text):
        records = _by_direction(records, register, volume)
    merged = table_of(records, table.place_word)
    convention = _CONVENTION if any(map(_DIRECTION.match, registers)) else None
    return replace(table, columns=merged.columns, places=merged.places, convention=convention)


def _register_and_volume(header: Iterable[str]) -> tuple[str, str] | None:
    names = {name.casefold(): name for name in header}
    register, volume = names.get("register") or names.get("registre"), names.get("volume")
    return (register, volume) if register and volume else None


def _records(table: RawTable, volume: str) -> Iterator[tuple[int, Record]]:
    for place, *cells in zip(table.places, *table.columns.values(), strict=True):
        record = dict(zip(table.columns, cells, strict=True))
        if not record[volume] and any(cell.casefold() in _NOTHING_FLOWED for cell in cells):
            record[volume] = "0"
        yield place, record


def _by_direction(
    records: Iterator[tuple[int, Record]], register: str, volume: str
) -> Iterator[tuple[int, Record]]:
    """Daily totals have both registers at once. A register that comes twice is a repeated hour."""

    def interval(row: tuple[int, Record]) -> list[str]:
        return [cell for name, cell in row[1].items() if _tells_intervals_apart(name)]

    for _, rows in groupby(records, interval):
        directions: dict[str, list[tuple[int, Record]]] = {}
        for place, record in rows:
            directions.setdefault(_TARIFF.sub("", record[register]), []).append((place, record))
        for direction, parts in directions.items():
            volumes = [record[volume] for _, record in parts if is_filled(record[volume])]
            distinct = {record[register] for _, record in parts}
            if 1 < len(parts) == len(distinct) and all(map(_VOLUME.fullmatch, volumes)):
                total = sum(Decimal(each.replace(",", ".")) for each in volumes)
                mark = "," if "," in "".join(volumes) else "."
                cell = str(total).replace(".", mark) if volumes else ""
                parts = [(parts[0][0], parts[0][1] | {volume: cell})]
            yield from ((place, record | {register: direction}) for place, record in parts)


@lru_cache(maxsize=64)
def _tells_intervals_apart(name: str) -> bool:
    return marks_start(name) or marks_end(name) or bool(re.match("(?i)ean|du|au|dat", name))
