"""The main grid's prices: a series, a spot series with charges, or a time-of-use table."""

import re
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from tieline_core.arrays import Vector
from tieline_core.settings import Table
from tieline_core.sources import SeriesSource, SeriesSpec
from tieline_core.timegrid import MINUTES_PER_DAY, TimeGrid

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def _weekdays(text: str) -> set[int]:
    """`mon-fri` or `sat,sun`. A range may run through the weekend."""
    days: set[int] = set()
    for part in text.lower().split(","):
        ends = [
            [index for index, day in enumerate(_DAYS) if len(name) > 1 and day.startswith(name)]
            for name in map(str.strip, part.split("-"))
        ]
        if len(ends) > 2 or not all(ends):
            raise ValueError(f"{text!r} is not days like 'mon-fri' or 'sat,sun'")
        first, last = ends[0][0], ends[-1][0]
        days.update((first + ahead) % 7 for ahead in range((last - first) % 7 + 1))
    return days


def _minutes(text: str) -> list[int]:
    """The minutes of the day in `07:00-22:00`. A range may run through midnight."""
    found = re.fullmatch(r"(\d\d?)(?::([0-5]\d))?-(\d\d?)(?::([0-5]\d))?", text.replace(" ", ""))
    ends = [int(found[at]) * 60 + int(found[at + 1] or 0) for at in (1, 3)] if found else []
    if not ends or max(ends) > MINUTES_PER_DAY or ends[0] == ends[1]:
        raise ValueError(f"{text!r} is not hours like '07:00-22:00' or '22-6'")
    length = (ends[1] - ends[0]) % MINUTES_PER_DAY or MINUTES_PER_DAY
    return [(ends[0] + minute) % MINUTES_PER_DAY for minute in range(length)]


class Period(Table):
    """A price that holds when the local clock shows one of `days`, `hours` and `months`."""

    per_mwh: float
    days: Annotated[str, AfterValidator(lambda text: _weekdays(text) and text)] = "mon-sun"
    hours: Annotated[str, AfterValidator(lambda text: _minutes(text) and text)] = "0-24"
    months: list[Annotated[int, Field(ge=1, le=12)]] = Field(default=[*range(1, 13)], min_length=1)


class TimeOfUse(Table):
    """The first period that matches sets the price, so a last one with no limits is the rest."""

    periods: list[Period] = Field(min_length=1)

    @model_validator(mode="after")
    def _every_minute_has_a_price(self) -> Self:
        for month in range(1, 13):
            for day, minute in np.argwhere(np.isnan(self._week(month)))[:1]:
                when = f"{_DAYS[day].title()} {minute // 60:02}:{minute % 60:02} in month {month}"
                raise ValueError(f"no period covers {when}; end with one that has only per_mwh")
        return self

    def on(self, grid: TimeGrid) -> Vector:
        """The mean price of each step."""
        starts = [grid.local(step) for step in range(grid.steps)]
        weeks = {month: self._week(month).ravel() for month in {at.month for at in starts}}
        prices = np.empty(grid.steps)
        for step, at in enumerate(starts):
            first = at.weekday() * MINUTES_PER_DAY + at.hour * 60 + at.minute
            held = weeks[at.month].take(range(first, first + grid.step_minutes), mode="wrap")
            prices[step] = held[0] + (held - held[0]).mean()
        return prices

    def _week(self, month: int) -> Vector:
        week = np.full((7, MINUTES_PER_DAY), np.nan)
        for period in reversed(self.periods):
            if month in period.months:
                week[np.ix_([*_weekdays(period.days)], _minutes(period.hours))] = period.per_mwh
        return week


def _form(value: Any) -> str:
    if isinstance(value, Spot) or (isinstance(value, dict) and set(value) & set(Spot.model_fields)):
        return "indexed"
    if isinstance(value, TimeOfUse) or (isinstance(value, dict) and "periods" in value):
        return "timed"
    return "series"


FixedPrice = Annotated[
    Annotated[SeriesSpec, Tag("series")] | Annotated[TimeOfUse, Tag("timed")],
    Discriminator(lambda value: "timed" if _form(value) == "timed" else "series"),
]


class Spot(Table):
    """`factor` times the spot price, plus the surcharge."""

    spot: SeriesSpec
    factor: float = 1.0
    surcharge_per_mwh: FixedPrice = 0.0


Price = Annotated[
    Annotated[SeriesSpec, Tag("series")]
    | Annotated[TimeOfUse, Tag("timed")]
    | Annotated[Spot, Tag("indexed")],
    Discriminator(_form),
]


class Tariff(Table):
    """What the main grid charges and pays. With no fallback, late prices repeat the latest."""

    buy_per_mwh: Price
    sell_per_mwh: Price
    fallback_buy_per_mwh: FixedPrice | None = None
    fallback_sell_per_mwh: FixedPrice | None = None

    @model_validator(mode="after")
    def _fallback_is_always_at_hand(self) -> Self:
        for key in ("fallback_buy_per_mwh", "fallback_sell_per_mwh"):
            if isinstance(getattr(self, key), SeriesSource):
                raise ValueError(f"{key} must be a number, a list or periods: a file can be late")
        return self
