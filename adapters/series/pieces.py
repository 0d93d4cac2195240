"""One file or download in the market's units, and the memory that spares parsing it twice."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Self

from adapters.series.meaning import in_market_units
from adapters.series.reader import ParsedFile, warn_of_faults
from adapters.series.units import Quantity
from tieline_core.errors import InputError
from tieline_core.series import Series, edges_of
from tieline_core.sources import SeriesSource, address_shown
from tieline_core.timegrid import TimeGrid


@dataclass(frozen=True)
class Piece:
    """`zero_outside` says that a day's missing ends are zero, as a solar forecast's nights are."""

    series: Series
    zero_outside: bool = False

    @classmethod
    def of(cls, parsed: ParsedFile, source: SeriesSource, quantity: Quantity) -> Self:
        if source.url and parsed.series.faults:
            # A reply may quote the request, and so a key.
            faults = tuple(fault._replace(cell="***") for fault in parsed.series.faults)
            parsed = replace(parsed, series=replace(parsed.series, faults=faults))
            warn_of_faults(parsed.series, address_shown(source.url))
        return cls(in_market_units(parsed, source, quantity), parsed.gaps == "zero")

    def over(self, other: "Piece") -> "Piece":
        return Piece(self.series.over(other.series), self.zero_outside or other.zero_outside)

    def covers(self, grid: TimeGrid) -> bool:
        return bool((self.series.means(edges_of(grid))[1] == 1).all())

    def touches(self, grid: TimeGrid) -> bool:
        return bool(self.series.means(edges_of(grid))[1].any())

    def serves(self, grid: TimeGrid) -> bool:
        return self.touches(grid) if self.zero_outside else self.covers(grid)


class Memory:
    """The outcome of the latest parse under each key, failures included."""

    def __init__(self, most_keys: int) -> None:
        self._most_keys = most_keys
        self._known: OrderedDict[Hashable, tuple[Hashable, Piece | InputError]] = OrderedDict()
        self._lock = threading.Lock()

    def recall(self, key: Hashable, version: Hashable, parse: Callable[[], Piece]) -> Piece:
        known_version, outcome = self._known.get(key, (None, None))
        if outcome is None or known_version != version:
            try:
                outcome = parse()
            except InputError as error:
                outcome = type(error)(*error.args)  # Without the traceback, which holds the table.
        with self._lock:
            self._known[key] = version, outcome
            self._known.move_to_end(key)
            if len(self._known) > self._most_keys:
                self._known.popitem(last=False)
        if isinstance(outcome, InputError):
            raise type(outcome)(*outcome.args)
        return outcome
