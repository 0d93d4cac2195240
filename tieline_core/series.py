"""A time series as intervals: what a file, a feed or a meter says, before it meets a grid."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tieline_core.arrays import Vector
from tieline_core.errors import InputError
from tieline_core.timegrid import TimeGrid

Seconds = NDArray[np.int64]
"""Instants as seconds since 1970 in UTC, or lengths of time in seconds."""


class SeriesMissing(InputError):
    """The data is not there, or not yet. Asking again later may succeed."""


class Fault(NamedTuple):
    """Rows of a file that could not be read, and the two instants between which they lie."""

    since: int
    until: int
    place: str
    cell: str
    cause: str

    def __str__(self) -> str:
        return f"{self.place}: {self.cell!r} {self.cause}"


@dataclass(frozen=True, eq=False)
class Series:
    """Mean values over intervals in time order. Intervals may differ in length and leave gaps."""

    starts: Seconds
    ends: Seconds
    values: Vector
    unit: str | None = None
    faults: tuple[Fault, ...] = ()
    """The reason for some of the gaps."""

    @classmethod
    def of(
        cls, starts: ArrayLike, minutes: ArrayLike, values: ArrayLike, unit: str | None = None
    ) -> Self:
        """From epoch seconds in any order. `minutes` may be one number. A NaN leaves a gap."""
        first = np.rint(np.asarray(starts, dtype=float)).astype(np.int64)
        last = first + np.rint(np.asarray(minutes, dtype=float) * 60).astype(np.int64)
        means = np.asarray(values, dtype=float)
        if means.shape != first.shape:
            raise ValueError(f"{means.size} values for {first.size} intervals")
        order = np.argsort(first, kind="stable")
        order = order[np.isfinite(means[order])]
        first, last = first[order], last[order]
        if (last <= first).any() or (first[1:] < last[:-1]).any():
            raise ValueError("intervals must have a length and must not overlap")
        return cls(first, last, means[order], unit)

    @classmethod
    def regular(
        cls, start: datetime, step_minutes: float, values: ArrayLike, unit: str | None = None
    ) -> Self:
        starts = start.timestamp() + np.arange(np.size(values)) * step_minutes * 60
        return cls.of(starts, step_minutes, values, unit)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def minutes(self) -> Vector:
        return (self.ends - self.starts) / 60

    def before(self, instant: datetime) -> Self:
        """The intervals that had ended by `instant`."""
        return self.rows(slice(int(self.ends.searchsorted(int(instant.timestamp()), "right"))))

    def over(self, other: Self) -> Self:
        """This series, with those intervals of `other` that fall wholly in its gaps."""
        free = self.ends.searchsorted(other.starts, "right") == self.starts.searchsorted(other.ends)
        starts = np.concatenate([self.starts, other.starts[free]])
        ends = np.concatenate([self.ends, other.ends[free]])
        values = np.concatenate([self.values, other.values[free]])
        order = np.argsort(starts, kind="stable")
        faults = self.faults + other.faults
        return type(self)(starts[order], ends[order], values[order], self.unit, faults)

    def holds(self, instants: Seconds) -> NDArray[np.bool_]:
        """Whether each instant lies in one of the intervals."""
        return self.starts.searchsorted(instants, "right") > self.ends.searchsorted(
            instants, "right"
        )

    def on(self, grid: TimeGrid) -> Vector:
        """The mean over each step, which preserves energy. Raises `SeriesMissing` at a gap."""
        means, covered = self.means(edges_of(grid))
        if (covered < 1).any():
            raise SeriesMissing(self.gap_in(grid))
        return means

    def means(self, edges: Seconds) -> tuple[Vector, Vector]:
        """Between each two edges: the mean of what is known (NaN if nothing), and its share."""
        first, last = self.ends.searchsorted(edges[0], "right"), self.starts.searchsorted(edges[-1])
        part = self.rows(slice(int(first), int(last)))
        if not len(part):
            return np.full(len(edges) - 1, np.nan), np.zeros(len(edges) - 1)
        # Cut the intervals at the edges, so that each piece lies in one interval and one step.
        low = np.maximum(edges.searchsorted(part.starts, "right") - 1, 0)
        counts = np.minimum(edges.searchsorted(part.ends), len(edges) - 1) - low
        interval = np.repeat(np.arange(len(part)), counts)
        step = np.arange(len(interval)) + (low - np.cumsum(counts) + counts)[interval]
        seconds = np.minimum(part.ends[interval], edges[step + 1])
        seconds -= np.maximum(part.starts[interval], edges[step])
        known = np.bincount(step, seconds, len(edges) - 1)
        means = np.bincount(step, seconds / known[step] * part.values[interval], len(known))
        return np.where(known > 0, means, np.nan), known / np.diff(edges)

    def rows(self, kept: slice | NDArray[np.bool_]) -> Self:
        return replace(
            self, starts=self.starts[kept], ends=self.ends[kept], values=self.values[kept]
        )

    def gap_in(self, grid: TimeGrid) -> str:
        """The first part of `grid` that has no values, in words."""
        if not len(self):
            return "has no values"
        opens = np.maximum(np.concatenate([[0], self.ends]), int(grid.start.timestamp()))
        closes = np.minimum(np.append(self.starts, 2**62), int(grid.end.timestamp()))
        gap = int(np.argmax(opens < closes))
        start, end, first, last = (
            local_text(at, grid.timezone)
            for at in (opens[gap], closes[gap], self.starts[0], self.ends[-1])
        )
        near = (f for f in self.faults if f.since <= closes[gap] and opens[gap] <= f.until)
        reason = next((f" ({fault})" for fault in near), "")
        if 0 < gap < len(self):
            return f"has a gap from {start} to {end}{reason}"
        return f"has no values from {start} to {end}{reason}; it runs from {first} to {last}"


def edges_of(grid: TimeGrid) -> Seconds:
    """The start of every step, and the end of the last."""
    steps = np.arange(grid.steps + 1, dtype=np.int64)
    return int(grid.start.timestamp()) + steps * (grid.step_minutes * 60)


def local_text(seconds: float, timezone: str) -> str:
    instant = datetime.fromtimestamp(float(seconds), UTC)
    return f"{instant.astimezone(ZoneInfo(timezone)):%Y-%m-%d %H:%M %Z}"
