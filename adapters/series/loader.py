"""Turns the series that a config names into values on a market's grid."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from adapters.series.cover import Cover
from adapters.series.pace import SERVES_S, SHARED_S, Pace
from adapters.series.units import Quantity
from tieline_core.arrays import Vector
from tieline_core.errors import InputError, located
from tieline_core.market import Terms
from tieline_core.rules import MarketRules
from tieline_core.series import Series, SeriesMissing
from tieline_core.sources import SeriesSource, SeriesSpec
from tieline_core.tariff import Price, Spot, Tariff, TimeOfUse
from tieline_core.timegrid import Calendar, TimeGrid

if TYPE_CHECKING:
    from adapters.series.library import Library

_LIMITS = "import_limit_kw", "export_limit_kw"


class SeriesLoader:
    """Power comes back in kW and prices per MWh. Calls block, so daemons make them in a worker.

    `cache_dir` keeps what each feed has said, and when it was asked, across restarts. Feeds are
    asked at a pace that spares a free tier (see `pace.py`), and once more for each new day. With
    `copy_serves_s`, as for rolling plans, a download serves for that long on a new day too.

    A caller with a timetable of its own gives `retry_s`, the pause between its attempts. Then each
    attempt asks, unless the provider has said to wait. Limits are always read in that way.
    """

    def __init__(
        self,
        calendar: Calendar,
        cache_dir: Path | None = None,
        copy_serves_s: float | None = None,
        *,
        retry_s: float | None = None,
    ) -> None:
        self.calendar, self._cache_dir = calendar, cache_dir
        self._prompt = Pace(shared_s=min(SHARED_S, retry_s / 2) if retry_s else SHARED_S)
        sparing = Pace(copy_serves_s or SERVES_S, renews_each_day=copy_serves_s is None)
        self._pace = self._prompt if retry_s else sparing
        self._opened: Library | None = None

    def values(self, spec: SeriesSpec, grid: TimeGrid, quantity: Quantity) -> Vector:
        """The mean of each step. Raises `SeriesMissing` where asking again later may help."""
        return self.cover(spec, grid, quantity).values()

    def cover(self, spec: SeriesSpec, grid: TimeGrid, quantity: Quantity) -> Cover:
        """As much of `grid` as is known. It raises nothing: the result says what is wrong."""
        return self._cover(spec, grid, quantity, self._pace)

    def _cover(self, spec: SeriesSpec, grid: TimeGrid, quantity: Quantity, pace: Pace) -> Cover:
        if isinstance(spec, SeriesSource):
            return self._library().on(spec, grid, quantity, pace)
        try:
            return Cover.whole(self._written(spec, grid))
        except InputError as error:
            return Cover.none(grid, error)

    def _written(self, spec: float | list[float], grid: TimeGrid) -> Vector:
        if not isinstance(spec, list):
            return np.full(grid.steps, float(spec))
        day = self.calendar.day_at(grid.start)
        if grid.end <= day.end and grid.step_minutes == day.step_minutes:
            return self.calendar.repeat(spec, day)[day.index_at(grid.start) :][: grid.steps]
        return self.calendar.repeat(spec, grid)

    def whole(self, spec: SeriesSpec, quantity: Quantity) -> Series:
        """All that a file, folder or feed holds, gaps included."""
        if not isinstance(spec, SeriesSource):
            raise InputError("must name a file, a folder or an address: numbers carry no dates")
        return self._library().whole(spec, quantity, self._pace)

    def prices(self, tariff: Tariff, grid: TimeGrid) -> tuple[Vector, Vector]:
        """The prices at which the grid sells to a site and buys from it: `buy`, `sell`."""
        with located(field="buy_per_mwh"):
            buy = self.price(tariff.buy_per_mwh, grid)
        with located(field="sell_per_mwh"):
            sell = self.price(tariff.sell_per_mwh, grid)
        return buy, sell

    def limit(self, spec: SeriesSpec, grid: TimeGrid) -> Vector:
        return self.limit_cover(spec, grid).values()

    def limit_cover(self, spec: SeriesSpec, grid: TimeGrid) -> Cover:
        cover = self._cover(spec, grid, "limit", self._prompt)
        for step in np.flatnonzero(cover.means < 0)[:1].tolist():
            when, kw = grid.local(step), cover.means[step]
            return Cover.none(grid, InputError(f"is negative at {when:%Y-%m-%d %H:%M}: {kw:g}"))
        return cover

    def terms(self, rules: MarketRules, grid: TimeGrid) -> Terms:
        prices = self.prices(rules, grid)
        return rules.terms(grid, *prices, *(self._limit(rules, key, grid) for key in _LIMITS))

    def fallback_terms(
        self, rules: MarketRules, grid: TimeGrid, latest: Terms | None
    ) -> tuple[Terms, str]:
        """Terms for a day whose series are late, and in words what stands in for which part."""
        buy, sell, note = self.fallback_prices(rules, grid, latest)
        notes, limits = [note], list[Vector | None]()
        for key in _LIMITS:
            spec = getattr(rules, key)
            with located(field=key):
                cover = None if spec is None else self.limit_cover(spec, grid)
                if cover and cover.lack and latest and latest.connection:
                    earlier = grid.by_the_clock(getattr(latest.connection, key), latest.grid)
                    notes.append(f"the {key} of {latest.grid.label}{cover.rest_in_words(grid)}")
                    cover = Cover.whole(cover.completed(earlier))
                limits.append(cover.values() if cover else None)
        return rules.terms(grid, buy, sell, *limits), " and ".join(filter(None, notes))

    def check_tariff(self, tariff: Tariff, grid: TimeGrid) -> None:
        """Raises `InputError` for what is wrong in the config itself. It reads no file or feed."""
        fixed = {
            key: price
            for key in Tariff.model_fields
            if (price := getattr(tariff, key)) is not None and not _reads_a_source(price)
        }
        for key, price in fixed.items():
            with located(field=key):
                self.price(price, grid)
        for key in _LIMITS:
            if isinstance(getattr(tariff, key, None), list):
                self._limit(tariff, key, grid)

    def fallback_prices(
        self, tariff: Tariff, grid: TimeGrid, latest: Terms | None
    ) -> tuple[Vector, Vector, str]:
        """Prices for a day whose own are late, and in words what stands in for which part.

        Each price that is known is used. Raises `SeriesMissing` if nothing can stand in for one.
        """
        sides, notes = [], []
        for side in ("buy", "sell"):
            cover = self._price_cover(getattr(tariff, f"{side}_per_mwh"), grid)
            if cover.lack:
                stand_in, origin = self._stand_in(tariff, side, cover, grid, latest)
                notes.append(origin + cover.rest_in_words(grid))
                cover = Cover.whole(cover.completed(stand_in))
            sides.append(cover.values())
        buy, sell = sides
        return buy, sell, " and ".join(dict.fromkeys(notes))

    def price(self, price: Price, grid: TimeGrid) -> Vector:
        return self._price_cover(price, grid).values()

    def _price_cover(self, price: Price, grid: TimeGrid) -> Cover:
        if isinstance(price, TimeOfUse):
            return Cover.whole(price.on(grid))
        if not isinstance(price, Spot):
            return self.cover(price, grid, "price")
        spot = self.cover(price.spot, grid, "price").under("spot")
        surcharge = self._price_cover(price.surcharge_per_mwh, grid).under("surcharge_per_mwh")
        means = price.factor * spot.means + surcharge.means
        return Cover(means, np.minimum(spot.shares, surcharge.shares), spot.lack or surcharge.lack)

    def _stand_in(
        self, tariff: Tariff, side: str, cover: Cover, grid: TimeGrid, latest: Terms | None
    ) -> tuple[Vector, str]:
        """The first prices at hand for what `cover` lacks, and their name."""
        key = f"fallback_{side}_per_mwh"
        if (stated := getattr(tariff, key)) is not None:
            with located(field=key):
                return self.price(stated, grid), key
        if cover.shares.any():
            # Where the same hour is late every day, `latest` holds only an older stand-in for it.
            before = self.calendar.day_at(grid.start - grid.step)
            published = self._price_cover(getattr(tariff, f"{side}_per_mwh"), before)
            prices = grid.by_the_clock(published.means, before)
            if np.isfinite(prices[cover.shares < 1]).all():
                return prices, f"the prices of {before.label}"
        if latest is not None:
            known = latest.buy_per_mwh if side == "buy" else latest.true_sell_per_mwh
            return grid.by_the_clock(known, latest.grid), f"the prices of {latest.grid.label}"
        if cover.shares.mean() >= 0.5 or cover.shares[-1]:  # It may begin at the time of asking.
            return cover.nearest(), "the nearest known price"
        raise SeriesMissing("is not set, and no earlier prices are known", field=key)

    def _limit(self, tariff: Tariff, key: str, grid: TimeGrid) -> Vector | None:
        spec = getattr(tariff, key)
        with located(field=key):
            return None if spec is None else self.limit(spec, grid)

    def _library(self) -> "Library":
        """The readers load on first use, so a config of plain numbers never pays for them."""
        if self._opened is None:
            from adapters.series.library import Library

            self._opened = Library(self.calendar, self._cache_dir)
        return self._opened


def _reads_a_source(price: Price) -> bool:
    parts = (price.spot, price.surcharge_per_mwh) if isinstance(price, Spot) else (price,)
    return any(isinstance(part, SeriesSource) for part in parts)
