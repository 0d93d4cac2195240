"""Finds the files or the downloads that hold a day."""

import logging
import re
from collections.abc import Iterator
from datetime import timedelta
from functools import partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from adapters.series.cover import Cover
from adapters.series.folders import files_at
from adapters.series.intervals import GAP_ADVICE
from adapters.series.pace import Pace
from adapters.series.pieces import Memory, Piece
from adapters.series.reader import read_file
from adapters.series.units import Quantity
from tieline_core.errors import InputError, located
from tieline_core.series import Series, SeriesMissing, edges_of
from tieline_core.sources import PLACEHOLDER, SeriesSource, address_shown
from tieline_core.timegrid import Calendar, TimeGrid

if TYPE_CHECKING:
    from adapters.series.feeds import Feeds

log = logging.getLogger(__name__)

_MOST_FILES_REMEMBERED = 4096


class Library:
    def __init__(self, calendar: Calendar, cache_dir: Path | None) -> None:
        self._calendar, self._cache_dir = calendar, cache_dir
        self._files = Memory(_MOST_FILES_REMEMBERED)
        self._feeds: Feeds | None = None

    def on(self, source: SeriesSource, grid: TimeGrid, quantity: Quantity, pace: Pace) -> Cover:
        """Pieces are laid under each other, the newest on top, until the grid is covered."""
        pattern, day = source.url or str(source.file), self._calendar.day_at(grid.start)
        errors: list[InputError] = []
        found: Piece | None = None
        tried = set()
        # A publisher's days may begin at another hour than the market's.
        before, after = self._calendar.day_at(day.start - day.step), self._calendar.day_after(day)
        for each, step in ((day, 0), (before, 0), (after, -1)):
            place = dated(pattern, each)
            if place in tried or (found and source.url and not _is_open_at(found, grid, step)):
                continue
            tried.add(place)
            for piece in self._pieces(source, place, quantity, grid, pace, errors):
                found = found.over(piece) if found else piece
                if found.covers(grid):
                    _warn_of(errors, source)
                    return Cover.whole(found.series.on(grid))
            if found is None:
                return Cover.none(grid, errors[0])
            if found.zero_outside and found.touches(grid):
                _warn_of(errors, source)
                means, shares = found.series.means(edges_of(grid))
                return Cover.whole(np.nan_to_num(means) * shares)
            if not found.touches(grid) or (source.url and _names_its_period(pattern)):
                break
        assert found is not None
        problem = found.series.gap_in(grid)
        if problem.startswith("has a gap"):
            problem += f"; {GAP_ADVICE}"
        if errors:
            problem += f" (not read: {errors[0]})"
        where = address_shown(source.url) if source.url else dated(pattern, day)
        return Cover(*found.series.means(edges_of(grid)), SeriesMissing(problem, where))

    def whole(self, source: SeriesSource, quantity: Quantity, pace: Pace) -> Series:
        place = dated(source.url or str(source.file), None)
        if source.url and place != source.url:
            raise InputError("a history is read whole, so its address can have no date in it")
        errors: list[InputError] = []
        pieces = list(self._pieces(source, place, quantity, None, pace, errors))
        if not pieces:
            raise errors[0]
        _warn_of(errors, source)
        return reduce(Piece.over, pieces).series

    def _pieces(
        self,
        source: SeriesSource,
        place: str,
        quantity: Quantity,
        grid: TimeGrid | None,
        pace: Pace,
        errors: list[InputError],
    ) -> Iterator[Piece]:
        """What cannot be read goes to `errors`, so that one bad file does not hide the others."""
        if source.url:
            from adapters.series.feeds import Feeds, Need

            self._feeds = self._feeds or Feeds(self._cache_dir, self._calendar.timezone)
            if source.refresh_minutes:
                pace = Pace(60 * source.refresh_minutes, stated=True)
            known, fault = self._feeds.read(source, place, quantity, Need(grid, pace))
            errors.extend(filter(None, [fault]))
            yield from filter(None, [known])
            return
        settings = source.model_dump_json(), quantity
        try:
            for path, version in files_at(Path(place)):
                try:
                    parse = partial(_from_file, path, source, quantity)
                    yield self._files.recall((path, settings), version, parse)
                except InputError as error:
                    errors.append(error)
        except InputError as error:
            errors.append(error)


def dated(pattern: str, day: TimeGrid | None) -> str:
    """The path or address for a market day, or with `*` for every day."""

    def fill(found: re.Match[str]) -> str:
        if found[1] not in ("date", "next_date", "start", "end"):
            return found[0]
        if day is None:
            return re.sub(r"[^/]+", "*", found[2] or "*")
        if found[1] in ("date", "next_date"):
            return format(day.day + timedelta(days=found[1] != "date"), found[2] or "%Y-%m-%d")
        instant = day.start if found[1] == "start" else day.end
        if found[2] in ("unix", "unix_ms"):
            return str(int(instant.timestamp()) * (1 if found[2] == "unix" else 1000))
        return format(instant, found[2] or "%Y-%m-%dT%H:%M:%SZ")

    filled = PLACEHOLDER.sub(fill, pattern)
    return filled if day else re.sub(r"\*{2,}(?!/)", "*", filled)


def _names_its_period(url: str) -> bool:
    """Such an address has been asked for the whole day, so those of other days add nothing."""
    return {"start", "end"} <= {found[1] for found in PLACEHOLDER.finditer(url)}


def _is_open_at(piece: Piece, grid: TimeGrid, step: int) -> bool:
    return bool(piece.series.means(edges_of(grid))[1][step] < 1)


def _warn_of(errors: list[InputError], source: SeriesSource) -> None:
    for error in errors:
        log.warning("%s; using its last good copy" if source.url else "passed over %s", error)


def _from_file(path: Path, source: SeriesSource, quantity: Quantity) -> Piece:
    parsed = read_file(path, source)
    with located(path):
        return Piece.of(parsed, source, quantity)
