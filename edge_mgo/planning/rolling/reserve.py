"""The corridors within which the assets can hold the tie for any deviation in the band.

Each asset is given two powers per step. Together, the `short` powers hold the import limit when the
site is as short as its band allows, and the `long` powers hold the export limit when it is as long.
An asset's corridor is the set of states from which it can still give both, in this step and in all
that follow. While every asset is inside its corridor, any demand in the band can be met by powers
that leave them all inside. So the limits hold however the demand moves.

Mostly the tie and the generators are enough. Otherwise a linear programme finds the two powers that
leave the widest corridors. If the band cannot be covered, it covers the earliest steps first.

A generator that can stop counts as if it ran, since it is started when a battery leaves its
corridor. Where no battery could stand in for it meanwhile, the plan must run it.
"""

from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from edge_mgo.assets.asset import Asset
from edge_mgo.assets.joint import Joint, clipped, joints
from edge_mgo.assets.model import Expression
from edge_mgo.assets.plant import LOAD
from edge_mgo.assets.reservoir import Reservoir
from edge_mgo.planning.builder import Builder
from edge_mgo.planning.rolling.outline import Compilations, Outline
from edge_mgo.planning.rolling.plan import Corridor
from edge_mgo.planning.template import Columns, Key, Template
from tieline_core.arrays import Vector

# The weights of the linear programme, per unit of power or energy and per hour.
BEYOND_A_JOINT_LIMIT = 10000.0
UNCOVERED = 100.0
OUTSIDE_ITS_LIMITS = 0.5
HELD_BY_A_RAMP = 1.0
ENERGY_HELD_BACK = 0.01
LOAD_NOT_BORROWED = 0.0002

SHORT, LONG = 1, -1
"""A side of the band. Multiplied by its side, a power that helps is larger."""
NOISE = 1e-5
"""Of a reservoir's size."""

Powers = dict[str, Vector]


def corridors(outline: Outline, compilations: Compilations) -> dict[str, Corridor]:
    if not outline.dispatchable:
        return {}
    needs_kw = _needs_kw(outline)
    short, long = (_without_reserve(outline, side, needs_kw[side]) for side in (SHORT, LONG))
    if short is None or long is None or outline.problem.overrides:
        short, long = _with_reserve(outline, needs_kw, compilations)
    return {
        name: _corridor(outline, asset, short[name], long[name])
        for name, asset in outline.dispatchable.items()
    }


def running_reserve_kw(outline: Outline) -> Vector:
    """Per step, the rating of the generators that must run in case the site is short."""
    ratings_kw = {name: outline.range_kw(name)[1] for name in outline.dispatchable}
    stoppable_kw = sum(ratings_kw.pop(unit.name) for unit in outline.problem.plant.stoppable)
    need_kw = _demand_kw(outline, SHORT) - outline.problem.tie_range_kw[1]
    running_kw: Vector = (need_kw - sum(ratings_kw.values())).clip(-1.0, stoppable_kw)
    return running_kw


def _needs_kw(outline: Outline) -> dict[int, Vector]:
    """The least that the assets must be able to supply, and the most that they may have to."""
    least_kw, most_kw = tie_kw = outline.problem.tie_range_kw
    if connection := outline.problem.terms.connection:
        least_kw = (-connection.export_limit_kw).clip(*tie_kw)
        most_kw = connection.import_limit_kw.clip(*tie_kw)
    return {SHORT: _demand_kw(outline, SHORT) - most_kw, LONG: _demand_kw(outline, LONG) - least_kw}


def _demand_kw(outline: Outline, side: int) -> Vector:
    """What the tie and the dispatchable assets must supply at one side of the band."""
    load_kw, _, counted_kw = _weather_kw(outline, side)
    return load_kw - sum(counted_kw.values())


def _weather_kw(outline: Outline, side: int) -> tuple[Vector, Powers, Powers]:
    """The load, what each renewable offers, and what it gives if it is curtailed where it helps."""
    problem, nothing = outline.problem, np.zeros(len(outline.problem.hours))
    edges = {
        name: band.upper if (name == LOAD) == (side == SHORT) else band.lower
        for name, band in problem.bands.items()
    }
    load_kw, offered = edges.pop(LOAD, nothing), clipped(problem.plant, edges)
    counted = offered | {
        name: nothing for name in offered if name in outline.stateless and side < 0
    }
    for inverter in problem.plant.inverters:
        counted |= {
            n: counted[n].clip(max=inverter.limit_kw) for n in inverter.assets if n in counted
        }
    return load_kw, offered, counted


def _joints(outline: Outline, side: int) -> list[Joint]:
    load_kw, offered, counted = _weather_kw(outline, side)
    return joints(outline.problem.plant, sum(offered.values(), -load_kw), counted)


def _without_reserve(outline: Outline, side: int, need_kw: Vector) -> Powers | None:
    """Powers for one side that narrow no corridor, or `None` if there are none."""
    powers, reservoirs, steps = {}, outline.reservoirs, len(need_kw)
    step_hours = outline.problem.terms.grid.step_hours
    end, other_end = (1, 0) if side == SHORT else (0, 1)
    for name, asset in outline.dispatchable.items():
        if name not in reservoirs:
            # It can reach this power from anywhere in its range.
            powers[name] = np.full(
                steps, asset.reach_kw(asset.range_kw[other_end], step_hours)[end]
            )
            powers[name][0] = outline.first_reach_kw(name)[end]
    spare_kw = side * (sum(powers.values()) - need_kw)
    if any(
        name in powers for inverter in outline.problem.plant.inverters for name in inverter.assets
    ):
        return None
    if spare_kw.min() < 0 or any(map(_is_outside, reservoirs.values())):
        return None
    for name, reservoir in reservoirs.items():
        rating_kw = abs(outline.dispatchable[name].range_kw[other_end])
        powers[name] = np.zeros(steps)
        if reservoir.daily and side == SHORT:
            # It may borrow only as much as it can be sure to pay back by the end of the day.
            if spare_kw.min() < rating_kw:
                return None
            powers[name], spare_kw = np.full(steps, -rating_kw), spare_kw - rating_kw
    return powers


def _is_outside(reservoir: Reservoir) -> bool:
    least, most = reservoir.least_kwh, reservoir.most_kwh
    noise = NOISE * abs(most)
    return not (reservoir.daily or least - noise <= reservoir.level_kwh <= most + noise)


@dataclass(frozen=True)
class _Compiled:
    template: Template
    powers: dict[str, list[Columns]]


def _with_reserve(
    outline: Outline, needs_kw: dict[int, Vector], compilations: Compilations
) -> tuple[Powers, Powers]:
    compiled, solvers = compilations.get(("reserve", outline.shape), partial(_compile, outline))
    given: dict[Key, ArrayLike] = {("short",): needs_kw[SHORT], ("long",): needs_kw[LONG]}
    for name in outline.dispatchable:
        given[name, "reach"] = outline.first_reach_kw(name)
    for name, reservoir in outline.reservoirs.items():
        given[name, "opening"] = outline.opening_kwh(reservoir)
        # A reservoir that is outside its limits goes no further out.
        given[name, "least"] = outline.least_kwh(name).clip(max=reservoir.level_kwh)
        given[name, "most"] = max(reservoir.most_kwh, reservoir.level_kwh)
    for side in (SHORT, LONG):
        for index, joint in enumerate(_joints(outline, side)):
            # At rest, the assets are always within a limit that they share.
            least_kw, most_kw = (
                sign * outline.size_kw if kw is None else sign * np.maximum(sign * kw, 0.0)
                for sign, kw in ((-1, joint.least_kw), (1, joint.most_kw))
            )
            given[f"joint {index} {side}", "least"] = least_kw
            given[f"joint {index} {side}", "most"] = most_kw
    program = compiled.template.filled({k: np.divide(v, outline.size_kw) for k, v in given.items()})
    kw = solvers.solve(program).x * outline.size_kw
    short, long = (
        {n: kw[at[side]].clip(*outline.range_kw(n)) for n, at in compiled.powers.items()}
        for side in (0, 1)
    )
    return short, long


def _compile(outline: Outline) -> _Compiled:
    model, steps = outline.builder(1.0, elastic=True), len(outline.problem.hours)
    powers = {name: (cp.Variable(steps), cp.Variable(steps)) for name in outline.dispatchable}
    for name, (short, long) in powers.items():
        _limit_power(model, outline, name, short, long)
        if reservoir := outline.reservoirs.get(name):
            _limit_energy(model, outline, name, reservoir, powers[name])
    for place, side in enumerate((SHORT, LONG)):
        for index, joint in enumerate(_joints(outline, side)):
            total = sum(powers[name][place] for name in joint.names)
            least, most = (
                model.given((f"joint {index} {side}", b), steps) for b in ("least", "most")
            )
            beyond = model.slack(BEYOND_A_JOINT_LIMIT * model.hours, (steps,))
            model.require(total >= least - beyond, total <= most + beyond)
    penalty = UNCOVERED * model.hours * np.linspace(1.0, 0.7, steps)
    short, long = map(sum, zip(*powers.values(), strict=True))
    model.require(
        short + model.slack(penalty, (steps,)) >= model.given(("short",), steps),
        long - model.slack(penalty, (steps,)) <= model.given(("long",), steps),
    )
    template = model.compile()
    return _Compiled(template, {n: [*map(template.columns, each)] for n, each in powers.items()})


def _limit_power(
    model: Builder, outline: Outline, name: str, short: Expression, long: Expression
) -> None:
    """Either power must be within a ramp of whichever the step before called for."""
    (least, most), reach = model.pu(outline.range_kw(name)), model.given((name, "reach"), 2)
    model.require(short >= least, short <= most, long >= least, long <= most)
    model.require(long[0] >= reach[0], short[0] <= reach[1])
    down, up = ramps = model.pu(outline.ramps_kw(name))
    if (ramps < (most - least).max()).any():
        lowest, highest = short[1:] - up, long[1:] + down
        model.require(lowest <= short[:-1], lowest <= long[:-1], lowest <= highest)
        model.require(highest >= long[:-1], highest >= short[:-1])
        penalty = HELD_BY_A_RAMP * model.hours[:-1]
        model.require(lowest <= least[:-1] + model.slack(penalty, penalty.shape))
        model.require(highest >= most[:-1] - model.slack(penalty, penalty.shape))


def _limit_energy(
    model: Builder,
    outline: Outline,
    name: str,
    reservoir: Reservoir,
    powers: tuple[Expression, Expression],
) -> None:
    """`floor` and `ceiling` are levels at the ends of the steps, with

    floor[t] <= floor[t-1] - draw(short) dt        ceiling[t] >= ceiling[t-1] - draw(long) dt
    """
    (short, long), steps, carried = powers, len(model.hours), outline.carried(reservoir)
    floor, opening = cp.Variable(steps), model.given((name, "opening"), steps)
    for rate in (reservoir.absorb_efficiency, 1 / reservoir.supply_efficiency):
        model.require(floor <= carried @ floor + opening - rate * model.energy(short))
    held = outline.last_steps(reservoir) if reservoir.daily else list(range(steps))
    penalty = OUTSIDE_ITS_LIMITS * model.hours[held]
    model.require(floor[held] >= model.given((name, "least"), steps)[held])
    wanted = model.pu(outline.least_kwh(name)[held])
    model.require(floor[held] + model.slack(penalty, penalty.shape) >= wanted)
    if reservoir.daily:
        model.costs.append(LOAD_NOT_BORROWED * model.hours @ floor)
        return
    # The losses of charging are counted in both directions, which is linear and errs on the
    # safe side.
    ceiling, gain = cp.Variable(steps), -reservoir.absorb_efficiency * model.energy(long)
    model.require(ceiling >= carried @ ceiling + opening + gain, ceiling >= floor)
    model.require(ceiling <= model.given((name, "most"), 1))
    model.require(ceiling - model.slack(penalty, penalty.shape) <= model.pu(reservoir.most_kwh))
    model.costs.append(ENERGY_HELD_BACK * model.hours @ (floor - ceiling))


def _corridor(outline: Outline, asset: Asset, short_kw: Vector, long_kw: Vector) -> Corridor:
    hours, (least, most) = outline.problem.hours, asset.range_kw
    (down, up), in_service = outline.ramps_kw(asset.name), outline.in_service(asset.name)
    from_least_kw = asset.reach_kw(least, outline.problem.terms.grid.step_hours)[1]
    least_kw = np.append(np.where(short_kw[1:] > from_least_kw, short_kw[1:] - up, least), least)
    most_kw = np.minimum(np.append(long_kw[1:] + down, most), most)
    least_kw, most_kw = least_kw * in_service, most_kw * in_service
    floor_kwh, ceiling_kwh = np.full(len(hours), -np.inf), np.full(len(hours), np.inf)
    if reservoir := outline.reservoirs.get(asset.name):
        short_kwh, long_kwh = (reservoir.draw_kw(kw) * hours for kw in (short_kw, long_kw))
        least_kwh = outline.least_kwh(asset.name)
        for span in outline.spans(reservoir):
            level = 0.0 if span.start else reservoir.level_kwh
            floor_kwh[span] = _floor(short_kwh[span], level, least_kwh[span], reservoir.daily)
        if not reservoir.daily:
            ceiling_kwh = -_floor(-long_kwh, -reservoir.level_kwh, -reservoir.most_kwh, False)
            # A charge that is still to be reached waits, if the export limit needs the room.
            floor_kwh = np.minimum(floor_kwh, ceiling_kwh)
    return Corridor(least_kw, most_kw, short_kw, long_kw, floor_kwh, ceiling_kwh)


def _floor(
    draws_kwh: Vector, level_kwh: float, least_kwh: Vector | float, only_at_end: bool
) -> Vector:
    """After each step, the level that the later draws need, or what can be reached if less."""
    drawn = np.cumsum(draws_kwh)
    needed = least_kwh + drawn
    most_needed = needed[-1] if only_at_end else np.maximum.accumulate(needed[::-1])[::-1]
    floor: Vector = np.minimum(most_needed, level_kwh) - drawn
    return floor
