"""Numbers as they are written around the world."""

import re
from collections.abc import Iterable

import numpy as np

from adapters.series.table import RawTable, is_filled, setting
from tieline_core.arrays import Vector
from tieline_core.errors import InputError

_MONEY = "[$€£¥]|EUR|USD|GBP|CHF"
_NUMBER = re.compile(
    rf"(?P<before>[-+(]?) ?(?:{_MONEY})? ?(?P<sign>-?)"
    r"(?P<digits>(?:\d{1,3}(?:[ ']\d{3})+|\d+|(?=[.,]\d))(?:[.,]\d+)*\.?)(?P<power>[eE][-+]?\d+)?"
    rf"(?P<after>[-)]?) ?(?P<unit>(?:{_MONEY}|ct?|p)(?: ?/ ?[kM]Wh)?|[kMG]?Wh?)?"
)
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019", "--'")
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WELL_FORMED = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(,\d\d)*(,\d{3})+)(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}


def is_number(cell: str) -> bool:
    found = _match(cell)
    return found is not None and any(
        form.fullmatch(_digits(found)) for form in _WELL_FORMED.values()
    )


def holds_numbers(table: RawTable, name: str) -> bool:
    sample = table.sample(name)
    return bool(sample) and 2 * sum(map(is_number, sample)) >= len(sample)


def unit_in_cells(table: RawTable, name: str) -> list[str]:
    """The units written after the numbers, as in `12.5 kW`."""
    found = map(_match, (cell for cell in set(table.columns[name]) if not cell[-1:].isdigit()))
    return sorted({match["unit"] for match in found if match and match["unit"]})


def read_numbers(table: RawTable, name: str, decimal: str | None) -> Vector:
    """The column's values, with NaN where a cell says that it has none."""
    cells = table.columns[name]
    matches = {cell: _match(cell) for cell in dict.fromkeys(cells) if is_filled(cell)}
    mark = decimal or _decimal_mark(table, name, [_digits(m) for m in matches.values() if m])
    values = {}
    for cell, found in matches.items():
        values[cell] = _value(found, mark) if found else np.nan
        if not np.isfinite(values[cell]):
            problem = f"{table.place(cells.index(cell))}: {cell[:40]!r} in {name!r} is not a number"
            if is_number(cell) and np.isnan(values[cell]):
                problem += f" with {mark!r} as the decimal mark; mend it, or {setting('decimal')}"
            raise InputError(problem)
    return np.array([values.get(cell, np.nan) for cell in cells])


def _match(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_TYPOGRAPHY))


def _digits(found: re.Match[str]) -> str:
    return found["digits"].replace(" ", "").replace("'", "")


def _value(found: re.Match[str], mark: str) -> float:
    digits = _digits(found)
    signs = found["before"] + found["sign"] + found["after"]
    if signs not in ("", "+", "-", "()") or not _WELL_FORMED[mark].fullmatch(digits):
        return np.nan
    plain = digits.replace(",", "") if mark == "." else digits.replace(".", "").replace(",", ".")
    return float(plain + (found["power"] or "")) * (1 if signs in ("", "+") else -1)


def _decimal_mark(table: RawTable, name: str, written: list[str]) -> str:
    """From the column itself, else its neighbours. Only numbers like 1.234 leave it open."""
    unclear = next(filter(_EITHER_WAY.fullmatch, written), None)
    if (mark := _proven_mark(written)) or unclear is None:
        return mark or "."
    others = (_match(cell) for other in table.columns for cell in table.sample(other))
    if mark := _proven_mark(_digits(found) for found in others if found):
        return mark
    seen = unclear[-4]
    if seen == "." and table.separator == ",":
        return "."
    firsts = (cells[0] for cells in table.columns.values())
    if seen == "," and any(re.match(r"\d\d?\.\d\d?\.\d\d", cell) for cell in firsts):
        return ","  # Nowhere do dates with dots go with commas for thousands.
    if sum(len(digits) == 3 and digits.isdigit() for digits in written) > 1:
        return "," if seen == "." else "."  # 987 and 995 stand beside 1,004.
    raise InputError(
        f"{unclear!r} in {name!r} may have a decimal mark or a thousands mark; "
        + setting("decimal", ".", ",")
    )


def _proven_mark(written: Iterable[str]) -> str | None:
    for digits in written:
        fitting = [mark for mark, form in _WELL_FORMED.items() if form.fullmatch(digits)]
        if len(fitting) == 1:
            return fitting[0]
    return None
