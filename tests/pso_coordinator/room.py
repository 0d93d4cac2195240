"""A control room with made-up days, whose sums can be done by hand. No broker and no solver.

Every site trades 100 kW all day, in a band from 80 to 130; the second, fourth and so on sell it.
The price is 80 between the grid's 60 and 100, and the fee is 5.
"""

from datetime import UTC, date, datetime, timedelta

import numpy as np

from adapters.host.service import Addresses
from adapters.web.settings import PageSettings
from pso_coordinator.config import CoordinatorConfig
from pso_coordinator.coordinator import Coordinator
from pso_coordinator.market.clearing import Progress
from pso_coordinator.market.result import MarketResult, Participation
from pso_coordinator.runtime.store import Store
from pso_coordinator.status import conditions, status_of
from pso_coordinator.web import serve_page
from tieline_core.alarm_kinds import CONTROL_ROOM
from tieline_core.alarms import revised
from tieline_core.connection import NO_LIMIT_KW, Connection
from tieline_core.messages import MeterReading, Presence
from tieline_core.timegrid import TimeGrid
from tieline_core.timekeeping import Now

ZONE = "Europe/Berlin"
LONG_DAY = date(2025, 10, 26)
NOON_AFTER = datetime(2025, 10, 27, 11, tzinfo=UTC)
MARKET = {"buy_per_mwh": 100.0, "sell_per_mwh": 60.0, "fee_per_mwh": 5.0, "currency": "EUR"}


def connection_of(steps, import_kw=NO_LIMIT_KW, export_kw=NO_LIMIT_KW, **fields):
    return Connection(
        import_limit_kw=np.full(steps, import_kw, float),
        export_limit_kw=np.full(steps, export_kw, float),
        cap_per_mwh=2000.0,
        **fields,
    )


class Room:
    def __init__(self, sites=("mill", "farm"), step_minutes=60, folder=None, settlement="awarded"):
        horizon = {"timezone": ZONE, "step_minutes": step_minutes}
        market = MARKET | {"settlement": settlement}
        self.document = {"sites": list(sites), "horizon": horizon, "market": market}
        self.config = CoordinatorConfig.model_validate(self.document)
        self.store = Store(folder)
        self.coordinator = Coordinator(self.config, self.store)
        self.now = Now(NOON_AFTER, 1000.0)
        self.sign = {site: (-1) ** seat for seat, site in enumerate(sites)}
        self.history = []
        self.connection = None
        """Fields of a `Connection` for the days from now on, with one number for each limit."""

    def terms(self, day):
        grid = TimeGrid.of_day(day, ZONE, self.config.horizon.step_minutes)
        terms = self.config.market.terms(grid, *np.outer([100.0, 60.0], np.ones(grid.steps)))
        if self.connection is None:
            return terms
        return terms.changed(connection=connection_of(grid.steps, **self.connection))

    def trade(self, day):
        terms = self.terms(day)
        kw = np.outer([100, *[80, 130] * 4], np.ones(terms.grid.steps))
        seats = {
            site: Participation(column=1, trade_kw=sign * kw, acknowledged=True)
            for site, sign in self.sign.items()
        }
        rounds = [Progress(mismatch_kw=kw, tolerance_kw=5.0, converged=kw < 5) for kw in (90, 9, 0)]
        prices = np.full(terms.shape, 80.0)
        result = MarketResult(terms=terms, run=7, sites=seats, rounds=rounds, prices_per_mwh=prices)
        result.settlement = self.config.market.settlement
        self.store.keep_result(result)

    def meter(self, site, day, steps=None, kw=100.0):
        grid = self.terms(day).grid
        kwh = self.sign[site] * kw * grid.step_hours
        readings = [
            MeterReading(start=grid.start_of(step), minutes=grid.step_minutes, energy_kwh=kwh)
            for step in range(steps or grid.steps)
        ]
        self.store.keep_readings(site, readings)

    def live_through(self):
        """A final day; the 25-hour day, on which the first site's meter stops; and today."""
        eve, today = LONG_DAY - timedelta(days=1), LONG_DAY + timedelta(days=1)
        per_hour = 60 // self.config.horizon.step_minutes
        for day in (eve, LONG_DAY, today):
            self.trade(day)
        for seat, site in enumerate(self.sign):
            self.meter(site, eve)
            self.meter(site, LONG_DAY, None if seat else 20 * per_hour)
            self.meter(site, today, 12 * per_hour, kw=110.0)
            self.hear(site, tie_kw=self.sign[site] * 110.0 + 1)
        self.coordinator.settle(self.now)
        return self

    def forget_savings(self, market):
        """Make a day's statements like those of a release that did not show the saving."""
        without = "json_remove(statement, '$.grid_only_cents', '$.saving_cents')"
        sql = f"UPDATE statements SET statement = {without} WHERE market = ?"
        self.store.database.write([(sql, (market,))])

    def hear(self, site, **fields):
        presence = Presence.at(self.now.wall, market="", instance="one", holds={}, **fields)
        self.coordinator.members[site].hear(presence, self.now, self.now.wall)

    def status(self):
        found = conditions(self.coordinator, self.now, listened_long_enough=True)
        alarms = revised([], found, self.now.wall, CONTROL_ROOM)
        return status_of(self.coordinator, self.now, "connected", alarms, Addresses())

    async def clear_again(self, market):
        grid = self.coordinator.check_may_clear_again(market, self.now)
        self.coordinator.open(self.terms(grid.day), None, self.now)

    def page(self, **settings):
        settings = PageSettings(**{"port": 0} | settings)
        return serve_page(
            settings, self.coordinator, self.status, self.clear_again, lambda _: self.history
        )
