"""Everything that the coordinator decides. Its only input and output is through `Records`.

- The result of a market is stored before any award is sent. An award is then sent again and again,
  until the site's acknowledgement or heartbeat shows that the site holds it.
- After a restart the coordinator continues from its records. A market that had no result yet is
  opened again.
- The work that a site's messages cause is bounded, whatever they say and however many there are.
"""

import logging
from datetime import datetime, timedelta
from typing import Protocol

from pso_coordinator.billing.intake import Intake
from pso_coordinator.billing.records import BillingRecords
from pso_coordinator.billing.statements import Billing
from pso_coordinator.config import CoordinatorConfig
from pso_coordinator.market.awards import Awards
from pso_coordinator.market.budget import cost_of_storing
from pso_coordinator.market.connection.keeper import Keeper
from pso_coordinator.market.dayahead import DayAhead, MarketRecords, Rules
from pso_coordinator.market.presence import Member, within_tie
from pso_coordinator.market.reclearing import Reclearing
from pso_coordinator.market.result import MarketResult, Run, tie_limit_kw
from pso_coordinator.market.rounds import Rounds
from pso_coordinator.market.signal import Signals
from tieline_core.errors import InputError
from tieline_core.market import Terms
from tieline_core.messages import (
    TO_COORDINATOR,
    Ack,
    Bid,
    Decline,
    Join,
    Letter,
    Message,
    Presence,
    Readings,
    RefusedError,
    Statement,
    StatementAck,
    decode,
)
from tieline_core.reading import Reading
from tieline_core.timegrid import TimeGrid
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

BILLED_BACK = timedelta(days=60)
"""A day on which the coordinator was not running is still billed for this long."""
_KINDS = {each.kind for each in TO_COORDINATOR}


class Records(BillingRecords, MarketRecords, Protocol):
    """What the coordinator needs from a database."""

    def reading_without_a_day(
        self, since: datetime, until: datetime, witnesses: int
    ) -> datetime | None:
        """The start of the first reading that lies in no stored billing day.

        So that one site cannot invent a past, a step before the first stored day needs the readings
        of `witnesses` sites. A month whose peak has been billed for good gains no further day.
        """


class Coordinator:
    def __init__(self, config: CoordinatorConfig, store: Records) -> None:
        self.config, self.store = config, store
        self.members = {site: Member() for site in config.sites}
        calendar, limits_kw = config.horizon, config.tie_limits_kw
        interval = timedelta(minutes=config.timetable.reclear_minutes)
        self.awards = Awards(calendar, store)
        self.keeper = Keeper(calendar, self.members, config.shares, limits_kw, store)
        rules = Rules(limits_kw, config.market.settlement, config.clearing, config.deadlines)
        self.day_ahead = DayAhead(rules, self.members, self.awards, self.keeper, store)
        self.reclearing = Reclearing(calendar, interval, config.deadlines, limits_kw)
        self.signals = Signals(store.keep_balancing_price)
        self.billing = Billing(store, config.unmetered_kw)
        self.intake = Intake(store, calendar)
        self._remarked = False
        self._resent_s = -float("inf")
        self._may_have_missed_a_day = True

    @property
    def rounds(self) -> Rounds | None:
        """Of the day-ahead market that is under way."""
        return self.day_ahead.rounds

    @property
    def failure(self) -> tuple[str, str] | None:
        """The last market whose run ended with no new trades, and the reason."""
        return self.day_ahead.failure

    def result(self, horizon: TimeGrid) -> MarketResult | None:
        return self.awards.result(horizon.label)

    def current_horizons(self, at: datetime) -> list[TimeGrid]:
        """The horizons of the markets for today and tomorrow, if they end after the start."""
        calendar = self.config.horizon
        today = calendar.day_at(at)
        days = today, calendar.day_after(today)
        return [day for day in days if calendar.start is None or day.end > calendar.start]

    def overdue(self, result: MarketResult, now: Now) -> bool:
        """True if the awards were sent so long ago that every site should have answered."""
        return self.day_ahead.age_s(result, now) > 3 * self.config.deadlines.resend_s

    def horizon_to_clear(self, now: Now) -> TimeGrid | None:
        """Tomorrow, as long as its market has no trades."""
        for horizon in self.current_horizons(now.wall):
            result = self.result(horizon)
            if horizon.start > now.wall and not (result and result.traded) and self.members:
                return horizon
        return None

    def day_without_prices(self, now: Now) -> TimeGrid | None:
        """A billing day that began with no market. It still needs prices, so it can be billed."""
        for horizon in self.current_horizons(now.wall):
            if horizon.covers(now.wall) and self.result(horizon) is None:
                return horizon
        if not self._may_have_missed_a_day:
            return None
        today = self.config.horizon.day_at(now.wall)
        witnesses = min(2, len(self.members))
        missed = self.store.reading_without_a_day(now.wall - BILLED_BACK, today.start, witnesses)
        self._may_have_missed_a_day = missed is not None
        return self.config.horizon.day_at(missed) if missed else None

    def check_may_clear_again(self, market: str, now: Now) -> TimeGrid:
        """The horizon of `market`. Raises `InputError` if an operator may not clear it now."""
        ahead = [each for each in self.current_horizons(now.wall) if each.start > now.wall]
        if not ahead or ahead[0].label != market:
            raise InputError("only the next day can be cleared, before it starts")
        if self.rounds:
            raise InputError("a market is running; wait for it to finish")
        if now.doubt:
            raise InputError(f"{now.doubt}; wait until it is steady")
        return ahead[0]

    def open(self, terms: Terms, fallback: str | None, now: Now) -> None:
        """Start a market. If its horizon has already begun, only store the prices for billing."""
        terms = self.keeper.for_a_new_day(terms)
        if terms.remark and not self._remarked:
            self._remarked = True
            log.warning("%s", terms.remark)
        if terms.grid.start > now.wall:
            self.day_ahead.open(Run(terms=terms, fallback=fallback), now)
            self.reclearing.interrupt()
        else:
            self.day_ahead.keep_prices(terms, fallback)

    def clear_again_if_due(self, now: Now) -> None:
        """On a day that is billed on the meter. The day-ahead market goes first."""
        if self.rounds or now.doubt or not self.reclearing.is_due(self.members, now):
            return
        days = self._results_ahead(now)
        if days and days[0].settlement == "metered":
            self.reclearing.open(days, self.members, now, self.keeper.up_to_date)

    def measure_connection(self, reading: Reading, now: Now) -> None:
        """Take a poll of the meter at the shared connection."""
        today = self.result(self.config.horizon.day_at(now.wall))
        self.keeper.measure(now, reading, today.terms if today else None)

    def receive(self, site: str, kind: str, payload: bytes, now: Now) -> list[Letter]:
        """Take a message from the site that its topic names, and return the answers."""
        if site not in self.members:
            return []
        budget = self.members[site].budgets[kind if kind in _KINDS else ""]
        if budget.is_spent(now):
            # A site may have many days of readings to catch up on. It sends them again.
            refusal = RefusedError("it sends more than the coordinator takes from one site")
            return [] if kind == Readings.kind else self._refuse(site, refusal, now)
        cost, was_awaited = len(payload), self._is_awaited(site)
        try:
            message = decode(kind, payload, now.wall)
        except RefusedError as refusal:
            letters = self._refuse(site, refusal, now)
        else:
            letters = self.take(site, message, now)
            cost += cost_of_storing(message) if isinstance(message, Readings) else 0
        if not was_awaited or self._is_awaited(site):  # The answer to a question is free.
            budget.left -= cost
        return letters

    def take(self, site: str, message: Message, now: Now) -> list[Letter]:
        """As `receive`, for a member's message that is already decoded."""
        try:
            return self._handle(site, message, now)
        except RefusedError as refusal:
            return self._refuse(site, refusal, now)

    def advance(self, now: Now, *, connected: bool) -> list[Letter]:
        """Move the market on, and send again whatever has not been acknowledged."""
        self.awards.listen(now, connected=connected)
        resends = connected and now.monotonic_s - self._resent_s >= self.config.deadlines.resend_s
        if resends:
            self.awards.end_overdue(now)
            days = filter(None, map(self.result, self.current_horizons(now.wall)))
            if self.day_ahead.open_again_if_due(days, now):
                self.reclearing.interrupt()
        letters = self.reclearing.advance(now, connected=connected)
        letters += self.day_ahead.advance(now, connected=connected)
        if resends:
            self._resent_s = now.monotonic_s
            letters += self._to_resend(now) + self.keeper.allowances.outstanding(now)
        return letters

    def settle(self, now: Now) -> None:
        """Settle the billing days that are due. The next `advance` sends their statements."""
        if now.doubt is None and self.billing.settle_due(now):
            self._resent_s = -float("inf")

    def signal(self, now: Now, actual_buy_per_mwh: float | None) -> list[Letter]:
        """The scenario weights and the balancing price, if it is time to send them."""
        today = self.result(self.config.horizon.day_at(now.wall))
        expected, keeper = self.reclearing.price_at(now.wall), self.keeper
        signal = self.signals.due(today, self.members, now, actual_buy_per_mwh, expected, keeper)
        return [Letter(None, signal)] if signal else []

    def allot(self, now: Now) -> list[Letter]:
        """New allowances of the shared connection, if it has limits and the plans have changed."""
        days = self._results_ahead(now)
        if not days or days[0].terms.connection is None or now.doubt:
            return []
        is_new = self.keeper.allot(days, self.reclearing.latest, now)
        return self.keeper.allowances.outstanding(now) if is_new else []

    def _results_ahead(self, now: Now) -> list[MarketResult]:
        """Today's, and tomorrow's once there is one. Empty if today has none."""
        if (today := self.result(self.config.horizon.day_at(now.wall))) is None:
            return []
        tomorrow = self.result(self.config.horizon.day_after(today.horizon))
        return [today, tomorrow] if tomorrow else [today]

    def _refuse(self, site: str, refusal: RefusedError, now: Now) -> list[Letter]:
        if self.members[site].refuse(str(refusal), now):
            log.warning("dropped a message from %s: %s", site, refusal)
        return []

    def _handle(self, site: str, message: Message, now: Now) -> list[Letter]:
        member = self.members[site]
        match message:
            case Presence():
                self._hear(site, message, now)
            case Join() | Bid() | Decline():
                if (again := self.reclearing.rounds) and again.is_about(message):
                    again.receive(site, message)
                elif self.rounds and not self.reclearing.was_about(message):
                    self.rounds.receive(site, message)
            case Ack():
                self.awards.take_ack(site, message, now)
            case Readings():
                if member.has_twin(now):
                    raise RefusedError("readings from two controllers with one name")
                today = self.config.horizon.day_at(now.wall)
                self._may_have_missed_a_day |= any(r.start < today.start for r in message.readings)
                self.keeper.readings_have_come()
                limit_kw = tie_limit_kw(site, self.config.tie_limits_kw, self.result(today))
                return self.intake.take(site, message, now, limit_kw)
            case StatementAck():
                if (sent := (message.market, message.revision)) in member.statements_sent:
                    member.statements_sent.remove(sent)
                    self.store.mark_delivered(site, *sent)
            case _:
                raise RefusedError(f"a {message.kind} is not for the coordinator")
        return []

    def _hear(self, site: str, presence: Presence, now: Now) -> None:
        calendar = self.config.horizon
        if (limit_kw := self.config.tie_limits_kw.get(site)) is not None:
            presence = within_tie(presence, limit_kw, calendar.step_minutes / 60)
        self.members[site].hear(presence, now, calendar.step_start(now.wall))
        self.awards.take_heartbeat(site, presence, now)
        self.keeper.allowances.hear(site, presence)

    def _is_awaited(self, site: str) -> bool:
        return any(r and site in r.waiting_for for r in (self.rounds, self.reclearing.rounds))

    def _to_resend(self, now: Now) -> list[Letter]:
        """The awards and statements that the sites which are up have not acknowledged."""
        letters = []
        results = [r for each in self.current_horizons(now.wall) if (r := self.result(each))]
        for site, member in self.members.items():
            if not (member.is_up(now) and member.presence):
                continue
            for result in results:
                if result.is_owed_to(site, member.presence.holds.get(result.market, 0)):
                    letters.append(Letter(site, result.award(site, now)))
            statements = self.billing.undelivered(site, now)
            member.statements_sent = {
                (each.market, each.revision)
                for _, each in statements
                if isinstance(each, Statement)
            }
            letters += statements
        return letters
