"""Clearing again through the day, from the running step to the end of tomorrow.

These rounds award nothing, since bills follow the meters. They give each site a plan that fits the
others' plans, and with it the marginal values by which it answers the balancing price. So nothing
is stored, and after a restart the next clearing simply starts cold.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

import numpy as np

from pso_coordinator.market.clearing import ClearingSettings, Method, start_clearing
from pso_coordinator.market.presence import Member
from pso_coordinator.market.result import MarketResult
from pso_coordinator.market.rounds import Deadlines, Rounds
from tieline_core.arrays import Matrix, Vector
from tieline_core.market import Terms
from tieline_core.messages import Letter, Message, Reclear
from tieline_core.timegrid import Calendar, TimeGrid
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

LOOSENING = 2.0
"""The tolerances of the day ahead double with each round, since balancing closes what is left."""
LEAST_GAP = timedelta(seconds=30)
LEAST_GAP_PER_SITE = timedelta(minutes=10)
"""One site may not keep all the others planning."""
BARRED_FOR = timedelta(hours=3)
"""After a site has spoilt a clearing. It still answers the balancing price."""


@dataclass(frozen=True)
class Clearing:
    """How the latest clearing ended."""

    at: datetime
    rounds: int
    converged: bool
    trades_kw: dict[str, Vector]
    horizon: TimeGrid
    prices_per_mwh: Matrix | None

    @property
    def sites(self) -> list[str]:
        return list(self.trades_kw)


class Reclearing:
    def __init__(
        self,
        calendar: Calendar,
        interval: timedelta,
        deadlines: Deadlines,
        roster_limits_kw: Mapping[str, float],
    ) -> None:
        self._calendar, self._interval, self._deadlines = calendar, interval, deadlines
        self._roster_limits_kw = roster_limits_kw
        self._barred: dict[str, tuple[datetime, str]] = {}
        self.rounds: Rounds | None = None
        self.latest: Clearing | None = None
        self._last: Rounds | None = None
        self._method: Method | None = None
        self._opened_at: datetime | None = None
        self._asked_at: dict[str, datetime] = {}
        self._run = 0

    def barred(self, now: Now) -> dict[str, str]:
        """The sites that are not invited for the time being, each with the reason."""
        return {s: why for s, (at, why) in self._barred.items() if abs(now.wall - at) < BARRED_FOR}

    def is_due(self, members: Mapping[str, Member], now: Now) -> bool:
        bidders = self._bidders(members, now)
        if self.rounds or not bidders:
            return False
        if (last := self._opened_at) is None or now.wall >= self._next_after(last):
            return True
        return abs(now.wall - last) >= LEAST_GAP and bool(self._asking(bidders, now))

    def open(
        self,
        days: Sequence[MarketResult],
        members: Mapping[str, Member],
        now: Now,
        up_to_date: Callable[[Terms], Terms],
    ) -> None:
        """`days` has the day-ahead result of today, and of tomorrow once there is one."""
        bidders, horizon = self._bidders(members, now), self._calendar.rolling_horizon(now.wall)
        if self._opened_at and now.wall < self._next_after(self._opened_at):
            self._asked_at |= dict.fromkeys(self._asking(bidders, now), now.wall)
        self._opened_at, self._run = now.wall, max(int(now.wall.timestamp()), self._run + 1)
        terms = up_to_date(terms_ahead(days, self._calendar, horizon))
        invite = Reclear.at(
            now.wall,
            market=horizon.label,
            run=self._run,
            terms=terms.published(),
            column=1,
            settlement="metered",
            next_at=self._next_after(now.wall),
        )
        # A site that is silent still loads the connection.
        counted = (s for s, member in members.items() if member.is_up(now) or terms.connection)
        others = [site for site in counted if site not in bidders]
        settings = ClearingSettings()
        start = partial(
            start_clearing,
            fixed_kw=awarded_kw(days, horizon, others),
            after=self._method,
            loosening=LOOSENING,
        )
        self.rounds = self._last = Rounds(
            terms,
            invite,
            list(bidders),
            settings,
            self._deadlines,
            now,
            start,
            roster_limits_kw=self._roster_limits_kw,
            without={},
        )

    def interrupt(self) -> None:
        """Drop a clearing that is under way. It is held again, from the state of that moment."""
        if self.rounds:
            self.rounds = self._opened_at = None

    def advance(self, now: Now, *, connected: bool) -> list[Letter]:
        if not connected:
            self.interrupt()
        if (rounds := self.rounds) is None:
            return []
        letters = rounds.advance(now, connected=connected)
        if result := rounds.result:
            self.rounds, self._method = None, rounds.method or self._method
            sites = {s: p.trade_kw[0] for s, p in result.sites.items() if p.trade_kw is not None}
            count, prices = len(result.rounds), result.prices_per_mwh
            self.latest = Clearing(now.wall, count, result.converged, sites, result.horizon, prices)
            log.debug("cleared again with %d site(s) in %d rounds", len(sites), count)
            # The tolerances widen with each round, so even wild bids end in "converged".
            slow = {} if result.converged else rounds.conduct.slow(self._deadlines.round_s)
            for site, reason in (slow | rounds.conduct.erratic()).items():
                log.warning("clearing again without %s for a while: %s", site, reason)
                self._barred[site] = now.wall, reason
                self._opened_at = self._method = None
        return letters

    def was_about(self, message: Message) -> bool:
        """Whether a message is a late answer to the last clearing."""
        return self._last is not None and self._last.is_about(message)

    def price_at(self, at: datetime) -> float | None:
        """What the latest clearing expected for the step that holds `at`."""
        latest = self.latest
        if latest is None or latest.prices_per_mwh is None or not latest.horizon.covers(at):
            return None
        return float(latest.prices_per_mwh[0, latest.horizon.index_at(at)])

    def _next_after(self, at: datetime) -> datetime:
        return self._calendar.next_mark(at, self._interval)

    def _bidders(self, members: Mapping[str, Member], now: Now) -> dict[str, Member]:
        barred = self.barred(now)
        return {
            site: each
            for site, each in members.items()
            if each.is_up(now) and each.presence and each.presence.reclears and site not in barred
        }

    def _asking(self, bidders: Mapping[str, Member], now: Now) -> list[str]:
        return [
            site
            for site, member in bidders.items()
            if member.presence
            and member.presence.wants_clearing
            and (
                site not in self._asked_at
                or abs(now.wall - self._asked_at[site]) >= LEAST_GAP_PER_SITE
            )
        ]


def terms_ahead(days: Sequence[MarketResult], calendar: Calendar, horizon: TimeGrid) -> Terms:
    """Prices and limits that are not yet published repeat today's."""
    terms = [day.terms for day in days]
    terms += [terms[0].repeated_on(day) for day in calendar.days_in(horizon)[len(terms) :]]
    return Terms.joined(terms, horizon).as_forecast()


def awarded_kw(days: Sequence[MarketResult], horizon: TimeGrid, others: list[str]) -> Matrix:
    """The net trade of the members that do not bid again, and so keep to their awards."""
    net_kw, first = np.zeros((1, horizon.steps)), days[0].horizon.index_at(horizon.start)
    by_day = []
    for day in days:
        agreed = (day.sites[site].agreed_kw for site in others if site in day.sites)
        by_day.append(sum((kw[0] for kw in agreed if kw is not None), np.zeros(day.horizon.steps)))
    known_kw = np.concatenate(by_day)[first : first + horizon.steps]
    net_kw[0, : len(known_kw)] = known_kw
    return net_kw
