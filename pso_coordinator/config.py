"""The coordinator's config file."""

from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from adapters.alarms.settings import NotifySettings
from adapters.host.clock import SimulationSettings
from adapters.host.monitor import MonitorSettings
from adapters.host.service import state_folder
from adapters.modbus.settings import DeviceSettings
from adapters.mqtt import BrokerSettings
from adapters.tomlfile import load_toml
from adapters.web.settings import PageSettings
from pso_coordinator.market.clearing import ClearingSettings
from pso_coordinator.market.rounds import Deadlines
from tieline_core.market import LARGEST_KW
from tieline_core.rules import MarketRules
from tieline_core.settings import Fraction, LocalPath, Name, NonNegative, Positive, Table
from tieline_core.tariff import Price
from tieline_core.timegrid import Calendar, TimeGrid

LATEST_OPENING = timedelta(hours=1)
"""A market opens at least this long before its horizon, with fallback prices if necessary."""
SHARES_WITHIN = 0.011
"""Three sites may each be given 0.33."""


class Timetable(Table):
    opens_at: Annotated[time, Field(strict=False)] = time(14)
    """Local time, on the day before."""
    wait_for_prices_minutes: NonNegative = 240.0
    retry_minutes: Positive = 5.0
    reclear_minutes: Annotated[float, Field(ge=5, le=1440)] = 60.0


class CoordinatorConfig(Table):
    sites: list[Name] = Field(default_factory=list)
    """The roster. Its order fixes each site's scenario column."""
    tie_limits_kw: dict[Name, Annotated[NonNegative, Field(le=LARGEST_KW)]] = Field(
        default_factory=dict
    )
    """A site that is not listed is taken at its word."""
    horizon: Calendar = Field(default_factory=Calendar)
    market: MarketRules
    shares: dict[Name, Fraction] = Field(default_factory=dict)
    """Of the shared connection. The sites that are not listed divide the rest by tie limits."""
    meter: DeviceSettings | None = None
    """At the shared connection. It reads import as positive."""
    unmetered_kw: NonNegative = 0.0
    """The most that `meter` may see, on average, of loads or plant that belong to no member."""
    actual_buy_per_mwh: Price | None = None
    """The grid's price as it is revised during the day. The real-time signal uses it."""
    timetable: Timetable = Field(default_factory=Timetable)
    clearing: ClearingSettings = Field(default_factory=ClearingSettings)
    deadlines: Deadlines = Field(default_factory=Deadlines)
    broker: BrokerSettings = Field(default_factory=BrokerSettings)
    page: PageSettings = Field(default_factory=PageSettings)
    monitor: MonitorSettings = Field(default_factory=MonitorSettings)
    notify: NotifySettings | None = None
    state_dir: LocalPath | None = None
    simulation: SimulationSettings | None = None

    @field_validator("sites")
    @classmethod
    def _names_are_distinct(cls, sites: list[str]) -> list[str]:
        if twice := [site for site in sites if sites.count(site) > 1]:
            raise ValueError(f"{twice[0]!r} is listed twice")
        return sites

    @model_validator(mode="after")
    def _tables_fit_the_roster(self) -> Self:
        for key, table in (("shares", self.shares), ("tie_limits_kw", self.tie_limits_kw)):
            for site in sorted(table.keys() - set(self.sites)):
                raise ValueError(f"{key}: {site!r} is not one of the sites")
        total, has_all = sum(self.shares.values()), len(self.shares) == len(self.sites)
        if total > 1 + SHARES_WITHIN or (self.shares and has_all and total < 1 - SHARES_WITHIN):
            raise ValueError(f"shares: they add up to {total:g}, and must add up to 1")
        return self

    def opening_of(self, day: TimeGrid) -> datetime:
        """When the market for `day` opens. It is in UTC, so a clock change cannot repeat it."""
        day_before = self.horizon.day_at(day.start - timedelta(seconds=1))
        zone = ZoneInfo(self.horizon.timezone)
        opening = datetime.combine(day_before.day, self.timetable.opens_at, zone).astimezone(UTC)
        return max(min(opening, day.start - LATEST_OPENING), day_before.start)

    def fallback_time_of(self, day: TimeGrid) -> datetime:
        """When the wait for late prices ends."""
        wait = timedelta(minutes=min(self.timetable.wait_for_prices_minutes, 24 * 60))
        return min(self.opening_of(day) + wait, day.start - LATEST_OPENING)


def load_coordinator(path: Path) -> tuple[CoordinatorConfig, Path]:
    """The config and its state folder. Raises `InputError`."""
    config = load_toml(path, CoordinatorConfig)
    return config, state_folder(config.state_dir, path, "pso-coordinator")
