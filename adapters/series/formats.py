"""Tells a file's format from its content, whatever its name, and returns its tables."""

import codecs
import csv
import io
import json
import re
import zipfile
import zlib
from dataclasses import replace
from itertools import islice

from adapters.series.framing import ROWS_SEARCHED, Row, frame, time_cells
from adapters.series.records import tables_in
from adapters.series.table import RawTable
from tieline_core.errors import InputError
from tieline_core.series import SeriesMissing

_SEPARATORS = ("\t", ";", "|", ",")
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WRAPPING = " \t\n\"'="  # Spaces, and what keeps a spreadsheet from changing a cell: ="01" or '01.
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")


def read_tables(raw: bytes, most_bytes: int, encoding: str | None = None) -> list[RawTable]:
    """An archive is opened one level deep, and may unpack to `most_bytes` at most."""
    try:
        if raw.startswith(b"\x1f\x8b"):
            stream = zlib.decompressobj(wbits=31)
            raw = stream.decompress(raw, most_bytes + 1)
            check_size(len(raw), most_bytes)
            if not stream.eof:
                raise EOFError
        if not raw.startswith(b"PK\x03\x04"):
            return _text_tables(raw, encoding)
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            return _archive_tables(archive, raw, most_bytes, encoding)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError):
        raise SeriesMissing("is a damaged or unfinished archive or workbook") from None


def check_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise InputError(f"is larger than {most_bytes / 1e6:g} MB; raise max_mb (--max-mb)")


def _archive_tables(
    archive: zipfile.ZipFile, raw: bytes, most_bytes: int, encoding: str | None
) -> list[RawTable]:
    members = [item for item in archive.infolist() if not item.filename.startswith("__MACOSX")]
    if any(item.flag_bits & 1 for item in members):
        raise InputError("is locked with a password; save it without one")
    check_size(sum(item.file_size for item in members), most_bytes)
    if "[Content_Types].xml" in archive.namelist():
        from adapters.series.workbook import sheet_tables

        return sheet_tables(raw)
    if "mimetype" in archive.namelist():
        raise InputError("is an OpenDocument file; save it as .xlsx or CSV")
    return [
        replace(table, name=item.filename)
        for item in members
        if item.filename.lower().endswith((".csv", ".tsv", ".txt", ".xml", ".json"))
        for table in _text_tables(archive.read(item), encoding)
    ]


def _text_tables(raw: bytes, encoding: str | None) -> list[RawTable]:
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old (.xls) or locked workbook; save it as .xlsx or CSV")
    text = _INVISIBLE.sub("", _decoded(raw, encoding)).rstrip("\0")
    opening = text.lstrip()[:200]
    if not opening:
        raise SeriesMissing("is empty")
    if "\0" in text or opening.startswith("%PDF"):
        raise InputError("is not CSV, Excel, JSON or XML")
    if re.search(r"(?i)<(!doctype )?html", opening):
        raise SeriesMissing("is a web page, not data")
    if opening.startswith("<"):
        from adapters.series.markup import xml_tables

        return xml_tables(text.lstrip())
    if re.match(r'\{|\[\s*([\[{"\]\d]|$)', opening):
        return _json_tables(text)
    table = _delimited(text)
    return [table] if table else []


def _decoded(raw: bytes, encoding: str | None) -> str:
    """Digits are the same in every code page, so a wrong one can only garble a header."""
    marked = next((name for mark, name in _MARKED_ENCODINGS.items() if raw.startswith(mark)), None)
    if not marked and raw[:40].count(0) >= 15:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if chosen := marked or encoding:
        return raw.decode(chosen, errors="replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _json_tables(text: str) -> list[RawTable]:
    """One document, or one to a line."""
    decoder, documents, at = json.JSONDecoder(), [], 0
    filled = re.compile(r"\S")
    try:
        while start := filled.search(text, at):
            document, at = decoder.raw_decode(text, start.start())
            documents.append(document)
        return tables_in(documents[0] if len(documents) == 1 else documents)
    except json.JSONDecodeError as error:
        raise SeriesMissing(f"is not valid JSON: {error}") from None
    except (RecursionError, ValueError):
        raise InputError("is nested too deeply, or has a number too long, to be data") from None


def _delimited(text: str) -> RawTable | None:
    text = re.sub(r"\Asep=.(?=[\r\n])", "", re.sub("[\u00a0\u202f\u2009]", " ", text))
    try:
        head = text[:200_000]
        separator = max(_SEPARATORS, key=lambda mark: _rows_split_by(head, mark))
        table = frame(_rows(text, separator), separator=separator)
        if table and len(table.columns) > 1:
            return table
    except csv.Error as error:
        raise InputError(f"is not valid CSV, perhaps for an unclosed quote: {error}") from None
    # Columns that are lined up with spaces.
    gap = re.compile(r"\s{2,}" if re.search(r"\S {2,}\S", head) else r"\s+")
    return frame([(at, gap.split(line.strip())) for at, line in enumerate(text.splitlines(), 1)])


def _rows_split_by(text: str, separator: str) -> tuple[int, int]:
    """How many of the first rows this separator cuts into a time and more, and cuts at all."""
    rows = [cells for _, cells in _rows(text, separator, ROWS_SEARCHED) if len(cells) > 1]
    return sum(bool(time_cells(cells)) for cells in rows), len(rows)


def _rows(text: str, separator: str, most: int | None = None) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    return [
        (reader.line_num, [cell.strip(_WRAPPING) for cell in cells])
        for cells in islice(reader, most)
    ]
