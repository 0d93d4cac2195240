"""What an owner asks of one asset for a time, and what that means for the steps of a plan."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from tieline_core.arrays import Vector
from tieline_core.series import edges_of
from tieline_core.settings import Table
from tieline_core.timegrid import Instant, TimeGrid

Kind = Literal["out", "hold", "backup"]


class Override(Table):
    number: int
    asset: str
    kind: Kind
    start: Instant | None = None
    """`None` is at once, whatever the clock may read later."""
    end: Instant
    kw: float | None = None
    """For `hold`, the setpoint, or a renewable's cap."""
    soc: float | None = None
    """For `backup`, the least charge while the site is on the grid."""
    note: str = ""
    by: str = ""
    ended: bool = False

    def overlaps(self, start: datetime | None, end: datetime) -> bool:
        return (start is None or start < self.end) and (self.start is None or self.start < end)

    def words(self, timezone: str) -> str:
        what = "is out of service"
        if self.kind == "hold":
            what = f"is held at {self.kw:zg} kW"
        elif self.soc is not None:
            what = f"keeps a backup charge of {100 * self.soc:.4g} %"
        ends = {"from": self.start, "until": self.end}.items()
        zone = ZoneInfo(timezone)
        when = " ".join(f"{word} {at.astimezone(zone):%Y-%m-%d %H:%M}" for word, at in ends if at)
        return f"{self.asset} {what} {when}" + (f" ({self.note})" if self.note else "")


@dataclass(frozen=True)
class Overridden:
    """One asset's overrides, per step of a plan."""

    out: NDArray[np.bool_]
    """A plan counts on nothing in a step in which the asset is out for any time at all."""
    hold_kw: Vector
    """As in the middle of the step. NaN where it is not held."""
    backup_soc: Vector
    """The least charge at the end of the step. The charge is there when the override begins."""

    @classmethod
    def of(cls, overrides: Iterable[Override], grid: TimeGrid, hours: Vector) -> Self:
        ends_s = edges_of(grid)[1:]
        starts_s, middles_s = ends_s - 3600 * hours, ends_s - 1800 * hours
        out, backup_soc = np.zeros(grid.steps, dtype=bool), np.zeros(grid.steps)
        hold_kw = np.full(grid.steps, np.nan)
        for each in overrides:
            start_s, end_s = each.start.timestamp() if each.start else 0.0, each.end.timestamp()
            has_not_ended = starts_s.round() < end_s
            if each.kind == "out":
                out |= has_not_ended & (ends_s > start_s)
            elif each.kind == "hold":
                hold_kw[(start_s <= middles_s) & (middles_s < end_s)] = each.kw
            else:
                backup_soc[has_not_ended & (ends_s + 60 * grid.step_minutes > start_s)] = each.soc
        hold_kw[out] = np.nan
        return cls(out, hold_kw, backup_soc)

    @property
    def key(self) -> tuple[bytes, ...]:
        return self.out.tobytes(), self.hold_kw.tobytes(), self.backup_soc.tobytes()

    def leaps_kw(self, ramp_kw: tuple[float, float], running_kw: tuple[float, float]) -> Vector:
        """Into each step but the first, how much further than its ramps it may fall, and rise.

        It goes out from any power, and comes back at its least.
        """
        goes, returns = self.out[1:] & ~self.out[:-1], self.out[:-1] & ~self.out[1:]
        return np.array([goes * running_kw[1], returns * max(running_kw[0] - ramp_kw[1], 0.0)])


def by_step(overrides: Iterable[Override], grid: TimeGrid, hours: Vector) -> dict[str, Overridden]:
    """For each asset that has any. `hours` is what is left of each step."""
    by_asset: dict[str, list[Override]] = {}
    for each in overrides:
        by_asset.setdefault(each.asset, []).append(each)
    return {name: Overridden.of(own, grid, hours) for name, own in by_asset.items()}
