"""What billing needs from a database. A `key` is always that of a `BillingDay`."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import NamedTuple, Protocol

from pso_coordinator.billing.month import Month
from pso_coordinator.billing.settlement import BillingDay, Commitments, Metered, Settlement
from tieline_core.arrays import Vector
from tieline_core.messages import MeterReading, Statement
from tieline_core.timegrid import TimeGrid

DAYS_KEPT = 400
"""How long awards, balancing prices and meter readings are kept.

The store counts the days that it holds and not their age, so that a wrong clock deletes nothing.
"""


class LedgerLine(NamedTuple):
    """The operator's account of one billing day."""

    key: str
    grid_cents: int
    income_cents: int
    provisional: bool


class BillingRecords(Protocol):
    def billing_days(self) -> list[str]:
        """The keys of the stored days, oldest first."""

    def billing_days_in(self, month: Month) -> list[str]:
        """The keys of the stored days that overlap the month, oldest first."""

    def has_day_before(self, month: Month) -> bool:
        """True if a stored day began before the month."""

    def billing_day(self, key: str) -> BillingDay:
        """Raises `KeyError` if the day is not stored."""

    def commitments(self, day: BillingDay) -> Commitments: ...

    def keep_balancing_price(self, start: datetime, price_per_mwh: float) -> None:
        """Store the mean price of the step that starts then. A later call replaces it."""

    def keep_readings(self, site: str, readings: Iterable[MeterReading]) -> bool:
        """Store readings. Returns true once they are on disk.

        Only an estimate is replaced, and not by another, so a site cannot revise a day for ever.
        """

    def metered(self, site: str, grid: TimeGrid) -> Metered:
        """A step has a value once its readings cover all of it."""

    def keep_connection_reading(self, reading: MeterReading) -> None:
        """Store the net import that the connection's meter read in a step, or in a part of one.

        It replaces a reading with the same start. One that was not measured is dropped, so the ties
        count. A measured one with a `doubt` is kept, but only to check the ties against.
        """

    def connection_kwh(self, grid: TimeGrid, *, also_doubtful: bool = False) -> Vector:
        """What the connection's meter read. It is NaN in a step that it does not wholly cover."""

    def highest_import(self, month: Month) -> tuple[float, datetime] | None:
        """The kW and the start of the step that `peak.month_peak` describes."""

    def unsettled(self, ended_by: datetime) -> dict[str, int]:
        """The past days that have changed since they were settled, and the number of changes."""

    def keep_settlement(
        self, key: str, changes: int, settlement: Settlement, revised: Mapping[str, Statement]
    ) -> None:
        """Store the revised statements, and mark `changes` of the day's changes as settled.

        Readings that another process has imported in the meantime leave the day unsettled.
        """

    def statements(self, first: str, last: str) -> list[tuple[str, Statement]]:
        """Each site's latest statement for each day from the key `first` to the key `last`."""

    def ledger(self, first: str, last: str) -> list[LedgerLine]: ...

    def held_days(self) -> list[tuple[str, str]]:
        """The key and the `held_for` of each day that waits for the operator, oldest first."""

    def undelivered(self, site: str, most: int) -> list[Statement]:
        """The oldest statements that the site has not acknowledged."""

    def mark_delivered(self, site: str, key: str, revision: int) -> None: ...
