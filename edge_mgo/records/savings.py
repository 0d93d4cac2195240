"""What a site has saved, in hundredths of the currency. Reads the store.

The comparison is the same load and renewables at the grid's prices, with the batteries, generators
and flexible load at rest and nothing shared. Energy in a battery counts when it is used.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from edge_mgo.assets.plant import TIE, Plant
from edge_mgo.config import SiteConfig
from edge_mgo.records.planned import grid_prices
from edge_mgo.records.store import Store
from edge_mgo.records.telemetry import POWER, PRICES, bucket_edges_s, lasting
from tieline_core.arrays import Matrix, Vector
from tieline_core.market import KW_PER_MW
from tieline_core.series import Series, edges_of
from tieline_core.timegrid import TimeGrid

RUNNING = 0.01
"""Of a generator's rating."""


@dataclass(frozen=True)
class Saving:
    bill_cents: int = 0
    """What the plant took off the bill, at the grid's prices."""
    running_cents: int = 0
    """What that cost in fuel, wear and moved load. It is negative, so that the parts add up."""
    sharing_cents: int | None = None
    """From a statement, or estimated from the balancing price. `None` with neither."""
    hours: float = 0.0
    """How long the site was measured with its prices known."""

    @property
    def total_cents(self) -> int:
        return self.bill_cents + self.running_cents + (self.sharing_cents or 0)


def days_saving(config: SiteConfig, store: Store, day: TimeGrid, at: datetime) -> Saving:
    """Of one day up to `at`. As on a bill, imports and exports within a step are netted."""
    plant, steps_s, buckets_s = config.plant, edges_of(day), bucket_edges_s(day)
    prices = grid_prices(day, store.planned_steps(plant, day))

    def means(name: str, quantity: str = POWER) -> Series:
        return lasting(store.telemetry(name, quantity, day.start, day.end), config.control.cycle_s)

    tie, weather = means(TIE), {unit.name for unit in plant.renewables}
    supplies = {name: means(name) for name in plant.steered if name not in weather}
    hours = tie.means(steps_s)[1] * day.step_hours * ~np.isnan(prices[0])

    def kwh(series: Series) -> Vector:
        mean_kw, share = series.means(steps_s)
        return np.where(hours > 0, np.nan_to_num(mean_kw) * share * day.step_hours, 0.0)

    def bill(bought_kwh: Vector) -> float:
        return float(bought_kwh @ np.nan_to_num(np.where(bought_kwh > 0, *prices))) / KW_PER_MW

    saved = bill(sum(map(kwh, supplies.values()), kwh(tie))) - bill(kwh(tie))
    counts = hours[steps_s.searchsorted(buckets_s[:-1], "right") - 1] > 0
    means_kw = {name: each.means(buckets_s)[0] * counts for name, each in supplies.items()}
    cost = running_cost(plant, means_kw, np.diff(buckets_s) / 3600, is_whole_day=day.end <= at)
    own_prices = np.array([means(TIE, quantity).means(steps_s)[0] for quantity in PRICES])
    sharing_cents = _sharing_cents(kwh(tie), own_prices, prices)
    return Saving(round(100 * saved), -round(100 * cost), sharing_cents, float(hours.sum()))


def _sharing_cents(bought_kwh: Vector, own_prices: Matrix, grids_prices: Matrix) -> int | None:
    """As if all energy were shared: where some is not, the balancing price is the grid's anyway.

    Both kinds of price are `[buy, sell][step]`.
    """
    buy, sell = grids_prices
    gains = grids_prices - own_prices.clip(np.minimum(sell, buy), buy)
    if np.isnan(gains).all():
        return None
    gain = np.where(bought_kwh > 0, *gains) * (sell <= buy)
    return round(100 * float(bought_kwh @ np.nan_to_num(gain)) / KW_PER_MW)


def running_cost(
    plant: Plant, power_kw: Mapping[str, Vector], hours: Vector, *, is_whole_day: bool
) -> float:
    """Fuel, starts, wear and moved load, over the time that has been measured."""
    cost = 0.0
    for asset in plant.assets:
        if asset.name in power_kw:
            kw = np.nan_to_num(power_kw[asset.name])
            cost += asset.cost_per_hour(kw) @ hours
            cost += asset.cost_of_day(np.array([kw @ hours]))[0] * is_whole_day
    for unit in plant.generators:
        known = ~np.isnan(power_kw[unit.name])
        running = 1.0 * (power_kw[unit.name][known] > RUNNING * unit.max_kw)
        cost += unit.running_cost_per_h * float(running @ hours[known])
        cost += unit.can_stop * unit.start_cost * np.diff(running).clip(min=0).sum()
    return float(cost)


def summed(days: Iterable[Saving]) -> Saving:
    days = list(days)
    shared_cents = [day.sharing_cents for day in days if day.sharing_cents is not None]
    return Saving(
        sum(day.bill_cents for day in days),
        sum(day.running_cents for day in days),
        sum(shared_cents) if shared_cents else None,
        round(sum(day.hours for day in days), 2),
    )
