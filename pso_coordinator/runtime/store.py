"""The coordinator's `Records` in SQLite. Statements and the ledger are never deleted.

A row of `days` is one billing day, with the result of the day-ahead market that covered it. Its
column `news` counts the changes since the day was last settled. In every table, the column `market`
is the key of a billing day.

A day with a shared connection also has a row of `connection_days`. If the day bills a month's peak,
`month_s` is the start of that month. `peak_sql` explains the other columns.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from adapters.database import Database
from pso_coordinator.billing.month import Month
from pso_coordinator.billing.records import DAYS_KEPT, LedgerLine
from pso_coordinator.billing.settlement import BillingDay, Commitments, Metered, Settlement
from pso_coordinator.billing.steps import by_step
from pso_coordinator.market.result import MarketResult
from pso_coordinator.runtime.peak_sql import HIGHEST_IMPORT, KEEP_DAYS_PEAK
from tieline_core.arrays import Vector
from tieline_core.errors import DeliveryError
from tieline_core.messages import MeterReading, Statement
from tieline_core.timegrid import TimeGrid

FILE_NAME = "coordinator.sqlite"

MIGRATIONS = (
    """
    CREATE TABLE days (
        market TEXT PRIMARY KEY, start_s INTEGER NOT NULL, end_s INTEGER NOT NULL,
        news INTEGER NOT NULL, day TEXT NOT NULL
    );
    CREATE TABLE readings (
        start_s INTEGER, site TEXT, minutes INTEGER NOT NULL, energy_kwh REAL NOT NULL,
        quality TEXT NOT NULL, PRIMARY KEY (start_s, site)
    ) WITHOUT ROWID;
    CREATE INDEX by_site ON readings (site, start_s);
    CREATE TABLE statements (
        market TEXT, site TEXT, revision INTEGER NOT NULL, delivered INTEGER NOT NULL,
        statement TEXT NOT NULL, PRIMARY KEY (market, site, revision)
    ) WITHOUT ROWID;
    CREATE INDEX undelivered ON statements (site, market) WHERE NOT delivered;
    CREATE VIEW latest_statements AS
        SELECT market, site, max(revision) AS revision, delivered, statement
        FROM statements GROUP BY market, site;
    CREATE TABLE ledger (
        market TEXT PRIMARY KEY, grid_cents INTEGER NOT NULL, income_cents INTEGER NOT NULL,
        provisional INTEGER NOT NULL
    );
    CREATE TABLE last_run (id INTEGER PRIMARY KEY CHECK (id = 1), run INTEGER NOT NULL);
    """,
    "CREATE TABLE balancing_prices (start_s INTEGER PRIMARY KEY, price_per_mwh REAL);",
    """
    CREATE TABLE connection_readings (
        start_s INTEGER PRIMARY KEY, minutes INTEGER NOT NULL, energy_kwh REAL NOT NULL,
        quality TEXT NOT NULL
    );
    CREATE TABLE connection_days (
        market TEXT PRIMARY KEY, month_s INTEGER, peak_s INTEGER, peak_kw REAL
    );
    """,
    """
    ALTER TABLE readings ADD COLUMN doubt TEXT;
    ALTER TABLE readings ADD COLUMN confirmed INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE connection_readings ADD COLUMN doubt TEXT;
    ALTER TABLE ledger ADD COLUMN held_for TEXT;
    CREATE INDEX held ON ledger (market) WHERE held_for IS NOT NULL;
    """,
)

_NEWS_OF_STEPS = (
    "UPDATE days SET news = news + 1 WHERE end_s > ?1 AND "
    "(start_s <= ?2 OR market IN (SELECT market FROM connection_days WHERE month_s <= ?2))"
)
"""Takes two instants. It unsettles the days between them, and those that bill their peak."""
_NEWS_UNLESS_FINAL = (
    f"{_NEWS_OF_STEPS} AND NOT EXISTS "
    "(SELECT 1 FROM ledger WHERE ledger.market = days.market AND NOT provisional)"
)

_OVERLAPS = (
    "site = ?2 AND start_s > ?1 - 3600 AND start_s < ?1 + 60 * ?3 AND start_s + 60 * minutes > ?1"
)
_DROP_READINGS = f"DELETE FROM readings WHERE {_OVERLAPS}"
_DROP_ESTIMATES = f"{_DROP_READINGS} AND quality = 'estimated'"
_KEEP_READING = (
    "INSERT INTO readings SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7 "
    f"WHERE NOT EXISTS (SELECT 1 FROM readings WHERE {_OVERLAPS})"
)
"""The condition holds even if the operator imports a reading at the same moment."""

_FIRST_WITHOUT_A_DAY = """
    SELECT min(at_s) FROM (
        SELECT start_s AS at_s FROM readings WHERE start_s >= ?1 AND start_s < ?2
        GROUP BY start_s HAVING count(*) >= ?3 OR start_s > (SELECT min(start_s) FROM days)
    )
    WHERE NOT EXISTS (SELECT 1 FROM days WHERE end_s > ?1 AND start_s <= at_s AND at_s < end_s)
    AND NOT EXISTS (
        SELECT 1 FROM connection_days JOIN days USING (market) JOIN ledger USING (market)
        WHERE NOT provisional AND month_s <= at_s AND at_s < end_s
    )
"""


class Store:
    def __init__(self, folder: Path | None, *, read_only: bool = False) -> None:
        self.database = Database(folder and folder / FILE_NAME, MIGRATIONS, read_only=read_only)

    def close(self) -> None:
        self.database.close()

    def next_run(self, at_least: int) -> int:
        last = self.database.query("SELECT run FROM last_run")
        run = max(at_least, last[0][0] + 1 if last else 1)
        self.database.write([("INSERT OR REPLACE INTO last_run VALUES (1, ?)", (run,))])
        return run

    def keep_result(self, result: MarketResult) -> None:
        day, text = result.billing_day(), result.model_dump_json(by_alias=True)
        start_s, end_s = day.grid.start.timestamp(), day.grid.end.timestamp()
        statements: list[tuple[str, tuple[object, ...]]] = [
            (_NEWS_OF_STEPS, (start_s, end_s - 1)),
            (
                "INSERT INTO days VALUES (?1, ?2, ?3, 1, ?4) ON CONFLICT DO UPDATE "
                "SET start_s = ?2, end_s = ?3, news = news + 1, day = ?4",
                (day.key, start_s, end_s, text),
            ),
            ("DELETE FROM connection_days WHERE market = ?", (day.key,)),
        ]
        if day.terms.connection:
            row = day.key, month.start.timestamp() if (month := day.peak_month) else None
            statements.append(("INSERT INTO connection_days VALUES (?, ?, NULL, NULL)", row))
        oldest = "(SELECT end_s FROM days ORDER BY market DESC LIMIT 1 OFFSET ?)"
        self.database.write(
            [
                *statements,
                *(
                    (f"DELETE FROM {table} WHERE start_s < {oldest}", (DAYS_KEPT,))
                    for table in ("readings", "connection_readings", "balancing_prices")
                ),
                (f"DELETE FROM days WHERE NOT news AND end_s <= {oldest}", (DAYS_KEPT,)),
                ("DELETE FROM connection_days WHERE market < (SELECT min(market) FROM days)", ()),
            ]
        )

    def result(self, market: str) -> MarketResult | None:
        rows = self.database.query("SELECT day FROM days WHERE market = ?", (market,))
        return MarketResult.model_validate_json(rows[0][0]) if rows else None

    def markets(self) -> list[str]:
        return [market for (market,) in self.database.query("SELECT market FROM days ORDER BY 1")]

    def billing_days(self) -> list[str]:
        return self.markets()

    def billing_days_in(self, month: Month) -> list[str]:
        sql = "SELECT market FROM days WHERE end_s > ? AND start_s < ? ORDER BY start_s"
        return [key for (key,) in self.database.query(sql, _span(month))]

    def has_day_before(self, month: Month) -> bool:
        sql = "SELECT 1 FROM days WHERE start_s < ? LIMIT 1"
        return bool(self.database.query(sql, (month.start.timestamp(),)))

    def billing_day(self, key: str) -> BillingDay:
        return self._covering(key).billing_day()

    def commitments(self, day: BillingDay) -> Commitments:
        rows = self.database.query(
            "SELECT start_s, price_per_mwh FROM balancing_prices "
            "WHERE start_s >= ? AND start_s < ? AND price_per_mwh IS NOT NULL",
            _span(day.grid),
        )
        prices = np.full(day.grid.steps, np.nan)
        for start_s, price in rows:
            prices[day.grid.index_at(datetime.fromtimestamp(start_s, UTC))] = price
        return replace(self._covering(day.key).commitments(), balancing_price_per_mwh=prices)

    def keep_balancing_price(self, start: datetime, price_per_mwh: float) -> None:
        """The last step's price may come after its day was settled, so it counts as a change."""
        start_s = int(start.timestamp())
        news = "UPDATE days SET news = news + 1 WHERE start_s <= ?1 AND ?1 < end_s"
        keep = "INSERT OR REPLACE INTO balancing_prices VALUES (?, ?)"
        self.database.write([(keep, (start_s, float(price_per_mwh))), (news, (start_s,))])

    def _covering(self, key: str) -> MarketResult:
        """The result of the market that covered a billing day."""
        if (result := self.result(key)) is None:
            raise KeyError(key)
        return result

    def unsettled(self, ended_by: datetime) -> dict[str, int]:
        sql = "SELECT market, news FROM days WHERE news AND end_s <= ? ORDER BY market"
        return dict(self.database.query(sql, (ended_by.timestamp(),)))

    def keep_readings(
        self, site: str, readings: Iterable[MeterReading], *, overrule: bool = False
    ) -> bool:
        """With `overrule` they are the operator's: they replace any others, and are confirmed."""
        statements: list[tuple[str, tuple[object, ...]]] = []
        for each in readings:
            start_s = int(each.start.timestamp())
            place = start_s, site, each.minutes
            kept = self.database.query(f"SELECT quality FROM readings WHERE {_OVERLAPS}", place)
            if overrule or all(old == "estimated" != each.quality for (old,) in kept):
                row = *place, each.energy_kwh, each.quality, each.doubt, overrule
                statements += [
                    (_DROP_READINGS if overrule else _DROP_ESTIMATES, place),
                    (_KEEP_READING, row),
                    (_NEWS_OF_STEPS if overrule else _NEWS_UNLESS_FINAL, (start_s, start_s)),
                ]
        return self.database.write(statements)

    def metered(self, site: str, grid: TimeGrid) -> Metered:
        sql = (
            "SELECT start_s, minutes, energy_kwh, quality, doubt, confirmed FROM readings "
            "WHERE start_s >= ? AND start_s < ? AND site = ?"
        )
        return by_step(self.database.query(sql, (*_span(grid), site)), grid)

    def keep_connection_reading(self, reading: MeterReading) -> None:
        if reading.quality != "measured":
            return
        start_s = int(reading.start.timestamp())
        row = start_s, reading.minutes, reading.energy_kwh, reading.quality, reading.doubt
        keep = "INSERT OR REPLACE INTO connection_readings VALUES (?, ?, ?, ?, ?)"
        self.database.write([(keep, row), (_NEWS_OF_STEPS, (start_s, start_s))])

    def connection_kwh(self, grid: TimeGrid, *, also_doubtful: bool = False) -> Vector:
        sql = (
            "SELECT *, 0 FROM connection_readings "
            "WHERE start_s >= ? AND start_s < ? AND (? OR doubt IS NULL)"
        )
        return by_step(self.database.query(sql, (*_span(grid), also_doubtful)), grid).energy_kwh

    def highest_import(self, month: Month) -> tuple[float, datetime] | None:
        rows = self.database.query(HIGHEST_IMPORT, _span(month))
        return next(((kw, datetime.fromtimestamp(start_s, UTC)) for kw, start_s in rows), None)

    def reading_without_a_day(
        self, since: datetime, until: datetime, witnesses: int
    ) -> datetime | None:
        period = since.timestamp(), until.timestamp()
        ((start_s,),) = self.database.query(_FIRST_WITHOUT_A_DAY, (*period, witnesses))
        return None if start_s is None else datetime.fromtimestamp(start_s, UTC)

    def keep_settlement(
        self, key: str, changes: int, settlement: Settlement, revised: Mapping[str, Statement]
    ) -> None:
        money = settlement.grid_cents, settlement.income_cents
        line = key, *money, settlement.provisional, settlement.held_for
        rows = [(key, site, s.revision, s.model_dump_json()) for site, s in revised.items()]
        superseded = "UPDATE statements SET delivered = 1 WHERE market = ? AND site = ?"
        self.database.write(
            [
                *((superseded, row[:2]) for row in rows),
                *(("INSERT INTO statements VALUES (?, ?, ?, 0, ?)", row) for row in rows),
                ("INSERT OR REPLACE INTO ledger VALUES (?, ?, ?, ?, ?)", line),
                (KEEP_DAYS_PEAK, (key,)),
                ("UPDATE days SET news = max(news - ?, 0) WHERE market = ?", (changes, key)),
            ]
        )

    def statements(self, first: str, last: str) -> list[tuple[str, Statement]]:
        rows = self.database.query(
            "SELECT site, statement FROM latest_statements WHERE market BETWEEN ? AND ? "
            "ORDER BY market, site",
            (first, last),
        )
        return [(site, Statement.model_validate_json(text)) for site, text in rows]

    def ledger(self, first: str, last: str) -> list[LedgerLine]:
        rows = self.database.query(
            "SELECT * FROM ledger WHERE market BETWEEN ? AND ? ORDER BY market", (first, last)
        )
        return [LedgerLine(key, grid, income, bool(open_)) for key, grid, income, open_, _ in rows]

    def held_days(self) -> list[tuple[str, str]]:
        return self.database.query(
            "SELECT market, held_for FROM ledger JOIN days USING (market) "
            "WHERE held_for IS NOT NULL ORDER BY market"
        )

    def undelivered(self, site: str, most: int) -> list[Statement]:
        rows = self.database.query(
            "SELECT statement FROM statements WHERE NOT delivered AND site = ? "
            "ORDER BY market LIMIT ?",
            (site, most),
        )
        return [Statement.model_validate_json(text) for (text,) in rows]

    def mark_delivered(self, site: str, key: str, revision: int) -> None:
        sql = "UPDATE statements SET delivered = 1 WHERE market = ? AND site = ? AND revision = ?"
        self.database.write([(sql, (key, site, revision))])


@contextmanager
def read_only(folder: Path) -> Iterator[Store]:
    """Open the store to read it. Raises `DeliveryError` at the end if a part was unreadable."""
    with closing(Store(folder, read_only=True)) as store:
        yield store
        if problem := store.database.problem:
            raise DeliveryError(problem)


def _span(period: TimeGrid | Month) -> tuple[float, float]:
    return period.start.timestamp(), period.end.timestamp()
