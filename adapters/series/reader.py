"""Reads one series from the bytes of a file, and says how."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from adapters.series import choice
from adapters.series.assembly import Assembly, means_between_instants
from adapters.series.flaws import Flaws
from adapters.series.formats import read_tables
from adapters.series.intervals import filled
from adapters.series.numbers import read_numbers
from adapters.series.publishers import convention_of
from adapters.series.stated import Stated, stated_unit
from adapters.series.table import Convention, RawTable, setting
from adapters.series.text import doubting_code_page
from adapters.series.timecolumns import (
    TimeColumns,
    find_time_columns,
    with_open_ends,
    with_plain_times,
)
from adapters.series.timeline import read_timeline
from adapters.series.units import find_unit, is_energy
from tieline_core.errors import InputError, located
from tieline_core.series import Series, SeriesMissing
from tieline_core.sources import Layout

log = logging.getLogger(__name__)

_ROWS_THAT_PROVE_A_COUNTER = 48
_BYTES_OF_THE_SHORTEST_ROW = 12


@dataclass(frozen=True)
class ParsedFile:
    """`series` is in the file's own unit. `unit` adds what its publisher leaves unsaid.

    A counter's gain that bridges odd or missing readings is one long interval.
    """

    series: Series
    estimated: Series
    """The intervals that `gaps` filled, or that the file marks as not measured."""
    unit: str | None
    unit_is_indirect: bool
    column: str
    time_columns: list[str]
    timezone: str | None
    stamps: str
    publisher: str
    gaps: str | None

    @property
    def looks_cumulative(self) -> bool:
        """It rises from end to end but for a few odd readings, or starts again now and then."""
        values = self.series.values
        if len(values) < _ROWS_THAT_PROVE_A_COUNTER or not is_energy(self.unit or "kWh"):
            return False
        rises, falls = (values[1:] > values[:-1]).sum(), (values[1:] < values[:-1]).sum()
        levels = [np.median(part) for part in np.array_split(values, 8)]
        # With no unit, it may be a ramp of power. A counter stands high above what it gains.
        is_high = self.unit is not None or levels[0] > 200 * (levels[-1] - levels[0]) / len(values)
        restarts = (values[1:] < values[:-1] / 2).sum() if self.unit else 0
        is_counting = 0 < falls == restarts or (levels == sorted(levels) and is_high)
        return bool(rises > 10 * falls and is_counting)


def read_file(path: Path, layout: Layout) -> ParsedFile:
    def content() -> bytes:
        try:
            with path.open("rb") as file:
                # Asking for the most bytes at once would reserve them all.
                size = min(path.stat().st_size or most_bytes(layout), most_bytes(layout))
                return file.read(size + 1)
        except FileNotFoundError:
            raise SeriesMissing("does not exist") from None
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None

    with located(path):
        parsed = _read(content, layout)
    warn_of_faults(parsed.series, path)
    return parsed


def read_series(raw: bytes, layout: Layout) -> ParsedFile:
    """Raises `InputError` that names the setting wherever the file can be read in two ways."""
    return _read(lambda: raw, layout)


def most_bytes(layout: Layout) -> int:
    return int(layout.max_mb * 1e6)


def warn_of_faults(series: Series, place: Path | str) -> None:
    if faults := series.faults:
        more = f", and so is what cannot be read in {len(faults) - 1} more place(s)"
        log.warning("%s: %s. It is left out%s", place, faults[0], more if faults[1:] else "")


def _read(content: Callable[[], bytes], layout: Layout) -> ParsedFile:
    """The bytes are fetched here, so that they are let go as soon as they are a table."""
    try:
        table = choice.choose_table(read_tables(content(), most_bytes(layout), layout), layout)
        with doubting_code_page(table.code_page_assumed, " ".join(table.columns)):
            table, wanted = choice.choose_rows(with_plain_times(table), layout)
            return _parsed(table, wanted, layout)
    except MemoryError:
        table = RawTable({}, ())  # The message needs some memory too.
    raise InputError("is too large for the free memory; split it, or keep only the part you need")


def _parsed(table: RawTable, wanted: str | None, layout: Layout) -> ParsedFile:
    convention = table.convention or convention_of(table.columns)
    _check(table, convention, layout)
    table, times = _with_time_columns(table, convention, layout)
    column = choice.choose_column(table, times, wanted)
    times = replace(times, durations=tuple(table.beside(column, list(times.durations))))
    stated = Stated(_chosen_unit(layout.unit)) if layout.unit else stated_unit(table, column)
    unit = stated.unit if "W" in (stated.unit or "") else convention.unit or stated.unit
    if column == convention.instant_column and layout.stamps is None:
        layout = layout.model_copy(update={"stamps": "instant"})

    flaws = Flaws(table)
    values = read_numbers(table, column, layout.decimal, convention.groups_thousands, flaws)
    known = np.isfinite(values) | flaws.mask()
    timeline = read_timeline(table, times, layout, convention, known, flaws)
    assembly = Assembly(table, timeline, values, flaws)
    stamps = "end" if timeline.ending and not times.periods else "start"
    if layout.cumulative:
        series = assembly.gains()
        marked = series.rows(slice(0))
    else:
        series, rows = assembly.intervals(layout.gaps == "hold", convention.daylight_only)
        marked = series.rows(choice.estimated_rows(table)[rows])
        if layout.stamps == "instant":
            series, stamps = means_between_instants(series), "instant"
    if not len(series):
        raise SeriesMissing(f"{column!r} holds no values")
    series = replace(series, unit=stated.unit, faults=flaws.faults(timeline.instants))
    zone = str(timeline.zone) if timeline.zone else None
    del assembly, timeline, values

    gaps = layout.gaps or ("zero" if convention.daylight_only else None)
    series, filling = filled(series, gaps, bool(layout.cumulative) or is_energy(unit))
    return ParsedFile(
        series,
        marked.over(filling),
        unit,
        stated.is_indirect,
        column,
        times.names,
        zone,
        stamps,
        convention.name,
        gaps,
    )


def _check(table: RawTable, convention: Convention, layout: Layout) -> None:
    if layout.year is not None and not convention.takes_year:
        raise InputError("has dates of its own, so it takes no year (--year)")
    if len(table) > (most := most_bytes(layout) // _BYTES_OF_THE_SHORTEST_ROW):
        raise InputError(
            f"holds more than {most} values; {setting('where')} to pick some rows, or raise "
            "max_mb (--max-mb)"
        )


def _with_time_columns(
    table: RawTable, convention: Convention, layout: Layout
) -> tuple[RawTable, TimeColumns]:
    table, times = with_open_ends(table) if convention.open_ended else (table, None)
    chosen = layout.time_column and choice.one_of(
        layout.time_column, table.columns, "column", "time_column"
    )
    return table, times or find_time_columns(table, chosen)


def _chosen_unit(text: str) -> str:
    unit = find_unit(text)
    if unit is None or "W" not in unit:
        raise InputError(f"{text!r} is not a unit like W, kW, MW, kWh, EUR/MWh or ct/kWh")
    return unit
