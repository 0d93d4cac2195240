"""History as a matrix with a row per day, and weighted means of each row's own past."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from tieline_core.arrays import Matrix, Vector
from tieline_core.series import Seconds, Series

DAY_S = 86400
DAYS_USED = 112

_ROW, _EARLIER = np.ogrid[:DAYS_USED, :DAYS_USED]
_WEEKDAY_AND_AGE = _ROW % 7 * DAYS_USED + np.maximum(_ROW - _EARLIER, 0)


@dataclass(frozen=True)
class Days:
    """Rows of equal slots. The last row is the day to forecast.

    Its forecaster knows all up to slot `cut` of the row `lag` days earlier. Every earlier row is
    forecast with the same handicap, so that past errors are those of a real forecast.
    """

    starts: Seconds
    first_weekday: int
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
        return cls(starts, dates[0].weekday(), slot_s, DAYS_USED - 1 - row, cut)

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
        """`[row][earlier row]`, fading with age. The kinds: working days, Saturdays, Sundays."""
        ages = np.arange(DAYS_USED)
        own = (self.first_weekday + np.arange(7)[:, None]) % 7
        earlier = (own - ages) % 7
        likeness = np.where((own < 5) & (earlier < 5), other_weekday, other_kind)
        likeness[own == earlier] = 1
        known = ages >= max(self.lag, 1)
        by_weekday_and_age = likeness * known * np.exp(-ages / memory_days)
        weights: Matrix = by_weekday_and_age.take(_WEEKDAY_AND_AGE)
        return weights

    def mean(self, rows: Matrix, weights: Matrix) -> Matrix:
        """For each row and slot, the weighted mean of that slot as far as it was known."""
        complete = weights.copy()
        np.fill_diagonal(complete[self.lag :], 0)
        total, count = (
            np.hstack([weights @ part[:, : self.cut], complete @ part[:, self.cut :]])
            for part in _values_and_counts(rows)
        )
        return _ratio(total, count)

    def latest(self, rows: Matrix, hours: float) -> Matrix:
        """For each row, the mean of the last `hours` that were known, as a column."""
        ends = (np.arange(DAYS_USED) - self.lag) * self.slots + self.cut
        window = ends[:, None] - 1 - np.arange(max(round(hours * 3600 / self.slot_s), 1))
        recent = np.where(window >= 0, rows.take(window, mode="clip"), np.nan)
        total, count = (part.sum(axis=1, keepdims=True) for part in _values_and_counts(recent))
        return _ratio(total, count)

    def smoothed(self, rows: Matrix, hours: float) -> Matrix:
        """Each slot blended with its neighbours, round the clock. Unknown slots stay so."""
        slots = np.arange(self.slots)
        apart = np.minimum(slots, self.slots - slots) * self.slot_s / 3600
        kernel = np.maximum(1 - apart / (2 * hours), 0)[np.subtract.outer(slots, slots)]
        values, counts = _values_and_counts(rows)
        return _ratio(values @ kernel, counts @ kernel * counts)


def or_zero(values: Matrix) -> Matrix:
    return np.where(np.isnan(values), 0.0, values)


def _values_and_counts(rows: Matrix) -> tuple[Matrix, Matrix]:
    return or_zero(rows), np.isfinite(rows).astype(float)


def _ratio(total: Matrix, count: Matrix) -> Matrix:
    return total / np.where(count > 0, count, np.nan)
