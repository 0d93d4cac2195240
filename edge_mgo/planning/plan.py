"""A site's plan: net powers per scenario and step, and what they cost."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

import numpy as np
from pydantic import Field

from edge_mgo.assets.battery import Battery
from edge_mgo.assets.override import Overridden, Override, by_step
from edge_mgo.assets.plant import LOAD, Plant
from tieline_core.arrays import Matrix, Vector
from tieline_core.market import Cost, Terms
from tieline_core.offers import Standing
from tieline_core.settings import Table
from tieline_core.timegrid import TimeGrid


class Shortfall(Table):
    """Something that was asked of the site and that no plan can deliver."""

    subject: str
    """The asset, or `load`."""
    what: str
    start: datetime
    end: datetime
    amount: float
    unit: str
    is_overload: bool = False
    """Whether the site will be beyond a limit of its supply even if all goes as forecast."""

    def words(self, grid: TimeGrid) -> str:
        start, end = (grid.local(grid.index_at(instant)) for instant in (self.start, self.end))
        when = f"at {start:%Y-%m-%d %H:%M}"
        if end > start:
            when = f"between {start:%Y-%m-%d %H:%M} and {end:%H:%M}"
        return f"{self.subject} {self.what} {self.amount:.1f} {self.unit} {when} ({grid.timezone})"


class Plan(Table):
    """It holds what the controller needs, so that a stored plan can be resumed by itself.

    Its horizon, `grid`, may start at any step and pass midnight.
    """

    terms: Terms
    levels: Vector
    """Per scenario, the site's level: +1 short of power, -1 long."""
    hours: Vector
    load_kw: Matrix
    available_kw: dict[str, Matrix]
    soc_initial: dict[str, float]
    power_kw: dict[str, Matrix]
    """Of every asset."""
    trade_kw: Matrix
    unserved_kw: Matrix
    """Load that cannot be served, or when negative, power that has nowhere to go."""
    prices_per_mwh: Matrix
    solver: str
    shortfalls: list[Shortfall] = Field(default_factory=list)
    day_starts: list[int] = Field(default_factory=lambda: [0])
    """The steps at which the plan begins, and at which each later day does."""
    running: dict[str, list[bool]] = Field(default_factory=dict)
    """Per step, for each generator that can stop."""
    limits_kw: Matrix | None = None
    """The site's import limit and its export limit, per step, if they are not the tie's."""
    standing: Standing | None = None
    """For the bid of a site that can stop generators. An `open` plan is never followed."""
    overrides: list[Override] = Field(default_factory=list)
    unknown: list[str] = Field(default_factory=list)
    """The load and the renewables that had too little history to be forecast."""

    @property
    def grid(self) -> TimeGrid:
        return self.terms.grid

    @property
    def days(self) -> list[slice]:
        return steps_by_day(self.day_starts, len(self.hours))

    @property
    def overridden(self) -> dict[str, Overridden]:
        return by_step(self.overrides, self.grid, self.hours)

    def possible_kw(self, name: str, step: int) -> Vector:
        """The load, or what a renewable can give, in each case that the plan is ready for."""
        kw: Vector = (self.load_kw if name == LOAD else self.available_kw[name])[:, step]
        return kw

    def counted_on_kw(self, name: str) -> Matrix:
        """The powers that an asset must be able to give, in each of those cases."""
        return self.power_kw[name]

    def soc(self, battery: Battery) -> tuple[Vector, Vector, Vector]:
        """The lowest, scenario 0's and the highest charge at each step boundary, start included."""
        name = battery.name
        return battery.soc_envelope(self.soc_initial[name], self.power_kw[name], self.hours)

    def energy_kwh(self, name: str, steps: slice = slice(None)) -> Vector:
        """Per scenario, the net energy that an asset supplies."""
        return self.power_kw[name][:, steps] @ self.hours[steps]

    def cost(self, plant: Plant) -> Cost:
        """The site's own costs plus what it pays for its trade (12)-(14)."""
        mean_kw = self.trade_kw * self.hours / self.grid.step_hours
        total = self.terms.payment(mean_kw, self.prices_per_mwh)
        total += self.terms.peak_cost(self.trade_kw)
        for unit in plant.generators:
            if unit.name in self.power_kw:
                running = np.array(self.running.get(unit.name, [True] * len(self.hours)), float)
                total += unit.cost_of_running(running, self.hours)
        for asset in plant.assets:
            if asset.name in self.power_kw:
                total += asset.cost_per_hour(self.power_kw[asset.name]) @ self.hours
                total += sum(asset.cost_of_day(self.energy_kwh(asset.name, d)) for d in self.days)
        return Cost.of(total, self.terms.scenarios)


def steps_by_day(day_starts: Sequence[int], steps: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise([*day_starts, steps])]
