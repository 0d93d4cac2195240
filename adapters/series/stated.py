"""Finds the unit that a file states for a column, wherever it states it."""

import re
from typing import NamedTuple

from adapters.series.choice import label_columns
from adapters.series.numbers import holds_numbers, unit_in_cells
from adapters.series.table import RawTable, distinct_names, listed, setting, words
from adapters.series.units import find_unit
from tieline_core.errors import InputError

_UNIT = re.compile(r"\b(units?|uom|einheit|unité|eenheid|enhet|unidad|currency|währung)\b")
_ENDS_IN_A_UNIT = re.compile(r"(?i)(?:^|[\[(_]|[^\d\s] )[kmg]?wh?[\])]?$")
_RATING = re.compile(r"(?i)\d ?kw\b|\bkw\W+\d")


class Stated(NamedTuple):
    unit: str | None
    is_indirect: bool = False
    """True where it stands in a code or in the label of the rows."""


def stated_unit(table: RawTable, column: str) -> Stated:
    """From a code, the cells, the header, a column of units, a label or the remarks."""
    if table.coded_unit:
        return Stated(table.coded_unit, True)
    in_cells = set(map(find_unit, unit_in_cells(table, column)))
    header = find_unit(column) or find_unit(table.said_of(column))
    in_column = _in_columns_of_units(table, column)
    about_it = [remark for remark in table.remarks if f"{words(column)} " in f"{words(remark)} "]
    about_units = [remark for remark in table.remarks if _UNIT.search(words(remark))]
    # `Connection: 50 kW` does not say whether the values are power.
    titles = [remark for remark in table.remarks if not _RATING.search(remark)]
    *in_remarks, in_titles = (
        set(map(find_unit, remarks)) - {None}
        for remarks in (set(about_it) & set(about_units), about_units, titles)
    )
    in_labels = set() if header or in_cells or in_column else _in_labels(table)
    for units in (in_cells,) if header else (in_cells, in_column, in_labels):
        if len(units) > 1:
            raise InputError(
                f"{column!r} mixes the units {listed(sorted(map(str, units)))}; "
                f"{setting('where')} to pick the rows of one"
            )
    direct = (in_cells, {header} - {None}, in_column, *in_remarks)
    found = [str(*units) for units in (*direct, in_labels, in_titles) if len(units) == 1]
    if not found:
        return Stated(None)
    # `Price (EUR)` under a title that says EUR/MWh.
    unit = next((unit for unit in found if unit.startswith(f"{found[0]}/")), found[0])
    return Stated(unit, unit in in_labels and {unit} not in (*direct, in_titles))


def _in_columns_of_units(table: RawTable, column: str) -> set[str | None]:
    titled = [n for n in table.columns if _UNIT.search(words(n)) and not holds_numbers(table, n)]
    titled = table.beside(column, [n for n in titled if words(column) in words(n)] or titled)
    spellings = set(zip(*(table.columns[name] for name in titled), strict=True))
    return {_unit_of_parts(parts) for parts in spellings} - {None}


def _unit_of_parts(parts: tuple[str, ...]) -> str | None:
    """A currency and a unit of energy may stand in two columns, in either order."""
    units = {unit for unit in map(find_unit, parts) if unit}
    ordered = sorted(units, key=lambda unit: ("/" not in unit, "W" in unit))
    return find_unit("/".join(ordered))


def _in_labels(table: RawTable) -> set[str | None]:
    """As in `Active Import Interval (kWh)`. A bare `W` may as well be the west, or a weekday."""
    for name in label_columns(table):
        if not all(map(_ENDS_IN_A_UNIT.search, table.sample(name))):
            continue
        labels = [label for label in distinct_names(table.columns[name]) if len(label) > 1]
        if units := {find_unit(label) for label in labels if label[-2:].upper() != " W"} - {None}:
            return units
    return set()
