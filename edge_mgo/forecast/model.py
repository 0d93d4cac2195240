"""The forecaster: a usual day, plus corrections whose weights each site learns from its past.

Each correction is another view of the history less the usual day. The weights come from ridge
regression towards a prior, so a new site starts with sound ones.
"""

from typing import Literal

import numpy as np

from edge_mgo.forecast.days import Days, or_zero
from tieline_core.arrays import Matrix

Pattern = Literal["load", "solar", "wind"]
Correction = tuple[Matrix, float]
"""A correction for every row and slot, and its prior weight."""

FIT_MEMORY_DAYS = 60.0
PRIOR_DAYS = 15.0
"""The prior counts for as much as this many days of history."""

_DARK_HOURS = 3
_DARK_SHARE_OF_PEAK = 0.02


def pattern_of(actual: Matrix) -> Pattern:
    """Solar, unless there has been output at all hours. Hours not yet seen count as dark."""
    recent = or_zero(actual[np.isfinite(actual).any(axis=1)][-28:]).sum(axis=0)
    dark = recent <= _DARK_SHARE_OF_PEAK * recent.max()
    return "solar" if dark.mean() * 24 >= _DARK_HOURS else "wind"


def forecasts(days: Days, actual: Matrix, pattern: Pattern) -> Matrix:
    """Every row's forecast from what was known before it. Only the last is sure to have no NaN."""
    usual, views = _views(days, actual, pattern)
    corrections = [(view - usual, prior) for view, prior in views]
    corrections += _persistence(days, actual, usual, pattern)
    terms = np.stack([or_zero(term) for term, _ in corrections], axis=1)
    weights = _fitted(days, terms, actual - usual, np.array([prior for _, prior in corrections]))
    forecast: Matrix = usual + (weights[:, None, :] @ terms)[:, 0]
    # A slot that has never been seen: the mean so far, though no sun is counted on.
    known = actual[np.isfinite(actual)]
    unseen = 0.0 if pattern == "solar" or not known.size else known.mean()
    forecast[-1] = np.nan_to_num(forecast[-1], nan=unseen)
    return np.maximum(forecast, float(known.min(initial=0)))


def _views(days: Days, actual: Matrix, pattern: Pattern) -> tuple[Matrix, list[Correction]]:
    """The usual day, and other means of the past that may say something more."""

    def mean(memory_days: float, other_weekday: float = 1, other_kind: float = 1) -> Matrix:
        return days.mean(actual, days.weights(memory_days, other_weekday, other_kind))

    if pattern == "load":
        usual = mean(14, 0.5, 0.01)
        return usual, [
            (mean(28, 1e-3, 1e-4), 0.2),
            (mean(3, 1, 1e-3), 0.2),
            (days.smoothed(usual, 0.75), 0.2),
        ]
    if pattern == "solar":
        return mean(8), [(mean(1.5), 0.1)]
    by_hour = mean(30)
    return days.smoothed(by_hour, 24), [(days.smoothed(by_hour, 2), 0.5)]


def _persistence(days: Days, actual: Matrix, usual: Matrix, pattern: Pattern) -> list[Correction]:
    """How far the latest hours ran above the usual day, carried forward and fading."""
    excess, size, lead = actual - usual, np.abs(usual), days.lead_hours
    floor = 0.1 * days.latest(size, 24) + 1e-9  # Keeps a ratio at dawn within bounds.
    priors = {"load": (0.5, 0.0, 0.4), "solar": (0.6, 0.2, 0.2), "wind": (0.4, 0.6, 0.1)}[pattern]
    corrections = []
    for (hours, fade_hours), prior in zip(((1, 3), (2, 20), (24, 72)), priors, strict=True):
        share = days.latest(excess, hours) / (days.latest(size, hours) + floor)
        fade = np.exp(-np.abs(lead) / fade_hours) * (lead >= 0)
        corrections.append((np.clip(share, -5, 5) * size * fade, prior))
    return corrections


def _fitted(days: Days, terms: Matrix, target: Matrix, prior: Matrix) -> Matrix:
    """`[row][term]`: weights fitted to the complete rows before each."""
    known = np.isfinite(target)
    seen = terms * known[:, None, :]
    unexplained = or_zero(target) - prior @ seen
    past = np.tril(days.weights(FIT_MEMORY_DAYS), -days.lag - 1)
    gram = np.tensordot(past, seen @ seen.transpose(0, 2, 1), 1)
    moments = past @ (seen @ unexplained[:, :, None])[:, :, 0]
    # The penalty is a typical day's size of each term, plus a little of the errors' own.
    count = np.maximum(past @ known.any(axis=1), 1)[:, None]
    noise = (past @ (unexplained**2).sum(axis=1))[:, None]
    penalty = PRIOR_DAYS * (np.diagonal(gram, axis1=1, axis2=2) + 0.02 * noise) / count + 1e-9
    gram += penalty[:, :, None] * np.eye(len(prior))
    fitted: Matrix = prior + np.linalg.solve(gram, moments[:, :, None])[:, :, 0]
    return fitted
