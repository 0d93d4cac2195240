"""Turns the allocations into setpoints that keep the tie, or an island's slack, in its range."""

from dataclasses import replace
from datetime import timedelta

from edge_mgo.assets.asset import Range
from edge_mgo.assets.flexible_load import FLEXIBLE_LOAD
from edge_mgo.control.allocation import Allocation
from edge_mgo.control.balance import bind, cover, expected_flow_kw, flow_kw, share_out
from edge_mgo.control.curtailment import CURTAILED_KW
from edge_mgo.control.cycle import Allocations, Cycle
from edge_mgo.control.snapshot import Decision, Mode
from edge_mgo.control.spare import LASTING_HOURS, Spare
from edge_mgo.control.timing import beyond
from edge_mgo.planning.rolling.plan import RollingPlan


def hold(
    cycle: Cycle, mode: Mode, allocations: Allocations, demand_kw: float, tie_kw: Range
) -> Decision:
    snapshot, capped = cycle.snapshot, cycle.capped

    def merit_order(short: bool) -> list[str]:
        def rank(name: str) -> tuple[float, ...]:
            asset = cycle.assets[name]
            last_resort = mode == "safe" and not (asset.keeps_running or name in capped)
            return name in cycle.held_kw, last_resort, *asset.merit[not short]

        return sorted(allocations, key=rank)

    wanted_kw = {name: each.kw for name, each in allocations.items()}
    bind(allocations, merit_order, cycle.joints(allocations, demand_kw))
    limits, aim = tie_kw, cycle.aim_kw(tie_kw)
    least_kw, most_kw = aim
    spare = _spare(cycle, allocations, demand_kw, tie_kw) if snapshot.start_hours else None

    # Output above what a capped renewable has shown may not come, and the tie must cover it.
    unsure_kw = sum(max(allocations[n].kw - c.measured_kw, 0.0) for n, c in capped.items())
    share_out(allocations, merit_order, demand_kw, (least_kw, max(most_kw - unsure_kw, least_kw)))
    if mode not in ("islanded", "safe") and tie_kw[0] > -cycle.plant.tie_limit_kw:
        _leave_margin(cycle, allocations, demand_kw, (tie_kw[0], most_kw))
    if snapshot.slack in allocations:
        aim = limits = _room_kw(allocations[snapshot.slack])
    deliveries = {n: each for n, each in snapshot.deliveries.items() if n in allocations}
    cover(allocations, merit_order, demand_kw, aim, deliveries)

    overdue_kw = expected_flow_kw(allocations, demand_kw, deliveries, overdue=True)
    setpoints: dict[str, float | None] = {n: each.kw for n, each in allocations.items()}
    for name, each in capped.items():
        room_kw = max(overdue_kw - least_kw, 0.0) / len(capped)
        setpoints[name] = each.cap_kw(allocations[name], min(room_kw, allocations[name].room_kw[1]))
    unbalanced_kw = beyond(overdue_kw, *limits)
    if spare and unbalanced_kw > max(-spare.now_kw, 0.0):
        spare = spare.plus(-unbalanced_kw - spare.now_kw)  # An asset is not delivering.
    return Decision(
        mode,
        setpoints,
        {name: allocation.limits for name, allocation in allocations.items()},
        expected_flow_kw(allocations, demand_kw, deliveries),
        unbalanced_kw=unbalanced_kw,
        spare=spare,
        moved_kw={name: each.kw - wanted_kw[name] for name, each in allocations.items()},
    )


def _room_kw(slack: Allocation) -> Range:
    (least_kw, most_kw), (down_kw, up_kw) = slack.limits, slack.room_kw
    return max(least_kw - slack.kw, down_kw), min(most_kw - slack.kw, up_kw)


def _leave_margin(cycle: Cycle, allocations: Allocations, demand_kw: float, tie_kw: Range) -> None:
    """Stay a little inside an export limit. Only what is curtailed anyway gives way for that."""
    cut = [n for n in cycle.capped if allocations[n].kw < allocations[n].limits[1] - CURTAILED_KW]
    aim_kw = min(tie_kw[0] + sum(cycle.capped[name].margin_kw for name in cut), tie_kw[1])
    wanted_kw = min(flow_kw(allocations, demand_kw) - aim_kw, 0.0)
    for name in cut:
        wanted_kw = allocations[name].move(wanted_kw, within_plan=False)


def _spare(cycle: Cycle, allocations: Allocations, demand_kw: float, tie_kw: Range) -> Spare:
    """From the allocations as the plan or the price left them."""
    snapshot, aim_kw = cycle.snapshot, cycle.aim_kw(tie_kw)[1]
    now, lasting = (
        {name: _most_kw(cycle, name, each, hours) for name, each in allocations.items()}
        for hours in (snapshot.start_hours, LASTING_HOURS)
    )
    now_kw, lasting_kw = sum(now.values()) - demand_kw, sum(lasting.values()) - demand_kw
    supply_kw = {name: snapshot.kw(name) for name in snapshot.readings} | now
    return Spare(now_kw + tie_kw[1], now_kw + aim_kw, lasting_kw + aim_kw, supply_kw)


def _most_kw(cycle: Cycle, name: str, allocation: Allocation, hours: float) -> float:
    """What an asset can keep up for so long. An island's load is not shed to spare a start."""

    def lasting_kw(hours: float) -> float:
        return cycle.limits_kw(name, replace(cycle.moment(name), cycle_hours=hours))[1]

    plan, at = cycle.plan, cycle.snapshot.at
    kw = allocation.limits[1] if name in cycle.capped else lasting_kw(hours)
    if name in cycle.held_kw and not cycle.assets[name].keeps_running:
        kw = min(kw, allocation.kw)  # A set is started before the owner's setpoint gives way.
    elif cycle.snapshot.islanded:
        kw = min(kw, 0.0) if name == FLEXIBLE_LOAD else kw
    elif isinstance(plan, RollingPlan) and not cycle.assets[name].keeps_running:
        kw = min(kw, allocation.envelope[1])
    elif plan and name not in cycle.capped:
        # What a plan asks of it need last only to the end of the step.
        hours_left = (plan.grid.end_of_step(at) - at) / timedelta(hours=1)
        kw = max(kw, min(allocation.kw, lasting_kw(hours_left)))
    return min(kw, allocation.kw + allocation.room_kw[1])
