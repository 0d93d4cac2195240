"""The machines behind the registers. They do as they are told, even where that breaks a limit.

Nothing here shares code with the controller, so the plant is a fair judge of it.
"""

import math
from dataclasses import dataclass, field

from edge_mgo.plant import Battery, Generator
from tieline_core.reading import Reading

GENERATOR_SLEW_S = 20.0
"""From nothing to full power. Inverters and loads move at once."""


@dataclass
class Machine:
    """`power_kw` is supplied to the site. Set `stuck` or `tripped` to stage a fault."""

    power_kw: float = 0.0
    setpoint_kw: float | None = None
    stuck: bool = False
    tripped: bool = False
    _revert_in_s: float = math.inf

    @property
    def commanded(self) -> bool:
        return self.setpoint_kw is not None

    @property
    def in_control(self) -> bool:
        return self.commanded and not (self.stuck or self.tripped)

    def order(self, power_kw: float | None, revert_s: float | None) -> None:
        self.setpoint_kw, self._revert_in_s = power_kw, revert_s or math.inf

    def reading(self) -> Reading:
        return Reading(self.power_kw, tripped=self.tripped)

    def run(self, seconds: float) -> float:
        """Let time pass, and return the mean power over it."""
        before_kw = self.power_kw
        if self.tripped:
            before_kw = self.power_kw = 0.0
        elif not self.stuck:
            self.power_kw = self._moved(seconds)
        self._revert_in_s -= seconds
        if self._revert_in_s <= 0:
            self.order(None, None)
        return self._mean_kw(before_kw, seconds)

    def _moved(self, seconds: float) -> float:
        return self.setpoint_kw or 0.0

    def _mean_kw(self, before_kw: float, seconds: float) -> float:
        return self.power_kw


@dataclass(kw_only=True)
class Engine(Machine):
    unit: Generator

    def _moved(self, seconds: float) -> float:
        most_kw = self.unit.max_kw * seconds / GENERATOR_SLEW_S
        return self.power_kw + min(
            max((self.setpoint_kw or 0.0) - self.power_kw, -most_kw), most_kw
        )

    def _mean_kw(self, before_kw: float, seconds: float) -> float:
        change_kw = self.power_kw - before_kw
        slewing_s = abs(change_kw) / (self.unit.max_kw or 1.0) * GENERATOR_SLEW_S
        return self.power_kw - change_kw * slewing_s / seconds / 2


@dataclass(kw_only=True)
class Storage(Machine):
    unit: Battery
    soc: float

    def reading(self) -> Reading:
        return Reading(self.power_kw, soc=self.soc, tripped=self.tripped)

    def possible_kw(self, power_kw: float, seconds: float) -> float:
        """The cells stop at empty and full, whatever the order."""
        unit, kw_per_soc = self.unit, self.unit.capacity_kwh * 3600 / seconds
        most_kw = self.soc * kw_per_soc * unit.discharge_efficiency
        return min(max(power_kw, (self.soc - 1) * kw_per_soc / unit.charge_efficiency), most_kw)

    def deliver(self, power_kw: float, seconds: float) -> None:
        unit, kwh = self.unit, power_kw * seconds / 3600
        drawn_kwh = kwh / unit.discharge_efficiency if kwh > 0 else kwh * unit.charge_efficiency
        self.soc = min(max(self.soc - drawn_kwh / unit.capacity_kwh, 0.0), 1.0)

    def _mean_kw(self, before_kw: float, seconds: float) -> float:
        self.power_kw = self.possible_kw(self.power_kw, seconds)
        return self.power_kw


@dataclass
class Harvester(Machine):
    """PV or wind: all that is available, up to its cap."""

    available_kw: float = 0.0

    def expose(self, available_kw: float) -> None:
        self.available_kw = available_kw
        self.power_kw = 0.0 if self.tripped else self._moved(0.0)

    def run(self, seconds: float) -> float:
        mean_kw = super().run(seconds)
        return self.available_kw if self.stuck else mean_kw

    def _moved(self, seconds: float) -> float:
        capped = self.setpoint_kw is not None and not self.stuck
        return min(self.available_kw, self.setpoint_kw or 0.0) if capped else self.available_kw


@dataclass
class EnergyMeter(Machine):
    """For the load and the tie. It takes no orders."""

    breaker_closed: bool = True
    counters_kwh: list[float] = field(default_factory=lambda: [0.0, 0.0])

    def reading(self) -> Reading:
        imported, exported = self.counters_kwh
        return Reading(self.power_kw, None, imported, exported, breaker_closed=self.breaker_closed)

    def count(self, mean_kw: float, seconds: float) -> None:
        self.counters_kwh[1 if mean_kw < 0 else 0] += abs(mean_kw) * seconds / 3600
