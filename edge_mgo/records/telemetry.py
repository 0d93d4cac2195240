"""Five-minute means of a site's readings: its history for forecasts and for the owner's page."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from edge_mgo.assets.plant import BREAKER, LOAD, TIE, Plant
from tieline_core.reading import Reading
from tieline_core.series import Seconds, Series, edges_of
from tieline_core.timegrid import TimeGrid

BUCKET_S = 300
REMEMBERED_S = 6 * 3600
"""How far back the means are kept in memory, to correct forecasts with."""
DUSK = 0.2
"""Of a renewable's rating."""
LOST_LINK = timedelta(hours=2)

POWER, SOC, AVAILABLE = "power_kw", "soc", "available_kw"
"""A renewable's `AVAILABLE` is its power while no cap hides what it could give."""
PRICES = "buy_per_mwh", "sell_per_mwh"
"""Of the tie: the balancing price with the fee, while there is one."""


class Sample(NamedTuple):
    start_s: int
    name: str
    quantity: str
    mean: float


def forecast_quantities(plant: Plant) -> dict[str, str]:
    """For the load and each renewable, the quantity that its forecast is about."""
    return {LOAD: POWER} | {unit.name: AVAILABLE for unit in plant.renewables}


def bucket_edges_s(day: TimeGrid) -> Seconds:
    start_s, end_s = edges_of(day)[[0, -1]]
    return np.append(np.arange(start_s, end_s, BUCKET_S), end_s)


def lasting(means: Series, cycle_s: float) -> Series:
    """A cycle that is longer than a bucket leaves some empty, and the last mean holds for them."""
    until_s = means.starts + math.ceil(cycle_s / BUCKET_S) * BUCKET_S
    return replace(means, ends=np.minimum(until_s, np.append(means.starts[1:], until_s[-1:])))


class Telemetry:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._suppliers = plant.roles().keys() - {LOAD, BREAKER}
        self._start_s = 0
        self._sums: defaultdict[tuple[str, str], float] = defaultdict(float)
        self._counts: Counter[tuple[str, str]] = Counter()
        self._recent = {key: deque[Sample]() for key in forecast_quantities(plant).items()}
        self._peak_kw: dict[str, float] = {}
        self._asleep_from: dict[str, datetime] = {}

    def take(
        self,
        at: datetime,
        readings: Mapping[str, Reading],
        held_down: Collection[str],
        silent: Collection[str],
    ) -> list[Sample]:
        """Add one cycle's readings, and return the means of a bucket that has ended."""
        start_s = int(at.timestamp()) // BUCKET_S * BUCKET_S
        done = self.close() if start_s != self._start_s else []
        self._start_s = start_s
        for recent in self._recent.values():
            while recent and recent[-1].start_s >= start_s:  # The clock has stepped back.
                recent.pop()
            while recent and recent[0].start_s < start_s - REMEMBERED_S:
                recent.popleft()
        asleep = self._asleep(at, readings, silent)
        for key, value in self._values(readings, held_down, asleep).items():
            self._sums[key] += value
            self._counts[key] += 1
        return done

    def take_price(self, price_per_mwh: float, fee_per_mwh: float) -> None:
        for quantity, fee in zip(PRICES, (fee_per_mwh, -fee_per_mwh), strict=True):
            self._sums[TIE, quantity] += price_per_mwh + fee
            self._counts[TIE, quantity] += 1

    def close(self) -> list[Sample]:
        done = [Sample(self._start_s, *key, self._sums[key] / n) for key, n in self._counts.items()]
        self._sums.clear()
        self._counts.clear()
        for sample in done:
            if (recent := self._recent.get((sample.name, sample.quantity))) is not None:
                recent.append(sample)
        return done

    def latest(self) -> dict[str, Series]:
        """The last hours of each quantity that is forecast, up to the latest cycle."""
        latest = {}
        for key, recent in self._recent.items():
            means = {sample.start_s: sample.mean for sample in recent}
            if key in self._counts:
                means[self._start_s] = self._sums[key] / self._counts[key]
            starts = np.array(list(means), dtype=np.int64)
            latest[key[0]] = Series(starts, starts + BUCKET_S, np.array(list(means.values())))
        return latest

    def _values(
        self, readings: Mapping[str, Reading], held_down: Collection[str], asleep: Collection[str]
    ) -> dict[tuple[str, str], float]:
        power = {name: r.power_kw for name, r in readings.items() if r.power_kw is not None}
        power |= dict.fromkeys(asleep, 0.0)
        if LOAD not in power and self._suppliers <= power.keys():
            load_kw = sum(power[name] for name in self._suppliers)
            if load_kw >= 0 or not asleep:
                power[LOAD] = load_kw
        values = {(name, POWER): kw for name, kw in power.items() if name != BREAKER}
        values |= {(name, SOC): r.soc for name, r in readings.items() if r.soc is not None}
        for name in (unit.name for unit in self._plant.renewables):
            if name in power and name not in held_down:
                values[name, AVAILABLE] = power[name]
        return values

    def _asleep(
        self, at: datetime, readings: Mapping[str, Reading], silent: Collection[str]
    ) -> list[str]:
        """Silent renewables that count as giving nothing, as many inverters do at night.

        One that fell silent at a good output has more likely lost its link, and is given a few
        hours. After that, counting it as nothing at least keeps the net load right.
        """
        for unit in self._plant.renewables:
            if unit.name in readings:
                kw = readings[unit.name].power_kw or 0.0
                peak_kw = self._peak_kw[unit.name] = max(self._peak_kw.get(unit.name, 0.0), kw)
                producing = kw > DUSK * (unit.rated_kw or peak_kw)
                self._asleep_from[unit.name] = at + LOST_LINK if producing else at
        renewables = (unit.name for unit in self._plant.renewables)
        return [n for n in renewables if n in silent and at >= self._asleep_from.get(n, at)]
