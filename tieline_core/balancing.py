"""Balancing on price within the running step: what a site and the coordinator must agree on."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self

import numpy as np
from pydantic import ConfigDict, model_validator

from tieline_core.arrays import Vector
from tieline_core.market import LARGEST_KW
from tieline_core.settings import Table
from tieline_core.timegrid import TimeGrid

MOST_POINTS = 32
LEAST_SHARE_OF_STEP = 0.1


def hours_to_even_out(grid: TimeGrid, at: datetime) -> float:
    """The time in which the energy of the step so far is made up, since the grid bills its net.

    It is the rest of the step, but never so short that a small error calls for a large power.
    """
    left = (grid.end_of_step(at) - at) / timedelta(hours=1)
    return max(left, LEAST_SHARE_OF_STEP * grid.step_hours)


@dataclass(frozen=True)
class Pricing:
    """What the community's trade costs in the running step."""

    price_per_mwh: float | None
    """`None` if no balancing price has been heard lately. The grid's prices then apply."""
    fee_per_mwh: float
    floor_per_mwh: float
    ceiling_per_mwh: float
    cap_per_mwh: float = 0.0
    reach_per_mwh: float = 0.0
    """How far beyond those two a limit may move the price, and how far with the peak as well."""

    @property
    def is_scarce(self) -> bool:
        """Whether the price is at its cap, because the members overload the connection."""
        excess = (self.price_per_mwh or 0.0) - self.ceiling_per_mwh
        return self.price_per_mwh is not None and 0 < 0.99 * self.cap_per_mwh <= excess


class Curve(Table):
    """What a site would buy at each price. It is straight between its points, and flat beyond."""

    model_config = ConfigDict(extra="ignore")

    prices_per_mwh: Vector
    trade_kw: Vector

    @model_validator(mode="after")
    def _falls_as_the_price_rises(self) -> Self:
        if not len(self.prices_per_mwh) == len(self.trade_kw) <= MOST_POINTS:
            raise ValueError(f"must have one trade per price, and at most {MOST_POINTS} points")
        prices, kw = self.prices_per_mwh, self.trade_kw
        if (prices[1:] <= prices[:-1]).any() or (kw[1:] > kw[:-1]).any():
            raise ValueError("prices must rise, and trades must not")
        if np.abs(kw).max() > LARGEST_KW:
            raise ValueError("a trade is larger than any site's")
        return self

    def at(self, prices_per_mwh: Vector) -> Vector:
        """Between two prices that are all but equal the slope overflows, so it is clipped."""
        trade_kw: Vector = np.interp(prices_per_mwh, self.prices_per_mwh, self.trade_kw)
        return trade_kw.clip(self.trade_kw[-1], self.trade_kw[0])

    def within(self, most_kw: float) -> Self:
        return self.model_copy(update={"trade_kw": self.trade_kw.clip(-most_kw, most_kw)})
