"""What every format is brought to: named columns of text, and the remarks around them."""

import re
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, islice, repeat, zip_longest
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from adapters.series.packed import BLOCK, Computed, Packed
from tieline_core.errors import InputError

Mask = NDArray[np.bool_]

ESTIMATED = "estimated"
"""In a column named `quality`, it marks a value that was not measured."""

_MOST_COLUMNS = 16_384
_MOST_NAMES = 200_000
MOST_NAMES_SHOWN = 12
_SAMPLED_CELLS = 60
_NO_VALUE = frozenset(
    ["", "-", "--", "---", "\u2013", "\u2014", "?", ".", "n/a", "n/e", "na", "n.a.", "nan", "null"]
) | {"none", "nil", "#n/a", "#nv", "k.a.", "nd", "n/d", "missing", "unknown", "unavailable"}


class Convention(NamedTuple):
    """What a publisher leaves unsaid in its files. The file and the settings outrank it."""

    name: str = ""
    timezone: str | None = None
    date_order: str | None = None
    step_minutes: float | None = None
    stamps: Literal["start", "end"] | None = None
    unit: str | None = None
    daylight_only: bool = False
    instant_column: str | None = None
    """Its values hold at their stamps, and are not means."""
    open_ended: bool = False
    """A row with no end is valid until further notice."""
    groups_thousands: bool = True
    takes_year: bool = False


@dataclass(frozen=True)
class RawTable:
    """`places` numbers each row as the user would find it, and `place_word` says in what."""

    columns: dict[str, Sequence[str]]
    places: Sequence[int]
    place_word: str = "line"
    remarks: tuple[str, ...] = ()
    name: str = ""
    separator: str = ""
    convention: Convention | None = None
    coded_unit: str | None = None
    code_page_assumed: bool = False

    @classmethod
    def of(
        cls, header: Sequence[str], rows: Iterable[tuple[int, Sequence[str]]], place_word: str
    ) -> "RawTable":
        builder = TableBuilder()
        builder.add_rows(rows)
        return builder.table(header, place_word)

    def __len__(self) -> int:
        return len(self.places)

    def place(self, row: int) -> str:
        return f"{self.place_word} {self.places[row]}"

    def rows(self, kept: Iterable[bool]) -> "RawTable":
        indices = np.flatnonzero(np.fromiter(kept, bool, len(self))).data
        if len(indices) == len(self):
            return self
        columns: dict[str, Sequence[str]] = {
            name: Packed(map(cells.__getitem__, indices)) for name, cells in self.columns.items()
        }
        places = array("I", map(self.places.__getitem__, indices))
        return replace(self, columns=columns, places=places)

    def constant(self, cell: str) -> Sequence[str]:
        return Computed(len(self), lambda _: cell)

    def varies(self, name: str) -> bool:
        cells = self.columns[name]
        return bool(cells) and any(map(cells[0].__ne__, cells))

    def beside(self, column: str, names: list[str]) -> list[str]:
        """Where a header repeats for each column of values, only the one that follows `column`."""
        order = list(self.columns)
        following = [name for name in names if order.index(name) > order.index(column)]
        repeats = len({name.partition(" (column ")[0] for name in names}) == 1
        return following[:1] if repeats and following else names

    def said_of(self, name: str) -> str:
        """What a remark such as `Units: time in UTC, output in kW` says of a column."""
        spelt = "[ _]".join(map(re.escape, re.split("[ _]", name)))
        clause = re.compile(rf"(?i)(?<![\w.]){spelt} in (.+?)(?=[,;]| \S+ in |$)")
        return next((found[1] for found in map(clause.search, self.remarks) if found), "")

    def sample(self, name: str) -> list[str]:
        """Filled cells from all over a column: enough to tell what it holds."""
        cells = self.columns[name]
        spread = [cell for cell in cells[:: len(cells) // _SAMPLED_CELLS | 1] if is_filled(cell)]
        return spread or list(islice(filter(is_filled, cells), _SAMPLED_CELLS))


class TableBuilder:
    """Takes rows as they are read, and keeps them as packed columns."""

    def __init__(self) -> None:
        self._columns: list[Packed[str]] = []
        self._places = array("I")
        self._keys: dict[str, None] = {}

    def add_rows(self, rows: Iterable[tuple[int, Sequence[str]]]) -> None:
        rest = iter(rows)
        while batch := list(islice(rest, BLOCK)):
            if max(len(cells) for _, cells in batch) > _MOST_COLUMNS:
                raise InputError(f"has more than {_MOST_COLUMNS} columns")
            across = list(zip_longest(*(cells for _, cells in batch), fillvalue=""))
            while len(self._columns) < len(across):
                self._columns.append(Packed(repeat("", len(self._places))))
            across += [("",) * len(batch)] * (len(self._columns) - len(across))
            for column, cells in zip(self._columns, across, strict=True):
                column.extend(cells)
            self._places.extend(place for place, _ in batch)

    def add_records(self, records: Iterable[tuple[int, dict[str, str]]]) -> None:
        def cells(record: dict[str, str]) -> list[str]:
            if not record.keys() <= self._keys.keys():
                self._keys |= dict.fromkeys(record)
            return [record.get(key, "") for key in self._keys]

        self.add_rows((place, cells(record)) for place, record in records)

    def __len__(self) -> int:
        return len(self._places)

    def table(self, header: Sequence[str], place_word: str) -> RawTable:
        """Records bring their own header. A column with no name, or a repeated one, is numbered."""
        columns: dict[str, Sequence[str]] = {}
        titles = chain(self._keys or (" ".join(title.split()) for title in header), repeat(""))
        for number, (cells, title) in enumerate(zip(self._columns, titles, strict=False), 1):
            name = title or f"column {number}"
            columns[f"{name} (column {number})" if name in columns else name] = cells
        return RawTable(columns, self._places, place_word)


def table_of(records: Iterable[tuple[int, dict[str, str]]], place_word: str = "record") -> RawTable:
    builder = TableBuilder()
    builder.add_records(records)
    return builder.table((), place_word)


def joined(tables: Iterable[RawTable]) -> list[RawTable]:
    """Tables with the same columns (a sheet per month, today and tomorrow) laid end to end."""
    alike: dict[frozenset[str], list[RawTable]] = {}
    for table in tables:
        alike.setdefault(frozenset(table.columns), []).append(table)
    return [parts[0] if len(parts) == 1 else _end_to_end(parts) for parts in alike.values()]


def _end_to_end(parts: list[RawTable]) -> RawTable:
    columns: dict[str, Sequence[str]] = {
        name: Packed(chain(*(part.columns[name] for part in parts))) for name in parts[0].columns
    }
    columns.setdefault("sheet", Packed(chain(*(repeat(part.name, len(part)) for part in parts))))
    return replace(
        parts[0],
        columns=columns,
        places=array("I", chain(*(part.places for part in parts))),
        name=" + ".join(dict.fromkeys(part.name for part in parts)),
    )


def is_filled(cell: str) -> bool:
    return cell.lower() not in _NO_VALUE


def number_text(number: float) -> str:
    """A typed number as a cell. 1.234 gains a zero, so that no one takes it for a thousand."""
    text = repr(number).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." and "e" not in text else text


@lru_cache(maxsize=1024)
def words(header: str) -> str:
    """`deliveryStart_UTC` as `delivery start utc`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", header)
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def distinct_names(names: Iterable[str]) -> list[str]:
    """In their order. It stops where they are too many to be names."""
    distinct: dict[str, None] = {}
    for name in names:
        distinct[name] = None
        if len(distinct) == _MOST_NAMES:
            break
    return list(distinct)


def listed(names: Iterable[str]) -> str:
    distinct = distinct_names(names)
    more = len(distinct) - MOST_NAMES_SHOWN
    shown = ", ".join(repr(name[:60]) for name in distinct[:MOST_NAMES_SHOWN])
    return shown + (f" and {more} more" if more > 0 else "")


def setting(key: str, *choices: str) -> str:
    """How a message names the setting that resolves it, for a config and for `tieline series`."""
    values = " or ".join(f'"{choice}"' for choice in choices)
    return f"set {key}{' = ' if choices else ''}{values} (--{key.replace('_', '-')})"
