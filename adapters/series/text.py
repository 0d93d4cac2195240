"""A file's bytes as text, a part at a time, so that the whole is never held twice."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager

from adapters.series.table import setting
from tieline_core.errors import InputError

_PART = 1 << 18
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_NARROW_SPACES = re.compile("[\u00a0\u202f\u2009]")
_NOT_WESTERN = re.compile(
    r"[\xa1-\xff]{3}|[\u0192\u2020\u2021\u02c6\u02dc\u017d\ufffd]|\S[\u2014\u201c]\w"
)
"""What other scripts look like when they are read as Windows-1252."""


class Text:
    """Digits are the same in every code page, so a wrong one can only garble a header."""

    def __init__(self, raw: bytes, encoding: str | None) -> None:
        marked = next((n for mark, n in _MARKED_ENCODINGS.items() if raw.startswith(mark)), None)
        if not marked and raw[:40].count(0) >= 15:
            marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
        known = marked or encoding or ("utf-8" if _is_utf8(raw) else None)
        self._raw, self._encoding = raw, known or "cp1252"
        self.opening = next(filter(None, map(str.lstrip, self.parts())), "")
        self.code_page_assumed = known is None

    def parts(self, whole_lines: bool = False) -> Iterator[str]:
        stream = io.TextIOWrapper(io.BytesIO(self._raw), self._encoding, errors="replace")
        while part := stream.read(_PART):
            part = _INVISIBLE.sub("", part + stream.readline() if whole_lines else part)
            if "\0" in (part := part.rstrip("\0")):
                raise InputError("is not CSV, Excel, JSON or XML")
            yield part

    def lines(self) -> Iterator[str]:
        for part in self.parts(whole_lines=True):
            yield from io.StringIO(_NARROW_SPACES.sub(" ", part))


@contextmanager
def doubting_code_page(assumed: bool, shown: str = "") -> Iterator[None]:
    """Where the code page was assumed, an error about a name says that it may be the cause."""
    try:
        yield
    except InputError as error:
        if not assumed or (error.cause.isascii() and not _NOT_WESTERN.search(shown)):
            raise
        advice = f'{setting("encoding")}, as in "shift_jis", "gbk", "cp1250" or "cp1251"'
        cause = re.sub("'[^']*'", _readable, error.cause)
        raise type(error)(
            f"{cause}. The file is not Unicode; unless it is Western European, {advice}"
        ) from None


def _readable(name: re.Match[str]) -> str:
    return "an unreadable name" if _NOT_WESTERN.search(name[0]) else name[0]


def _is_utf8(raw: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for at in range(0, len(raw), _PART):
            decoder.decode(raw[at : at + _PART], final=at + _PART >= len(raw))
    except UnicodeDecodeError:
        return False
    return True
