"""Rows that cannot be read. A few leave gaps that name them, and many refuse the file."""

import numpy as np

from adapters.series.table import Mask, RawTable
from adapters.series.zones import DAY
from tieline_core.errors import InputError
from tieline_core.series import Fault, Seconds

_MOST_ROWS = 100_000


class Flaws:
    """If over a quarter of the rows are flawed, it is the layout that was misunderstood."""

    def __init__(self, table: RawTable) -> None:
        self._table, self._most = table, min(len(table) // 4, _MOST_ROWS)
        self._found: dict[int, tuple[str, str]] = {}
        self.timeless: Mask = np.zeros(len(table), dtype=bool)
        """The rows whose time is unknown."""

    def add(self, row: int, cell: str, cause: str) -> None:
        self._found.setdefault(row, (cell[:60], cause))
        if len(self._found) > self._most:
            raise InputError(str(self._fault(min(self._found), 0, 0)))

    def add_timeless(self, row: int, cell: str, cause: str) -> None:
        self.timeless[row] = True
        self.add(row, cell, cause)

    def mask(self) -> Mask:
        flawed = np.zeros(len(self._table), dtype=bool)
        flawed[list(self._found)] = True
        return flawed

    def faults(self, instants: Seconds) -> tuple[Fault, ...]:
        """One for each run of flawed rows. It lies between the sound rows on either side."""
        rows, faults = np.array(sorted(self._found), dtype=int), []
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(rows) else ():
            first, last = int(run[0]), int(run[-1])
            near = instants[max(first - 1, 0) : last + 2]
            margin = DAY if first == 0 or last == len(instants) - 1 else 0
            faults.append(self._fault(first, int(near.min()) - margin, int(near.max()) + margin))
        return tuple(faults)

    def _fault(self, row: int, since: int, until: int) -> Fault:
        return Fault(since, until, self._table.place(row), *self._found[row])
