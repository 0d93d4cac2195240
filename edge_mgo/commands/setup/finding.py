"""Settles each device's unit, profile and role: by asking the device, and then the installer."""

import asyncio
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from adapters.cli.questions import Questions, one_of
from adapters.modbus.address import SerialPort
from adapters.modbus.errors import DeviceError
from adapters.modbus.identify import Fit, Survey, Trust, survey, usual_units
from adapters.modbus.profile import load_profile
from edge_mgo.commands.setup.entries import SINGLE_ROLES, Entry, profile_named
from tieline_core.errors import DeliveryError, InputError, located
from tieline_core.reading import Role


@dataclass(frozen=True)
class Found:
    """`fit` is `None` if the profile is the installer's word alone."""

    entry: Entry
    unit: int
    profile: str
    fit: Fit | None
    role: Role | None = None

    @property
    def roles(self) -> list[Role]:
        """Those that it can serve, of those that are wanted."""
        can = self.fit.roles if self.fit and self.fit.roles else load_profile(self.profile).roles
        return [self.entry.role] if self.entry.role else list(can)

    @property
    def is_inferred(self) -> bool:
        """Whether neither the device nor the command line named the profile."""
        return not self.entry.profile and self.fit is not None and self.fit.trust < Trust.DECLARED


def find_devices(entries: Sequence[Entry], questions: Questions, timeout_s: float) -> list[Found]:
    """A device about which a question stays open is left out.

    Raises `DeliveryError` for a device that cannot be reached, unless its profile was given.
    """
    print(f"Reading {len(entries)} device(s). Nothing is written to them.", flush=True)
    surveys = asyncio.run(_survey_all(entries, timeout_s))
    lost = [
        f"  {entry.label}: {found}"
        for entry in entries
        if isinstance(found := surveys[entry.label], DeviceError) and not entry.profile
    ]
    if lost:
        advice = "Mend that, or go on without reading a device: --set NAME.profile=PROFILE"
        raise DeliveryError("\n".join(["nothing was written:", *lost, advice]))
    chosen = [_choose_profile(entry, surveys[entry.label], questions) for entry in entries]
    devices = [device for device in chosen if device]
    for index, device in enumerate(devices):
        others = devices[:index] + devices[index + 1 :]
        role = _choose_role(device, others, questions, are_all_known=all(chosen))
        devices[index] = replace(device, role=role)
    return [device for device in devices if device.role]


def line_of(entry: Entry) -> str:
    """The same for devices that share a gateway or a serial port."""
    endpoint = entry.endpoint
    return os.path.realpath(endpoint.path) if isinstance(endpoint, SerialPort) else str(endpoint)


async def _survey_all(
    entries: Sequence[Entry], timeout_s: float
) -> dict[str, Survey | DeviceError]:
    """By label. Lines are surveyed side by side, and the devices on one line in turn."""
    lines = defaultdict(list)
    for entry in entries:
        lines[line_of(entry)].append(entry)
    surveys: dict[str, Survey | DeviceError] = {}

    async def in_turn(line: Sequence[Entry]) -> None:
        done: dict[object, Survey | DeviceError] = {}
        for entry in line:
            key = entry.address, entry.unit, entry.profile
            surveys[entry.label] = done[key] = done.get(key) or await _survey(entry, timeout_s)

    await asyncio.gather(*map(in_turn, lines.values()))
    return surveys


async def _survey(entry: Entry, timeout_s: float) -> Survey | DeviceError:
    usual = load_profile(entry.profile).unit if entry.profile else 1
    first, found = usual if entry.unit is None else entry.unit, Survey()
    units = sorted({first, *usual_units()}) if entry.unit is None else [first]
    try:
        found = await survey(entry.endpoint, units, timeout_s, entry.profile)
        if not found.answering:
            found = await survey(entry.endpoint, [first], timeout_s, entry.profile, patient=True)
    except DeviceError as error:
        return error
    if found.answering:
        return found
    tried = ", ".join(map(str, units))
    return DeviceError(
        f"no answer at {entry.endpoint} from unit {tried}; give the device's unit as ADDRESS#UNIT"
    )


def _choose_profile(
    entry: Entry, found: Survey | DeviceError, questions: Questions
) -> Found | None:
    found = found if isinstance(found, Survey) else Survey()
    fits = [
        fit
        for fit in found.fits
        if entry.profile in (None, fit.profile) and entry.role in (None, *fit.roles)
    ]
    units = sorted({fit.unit for fit in fits if fit.trust > Trust.PARTIAL or entry.profile})
    if entry.profile and not units:
        usual = load_profile(entry.profile).unit
        return Found(entry, usual if entry.unit is None else entry.unit, entry.profile, None)
    if (unit := _choose_unit(entry, units, found, questions)) is None:
        return None
    fits = [fit for fit in fits if fit.unit == unit]
    profile = entry.profile or _ask_profile(entry, unit, fits, found, questions)
    if profile is None:
        return None
    return Found(entry, unit, profile, next((f for f in fits if f.profile == profile), None))


def _choose_unit(entry: Entry, units: list[int], found: Survey, questions: Questions) -> int | None:
    units = units or sorted({fit.unit for fit in found.fits}) or found.answering
    if len(units) == 1:
        return units[0]
    products = {fit.unit: fit.product for fit in reversed(found.fits)}
    listed = ", ".join(f"{unit} ({products.get(unit, 'unknown')})" for unit in units)
    question = f"Which unit at {entry.endpoint} is {entry.label}: {listed}"
    return questions.ask(f"{entry.label}.unit", question, one_of(units))


def _ask_profile(
    entry: Entry, unit: int, fits: Sequence[Fit], found: Survey, questions: Questions
) -> str | None:
    if fits and fits[0].trust == Trust.DECLARED:
        return fits[0].profile
    where = f"The profile of {entry.label} (unit {unit} at {entry.endpoint})"
    best = [fit for fit in fits if fit.trust == fits[0].trust]
    default = suggested = None
    if not best:
        other = next((f for f in found.fits if f.unit == unit and f.trust >= Trust.LIKELY), None)
        seen = f'it looks like "{other.product}", which cannot be the {entry.role}' if other else ""
        question = f"{where}; {seen or 'no shipped one fits, so give a .toml file'}"
    elif best[0].trust == Trust.LIKELY:
        question, default = f'{where}, which answers like "{best[0].product}"', best[0].profile
    else:
        question = f"{where}; it may be {' or '.join(fit.profile for fit in fits)}"
        is_ahead = len(best) == 1 and best[0].trust == Trust.POSSIBLE
        suggested = best[0].profile if is_ahead else None
    key = f"{entry.label}.profile"
    return questions.ask(key, question, profile_named, default, suggested=suggested)


def _choose_role(
    device: Found, others: Sequence[Found], questions: Questions, *, are_all_known: bool
) -> Role | None:
    label = device.entry.label
    with located(field=f"{label}: the profile {device.profile}"):
        load_profile(device.profile).check_role(device.entry.role)
    taken = {other.role or other.entry.role for other in others} & set(SINGLE_ROLES)
    if not (roles := [role for role in device.roles if role not in taken]):
        raise InputError(f"another device is the {device.roles[0]} already", field=label)
    if len(device.roles) == 1:
        return roles[0]
    natures = [role for role in (device.fit.natures if device.fit else ()) if role in roles]
    if len(natures) == 1:
        return natures[0]
    # Every site has a tie meter, so the only device that could be it most likely is.
    has_rivals = any("tie" in other.roles and not other.role for other in others)
    is_tie = "tie" in roles and are_all_known and not has_rivals
    what = f"{device.fit.product}, " if device.fit else ""
    question = f"The role of {label} ({what}at {device.entry.endpoint}): {', '.join(roles)}"
    return questions.ask(f"{label}.role", question, one_of(roles), "tie" if is_tie else None)
