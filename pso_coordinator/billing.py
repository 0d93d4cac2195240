"""Takes in meter readings, settles each day that has ended, and delivers the statements.

A day is settled again whenever something about it is learnt. A statement gets a new revision only
if it changes, and a revision replaces the one before, so nothing is billed twice.
"""

import logging
from dataclasses import asdict
from datetime import timedelta

from pso_coordinator.day import Day
from pso_coordinator.settlement import Bill, settle
from pso_coordinator.store import DAYS_KEPT, Store
from tieline_core.messages import (
    CLOCK_TOLERANCE,
    LIFETIME,
    Letter,
    MeterReading,
    Readings,
    Receipt,
    RefusedError,
    Statement,
)
from tieline_core.timegrid import Calendar
from tieline_core.timekeeping import Now

log = logging.getLogger(__name__)

WAIT_FOR_READINGS = timedelta(minutes=15)
STATEMENTS_AT_ONCE = 20


class Billing:
    def __init__(self, store: Store, calendar: Calendar) -> None:
        self._store, self._calendar = store, calendar

    def take_readings(self, site: str, message: Readings, now: Now) -> list[Letter]:
        """A reading gets its receipt once it is on disk, or once it is known to be of no use."""
        past = [r for r in message.readings if r.start <= now.wall + CLOCK_TOLERANCE]
        if not past:
            raise RefusedError("the readings are from the future")
        recent = [r for r in past if now.wall - r.start < timedelta(days=DAYS_KEPT)]
        pieces = [piece for reading in recent for piece in self._within_steps(reading)]
        if pieces and not self._store.keep_readings(site, pieces):
            return []
        return [Letter(site, message.reply(Receipt, now.wall, starts=[r.start for r in past]))]

    def _within_steps(self, reading: MeterReading) -> list[MeterReading]:
        """A site on another step length is still billed: a longer reading is spread evenly."""
        day, length = self._calendar.day_at(reading.start), timedelta(minutes=reading.minutes)
        size = min(length, day.step)
        if max(length, day.step) % size or (reading.start - day.start) % size:
            raise RefusedError("the readings do not fit the market's time grid")
        count = length // size
        quality = "interpolated" if count > 1 and reading.quality == "measured" else reading.quality
        return [
            MeterReading(
                start=reading.start + index * size,
                minutes=reading.minutes // count,
                energy_kwh=reading.energy_kwh / count,
                quality=quality,
            )
            for index in range(count)
        ]

    def settle_due(self, now: Now) -> bool:
        """True if any day was settled."""
        settled = False
        for market, news in self._store.unsettled(now.wall).items():
            day = self._store.day(market)
            assert day
            metered = {site: self._store.metered(site, day.terms.grid) for site in day.seats}
            settlement = settle(day, metered)
            if settlement.provisional and now.wall < day.terms.grid.end + WAIT_FOR_READINGS:
                continue
            before = dict(self._store.statements(market, market))
            revised = {
                site: _statement(day, bill, before.get(site), now)
                for site, bill in settlement.bills.items()
                if site not in before or _differs(before[site], bill)
            }
            self._store.keep_settlement(market, news, settlement, revised)
            if revised:
                log.info("settled %s%s", market, " provisionally" * settlement.provisional)
            settled = True
        return settled

    def undelivered(self, site: str, now: Now) -> list[Letter]:
        fresh = {"sent": now.wall, "expires": now.wall + LIFETIME}
        statements = self._store.undelivered(site, STATEMENTS_AT_ONCE)
        return [Letter(site, statement.model_copy(update=fresh)) for statement in statements]


def _differs(statement: Statement, bill: Bill) -> bool:
    return any(getattr(statement, key) != value for key, value in asdict(bill).items())


def _statement(day: Day, bill: Bill, before: Statement | None, now: Now) -> Statement:
    return Statement.at(
        now.wall,
        market=day.market,
        run=day.run,
        revision=before.revision + 1 if before else 1,
        currency=day.terms.currency,
        total_cents=bill.total_cents,
        **asdict(bill),
    )
