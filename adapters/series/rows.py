"""The rows of a text file or a sheet, before anything is known of what they hold."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice, pairwise

from adapters.series.stamps import SERIAL_DATE, read_cell
from adapters.series.text import Text
from tieline_core.errors import InputError

Row = tuple[int, list[str]]
"""A line number and its cells."""

ROWS_SEARCHED = 200
YEAR_MONTH_DAY = re.compile(r"(19|20)\d\d\t(0?[1-9]|1[0-2])\t[0-3]?\d\t")
_SEPARATORS = ("\t", ";", "|", ",")
_WRAPPING = " \t\n\"'="  # Spaces, and what keeps a spreadsheet from changing a cell: ="01" or '01.


class Rows:
    """Each pass reads the file again, and leaves out empty rows. `head` has the first rows."""

    def __init__(
        self, read: Callable[[], Iterable[Row]], place_word: str = "line", separator: str = ""
    ) -> None:
        self._read, self.place_word, self.separator = read, place_word, separator
        self.head = [cells for _, cells in islice(self, ROWS_SEARCHED)]

    def __iter__(self) -> Iterator[Row]:
        return (row for row in self._read() if any(row[1]))

    def after(self, count: int) -> Iterator[Row]:
        return islice(self, count, None)


def separated(text: Text) -> Rows:
    """Cut at the separator that parts the most of the first rows into a time and more."""
    head = list(islice(_lines(text), 2 * ROWS_SEARCHED))

    def merit(separator: str) -> tuple[int, int]:
        first = islice(_cut(head, separator), ROWS_SEARCHED)
        rows = [cells for _, cells in first if len(cells) > 1]
        return sum(bool(time_cells(cells)) for cells in rows), len(rows)

    separator = max(_SEPARATORS, key=merit)
    return Rows(lambda: _cut(_lines(text), separator), separator=separator)


def lined_up(text: Text) -> Rows:
    """For columns that are lined up with spaces."""
    gap = re.compile(r"\s{2,}" if re.search(r"\S {2,}\S", text.opening) else r"\s+")
    return Rows(lambda: enumerate((gap.split(line.strip()) for line in _lines(text)), 1))


def time_cells(cells: list[str]) -> list[int]:
    firsts = range(min(len(cells), 4))
    dated = [at for at in firsts if YEAR_MONTH_DAY.match("\t".join(cells[at : at + 4]))]
    stamped = [at for at, cell in enumerate(cells[:40]) if read_cell(cell)]
    is_serial = len(cells) > 1 and SERIAL_DATE.fullmatch(cells[0])
    return dated or stamped or ([0] if is_serial else [])


def _lines(text: Text) -> Iterator[str]:
    """A quote that is left open between two rows of data would swallow all that follows."""
    lines = text.lines()
    first = re.sub(r"\Asep=.(?=\n)", "", next(lines, ""))
    for line, following in pairwise(chain([first], lines, [""])):
        stray = line.count('"') % 2 and line[:1].isdigit() and following[:1].isdigit()
        yield line.replace('"', "") if stray else line


def _cut(lines: Iterable[str], separator: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip(_WRAPPING) for cell in cells]
    except csv.Error as error:
        raise InputError(f"is not valid CSV, perhaps for an unclosed quote: {error}") from None
