"""What each asset may do in one control cycle."""

from datetime import timedelta

import numpy as np

from edge_mgo.assets.asset import AssetState, Moment, Range
from edge_mgo.assets.joint import Joint, joints
from edge_mgo.assets.plant import BREAKER, LOAD, TIE, Plant
from edge_mgo.assets.renewable import Renewable
from edge_mgo.control.allocation import Allocation
from edge_mgo.control.corridor import inside
from edge_mgo.control.curtailment import Curtailment
from edge_mgo.control.snapshot import Snapshot
from edge_mgo.control.timing import clamp
from edge_mgo.planning.plan import Plan
from tieline_core.arrays import Vector

ONE_SCENARIO = np.ones(1)

Allocations = dict[str, Allocation]


class Cycle:
    """`plant` has the assets that can be steered now, and the slack. The plan covers the moment."""

    def __init__(
        self, plant: Plant, plan: Plan | None, snapshot: Snapshot, allowed_kw: Range | None = None
    ) -> None:
        self.plant, self.plan, self.snapshot, self.assets = plant, plan, snapshot, plant.steered
        self.step = plan.grid.index_at(snapshot.at) if plan else 0
        self._allowed_kw = None if snapshot.islanded else allowed_kw
        self.capped = {
            name: Curtailment(asset, snapshot, plan, self.step)
            for name, asset in self.assets.items()
            if isinstance(asset, Renewable)
        }
        self.held_kw = {
            name: kw
            for name, kw in snapshot.held_kw.items()
            if snapshot.demand and name != snapshot.slack and name not in self.capped
        }
        """The owner's setpoints. None is held while its effect on the site cannot be seen."""

    def aim_kw(self, tie_kw: Range) -> Range:
        """The part of the tie's range that also keeps the site's part of the shared connection."""
        return inside(self._allowed_kw, tie_kw) if self._allowed_kw else tie_kw

    def allocation(self, name: str, mix: Vector) -> Allocation:
        """An asset that the plan left out is at rest."""
        if name in self.capped:
            return self.capped[name].allocation(mix)
        planned_kw = np.zeros(len(mix))
        if name in self.held_kw:
            planned_kw += self.held_kw[name]
        elif self.plan and name in self.plan.power_kw:
            planned_kw = self.plan.power_kw[name][:, self.step]
        return Allocation.of(planned_kw, mix, *self.limits_kw(name, self.moment(name)))

    def limits_kw(self, name: str, moment: Moment) -> Range:
        """No order passes a limit that the device reports."""
        allowed_kw = self.snapshot.readings[name].allowed_kw
        least_kw, most_kw = (clamp(kw, *allowed_kw) for kw in self.assets[name].limits_kw(moment))
        return least_kw, most_kw

    def state(self, name: str) -> AssetState:
        return self.snapshot.state.of(name, self.snapshot.readings[name].soc)

    def moment(self, name: str) -> Moment:
        snapshot, plan, planned_kw, hours = self.snapshot, self.plan, None, None
        if plan and name in plan.power_kw:
            steps = slice(self.step, next(day.stop for day in plan.days if day.stop > self.step))
            planned_kw, hours = plan.counted_on_kw(name)[:, steps], plan.hours[steps].copy()
            hours[0] = (plan.grid.start_of(self.step + 1) - snapshot.at) / timedelta(hours=1)
        lengths = snapshot.step_hours, snapshot.cycle_hours
        return Moment(self.state(name), *lengths, snapshot.islanded, planned_kw, hours)

    def unsteered_kw(self) -> float:
        others = self.snapshot.readings.keys() - self.assets.keys() - {LOAD, TIE, BREAKER}
        return sum(map(self.snapshot.kw, others))

    def joints(self, allocations: Allocations, demand_kw: float) -> list[Joint]:
        snapshot, plant = self.snapshot, self.plant
        if not plant.has_joint_limits:
            return []
        others = snapshot.readings.keys() - allocations.keys() - {LOAD, TIE, BREAKER}
        given_kw = {name: snapshot.kw(name) for name in others}
        weather = {unit.name for unit in plant.renewables}
        surplus_kw = -demand_kw - sum(kw for name, kw in given_kw.items() if name not in weather)
        surplus_kw += sum(each.available_kw(allocations[n].kw) for n, each in self.capped.items())
        return joints(plant, None if snapshot.islanded else surplus_kw, given_kw)
