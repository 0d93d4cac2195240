"""The real-time rule.

1. The site's demand is what the tie and the steered assets supply between them. Measured this
   way, it includes whatever an unmetered or failed asset is doing.
2. Follow the mix of the plan's scenarios that has this demand.
3. The tie takes what is left, up to its limit, or nothing when its breaker is open.
4. Spare plant takes the rest: first within the plan's reserve, then up to the plant's limits.

With no plan, step 2 leaves everything at rest. With no tie reading, batteries and flexible load
stop, and generators hold their output unless the tie needs otherwise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import numpy as np

from edge_mgo.control.levers import (
    Lever,
    battery_limits,
    flexible_limits,
    is_capped,
    open_cap,
    renewable_ceiling,
)
from edge_mgo.control.mix import level_of, nearest_mix, own_mix
from edge_mgo.control.track import Setpoints, Track
from edge_mgo.planning.plan import Plan
from edge_mgo.plant import BREAKER, FLEXIBLE_LOAD, LOAD, TIE, Plant, Renewable
from tieline_core.arrays import Vector
from tieline_core.reading import Reading
from tieline_core.timegrid import TimeGrid

Mode = Literal["market", "own rule", "no plan", "islanded", "safe"]

_ONLY = np.ones(1)
_CURTAILED_KW = 0.01


@dataclass(frozen=True)
class Snapshot:
    """One cycle's view of the site. It has fresh readings only, each with its power."""

    at: datetime
    day: TimeGrid
    cycle_hours: float
    readings: Mapping[str, Reading]
    islanded: bool

    def kw(self, name: str) -> float:
        return self.readings[name].power_kw or 0.0 if name in self.readings else 0.0


@dataclass(frozen=True)
class Decision:
    mode: Mode
    setpoints: Setpoints
    tie_kw: float | None = None
    """The flow to expect once the setpoints are met."""
    level: float | None = None
    """Where the demand lies in its band; beyond it past -1 and 1."""
    unbalanced_kw: float = 0.0
    """Demand that neither tie nor plant can meet, or when negative, surplus."""


def decide(
    plant: Plant, plan: Plan | None, snapshot: Snapshot, track: Track, signal: Vector | None = None
) -> Decision:
    """`plant` has only the assets that can be steered now, and `plan` covers `snapshot.at`."""
    return _Cycle(plant, plan, snapshot, track).decide(signal)


class _Cycle:
    def __init__(self, plant: Plant, plan: Plan | None, snapshot: Snapshot, track: Track) -> None:
        self.plant, self.plan, self.snapshot, self.track = plant, plan, snapshot, track
        self.step = plan.grid.index_at(snapshot.at) if plan else 0
        self.curtailable = [unit for unit in plant.renewables if unit.curtailable]
        self.planned_caps: dict[str, float] = {}

    def decide(self, signal: Vector | None) -> Decision:
        snapshot, plan = self.snapshot, self.plan
        if TIE not in snapshot.readings and not snapshot.islanded:
            return self._safe()
        demand_kw = self._demand_kw()
        mode: Mode = "no plan"
        mix, level = _ONLY, None
        if plan:
            # A renewable that is held down does not show what it could give, so it tells nothing.
            free = [unit for unit in self.curtailable if not self._is_held(unit)]
            seen_kw = demand_kw - sum(snapshot.kw(unit.name) for unit in free)
            planned_kw = plan.load_kw[:, self.step] - sum(
                plan.available_kw[unit.name][:, self.step]
                for unit in self.plant.renewables
                if unit in free or not unit.curtailable
            )
            level = level_of(seen_kw, planned_kw, plan.levels)
            if signal is None or len(signal) != len(plan.levels):
                mode, mix = "own rule", own_mix(level or 0.0, plan.levels)
            else:
                mode, mix = "market", nearest_mix(signal, planned_kw, seen_kw)
        levers = self._generators(mix) | self._storage(mix) | self._renewables(mix)
        if snapshot.islanded:
            return self._balanced("islanded", levers, demand_kw, 0.0, None)
        return self._balanced(mode, levers, demand_kw, self.plant.tie_limit_kw, level)

    def _safe(self) -> Decision:
        plant, snapshot, plan = self.plant, self.snapshot, self.plan
        stopped: dict[str, float | None] = {unit.name: 0.0 for unit in plant.batteries}
        stopped |= {FLEXIBLE_LOAD: 0.0} if plant.flexible_load else {}
        at_rest = _Cycle(plant, None, snapshot, self.track)
        levers = at_rest._generators(_ONLY)
        for name, lever in levers.items():
            # The breaker may have opened unseen, and then the site lives on its generators.
            last_kw = self.track.setpoints.get(name)
            lever.move(
                (snapshot.kw(name) if last_kw is None else last_kw) - lever.kw, within_plan=False
            )
        if LOAD in snapshot.readings:
            load_kw = snapshot.kw(LOAD)
        elif plan:
            load_kw = float(plan.load_kw[:, self.step].max())
        else:  # Nothing says what the site needs, so what runs is left as it is.
            caps = {unit.name: self.track.setpoints.get(unit.name) for unit in self.curtailable}
            return Decision(
                "safe", {name: each.kw for name, each in levers.items()} | caps | stopped
            )
        free_kw = sum(snapshot.kw(unit.name) for unit in plant.renewables if not unit.curtailable)
        levers |= at_rest._renewables(_ONLY)
        decision = at_rest._balanced("safe", levers, load_kw - free_kw, plant.tie_limit_kw, None)
        return Decision("safe", {**decision.setpoints, **stopped})

    def _demand_kw(self) -> float:
        snapshot, steered = self.snapshot, set(self.plant.steered)
        if snapshot.islanded and LOAD in snapshot.readings:
            # An island that is short of power hides the shortage from the sum of its supplies.
            others = set(snapshot.readings) - steered - {LOAD, TIE, BREAKER}
            return snapshot.kw(LOAD) - sum(map(snapshot.kw, others))
        return snapshot.kw(TIE) + sum(map(snapshot.kw, steered))

    def _planned(self, name: str, mix: Vector) -> Vector:
        """An asset that the plan left out stays at rest."""
        plan = self.plan
        if plan and name == FLEXIBLE_LOAD and plan.load_shift_kw is not None:
            return -plan.load_shift_kw[:, self.step]
        if plan and name in plan.power_kw:
            return plan.power_kw[name][:, self.step]
        return np.zeros(len(mix))

    def _generators(self, mix: Vector) -> dict[str, Lever]:
        """Each setpoint is within a ramp of the last step's mean, so this step's mean is too.

        That limit is not worth a blackout, so it does not hold in an island.
        """
        step_hours = self.snapshot.day.step_hours
        previous_kw = {} if self.snapshot.islanded else self.track.previous_kw
        return {
            unit.name: Lever.of(
                self._planned(unit.name, mix),
                mix,
                *unit.reach_kw(previous_kw.get(unit.name), step_hours),
            )
            for unit in sorted(self.plant.generators, key=lambda unit: unit.cost_per_mwh)
        }

    def _storage(self, mix: Vector) -> dict[str, Lever]:
        snapshot, day, hours = self.snapshot, self.snapshot.day, self.snapshot.cycle_hours
        limits = {
            unit.name: battery_limits(unit, snapshot.readings[unit.name].soc or 0.0, hours)
            for unit in self.plant.batteries
        }
        if (flexible := self.plant.flexible_load) and snapshot.islanded:
            # The day's allowance for shedding is not worth a blackout either.
            limits[FLEXIBLE_LOAD] = -flexible.raise_kw, flexible.lower_kw
        elif flexible:
            left = day.start_of(day.index_at(snapshot.at) + 1) - snapshot.at
            limits[FLEXIBLE_LOAD] = flexible_limits(
                flexible, self.track.shifted_kwh, hours, self.plan, self.step, left.seconds / 3600
            )
        return {name: Lever.of(self._planned(name, mix), mix, *kw) for name, kw in limits.items()}

    def _available(self, unit: Renewable) -> Vector:
        return self.plan.available_kw[unit.name][:, self.step] if self.plan else np.zeros(1)

    def _curtailed(self, unit: Renewable) -> Vector:
        """Per scenario, how much of the renewable the plan leaves unused."""
        return self._available(unit) - self._planned(unit.name, _ONLY)

    def _is_capped(self, unit: Renewable) -> bool:
        return is_capped(self.snapshot.kw(unit.name), self.track.setpoints.get(unit.name))

    def _is_held(self, unit: Renewable) -> bool:
        return self._is_capped(unit) or self._curtailed(unit).max() > _CURTAILED_KW

    def _renewables(self, mix: Vector) -> dict[str, Lever]:
        levers = {}
        for unit in self.curtailable:
            cap_kw = self.track.setpoints.get(unit.name)
            most_kw = renewable_ceiling(self.snapshot.kw(unit.name), cap_kw, self._available(unit))
            planned = self._planned(unit.name, mix)
            lever = levers[unit.name] = Lever.of(planned, mix, 0.0, most_kw)
            if mix @ self._curtailed(unit) <= _CURTAILED_KW:
                lever.kw, lever.envelope = most_kw, (lever.envelope[0], most_kw)
            else:
                self.planned_caps[unit.name] = float(mix @ planned)
        return levers

    def _balanced(
        self,
        mode: Mode,
        levers: dict[str, Lever],
        demand_kw: float,
        limit_kw: float,
        level: float | None,
    ) -> Decision:
        """Steps 3 and 4."""
        # Output above what a capped renewable has shown may not come, and the tie must cover it.
        unsure_kw = sum(
            max(levers[unit.name].kw - self.snapshot.kw(unit.name), 0.0)
            for unit in self.curtailable
        )
        tie_kw = demand_kw - sum(lever.kw for lever in levers.values())
        wanted_kw = tie_kw - min(max(tie_kw, -limit_kw), max(limit_kw - unsure_kw, -limit_kw))
        order = self._merit_order(levers, short=wanted_kw > 0)
        for within_plan in (True, False):
            for name in order:
                if wanted_kw:
                    wanted_kw = levers[name].move(wanted_kw, within_plan=within_plan)

        tie_kw = demand_kw - sum(lever.kw for lever in levers.values())
        setpoints: dict[str, float | None] = {name: lever.kw for name, lever in levers.items()}
        for unit in self.curtailable:
            room_kw = max(tie_kw + limit_kw, 0.0) / len(self.curtailable)
            setpoints[unit.name] = self._cap(unit, levers[unit.name], room_kw)
        beyond_kw = tie_kw - min(max(tie_kw, -limit_kw), limit_kw)
        return Decision(mode, setpoints, tie_kw, level, beyond_kw)

    def _cap(self, unit: Renewable, lever: Lever, room_kw: float) -> float | None:
        """A renewable that is asked for all it has may give only what the tie has room for."""
        if lever.kw < lever.limits[1]:
            return lever.kw
        cap_kw = open_cap(lever.kw, room_kw, self.track.setpoints.get(unit.name))
        cap_kw = min(cap_kw, max(self.planned_caps.get(unit.name, cap_kw), lever.kw))
        return None if unit.rated_kw and cap_kw >= unit.rated_kw else cap_kw

    def _merit_order(self, levers: dict[str, Lever], *, short: bool) -> list[str]:
        """Free power is the first to be called and the last to be cut; dear fuel the reverse."""
        renewables = [unit.name for unit in self.curtailable]
        generators = [name for name in levers if name in {g.name for g in self.plant.generators}]
        storage = [name for name in levers if name not in (*renewables, *generators)]
        if short:
            return [*renewables, *generators, *storage]
        return [*reversed(generators), *storage, *renewables]
