"""JSON and XML as nested dictionaries and lists, of which the long ones are packed."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import ParseError

from adapters.series.packed import BLOCK, Packed
from adapters.series.stamps import read_cell
from adapters.series.text import Text
from tieline_core.errors import InputError
from tieline_core.series import SeriesMissing

_SHORT = 4096
"""A JSON list or object of up to this many characters is decoded in one piece."""
_SPACE = re.compile(r"\s*")
_DECODE = json.JSONDecoder().raw_decode


@dataclass(frozen=True)
class KeyedByTime:
    """An object whose keys are times."""

    times: Sequence[str]
    values: Sequence[Any]


def is_list(node: Any) -> bool:
    return type(node) in (list, Packed)


def each(node: Any, *path: str) -> Iterator[Any]:
    """Everything at the end of a path, whether its elements occur once or many times."""
    if is_list(node):
        for item in node:
            yield from each(item, *path)
    elif not path:
        yield node
    elif isinstance(node, dict) and path[0] in node:
        yield from each(node[path[0]], *path[1:])


def text_at(node: Any, *path: str) -> str:
    """The text of the first element there. It stands under `value` if it has attributes."""
    found = next(each(node, *path), "")
    return str(found.get("value", "") if isinstance(found, dict) else found)


def json_document(text: Text) -> Any:
    """One document, or a list of them if there is one to a line."""
    source = _Json("".join(text.parts()))
    documents: Packed[Any] = Packed()
    try:
        while source.next_mark():
            documents.append(source.value())
    except json.JSONDecodeError as error:
        raise SeriesMissing(f"is not valid JSON: {error}") from None
    except ValueError:
        raise InputError("has a number too long to be data") from None
    return documents[0] if len(documents) == 1 else documents


def xml_document(text: Text) -> dict[str, Any]:
    """The root element under its name. Names lose their namespaces."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import XMLParser

    elements = _Elements()
    parser, parts = XMLParser(target=elements), text.parts()
    try:
        parser.feed(next(filter(None, map(str.lstrip, parts))))
        for part in parts:
            parser.feed(part)
        parser.close()
    except ParseError as error:
        raise SeriesMissing(f"is not valid XML: {error}") from None
    except DefusedXmlException:
        raise InputError("declares XML entities, which data has no need of") from None
    return elements.document


class _Json:
    """Walks through long lists and objects, and leaves all else to the standard decoder."""

    def __init__(self, text: str) -> None:
        self._text, self._at = text, 0

    def next_mark(self) -> str:
        if self._text[self._at : self._at + 1].isspace() and (
            space := _SPACE.match(self._text, self._at)
        ):
            self._at = space.end()
        return self._text[self._at : self._at + 1]

    def value(self) -> Any:
        mark = self.next_mark()
        if mark not in ("[", "{"):
            value, self._at = _DECODE(self._text, self._at)
            return value
        try:
            value, length = _DECODE(self._text[self._at : self._at + _SHORT])
        except json.JSONDecodeError:
            return Packed(self.value() for _ in self._members("]")) if mark == "[" else self._map()
        self._at += length
        return value

    def _map(self) -> Any:
        keys, values = Packed[str](), Packed[Any]()
        for _ in self._members("}"):
            if self.next_mark() != '"':
                raise json.JSONDecodeError("Expecting a name in quotes", self._text, self._at)
            keys.append(self.value())
            self._take(":")
            values.append(self.value())
        if len(keys) > BLOCK and all(map(read_cell, keys[:3])):
            return KeyedByTime(keys, values)
        return dict(zip(keys, values, strict=True))

    def _members(self, closing: str) -> Iterator[None]:
        """Stops before each member, for the caller to read it."""
        self._at += 1
        if self.next_mark() != closing:
            yield
            while self.next_mark() == ",":
                self._at += 1
                yield
        self._take(closing)

    def _take(self, mark: str) -> None:
        if self.next_mark() != mark:
            raise json.JSONDecodeError(f"Expecting {mark!r}", self._text, self._at)
        self._at += 1


class _Elements:
    """Takes the XML parser's events. An element becomes its text, or a dictionary of its parts."""

    def __init__(self) -> None:
        self.document: dict[str, Any] = {}
        self._open: list[tuple[dict[str, Any], list[str]]] = [(self.document, [])]

    def start(self, _tag: str, attributes: dict[str, str]) -> None:
        self._open.append((attributes, []))

    def data(self, text: str) -> None:
        texts = self._open[-1][1]
        if texts or not text.isspace():
            texts.append(text)

    def end(self, tag: str) -> None:
        parts, texts = self._open.pop()
        text = "".join(texts).strip()
        node = parts | {"value": text} if parts and text else parts or text
        siblings, name = self._open[-1][0], tag.rpartition("}")[2]
        if name not in siblings:
            siblings[name] = node
        elif is_list(siblings[name]):
            siblings[name].append(node)
        else:
            siblings[name] = Packed([siblings[name], node])
