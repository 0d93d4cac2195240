"""The plan check. It shares no code with the QP, and works from net powers alone.

A plan that passes can be followed in any mix of its scenarios without breaking a limit of the
plant. What a plan falls short of (load, final charge) is a `Shortfall`, not a breach.

Each kind of asset registers its check with `check_asset`. No plan passes for a kind that has none.
"""

from collections.abc import Iterator
from functools import singledispatch

import numpy as np

from edge_mgo.assets.asset import Asset
from edge_mgo.assets.battery import Battery
from edge_mgo.assets.flexible_load import FlexibleLoad
from edge_mgo.assets.generator import Generator
from edge_mgo.assets.plant import Plant
from edge_mgo.assets.renewable import Renewable
from edge_mgo.planning.plan import Plan
from tieline_core.arrays import Matrix
from tieline_core.sources import listed

TOLERANCE = 1e-5
"""Of the site's largest power: well above a solver's error and below a meter's."""
SOC_TOLERANCE = 1e-4
GRACE_MINUTES = 5.0
"""A plan need not hold a set for a whole step because it took load a little late."""

Verdicts = Iterator[str]
"""For each limit, how it is broken, or an empty string if it is kept."""


def breaches(plan: Plan, plant: Plant) -> list[str]:
    """Every limit of `plant` that the plan breaks, in words. `plant` has the starting state."""
    matrices = [plan.trade_kw, plan.load_kw, plan.unserved_kw, *plan.power_kw.values()]
    if any(kw.shape != plan.terms.shape or not np.isfinite(kw).all() for kw in matrices):
        return ["a power is missing or is not a number"]
    if set(plan.power_kw) != {asset.name for asset in plant.assets}:
        return ["the plan is for other assets than the site has"]
    if plan.standing == "open" or set(plan.running) != {unit.name for unit in plant.stoppable}:
        return ["the plan does not say which generators run"]

    ratings = [asset.rating_kw or 0.0 for asset in plant.steered.values()]
    slack_kw = TOLERANCE * max(100.0, *ratings, *(np.abs(kw).max() for kw in matrices))
    supply = sum(plan.power_kw.values(), plan.trade_kw + plan.unserved_kw)
    found = [
        verdict(plan, "the power balance", np.abs(supply - plan.load_kw), slack_kw),
        verdict(plan, "the tie limit", np.abs(plan.trade_kw) - plant.tie_limit_kw, slack_kw),
    ]
    found += _site_terms(plant, plan, slack_kw)
    for name, asked in plan.overridden.items():
        if name in plan.power_kw:
            excess = np.abs(plan.power_kw[name]) * asked.out
            found.append(verdict(plan, f"{name}'s time out of service", excess, slack_kw))
    for asset in plant.assets:
        found += check_asset(asset, plan, slack_kw)
    return [words for words in found if words]


def verdict(plan: Plan, limit: str, excess: Matrix, slack: float, unit: str = "kW") -> str:
    """`excess` is how far each scenario and step lies beyond the limit."""
    per_step = np.atleast_2d(excess).max(axis=0)
    step = int(per_step.argmax())
    if per_step[step] <= slack:
        return ""
    return f"{limit} is broken by {per_step[step]:.3g} {unit} at {plan.grid.local(step):%H:%M}"


def _site_terms(plant: Plant, plan: Plan, slack_kw: float) -> Verdicts:
    """Limits that stand in the config as plain values must still be those of the plan."""
    for side, (word, sign) in enumerate((("import", 1), ("export", -1))):
        if (spec := getattr(plant, f"{word}_limit_kw")) is None:
            continue
        limit_kw = max(listed(spec), default=np.inf)
        if plan.limits_kw is not None:
            limit_kw = np.minimum(limit_kw, plan.limits_kw[side])
        yield verdict(plan, f"the {word} limit", sign * plan.trade_kw - limit_kw, slack_kw)
    if not plant.has_joint_limits:
        return
    nothing = np.zeros(plan.terms.shape)
    for inverter in plant.inverters:
        total_kw = sum(plan.power_kw.get(name, nothing) for name in inverter.assets)
        limit = f"the inverter of {' and '.join(inverter.assets)}"
        yield verdict(plan, limit, np.abs(total_kw) - inverter.limit_kw, slack_kw)
    surplus_kw = sum(plan.available_kw.values(), -plan.load_kw)
    for key, sign in (("charge_from_grid", -1), ("discharge_to_grid", 1)):
        powers = [sign * plan.power_kw[u.name] for u in plant.batteries if not getattr(u, key)]
        if powers:
            most_kw = np.max([*powers, np.sum(powers, axis=0)], axis=0)
            excess = most_kw - (-sign * surplus_kw).clip(min=0)
            yield verdict(plan, f"{key} = false", excess, slack_kw)


@singledispatch
def check_asset(asset: Asset, plan: Plan, slack_kw: float) -> Verdicts:
    yield f"{asset.name} is of a kind that has no check"


@check_asset.register
def _generator(unit: Generator, plan: Plan, slack_kw: float) -> Verdicts:
    power, step_hours = plan.power_kw[unit.name], plan.grid.step_hours
    asked = plan.overridden.get(unit.name)
    out = asked.out if asked else np.zeros(len(plan.hours), dtype=bool)
    on = np.array(plan.running.get(unit.name, ~out))
    least_kw, most_kw = unit.fixed_kw or unit.min_kw, unit.fixed_kw or unit.max_kw
    excess = {"range": np.maximum(power - on * most_kw, on * least_kw - power)}
    if unit.reserve_up_kw is not None:
        excess["up reserve"] = power - power[0] - unit.reserve_up_kw
    if unit.reserve_down_kw is not None:
        excess["down reserve"] = power[0] - power - unit.reserve_down_kw

    lo, hi = power.min(axis=0), power.max(axis=0)
    rise, fall = np.append(0.0, hi[1:] - lo[:-1]), np.append(0.0, hi[:-1] - lo[1:])
    if unit.initial_kw is not None:
        # A unit that starts outside its range may go straight to the near end of it.
        rise[0] = hi[0] - unit.initial_kw if hi[0] > unit.min_kw * (1 + TOLERANCE) else 0.0
        fall[0] = unit.initial_kw - lo[0] if lo[0] < unit.max_kw * (1 - TOLERANCE) else 0.0
    # It goes out of service from any power, and comes back at its minimum load.
    fall[out], rise[np.append(False, out[:-1]) & (hi <= least_kw + slack_kw)] = 0.0, 0.0
    if unit.can_stop:
        yield from _minimum_times(unit, plan, out.tolist())
        # Whatever its ramps, a set may start to its minimum load, and stop from there.
        before_kw, low_kw = np.append(unit.initial_kw or 0.0, hi[:-1]), 1.01 * least_kw + slack_kw
        rise[hi <= low_kw], fall[(before_kw <= low_kw) & ~on] = 0.0, 0.0
    if unit.ramp_up_kw_per_h is not None:
        excess["ramp up"] = rise - unit.ramp_up_kw_per_h * step_hours
    if unit.ramp_down_kw_per_h is not None:
        excess["ramp down"] = fall - unit.ramp_down_kw_per_h * step_hours
    for limit, kw in excess.items():
        yield verdict(plan, f"{unit.name}'s {limit}", kw, slack_kw)


def _minimum_times(unit: Generator, plan: Plan, out: list[bool]) -> Verdicts:
    """A time that began before the plan is kept to the nearest few minutes."""
    on, left_minutes = unit.run.on, 60 * unit.held_hours - GRACE_MINUTES
    for step, (wanted, hours) in enumerate(zip(plan.running[unit.name], plan.hours, strict=True)):
        if wanted != on:
            if left_minutes > 1e-6 and (wanted or not out[step]):
                limit, when = f"minimum {'run' if on else 'rest'}", plan.grid.local(step)
                yield f"{unit.name}'s {limit} is cut short at {when:%H:%M}"
            on, left_minutes = wanted, unit.min_run_minutes if wanted else unit.min_rest_minutes
        left_minutes -= 60 * hours


@check_asset.register
def _battery(unit: Battery, plan: Plan, slack_kw: float) -> Verdicts:
    power = plan.power_kw[unit.name]
    yield verdict(plan, f"{unit.name}'s discharge limit", power - unit.discharge_kw, slack_kw)
    yield verdict(plan, f"{unit.name}'s charge limit", -power - unit.charge_kw, slack_kw)
    lowest, _, highest = plan.soc(unit)
    slack = max(SOC_TOLERANCE, slack_kw / unit.capacity_kwh)
    for limit, soc in (
        ("lowest charge", min(max(unit.soc_min, unit.backup_soc), lowest[0]) - lowest[1:]),
        ("highest charge", highest[1:] - max(unit.soc_max, highest[0])),
    ):
        yield verdict(plan, f"{unit.name}'s {limit}", 100 * soc, 100 * slack, "%")


@check_asset.register
def _renewable(unit: Renewable, plan: Plan, slack_kw: float) -> Verdicts:
    power, available = plan.power_kw[unit.name], plan.available_kw[unit.name]
    least = np.minimum(available, 0) if unit.curtailable else available
    excess = np.maximum(power - available, least - power)
    yield verdict(plan, f"{unit.name}'s available power", excess, slack_kw)


@check_asset.register
def _flexible_load(unit: FlexibleLoad, plan: Plan, slack_kw: float) -> Verdicts:
    power = plan.power_kw[unit.name]
    yield verdict(plan, "the flexible load's raise limit", -power - unit.raise_kw, slack_kw)
    yield verdict(plan, "the flexible load's lower limit", power - unit.lower_kw, slack_kw)
    for day in plan.days:
        allowed_kwh = max(unit.shed_kwh - (0.0 if day.start else unit.lowered_kwh), 0.0)
        over_kwh = power[:, day].max(axis=0) @ plan.hours[day] - allowed_kwh
        if over_kwh > slack_kw * plan.hours[day].sum():
            yield f"flexible load sheds {over_kwh:.3g} kWh more than it may"
