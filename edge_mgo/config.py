"""A site's config file: the plant tables of a case, and how to reach devices and the broker."""

from functools import cached_property
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from adapters.alarms.settings import NotifySettings
from adapters.host.clock import SimulationSettings
from adapters.host.monitor import MonitorSettings
from adapters.host.service import state_folder
from adapters.modbus.device import DeviceSpec
from adapters.modbus.settings import DeviceSettings
from adapters.mqtt import BrokerSettings
from adapters.tomlfile import load_toml
from adapters.web.settings import PageSettings
from edge_mgo.assets.plant import BREAKER, LOAD, Load, Plant
from edge_mgo.control.settings import Control
from tieline_core.rules import MarketRules
from tieline_core.settings import LocalPath
from tieline_core.timegrid import Calendar


class OwnerPageSettings(PageSettings):
    allow_overrides: bool = False

    @model_validator(mode="after")
    def _steering_needs_a_login(self) -> Self:
        if self.allow_overrides and not self.token_file:
            raise ValueError("allow_overrides needs a token_file to log in with")
        return self


class SiteConfig(Plant):
    """With no `[broker]` the site runs alone; with no `[load]` it forecasts its own."""

    load: Load = Field(default_factory=Load)
    horizon: Calendar = Field(default_factory=Calendar)
    market: MarketRules | None = None
    devices: dict[str, DeviceSettings]
    broker: BrokerSettings | None = None
    control: Control = Field(default_factory=Control)
    monitor: MonitorSettings = Field(default_factory=MonitorSettings)
    page: OwnerPageSettings | None = None
    notify: NotifySettings | None = None
    state_dir: LocalPath | None = None
    simulation: SimulationSettings | None = None

    @model_validator(mode="after")
    def _every_asset_has_a_device(self) -> Self:
        roles = self.roles()
        for name, device in self.devices.items():
            if name not in roles:
                raise ValueError(f"devices.{name}: is none of the site's {', '.join(roles)}")
            if device.revert_s < 2 * self.control.cycle_s:
                raise ValueError(f"devices.{name}.revert_s: must be two control cycles or more")
        for name in roles.keys() - self.devices.keys() - {LOAD, BREAKER}:
            raise ValueError(f"devices.{name}: is required, with an address and a profile")
        return self

    @cached_property
    def plant(self) -> Plant:
        """The plant tables alone."""
        return Plant(**{name: getattr(self, name) for name in Plant.model_fields})

    def device_specs(self) -> dict[str, DeviceSpec]:
        roles = self.roles()
        return {name: DeviceSpec(each, *roles[name]) for name, each in self.devices.items()}


def load_site(path: Path) -> tuple[SiteConfig, Path]:
    """The config and its state folder. Raises `InputError`."""
    config = load_toml(path, SiteConfig)
    return config, state_folder(config.state_dir, path, "edge-mgo")
