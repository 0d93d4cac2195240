"""What a site's history says of a grid: its own forecast, and the margins around a forecast."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from edge_mgo.forecast.days import DAY_S, Days
from edge_mgo.forecast.errors import margins
from edge_mgo.forecast.model import Pattern, forecasts, pattern_of
from tieline_core.arrays import Vector
from tieline_core.series import Series, edges_of
from tieline_core.timegrid import TimeGrid

_WEEK_S = 7 * DAY_S
_YEAR_S = 52 * _WEEK_S
_STALE_S = 10 * DAY_S


@dataclass(frozen=True)
class Lesson:
    """Per step of a grid. `margins` (down, up) is None while past errors are too few."""

    forecast: Vector
    margins: tuple[Vector, Vector] | None
    pattern: Pattern
    days_known: float


def learn(
    history: Series,
    grid: TimeGrid,
    pattern: Pattern | None,
    confidence: float,
    issued: Series | None = None,
) -> Lesson:
    """With `issued`, the margins are of those forecasts instead of the site's own.

    `history` must not be empty. A `pattern` of None is a renewable of unknown kind.
    """
    slot_s = 60 * (grid.step_minutes if 60 % grid.step_minutes == 0 else 15)
    known_s, edges = int(history.ends[-1]), edges_of(grid)
    parts = []
    for day, group in groupby(range(grid.steps), key=lambda step: grid.local(step).date()):
        days = Days.up_to(day, grid.timezone, slot_s, known_s, by_clock=pattern == "load")
        actual = days.matrix(history)
        if pattern != "load":
            actual = np.maximum(actual, 0)  # An inverter's standby draw is no output.
        found = pattern or pattern_of(actual)
        past = forecasts(days, actual, found) if issued is None else days.matrix(issued)
        spread = margins(days, actual, past, found, confidence)
        steps = list(group)
        # The slots repeat either side, for the extra hour of a long day.
        around = int(days.starts[-1]) + slot_s * np.arange(-days.slots, 2 * days.slots)
        laid = (
            Series.of(around, slot_s / 60, np.tile(row, 3)) for row in (past[-1], *(spread or ()))
        )
        parts.append([series.means(edges[steps[0] : steps[-1] + 2])[0] for series in laid])
    forecast, *sides = (np.concatenate(part) for part in zip(*parts, strict=False))
    days_known = float(np.isfinite(actual).sum() / days.slots)
    return Lesson(forecast, (sides[0], sides[1]) if sides else None, found, days_known)


def brought_forward(history: Series, now: datetime, timezone: str) -> Series:
    """An old history, moved by whole weeks on the local clock to end some days before `now`.

    It moves by whole years where it holds the same season, and it never ends so near that its last
    hours would be taken for today's weather.
    """
    if not len(history) or now.timestamp() - history.ends[-1] <= _STALE_S:
        return history
    until = now - timedelta(days=3)
    gap = int(until.timestamp() - history.ends[-1])
    shift = -(-gap // _YEAR_S) * _YEAR_S
    if history.starts[0] + shift > until.timestamp() - 2 * _WEEK_S:
        shift = gap // _WEEK_S * _WEEK_S
    zone = ZoneInfo(timezone)
    days, day_of = np.unique(history.starts // DAY_S, return_inverse=True)
    noons = [datetime.fromtimestamp((day + 0.5) * DAY_S, zone) for day in days.tolist()]
    moves = [(noon + timedelta(seconds=shift)).timestamp() - noon.timestamp() for noon in noons]
    move = np.array(moves, dtype=np.int64)[day_of]
    starts, ends = history.starts + move, history.ends + move
    clear = starts >= np.maximum.accumulate(np.append(0, ends[:-1]))  # Of an hour that repeats.
    return Series(starts[clear], ends[clear], history.values[clear]).before(until)
