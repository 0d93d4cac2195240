"""Numbers as they are written around the world."""

import re
from collections.abc import Iterable
from functools import lru_cache
from math import inf, nan

import numpy as np

from adapters.series.flaws import Flaws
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
_PLAIN = re.compile(r"(-?[0-9]{1,15})(?:([.,])([0-9]{1,20}))?")
_EITHER_WAY = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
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
    found = map(_match, (cell for cell in table.columns[name] if not cell[-1:].isdigit()))
    return sorted({match["unit"] for match in found if match and match["unit"]})


def read_numbers(
    table: RawTable, name: str, decimal: str | None, groups_thousands: bool, flaws: Flaws
) -> Vector:
    """The column's values, with NaN where a cell has none or is flawed."""
    cells = table.columns[name]
    both = np.fromiter(map(_both_ways, cells), (float, 2), len(cells))
    by_mark = {".": both[:, 0], ",": both[:, 1]}
    mark = decimal or _decimal_mark(table, name, by_mark, groups_thousands)
    values = by_mark[mark].copy()
    for row in np.flatnonzero(np.isinf(values)).data:
        flaws.add(row, cells[row], _no_number(name, cells[row], mark))
        values[row] = np.nan
    return values


def _no_number(name: str, cell: str, mark: str) -> str:
    advice = f" with {mark!r} as the decimal mark; mend it, or {setting('decimal')}"
    return f"in {name!r} is not a number{advice if min(_both_ways(cell)) < inf else ''}"


@lru_cache(maxsize=4096)
def _both_ways(cell: str) -> tuple[float, float]:
    """With a decimal point and with a decimal comma. Infinity means that it is no number so."""
    if plain := _PLAIN.fullmatch(cell):
        whole, mark, rest = plain.groups("")  # Most cells are so simple, and this is quick.
        as_decimal = float(f"{whole}.{rest}")
        as_thousands = float(whole + rest) if not mark or _EITHER_WAY.fullmatch(cell) else inf
        return (as_decimal, as_thousands) if mark == "." else (as_thousands, as_decimal)
    if not is_filled(cell):
        return nan, nan
    found = _match(cell)
    return (_value(found, "."), _value(found, ",")) if found else (inf, inf)


def _match(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_TYPOGRAPHY))


def _digits(found: re.Match[str]) -> str:
    return found["digits"].replace(" ", "").replace("'", "")


def _value(found: re.Match[str], mark: str) -> float:
    digits = _digits(found)
    signs = found["before"] + found["sign"] + found["after"]
    if signs not in ("", "+", "-", "()") or not _WELL_FORMED[mark].fullmatch(digits):
        return inf
    plain = digits.replace(",", "") if mark == "." else digits.replace(".", "").replace(",", ".")
    value = float(plain + (found["power"] or ""))
    return value if signs in ("", "+") or value == inf else -value


def _decimal_mark(
    table: RawTable, name: str, by_mark: dict[str, Vector], groups_thousands: bool
) -> str:
    """From the column itself, else its neighbours. Only numbers like 1.234 leave it open."""
    cells = table.columns[name]
    fits = {mark: np.isfinite(values) for mark, values in by_mark.items()}
    proofs = {".": fits["."] & ~fits[","], ",": fits[","] & ~fits["."]}
    mark, other = sorted(proofs, key=lambda mark: -int(proofs[mark].sum()))
    if 4 * proofs[other].sum() > proofs[mark].sum():
        row = int(proofs[other].argmax())
        cause = _no_number(name, cells[row], mark)
        raise InputError(f"{table.place(row)}: {cells[row][:40]!r} {cause}")
    differs = fits["."] & fits[","] & (by_mark["."] != by_mark[","])
    if proofs[mark].any() or not differs.any():
        return mark
    unclear = cells[int(differs.argmax())]
    seen = "," if "," in unclear else "."
    if not groups_thousands:
        return seen
    others = (_match(cell) for other in table.columns for cell in table.sample(other))
    if proven := _proven_mark(_digits(found) for found in others if found):
        return proven
    if seen == "." and table.separator == ",":
        return "."
    firsts = (cells[0] for cells in table.columns.values())
    if seen == "," and any(re.match(r"\d\d?\.\d\d?\.\d\d", cell) for cell in firsts):
        return ","  # Nowhere do dates with dots go with commas for thousands.
    written = (_digits(found) for found in map(_match, cells) if found)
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
