"""Net tie energy per step, from the meter's counters, or from its power where it has none.

Counters bridge any outage: what they gained is spread over the steps of the gap. A counter that
runs backwards or leaps has been reset or replaced, and the step in which it did is `estimated`.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta

from pydantic import BaseModel, Field

from tieline_core.messages import MeterReading, Quality
from tieline_core.reading import Reading
from tieline_core.timegrid import Calendar

LONGEST_BRIDGE = timedelta(days=60)
LONGEST_STEP_BACK = timedelta(days=1)
MOST_UNSEEN = 0.05
"""Of a step. With more of it unseen, or bridged, the step is not `measured`."""
IMPLAUSIBLE_TIE_LIMITS = 10.0
COARSEST_COUNTER_KWH = 10.0


class MeterState(BaseModel):
    """Stored with each batch of readings, so that a restart is only a gap."""

    at: datetime | None = None
    power_kw: float | None = None
    counters_kwh: tuple[float, float] | None = None
    open_kwh: float = 0.0
    """The energy of the step that `at` lies in."""
    seconds: dict[Quality, float] = Field(default_factory=dict)


@dataclass
class Meter:
    calendar: Calendar
    tie_limit_kw: float
    longest_poll: timedelta
    """Polls further apart than this have a gap between them."""
    state: MeterState

    def take(self, at: datetime, reading: Reading) -> list[MeterReading]:
        """Book one poll of the tie meter, and return the steps that it completes."""
        state, done = self.state, []
        counters = None
        if reading.import_kwh is not None and reading.export_kwh is not None:
            counters = reading.import_kwh, reading.export_kwh
        if state.at and at <= state.at < at + LONGEST_STEP_BACK:
            return []  # The clock has stepped back. No step is booked twice, and counters keep.
        if state.at and timedelta() < at - state.at <= LONGEST_BRIDGE:
            done = self._spread(state.at, at, *self._flow(at - state.at, counters))
        else:
            state.open_kwh, state.seconds = 0.0, {}
        state.at, state.power_kw, state.counters_kwh = at, reading.power_kw, counters
        return done

    def _flow(
        self, elapsed: timedelta, counters: tuple[float, float] | None
    ) -> tuple[float | None, Quality]:
        """The mean power since the last poll, if it can be known, and how well."""
        state, hours, gap = self.state, elapsed / timedelta(hours=1), elapsed > self.longest_poll
        if not (counters and state.counters_kwh):
            return (None if gap else state.power_kw), "measured"
        gains = [new - old for new, old in zip(counters, state.counters_kwh, strict=True)]
        most_kwh = IMPLAUSIBLE_TIE_LIMITS * self.tie_limit_kw * hours + COARSEST_COUNTER_KWH
        if all(0 <= gain <= most_kwh for gain in gains):
            return (gains[0] - gains[1]) / hours, "interpolated" if gap else "measured"
        return (None if gap else state.power_kw), "estimated"

    def _spread(
        self,
        since: datetime,
        until: datetime,
        power_kw: float | None,
        quality: Quality,
    ) -> list[MeterReading]:
        state, done = self.state, []
        while since < until:
            day = self.calendar.day_at(since)
            start = day.start_of(day.index_at(since))
            end = min(start + day.step, until)
            if power_kw is not None:
                seconds = (end - since).total_seconds()
                state.open_kwh += power_kw * seconds / 3600
                state.seconds[quality] = state.seconds.get(quality, 0.0) + seconds
            if end == start + day.step:
                done += self._close(start, day.step_minutes)
            since = end
        return done

    def _close(self, start: datetime, minutes: int) -> list[MeterReading]:
        state, whole_s = self.state, minutes * 60
        kwh, seconds, seen_s = state.open_kwh, state.seconds, sum(state.seconds.values())
        state.open_kwh, state.seconds = 0.0, {}
        if not seen_s:
            return []
        quality: Quality = "measured"
        if "estimated" in seconds or seen_s < (1 - MOST_UNSEEN) * whole_s:
            quality = "estimated"
        elif seconds.get("interpolated", 0.0) > MOST_UNSEEN * whole_s:
            quality = "interpolated"
        energy_kwh = kwh * whole_s / seen_s
        return [MeterReading(start=start, minutes=minutes, energy_kwh=energy_kwh, quality=quality)]
