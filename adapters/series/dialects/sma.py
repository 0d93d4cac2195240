"""SMA's logs. Under the device come rows with each channel's name, its type and its unit."""

from dataclasses import replace
from itertools import zip_longest

from adapters.series.framing import framed
from adapters.series.rows import Rows
from adapters.series.table import Convention, RawTable
from tieline_core.sources import Layout

_TYPES = {"Analog", "Counter"}
_OTHER_CELLS = {"Status", ""}
_ORDERS = {"d": "dmy", "t": "dmy", "m": "mdy"}


def read(rows: Rows, _layout: Layout) -> RawTable | None:
    for at, types in enumerate(rows.head[1:-1], 1):
        if not types[0] and set(types) <= _OTHER_CELLS | _TYPES and _TYPES & set(types):
            names, units = rows.head[at - 1], rows.head[at + 1]
            header = ["time", *map(" ".join, zip_longest(names[1:], units[1:], fillvalue=""))]
            # The cell above the times spells their form, such as dd.MM.yyyy HH:mm.
            order = _ORDERS.get(units[0][:1].lower())
            convention = Convention("SMA", date_order=order, groups_thousands=False)
            return replace(framed(rows, header, at + 2, 0), convention=convention)
    return None
