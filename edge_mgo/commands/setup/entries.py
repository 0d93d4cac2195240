"""The devices as the installer names them on the command line: `[NAME=]ADDRESS[#UNIT]`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

from adapters.cli.questions import Questions, one_of, text_of
from adapters.modbus.address import Endpoint, Socket, parse_address
from adapters.modbus.profile import load_profile, resolve_profile
from adapters.modbus.settings import DeviceSettings
from tieline_core.errors import InputError
from tieline_core.reading import Role
from tieline_core.settings import Name

ROLES: tuple[Role, ...] = get_args(Role)
SINGLE_ROLES: tuple[Role, ...] = "tie", "load", "breaker", "flexible_load"
"""A site has at most one of each, and the role is its name."""

_FORM = re.compile(r"(?:(?P<name>[^=?]*)=)?(?P<address>[^#]*)(?:#(?P<unit>.*))?", re.DOTALL)
_ROLE_BY_WORD: dict[str, Role] = {
    "battery": "battery",
    **dict.fromkeys(("renewable", "pv", "solar", "wind"), "renewable"),
    **dict.fromkeys(("generator", "genset", "diesel"), "generator"),
}


@dataclass(frozen=True)
class Entry:
    """What is known before the device is asked. `label` begins the keys of its questions."""

    label: str
    name: str | None
    address: str
    unit: int | None
    profile: str | None
    role: Role | None
    settings: dict[str, Any]
    """Any further keys of its `[devices.NAME]` table."""

    @property
    def endpoint(self) -> Endpoint:
        return parse_address(self.address)


def is_device(word: str) -> bool:
    return "://" in word or "=" in word or word.startswith("/dev/")


def read_entries(words: Sequence[str], questions: Questions) -> list[Entry]:
    """Raises `InputError`."""
    if not words:
        raise InputError("give each device's address, as in tie=tcp://192.0.2.10 (see --help)")
    entries = []
    for number, word in enumerate(words, start=1):
        try:
            entries.append(_entry(word, f"device{number}", questions))
        except ValueError as error:
            raise InputError(str(error), field=word) from None
        if [entry.label for entry in entries].count(entries[-1].label) > 1:
            raise InputError("another device has this name", field=word)
    return entries


def profile_named(text: str) -> str:
    try:
        load_profile(text)
    except InputError as error:
        raise ValueError(str(error)) from None
    return resolve_profile(text)


def _entry(word: str, unnamed: str, questions: Questions) -> Entry:
    parts = _FORM.fullmatch(word)
    assert parts
    address = parts["address"].strip()
    endpoint = parse_address(address)
    name = None if parts["name"] is None else text_of(Name)(parts["name"])
    label = name or unnamed

    def unit_of(text: str) -> int:
        lowest = 0 if isinstance(endpoint, Socket) and not endpoint.rtu else 1
        if not (text.isdecimal() and lowest <= int(text) <= 255):
            raise ValueError(f"the unit must be a number from {lowest} to 255")
        return int(text)

    unit = questions.given(f"{label}.unit", unit_of)
    further = DeviceSettings.model_fields.keys() - {"address", "unit", "profile"}
    return Entry(
        label=label,
        name=name,
        address=address,
        unit=unit_of(parts["unit"]) if unit is None and parts["unit"] is not None else unit,
        profile=questions.given(f"{label}.profile", profile_named),
        role=questions.given(f"{label}.role", one_of(ROLES)) or _role_in(name or ""),
        settings=questions.given_among(sorted(further), f"{label}."),
    )


def _role_in(name: str) -> Role | None:
    """A name such as `tie`, `pv2` or `north battery` says what the device is."""
    said = {_ROLE_BY_WORD.get(word) for word in re.findall("[a-z]+", name.lower())} - {None}
    said |= {role for role in SINGLE_ROLES if role == name.lower()}
    return said.pop() if len(said) == 1 else None
