"""The sheets of an Excel workbook."""

import io
import warnings
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import Any

import openpyxl

from adapters.series.framing import Row, frame
from adapters.series.table import RawTable, number_text
from tieline_core.errors import InputError

_HALF_SECOND = timedelta(milliseconds=500)


def sheet_tables(raw: bytes) -> list[RawTable]:
    """Formulas give the value that was saved with them. Hidden sheets are passed over."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {s.title: _rows(s) for s in book.worksheets if s.sheet_state == "visible"}
    except Exception as error:  # A damaged workbook fails in whatever part meets the damage.
        raise InputError(f"cannot be read as an Excel workbook: {error}") from None
    tables = {name: frame(rows, "row") for name, rows in sheets.items()}
    return [replace(table, name=name) for name, table in tables.items() if table]


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Exporters often state a wrong size.
    return [(at, list(map(_text, cells))) for at, cells in enumerate(sheet.values, 1)]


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
