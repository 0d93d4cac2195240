"""The real-time rule.

1. Answer the price by a rolling plan's marginal values. With a day-ahead plan instead, follow the
   mix of its scenarios that has the site's demand. With no plan, leave everything at rest.
2. The tie takes what is left, up to its limits, or nothing when its breaker is open. A site that
   answers no price also keeps within its part of the shared connection, as far as it can.
3. Spare plant takes the rest, and covers whatever an asset fails to deliver.

A setpoint that the owner holds takes the place of step 1, and is the last to move in step 3.

This module takes step 1, and `holding` the other two.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from edge_mgo.assets.asset import Range
from edge_mgo.assets.joint import Joint
from edge_mgo.assets.plant import LOAD, Plant
from edge_mgo.control.allocation import Allocation
from edge_mgo.control.blind import without_tie_reading
from edge_mgo.control.corridor import inside, within_corridor
from edge_mgo.control.cycle import ONE_SCENARIO, Allocations, Cycle
from edge_mgo.control.demand import Demand
from edge_mgo.control.holding import hold
from edge_mgo.control.mix import level_of, nearest_mix, own_mix
from edge_mgo.control.pricing import PriceResponse
from edge_mgo.control.snapshot import Decision, Guidance, Mode, Snapshot
from edge_mgo.control.timing import clamp
from edge_mgo.planning.rolling.plan import RollingPlan
from tieline_core.arrays import Vector

_AT_ITS_END = 0.98


def decide(plant: Plant, snapshot: Snapshot, guidance: Guidance) -> Decision:
    """`plant` has the assets that can be steered now, and the slack. The plan covers the moment."""
    decision = _by_rule(plant, snapshot, guidance)
    if not snapshot.held_kw:
        return decision
    setpoints = dict(decision.setpoints)
    for unit in plant.renewables:
        if unit.name in setpoints and unit.name in snapshot.held_kw:
            cap_kw, held_kw = setpoints[unit.name], snapshot.held_kw[unit.name]
            setpoints[unit.name] = held_kw if cap_kw is None else min(cap_kw, held_kw)
    return replace(decision, setpoints=setpoints)


def _by_rule(plant: Plant, snapshot: Snapshot, guidance: Guidance) -> Decision:
    plan, demand = guidance.plan, snapshot.demand
    if demand is None:
        return without_tie_reading(plant, plan, snapshot)
    cycle = Cycle(plant, plan, snapshot, guidance.allowed_kw)
    if isinstance(plan, RollingPlan) and not snapshot.islanded:
        return _by_price(cycle, plan, demand, guidance)
    return _by_mix(cycle, demand, guidance.weights)


def _by_price(cycle: Cycle, plan: RollingPlan, demand: Demand, guidance: Guidance) -> Decision:
    at, tie_kw, pricing = cycle.snapshot.at, cycle.snapshot.tie_range_kw, guidance.pricing
    allocations, priced_kw = {}, {}
    for name in cycle.assets:
        allocations[name], priced_kw[name] = _offer(cycle, name, plan)
    for joint in cycle.joints(allocations, demand.smoothed_kw):
        priced_kw |= _narrowed(priced_kw, joint, cycle.capped)

    response = PriceResponse(plan, at, demand.smoothed_kw, guidance.step_kwh, cycle.aim_kw(tie_kw))
    for name, asset in cycle.assets.items():
        if name in cycle.capped:
            response.add_renewable(name, priced_kw[name][1])
        elif name in plan.corridors:
            response.add(asset, asset.reservoir(cycle.state(name)), priced_kw[name])
        else:
            response.add_fixed(name, allocations[name].kw)
    powers_kw = response.powers_kw(pricing)
    for name, allocation in allocations.items():
        allocation.kw = clamp(powers_kw[name], *allocation.envelope)
    mode: Mode = "market" if pricing and pricing.price_per_mwh is not None else "own rule"
    return replace(hold(cycle, mode, allocations, demand.kw, tie_kw), response=response)


def _offer(cycle: Cycle, name: str, plan: RollingPlan) -> tuple[Allocation, Range]:
    """An allocation with the asset's limits and corridor, and the range that a price may use."""
    if name in cycle.capped:
        range_kw = 0.0, cycle.capped[name].ceiling_kw
        return Allocation(range_kw[1], range_kw, range_kw), range_kw
    asset, moment = cycle.assets[name], cycle.moment(name)
    limits_kw = cycle.limits_kw(name, moment)
    if name not in plan.corridors or moment.planned_hours is None:
        allocation = Allocation.of(
            np.full(1, cycle.held_kw.get(name, 0.0)), ONE_SCENARIO, *limits_kw
        )
        return allocation, allocation.envelope
    safe_kw, priced_kw = within_corridor(
        asset,
        asset.reservoir(moment.state),
        plan,
        cycle.step,
        hours_left=moment.planned_hours[0],
        cycle_hours=moment.cycle_hours,
        limits_kw=limits_kw,
    )
    if name in cycle.held_kw:
        safe_kw = priced_kw = (clamp(cycle.held_kw[name], *safe_kw),) * 2
    return Allocation(safe_kw[0], limits_kw, safe_kw), priced_kw


def _narrowed(
    ranges_kw: dict[str, Range], joint: Joint, renewables: Collection[str]
) -> dict[str, Range]:
    """The ranges that a shared limit leaves to a price. Renewables have the first claim on it."""
    (least_kw, most_kw), narrowed = joint.range_kw, {}
    others = [name for name in joint.names if name not in renewables]
    room_kw = most_kw - sum(ranges_kw[name][0] for name in others)
    for name in (name for name in joint.names if name in renewables):
        narrowed[name] = 0.0, clamp(room_kw, *ranges_kw[name])
        room_kw -= narrowed[name][1]
    free_kw = sum(kw for _, kw in narrowed.values())
    for name in others:
        share_kw = (least_kw - free_kw) / len(others), (most_kw - free_kw) / len(others)
        narrowed[name] = inside(share_kw, ranges_kw[name])
    return narrowed


def _by_mix(cycle: Cycle, demand: Demand, signal: Vector | None) -> Decision:
    mode, mix, level = _mix(cycle, demand, signal)
    allocations = {name: cycle.allocation(name, mix) for name in cycle.assets}
    if cycle.snapshot.islanded:
        demand_kw = _island_demand_kw(cycle, allocations, demand.kw)
        return hold(cycle, "islanded", allocations, demand_kw, (0.0, 0.0))
    decision = hold(cycle, mode, allocations, demand.kw, cycle.snapshot.tie_range_kw)
    return replace(decision, level=level)


def _mix(cycle: Cycle, demand: Demand, signal: Vector | None) -> tuple[Mode, Vector, float | None]:
    """The mix to follow, and where the demand lies in its band."""
    if (plan := cycle.plan) is None:
        return "no plan", ONE_SCENARIO, None
    if isinstance(plan, RollingPlan):
        return "own rule", ONE_SCENARIO, None
    hidden = {name for name, each in cycle.capped.items() if not each.shows_weather}
    seen_kw = demand.smoothed_kw - sum(
        each.ceiling_kw for name, each in cycle.capped.items() if name not in hidden
    )
    # A set with no setpoint is planned, but the measured demand is net of its output.
    seen_kw += sum(map(cycle.snapshot.kw, plan.running.keys() - cycle.assets.keys()))
    planned_kw = plan.load_kw[:, cycle.step] - sum(
        kw[:, cycle.step] for name, kw in plan.available_kw.items() if name not in hidden
    )
    level = level_of(seen_kw, planned_kw, plan.levels)
    if signal is None or len(signal) != len(plan.levels):
        return "own rule", own_mix(level or 0.0, plan.levels), level
    return "market", nearest_mix(signal, planned_kw, seen_kw), level


def _island_demand_kw(cycle: Cycle, allocations: Allocations, supplied_kw: float) -> float:
    """A slack at the end of its range hides a shortage, which only a load meter then shows."""
    snapshot, slack = cycle.snapshot, cycle.snapshot.slack
    if slack:
        least, most = allocations[slack].limits
        if min(_AT_ITS_END * least, 0.0) < snapshot.kw(slack) < _AT_ITS_END * most:
            return supplied_kw
    if LOAD in snapshot.readings:
        return snapshot.kw(LOAD) - cycle.unsteered_kw()
    return supplied_kw
