"""Net tie energy per step, from the meter's counters, or from its power where it has none.

Counters bridge any outage: once two counts after it agree, the gain is spread over its steps. A
poll with an odd count is passed over. If the counts stay odd, the power stands in for them.

A step that fails a check is `estimated`, and has one of `DOUBTS`.

A machine with no clock of its own wakes from a power cut at the time it last saved. Its counters
then show more than that time can explain, so the meter waits for the clock to be set.
"""

import math
from collections import defaultdict
from datetime import datetime, timedelta

from pydantic import BaseModel, Field

from tieline_core.counter_check import COARSEST_COUNTER_KWH, COUNTERS_LAG_S, CounterCheck
from tieline_core.counters import Count, Counter
from tieline_core.messages import CLOCK_TOLERANCE, MeterReading, Quality
from tieline_core.reading import Reading
from tieline_core.timegrid import Calendar

DOUBTS = {
    "clock": "the site's clock jumped",
    "counters": "the tie meter's counters disagree with its power",
    "reset": "the tie meter's counters were reset, or ran backwards",
    "still": "the tie meter counted almost nothing through a gap, as in a power cut",
    "limit": "the energy is more than the tie can carry",
    "sign": "the tie meter looks reversed",
    "scale": "the tie meter's scale looks wrong",
    "frozen": "the tie meter looks frozen",
    "meters": "the tie meter and the load meter disagree",
}

LONGEST_BRIDGE = timedelta(days=60)
WAIT_FOR_CLOCK_S = 900.0
WAIT_FOR_COUNTERS_S = 60.0
NEW_COUNT_FOR_S = 900.0
"""So soon after a reset, a meter may still go back to its old count."""
CLOCK_LEAP_S = 60.0
MOST_UNSEEN = 0.05
"""Of a step. With more of it unseen, or bridged, the step is not `measured`."""
SUSPECTED_FOR_S = 150.0
"""A meter that is suspected for less time than this has passed its test."""
IMPLAUSIBLE_TIE_LIMITS = 10.0
"""No counter rises this fast, even for a moment."""
LASTING_TIE_LIMITS, SMALLEST_TIE_KW = 2.0, 10.0


def is_beyond_the_tie(reading: MeterReading, tie_limit_kw: float) -> bool:
    """True if the tie's protection would have tripped on such a flow within the step."""
    most_kw = LASTING_TIE_LIMITS * max(tie_limit_kw, SMALLEST_TIE_KW)
    return abs(reading.energy_kwh) > most_kw * reading.minutes / 60


class MeterState(BaseModel):
    """Stored with each batch of readings, so that a restart is only a gap."""

    at: datetime | None = None
    power_kw: float | None = None
    counters_kwh: tuple[float, float] | None = None
    """The last count that was believed."""
    uncounted_kwh: float = 0.0
    """What has been booked from the power since that count."""
    open_kwh: float = 0.0
    """The energy of the step that `at` lies in."""
    seconds: dict[Quality, float] = Field(default_factory=dict)
    doubt: str | None = None
    check: CounterCheck = Field(default_factory=CounterCheck)


class Meter:
    def __init__(
        self, calendar: Calendar, tie_limit_kw: float, longest_poll: timedelta, state: MeterState
    ) -> None:
        """Polls further apart than `longest_poll` have a gap between them."""
        self.calendar, self.state = calendar, state
        self._tie_limit_kw, self._longest_poll_s = tie_limit_kw, longest_poll.total_seconds()
        most_kw = IMPLAUSIBLE_TIE_LIMITS * tie_limit_kw
        self._counter = Counter(most_kw / 3600, COARSEST_COUNTER_KWH, catches_up=True)
        self._counter.believed = Count(0.0, state.counters_kwh) if state.counters_kwh else None
        self._elapsed_s = 0.0
        """The counter's time at `state.at`. It keeps rising whatever the clock does."""
        self._suspected_s: defaultdict[str, float] = defaultdict(float)
        self._started_s: float | None = None
        self._polled_s: float | None = None
        self._odd_since_s: float | None = None
        self._last_count: Count | None = None
        self._reset_s = -math.inf
        self.clock_jumps = 0
        """How often the clock has jumped so far that earlier steps may have the wrong time."""

    def take(
        self, at: datetime, monotonic_s: float, reading: Reading, suspicion: str | None = None
    ) -> list[MeterReading]:
        """Book one poll, and return the steps that it completes. `suspicion` is one of `DOUBTS`."""
        state, counters = self.state, _counters_of(reading)
        if self._started_s is None:
            self._started_s = monotonic_s
        if state.at is None or at - state.at > LONGEST_BRIDGE:
            return self._start_afresh(at, monotonic_s, reading)
        wall_s = (at - state.at).total_seconds()
        true_s = wall_s if self._polled_s is None else monotonic_s - self._polled_s
        is_behind = self._polled_s is None and self._woke_behind(wall_s, counters)
        if is_behind and monotonic_s - self._started_s < WAIT_FOR_CLOCK_S:
            return []
        if wall_s < -CLOCK_TOLERANCE.total_seconds():
            self.clock_jumps += 1
            return self._start_afresh(at, monotonic_s, reading, "clock")
        if wall_s <= 0:
            return []  # No step is booked twice, and the counters keep the energy until later.

        elapsed_s = self._elapsed_s + max(wall_s, true_s)
        count, believed = Count(elapsed_s, counters) if counters else None, self._counter.believed
        if self._is_alone(count) and wall_s > self._longest_poll_s and self._waits(monotonic_s):
            return []
        gains = self._counter.take(count) if count else []
        if believed and not gains and self._waits(monotonic_s):
            return []
        kwh: float | None
        if believed and gains and gains[0].since_s == believed.at_s:
            kwh, doubt = self._by_counters(believed, gains[0].values, wall_s, reading.power_kw)
        else:
            kwh, doubt = self._by_power(wall_s), "reset" if believed and count else None
            self._reset_s = elapsed_s if doubt else self._reset_s
        if gains or not (believed and count):
            self._believe(elapsed_s, counters)

        if doubt == "still" and self._polled_s is None:
            self.clock_jumps += 1  # A clock that was slow until the restart looks the same.
        if is_behind or abs(wall_s - true_s) > CLOCK_LEAP_S:
            doubt = "clock"
            self.clock_jumps += abs(wall_s - true_s) > CLOCK_TOLERANCE.total_seconds()
        power_kw = None if kwh is None else kwh * 3600 / wall_s
        quality: Quality = "interpolated" if wall_s > self._longest_poll_s else "measured"
        done = self._spread(state.at, at, power_kw, quality, doubt, suspicion)
        state.at, state.power_kw = at, reading.power_kw
        self._polled_s, self._elapsed_s = monotonic_s, elapsed_s
        return done

    def _is_alone(self, count: Count | None) -> bool:
        """True if the poll before this one was booked, or had a count that this one contradicts."""
        last, self._last_count = self._last_count, count
        if not (count and self._counter.believed):
            return False
        return not (last and last.at_s > self._elapsed_s and self._counter.follows(last, count))

    def _waits(self, monotonic_s: float) -> bool:
        if self._odd_since_s is None:
            self._odd_since_s = monotonic_s
        return monotonic_s - self._odd_since_s < WAIT_FOR_COUNTERS_S

    def _by_counters(
        self, since: Count, gains: tuple[float, ...], seconds: float, power_kw: float | None
    ) -> tuple[float, str | None]:
        """The kWh since the last poll that was booked, and any doubt."""
        state, check = self.state, self.state.check
        kwh = gains[0] - gains[1] - state.uncounted_kwh
        doubt = "reset" if since.at_s < self._elapsed_s else None
        powers_kw = (
            None if state.power_kw is None or power_kw is None else (state.power_kw, power_kw)
        )
        if seconds <= self._longest_poll_s:
            if powers_kw:
                check.take(seconds, powers_kw, gains)
        elif check.fails:
            doubt = "counters"
        elif since.at_s - self._reset_s < NEW_COUNT_FOR_S or not any(since.values):
            doubt = "reset"
        elif max(gains) - abs(state.uncounted_kwh) > self._most_kwh(seconds + COUNTERS_LAG_S):
            doubt = "limit"
        elif powers_kw and check.stood_still(seconds, powers_kw, gains):
            doubt = "still"
        return kwh, doubt

    def _by_power(self, seconds: float) -> float | None:
        state = self.state
        if seconds > self._longest_poll_s or state.power_kw is None:
            return None
        kwh = state.power_kw * seconds / 3600
        state.uncounted_kwh += kwh
        return kwh

    def _start_afresh(
        self, at: datetime, monotonic_s: float, reading: Reading, doubt: str | None = None
    ) -> list[MeterReading]:
        state = self.state
        state.at, state.power_kw, self._polled_s = at, reading.power_kw, monotonic_s
        state.open_kwh, state.seconds, state.doubt = 0.0, {}, doubt
        self._believe(self._elapsed_s, _counters_of(reading))
        return []

    def _believe(self, elapsed_s: float, counters: tuple[float, float] | None) -> None:
        self._counter.believed = Count(elapsed_s, counters) if counters else None
        self.state.counters_kwh, self.state.uncounted_kwh, self._odd_since_s = counters, 0.0, None

    def _woke_behind(self, wall_s: float, counters: tuple[float, float] | None) -> bool:
        if wall_s <= 0 or not (counters and self.state.counters_kwh):
            return wall_s < 0
        gains = [new - old for new, old in zip(counters, self.state.counters_kwh, strict=True)]
        new_kwh = max(gains) - abs(self.state.uncounted_kwh)
        return min(gains) >= 0 and new_kwh > self._most_kwh(wall_s)

    def _most_kwh(self, seconds: float) -> float:
        return 1.2 * self._tie_limit_kw * seconds / 3600 + COARSEST_COUNTER_KWH

    def _spread(
        self,
        since: datetime,
        until: datetime,
        power_kw: float | None,
        quality: Quality,
        doubt: str | None,
        suspicion: str | None,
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
                state.doubt = state.doubt or doubt or self._lasting(suspicion, seconds)
            if end == start + day.step:
                done += self._close(start, day.step_minutes)
            since = end
        return done

    def _lasting(self, suspicion: str | None, seconds: float) -> str | None:
        if suspicion is None:
            return None
        self._suspected_s[suspicion] += seconds
        return suspicion if sum(self._suspected_s.values()) > SUSPECTED_FOR_S else None

    def _close(self, start: datetime, minutes: int) -> list[MeterReading]:
        state, whole_s = self.state, minutes * 60
        kwh, seconds, doubt = state.open_kwh, state.seconds, state.doubt
        state.open_kwh, state.seconds, state.doubt = 0.0, {}, None
        self._suspected_s.clear()
        if not (seen_s := sum(seconds.values())):
            return []
        if "measured" in seconds:
            kwh += state.check.close_step()
            doubt = doubt or ("counters" if state.check.fails else None)
        step = MeterReading(start=start, minutes=minutes, energy_kwh=kwh * whole_s / seen_s)
        doubt = doubt or ("limit" if is_beyond_the_tie(step, self._tie_limit_kw) else None)
        if doubt or "estimated" in seconds or seen_s < (1 - MOST_UNSEEN) * whole_s:
            return [step.model_copy(update={"quality": "estimated", "doubt": doubt})]
        if seconds.get("interpolated", 0.0) > MOST_UNSEEN * whole_s:
            return [step.model_copy(update={"quality": "interpolated"})]
        return [step]


def _counters_of(reading: Reading) -> tuple[float, float] | None:
    if reading.import_kwh is None or reading.export_kwh is None:
        return None
    return reading.import_kwh, reading.export_kwh
