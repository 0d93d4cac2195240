"""Everything that the coordinator decides. It does no I/O but through its store.

- A day's result is stored before any award is sent, and awards are sent until each site's
  acknowledgement or heartbeat shows that it holds them. A restart takes up from the store, and a
  market that had no result yet is opened afresh.
- A new run replaces a day's awards only if it has trades of its own.
"""

import logging
from datetime import datetime, timedelta

from pso_coordinator.billing import Billing
from pso_coordinator.config import CoordinatorConfig
from pso_coordinator.day import Day, Seat
from pso_coordinator.roster import Member
from pso_coordinator.rounds import Rounds
from pso_coordinator.sharing import price_level, scenario_weights
from pso_coordinator.store import Store
from tieline_core.errors import InputError
from tieline_core.market import Terms
from tieline_core.messages import (
    Ack,
    Bid,
    Decline,
    Join,
    Letter,
    Message,
    Presence,
    Readings,
    RefusedError,
    Signal,
    StatementAck,
    decode,
)
from tieline_core.timegrid import TimeGrid
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

BILLED_BACK = timedelta(days=60)
"""How far back days that the coordinator missed are still billed."""


class Desk:
    def __init__(self, config: CoordinatorConfig, store: Store) -> None:
        self.config, self.store = config, store
        self.members = {site: Member() for site in config.sites}
        self.rounds: Rounds | None = None
        self.billing = Billing(store, config.horizon)
        self.failure: tuple[str, str] | None = None
        """The last market whose run ended with no trades, and why."""
        self._fallback: str | None = None
        self._days: dict[str, Day | None] = {}
        self._delivered_s = -float("inf")
        self._closed_s: dict[str, float] = {}
        self._owing: dict[str, set[str]] = {}
        """Per past market, the sites that never acknowledged, so that it is read only once."""
        self._may_have_missed_a_day = True

    def day(self, grid: TimeGrid) -> Day | None:
        """For today and tomorrow, which are kept at hand."""
        if grid.label not in self._days:
            self._days = dict(list(self._days.items())[-2:])
            self._days[grid.label] = self.store.day(grid.label)
        return self._days[grid.label]

    def current_days(self, at: datetime) -> list[TimeGrid]:
        """Today and tomorrow, but nothing before `[horizon] start`."""
        calendar = self.config.horizon
        today = calendar.day_at(at)
        days = today, calendar.day_after(today)
        return [day for day in days if calendar.start is None or day.end > calendar.start]

    def overdue(self, day: Day, now: Now) -> bool:
        """Whether the day's awards have been out long enough for every site to answer."""
        closed_s = self._closed_s.get(day.market, -float("inf"))
        return now.monotonic_s - closed_s > 3 * self.config.deadlines.resend_s

    def wanting_a_market(self, now: Now) -> TimeGrid | None:
        """Tomorrow, until it has trades."""
        for grid in self.current_days(now.wall):
            day = self.day(grid)
            if grid.start > now.wall and not (day and day.traded) and self.members:
                return grid
        return None

    def wanting_prices(self, now: Now) -> TimeGrid | None:
        """A day that has begun with no market. It still needs its prices, to be billed."""
        for grid in self.current_days(now.wall):
            if grid.covers(now.wall) and self.day(grid) is None:
                return grid
        if not self._may_have_missed_a_day:
            return None
        today = self.config.horizon.day_at(now.wall)
        missed = self.store.reading_without_a_day(now.wall - BILLED_BACK, today.start)
        self._may_have_missed_a_day = missed is not None
        return self.config.horizon.day_at(missed) if missed else None

    def check_may_clear_again(self, market: str, now: Now) -> TimeGrid:
        """Raises `InputError` with the reason why an operator may not."""
        ahead = [grid for grid in self.current_days(now.wall) if grid.start > now.wall]
        if not ahead or ahead[0].label != market:
            raise InputError("only the next day can be cleared, before it starts")
        if self.rounds:
            raise InputError("a market is running; wait for it to finish")
        if now.doubt:
            raise InputError(f"{now.doubt}; wait until it is steady")
        return ahead[0]

    def open(self, terms: Terms, fallback: str | None, now: Now) -> None:
        """Start a market, or for a day that has begun, note its prices for the bills."""
        config = self.config
        # By the clock, so that runs go on rising even if the database is lost.
        run = self.store.next_run(int(now.wall.timestamp()))
        if terms.grid.start > now.wall:
            log.info("opened the market for %s (run %d)", terms.grid.label, run)
            self.rounds = Rounds(terms, run, config.sites, config.clearing, config.deadlines, now)
            self._fallback = fallback
        elif self.store.day(terms.grid.label) is None:
            seats = {
                site: Seat(column=terms.scenarios.column_of(seat), left_out="no market was held")
                for seat, site in enumerate(config.sites)
            }
            # The lowest run, so that it cannot displace an award that a lost database once held.
            self._keep(Day(terms=terms, run=1, seats=seats, fallback=fallback))

    def receive(self, site: str, kind: str, payload: bytes, now: Now) -> list[Letter]:
        """`site` is who the topic says it is from."""
        if (member := self.members.get(site)) is None:
            return []
        try:
            return self._handle(site, decode(kind, payload, now.wall), now)
        except RefusedError as refusal:
            if member.refuse(str(refusal), now):
                log.warning("dropped a message from %s: %s", site, refusal)
            return []

    def advance(self, now: Now, *, connected: bool) -> list[Letter]:
        """Move the market on, and repeat what has not been acknowledged."""
        letters = []
        if self.rounds:
            letters = self.rounds.advance(now, connected=connected)
            if result := self.rounds.result:
                self.rounds = None
                letters += self._close(result, now)
        if connected and now.monotonic_s - self._delivered_s >= self.config.deadlines.resend_s:
            self._delivered_s = now.monotonic_s
            letters += self._unacknowledged(now)
        return letters

    def settle(self, now: Now) -> None:
        if now.doubt is None and self.billing.settle_due(now):
            self._delivered_s = -float("inf")

    def signal(self, now: Now, actual_buy_per_mwh: float | None) -> list[Letter]:
        """The scenario weights for the sites that trade today."""
        grid = self.config.horizon.day_at(now.wall)
        day = self.day(grid)
        if day is None or not day.terms.scenarios.rows:
            return []
        levels = [
            (seat.column, member.presence.level)
            for site, seat in day.seats.items()
            if seat.agreed_kw is not None
            and (member := self.members.get(site))
            and member.is_up(now)
            and member.presence
            and member.presence.level is not None
        ]
        if not levels:
            return []
        if actual_buy_per_mwh is not None:
            level = price_level(day.terms, day.terms.grid.index_at(now.wall), actual_buy_per_mwh)
            levels += [] if level is None else [(0, level)]
        weights = scenario_weights(day.terms.scenarios, levels)
        return [Letter(None, Signal.at(now.wall, market=day.market, run=day.run, weights=weights))]

    def _handle(self, site: str, message: Message, now: Now) -> list[Letter]:
        member = self.members[site]
        match message:
            case Presence():
                member.hear(message, now)
                self._compare_holdings(site, message)
            case Join() | Bid() | Decline():
                if self.rounds:
                    self.rounds.receive(site, message)
            case Ack():
                self._acknowledge(site, message.market, message.run, message.refusal)
            case Readings():
                if member.has_twin(now):
                    raise RefusedError("readings from two controllers with one name")
                today = self.config.horizon.day_at(now.wall)
                self._may_have_missed_a_day |= any(r.start < today.start for r in message.readings)
                return self.billing.take_readings(site, message, now)
            case StatementAck():
                self.store.mark_delivered(site, message.market, message.revision)
            case _:
                raise RefusedError(f"a {message.kind} is not for the coordinator")
        return []

    def _compare_holdings(self, site: str, presence: Presence) -> None:
        """A heartbeat stands in for an acknowledgement that was lost, however long ago."""
        for market, run in presence.holds.items():
            if market in self._days or site in self._owing.get(market, {site}):
                refusal = "it gave no reason" if market in presence.refused else None
                self._acknowledge(site, market, run, refusal)

    def _acknowledge(self, site: str, market: str, run: int, refusal: str | None) -> None:
        day = self._days.get(market) or self.store.day(market)
        seat = day.seats.get(site) if day and day.run == run else None
        if day and seat and not (seat.acknowledged and (seat.refusal or not refusal)):
            seat.acknowledged, seat.refusal = True, refusal
            self._keep(day)
        if day:
            self._owing[market] = {name for name, s in day.seats.items() if not s.acknowledged}

    def _keep(self, day: Day) -> None:
        self._owing.pop(day.market, None)
        self.store.keep_day(day)
        if day.market in self._days:
            self._days[day.market] = day

    def _close(self, result: Day, now: Now) -> list[Letter]:
        result.fallback = self._fallback
        if result.traded:
            self.failure, how = None, "cleared" if result.converged else "stopped early"
            log.info("the market for %s %s in %d rounds", result.market, how, len(result.rounds))
        else:
            reasons = sorted({seat.left_out or "" for seat in result.seats.values()})
            self.failure = result.market, "; ".join(reasons[:3])
            if self.day(result.terms.grid):
                return []
        self._keep(result)
        self._closed_s = {result.market: now.monotonic_s}
        return [Letter(site, result.award(site, now)) for site in result.seats]

    def _unacknowledged(self, now: Now) -> list[Letter]:
        letters = []
        days = [day for grid in self.current_days(now.wall) if (day := self.day(grid))]
        for site, member in self.members.items():
            if not (member.is_up(now) and member.presence):
                continue
            for day in days:
                held = member.presence.holds.get(day.market, 0)
                seat = day.seats.get(site)
                if seat and (held < day.run or (held == day.run and not seat.acknowledged)):
                    letters.append(Letter(site, day.award(site, now)))
            letters += self.billing.undelivered(site, now)
        return letters
