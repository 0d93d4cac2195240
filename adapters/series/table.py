"""What every format is brought to: named columns of text, and the remarks around them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

MOST_NAMES_SHOWN = 12
_SAMPLED_CELLS = 60
_NO_VALUE = frozenset(
    ["", "-", "--", "---", "\u2013", "\u2014", "?", ".", "n/a", "n/e", "na", "n.a.", "nan", "null"]
) | {"none", "nil", "#n/a", "#nv", "k.a.", "nd", "n/d", "missing", "unknown", "unavailable"}


@dataclass(frozen=True)
class RawTable:
    """`places` numbers each row as the user would find it, and `place_word` says in what."""

    columns: dict[str, Sequence[str]]
    places: Sequence[int]
    place_word: str = "line"
    remarks: tuple[str, ...] = ()
    name: str = ""
    separator: str = ""

    def __len__(self) -> int:
        return len(self.places)

    def place(self, row: int) -> str:
        return f"{self.place_word} {self.places[row]}"

    def rows(self, kept: Sequence[int]) -> "RawTable":
        columns: dict[str, Sequence[str]] = {
            name: [cells[row] for row in kept] for name, cells in self.columns.items()
        }
        return replace(self, columns=columns, places=[self.places[row] for row in kept])

    def sample(self, name: str) -> list[str]:
        """Filled cells from all over a column: enough to tell what it holds."""
        cells = self.columns[name]
        spread = [cell for cell in cells[:: len(cells) // _SAMPLED_CELLS | 1] if is_filled(cell)]
        return spread or [cell for cell in cells if is_filled(cell)][:_SAMPLED_CELLS]


def joined(tables: Iterable[RawTable]) -> list[RawTable]:
    """Tables with the same columns (a sheet per month, today and tomorrow) laid end to end."""
    alike: dict[frozenset[str], list[RawTable]] = {}
    for table in tables:
        alike.setdefault(frozenset(table.columns), []).append(table)
    return [parts[0] if len(parts) == 1 else _end_to_end(parts) for parts in alike.values()]


def _end_to_end(parts: list[RawTable]) -> RawTable:
    columns: dict[str, Sequence[str]] = {
        name: [cell for part in parts for cell in part.columns[name]] for name in parts[0].columns
    }
    columns.setdefault("sheet", [part.name for part in parts for _ in part.places])
    return replace(
        parts[0],
        columns=columns,
        places=[place for part in parts for place in part.places],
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


def listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = len(distinct) - MOST_NAMES_SHOWN
    shown = ", ".join(repr(name[:60]) for name in distinct[:MOST_NAMES_SHOWN])
    return shown + (f" and {more} more" if more > 0 else "")


def setting(key: str, *choices: str) -> str:
    """How a message names the setting that resolves it, for a config and for `tieline series`."""
    values = " or ".join(f'"{choice}"' for choice in choices)
    return f"set {key}{' = ' if choices else ''}{values} (--{key.replace('_', '-')})"
