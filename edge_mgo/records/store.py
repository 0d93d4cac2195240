"""What a site keeps on disk. Calls block, so the daemon makes them on a thread.

Old rows go by their rank, never by their age, so that a clock that leaps ahead deletes nothing.
"""

import logging
import math
from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import BaseModel

from adapters import database
from edge_mgo.assets.override import Override
from edge_mgo.assets.plant import LOAD, Plant
from edge_mgo.forecast.outlook import Past
from edge_mgo.market.schedules import Held, Schedule
from edge_mgo.records.kinds import Checkpoint, ClockJump, Record, Saved
from edge_mgo.records.planned import Planned, PlannedStep
from edge_mgo.records.stored_format import from_stored, to_stored
from edge_mgo.records.telemetry import BUCKET_S, Sample, forecast_quantities
from tieline_core.messages import MOST_HELD, MOST_READINGS, MeterReading, Receipt, Statement
from tieline_core.series import Series, edges_of
from tieline_core.timegrid import TimeGrid

log = logging.getLogger(__name__)

FILE_NAME = "site.sqlite"
TELEMETRY_DAYS = 120
PLAN_DAYS = MOST_HELD
DELIVERED_READINGS = 40_000

MIGRATIONS = (
    """
    CREATE TABLE awards (market TEXT PRIMARY KEY, held TEXT NOT NULL);
    CREATE TABLE plans (market TEXT PRIMARY KEY, schedule TEXT NOT NULL);
    CREATE TABLE forecasts (
        start_s INTEGER, name TEXT, minutes INTEGER NOT NULL, kw REAL NOT NULL,
        PRIMARY KEY (start_s, name)
    ) WITHOUT ROWID;
    CREATE TABLE telemetry (
        start_s INTEGER, name TEXT, quantity TEXT, mean REAL NOT NULL,
        PRIMARY KEY (start_s, name, quantity)
    ) WITHOUT ROWID;
    CREATE TABLE readings (
        start_s INTEGER PRIMARY KEY, minutes INTEGER NOT NULL, energy_kwh REAL NOT NULL,
        quality TEXT NOT NULL, delivered INTEGER NOT NULL DEFAULT 0
    );
    CREATE INDEX undelivered ON readings (start_s) WHERE NOT delivered;
    CREATE TABLE statements (
        market TEXT PRIMARY KEY, revision INTEGER NOT NULL, statement TEXT NOT NULL
    );
    CREATE TABLE checkpoint (id INTEGER PRIMARY KEY CHECK (id = 1), state TEXT NOT NULL);
    """,
    """
    ALTER TABLE readings ADD COLUMN doubt TEXT;
    CREATE TABLE overrides (
        number INTEGER PRIMARY KEY, ended INTEGER NOT NULL, override TEXT NOT NULL
    );
    CREATE TABLE planned_steps (start_s INTEGER PRIMARY KEY, step TEXT NOT NULL);
    """,
)

# With DISTINCT in place of GROUP BY, SQLite 3.40 answers with a row short of the offset.
_NTH = "(SELECT {0} FROM {1} GROUP BY {0} ORDER BY {0} DESC LIMIT 1 OFFSET ?)".format

Model = TypeVar("Model", bound=BaseModel)


class Store:
    def __init__(self, folder: Path | None, *, read_only: bool = False) -> None:
        path = folder and folder / FILE_NAME
        self.database = database.Database(path, MIGRATIONS, read_only=read_only)

    def close(self) -> None:
        self.database.close()

    def saved(self) -> Saved:
        newest = "ORDER BY market DESC LIMIT ?"
        return Saved(
            self._models(Held, f"SELECT held FROM awards {newest}", MOST_HELD)[::-1],
            self._models(Schedule, "SELECT schedule FROM plans ORDER BY rowid DESC LIMIT 3")[::-1],
            [*self._models(Checkpoint, "SELECT state FROM checkpoint"), Checkpoint()][0],
            self._models(
                Override,
                "SELECT override FROM overrides WHERE NOT ended "
                "OR number = (SELECT max(number) FROM overrides) ORDER BY number",
            ),
        )

    def keep(self, records: Iterable[Record]) -> bool:
        """One transaction. False if it is held in memory until the disk recovers."""
        batch = list(records)
        expendable = all(isinstance(record, Sample | Checkpoint) for record in batch)
        statements = [statement for record in batch for statement in _statements(record)]
        return self.database.write(statements, expendable=expendable)

    def undelivered(self) -> list[MeterReading]:
        rows = self.database.query(
            "SELECT start_s, minutes, energy_kwh, quality, doubt FROM readings "
            "WHERE NOT delivered ORDER BY start_s LIMIT ?",
            (MOST_READINGS,),
        )
        return [
            MeterReading(
                start=datetime.fromtimestamp(s, UTC), minutes=m, energy_kwh=e, quality=q, doubt=d
            )
            for s, m, e, q, d in rows
        ]

    def schedule(self, market: str) -> Schedule | None:
        found = self._models(Schedule, "SELECT schedule FROM plans WHERE market = ?", market)
        return found[0] if found else None

    def planned_steps(self, plant: Plant, day: TimeGrid) -> dict[int, PlannedStep]:
        """By the day's steps, what the last plan that covered each has said."""
        sql = "SELECT step FROM planned_steps WHERE start_s >= ? AND start_s < ?"
        first_s, end_s = edges_of(day)[[0, -1]].tolist()
        steps = self._models(PlannedStep, sql, first_s, end_s)
        if len(steps) < day.steps and (schedule := self.schedule(day.label)):
            steps += Planned(schedule, plant).steps()  # Format 1 kept only the last plan.
        by_start = {step.start_s: step for step in steps}
        return {n: by_start[s] for n, s in enumerate(edges_of(day)[:-1].tolist()) if s in by_start}

    def statements_of(self, first: date, last: date) -> list[Statement]:
        """Oldest first. A market's name begins with its date."""
        sql = "SELECT statement FROM statements WHERE substr(market, 1, 10) BETWEEN ? AND ?"
        return self._models(Statement, f"{sql} ORDER BY market", str(first), str(last))

    def statements(self, most: int) -> list[Statement]:
        """Newest first."""
        return self._models(
            Statement, "SELECT statement FROM statements ORDER BY market DESC LIMIT ?", most
        )

    def telemetry(
        self, name: str, quantity: str, since: datetime | None = None, until: datetime | None = None
    ) -> Series:
        span_s = since.timestamp() if since else 0, until.timestamp() if until else math.inf
        rows = self.database.query(
            "SELECT start_s, mean FROM telemetry "
            "WHERE start_s >= ? AND start_s < ? AND name = ? AND quantity = ?",
            (*span_s, name, quantity),
        )
        starts, means = np.array(rows).reshape(-1, 2).T
        return Series.of(starts, BUCKET_S / 60, means)

    def pasts(self, plant: Plant, now: datetime) -> dict[str, Past]:
        return {
            name: Past(now, self.telemetry(name, quantity), self._issued(name))
            for name, quantity in forecast_quantities(plant).items()
        }

    def _issued(self, name: str) -> Series | None:
        rows = self.database.query(
            "SELECT start_s, minutes, kw FROM forecasts WHERE name = ?", (name,)
        )
        try:
            return Series.of(*np.array(rows).reshape(-1, 3).T)
        except ValueError:  # The site's step has been changed, and two forecasts overlap.
            return None

    def _models(self, model: type[Model], sql: str, *params: object) -> list[Model]:
        found = []
        for (text,) in self.database.query(sql, params):
            try:
                found.append(from_stored(model, text))
            except ValueError:
                log.warning("a stored %s is unreadable, and is passed over", model.__name__)
        return found


def _statements(record: Record) -> Iterator[database.Statement]:
    match record:
        case Sample():
            yield "INSERT OR REPLACE INTO telemetry VALUES (?, ?, ?, ?)", record
        case Checkpoint():
            yield "INSERT OR REPLACE INTO checkpoint VALUES (1, ?)", (to_stored(record),)
        case MeterReading():
            row = int(record.start.timestamp()), record.minutes, record.energy_kwh, record.quality
            yield (
                "INSERT INTO readings VALUES (?1, ?2, ?3, ?4, 0, ?5) ON CONFLICT DO UPDATE "
                "SET minutes = ?2, energy_kwh = ?3, quality = ?4, delivered = 0, doubt = ?5 "
                "WHERE quality = 'estimated'",
                (*row, record.doubt),
            )
        case ClockJump():
            yield (
                "UPDATE readings SET quality = 'estimated', doubt = 'clock' WHERE NOT delivered",
                (),
            )
        case Receipt():
            for start in record.starts:
                yield "UPDATE readings SET delivered = 1 WHERE start_s = ?", (start.timestamp(),)
        case Statement():
            yield (
                "INSERT INTO statements VALUES (?1, ?2, ?3) "
                "ON CONFLICT DO UPDATE SET revision = ?2, statement = ?3 WHERE ?2 > revision",
                (record.market, record.revision, record.model_dump_json()),
            )
        case Override():
            yield (
                "INSERT INTO overrides VALUES (?1, ?2, ?3) "
                "ON CONFLICT DO UPDATE SET ended = ?2, override = ?3 WHERE NOT ended",
                (record.number, record.ended, record.model_dump_json()),
            )
        case Planned():
            for step in record.steps():
                step_row = step.start_s, step.model_dump_json()
                yield "INSERT OR REPLACE INTO planned_steps VALUES (?, ?)", step_row
            kept = PLAN_DAYS * 25 * 60 // record.schedule.plan.grid.step_minutes
            oldest = _NTH("start_s", "planned_steps")
            yield f"DELETE FROM planned_steps WHERE start_s <= {oldest}", (kept,)
        case Held():
            row_ = record.award.market, record.model_dump_json()
            yield "INSERT OR REPLACE INTO awards VALUES (?, ?)", row_
        case Schedule():
            row_ = record.market, to_stored(record)
            yield "INSERT OR REPLACE INTO plans VALUES (?, ?)", row_
            if record.made < record.plan.grid.start:
                yield from _forecasts(record)
                yield from _pruning()


def _forecasts(schedule: Schedule) -> Iterator[database.Statement]:
    """What was forecast a day ahead, so that its errors can be learnt."""
    plan, grid = schedule.plan, schedule.plan.grid
    for name, kw in ({LOAD: plan.load_kw} | plan.available_kw).items():
        if name in plan.overridden:
            continue  # The plan has what the owner allows, and not what was forecast.
        for step, forecast_kw in enumerate(kw[0].tolist()):
            row = int(grid.start_of(step).timestamp()), name, grid.step_minutes, forecast_kw
            yield "INSERT OR REPLACE INTO forecasts VALUES (?, ?, ?, ?)", row


def _pruning() -> Iterator[database.Statement]:
    """Once a day. Statements, and readings that the coordinator lacks, are never deleted."""
    buckets = TELEMETRY_DAYS * 86_400 // BUCKET_S
    for table in ("forecasts", "telemetry"):
        yield f"DELETE FROM {table} WHERE start_s <= {_NTH('start_s', 'telemetry')}", (buckets,)
    for table in ("awards", "plans"):
        yield f"DELETE FROM {table} WHERE market <= {_NTH('market', table)}", (PLAN_DAYS,)
    yield (
        f"DELETE FROM readings WHERE delivered AND start_s <= {_NTH('start_s', 'readings')}",
        (DELIVERED_READINGS,),
    )
