"""Edits the coordinator's config, keeping its comments and layout."""

import tomllib
from pathlib import Path
from typing import Any

import tomlkit
from pydantic import ConfigDict, Field
from tomlkit.exceptions import TOMLKitError

from adapters.tomlfile import read_toml, validate
from pso_coordinator.enrolment.writing import replace_file
from tieline_core.errors import InputError
from tieline_core.settings import Name, Table


class _Known(Table):
    """The rest of the file may be unfinished while the broker is being set up."""

    model_config = ConfigDict(extra="ignore")
    sites: list[Name] = Field(default_factory=list)
    broker: dict[str, Any] = Field(default_factory=dict)


class Roster:
    """`sites` and `[broker]`. An edit is saved only if it reads back as intended."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._expected = read_toml(path)
        known = validate(self._expected, _Known, path)
        self.sites = known.sites
        self.broker = known.broker
        try:
            self._document = tomlkit.parse(path.read_text("utf-8-sig"))
        except (UnicodeDecodeError, TOMLKitError):
            raise InputError("cannot be edited; save it as UTF-8", path) from None

    def add(self, site: str) -> None:
        """At the end, since a site's place fixes its column of the scenarios."""
        if site not in self.sites:
            self._document.setdefault("sites", []).append(site)
            self._expected["sites"] = self.sites = [*self.sites, site]

    def remove(self, site: str) -> None:
        while site in self.sites:
            del self._document.setdefault("sites", [])[self.sites.index(site)]
            self.sites.remove(site)
            self._expected["sites"] = self.sites

    def set_broker(self, keys: dict[str, Any]) -> None:
        self._document.setdefault("broker", {}).update(keys)
        self._expected["broker"] = self.broker = self.broker | keys

    def save(self) -> None:
        text = tomlkit.dumps(self._document)
        try:
            faithful = tomllib.loads(text) == self._expected
        except tomllib.TOMLDecodeError:
            faithful = False
        if not faithful:
            wanted = tomlkit.dumps({"sites": self.sites, "broker": self.broker})
            raise InputError(f"cannot be edited safely; make it say:\n{wanted}", self._path)
        replace_file(self._path, text.encode())
