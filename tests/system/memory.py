"""The small case as a community in memory, with a log of its messages and a way to spoil them."""

import random
from collections import defaultdict
from datetime import timedelta
from pathlib import Path

from adapters.tomlfile import validate
from edge_mgo.control.settings import Control
from edge_mgo.planning.planner import Planner
from edge_mgo.planning.rolling.outline import Compilations
from edge_mgo.planning.task_planner import planner_for
from pso_coordinator import status
from pso_coordinator.config import CoordinatorConfig
from tests import small
from tieline_core.errors import InputError
from tieline_core.timekeeping import Now
from tieline_lab.inmemory.community import InMemoryCommunity
from tieline_lab.inmemory.network import Network
from tieline_lab.simulator.weather import Weather
from tieline_lab.simulator.world import World

OPENING = small.START - timedelta(hours=2)
_PLANNERS, _SOLVED = {}, {}


class _RememberedPlanner:
    """Runs differ in their faults and hardly in their sums, so answers are remembered."""

    def __init__(self, inputs):
        problem, self.standing_offer, self.warnings = inputs.problem({})
        agreed = None if problem.agreed_kw is None else problem.agreed_kw.tobytes()
        self.posed = (
            *(part.model_dump_json() for part in (problem.plant, problem.terms)),
            *(
                problem.column,
                problem.first_step_left,
                inputs.task.start.day_kwh.get("flexible_load"),
                agreed,
            ),
        )
        if self.posed not in _PLANNERS:
            _PLANNERS[self.posed] = Planner(problem, "piqp")

    def plan(self, offer):
        offer = offer or self.standing_offer
        if (key := (self.posed, offer.model_dump_json())) not in _SOLVED:
            _SOLVED[key] = _PLANNERS[self.posed].answer(offer)
        return _SOLVED[key], self.warnings


class _Sources:
    def __init__(self):
        self.published = {}
        self._compilations = defaultdict(lambda: Compilations("piqp"))

    def planner(self, inputs):
        # What a planner answers for a set that can stop depends on its earlier turns.
        if inputs.task.measured is None and not inputs.plant.stoppable:
            return _RememberedPlanner(inputs)
        return planner_for(inputs, {}, self._compilations[inputs.plant.name])

    def terms(self, request):
        if request.horizon.label not in self.published:
            raise InputError("they are not published")
        return self.published[request.horizon.label]


class Town(InMemoryCommunity):
    """`fault(number, sender, receiver, kind)` says how many copies of a message arrive.

    It may also call `restart`. With a `seed`, messages in flight are delivered in random order.
    """

    def __init__(self, fault=lambda *_: 1, seed=None, document=None, **settings):
        document = document or small.document()
        self.case, self.fault, self.log = small.case(document), fault, []
        self.world, self.sources = World(self.case, Weather()), _Sources()
        self.market = self.case.terms.grid.label
        room = {key: document[key] for key in ("horizon", "market")}
        room |= {"sites": [*self.world.sites], "timetable": {"opens_at": OPENING.time()}}
        super().__init__(
            validate(room | settings, CoordinatorConfig, Path("room")),
            list(self.world.sites.values()),
            Control(cycle_s=300),
            self.sources,
            Network(self._copies, seed and random.Random(seed)),
            Now(OPENING, 0.0),
        )

    @property
    def day(self):
        return self.coordinator_store.result(self.market)

    def alarms(self):
        found = status.conditions(self.coordinator, self.now, listened_long_enough=True)
        return {key: text for key, text in found.items() if text}

    def held(self, name):
        held = self.sites[name].schedules.held.get(self.market)
        return held and held.award

    def run(self, seconds, every_s=3):
        """Publish the day's prices, so that its market opens, and let some seconds pass."""
        self.sources.published[self.market] = self.case.terms
        for _ in range(0, seconds, every_s):
            self.wait(every_s)
            self.turn()

    def operate(self, hours):
        if self.now.wall < small.START:
            self.wait((small.START - self.now.wall).total_seconds())
            self.turn()
        for _ in range(round(12 * hours)):
            self.world.advance(300)
            self.wait(300)
            self.turn()

    def turn(self):
        for name, setpoints in self.cycle().items():
            for asset, kw in setpoints.items():
                self.world.sites[name].machines[asset].order(kw, 900)

    def wait(self, seconds):
        self.now = Now(self.now.wall + timedelta(seconds=seconds), self.now.monotonic_s + seconds)

    def _copies(self, envelope):
        self.log.append(envelope)
        return self.fault(len(self.log), envelope.sender, envelope.receiver, envelope.message.kind)
