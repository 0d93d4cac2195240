"""Composes a config with comments. Whatever a name or a device's text holds, it stays text."""

from collections.abc import Mapping
from typing import Any

import tomlkit

COMMENT_COLUMN = 34


class ConfigText:
    def __init__(self, *comments: str) -> None:
        self._lines: list[str] = []
        self.comment(*comments)

    def __str__(self) -> str:
        return "\n".join([*self._lines, ""])

    def comment(self, *lines: str) -> None:
        self._lines += map(_comment, lines)

    def table(self, *path: str, comment: str = "", repeated: bool = False) -> None:
        """With no `path`, a new paragraph at the top level."""
        self._lines.append("")
        self.comment(*filter(None, [comment]))
        if name := ".".join(map(_key, path)):
            self._lines.append(f"[[{name}]]" if repeated else f"[{name}]")

    def keys(self, values: Mapping[str, Any], notes: Mapping[str, str] | None = None) -> None:
        """A key whose value is `None` is left out. Each of `notes` is the comment of its key."""
        for key, value in values.items():
            if value is not None:
                line, note = f"{_key(key)} = {_value(value)}", (notes or {}).get(key)
                self._lines.append(
                    f"{line:<{COMMENT_COLUMN - 1}} {_comment(note)}" if note else line
                )


def _comment(text: str) -> str:
    return f"# {''.join(filter(str.isprintable, text))}"


def _key(key: str) -> str:
    return tomlkit.key(key).as_string()


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    text: str = tomlkit.item(value).as_string()
    return text
