"""Tells a file's format from its content, whatever its name, and returns its tables."""

import io
import re
import zipfile
import zlib
from dataclasses import replace

from adapters.series import dialects
from adapters.series.documents import json_document, xml_document
from adapters.series.framing import frame
from adapters.series.records import tables_in
from adapters.series.rows import Rows, lined_up, separated
from adapters.series.table import RawTable
from adapters.series.text import Text, doubting_code_page
from tieline_core.errors import InputError
from tieline_core.series import SeriesMissing
from tieline_core.sources import Layout

_MEMBERS_READ = ".csv", ".tsv", ".txt", ".xml", ".json", ".dat"


def read_tables(raw: bytes, most_bytes: int, layout: Layout) -> list[RawTable]:
    """An archive is opened one level deep, and may unpack to `most_bytes` at most."""
    check_size(len(raw), most_bytes)
    try:
        if raw.startswith(b"\x1f\x8b"):
            stream = zlib.decompressobj(wbits=31)
            raw = stream.decompress(raw, most_bytes + 1)
            check_size(len(raw), most_bytes)
            if not stream.eof:
                raise EOFError
        if not raw.startswith(b"PK\x03\x04"):
            return _text_tables(raw, layout)
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            return _archive_tables(archive, raw, most_bytes, layout)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError):
        raise SeriesMissing("is a damaged or unfinished archive or workbook") from None
    except RecursionError:
        raise InputError("is nested too deeply to be data") from None
    except UnicodeError as error:
        raise InputError(f"is not in the encoding that is set: {error}") from None


def check_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise InputError(f"is larger than {most_bytes / 1e6:g} MB; raise max_mb (--max-mb)")


def _archive_tables(
    archive: zipfile.ZipFile, raw: bytes, most_bytes: int, layout: Layout
) -> list[RawTable]:
    members = [item for item in archive.infolist() if not item.filename.startswith("__MACOSX")]
    if any(item.flag_bits & 1 for item in members):
        raise InputError("is locked with a password; save it without one")
    check_size(sum(item.file_size for item in members), most_bytes)
    if "[Content_Types].xml" in archive.namelist():
        from adapters.series.workbook import sheets_in

        tables = {name: _table_in(rows, layout) for name, rows in sheets_in(raw).items()}
        return [replace(table, name=name) for name, table in tables.items() if table]
    if "mimetype" in archive.namelist():
        raise InputError("is an OpenDocument file; save it as .xlsx or CSV")
    return [
        replace(table, name=item.filename)
        for item in members
        if item.filename.lower().endswith(_MEMBERS_READ)
        for table in _text_tables(archive.read(item), layout)
    ]


def _text_tables(raw: bytes, layout: Layout) -> list[RawTable]:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old (.xls) or locked workbook; save it as .xlsx or CSV")
    text = Text(raw, layout.encoding)
    opening = text.opening[:200]
    if not opening:
        raise SeriesMissing("is empty")
    if opening.startswith("%PDF"):
        raise InputError("is not CSV, Excel, JSON or XML")
    if re.search(r"(?i)<(!doctype )?html", opening):
        raise SeriesMissing("is a web page, not data")
    if opening.startswith("<"):
        document = xml_document(text)
        table = dialects.read(dialects.OF_XML, document, layout)
        return [table] if table is not None else tables_in(*document.values())
    if re.match(r'\{|\[\s*([\[{"\]\d]|$)', opening):
        return tables_in(json_document(text))
    table = _table_in(separated(text), layout)
    if table is None or len(table.columns) == 1:
        table = _table_in(lined_up(text), layout)
    if table is None and text.code_page_assumed and not opening.isascii():
        with doubting_code_page(True, opening):
            raise SeriesMissing("holds no rows with a date or time and a value")
    return [replace(table, code_page_assumed=text.code_page_assumed)] if table else []


def _table_in(rows: Rows, layout: Layout) -> RawTable | None:
    table = dialects.read(dialects.OF_ROWS, rows, layout)
    return frame(rows) if table is None else table
