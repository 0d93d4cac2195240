"""Finds the tables in a JSON document: records, parallel arrays, pairs, or values keyed by time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache, partial, reduce
from itertools import islice
from typing import Any

from adapters.series.documents import KeyedByTime, is_list
from adapters.series.numbers import is_number
from adapters.series.packed import Computed, Packed, mapped
from adapters.series.stamps import duration_seconds, read_cell
from adapters.series.table import RawTable, TableBuilder, number_text

Record = dict[str, str]
Found = Iterator[tuple[str, Sequence[Record]]]
"""Tables by name. Their records are made only as they are read."""

_NAME_KEYS = ("name", "title", "label", "id", "key")
_CONTAINERS = dict, list, Packed, KeyedByTime


def tables_in(document: Any) -> list[RawTable]:
    """What the document says outside its tables becomes their remarks."""
    facts = _flat(document) if isinstance(document, dict) and not _by_time(document) else {}
    remarks = tuple(f"{key}: {value}" for key, value in facts.items())
    builders: dict[tuple[str, frozenset[str]], TableBuilder] = {}
    for name, records in _search(document, "value"):
        if first := next(filter(None, records), None):
            builder = builders.setdefault((name, frozenset(first)), TableBuilder())
            builder.add_records(enumerate(filter(None, records), len(builder) + 1))
    return [
        replace(builder.table((), "record"), name=name, remarks=remarks)
        for (name, _), builder in builders.items()
    ]


def _search(node: Any, name: str) -> Found:
    if is_list(node):
        yield from _in_list(node, name)
    elif keyed := _by_time(node):
        times, values = keyed.times, keyed.values
        rows = Computed(len(times), lambda at: {"time": times[at]} | _fields(values[at], name))
        yield from _in_list(rows, name)
    elif isinstance(node, dict):
        if records := _named_rows(node) or _parallel(node):
            yield name, records
            return
        # Maps with the same times are columns of one table.
        maps: dict[int, dict[str, Sequence[Any]]] = {}
        for key, child in node.items():
            if (keyed := _by_time(child)) and all(map(_is_scalar, keyed.values)):
                digest = reduce(lambda so_far, time: hash((so_far, time)), keyed.times, 0)
                maps.setdefault(digest, {"time": keyed.times})[key] = keyed.values
            else:
                yield from _search(child, key)
        for columns in maps.values():
            yield [*columns][:2][-1], _zipped(columns)


def _in_list(items: Sequence[Any], name: str) -> Found:
    if items and all(is_list(item) and all(map(_is_scalar, item)) for item in items):
        lists = items
        headed = not any(_is_time(cell) or is_number(_text(cell)) for cell in lists[0])
        header = lists[0] if headed else ["time", name] if len(lists[0]) == 2 else []
        items = Computed(len(lists) - headed, lambda at: _row(header, lists[at + headed]))
    # The tables inside the items are the data if they have more rows than there are items.
    inner, found, count = _inside(items, name), [], 0
    for part, rows in inner:
        found.append((part, rows))
        if (count := count + len(rows)) > len(items):
            yield from found
            yield from inner
            return
    records = mapped(_record, items)
    if any(read_cell(cell) for record in records[:5] for cell in record.values()) or (
        records and any("hour" in key.lower() for key in records[0])
    ):
        yield name, records


def _inside(items: Sequence[Any], name: str) -> Found:
    for item in items:
        if _holds_lists(item):
            for part, rows in _search(item, name):
                yield part, mapped(partial(_labelled, _labels(_record(item))), rows)


def _named_rows(node: dict[str, Any]) -> Sequence[Record]:
    """Rows as lists, with the names of their cells in a list beside them."""
    header: Any = node.get("columns") or node.get("fields")
    rows: Any = node.get("data") or node.get("values") or node.get("rows")
    if not (is_list(header) and is_list(rows) and rows and is_list(rows[0])):
        return []
    names = [_name_of(column) if isinstance(column, dict) else column for column in header]
    records = mapped(lambda row: _flat(_row(names, row)) if is_list(row) else {}, rows)
    index: Any = node.get("index")
    if is_list(index) and len(index) == len(records):
        return Computed(len(index), lambda at: {"time": _text(index[at])} | records[at])
    return records


def _parallel(node: dict[str, Any]) -> Sequence[Record]:
    """An array of times, or a start and a step, with arrays of values of the same length."""
    arrays = dict(_arrays(node))
    times = next((v for key, v in arrays.items() if key in node and all(map(_is_time, v[:3]))), ())
    if not times and (own := [values for key, values in arrays.items() if key in node]):
        times = _counted_times(_flat(node), len(own[0]))
        arrays = {"start": times} | arrays
    alike = {key: values for key, values in arrays.items() if len(values) == len(times)}
    return _zipped(alike) if times and len(alike) > 1 else []


def _arrays(node: dict[str, Any]) -> Iterator[tuple[str, Sequence[Any]]]:
    for key, child in node.items():
        if isinstance(child, dict):
            yield from ((f"{key}.{inner}", values) for inner, values in _arrays(child))
        elif is_list(child) and child and all(map(_is_scalar, child)):
            yield key, child
        elif is_list(child):
            for item in child:
                if isinstance(item, dict) and (label := _name_of(item)):
                    yield from ((f"{label}.{inner}", values) for inner, values in _arrays(item))


def _counted_times(facts: Record, count: int) -> Sequence[str]:
    starts = [cell for key, cell in facts.items() if "start" in key.lower() or key == "from"]
    steps = [
        duration_seconds(f"{cell} min" if "minutes" in key.lower() else cell)
        for key, cell in facts.items()
    ]
    try:
        start, step = (
            datetime.fromisoformat(starts[0]),
            timedelta(seconds=next(filter(None, steps))),
        )
        return Packed((start + index * step).isoformat() for index in range(count))
    except (IndexError, StopIteration, ValueError, OverflowError):
        return []


def _flat(node: dict[str, Any], prefix: str = "") -> Record:
    """The single values in an object and in those nested in it, under dotted names."""
    record = {}
    for key, child in node.items():
        if _is_scalar(child):
            record[prefix + key] = _text(child)
        elif isinstance(child, dict) and not _by_time(child):
            record |= _flat(child, f"{prefix}{key}.")
    return record


def _record(item: Any) -> Record:
    return _flat(item) if isinstance(item, dict) else {}


def _labels(record: Record) -> Record:
    """What an enclosing record says of the rows inside it: their zone, date or unit."""
    return {key: cell for key, cell in record.items() if not is_number(cell) or read_cell(cell)}


def _labelled(labels: Record, row: Record) -> Record:
    return row and {f"outer {key}" if key in row else key: c for key, c in labels.items()} | row


def _zipped(columns: dict[str, Sequence[Any]]) -> Sequence[Record]:
    count = min(map(len, columns.values()))
    return Computed(count, lambda at: {key: _text(cells[at]) for key, cells in columns.items()})


def _row(header: Sequence[Any], cells: Sequence[Any]) -> dict[str, Any]:
    return {
        _text(header[at]) if at < len(header) else f"column {at + 1}": cell
        for at, cell in enumerate(cells)
    }


def _fields(value: Any, name: str) -> dict[str, Any]:
    return value if isinstance(value, dict) else {name: value}


def _name_of(item: dict[str, Any]) -> str:
    return next((item[key] for key in _NAME_KEYS if isinstance(item.get(key), str)), "")


def _holds_lists(node: Any) -> bool:
    if not isinstance(node, dict):
        return not _is_scalar(node)
    return any(
        not _is_scalar(child) and (bool(_by_time(child)) or _holds_lists(child))
        for child in node.values()
    )


def _by_time(node: Any) -> KeyedByTime | None:
    if isinstance(node, dict) and node and all(map(_is_time_key, islice(node, 3))):
        return KeyedByTime(list(node), list(node.values()))
    return node if isinstance(node, KeyedByTime) else None


@lru_cache(maxsize=256)
def _is_time_key(key: str) -> bool:
    return _is_time(key)


def _is_time(value: Any) -> bool:
    return bool(read_cell(_text(value)))


def _is_scalar(value: Any) -> bool:
    return type(value) not in _CONTAINERS


def _text(value: Any) -> str:
    if isinstance(value, float):
        return number_text(value)
    return "" if value is None else " ".join(str(value).split())
