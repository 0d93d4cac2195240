"""Keeps track of which assets can be used, and for how much, and turns setpoints into orders."""

import math
from collections.abc import Collection, Mapping

from edge_mgo.assets.asset import Range
from edge_mgo.assets.plant import Plant
from edge_mgo.control.meters.evidence import Finding
from edge_mgo.control.settings import Control
from edge_mgo.control.state import ControlState, Setpoints
from edge_mgo.control.supervision.island import RUNNING, SlackFinder
from edge_mgo.control.supervision.ratings import Ratings
from edge_mgo.control.supervision.response import Response
from edge_mgo.control.supervision.supervised import Situation, Supervised
from edge_mgo.control.timing import Timing, clamp
from tieline_core.reading import Reading

LASTING_S = 20.0
"""How long an asset must be out, or back, before that is worth a new plan."""


class Supervisor:
    def __init__(self, plant: Plant, timing: Timing, control: Control) -> None:
        self._control, self._always_an_island = control, plant.is_always_an_island
        self.ratings = Ratings(plant)
        self.assets = {
            name: Supervised(asset, timing, control.follow_within_s)
            for name, asset in plant.steered.items()
        }
        self.responses: dict[str, Response] = {}
        """Of the assets that are expected to follow their orders."""
        self.findings: dict[str, Finding] = {}
        """Against assets' own meters."""
        self.idle: list[str] = []
        """The assets that cannot be steered now."""
        self.lastingly_idle: list[str] = []
        """The assets that a plan cannot count on. A generator that can be started is not one."""
        self._stoppable = {unit.name: unit for unit in plant.stoppable}
        self._unavailable: Collection[str] = ()
        self._lost: list[str] = []
        self.out: set[str] = set()
        """The assets that are out of service. One that forms an island's grid stays in."""
        self.slack: str | None = None
        """The unit that forms the grid of an island."""
        self._slack_finder = SlackFinder()
        self._readings: Mapping[str, Reading] = {}
        self._started_s: float | None = None
        self._last_s = self._changed_s = -math.inf

    def usable_plant(self, trusted: Collection[str]) -> Plant:
        """The assets that can be steered now, and a slack that is `trusted`, at true ratings."""
        left_out = set(self.idle)
        if self.slack:
            left_out = left_out - {self.slack} if self.slack in trusted else left_out | {self.slack}
        return self.ratings.plant.steering_all_but(left_out)

    @property
    def held_down(self) -> set[str]:
        """The renewables whose cap hides what they could give, and whatever is out."""
        return {name for name, each in self.responses.items() if each.is_held} | self.out

    @property
    def unloading_kw(self) -> dict[str, tuple[float, float]]:
        """The order and the measured power of each asset that is out, but not yet at rest."""
        return {
            name: (health.order_kw or 0.0, self._readings[name].power_kw or 0.0)
            for name in self.out & self.assets.keys()
            if (health := self.assets[name].health).is_unloading
        }

    def range_kw(self) -> dict[str, Range]:
        """The range that plans can count on, for each asset whose config says more."""
        ranges = dict(self.ratings.range_kw)
        for name, each in self.assets.items():
            rated, allowed = each.health.asset.range_kw, each.derating.range_kw
            if (lowered := (clamp(rated[0], *allowed), clamp(rated[1], *allowed))) != rated:
                ranges[name] = lowered
        for name, unit in self._stoppable.items():
            if self.assets[name].health.state == "monitored":
                ranges[name] = (unit.running_kw[1],) * 2
        return ranges

    def observe(
        self,
        readings: Mapping[str, Reading],
        monitored: Collection[str],
        unavailable: Collection[str],
        state: ControlState,
        situation: Situation,
    ) -> None:
        """`monitored` assets have no setpoint register, and `unavailable` sets cannot start."""
        now_s, orders, self._unavailable = situation.now_s, state.setpoints, unavailable
        if self._started_s is None:
            self._started_s = self._last_s = now_s
        elapsed_s, self._last_s, self._readings = now_s - self._last_s, now_s, readings
        sound = {name: each for name, each in readings.items() if name not in self.findings}
        self.ratings.observe(sound, elapsed_s / 3600)
        plant = self.ratings.plant
        if state.islanded or self._always_an_island:
            self.slack = self._slack_finder.find(
                self._able_to_form(situation.taken_out),
                readings,
                monitored,
                unavailable,
                orders,
                elapsed_s,
            )
        elif self.slack:
            self.slack, self._slack_finder = None, SlackFinder()
        self.out = {name for name in situation.taken_out if name != self.slack}
        for name, asset in plant.steered.items():
            self.assets[name].observe(
                asset,
                readings.get(name),
                orders.get(name),
                situation,
                monitored=name in monitored,
                is_slack=name == self.slack,
                is_out=name in self.out,
            )
        self._take_stock(now_s)
        starting = now_s - self._started_s <= self._control.stale_s
        if starting or now_s + self._control.cycle_s - self._changed_s >= LASTING_S:
            self.lastingly_idle = self._lost

    def distrust(self, finding: Finding, last_kw: float | None, now_s: float) -> None:
        asset = self.assets[finding.device]
        asset.health.distrust(finding, last_kw, now_s)
        asset.response = None
        self._take_stock(now_s)

    def orders(self, setpoints: Setpoints, limits_kw: Mapping[str, Range]) -> Setpoints:
        """The setpoints with their trims, and what each asset that is left out is told."""
        orders = {}
        for name, each in self.assets.items():
            if each.response:
                orders[name] = each.response.order(setpoints[name], limits_kw[name])
            elif each.health.state != "monitored":
                kw = setpoints.get(name) if name == self.slack else each.health.order_kw
                orders[name] = self._allowed_kw(name, kw)
        return orders

    def exact_orders(self, orders: Setpoints) -> Setpoints:
        """For a test of the meters, whose orders no trim may change."""
        exact = {name: self._allowed_kw(name, kw) for name, kw in orders.items()}
        for name in self.out & exact.keys():
            exact[name] = self.assets[name].health.order_kw
        for name, response in self.responses.items():
            response.note_order(exact.get(name), exact.get(name))
        return exact

    def _able_to_form(self, taken_out: Collection[str]) -> Plant:
        """A unit that is taken out counts only while it is seen to carry the island."""

        def carries(name: str) -> bool:
            reading, size_kw = self._readings.get(name), self.assets[name].size_kw
            if reading is None:
                return False
            return name == self.slack or abs(reading.power_kw or 0.0) > RUNNING * size_kw

        names = [name for name in taken_out if name in self.assets and not carries(name)]
        return self.ratings.plant.steering_all_but(names)

    def _allowed_kw(self, name: str, kw: float | None) -> float | None:
        reading = self._readings.get(name)
        return kw if kw is None or reading is None else clamp(kw, *reading.allowed_kw)

    def _take_stock(self, now_s: float) -> None:
        assets = self.assets.items()
        self.responses = {name: each.response for name, each in assets if each.response}
        self.findings = {name: each.health.finding for name, each in assets if each.health.finding}
        self.idle = sorted(name for name, each in assets if each.health.state != "ok")
        ready = (
            n for n in self._stoppable if self.assets[n].health.state in ("stopped", "monitored")
        )
        # Plans know when an asset that is out of service comes back.
        returning = [name for name, each in assets if each.health.state == "out"]
        returning += self.out.intersection(self._stoppable)
        lost = sorted({*self.idle}.difference(ready).union(self._unavailable).difference(returning))
        if lost != self._lost:
            self._lost, self._changed_s = lost, now_s
