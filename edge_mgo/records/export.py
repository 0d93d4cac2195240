"""A site's statements as a table for a spreadsheet. Reads the store."""

from datetime import date
from decimal import Decimal

from adapters.spreadsheet import Cell
from edge_mgo.records.store import Store
from tieline_core.errors import InputError
from tieline_core.messages import Statement

COLUMNS = (
    *("market", "revision", "provisional", "currency", "awarded_kwh", "metered_kwh"),
    *("energy_cents", "fee_cents", "deviation_cents", "congestion_cents", "peak_cents"),
    *("total_cents", "grid_only_cents", "saving_cents", "note"),
)


def statements_between(store: Store, since: str | None, until: str | None) -> list[Statement]:
    """Oldest first. Both dates are included, and either may be left out. Raises `InputError`."""
    days = {"from": date.min, "to": date.max}
    for field, text in zip(days, (since, until), strict=True):
        try:
            days[field] = date.fromisoformat(text) if text else days[field]
        except ValueError:
            raise InputError(f"{text!r:.40} is not a date like 2026-06-15", field=field) from None
    if days["from"] > days["to"]:
        raise InputError(f"{days['from']} is after the last day, {days['to']}", field="from")
    return store.statements_of(days["from"], days["to"])


def sheet(statements: list[Statement]) -> list[list[Cell]]:
    """With a header, and with money in units of the currency."""

    def cell(statement: Statement, column: str) -> Cell:
        value = getattr(statement, column)
        is_money = column.endswith("_cents") and value is not None
        return Decimal(value).scaleb(-2) if is_money else value

    header: list[Cell] = [column.removesuffix("_cents") for column in COLUMNS]
    return [header, *([cell(each, column) for column in COLUMNS] for each in statements)]
