"""Sound plant under changing weather, with every alarm that its sites raise.

The sites are new. They are given no forecast, and learn from their own telemetry.
"""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from adapters.tomlfile import validate
from edge_mgo.assets.plant import Plant
from edge_mgo.control.settings import Control
from edge_mgo.planning.rolling.outline import Compilations
from edge_mgo.planning.task_planner import planner_for
from edge_mgo.status import conditions
from pso_coordinator.config import CoordinatorConfig
from pso_coordinator.status import conditions as room_conditions
from tieline_core.timekeeping import Now
from tieline_lab.inmemory.community import InMemoryCommunity
from tieline_lab.inmemory.network import Network
from tieline_lab.simulator.site import SimulatedSite

START = datetime(2025, 6, 2, 11, 45, tzinfo=UTC)
"""A quarter of an hour before the market opens."""
RULES = "awarded", "metered", "alone"
BUY_PER_MWH = [160.0] * 6 + [240.0] * 4 + [140.0] * 7 + [330.0] * 4 + [190.0] * 3
DAYS = (0.4, 0.6), (1.0, 1.4), (0.15, 0.3)
"""How sunny each is, and how busy."""
FARM = {
    "name": "farm",
    "tie_limit_kw": 220.0,
    "load": {},
    "renewables": [{"name": "pv", "rated_kw": 300.0, "curtailable": True}],
    "batteries": [{"capacity_kwh": 300.0, "charge_kw": 100.0, "discharge_kw": 100.0}],
}
MILL = {
    "name": "mill",
    "tie_limit_kw": 300.0,
    "load": {},
    "generators": [{"max_kw": 150.0, "cost_per_mwh": 260.0, "ramp_up_kw_per_h": 100.0}],
    "flexible_load": {"raise_kw": 30.0, "lower_kw": 30.0, "shed_kwh": 30.0},
}


def made_up_weather(at):
    """By site. Days differ far more than a new site's bands allow for."""
    hour, (cloud, busy) = at.hour + at.minute / 60, DAYS[(at - START).days % len(DAYS)]
    noise = np.random.default_rng(int(at.timestamp())).uniform(0.85, 1.15, 3)
    sun = max(np.sin((hour - 5) / 14 * np.pi), 0.0)
    return {
        "farm": {
            "load": (50 + 30 * (17 <= hour < 22)) * noise[0],
            "pv": 250 * sun * cloud * noise[1],
        },
        "mill": {"load": (60 + 130 * busy * (7 <= hour < 18)) * noise[2]},
    }


class Healthy(InMemoryCommunity):
    def __init__(
        self,
        rule,
        plants=(FARM, MILL),
        weather=made_up_weather,
        *,
        cycle_s=900.0,
        every_minutes=240.0,
    ):
        self.plants = {p["name"]: SimulatedSite(validate(p, Plant, Path("site"))) for p in plants}
        market = {"buy_per_mwh": BUY_PER_MWH, "sell_per_mwh": 60.0, "fee_per_mwh": 5.0}
        market |= {"currency": "EUR", "settlement": "awarded" if rule == "alone" else rule}
        room = {"sites": [*self.plants], "market": market}
        room["timetable"] = {
            "opens_at": "12:00",
            "retry_minutes": every_minutes,
            "reclear_minutes": every_minutes,
        }
        self.room = validate(room, CoordinatorConfig, Path("room"))
        self.weather, self.cycle_s = weather, cycle_s
        self.alarms = defaultdict(list)
        """By site and key, the time and text of each cycle in which it was raised."""
        self.beyond_band = 0
        self._compilations = defaultdict(lambda: Compilations("piqp"))
        super().__init__(
            self.room,
            list(self.plants.values()),
            Control(cycle_s=cycle_s, replan_minutes=every_minutes),
            self,
            Network(as_json=False),
            Now(START, 0.0),
            trading=rule != "alone",
        )

    def terms(self, request):
        buy = np.array(BUY_PER_MWH)
        return self.room.market.terms(request.horizon, buy, np.full_like(buy, 60.0))

    def planner(self, inputs):
        pasts = self.site_stores[inputs.plant.name].pasts(inputs.plant, inputs.task.at)
        return planner_for(inputs, pasts, self._compilations[inputs.plant.name])

    def run(self, hours):
        for _ in range(round(3600 * hours / self.cycle_s)):
            at, weather = self.now.wall, self.weather(self.now.wall)
            for name, plant in self.plants.items():
                plant.expose({key: float(kw) for key, kw in weather[name].items()})
            for name, setpoints in self.cycle().items():
                for asset, kw in setpoints.items():
                    self.plants[name].machines[asset].order(kw, None)
                self.plants[name].run(at, self.cycle_s)
                self._note_alarms(name)
            self.now = Now(
                at + timedelta(seconds=self.cycle_s), self.now.monotonic_s + self.cycle_s
            )
        return self

    def room_alarms(self):
        found = room_conditions(self.coordinator, self.now, listened_long_enough=False)
        return {key: text for key, text in found.items() if text}

    def _note_alarms(self, name):
        site = self.sites[name]
        self.beyond_band += abs(site.controller.decision.level or 0.0) > 1.05
        for key, text in conditions(site, self.now, {}).items():
            if text:
                self.alarms[name, key].append((self.now.wall, text))
