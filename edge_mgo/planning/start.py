"""The state that a plan starts from."""

import math
from itertools import chain

from pydantic import Field

from edge_mgo.assets.asset import AssetState, Range, Run
from edge_mgo.assets.override import Override
from edge_mgo.assets.plant import Plant
from edge_mgo.planning.plan import Plan
from tieline_core.settings import Table
from tieline_core.timegrid import TimeGrid

SAME_SIZE_WITHIN = 0.1


class Start(Table):
    """Each field is by asset. An asset that is not listed starts as the config says."""

    soc: dict[str, float] = Field(default_factory=dict)
    previous_kw: dict[str, float] = Field(default_factory=dict)
    day_kwh: dict[str, float] = Field(default_factory=dict)
    runs: dict[str, Run] = Field(default_factory=dict)
    """These four make up each `AssetState`."""
    idle: list[str] = Field(default_factory=list)
    """Assets that the plan must not count on steering."""
    range_kw: dict[str, Range] = Field(default_factory=dict)
    capacity_kwh: dict[str, float] = Field(default_factory=dict)
    """Both are what an asset can really do, where that is not what the config says."""
    lowest_limits_kw: tuple[float, float] | None = Field(default=None, exclude=True)
    """The import and the export limit to plan with if their series cannot be read."""
    overrides: list[Override] = Field(default_factory=list, exclude=True)
    """The owner's, in force or to come."""

    def applied_to(self, plant: Plant) -> Plant:
        plant = self.at_true_ratings(plant)
        return plant.with_each(lambda asset: asset.starting_from(self.state_of(asset.name)))

    def at_true_ratings(self, plant: Plant) -> Plant:
        return plant.resized(self.range_kw, self.capacity_kwh).steering_all_but(self.idle)

    def overrides_in(self, horizon: TimeGrid) -> list[Override]:
        """A backup charge that begins just as the horizon ends has to be stored within it."""
        end = horizon.end + horizon.step
        return [each for each in self.overrides if each.overlaps(horizon.start, end)]

    def on_a_later_day(self) -> "Start":
        """What can be supposed of the start of another day, if no plan leads there."""
        return self.model_copy(update={"previous_kw": {}, "day_kwh": {}})

    def after(self, plan: Plan, plant: Plant, steps: int) -> "Start":
        """The start of the day that `plan`, made for `plant`, reaches as forecast in `steps`."""
        states = {
            name: asset.state_after(plan.power_kw[name][0, :steps], plan.hours[:steps])
            for name, asset in plant.steered.items()
        }
        soc = {name: each.soc for name, each in states.items() if each.soc is not None}
        previous_kw = {n: s.previous_kw for n, s in states.items() if s.previous_kw is not None}
        runs = {
            unit.name: unit.run.after(plan.running[unit.name][:steps], plan.hours[:steps])
            for unit in plant.stoppable
        }
        carried = {"soc": self.soc | soc, "previous_kw": previous_kw, "runs": self.runs | runs}
        return self.model_copy(update=carried | {"day_kwh": {}})

    def has_plant_of(self, other: "Start", plant: Plant) -> bool:
        """Whether the two differ too little in their ranges and capacities to plan again."""
        same = (self.range_kw, self.capacity_kwh) == (other.range_kw, other.capacity_kwh)
        return same or all(
            math.isclose(first, second, rel_tol=SAME_SIZE_WITHIN)
            for first, second in zip(self._sizes(plant), other._sizes(plant), strict=True)
        )

    def state_of(self, name: str) -> AssetState:
        soc, previous_kw, run = self.soc.get(name), self.previous_kw.get(name), self.runs.get(name)
        return AssetState(soc, previous_kw, self.day_kwh.get(name, 0.0), run)

    def _sizes(self, plant: Plant) -> list[float]:
        plant = plant.resized(self.range_kw, self.capacity_kwh)
        ranges = (asset.range_kw for asset in plant.assets)
        return [*chain(*ranges), *(unit.capacity_kwh for unit in plant.batteries)]
