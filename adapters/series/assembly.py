"""Puts a table's values and times together as intervals in time order."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from adapters.series.choice import label_columns
from adapters.series.flaws import Flaws
from adapters.series.headers import is_bookkeeping
from adapters.series.intervals import daylight_lengths, lengths_between
from adapters.series.table import Mask, RawTable, listed, setting
from adapters.series.timeline import Timeline
from adapters.series.zones import HOUR
from tieline_core.arrays import Vector
from tieline_core.counters import energy_between
from tieline_core.errors import InputError
from tieline_core.series import Seconds, Series, local_text

RowNumbers = NDArray[np.int32]

_DECIMALS_OF_A_GAIN = 9


@dataclass(frozen=True)
class Assembly:
    table: RawTable
    timeline: Timeline
    values: Vector
    flaws: Flaws

    def intervals(self, uneven: bool, daylight_only: bool) -> tuple[Series, RowNumbers]:
        """The series, and the row that each of its values came from."""
        timeline, rows = self.timeline, self._rows_in_time_order()
        starts = timeline.instants[rows]
        if timeline.lengths is None:
            ends = _lengths(starts, timeline.ending, uneven, daylight_only)
        else:
            ends = timeline.lengths[rows]
        kept = np.isfinite(self.values)[rows]
        for row in rows[kept & (ends <= 0)].data:
            self._flaw(row, "is the value of an interval that does not end after it starts")
        kept &= ends > 0
        # In place, as a large file has millions of rows.
        if timeline.ending:
            starts -= ends
        ends += starts
        # Some services start each interval a second late, to keep it apart from the last.
        if (starts % 60 == 1).all(where=kept) and (ends % 60 == 1).all(where=kept):
            starts -= 1
            ends -= 1
        if not kept.all():
            rows, starts = rows[kept], starts[kept]
            ends = ends[kept]
        return self._without_repeats(rows, starts, ends)

    def gains(self) -> Series:
        """What a counter gained between its readings, each of which closes its row's interval."""
        timeline, rows = self.timeline, self._rows_in_time_order()
        rows = rows[np.isfinite(self.values)[rows]]
        at_s = timeline.instants[rows]
        if timeline.lengths is not None and not timeline.ending:
            at_s += timeline.lengths[rows]
        readings = self._without_repeats(rows, at_s, at_s)[0]
        gains = energy_between(readings.starts, readings.values)
        return Series(gains.starts, gains.ends, gains.values.round(_DECIMALS_OF_A_GAIN))

    def _rows_in_time_order(self) -> RowNumbers:
        timeline, placed = self.timeline, ~self.flaws.timeless
        for row in np.flatnonzero(timeline.skipped & placed & np.isfinite(self.values))[:1].data:
            raise InputError(
                f"{self.table.place(row)} has a value at a time that the clocks skipped in "
                f"{timeline.zone}; if the file ignores summer time, {setting('timezone')} to a "
                'fixed zone such as "Etc/GMT-1", which is UTC+1'
            )
        rows = np.argsort(timeline.instants, kind="stable").astype(np.int32)
        return rows[(placed & ~timeline.skipped)[rows]]

    def _without_repeats(
        self, rows: RowNumbers, starts: Seconds, ends: Seconds
    ) -> tuple[Series, RowNumbers]:
        """A row that repeats another exactly is left out, and so are both of two that clash."""
        series = Series(starts, ends, self.values[rows])
        series.values[series.values == 0] = 0.0  # Never -0.
        fresh = np.ones(len(rows), dtype=bool)
        fresh[1:] = (starts[1:] != starts[:-1]) | (ends[1:] != ends[:-1])
        fresh[1:] |= series.values[1:] != series.values[:-1]
        if not fresh.all():
            series, rows = series.rows(fresh), rows[fresh]
        clashing = _clashing(series)
        if not clashing.any():
            return series, rows
        clashes = np.flatnonzero(clashing)
        for one, other in zip(clashes.data, clashes[1:].data, strict=False):
            if (
                series.starts[other] < series.ends[one]
                or series.starts[other] == series.starts[one]
            ):
                self._clash(int(rows[one]), int(rows[other]), int(series.starts[other]))
        return series.rows(~clashing), rows[~clashing]

    def _clash(self, one: int, other: int, instant: int) -> None:
        """It refuses the file where the cause is likely to reach beyond the two rows."""
        table, when = self.table, local_text(instant, "UTC")
        problem = f"{table.place(one)} and {table.place(other)} both give a value for {when}"
        differing = [name for name, cells in table.columns.items() if cells[one] != cells[other]]
        for name in (name for name in self._labels if name in differing):
            cells = table.columns[name]
            raise InputError(
                f"{problem}, as there is a row for each {name!r}: {listed(cells)}; choose one with "
                f'where = {{ "{name}" = "{cells[one]}" }} (--where "{name}={cells[one]}")'
            )
        if _clocks_may_have_gone_back(instant):
            raise InputError(
                f"{problem}; remove one, or if the clocks went back then, {setting('timezone')}"
            )
        self._flaw(one, f"and the value in {table.place(other)} are both for {when}; remove one")
        self._flaw(other, f"and the value in {table.place(one)} are both for {when}; remove one")

    @cached_property
    def _labels(self) -> list[str]:
        return [*label_columns(self.table), *filter(is_bookkeeping, self.table.columns)]

    def _flaw(self, row: int, cause: str) -> None:
        self.flaws.add(row, f"{self.values[row]:g}", cause)


def means_between_instants(samples: Series) -> Series:
    """Each value held at the end of its interval. The power runs straight from one to the next."""
    follows = samples.starts[1:] == samples.ends[:-1]
    means = Series(samples.starts[1:], samples.ends[1:], samples.values[1:] + samples.values[:-1])
    return Series(means.starts, means.ends, means.values / 2).rows(follows)


def _lengths(instants: Seconds, ending: bool, uneven: bool, daylight_only: bool) -> Seconds:
    is_new = np.ones(len(instants), dtype=bool)
    is_new[1:] = instants[1:] != instants[:-1]
    stamps = instants if is_new.all() else instants[is_new]
    if daylight_only and ending:
        lengths = daylight_lengths(stamps)
    else:
        lengths = lengths_between(stamps, ending, uneven)
    return lengths if is_new.all() else lengths[np.cumsum(is_new) - 1]


def _clashing(series: Series) -> Mask:
    """The intervals that overlap any other."""
    starts, clashing = series.starts, np.zeros(len(series), dtype=bool)
    clashing[:-1] = (starts[1:] < series.ends[:-1]) | (starts[1:] == starts[:-1])
    if clashing.any():
        reach = np.maximum.accumulate(series.ends)
        clashing[1:] |= (starts[1:] < reach[:-1]) | (starts[1:] == starts[:-1])
    return clashing


def _clocks_may_have_gone_back(instant: int) -> bool:
    """In some zone it was early on a Sunday, in a month in which summer time ends."""
    when = datetime.fromtimestamp(instant + 12 * HOUR, UTC)
    return when.isoweekday() == 7 and when.month in (4, 10, 11)
