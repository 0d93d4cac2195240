"""Checks a meter's counters against its own power, step by step."""

from dataclasses import dataclass, field

COARSEST_COUNTER_KWH = 10.0
AGREES_WITHIN = 0.1
"""Of the energy that has flowed either way."""
COUNTERS_LAG_S = 60.0
"""Some meters bring their counters up to date only this often."""
TELLING_POLL_S = 60.0
"""Between polls further apart, the power may be anything. Only a standstill is then in doubt."""
CREEP_KW = 0.05
"""A meter may show this much power with no load, and not count it."""
STANDSTILL = 0.05
"""Of what the power at both ends of a gap promises. Counters that gain less have stood still."""


@dataclass
class _Window:
    """Between two polls, the power is taken to lie anywhere between the two that were read."""

    counted_kwh: float = 0.0
    least_kwh: float = 0.0
    most_kwh: float = 0.0
    allowed_kwh: float = 0.0
    highest_kw: float = 0.0
    counters_moved: bool = False


@dataclass
class CounterCheck:
    """While the counters stand still, the comparison runs on past the end of a step.

    So a frozen counter is found on a small site too, where a step has less than its last digit.
    """

    window: _Window = field(default_factory=_Window)
    tick_kwh: float = COARSEST_COUNTER_KWH
    """The smallest gain seen, which is the counters' last digit or a multiple of it."""
    uncounted_kwh: float = 0.0
    missed_in_gaps_kwh: float = 0.0
    fails: bool = False
    """The verdict on the latest step."""

    def take(
        self, seconds: float, powers_kw: tuple[float, float], gains: tuple[float, ...]
    ) -> None:
        """Two polls in a row: their powers, and what the import and export counters gained."""
        window, hours, net_kwh = self.window, seconds / 3600, gains[0] - gains[1]
        size_kw = max(map(abs, powers_kw))
        possible_kwh = [kw * hours for kw in powers_kw]
        if seconds > TELLING_POLL_S and any(gains):
            possible_kwh.append(net_kwh)
        window.counted_kwh += net_kwh
        window.least_kwh += min(possible_kwh)
        window.most_kwh += max(possible_kwh)
        window.allowed_kwh += (AGREES_WITHIN * size_kw + CREEP_KW) * hours
        window.highest_kw = max(window.highest_kw, size_kw)
        window.counters_moved |= any(gains)
        self.tick_kwh = min([self.tick_kwh, *filter(None, gains)])
        self.uncounted_kwh += sum(powers_kw) / 2 * hours - net_kwh
        if any(gains):
            self.missed_in_gaps_kwh = 0.0

    def stood_still(
        self, seconds: float, powers_kw: tuple[float, float], gains: tuple[float, ...]
    ) -> bool:
        """Two polls with a gap between them. Short gaps add up until the counters move again."""
        least_kw = max(min(map(abs, powers_kw)) - CREEP_KW, 0.0)
        promised_kwh = least_kw * seconds / 3600
        is_still = sum(gains) < STANDSTILL * promised_kwh
        self.missed_in_gaps_kwh = self.missed_in_gaps_kwh + promised_kwh if is_still else 0.0
        return self.missed_in_gaps_kwh > self._slack_kwh(least_kw)

    def close_step(self) -> float:
        """Judge the step. Returns the energy to add to it, if the counters have fallen short."""
        window, uncounted_kwh = self.window, self.uncounted_kwh
        if not window.allowed_kwh:
            return 0.0
        allowed_kwh = window.allowed_kwh + self._slack_kwh(window.highest_kw)
        off_kwh = max(window.least_kwh - window.counted_kwh, window.counted_kwh - window.most_kwh)
        self.fails, self.uncounted_kwh = bool(off_kwh > allowed_kwh), 0.0
        if window.counters_moved:
            self.window = _Window()
        by_power_kwh = (window.least_kwh + window.most_kwh) / 2
        fell_short = abs(window.counted_kwh) < (1 - AGREES_WITHIN) * abs(by_power_kwh)
        return uncounted_kwh if self.fails and fell_short else 0.0

    def _slack_kwh(self, power_kw: float) -> float:
        return 2 * self.tick_kwh + power_kw * COUNTERS_LAG_S / 3600
