"""Layouts that need a parser of their own.

A dialect is one function. It is given a file's rows or its XML document, and the user's settings.
It returns None if the file is not in its layout, and otherwise a plain table. The general reader
takes that table from there, so settings, gaps and faults work as for any other file.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

from adapters.series.dialects import entsoe, fluvius, green_button, nem12, omie, sma, typical_year
from adapters.series.rows import Rows
from adapters.series.table import RawTable
from tieline_core.sources import Layout

Content = TypeVar("Content")
Dialect: TypeAlias = Callable[[Content, Layout], RawTable | None]

OF_ROWS: tuple[Dialect[Rows], ...] = (
    nem12.read,
    fluvius.read,
    omie.read_report,
    omie.read_marginal_prices,
    sma.read,
    typical_year.read_dated,
    typical_year.read_bare,
)
OF_XML: tuple[Dialect[dict[str, Any]], ...] = (entsoe.read, green_button.read)


def read(dialects: Iterable[Dialect[Content]], content: Content, layout: Layout) -> RawTable | None:
    tables = (dialect(content, layout) for dialect in dialects)
    return next((table for table in tables if table is not None), None)
