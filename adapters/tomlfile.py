"""Reads a TOML file into a pydantic model, and words what is wrong with it."""

import codecs
import difflib
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from tieline_core.errors import InputError

Model = TypeVar("Model", bound=BaseModel)

MOST_ERRORS_SHOWN = 5
_PLAIN_WORDS = {
    "missing": "is required",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "list_type": "must be a list (repeated tables are written with [[double brackets]])",
    "timezone_aware": "needs a UTC offset, as in 2026-06-15 00:00:00+02:00",
}


def load_toml(path: Path, model: type[Model]) -> Model:
    """Raises `InputError` with the file, the field and the cause."""
    return validate(read_toml(path), model, path)


def read_toml(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"is not valid TOML: {error}{_hint(text, str(error))}", path) from None


def validate(document: dict[str, Any], model: type[Model], path: Path) -> Model:
    try:
        return model.model_validate(document, context={"folder": path.absolute().parent})
    except ValidationError as failure:
        # A misspelt key also leaves a required one missing; the misspelling is the news.
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    (field, cause), *others = [
        (_field(error, document), _cause(error, model)) for error in errors[:MOST_ERRORS_SHOWN]
    ]
    lines = [cause, *(str(InputError(cause, path, field)) for field, cause in others)]
    if len(errors) > MOST_ERRORS_SHOWN:
        lines.append(f"and {len(errors) - MOST_ERRORS_SHOWN} more")
    raise InputError("\n".join(lines), path, field)


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return re.sub("\r\n?", "\n", raw.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8; save the file as UTF-8", path) from None


def _hint(text: str, message: str) -> str:
    """Name the usual slips. The line itself is not quoted, since it may hold a secret."""
    found = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write decimals with a point, and no thousands mark"
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return "; use straight quotes"
    if re.search("[\u00a0\u200b\u2212\u2013]", line):
        return "; retype the line, which has a special space or dash in it"
    return ""


def _field(error: ErrorDetails, document: Any) -> str:
    """`microgrids[mg2].batteries[north].soc_min`: list entries go by name where they have one."""
    path = ""
    for key in error["loc"]:
        if isinstance(key, int) and isinstance(document, list):
            document = document[key]
            name = document.get("name") if isinstance(document, dict) else None
            path += f"[{name if isinstance(name, str) else key}]"
        elif isinstance(document, dict) and key in document:
            document = document[key]
            path += f".{key}"
        elif error["type"] == "missing" and key == error["loc"][-1]:
            path += f".{key}"
    return path.removeprefix(".")


def _cause(error: ErrorDetails, model: type[BaseModel]) -> str:
    if error["type"] == "extra_forbidden":
        keys = _keys_beside(model, error["loc"])
        close = difflib.get_close_matches(str(error["loc"][-1]).lower(), keys, n=1)
        return "unknown key" + (f"; did you mean {close[0]}?" if close else "")
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    if error["type"] in _PLAIN_WORDS:
        return _PLAIN_WORDS[error["type"]]
    cause = error["msg"].replace("Input should", "must")
    value = error["input"]
    shown = isinstance(value, int | float) or error["type"] in ("literal_error", "float_type")
    return f"{cause}, not {value!r:.40}" if shown else cause


def _keys_beside(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    """The keys allowed in the table that holds `location`."""
    for key in location[:-1]:
        if key in model.model_fields:
            model = _table_in(model.model_fields[str(key)].annotation) or model
    return list(model.model_fields)


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
