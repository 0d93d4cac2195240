"""Turns the readings of energy counters into energy, for live meters and for files alike.

A reading is believed if it follows from the last believed one: no counter has fallen, and none has
gained more than the time between them allows. Any other reading is odd. An odd reading changes
nothing, so the next sound one bridges it. If odd readings follow from each other and keep rising,
the meter has been reset or replaced. They are then believed, and the energy between the old count
and the new one stays unknown.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tieline_core.arrays import Vector
from tieline_core.series import Seconds, Series

RISES_THAT_PROVE_A_RESET = 3
USUAL_PACE = 0.3
"""Of the fastest that a counter can rise."""
LEAP = 10.0
"""In a file, a gain is impossible if it is this many times faster than all but a few others."""


class Count(NamedTuple):
    """What a meter's counters, such as import and export, showed at one instant."""

    at_s: float
    values: tuple[float, ...]


class Gain(NamedTuple):
    since_s: float
    until_s: float
    values: tuple[float, ...]


@dataclass
class Counter:
    most_per_s: float
    """The fastest that a counter can rise."""
    coarsest: float = 0.0
    """What a counter with a coarse last digit can gain in no time at all."""
    catches_up: bool = False
    """It may be brought up to date late, so a leap is believed once enough time has passed."""
    believed: Count | None = None
    odd: list[Count] = field(default_factory=list)
    """The latest odd readings that follow from each other. A standstill keeps only its two ends."""

    def take(self, count: Count) -> list[Gain]:
        """The gains that this reading proves, in time order."""
        if self.believed is None:
            proven = [count]
        elif self.follows(self.believed, count) and not self._has_leapt(self.believed, count):
            has_restarted = self._has_overtaken(self.believed, count)
            proven = [*self.odd, count] if has_restarted else [self.believed, count]
        elif self._proves_a_reset(count):
            proven = self.odd
        else:
            return []
        self.believed, self.odd = count, []
        return [Gain(old.at_s, new.at_s, _gains(old, new)) for old, new in pairwise(proven)]

    def follows(self, old: Count, new: Count, pace: float = 1.0) -> bool:
        most = pace * self.most_per_s * (new.at_s - old.at_s) + self.coarsest
        return all(0 <= gain <= most for gain in _gains(old, new))

    def _has_leapt(self, believed: Count, count: Count) -> bool:
        """True if the count carries on from readings that were too high."""
        if self.catches_up or not self.odd:
            return False
        return min(_gains(believed, self.odd[0])) >= 0 and self.follows(self.odd[-1], count)

    def _has_overtaken(self, believed: Count, count: Count) -> bool:
        """A counter that starts again each day may pass yesterday's total within a few readings."""
        if not self.odd or self.odd[0].values == self.odd[-1].values:
            return False
        is_steady = all(self.follows(*pair, USUAL_PACE) for pair in pairwise([*self.odd, count]))
        return is_steady and sum(self.odd[0].values) < sum(believed.values) / 2

    def _proves_a_reset(self, count: Count) -> bool:
        if self.odd and not self.follows(self.odd[-1], count):
            self.odd = []
        if len(self.odd) > 1 and self.odd[-2].values == count.values:
            self.odd.pop()
        self.odd.append(count)
        return len({each.values for each in self.odd}) > RISES_THAT_PROVE_A_RESET


def energy_between(at_s: Seconds, values: Vector) -> Series:
    """What one counter gained from each believed reading to the next, in the counter's own unit.

    `at_s` rises strictly. An interval is longer where it bridges an odd reading, and a reset leaves
    a gap.
    """
    sound = ~_is_spike(values)
    at_s, values = at_s[sound], values[sound]
    counter = Counter(_fastest_per_s(at_s, values))

    def rows() -> Iterator[tuple[float, float, float]]:
        for second, value in zip(map(float, at_s), map(float, values), strict=True):
            for gain in counter.take(Count(second, (value,))):
                yield gain.since_s, gain.until_s, gain.values[0]

    starts, ends, gains = np.fromiter(rows(), dtype=(float, 3)).reshape(-1, 3).T
    return Series(starts.astype(np.int64), ends.astype(np.int64), gains.copy())


def _gains(old: Count, new: Count) -> tuple[float, ...]:
    return tuple(now - then for then, now in zip(old.values, new.values, strict=True))


def _is_spike(values: Vector) -> NDArray[np.bool_]:
    """A file shows what came next: a high reading, after which the earlier count carries on."""
    spike = np.zeros(len(values), dtype=bool)
    if len(values) > 3:
        before, here, after, later = values[:-3], values[1:-2], values[2:-1], values[3:]
        spike[1:-2] = (before > 0) & (before <= after) & (after <= later) & (later < here)
    return spike


def _fastest_per_s(at_s: Seconds, values: Vector) -> float:
    """A file names no tie limit. Each fall, and each end of the file, may explain a false rise."""
    rates = np.diff(values) / np.diff(at_s)
    rises = np.sort(rates[rates > 0])[::-1]
    false_rises = min(int((rates < 0).sum()) + 2, len(rises) // 2)
    return LEAP * float(rises[false_rises]) if len(rises) else 0.0
