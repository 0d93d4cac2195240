"""The results of the markets, and the sites' answers to their awards.

One site's answer changes the others' bills, so nobody may wait and see how the day turns out.

- A site can take back its acceptance until the last call, while the others can still clear again.
- A first answer counts until delivery has started. It has a little longer to arrive, and that time
  runs only while the coordinator can hear it.
- After that the trade lapses. The site is told, since it may have accepted and not been heard.
"""

import logging
import math
from datetime import timedelta
from typing import Protocol

from pso_coordinator.market.result import MarketResult
from tieline_core.messages import CLOCK_TOLERANCE, Ack, Presence, RefusedError, Statement
from tieline_core.timegrid import Calendar, TimeGrid
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

LAST_CALL = timedelta(hours=1)
"""Before delivery starts."""
TIME_TO_ARRIVE = 3 * CLOCK_TOLERANCE
"""A site takes an award until one tolerance into the day, on a clock that may be another behind."""


class AwardRecords(Protocol):
    def keep_result(self, result: MarketResult) -> None: ...

    def result(self, market: str) -> MarketResult | None: ...

    def statements(self, first: str, last: str) -> list[tuple[str, Statement]]: ...


class Awards:
    def __init__(self, calendar: Calendar, store: AwardRecords) -> None:
        self._calendar, self._store = calendar, store
        self._results: dict[str, MarketResult | None] = {}
        self._today: TimeGrid | None = None
        self._recent: list[str] = []
        self._listening_since_s = math.inf

    def result(self, market: str) -> MarketResult | None:
        """The last few are cached."""
        if market not in self._results:
            self._results = dict(list(self._results.items())[-3:])
            self._results[market] = self._store.result(market)
        return self._results[market]

    def keep(self, result: MarketResult) -> None:
        self._store.keep_result(result)
        if result.market in self._results:
            self._results[result.market] = result

    def listen(self, now: Now, *, connected: bool) -> None:
        is_able = connected and not now.doubt
        self._listening_since_s = (
            min(self._listening_since_s, now.monotonic_s) if is_able else math.inf
        )

    def listened_s(self, now: Now) -> float:
        """For how long the coordinator has been able to hear the sites without a break."""
        return max(now.monotonic_s - self._listening_since_s, 0.0)

    def take_ack(self, site: str, ack: Ack, now: Now) -> None:
        """Raises `RefusedError` if it comes too late to change the site's answer."""
        is_recent = ack.market in self._recent_markets(now)
        if not (is_recent and self._answer(site, ack.market, ack.run, ack.refusal, now)):
            raise RefusedError(f"the answer to the award for {ack.market} came too late")

    def take_heartbeat(self, site: str, presence: Presence, now: Now) -> None:
        """A heartbeat lists the awards that the site holds, so it replaces a lost `Ack`."""
        for market in self._recent_markets(now):
            if market in presence.holds:
                refusal = "it gave no reason" if market in presence.refused else None
                self._answer(site, market, presence.holds[market], refusal, now)

    def end_overdue(self, now: Now) -> None:
        for market in self._recent_markets(now):
            if result := self.result(market):
                self._lapse_if_due(result, now)

    def _recent_markets(self, now: Now) -> list[str]:
        """Yesterday, today and tomorrow. No message makes the coordinator read any other result."""
        if self._today is None or not self._today.covers(now.wall):
            calendar = self._calendar
            self._today = today = calendar.day_at(now.wall)
            days = calendar.day_at(today.start - today.step), today, calendar.day_after(today)
            self._recent = [day.label for day in days]
        return self._recent

    def _answer(self, site: str, market: str, run: int, refusal: str | None, now: Now) -> bool:
        """False if the answer would change a trade, and it is too late for that."""
        if (result := self.result(market)) is None or site not in result.sites:
            return True
        if (part := result.sites[site]).is_unanswered:
            self._lapse_if_due(result, now)
        if run != result.run_for(site):
            return not (part.lapsed and run == result.run)
        if part.acknowledged:
            if part.refusal or not refusal:
                return True
            if now.doubt or now.wall >= result.horizon.start - LAST_CALL:
                return False
        part.acknowledged, part.refusal = True, part.refusal or refusal
        self.keep(result)
        return True

    def _lapse_if_due(self, result: MarketResult, now: Now) -> None:
        unanswered = {site: part for site, part in result.sites.items() if part.is_unanswered}
        if not (unanswered and self._is_closed(result, now)):
            return
        for site, part in unanswered.items():
            part.lapsed, part.refusal = True, "no answer had come when delivery started"
            log.warning("the trade of %s for %s has lapsed: %s", site, result.market, part.refusal)
        self.keep(result)

    def _is_closed(self, result: MarketResult, now: Now) -> bool:
        day, listened = result.horizon, timedelta(seconds=self.listened_s(now))
        if min(now.wall - day.start, listened) >= TIME_TO_ARRIVE and not now.doubt:
            return True
        billed = self._store.statements(day.label, day.label) if now.wall >= day.end else []
        return any(not statement.provisional for _, statement in billed)
