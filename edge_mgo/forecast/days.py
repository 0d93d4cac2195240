"""History as a matrix with a row per day, and weighted means of each row's own past."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from tieline_core.arrays import Matrix, Vector
from tieline_core.series import Seconds, Series

DAY_S = 86400
DAYS_USED = 150


@dataclass(frozen=True)
class Days:
    """Rows of equal slots. The last row is the day to forecast.

    Its forecaster knows all up to slot `cut` of the row `lag` days earlier. Every earlier row is
    forecast with the same handicap, so that past errors are those of a real forecast.
    """

    starts: Seconds
    weekdays: Seconds
    slot_s: int
    lag: int
    cut: int

    @classmethod
    def up_to(cls, day: date, timezone: str, slot_s: int, known_s: int, by_clock: bool) -> Self:
        """People keep the local clock through a change (`by_clock`); the weather does not."""
        dates = [day - timedelta(days=back) for back in reversed(range(DAYS_USED))]
        noons = [datetime.combine(each, time(12), ZoneInfo(timezone)).timestamp() for each in dates]
        starts = np.array(noons, dtype=np.int64) - DAY_S // 2
        if not by_clock:
            starts = starts[-1] - DAY_S * np.arange(DAYS_USED)[::-1]
        row = max(int(starts.searchsorted(known_s)) - 1, 0)
        cut = min(max(-((int(starts[row]) - known_s) // slot_s), 1), DAY_S // slot_s)
        weekdays = np.array([each.weekday() for each in dates])
        return cls(starts, weekdays, slot_s, DAYS_USED - 1 - row, cut)

    @property
    def slots(self) -> int:
        return DAY_S // self.slot_s

    @property
    def lead_hours(self) -> Vector:
        """From the last thing known to each slot. Negative for slots that have passed."""
        return (self.lag * self.slots + np.arange(self.slots) - self.cut) * self.slot_s / 3600

    def matrix(self, series: Series) -> Matrix:
        """NaN where nothing is known."""
        wanted = self.starts[:, None] + self.slot_s * np.arange(self.slots)
        edges = np.arange(wanted[0, 0], wanted[-1, -1] + 2 * self.slot_s, self.slot_s)
        rows: Matrix = series.means(edges)[0][(wanted - edges[0]) // self.slot_s]
        return rows

    def weights(
        self, memory_days: float, other_weekday: float = 1, other_kind: float = 1
    ) -> Matrix:
        """`[row][earlier row]`, fading with age. The kinds are Monday to Friday, and each other."""
        age = np.subtract.outer(np.arange(DAYS_USED), np.arange(DAYS_USED)) - max(self.lag, 1)
        kinds = np.maximum(self.weekdays, 4)
        likeness = np.where(np.equal.outer(kinds, kinds), other_weekday, other_kind)
        likeness[np.equal.outer(self.weekdays, self.weekdays)] = 1
        fading: Matrix = np.exp(-np.arange(DAYS_USED) / memory_days)[age] * likeness * (age >= 0)
        return fading

    def mean(self, rows: Matrix, weights: Matrix) -> Matrix:
        """For each row and slot, the weighted mean of that slot as far as it was known."""
        both = np.stack([np.nan_to_num(rows), np.isfinite(rows)])
        complete = np.tril(weights, -self.lag - 1)
        sums = complete @ both
        if self.lag:
            latest = np.diagonal(weights, -self.lag)[:, None]
            sums[:, self.lag :, : self.cut] += latest * both[:, : -self.lag, : self.cut]
        means: Matrix = sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
        return means

    def latest(self, rows: Matrix, hours: float) -> Matrix:
        """For each row, the mean of the last `hours` that were known, as a column."""
        flat = rows.ravel()
        sums = np.cumsum([np.append(0, np.nan_to_num(flat)), np.append(0, np.isfinite(flat))], 1)
        ends = np.maximum((np.arange(DAYS_USED) - self.lag) * self.slots + self.cut, 0)
        starts = np.maximum(ends - max(round(hours * 3600 / self.slot_s), 1), 0)
        total, count = sums[:, ends] - sums[:, starts]
        means: Matrix = (total / np.where(count > 0, count, np.nan))[:, None]
        return means

    def smoothed(self, rows: Matrix, hours: float) -> Matrix:
        """Each slot blended with its neighbours, round the clock. Unknown slots stay so."""
        slots = np.arange(self.slots)
        apart = np.minimum(slots, self.slots - slots) * self.slot_s / 3600
        kernel = np.maximum(1 - apart / (2 * hours), 0)[np.subtract.outer(slots, slots)]
        known = np.isfinite(rows)
        blended: Matrix = np.nan_to_num(rows) @ kernel / np.where(known, known @ kernel, np.nan)
        return blended
