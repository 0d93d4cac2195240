"""The JSON API. It reads the database on a thread, because that may be slow."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from aiohttp import web

from adapters.spreadsheet import csv_text
from adapters.web.server import API, as_csv, as_json
from pso_coordinator.billing.reports import Accounts, BillingPeriod
from pso_coordinator.coordinator import Coordinator
from pso_coordinator.status import CoordinatorStatus
from pso_coordinator.web.dayview import day_view
from tieline_core.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Api:
    coordinator: Coordinator
    status: Callable[[], CoordinatorStatus]
    clear_again: Callable[[str], Awaitable[None]]

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get(f"{API}/status", self._status),
            web.get(f"{API}/days", self._days),
            web.get(f"{API}/days/{{market}}", self._day),
            web.post(f"{API}/days/{{market}}/clear", self._clear),
            web.get(f"{API}/bills", self._bills),
            web.get(f"{API}/statements", self._statements),
            web.get(f"{API}/{{table:statements|totals|ledger}}.csv", self._csv),
        ]

    async def _status(self, _: web.Request) -> web.Response:
        status = self.status()
        ahead = [
            day.label
            for day in self.coordinator.current_horizons(status.at)
            if day.start > status.at
        ]
        today = self.coordinator.config.horizon.day_at(status.at).label
        return as_json(dict(status, today=today, next_day=ahead[0] if ahead else None))

    async def _days(self, _: web.Request) -> web.Response:
        return as_json({"markets": await asyncio.to_thread(self.coordinator.store.markets)})

    async def _day(self, request: web.Request) -> web.Response:
        market = request.match_info["market"]
        if view := await asyncio.to_thread(day_view, self.coordinator.store, market):
            return as_json(view)
        raise web.HTTPNotFound(text=f"there is no result for {market!r:.40}")

    async def _clear(self, request: web.Request) -> web.Response:
        market = request.match_info["market"]
        try:
            await self.clear_again(market)
        except InputError as refusal:
            raise web.HTTPConflict(text=str(refusal)) from None
        log.info("an operator at %s had %s cleared again", request.remote, market)
        return as_json({"market": market}, 202)

    async def _bills(self, request: web.Request) -> web.Response:
        accounts = await self._accounts(request)
        return as_json({"totals": accounts.totals, "ledger": accounts.ledger})

    async def _statements(self, request: web.Request) -> web.Response:
        accounts = await self._accounts(request)
        return await asyncio.to_thread(as_json, {"statements": accounts.statements})

    async def _csv(self, request: web.Request) -> web.Response:
        table, decimal = request.match_info["table"], request.query.get("decimal", ".")
        if decimal not in (".", ","):
            raise InputError("must be a point or a comma", field="decimal")
        accounts = await self._accounts(request)
        text = await asyncio.to_thread(
            lambda: csv_text(accounts.sheet(table), decimal_comma=decimal == ",")
        )
        days = [str(line["market"]) for line in accounts.ledger]
        name = "_".join([table, *days[:1], *days[1:][-1:]])
        return as_csv(text, name)

    async def _accounts(self, request: web.Request) -> Accounts:
        query = request.query
        for key in query.keys() - {"from", "to", "site", "decimal"}:
            raise InputError(f"{key!r:.40} is not a parameter; use from, to, site or decimal")
        period = BillingPeriod.of(query.get("from"), query.get("to"))
        return await asyncio.to_thread(
            Accounts.of, self.coordinator.store, period, query.get("site")
        )
