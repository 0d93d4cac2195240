"""What the coordinator keeps on disk. Statements and the ledger are kept for good."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from adapters.database import Database
from pso_coordinator.day import Day
from pso_coordinator.settlement import Metered, Settlement
from tieline_core.messages import MeterReading, Statement
from tieline_core.timegrid import TimeGrid

FILE_NAME = "coordinator.sqlite"
DAYS_KEPT = 400
"""Of awards and meter readings, counted in markets so that a wrong clock deletes nothing."""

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
)


class LedgerLine(NamedTuple):
    market: str
    grid_cents: int
    income_cents: int
    provisional: bool


class Store:
    def __init__(self, folder: Path | None, *, read_only: bool = False) -> None:
        self.database = Database(folder and folder / FILE_NAME, MIGRATIONS, read_only=read_only)

    def close(self) -> None:
        self.database.close()

    def next_run(self, at_least: int) -> int:
        """A number above that of every run before, finished or not."""
        last = self.database.query("SELECT run FROM last_run")
        run = max(at_least, last[0][0] + 1 if last else 1)
        self.database.write([("INSERT OR REPLACE INTO last_run VALUES (1, ?)", (run,))])
        return run

    def keep_day(self, day: Day) -> None:
        grid = day.terms.grid
        row = day.market, grid.start.timestamp(), grid.end.timestamp(), day.model_dump_json()
        oldest = "(SELECT end_s FROM days ORDER BY market DESC LIMIT 1 OFFSET ?)"
        self.database.write(
            [
                ("INSERT OR REPLACE INTO days VALUES (?, ?, ?, 1, ?)", row),
                (f"DELETE FROM readings WHERE start_s < {oldest}", (DAYS_KEPT,)),
                (f"DELETE FROM days WHERE NOT news AND end_s <= {oldest}", (DAYS_KEPT,)),
            ]
        )

    def day(self, market: str) -> Day | None:
        rows = self.database.query("SELECT day FROM days WHERE market = ?", (market,))
        return Day.model_validate_json(rows[0][0]) if rows else None

    def markets(self) -> list[str]:
        """Oldest first."""
        return [market for (market,) in self.database.query("SELECT market FROM days ORDER BY 1")]

    def unsettled(self, ended_by: datetime) -> dict[str, int]:
        """Past days with news since they were last settled, and how many pieces of it.

        Settling takes off only those, so that readings imported meanwhile are not overlooked.
        """
        sql = "SELECT market, news FROM days WHERE news AND end_s <= ? ORDER BY market"
        return dict(self.database.query(sql, (ended_by.timestamp(),)))

    def keep_readings(
        self, site: str, readings: Iterable[MeterReading], *, overrule: bool = False
    ) -> bool:
        """Only an estimate is ever replaced, unless the operator overrules. True if on disk."""
        rows = [(r.start.timestamp(), site, r.minutes, r.energy_kwh, r.quality) for r in readings]
        overlaps = (
            "site = ?2 AND start_s > ?1 - 3600 AND start_s < ?1 + 60 * ?3 "
            "AND start_s + 60 * minutes > ?1"
        )
        replaced = "" if overrule else " AND quality = 'estimated'"
        statements: list[tuple[str, tuple[object, ...]]] = []
        for row in rows:
            statements += [
                (f"DELETE FROM readings WHERE {overlaps}{replaced}", row[:3]),
                (
                    "INSERT INTO readings SELECT ?1, ?2, ?3, ?4, ?5 "
                    f"WHERE NOT EXISTS (SELECT 1 FROM readings WHERE {overlaps})",
                    row,
                ),
            ]
        starts = [row[0] for row in rows] or [0]
        news = "UPDATE days SET news = news + 1 WHERE end_s > ? AND start_s <= ?"
        return self.database.write([*statements, (news, (min(starts), max(starts)))])

    def metered(self, site: str, grid: TimeGrid) -> Metered:
        """A step counts once its readings cover all of it."""
        rows = self.database.query(
            "SELECT start_s, minutes, energy_kwh, quality FROM readings "
            "WHERE start_s >= ? AND start_s < ? AND site = ?",
            (grid.start.timestamp(), grid.end.timestamp(), site),
        )
        energy_kwh, covered, estimated = np.zeros(grid.steps), np.zeros(grid.steps), set[int]()
        for start_s, minutes, kwh, quality in rows:
            step = grid.index_at(datetime.fromtimestamp(start_s, UTC))
            energy_kwh[step] += kwh
            covered[step] += minutes
            estimated |= {step} if quality == "estimated" else set()
        whole = covered == grid.step_minutes
        return Metered(np.where(whole, energy_kwh, np.nan), int(whole[list(estimated)].sum()))

    def reading_without_a_day(self, since: datetime, until: datetime) -> datetime | None:
        """The first reading from a day on which the coordinator was not running."""
        ((start_s,),) = self.database.query(
            "SELECT min(r.start_s) FROM (SELECT DISTINCT start_s FROM readings WHERE start_s >= ?1 "
            "AND start_s < ?2) r WHERE NOT EXISTS (SELECT 1 FROM days d WHERE d.end_s > ?1 "
            "AND d.start_s <= r.start_s AND r.start_s < d.end_s)",
            (since.timestamp(), until.timestamp()),
        )
        return None if start_s is None else datetime.fromtimestamp(start_s, UTC)

    def keep_settlement(
        self, market: str, news: int, settlement: Settlement, revised: Mapping[str, Statement]
    ) -> None:
        line = market, settlement.grid_cents, settlement.income_cents, settlement.provisional
        rows = [(market, site, s.revision, s.model_dump_json()) for site, s in revised.items()]
        superseded = "UPDATE statements SET delivered = 1 WHERE market = ? AND site = ?"
        self.database.write(
            [
                *((superseded, row[:2]) for row in rows),
                *(("INSERT INTO statements VALUES (?, ?, ?, 0, ?)", row) for row in rows),
                ("INSERT OR REPLACE INTO ledger VALUES (?, ?, ?, ?)", line),
                ("UPDATE days SET news = max(news - ?, 0) WHERE market = ?", (news, market)),
            ]
        )

    def statements(self, first: str, last: str) -> list[tuple[str, Statement]]:
        """Each site's latest revision for the markets from `first` to `last`."""
        rows = self.database.query(
            "SELECT site, statement FROM latest_statements WHERE market BETWEEN ? AND ? "
            "ORDER BY market, site",
            (first, last),
        )
        return [(site, Statement.model_validate_json(text)) for site, text in rows]

    def ledger(self, first: str, last: str) -> list[LedgerLine]:
        sql = "SELECT * FROM ledger WHERE market BETWEEN ? AND ? ORDER BY market"
        return [
            LedgerLine(m, g, i, bool(p)) for m, g, i, p in self.database.query(sql, (first, last))
        ]

    def undelivered(self, site: str, most: int) -> list[Statement]:
        rows = self.database.query(
            "SELECT statement FROM statements WHERE NOT delivered AND site = ? "
            "ORDER BY market LIMIT ?",
            (site, most),
        )
        return [Statement.model_validate_json(text) for (text,) in rows]

    def mark_delivered(self, site: str, market: str, revision: int) -> None:
        sql = "UPDATE statements SET delivered = 1 WHERE market = ? AND site = ? AND revision = ?"
        self.database.write([(sql, (market, site, revision))])
