"""The sheets of an Excel workbook."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from functools import partial
from itertools import islice
from typing import Any

import openpyxl

from adapters.series.packed import BLOCK
from adapters.series.rows import Row, Rows
from adapters.series.table import number_text
from tieline_core.errors import InputError

_HALF_SECOND = timedelta(milliseconds=500)


def sheets_in(raw: bytes) -> dict[str, Rows]:
    """Formulas give the value that was saved with them. Hidden sheets are passed over."""
    with _reading():
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return {sheet.title: Rows(partial(_rows, sheet), "row") for sheet in shown}


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Exporters often state a wrong size.
    rows = enumerate(sheet.values, 1)
    while True:
        with _reading():
            batch = [(at, list(map(_text, cells))) for at, cells in islice(rows, BLOCK)]
        if not batch:
            return
        yield from batch


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            yield
    except MemoryError:
        raise
    except Exception as error:  # A damaged workbook fails in whatever part meets the damage.
        raise InputError(f"cannot be read as an Excel workbook: {error}") from None


def _text(value: Any) -> str:
    """Excel holds times as fractions of a day, so they come back a hair off the second."""
    if isinstance(value, datetime) and value.year > 1900:
        return f"{value + _HALF_SECOND:%Y-%m-%d %H:%M:%S}"
    if isinstance(value, datetime):  # 24:00 is the first day of Excel's calendar.
        value = timedelta(days=value.day, hours=value.hour, minutes=value.minute)
    if isinstance(value, time):
        value = timedelta(
            hours=value.hour, minutes=value.minute, seconds=value.second + value.microsecond / 1e6
        )
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float):
        return number_text(value)
    return "" if value is None else " ".join(str(value).split())
