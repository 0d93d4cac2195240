"""A day-ahead plan step by step. A new plan replaces only the steps that it covers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pydantic import BaseModel

from edge_mgo.assets.plant import LOAD, TIE, Plant
from edge_mgo.market.schedules import Schedule
from edge_mgo.planning.plan import Plan
from tieline_core.arrays import Matrix, Vector
from tieline_core.series import edges_of
from tieline_core.timegrid import TimeGrid

Spread = tuple[float, float, float]
"""The lowest value of any scenario, scenario 0's, and the highest."""


class PlannedStep(BaseModel):
    start_s: int
    buy_per_mwh: float
    sell_per_mwh: float
    """The grid's prices."""
    power_kw: dict[str, Spread]
    soc_before: dict[str, Spread]
    soc_after: dict[str, Spread]


@dataclass(frozen=True)
class Planned:
    """A record. Its steps are worked out by the store, which is off the control loop."""

    schedule: Schedule
    plant: Plant

    def steps(self) -> list[PlannedStep]:
        plan, batteries = self.schedule.plan, self.schedule.plant(self.plant).batteries
        power = {name: (kw.min(0), kw[0], kw.max(0)) for name, kw in planned_kw(plan).items()}
        soc = {unit.name: plan.soc(unit) for unit in batteries if unit.name in plan.power_kw}
        return [
            PlannedStep(
                start_s=start_s,
                buy_per_mwh=plan.terms.buy_per_mwh[step],
                sell_per_mwh=plan.terms.true_sell_per_mwh[step],
                power_kw=_at(step, power),
                soc_before=_at(step, soc),
                soc_after=_at(step + 1, soc),
            )
            for step, start_s in enumerate(edges_of(plan.grid)[:-1].tolist())
        ]


def _at(index: int, rows: Mapping[str, tuple[Vector, Vector, Vector]]) -> dict[str, list[float]]:
    return {name: [round(float(row[index]), 3) for row in own] for name, own in rows.items()}


def grid_prices(day: TimeGrid, steps: Mapping[int, PlannedStep]) -> Matrix:
    """The buying and the selling price. NaN in a step that no plan has covered."""
    prices = np.full((2, day.steps), np.nan)
    for index, step in steps.items():
        prices[:, index] = step.buy_per_mwh, step.sell_per_mwh
    return prices


def planned_kw(plan: Plan) -> dict[str, Matrix]:
    return {TIE: plan.trade_kw, LOAD: plan.load_kw} | plan.power_kw
