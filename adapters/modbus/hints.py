"""What to try when a device answers wrongly, or not at all. It only reads."""

import asyncio
from collections.abc import Collection, Sequence
from contextlib import suppress

from adapters.modbus.address import Socket
from adapters.modbus.connection import RECONNECT_PAUSE_S
from adapters.modbus.device import Device
from adapters.modbus.errors import DeviceError, NoAnswerError
from adapters.modbus.identify import Fit, Trust, survey, usual_units
from adapters.modbus.sunspec.discovery import BASES
from tieline_core.reading import Reading, Role

LONGEST_TIMEOUT_S = 0.5
"""Most of the units that are tried are absent, and each of those costs a time-out."""
MOST_SUGGESTIONS = 3


async def read_once(device: Device) -> Reading:
    """A SunSpec device that ignores wrong addresses needs a try for each base."""
    for _ in BASES[1:] if device.profile.discover else ():
        with suppress(NoAnswerError):
            return await device.read()
    return await device.read()


async def hint_for(device: Device, taken_units: Collection[int] = ()) -> str | None:
    """A clause that names the unit or profile to try. `None` if those two are not the trouble.

    It asks the device's own address alone, and leaves out the `taken_units` of other devices
    there. Absent units make it take about five seconds, in which nothing else may use the address.
    """
    settings, role, own = device.spec.settings, device.spec.role, device.unit.id
    endpoint, timeout_s = (
        device.unit.connection.endpoint,
        min(settings.timeout_s, LONGEST_TIMEOUT_S),
    )
    others = [unit for unit in usual_units() if unit != own and unit not in taken_units]
    device.unit.connection.close()  # A serial port, like some gateways, takes only one client.
    await asyncio.sleep(RECONNECT_PAUSE_S)
    try:
        here = await survey(endpoint, [own], timeout_s, settings.profile)
        if any(fit.profile == settings.profile for fit in _serving(here.fits, role)):
            return None
        if suggestion := _suggestion(_serving(here.fits, role)):
            return suggestion
        around = await survey(endpoint, others, timeout_s, settings.profile)
    except DeviceError:
        return None
    if suggestion := _suggestion(_serving(around.fits, role)):
        return suggestion
    if here.fits and here.fits[0].trust >= Trust.LIKELY and here.fits[0].roles:
        fit = here.fits[0]
        return f"{_finding(fit)}, which can serve only as {', '.join(fit.roles)}"
    if here.answering:
        return f"unit {own} answers, but fits no shipped profile; see docs/devices.md"
    if around.answering:
        return f"unit {around.answering[0]} answers there, but fits no shipped profile in this role"
    is_tcp = isinstance(endpoint, Socket) and not endpoint.rtu
    causes = "that Modbus is switched on" if is_tcp else "the wiring, baud rate and parity"
    tried = ", ".join(map(str, others))
    return f"units {tried} are silent too; check the device's unit, and {causes}"


def _serving(fits: Sequence[Fit], role: Role | None) -> list[Fit]:
    return [fit for fit in fits if role is None or role in fit.roles]


def _suggestion(fits: Sequence[Fit]) -> str | None:
    best = [fit for fit in fits if fit.trust >= min(fits[0].trust, Trust.LIKELY)]
    if not best or best[0].trust == Trust.PARTIAL:
        return None
    return "; or ".join(
        f"{_finding(fit)}, so try unit {fit.unit} with the profile {fit.profile}"
        for fit in best[:MOST_SUGGESTIONS]
    )


def _finding(fit: Fit) -> str:
    verb = "says that it is" if fit.trust == Trust.DECLARED else "answers like"
    return f'unit {fit.unit} {verb} "{fit.product}"'
