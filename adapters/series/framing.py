"""Finds the table in the rows of a text file or a sheet: titles, header, units, data, totals."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, zip_longest
from typing import TypeVar

import numpy as np

from adapters.series.numbers import is_number
from adapters.series.packed import Computed
from adapters.series.rows import YEAR_MONTH_DAY, Row, Rows, time_cells
from adapters.series.stamps import read_cell
from adapters.series.table import RawTable, is_filled
from adapters.series.units import find_unit
from tieline_core.errors import InputError

Cell = TypeVar("Cell")

_STEP_HEADER = re.compile(
    r"(?i)(?:h|he|hh|hr|hour|hour ending|p|period|sp|q|stunde|ora)?[ _]?(\d{1,3}[abx*]?)"
)
_WORD = re.compile(r"[^\W\d_]{4}")
_NUMBERED = re.compile(r"(?i)(hour|period|interval|stunde|heure|hora|ora|he)( ?ending| ?0?1)?")
_STEPS_IN_A_DAY = (24, 25, 26, 48, 49, 50, 96, 100, 288)


def frame(rows: Rows) -> RawTable | None:
    """None if no column holds times."""
    found = _first_data_row(rows.head)
    if found is None:
        return None
    first, key = found
    above = rows.head[:first]
    header = _take_header(above, key)
    remarks = tuple(" ".join(filter(None, cells)) for cells in above)
    return _unfolded(replace(framed(rows, header, first, key), remarks=remarks))


def framed(rows: Rows, header: list[str], first: int, key: int) -> RawTable:
    """The data from row `first` on, which is known by the times in column `key`."""
    overlong: list[int] = []
    is_checked = bool(header) and rows.separator == ","

    def data() -> Iterator[Row]:
        # What follows the data, or interrupts it, is a total, a footnote or the header once more.
        for line, cells in rows.after(first):
            if not _is_data(cells, key):
                continue
            if is_checked and any(map(str.isdigit, cells[len(header) :])):
                overlong.append(line)
                cells = [
                    "more cells than the header" if at != key and is_number(cell) else cell
                    for at, cell in enumerate(cells[: len(header)])
                ]
            yield line, cells

    opening = "\t".join(rows.head[first][key:]) if first < len(rows.head) else ""
    dated = [""] * key + ["year", "month", "day"] if YEAR_MONTH_DAY.match(opening) else []
    table = RawTable.of(header or dated, data(), rows.place_word)
    if len(overlong) > len(table) // 100:
        raise InputError(
            f"line {overlong[0]} has more cells than the header; where commas separate the cells, "
            "a number with a comma in it needs quotes"
        )
    return replace(table, separator=rows.separator)


def _first_data_row(rows: list[list[str]]) -> tuple[int, int] | None:
    """The first row of data, and the column of times by which rows of data are known."""
    timed = [time_cells(cells) for cells in rows]
    counts = Counter(column for columns in timed for column in columns)
    if not counts:
        return _first_numbered_row(rows)
    key = min(counts, key=lambda column: (-counts[column], column))
    # A title may hold a date too, but no number beside it, or no more rows like it.
    blocks: list[list[int]] = [[]]
    for index, cells in enumerate(rows):
        if key in timed[index] or (blocks[-1] and _is_data(cells, key)):
            blocks[-1].append(index)
        elif blocks[-1]:
            blocks.append([])
    valued = [
        block for block in blocks if any(is_number(c) for at in block for c in rows[at][key + 1 :])
    ]
    block = max(valued or blocks, key=lambda block: min(len(block), 3))
    return (len(block) < 3 and _first_numbered_row(rows)) or (block[0], key)


def _first_numbered_row(rows: list[list[str]]) -> tuple[int, int] | None:
    """The same for one day's hours or periods, under a title that gives the date."""
    for index, (header, cells) in enumerate(pairwise(rows), 1):
        for key, (name, cell) in enumerate(zip(header, cells, strict=False)):
            if _NUMBERED.fullmatch(name) and is_number(cell) and not time_cells(cells):
                return index, key
    return None


def _is_data(cells: list[str], key: int) -> bool:
    cell = cells[key] if key < len(cells) else ""
    if not cell:  # A date that is written once for the whole day.
        return not any(cells[:key]) and sum(map(is_number, cells)) > 1 and cells[key + 1].isdigit()
    if cell[0].isdigit() and not _WORD.search(cell):
        return len(cells) > 1 or len(cell) > 5
    return bool(read_cell(cell)) or is_number(cell)


def _take_header(above: list[list[str]], key: int) -> list[str]:
    """Remove the header from the end of `above`. A row of units or subtitles joins the names."""
    if not above or not any(above[-1][1:]):
        return []
    header = above.pop()
    while above and any(above[-1][1:]) and _continues(header, above[-1], key):
        pairs = zip_longest(above.pop(), header, fillvalue="")
        header = [f"{upper} {lower}".strip() for upper, lower in pairs]
    return [header[0].lstrip("# "), *header[1:]]


def _continues(lower: list[str], upper: list[str], key: int) -> bool:
    time_cell = "".join(lower[key : key + 1])
    if not time_cell or re.match(r"(?i)[\[(]|-$|units?$|einheit$|(dd|mm|yy|tt|hh)", time_cell):
        return bool("".join(upper[key : key + 1])) and not any(map(is_number, upper))
    titles_time = re.search(r"(?i)(time|date|zeit|datum|stamp)$", "".join(upper[key : key + 1]))
    has_unit = any(len(cell) <= 12 and " " not in cell and find_unit(cell) for cell in lower)
    has_facts = any(is_number(cell) or read_cell(cell) for cell in upper)
    return bool(titles_time) and has_unit and not has_facts and len(upper) == len(lower)


def _unfolded(table: RawTable) -> RawTable:
    """A day to a row with its steps across, or a day to a column, as a row for each value."""
    timed = [name for name in table.columns if read_cell(name)]
    numbered = {name: step[1] for name in table.columns if (step := _STEP_HEADER.fullmatch(name))}
    if timed and (len(timed) > 1 or len(table.columns) == 2):
        across, label = {name: name for name in timed}, "time"
    elif len(numbered) in _STEPS_IN_A_DAY:
        across, label = numbered, "period"
    else:
        return table
    labels, spread = list(across.values()), [table.columns[name] for name in across]
    # Only the longest day of the year fills every column.
    by_row = (is_filled(cell) for cells in zip(*spread, strict=True) for cell in cells)
    filled, width = np.flatnonzero(np.fromiter(by_row, bool)).astype(np.uint32).data, len(across)

    def repeated(cells: Sequence[Cell]) -> Sequence[Cell]:
        return Computed(len(filled), lambda at: cells[filled[at] // width])

    columns = {
        name: repeated(cells)
        for name, cells in table.columns.items()
        if name not in across and not re.search(r"(?i)total|sum|average|mean|\bm(in|ax)", name)
    }
    columns[f"{label} across"] = Computed(len(filled), lambda at: labels[filled[at] % width])
    columns["value"] = Computed(
        len(filled), lambda at: spread[filled[at] % width][filled[at] // width]
    )
    return replace(table, columns=columns, places=repeated(table.places))
