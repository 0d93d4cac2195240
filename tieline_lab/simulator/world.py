"""A case's plant in motion: every site's physics under the weather, behind Modbus servers."""

import math
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime, timedelta

from edge_mgo.planning.problem import Problem
from edge_mgo.plant import BREAKER, LOAD
from tieline_core.arrays import Vector
from tieline_core.reading import Role
from tieline_core.scenarios import Band
from tieline_core.timegrid import TimeGrid
from tieline_lab.case import Case
from tieline_lab.simulator.servers import Served, serve
from tieline_lab.simulator.site import SimulatedSite, Violation
from tieline_lab.simulator.weather import BEYOND, Weather

LONGEST_TICK_S = 300
PROFILES: Mapping[Role, str] = {
    "tie": "generic-meter",
    "load": "eastron-sdm630",
    "generator": "generic-generator",
    "battery": "sunspec",
    "renewable": "sunspec",
    "flexible_load": "generic-flexible-load",
}


class World:
    """The case's day repeats, with new weather, for as long as the world runs."""

    def __init__(self, case: Case, weather: Weather, start: datetime | None = None) -> None:
        self.case, self.weather = case, weather
        self.sites = {each.plant.name: SimulatedSite(each.plant) for each in case.problems}
        self.served: dict[str, dict[str, Served]] = {name: {} for name in self.sites}
        self.addresses: dict[str, dict[str, str]] = {name: {} for name in self.sites}
        self.now = start or case.terms.grid.start
        self._day = case.file.horizon.day_at(self.now)
        self._actual = self._turn_out(self._day)
        self.expose()

    @property
    def tick_s(self) -> float:
        """A control cycle for accelerated time, which divides the market's step."""
        step_s = self._day.step.total_seconds()
        return step_s / math.ceil(step_s / LONGEST_TICK_S)

    @property
    def violations(self) -> list[tuple[str, Violation]]:
        return [(name, each) for name, site in self.sites.items() for each in site.violations]

    def expose(self) -> None:
        step = self._day.index_at(self.now)
        for name, site in self.sites.items():
            site.expose({key: float(kw[step]) for key, kw in self._actual[name].items()})

    def advance(self, seconds: float) -> None:
        until = self.now + timedelta(seconds=seconds)
        while self.now < until:
            day = self._day
            step_end = day.start_of(day.index_at(self.now) + 1)
            end = min(until, step_end)
            for site in self.sites.values():
                site.run(self.now, (end - self.now).total_seconds())
                if end == day.end:
                    site.end_day(self.now)
                if end == step_end:
                    site.end_step(self.now, day.step_hours)
            self.now = end
            if end == day.end:
                self._day = self.case.file.horizon.day_after(day)
                self._actual = self._turn_out(self._day)
            self.expose()

    @asynccontextmanager
    async def serving(self, profiles: Mapping[Role, str] = PROFILES) -> AsyncIterator[None]:
        """Each device gets a server of its own, on a free loopback port."""
        async with AsyncExitStack() as stack:
            for problem in self.case.problems:
                name = problem.plant.name
                site = self.sites[name]
                for device, (role, rated_kw) in problem.plant.roles().items():
                    if device != BREAKER:
                        rated_kw = rated_kw or nameplate_kw(problem, device)
                        served = Served(
                            1, profiles[role], role, rated_kw, site.machines[device], site.tie
                        )
                        server = await stack.enter_async_context(serve([served]))
                        self.served[name][device] = served
                        self.addresses[name][device] = server.address
            yield

    def _turn_out(self, day: TimeGrid) -> dict[str, dict[str, Vector]]:
        repeat, actual = self.case.file.horizon.repeat, {}
        for seat, problem in enumerate(self.case.problems):
            bands = {
                name: Band(*(repeat(kw.tolist(), day) for kw in (b.forecast, b.lower, b.upper)))
                for name, b in problem.bands.items()
            }
            kw = self.weather.turn_out(bands, problem.levels, day, seat)
            actual[problem.plant.name] = kw | {
                unit.name: kw[unit.name].clip(max=unit.rated_kw or math.inf)
                for unit in problem.plant.renewables
            }
        return actual


def nameplate_kw(problem: Problem, device: str) -> float:
    """For a device that the case gives no rating: enough for any weather."""
    if device == LOAD or device not in problem.bands:
        return problem.size_kw
    band = problem.bands[device]
    return max(float((band.forecast + BEYOND * (band.upper - band.forecast)).max()), 1.0)
