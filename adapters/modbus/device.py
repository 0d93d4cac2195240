"""A piece of plant as the controller sees it: read it, command it, release it."""

import math
import os
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace

from adapters.modbus.address import SerialPort, parse_address
from adapters.modbus.errors import DeviceError
from adapters.modbus.link import Link, Unit
from adapters.modbus.polling import Poll
from adapters.modbus.profile import RegisterMap, load_profile
from adapters.modbus.settings import DeviceSettings
from adapters.modbus.steering import Command, Steering
from adapters.modbus.sunspec.discovery import Discovery
from adapters.modbus.sunspec.maps import choose_map
from adapters.modbus.sunspec.models import Model
from tieline_core.errors import InputError, located
from tieline_core.reading import Reading, Role

__all__ = ["Device", "DeviceError", "DeviceSpec", "open_devices"]

STEERED_ROLES = ("generator", "battery", "renewable", "flexible_load")


@dataclass(frozen=True)
class DeviceSpec:
    """With no `role` the device is read for what it appears to be, and takes no commands."""

    settings: DeviceSettings
    role: Role | None
    rated_kw: float | None = None


class Device:
    """`register_map` is `None`, and `models` empty, until a SunSpec device has been reached."""

    def __init__(self, spec: DeviceSpec, link: Link) -> None:
        self.spec = spec
        self.profile = load_profile(spec.settings.profile)
        with located(field="profile"):
            self.profile.check_role(spec.role)
        unit = self.profile.unit if spec.settings.unit is None else spec.settings.unit
        self.unit = Unit(link, unit, spec.settings.timeout_s)
        self.register_map: RegisterMap | None = None
        self.models: list[Model] = []
        self._discovery = Discovery(self.unit) if self.profile.discover else None
        self._in_doubt = False
        self._asleep = False
        self._released = False
        self._last_kw: float | None = None
        if register_map := self.profile.map_for(spec.role):
            self._adopt(register_map)

    @property
    def steerable(self) -> bool | None:
        if self.register_map is None:
            return None
        return bool(self.register_map.write) and self.spec.role in STEERED_ROLES

    @property
    def reverts(self) -> bool | None:
        """Whether the device drops a command by itself when it is not renewed."""
        return self.register_map.reverts if self.register_map else None

    async def read(self) -> Reading:
        """Raises `DeviceError`, also for a reading that cannot be true."""
        async with self._mapped() as register_map:
            image = await self._poll.read()
            if any(header.raw(image) != id_ for header, id_ in self._headers):
                raise DeviceError("the device has rearranged its SunSpec models")
        reading = register_map.read.decode(image)
        awake = register_map.read.awake
        asleep = self.spec.role == "renewable" and awake is not None and not awake.state(image)
        if reading.power_kw is None and asleep:
            reading = replace(reading, power_kw=0.0)
        if self._asleep and not asleep and not self.steerable:
            self._in_doubt = True  # It may have hidden its controls for the night.
        self._asleep = asleep
        if self.spec.settings.invert:
            reading = _inverted(reading)
        return _plausible(reading, self.spec)

    async def command(self, power_kw: float | None, *, tie_kw: float | None = None) -> None:
        """Set the power, in the sign of `Reading`, or a renewable's cap. `None` releases.

        Call it every cycle, since each call restarts the revert timer. `tie_kw` is the tie flow
        expected once every setpoint is met, for devices that act on that. Raises `DeviceError`.
        """
        if power_kw is None:
            if not self._released:
                await self.release()
            return
        if not math.isfinite(power_kw):
            raise DeviceError(f"{power_kw} is not a setpoint")
        async with self._mapped() as register_map:
            if not self.steerable:
                raise DeviceError("the device has no power setpoint; it can only be monitored")
            power_kw = self._settled(power_kw, register_map)
            if tie_kw is None and register_map.acts_at_tie:
                tie_kw = await self._tie_kw_at(power_kw)
            self._released = False
            await self._steering.command(Command(power_kw, tie_kw, self.spec.settings.revert_s))
            self._last_kw = power_kw

    async def release(self) -> None:
        """Hand control back to the device, whoever took it. Raises `DeviceError`."""
        async with self._mapped():
            if self.steerable:
                await self._steering.release()
        self._released, self._last_kw = True, None

    @asynccontextmanager
    async def _mapped(self) -> AsyncIterator[RegisterMap]:
        """A SunSpec device is surveyed again after a failure: it may have been updated."""
        if self._discovery and (self.register_map is None or self._in_doubt):
            self.models = await self._discovery.run()
            spec = self.spec
            self._adopt(choose_map(self.models, spec.role, spec.rated_kw, spec.settings.models))
        assert self.register_map
        try:
            yield self.register_map
        except DeviceError:
            self._in_doubt = True
            raise

    def _adopt(self, register_map: RegisterMap) -> None:
        read = register_map.read
        used = [model for model in self.models if any(map(model.contains, read.points))]
        self._headers = [(model.header, model.id) for model in used]
        points = [*(header for header, _ in self._headers), *read.points]
        self._poll = Poll(self.unit, self.profile, points, optional=read.counters)
        if self.register_map is None or self.register_map.write != register_map.write:
            self._steering = Steering(self.unit, self.profile, register_map.write)
        self.register_map, self._in_doubt = register_map, False

    def _settled(self, power_kw: float, register_map: RegisterMap) -> float:
        """The setpoint to send: a cap within the device's range, and steady within the deadband."""
        if self.spec.role == "renewable":
            limits_kw = [write.limit_kw for write in register_map.write if write.limit_kw]
            power_kw = min([max(power_kw, 0.0), *limits_kw])
        if self._last_kw is not None and power_kw * self._last_kw > 0:
            near = abs(power_kw - self._last_kw) < self.spec.settings.deadband_kw
            return self._last_kw if near else power_kw
        return power_kw

    async def _tie_kw_at(self, power_kw: float) -> float | None:
        """By the device's own grid meter, the tie flow that would go with `power_kw`."""
        if (tie := self.profile.map_for("tie")) is None:
            return None
        image = await Poll(self.unit, self.profile, tie.read.points, tie.read.counters).read()
        tie_kw, own_kw = tie.read.decode(image).power_kw, (await self.read()).power_kw
        return None if tie_kw is None or own_kw is None else tie_kw + own_kw - power_kw


def _inverted(reading: Reading) -> Reading:
    return replace(
        reading,
        power_kw=None if reading.power_kw is None else 0.0 - reading.power_kw,
        import_kwh=reading.export_kwh,
        export_kwh=reading.import_kwh,
    )


def _plausible(reading: Reading, spec: DeviceSpec) -> Reading:
    # A tie or a load can truly run far over its rating, and that must be seen.
    times = 2 if spec.role in STEERED_ROLES else 10
    if spec.rated_kw and abs(reading.power_kw or 0) > times * spec.rated_kw:
        raise DeviceError(
            f"reads {reading.power_kw:g} kW, far beyond its rating of {spec.rated_kw:g} kW; "
            "check the profile's scale and word order"
        )
    if reading.soc is None or 0 <= reading.soc <= 1:
        return reading
    if not -0.02 <= reading.soc <= 1.02:
        raise DeviceError(f"reads a charge of {100 * reading.soc:g} %; check the profile's scale")
    return replace(reading, soc=min(max(reading.soc, 0.0), 1.0))


@asynccontextmanager
async def open_devices(specs: Mapping[str, DeviceSpec]) -> AsyncIterator[dict[str, Device]]:
    """Devices at one address share one connection, which opens at the first request.

    Raises `InputError`, naming the field from `devices` down. Leaving releases nothing.
    """
    links: dict[str, Link] = {}
    devices = {}
    for name, spec in specs.items():
        endpoint = parse_address(spec.settings.address)
        key = os.path.realpath(endpoint.path) if isinstance(endpoint, SerialPort) else str(endpoint)
        link = links.setdefault(key, Link(endpoint))
        with located(field=f"devices.{name}"):
            if isinstance(endpoint, SerialPort) and isinstance(link.endpoint, SerialPort):
                endpoint = replace(endpoint, path=link.endpoint.path)
            if endpoint != link.endpoint:
                cause = f"another device uses {endpoint} with other framing or line settings"
                raise InputError(cause, field="address")
            devices[name] = Device(spec, link)
    try:
        yield devices
    finally:
        for link in links.values():
            link.close()
