"""The JSON API. The control loop shares this thread, so the disk is read only on another one."""

import asyncio
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime, timedelta

from aiohttp import web

from adapters.spreadsheet import csv_text
from adapters.web.server import API, as_csv, as_json
from edge_mgo.records.export import sheet, statements_between
from edge_mgo.records.overriding import Overriding
from edge_mgo.records.savings import Saving, days_saving, summed
from edge_mgo.records.store import Store
from edge_mgo.site import Site
from edge_mgo.status import SiteStatus
from edge_mgo.web.dayview import day_view
from tieline_core.errors import InputError
from tieline_core.timegrid import Calendar, TimeGrid

PAST_DAYS = 7
STATEMENTS_SHOWN = 62
ALL_STORED_AFTER = timedelta(hours=1)
"""How long after its end a day's measurements may still be on their way to the store."""


@dataclass
class Api:
    site: Site
    store: Store
    status: Callable[[], SiteStatus]
    overriding: Overriding | None
    """`None` if the page is read-only."""
    _saved: dict[str, Saving] = field(default_factory=dict)
    """The month's days that can change no more."""

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get(f"{API}/status", self._status),
            web.get(f"{API}/days", self._days),
            web.get(f"{API}/days/{{market}}", self._day),
            web.get(f"{API}/savings", self._savings),
            web.get(f"{API}/statements", self._statements),
            web.get(f"{API}/statements.csv", self._csv),
            web.post(f"{API}/overrides", self._add_override),
            web.delete(f"{API}/overrides/{{number:[0-9]{{1,15}}}}", self._end_override),
        ]

    async def _status(self, _: web.Request) -> web.Response:
        return as_json(dict(self.status(), allow_overrides=self.overriding is not None))

    async def _days(self, _: web.Request) -> web.Response:
        return as_json({"markets": list(_days_shown(self.site.config.horizon, self.status().at))})

    async def _day(self, request: web.Request) -> web.Response:
        site, at = self.site, self.status().at
        day = _days_shown(site.config.horizon, at).get(request.match_info["market"])
        if day is None:
            raise web.HTTPNotFound(text=f"the page reaches from {PAST_DAYS} days ago to tomorrow")
        plans = site.schedules.by_day.get(day.label), site.layers.followed_rolling(at)
        view = await asyncio.to_thread(day_view, site.config, self.store, day, *plans)
        return as_json(view if site.layers.knows_prices else view | {"prices_per_mwh": None})

    async def _savings(self, _: web.Request) -> web.Response:
        if not self.site.layers.knows_prices:
            return as_json({"today": None, "month": None})
        return as_json(await asyncio.to_thread(self._read_savings, self.status().at))

    def _read_savings(self, at: datetime) -> dict[str, object]:
        config = self.site.config
        today = config.horizon.day_at(at)
        days = _days_back(config.horizon, today, lambda days: days[0].month == today.month)
        days = [day for day in days if day.month == today.month]
        by_day = {
            day.label: self._saved.get(day.label) or days_saving(config, self.store, day, at)
            for day in days
        }
        self._saved = {d.label: by_day[d.label] for d in days if d.end + ALL_STORED_AFTER < at}
        for each in self.store.statements_of(days[0].day, today.day):
            if each.saving_cents is not None:
                own = by_day.get(each.market, Saving())
                by_day[each.market] = replace(own, sharing_cents=each.saving_cents)
        periods = {"today": summed([by_day[today.label]]), "month": summed(by_day.values())}
        return {key: asdict(s) | {"total_cents": s.total_cents} for key, s in periods.items()}

    async def _statements(self, _: web.Request) -> web.Response:
        latest = await asyncio.to_thread(self.store.statements, STATEMENTS_SHOWN)
        envelope = {"version", "run", "round", "sent", "expires"}
        return as_json({"statements": [each.model_dump(exclude=envelope) for each in latest]})

    async def _csv(self, request: web.Request) -> web.Response:
        query = request.query
        if unknown := query.keys() - {"from", "to", "decimal"}:
            raise InputError(f"{min(unknown)!r:.40} is not a parameter; use from, to or decimal")
        if (decimal := query.get("decimal", ".")) not in (".", ","):
            raise InputError("must be a point or a comma", field="decimal")

        def text() -> str:
            found = statements_between(self.store, query.get("from"), query.get("to"))
            return csv_text(sheet(found), decimal_comma=decimal == ",")

        return as_csv(await asyncio.to_thread(text), "statements")

    async def _add_override(self, request: web.Request) -> web.Response:
        outcome = await self._steering().add(await request.read(), _who(request))
        return as_json(outcome, 201)

    async def _end_override(self, request: web.Request) -> web.Response:
        try:
            outcome = await self._steering().end(int(request.match_info["number"]), _who(request))
        except InputError as refusal:
            raise web.HTTPNotFound(text=str(refusal)) from None
        return as_json(outcome)

    def _steering(self) -> Overriding:
        if self.overriding is None:
            raise web.HTTPForbidden(text="this page is read-only; see page.allow_overrides")
        return self.overriding


def _who(request: web.Request) -> str:
    return f"the page's user at {request.remote}"


def _days_shown(calendar: Calendar, at: datetime) -> dict[str, TimeGrid]:
    """Oldest first."""
    today = calendar.day_at(at)
    days = _days_back(calendar, today, lambda days: len(days) <= PAST_DAYS)
    return {day.label: day for day in (*days, calendar.day_after(today))}


def _days_back(
    calendar: Calendar, today: TimeGrid, goes_on: Callable[[list[TimeGrid]], bool]
) -> list[TimeGrid]:
    """Oldest first, and none from before the calendar's start."""
    days = [today]
    while goes_on(days) and (calendar.start is None or days[0].start > calendar.start):
        days.insert(0, calendar.day_at(days[0].start - timedelta(seconds=1)))
    return days
