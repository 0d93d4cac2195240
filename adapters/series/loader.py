"""Turns the series that a config names into values on a market's grid."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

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

    `cache_dir` keeps the last good copy of each feed across restarts. A copy that is younger than
    `copy_serves_s` is used without asking the feed, if it has the day.
    """

    def __init__(
        self, calendar: Calendar, cache_dir: Path | None = None, copy_serves_s: float = 0.0
    ) -> None:
        self.calendar = calendar
        self._cache_dir, self._copy_serves_s = cache_dir, copy_serves_s
        self._opened: Library | None = None

    def values(self, spec: SeriesSpec, grid: TimeGrid, quantity: Quantity) -> Vector:
        """The mean of each step. Raises `SeriesMissing` where asking again later may help."""
        if isinstance(spec, SeriesSource):
            return self._library().on(spec, grid, quantity)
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
        return self._library().whole(spec, quantity)

    def prices(self, tariff: Tariff, grid: TimeGrid) -> tuple[Vector, Vector]:
        """The prices at which the grid sells to a site and buys from it: `buy`, `sell`."""
        with located(field="buy_per_mwh"):
            buy = self.price(tariff.buy_per_mwh, grid)
        with located(field="sell_per_mwh"):
            sell = self.price(tariff.sell_per_mwh, grid)
        return buy, sell

    def limit(self, spec: SeriesSpec, grid: TimeGrid) -> Vector:
        kw = self.values(spec, grid, "limit")
        for step in np.flatnonzero(kw < 0)[:1].tolist():
            raise InputError(f"is negative at {grid.local(step):%Y-%m-%d %H:%M}: {kw[step]:g}")
        return kw

    def terms(self, rules: MarketRules, grid: TimeGrid) -> Terms:
        prices = self.prices(rules, grid)
        return rules.terms(grid, *prices, *(self._limit(rules, key, grid) for key in _LIMITS))

    def fallback_terms(
        self, rules: MarketRules, grid: TimeGrid, latest: Terms | None
    ) -> tuple[Terms, str]:
        """Terms for a day whose series are late, and in words what stands in for them."""
        notes, limits = [], list[Vector | None]()
        try:
            buy, sell = self.prices(rules, grid)
        except InputError:
            buy, sell, note = self.fallback_prices(rules, grid, latest)
            notes.append(note)
        for key in _LIMITS:
            try:
                limits.append(self._limit(rules, key, grid))
            except InputError:
                if not (latest and latest.connection):
                    raise
                limits.append(grid.by_the_clock(getattr(latest.connection, key), latest.grid))
                notes.append(f"the {key} of {latest.grid.label}")
        return rules.terms(grid, buy, sell, *limits), " and ".join(notes)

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
        """Prices for a day whose own are late, and in words where they came from.

        A side that reads no file keeps its price. Any other takes its stated fallback, else the
        `latest` known day's prices by the local clock; with neither, `SeriesMissing` is raised.
        """
        sides, notes = [], []
        for side in ("buy", "sell"):
            key = f"fallback_{side}_per_mwh"
            own, stated = getattr(tariff, f"{side}_per_mwh"), getattr(tariff, key)
            if not _reads_a_source(own):
                with located(field=f"{side}_per_mwh"):
                    sides.append(self.price(own, grid))
            elif stated is not None:
                with located(field=key):
                    sides.append(self.price(stated, grid))
                notes.append(key)
            elif latest is not None:
                known = latest.buy_per_mwh if side == "buy" else latest.true_sell_per_mwh
                sides.append(grid.by_the_clock(known, latest.grid))
                notes.append(f"the prices of {latest.grid.label}")
            else:
                raise SeriesMissing("is not set, and no earlier prices are known", field=key)
        buy, sell = sides
        return buy, sell, " and ".join(dict.fromkeys(notes)) or "the fixed tariff"

    def price(self, price: Price, grid: TimeGrid) -> Vector:
        if isinstance(price, TimeOfUse):
            return price.on(grid)
        if not isinstance(price, Spot):
            return self.values(price, grid, "price")
        with located(field="spot"):
            spot = self.values(price.spot, grid, "price")
        with located(field="surcharge_per_mwh"):
            return price.factor * spot + self.price(price.surcharge_per_mwh, grid)

    def _limit(self, tariff: Tariff, key: str, grid: TimeGrid) -> Vector | None:
        spec = getattr(tariff, key)
        with located(field=key):
            return None if spec is None else self.limit(spec, grid)

    def _library(self) -> "Library":
        """The readers load on first use, so a config of plain numbers never pays for them."""
        if self._opened is None:
            from adapters.series.library import Library

            self._opened = Library(self.calendar, self._cache_dir, self._copy_serves_s)
        return self._opened


def _reads_a_source(price: Price) -> bool:
    parts = (price.spot, price.surcharge_per_mwh) if isinstance(price, Spot) else (price,)
    return any(isinstance(part, SeriesSource) for part in parts)
