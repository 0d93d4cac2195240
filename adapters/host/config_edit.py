"""Edits a config, keeping its comments and layout."""

import tomllib
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from adapters.host.files import replace_file
from adapters.tomlfile import read_toml
from tieline_core.errors import InputError


class ConfigEdit:
    """`values` is what the file is to say. An edit is saved only if it reads back as that."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.values = read_toml(path)
        self._changed: set[str] = set()
        try:
            self._document = tomlkit.parse(path.read_text("utf-8-sig"))
        except (UnicodeDecodeError, TOMLKitError):
            raise InputError("cannot be edited; save it as UTF-8", path) from None

    def append(self, key: str, value: str) -> None:
        for copy in self._copies(key):
            copy.setdefault(key, []).append(value)

    def remove(self, key: str, value: str) -> None:
        while value in self.values.get(key, ()):
            index = self.values[key].index(value)
            for copy in self._copies(key):
                del copy[key][index]

    def update(self, table: str, keys: dict[str, Any]) -> None:
        held = self.values.get(table, {})
        if changed := {key: value for key, value in keys.items() if held.get(key) != value}:
            for copy in self._copies(table):
                copy.setdefault(table, {}).update(changed)

    def discard(self, table: str, key: str) -> None:
        if isinstance(held := self.values.get(table), dict) and key in held:
            for copy in self._copies(table):
                del copy[table][key]

    def save(self) -> None:
        if not self._changed:
            return
        text = tomlkit.dumps(self._document)
        try:
            faithful = tomllib.loads(text) == self.values
        except tomllib.TOMLDecodeError:
            faithful = False
        if not faithful:
            wanted = tomlkit.dumps({key: self.values[key] for key in sorted(self._changed)})
            raise InputError(f"cannot be edited safely; make it say:\n{wanted}", self.path)
        replace_file(self.path, text.encode())

    def _copies(self, changing: str) -> list[dict[str, Any]]:
        self._changed.add(changing)
        return [self._document, self.values]
