"""Five-minute means of a site's readings: its history for forecasts and for the owner's page."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from edge_mgo.control.levers import is_capped
from edge_mgo.control.track import Setpoints
from edge_mgo.plant import BREAKER, LOAD, Plant
from tieline_core.reading import Reading

BUCKET_S = 300

POWER, SOC, AVAILABLE = "power_kw", "soc", "available_kw"
"""A renewable's `AVAILABLE` is its power while no cap hides what it could give."""


class Sample(NamedTuple):
    start_s: int
    name: str
    quantity: str
    mean: float


class Telemetry:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._suppliers = plant.roles().keys() - {LOAD, BREAKER}
        self._start_s = 0
        self._sums: defaultdict[tuple[str, str], float] = defaultdict(float)
        self._counts: Counter[tuple[str, str]] = Counter()

    def take(self, at: datetime, readings: Mapping[str, Reading], caps: Setpoints) -> list[Sample]:
        """Add one cycle's readings, and return the means of a bucket that has ended."""
        start_s = int(at.timestamp()) // BUCKET_S * BUCKET_S
        done = self.close() if start_s != self._start_s else []
        self._start_s = start_s
        for key, value in self._values(readings, caps).items():
            self._sums[key] += value
            self._counts[key] += 1
        return done

    def close(self) -> list[Sample]:
        done = [Sample(self._start_s, *key, self._sums[key] / n) for key, n in self._counts.items()]
        self._sums.clear()
        self._counts.clear()
        return done

    def _values(
        self, readings: Mapping[str, Reading], caps: Setpoints
    ) -> dict[tuple[str, str], float]:
        power = {name: r.power_kw for name, r in readings.items() if r.power_kw is not None}
        if LOAD not in power and self._suppliers <= power.keys():
            power[LOAD] = sum(power[name] for name in self._suppliers)
        values = {(name, POWER): kw for name, kw in power.items() if name != BREAKER}
        values |= {(name, SOC): r.soc for name, r in readings.items() if r.soc is not None}
        for name in (unit.name for unit in self._plant.renewables):
            if name in power and not is_capped(power[name], caps.get(name)):
                values[name, AVAILABLE] = power[name]
        return values
