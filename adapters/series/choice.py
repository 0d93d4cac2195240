"""Chooses the table, the rows and the column that the user means."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from adapters.series.numbers import holds_numbers
from adapters.series.table import Mask, RawTable, distinct_names, joined, listed, setting, words
from adapters.series.timecolumns import TimeColumns, is_about_time
from adapters.series.units import find_unit
from tieline_core.errors import InputError
from tieline_core.series import SeriesMissing
from tieline_core.sources import Layout

_LABEL = re.compile(
    r"\b(id|ptid|code|version|flag|status|quality|sequence|index|number|nbr|nr|no|mpan|mprn|nmi|ean|"
    r"pod|row|unnamed|dst|lat|latitude|lon|longitude|zone|node|area|region|meter|account)( 0)?$"
)
_QUALITY = re.compile(r"(?i)qualit|status|statut")
_ESTIMATE = re.compile(r"(?i)estim|substitut|interpol|geschat|geschätzt|ersatz")


def matching(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that fit best: whole, whole but for a unit, by beginning, by end, or by a word."""
    text = " ".join(wanted.casefold().split())
    tests: list[Callable[[str], object]] = [
        lambda name: name == text,
        lambda name: re.split(r" ?[\[(]", name)[0] == text or text in name.split("."),
        lambda name: name.startswith(text),
        lambda name: name.endswith(f" {text}"),
        lambda name: re.search(rf"(?<![^\W_]){re.escape(text)}", name),
    ]
    distinct = distinct_names(names)
    fits = ([name for name in distinct if test(name.casefold())] for test in tests)
    return next(filter(None, fits), [])


def one_of(wanted: str, names: Iterable[str], what: str, key: str) -> str:
    choices = distinct_names(names)
    found = matching(wanted, choices)
    if len(found) == 1:
        return found[0]
    problem = f"more than one {what} matches" if found else f"no {what} matches"
    raise InputError(f"{problem} {wanted!r}; {setting(key)} to one of {listed(found or choices)}")


def choose_table(tables: list[RawTable], layout: Layout) -> RawTable:
    """A table far longer than the rest is the data, and they are its summaries."""
    if not tables:
        raise SeriesMissing("holds no rows with a date or time and a value")
    if layout.sheet is not None:
        name = one_of(layout.sheet, (table.name for table in tables), "sheet", "sheet")
        tables = [table for table in tables if table.name == name]
    tables = joined(tables)
    tables = [t for t in tables if any(holds_numbers(t, name) for name in t.columns)] or tables
    if layout.column:
        names = matching(layout.column, (name for table in tables for name in table.columns))
        tables = [table for table in tables if table.columns.keys() & names] or tables
    longest = max(map(len, tables))
    tables = [table for table in tables if 2 * len(table) > longest]
    if len(tables) > 1:
        sheets = listed(table.name for table in tables)
        raise InputError(f"holds several tables; {setting('sheet')} to one of {sheets}")
    return tables[0]


def rows_where(table: RawTable, where: dict[str, str]) -> RawTable:
    for key, wanted in where.items():
        name = one_of(key, table.columns, "column", "where")
        table = _rows_with(table, name, one_of(wanted, table.columns[name], name, "where"))
    return table


def choose_rows(table: RawTable, layout: Layout) -> tuple[RawTable, str | None]:
    """The rows that `where` picks, and what is left of `column`.

    In a file with a row per zone and time, `column` may name the zone instead of a header.
    """
    table = rows_where(table, layout.where)
    wanted_column = layout.column
    if not wanted_column or table.coded_unit:
        return table, wanted_column
    headers = [
        name for name in matching(wanted_column, table.columns) if holds_numbers(table, name)
    ]
    if any(name.casefold().startswith(wanted_column.casefold()) for name in headers):
        return table, wanted_column
    labels = {
        cell: name for name in label_columns(table) for cell in distinct_names(table.columns[name])
    }
    found = matching(wanted_column, sorted(labels))
    if not found or (headers and found[0].casefold() != wanted_column.casefold()):
        return table, wanted_column
    label = one_of(wanted_column, found, "row label", "column")
    return _rows_with(table, labels[label], label), None


def label_columns(table: RawTable) -> list[str]:
    """Those that may say which zone, meter or product a row is about."""
    return [
        name
        for name in table.columns
        if not is_about_time(table, name)
        and (_is_label(table, name) or not holds_numbers(table, name))
    ]


def choose_column(table: RawTable, times: TimeColumns, wanted: str | None) -> str:
    others = [name for name in table.columns if name not in (*times.names, times.offset)]
    numeric = [n for n in others if holds_numbers(table, n) and not is_about_time(table, n)]
    if wanted and numeric:
        named = matching(wanted, others)
        if named and not set(named) & set(numeric):
            empty = not any(map(table.sample, named))
            raise (SeriesMissing if empty else InputError)(f"{named[0]!r} holds no numbers")
        return one_of(wanted, numeric, "column of numbers", "column")
    values = [name for name in numeric if not _is_label(table, name)] or numeric
    # A constant with no unit beside a column that has one is a setting or a code.
    measured = [n for n in values if find_unit(n) or table.varies(n)]
    if len(measured) == 1 and find_unit(measured[0]):
        return measured[0]
    if len(values) > 1:
        raise InputError(
            f"has several columns of numbers; {setting('column')} to one of {listed(values)}"
        )
    if not values:
        raise SeriesMissing(f"has no column of numbers; its columns are {listed(table.columns)}")
    return values[0]


def estimated_rows(table: RawTable) -> Mask:
    """Those whose quality or status says that the value was not measured."""
    estimated, is_estimate = np.zeros(len(table), dtype=bool), lru_cache(_ESTIMATE.search)
    for name in filter(_QUALITY.search, table.columns):
        estimated |= np.fromiter(map(bool, map(is_estimate, table.columns[name])), bool)
    return estimated


def _is_label(table: RawTable, name: str) -> bool:
    sample, cells = table.sample(name), table.columns[name]
    if find_unit(name) or not all(map(str.isdigit, sample)):
        return False
    counts_rows = name in ("column 1", "#") and list(cells[:3]) in (
        ["0", "1", "2"],
        ["1", "2", "3"],
    )
    return counts_rows or bool(_LABEL.search(words(name)))


def _rows_with(table: RawTable, name: str, label: str) -> RawTable:
    return table.rows(map(label.__eq__, table.columns[name]))
