"""Names each device that was found, and reads it once as the site will."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import Any

from adapters.modbus.device import DeviceError, DeviceSpec, open_devices
from adapters.modbus.hints import hint_for, read_once
from adapters.modbus.identify import is_believable
from adapters.modbus.profile import RegisterMap, load_profile
from adapters.modbus.settings import DeviceSettings
from adapters.tomlfile import validate
from edge_mgo.commands.setup.entries import SINGLE_ROLES
from edge_mgo.commands.setup.finding import Found, line_of
from tieline_core.errors import InputError
from tieline_core.reading import Reading, Role

INFERRED = "judged by its registers alone: compare the reading with the device's display"


@dataclass(frozen=True)
class Member:
    """One device of the site. `reading` is empty if it could not be read."""

    found: Found
    name: str
    role: Role
    table: dict[str, Any]
    """Its `[devices.NAME]`."""
    reading: Reading
    register_map: RegisterMap | None

    @property
    def product(self) -> str:
        return self.found.fit.product if self.found.fit else "Not identified"


def read_members(devices: Sequence[Found], timeout_s: float) -> list[Member]:
    """Prints what each device is, and what it reads. Raises `InputError`."""
    members: list[Member] = []
    for device in devices:
        assert device.role
        taken = [*(each.entry.name for each in devices), *(member.name for member in members)]
        name = _name(device.role, device.entry.name, taken)
        member = asyncio.run(_read(device, name, device.role, timeout_s))
        for other in members:
            if _source(other) == _source(member):
                cause = f"is the same device as {other.name}, whose power would count twice"
                raise InputError(cause, field=device.entry.label)
        members.append(member)
    for member in members:
        _mention_other_roles(member, members)
    return members


def _name(role: Role, given: str | None, taken: Sequence[str | None]) -> str:
    if role in SINGLE_ROLES:
        return role
    numbered = chain([role], (f"{role}{number}" for number in count(2)))
    return given or next(name for name in numbered if name not in taken)


async def _read(found: Found, name: str, role: Role, timeout_s: float) -> Member:
    entry = found.entry
    table = {"address": entry.address, "profile": found.profile, "unit": found.unit}
    table |= entry.settings
    try:
        settings = validate({"timeout_s": timeout_s} | table, DeviceSettings, Path(entry.label))
    except InputError as error:
        raise InputError(error.cause, field=f"{entry.label}.{error.field}".rstrip(".")) from None
    async with open_devices({name: DeviceSpec(settings, role)}) as devices:
        device, problem = devices[name], None
        try:
            reading = await read_once(device)
            if not is_believable(reading, role):
                problem = "its reading is missing, or cannot be true"
        except DeviceError as error:
            reading, problem = Reading(), str(error)
        if problem and (hint := await hint_for(device)):
            problem += f"; {hint}"
    member = Member(found, name, role, table, reading, device.register_map)
    print(f"{name}: {member.product}; {role}, unit {found.unit}, {found.profile}{_shown(reading)}")
    if problem:
        print(f"  warning: {problem}")
    if found.is_inferred:
        print(f"  The profile was {INFERRED}.")
    return member


def _shown(reading: Reading) -> str:
    power = "" if reading.power_kw is None else f"; now {reading.power_kw:z.1f} kW"
    return power + ("" if reading.soc is None else f", {100 * reading.soc:.0f} % charged")


def _place(member: Member) -> tuple[str, int]:
    return line_of(member.found.entry), member.found.unit


def _source(member: Member) -> object:
    """Equal for two members that read their power from the same registers."""
    if member.role == "breaker" or not member.register_map:
        return member.name
    return _place(member), member.register_map.read.power_kw


def _mention_other_roles(member: Member, members: Sequence[Member]) -> None:
    """A hybrid inverter is several devices at one address. This is said once for each address."""
    together = [other for other in members if _place(other) == _place(member)]
    if not (fit := member.found.fit) or member is not together[0]:
        return
    maps = load_profile(fit.profile).map
    parts = fit.natures or [each.roles[0] for each in maps if len(maps) > 1]
    used = {other.role for other in members if other in together or other.role in SINGLE_ROLES}
    if unused := [role for role in parts if role in fit.roles and role not in used]:
        print(
            f"{member.name} can also serve as {', '.join(unused)}: give its address once for each."
        )
