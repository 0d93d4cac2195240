"""How far above and below a forecast the day may turn out, from the errors of earlier days.

This is split conformal prediction with normalised scores: each past error is divided by the error
that was to be expected in its slot, and the band is a pair of quantiles of those scores.
"""

import numpy as np

from edge_mgo.forecast.days import Days
from edge_mgo.forecast.model import Pattern
from tieline_core.arrays import Matrix, Vector

FEWEST_DAYS = 7
"""Days with errors that a band needs."""

_CAUTION_DAYS = {"load": 2.0, "solar": 1.0, "wind": 12.0}
"""With n days of errors, each tail is cut to n / (n + this): a day's errors move together."""


def margins(
    days: Days, actual: Matrix, forecast: Matrix, pattern: Pattern, confidence: float
) -> tuple[Vector, Vector] | None:
    """Per slot of the last row, the distances down and up. None while errors are too few."""
    errors = actual - forecast
    count = int((np.isfinite(errors).mean(axis=1) >= 0.5).sum())
    if count < FEWEST_DAYS:
        return None
    expected = _expected_size(days, np.abs(errors), pattern)
    # Nights, when nothing is forecast and nothing comes, would flatter a solar band.
    telling = np.isfinite(errors) & (expected > 0) & ((actual != 0) | (pattern != "solar"))
    if not telling.any():
        return np.zeros(days.slots), np.zeros(days.slots)
    tail = (1 - confidence) / 2 * count / (count + _CAUTION_DAYS[pattern])
    low, high = np.quantile(errors[telling] / expected[telling], [tail, 1 - tail])
    size = np.nan_to_num(expected[-1], nan=np.nanmax(expected))
    return max(-low, 0) * size, max(high, 0) * size


def _expected_size(days: Days, sizes: Matrix, pattern: Pattern) -> Matrix:
    if pattern == "load":
        return days.smoothed(days.mean(sizes, days.weights(14, 1, 0.05)), 0.5)
    if pattern == "solar":
        return days.mean(sizes, days.weights(12))
    return days.smoothed(days.mean(sizes, days.weights(40)), 2)
