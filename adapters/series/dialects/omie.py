"""OMIE's day-ahead results for Spain and Portugal. Both countries' are in Spanish time."""

import re
from collections.abc import Iterator
from dataclasses import replace

from adapters.series.framing import frame
from adapters.series.rows import Row, Rows
from adapters.series.stamps import read_cell
from adapters.series.table import Convention, RawTable, table_of
from tieline_core.sources import Layout

_CONVENTION = Convention("OMIE", timezone="Europe/Madrid", date_order="dmy")
_PERIOD = re.compile(r"\d{1,3}|H\d\d?Q[1-4]")
_COUNTRIES = {"column 5": "Portugal (column 5)", "column 6": "España, Spain (column 6)"}


def read_report(rows: Rows, _layout: Layout) -> RawTable | None:
    """The day is in the title, its hours or quarter hours run across, and each row is a series."""
    if not any(cells[0].startswith("OMIE") for cells in rows.head[:5]):
        return None
    if not any(map(_lists_periods, rows.head)):
        table = frame(rows)
        return table and replace(table, convention=_CONVENTION)
    return replace(table_of(_records(rows), rows.place_word), convention=_CONVENTION)


def read_marginal_prices(rows: Rows, _layout: Layout) -> RawTable | None:
    """The `marginalpdbc` file has no header: year, month, day, period, Portugal, Spain."""
    if not (rows.head and rows.head[0][0].startswith("MARGINALPDBC") and (table := frame(rows))):
        return None
    columns = {_COUNTRIES.get(name, name): cells for name, cells in table.columns.items()}
    convention = _CONVENTION._replace(unit="EUR/MWh", groups_thousands=False)
    return replace(table, columns=columns, convention=convention)


def _lists_periods(cells: list[str]) -> bool:
    periods = list(filter(None, cells[1:]))
    return not cells[0] and len(periods) >= 23 and all(map(_PERIOD.fullmatch, periods))


def _records(rows: Rows) -> Iterator[tuple[int, dict[str, str]]]:
    day, count, series = "", 0, list[Row]()
    for line, cells in rows:
        if cells[0].startswith("OMIE"):
            yield from _one_day(day, count, series)
            day, count, series = next(filter(read_cell, cells), ""), 0, []
        elif _lists_periods(cells):
            count = sum(map(bool, cells))
        elif count and cells[0]:
            series.append((line, cells + [""] * count))
    yield from _one_day(day, count, series)


def _one_day(day: str, count: int, series: list[Row]) -> Iterator[tuple[int, dict[str, str]]]:
    """A period's place counts, and not its label, as the clock may have changed."""
    for period in range(1, count + 1):
        values = {" ".join(cells[0].split()): cells[period] for _, cells in series}
        if any(values.values()):
            yield series[0][0], {"date": day, "period": str(period)} | values
