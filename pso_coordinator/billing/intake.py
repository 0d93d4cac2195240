"""Takes in the members' meter readings. One that cannot be billed never holds up the rest."""

from datetime import timedelta

from pso_coordinator.billing.records import DAYS_KEPT, BillingRecords
from pso_coordinator.billing.settlement import doubt_in_words
from tieline_core.messages import CLOCK_TOLERANCE, Letter, MeterReading, Readings, Receipt
from tieline_core.metering import is_beyond_the_tie
from tieline_core.timegrid import Calendar
from tieline_core.timekeeping import Now

TROUBLE_LASTS = timedelta(hours=2)
"""Longer than any step, so that a lasting fault gives one unbroken alarm."""


class Intake:
    def __init__(self, store: BillingRecords, calendar: Calendar) -> None:
        self._store, self._calendar = store, calendar
        self._troubles: dict[str, tuple[Now, str]] = {}

    def take(
        self, site: str, message: Readings, now: Now, tie_limit_kw: float | None = None
    ) -> list[Letter]:
        """Return a receipt for the readings that are now on disk, or can never be billed.

        A site keeps a reading that has no receipt, and sends it again. That is so for a step that
        has not ended, and for every step while the site's clock is ahead.
        """
        latest = now.wall + CLOCK_TOLERANCE
        ended = [
            r for r in message.with_doubts() if latest - r.start >= timedelta(minutes=r.minutes)
        ]
        if message.sent > latest or not ended:
            return []
        pieces = []
        for reading in ended:
            if now.wall - reading.start < timedelta(days=DAYS_KEPT):
                pieces += self._checked(site, reading, now, tie_limit_kw)
        if pieces and not self._store.keep_readings(site, pieces):
            return []
        return [Letter(site, message.reply(Receipt, now.wall, starts=[r.start for r in ended]))]

    def troubles(self, now: Now) -> dict[str, str]:
        """What has lately been wrong with each site's readings."""
        return {
            site: words
            for site, (then, words) in self._troubles.items()
            if abs(now.wall - then.wall) < TROUBLE_LASTS
        }

    def _checked(
        self, site: str, reading: MeterReading, now: Now, tie_limit_kw: float | None
    ) -> list[MeterReading]:
        doubt = reading.doubt
        if tie_limit_kw is not None and is_beyond_the_tie(reading, tie_limit_kw):
            doubt = doubt or "limit"
        if doubt:
            reading = reading.model_copy(update={"quality": "estimated", "doubt": doubt})
            self._troubles[site] = now, f"are in doubt: {doubt_in_words(doubt)}"
        if not (pieces := self._within_steps(reading)):
            self._troubles[site] = (
                now,
                f"do not all fit the market's steps, so one of {reading.minutes} minutes from "
                f"{reading.start:%Y-%m-%d %H:%M} UTC was set aside; check its [horizon]",
            )
        return pieces

    def _within_steps(self, reading: MeterReading) -> list[MeterReading]:
        """Divide a reading evenly if it is longer than the billing step. Empty if it fits none."""
        day, length = self._calendar.day_at(reading.start), timedelta(minutes=reading.minutes)
        size = min(length, day.step)
        if max(length, day.step) % size or (reading.start - day.start) % size:
            return []
        count = length // size
        quality = "interpolated" if count > 1 and reading.quality == "measured" else reading.quality
        return [
            MeterReading(
                start=reading.start + index * size,
                minutes=reading.minutes // count,
                energy_kwh=reading.energy_kwh / count,
                quality=quality,
                doubt=reading.doubt,
            )
            for index in range(count)
        ]
