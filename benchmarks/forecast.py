"""Scores the forecaster and its bands on a year of data, with only what was known at bidding time.

Usage: python benchmarks/forecast.py DATA_FOLDER [--step-minutes 60] [--only chosen|unseen]
"""

import argparse
import os
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from adapters.series import SeriesLoader
from edge_mgo.forecast.outlook import PAPER_ERRORS, Kind, Past, band_for
from edge_mgo.forecast.settings import Uncertain
from tieline_core.arrays import Matrix
from tieline_core.series import Series
from tieline_core.sources import SeriesSource
from tieline_core.timegrid import Calendar, TimeGrid

CHOSEN_ON = {"H0-A", "G0-A", "G1-A", "L0-A", "PV1", "PV3", "WP1", "WP4"}
"""The only columns looked at while the forecaster's constants were chosen."""

FILES = ("simbench-2016-load", "simbench-2016-pv", "simbench-2016-wind", "smard-de-2024-national")
DAYS_BEFORE_SCORING = 8
"""So that "same day last week" exists."""


def columns(folder: Path) -> Iterator[tuple[Path, str, str]]:
    for name in FILES:
        path = folder / f"{name}.csv"
        with path.open() as file:
            for column in file.readline().strip().split(",")[1:]:
                yield path, column, next(w for w in ("load", "pv", "wind") if w in name + column)


def year(history: Series, kind: Kind, calendar: Calendar) -> tuple[Matrix, float]:
    """Per step: actual, forecast, lower, upper and both naive forecasts. And seconds per call."""
    loader, days, seconds = SeriesLoader(calendar), [], []
    first = datetime.fromtimestamp(history.starts[0], UTC) + timedelta(days=DAYS_BEFORE_SCORING)
    grid = calendar.day_at(first)
    while grid.end.timestamp() <= history.ends[-1]:
        past = Past(grid.start - timedelta(hours=12), history)
        started = time.process_time()
        band = band_for(Uncertain(), kind, grid, loader, past).band
        seconds.append(time.process_time() - started)
        naive = [history.on(_days_before(grid, back)) for back in (2, 7)]
        days.append([history.on(grid), band.forecast, band.lower, band.upper, *naive])
        grid = calendar.day_after(grid)
    return np.concatenate(days, axis=1), float(np.median(seconds))


def _days_before(grid: TimeGrid, back: int) -> TimeGrid:
    """The same hours by the local clock."""
    noon = grid.local(grid.steps // 2)
    shift = (noon - timedelta(days=back)).astimezone(UTC) - noon.astimezone(UTC)
    return grid.model_copy(update={"start": grid.start + shift})


def scores(steps: Matrix, kind: Kind, is_solar: bool) -> list[float]:
    """Percentages, in the order of the table's header."""
    actual, forecast, lower, upper, *naive = steps
    actual = np.maximum(actual, 0)
    errors = np.abs([forecast, *naive] - actual)
    mae, rmse = errors.mean(axis=1), np.sqrt((errors**2).mean(axis=1))
    counted = actual > 0 if is_solar else np.ones(len(actual), dtype=bool)
    inside = (lower <= actual) & (actual <= upper)
    down, up = PAPER_ERRORS[kind]
    in_papers = (forecast * (1 - down) <= actual) & (actual <= forecast * (1 + up))
    shares = [
        *mae / actual.mean(),
        mae[0] / mae[1:].min(),
        rmse[0] / rmse[1:].min(),
        inside[counted].mean(),
        inside.mean(),
        (upper - lower).mean() / actual.mean(),
        in_papers[counted].mean(),
    ]
    return [100 * float(share) for share in shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--step-minutes", type=int, default=60)
    parser.add_argument("--only", choices=["chosen", "unseen"])
    arguments = parser.parse_args()
    calendar = Calendar(timezone="Europe/Berlin", step_minutes=arguments.step_minutes)
    print(
        "| Series | Set | MAE | Latest day | Last week | MAE ratio | RMSE ratio | Covered "
        "| With nights | Width | Paper's band | ms |\n" + "|---" * 12 + "|"
    )
    for path, column, what in columns(arguments.data):
        group = "chosen" if column in CHOSEN_ON else "unseen"
        if arguments.only in (None, group):
            unit = "kW" if "simbench" in path.name else None
            source = SeriesSource(file=path, column=column, unit=unit)
            history = SeriesLoader(calendar).whole(source, "power")
            kind: Kind = "load" if what == "load" else "renewable"
            steps, seconds = year(history, kind, calendar)
            cells = [f"{x:.1f}" for x in (*scores(steps, kind, what == "pv"), seconds * 1000)]
            print("| " + " | ".join([column, group, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
