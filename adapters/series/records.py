"""Finds the tables in a JSON document: records, parallel arrays, pairs, or values keyed by time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from adapters.series.numbers import is_number
from adapters.series.stamps import duration_seconds, read_cell
from adapters.series.table import RawTable, number_text

Record = dict[str, str]
Found = Iterator[tuple[str, list[Record]]]

_NAME_KEYS = ("name", "title", "label", "id", "key")


def tables_in(document: Any) -> list[RawTable]:
    """What the document says outside its tables becomes their remarks."""
    facts = _flat(document) if isinstance(document, dict) else {}
    remarks = tuple(f"{key}: {value}" for key, value in facts.items())
    return [
        replace(table_of(records), name=name, remarks=remarks)
        for name, records in _search(document, "value")
        if records
    ]


def table_of(records: list[Record], place_word: str = "record") -> RawTable:
    names = dict.fromkeys(name for record in records for name in record)
    columns: dict[str, Sequence[str]] = {
        name: [record.get(name, "") for record in records] for name in names
    }
    return RawTable(columns, range(1, len(records) + 1), place_word)


def _search(node: Any, name: str) -> Found:
    if isinstance(node, list):
        yield from _in_list(node, name)
    elif _is_keyed_by_time(node):
        yield from _in_list([{"time": key} | _fields(v, name) for key, v in node.items()], name)
    elif isinstance(node, dict):
        if records := _named_rows(node) or _parallel(node):
            yield name, records
            return
        # Maps with the same times are columns of one table.
        maps: dict[tuple[str, ...], dict[str, Any]] = {}
        for key, child in node.items():
            if _is_keyed_by_time(child) and all(map(_is_scalar, child.values())):
                maps.setdefault(tuple(child), {})[key] = list(child.values())
            else:
                yield from _search(child, key)
        for times, columns in maps.items():
            yield next(iter(columns)), _zipped({"time": list(times)} | columns)


def _in_list(items: list[Any], name: str) -> Found:
    if items and all(isinstance(item, list) and all(map(_is_scalar, item)) for item in items):
        headed = not any(_is_time(cell) or is_number(_text(cell)) for cell in items[0])
        header = items[0] if headed else ["time", name] if len(items[0]) == 2 else []
        items = [_row(header, item) for item in items[headed:]]
    records = [_flat(item) if isinstance(item, dict) else {} for item in items]
    inner = [
        (part, [_labels(record, row) | row for row in rows])
        for item, record in zip(items, records, strict=True)
        if isinstance(item, list) or (isinstance(item, dict) and _holds_lists(item))
        for part, rows in _search(item, name)
    ]
    if sum(len(rows) for _, rows in inner) > len(items):
        yield from inner
    elif any(read_cell(cell) for record in records[:5] for cell in record.values()) or (
        records and any("hour" in key.lower() for key in records[0])
    ):
        yield name, list(filter(None, records))


def _named_rows(node: dict[str, Any]) -> list[Record]:
    """Rows as lists, with the names of their cells in a list beside them."""
    header = node.get("columns") or node.get("fields")
    rows = node.get("data") or node.get("values") or node.get("rows")
    if not (isinstance(header, list) and isinstance(rows, list) and isinstance(rows[0], list)):
        return []
    names = [_name_of(column) if isinstance(column, dict) else column for column in header]
    records = [_flat(_row(names, row)) for row in rows if isinstance(row, list)]
    index = node.get("index")
    if isinstance(index, list) and len(index) == len(records):
        return [{"time": _text(at)} | record for at, record in zip(index, records, strict=True)]
    return records


def _parallel(node: dict[str, Any]) -> list[Record]:
    """An array of times, or a start and a step, with arrays of values of the same length."""
    arrays = dict(_arrays(node))
    times = next((v for key, v in arrays.items() if key in node and all(map(_is_time, v[:3]))), [])
    if not times and (own := [values for key, values in arrays.items() if key in node]):
        times = _counted_times(_flat(node), len(own[0]))
        arrays = {"start": times} | arrays
    alike = {key: values for key, values in arrays.items() if len(values) == len(times)}
    return _zipped(alike) if times and len(alike) > 1 else []


def _arrays(node: dict[str, Any]) -> Iterator[tuple[str, list[Any]]]:
    for key, child in node.items():
        if isinstance(child, dict):
            yield from ((f"{key}.{inner}", values) for inner, values in _arrays(child))
        elif isinstance(child, list) and child and all(map(_is_scalar, child)):
            yield key, child
        elif isinstance(child, list):
            for item in child:
                if isinstance(item, dict) and (label := _name_of(item)):
                    yield from ((f"{label}.{inner}", values) for inner, values in _arrays(item))


def _counted_times(facts: Record, count: int) -> list[str]:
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
        return [(start + index * step).isoformat() for index in range(count)]
    except (IndexError, StopIteration, ValueError, OverflowError):
        return []


def _flat(node: dict[str, Any], prefix: str = "") -> Record:
    """The single values in an object and in those nested in it, under dotted names."""
    record = {}
    for key, child in node.items():
        if _is_scalar(child):
            record[prefix + key] = _text(child)
        elif isinstance(child, dict) and not _is_keyed_by_time(child):
            record |= _flat(child, f"{prefix}{key}.")
    return record


def _labels(record: Record, row: Record) -> Record:
    """What an enclosing record says of the rows inside it: their zone, date or unit."""
    return {
        f"outer {key}" if key in row else key: cell
        for key, cell in record.items()
        if not is_number(cell) or read_cell(cell)
    }


def _zipped(columns: dict[str, list[Any]]) -> list[Record]:
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, map(_text, row), strict=True)) for row in rows]


def _row(header: list[Any], cells: list[Any]) -> dict[str, Any]:
    return {
        _text(header[at]) if at < len(header) else f"column {at + 1}": cell
        for at, cell in enumerate(cells)
    }


def _fields(value: Any, name: str) -> dict[str, Any]:
    return value if isinstance(value, dict) else {name: value}


def _name_of(item: dict[str, Any]) -> str:
    return next((item[key] for key in _NAME_KEYS if isinstance(item.get(key), str)), "")


def _holds_lists(node: dict[str, Any]) -> bool:
    return any(
        isinstance(child, list)
        or (isinstance(child, dict) and (_is_keyed_by_time(child) or _holds_lists(child)))
        for child in node.values()
    )


def _is_keyed_by_time(node: Any) -> bool:
    return isinstance(node, dict) and bool(node) and all(map(_is_time, list(node)[:3]))


def _is_time(value: Any) -> bool:
    return bool(read_cell(_text(value)))


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return number_text(value)
    return "" if value is None else " ".join(str(value).split())
