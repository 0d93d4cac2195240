"""One day at a site as the API gives it: the plan beside what was measured. Reads the store."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from edge_mgo.assets.battery import Battery
from edge_mgo.assets.plant import Plant
from edge_mgo.config import SiteConfig
from edge_mgo.market.schedules import Schedule
from edge_mgo.planning.plan import Plan
from edge_mgo.records.planned import PlannedStep, grid_prices, planned_kw
from edge_mgo.records.savings import running_cost
from edge_mgo.records.store import Store
from edge_mgo.records.telemetry import POWER, SOC, bucket_edges_s, lasting
from tieline_core.arrays import Matrix, Vector
from tieline_core.series import Seconds, edges_of
from tieline_core.timegrid import TimeGrid

_SIDES = "low", "planned", "high"


def day_view(
    config: SiteConfig,
    store: Store,
    day: TimeGrid,
    schedule: Schedule | None,
    rolling: Schedule | None,
) -> dict[str, object]:
    """`schedule` is the day-ahead plan at hand, if any; an older day's comes from the store."""
    schedule = schedule or store.schedule(day.label)
    plant, plan = config.plant, schedule.plan if schedule else None
    sized = plant.resized({}, schedule.start.capacity_kwh) if schedule else plant
    edges_s, steps = bucket_edges_s(day), store.planned_steps(plant, day)

    def measured(name: str, quantity: str) -> Vector:
        means = store.telemetry(name, quantity, day.start, day.end)
        return lasting(means, config.control.cycle_s).means(edges_s)[0]

    roles = {name: role for name, (role, _) in plant.roles().items() if role != "breaker"}
    actual_kw = {name: measured(name, POWER) for name in roles}
    last_kw = planned_kw(plan) if plan else {}
    return {
        "market": day.label,
        "actual_edges_s": edges_s,
        "plan": schedule and _summary(schedule, plant),
        "rolling": rolling and _rolling(rolling, plant, day),
        "running_cost": running_cost(plant, actual_kw, np.diff(edges_s) / 3600, is_whole_day=False),
        "whole_day": _whole_day(day, steps) if steps else None,
        "prices_per_mwh": dict(zip(("buy", "sell"), grid_prices(day, steps), strict=True)),
        "power_kw": {
            name: {"role": role, "actual": actual_kw[name], **_band(last_kw.get(name))}
            for name, role in roles.items()
        },
        "soc": {
            unit.name: {"actual": measured(unit.name, SOC), **_charge(plan, unit)}
            for unit in sized.batteries
        },
    }


def _summary(schedule: Schedule, plant: Plant) -> dict[str, object]:
    plan = schedule.plan
    cost = plan.cost(plant)
    energy_cents, expected_cents = round(100 * cost.energy), round(100 * cost.expected)
    return {
        "made": schedule.made,
        "edges_s": _edges_s(plan),
        "currency": plan.terms.currency,
        "cost": cost,
        # `cost.reserve` holds only if the forecast is wrong. This is its expected value.
        "cost_cents": {
            "energy": energy_cents,
            "reserve": expected_cents - energy_cents,
            "expected": expected_cents,
        },
        "learning": plan.unknown,
        "shortfalls": [each.words(plan.grid) for each in plan.shortfalls],
    }


def _whole_day(day: TimeGrid, steps: Mapping[int, PlannedStep]) -> dict[str, object]:
    """Each step as the last day-ahead plan that covered it had it."""
    power_kw = defaultdict[str, Matrix](lambda: np.full((3, day.steps), np.nan))
    soc = defaultdict[str, Matrix](lambda: np.full((3, day.steps + 1), np.nan))
    for index, step in steps.items():
        for name, spread in step.power_kw.items():
            power_kw[name][:, index] = spread
        for name, before in step.soc_before.items():
            soc[name][:, index], soc[name][:, index + 1] = before, step.soc_after[name]

    def by_side(found: Mapping[str, Matrix]) -> dict[str, dict[str, Vector]]:
        return {name: dict(zip(_SIDES, rows, strict=True)) for name, rows in found.items()}

    return {"edges_s": edges_of(day), "power_kw": by_side(power_kw), "soc": by_side(soc)}


def _rolling(schedule: Schedule, plant: Plant, day: TimeGrid) -> dict[str, object] | None:
    """The part of the rolling plan that lies in `day`."""
    plan, grid = schedule.plan, schedule.plan.grid
    first, stop = max(grid.index_at(day.start), 0), min(grid.index_at(day.end), grid.steps)
    if first >= stop:
        return None
    batteries = schedule.plant(plant).batteries
    return {
        "made": schedule.made,
        "edges_s": _edges_s(plan)[first : stop + 1],
        "power_kw": {name: kw[0, first:stop] for name, kw in planned_kw(plan).items()},
        "soc": {unit.name: plan.soc(unit)[1][first : stop + 1] for unit in batteries},
    }


def _edges_s(plan: Plan) -> Seconds:
    """A plan that is made in the middle of a step covers only the rest of that step."""
    edges_s = edges_of(plan.grid)
    edges_s[0] = edges_s[1] - round(plan.hours[0] * 3600)
    return edges_s


def _band(kw: Matrix | None) -> dict[str, Vector | None]:
    if kw is None:
        return dict.fromkeys(_SIDES)
    return {"low": kw.min(axis=0), "planned": kw[0], "high": kw.max(axis=0)}


def _charge(plan: Plan | None, battery: Battery) -> dict[str, Vector | None]:
    if plan is None or battery.name not in plan.power_kw:
        return _band(None)
    return dict(zip(_SIDES, plan.soc(battery), strict=True))
