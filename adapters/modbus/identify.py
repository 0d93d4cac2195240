"""Finds which units answer at one address, and which profiles fit them. It only reads.

A SunSpec device says what it is. Any other is known only by which registers it answers for, and
by whether their values could be true, so each fit says how far it can be trusted.
"""

import asyncio
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum

from adapters.modbus.address import Endpoint
from adapters.modbus.connection import RECONNECT_PAUSE_S, SharedConnection, Unit
from adapters.modbus.errors import DeviceError, NoAnswerError
from adapters.modbus.plausibility import plausible
from adapters.modbus.points import HOLDING, Image
from adapters.modbus.polling import OptionalPoll, Poll
from adapters.modbus.profile import Profile, RegisterMap, load_profile, shipped_names
from adapters.modbus.sunspec.discovery import BASES, Discovery
from adapters.modbus.sunspec.hybrid import dc_inputs
from adapters.modbus.sunspec.maps import choose_map
from adapters.modbus.sunspec.models import COMMON, MARKER, METERS, Model
from adapters.modbus.wire import Wire
from tieline_core.reading import Reading, Role

SUNSPEC = "sunspec"
SUNSPEC_UNITS = 126, 200, 240
"""SMA's inverters, and the meters behind Fronius's."""
LARGEST_KW, LARGEST_KWH = 1e5, 1e10
FEWEST_TELLING_REGISTERS = 3


class Trust(IntEnum):
    PARTIAL = 0
    """Another profile explains these registers and more, or they are all blank."""
    POSSIBLE = 1
    LIKELY = 2
    """No other profile fits as well."""
    DECLARED = 3


@dataclass(frozen=True)
class Fit:
    """`roles` are all that it can serve, and `natures` those that it says it is made for."""

    unit: int
    profile: str
    trust: Trust
    roles: Sequence[Role]
    natures: Sequence[Role]
    product: str


@dataclass
class Survey:
    """The most trusted fits come first."""

    fits: list[Fit] = field(default_factory=list)
    answering: list[int] = field(default_factory=list)


def usual_units() -> dict[int, str | None]:
    """The units that devices are shipped with, each with the profile that is usual there."""
    units: dict[int, str | None] = {1: None, 2: None, **dict.fromkeys(SUNSPEC_UNITS, SUNSPEC)}
    for name in shipped_names():
        profile = load_profile(name)
        units.setdefault(profile.factory_unit or profile.unit, name)
    return dict(sorted(units.items()))


async def survey(
    endpoint: Endpoint,
    units: Collection[int],
    timeout_s: float,
    expected: str | None = None,
    *,
    patient: bool = False,
) -> Survey:
    """Tries the shipped profiles and `expected`. Raises `DeviceError` if it cannot connect.

    A unit that ignores the first request is taken to be absent. Some devices ignore every address
    that they lack, and `patient` finds those too, at the cost of a time-out for each profile.
    """
    (await Wire.open(endpoint, timeout_s)).close()
    found, usual = Survey(), usual_units()
    for number in units:
        await asyncio.sleep(RECONNECT_PAUSE_S)
        # Each unit has a new connection, since a shared one learns to skip a silent unit.
        unit = Unit(SharedConnection(endpoint), number, timeout_s)
        try:
            answers = await _answers(unit, load_profile(usual.get(number) or expected or SUNSPEC))
            fits = await _fits(unit, expected) if answers or patient else []
        finally:
            unit.connection.close()
        found.fits += fits
        found.answering += [number] if answers or fits else []
    await asyncio.sleep(RECONNECT_PAUSE_S)
    found.fits = sorted(_without_echoes(found.fits, units), key=lambda fit: -fit.trust)
    return found


def is_believable(reading: Reading, role: Role) -> bool:
    """Whether a reading has what its role needs, at sizes that a site could have."""
    if role == "breaker":
        return reading.breaker_closed is not None
    if reading.power_kw is None or (role == "battery" and reading.soc is None):
        return False
    counters = reading.import_kwh or 0, reading.export_kwh or 0
    return abs(reading.power_kw) < LARGEST_KW and all(0 <= kwh < LARGEST_KWH for kwh in counters)


async def _answers(unit: Unit, profile: Profile) -> bool:
    """A refusal is an answer too."""
    point = profile.map[0].read.required[0] if profile.map else None
    marker = range(BASES[0], BASES[0] + len(MARKER))
    try:
        await unit.read(*((point.function, point.span) if point else (HOLDING, marker)))
    except DeviceError as error:
        return not isinstance(error, NoAnswerError)
    return True


async def _fits(unit: Unit, expected: str | None) -> list[Fit]:
    declared = await _as_sunspec(unit)
    shipped = shipped_names()
    # A variant, whose name begins with another profile's, is for the owner to choose.
    names = [name for name in shipped if not any(name.startswith(f"{n}-") for n in shipped)]
    images: dict[str, Image] = {}
    roles: dict[str, list[Role]] = {}
    for name in dict.fromkeys(filter(None, [expected, *([] if declared else names)])):
        profile = load_profile(name)
        for register_map in profile.map:
            if image := await _believable_image(unit, profile, register_map):
                images[name] = {**images.get(name, {}), **image}
                roles[name] = [*roles.get(name, ()), *register_map.roles]
    return declared + [
        Fit(unit.id, name, _trust(name, images), served, [], load_profile(name).description)
        for name, served in roles.items()
    ]


async def _as_sunspec(unit: Unit) -> list[Fit]:
    discovery = Discovery(unit)
    for _ in BASES:  # After silence, it goes on from the next base.
        try:
            return [_declared(unit.id, await discovery.run())]
        except NoAnswerError:
            continue
        except DeviceError:
            break
    return []


def _declared(unit: int, models: Sequence[Model]) -> Fit:
    roles: list[Role] = []
    for role in load_profile(SUNSPEC).roles:
        with suppress(DeviceError):
            choose_map(models, role)
            roles.append(role)
    natures: list[Role] = []
    with suppress(DeviceError):
        natures += [role for role in choose_map(models, None).roles if role != "tie"]
    if natures == ["battery"] and dc_inputs(models).has_pv:
        natures.append("renewable")
    if natures and any(model.id in METERS for model in models):
        natures.append("tie")
    common = next((model for model in models if model.id == COMMON), None)
    product = f"{common.text('Mn')} {common.text('Md')}" if common else ""
    # The device chose this text, and must not steer a terminal with it.
    product = "".join(filter(str.isprintable, product)).strip() or "SunSpec device"
    return Fit(unit, SUNSPEC, Trust.DECLARED, roles, natures, product)


async def _believable_image(unit: Unit, profile: Profile, register_map: RegisterMap) -> Image:
    """The map's registers that answer. Empty if a needed one does not, or cannot be true."""
    read, role = register_map.read, register_map.roles[0]
    engine = register_map.engine.points if register_map.engine else []
    others = [*read.optional, *read.nameplate, *engine, *register_map.write]
    try:
        image = await Poll(unit, profile, read.required).read()
        image = {**await OptionalPoll(unit, profile, others).read(), **image}
        reading = plausible(read.decode(image, image), role, None)
    except DeviceError:
        return {}
    flags = filter(None, (read.tripped, read.breaker_closed))
    switches = [flag for flag in flags if (flag.bit, flag.true_when, flag.above) == (None,) * 3]
    are_switches = all(flag.raw(image) in (0, 1, None) for flag in switches)
    return image if are_switches and is_believable(reading, role) else {}


def _trust(name: str, images: dict[str, Image]) -> Trust:
    def is_outdone(image: Image) -> bool:
        return any(set(image) < set(other) for other in images.values())

    image = images[name]
    if is_outdone(image):
        return Trust.PARTIAL
    is_alone = all(is_outdone(other) for rival, other in images.items() if rival != name)
    if is_alone and len(image) >= FEWEST_TELLING_REGISTERS:
        return Trust.LIKELY
    return Trust.POSSIBLE if set(image.values()) - {0, 0xFFFF} else Trust.PARTIAL


def _without_echoes(fits: list[Fit], units: Collection[int]) -> list[Fit]:
    """Many Modbus TCP devices answer as any unit. Such a device keeps its profile's own."""
    echoed = {
        name
        for name in {fit.profile for fit in fits}
        if len(units) > 2 and {fit.unit for fit in fits if fit.profile == name} == set(units)
    }
    own = {name: load_profile(name).unit for name in echoed}
    kept = {name: unit if unit in units else min(units) for name, unit in own.items()}
    return [fit for fit in fits if fit.unit == kept.get(fit.profile, fit.unit)]
