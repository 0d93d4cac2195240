"""A stand-in machine, and a device wired to its simulated registers."""

from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace

from adapters.modbus.device import DeviceSpec, open_devices
from adapters.modbus.settings import DeviceSettings
from tieline_core.reading import Reading
from tieline_lab.simulator.servers import Served, serve


@dataclass
class Dummy:
    """Shows whatever `now` holds, and notes its orders."""

    now: Reading = field(default_factory=lambda: Reading(power_kw=1.0, soc=0.5))
    orders: list = field(default_factory=list)
    commanded: bool = False

    def reading(self):
        return self.now

    def order(self, power_kw, revert_s):
        self.orders.append((power_kw, revert_s))
        self.commanded = power_kw is not None

    def show(self, **values):
        self.now = replace(self.now, **values)


def spec(address, profile, role, rated_kw=None, **settings):
    settings.setdefault("timeout_s", 10.0)
    return DeviceSpec(DeviceSettings(address=address, profile=profile, **settings), role, rated_kw)


@asynccontextmanager
async def connected(*arguments, **settings):
    async with open_devices({"it": spec(*arguments, **settings)}) as devices:
        yield devices["it"]


@asynccontextmanager
async def wired(profile, role, rated_kw=50.0, models=(), tie=None, **settings):
    """The client's device, its simulated other end, and the server between them."""
    served = Served(1, profile, role, rated_kw, Dummy(), tie=tie, models=models)
    async with (
        serve([served]) as server,
        connected(server.address, profile, role, rated_kw, unit=1, **settings) as device,
    ):
        yield device, served, server
