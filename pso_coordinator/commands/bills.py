"""`pso-coordinator bills`. It works beside the running daemon."""

import argparse
import logging
from datetime import UTC, datetime
from pathlib import Path

from adapters.cli.console import Commands
from adapters.cli.daemon_commands import add_config_command
from tieline_core.errors import InputError

log = logging.getLogger(__name__)


def add_to(commands: Commands) -> None:
    add = add_config_command(
        commands, "bills", "export a period's bills as CSV", _bills
    ).add_argument
    add("--from", dest="since", metavar="DATE", help="the first day, as 2026-06-01")
    add("--to", dest="until", metavar="DATE", help="the last day, which is included")
    add("--site", help="this member alone")
    add(
        "--table",
        choices=["statements", "totals", "ledger"],
        default="statements",
        help="a row per member and day (the default), per member, or per day",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="with a comma, ; separates cells")
    add("--out", type=Path, metavar="FILE", help="write a file for Excel, not standard output")


def _bills(arguments: argparse.Namespace) -> None:
    from adapters.spreadsheet import csv_text
    from pso_coordinator.billing.reports import Accounts, BillingPeriod
    from pso_coordinator.config import load_coordinator
    from pso_coordinator.runtime.store import read_only

    config, folder = load_coordinator(arguments.config)
    period, site = BillingPeriod.of(arguments.since, arguments.until), arguments.site
    with read_only(folder) as store:
        accounts = Accounts.of(store, period, site)
        due = [
            day for day in store.unsettled(datetime.now(UTC)) if period.first <= day <= period.last
        ]
    if site is not None and site not in config.sites and not accounts.statements:
        raise InputError(f"{site!r} is not on the roster and has no statement", field="--site")
    text = csv_text(accounts.sheet(arguments.table), decimal_comma=arguments.decimal == ",")
    if arguments.out is None:
        print(text.replace("\r\n", "\n"), end="")
    else:
        try:
            arguments.out.write_bytes(text.encode("utf-8-sig"))
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}", arguments.out) from None
    if not accounts.statements:
        log.warning("the period has no statements")
    if provisional := sum(bool(row["provisional"]) for row in accounts.statements):
        log.warning("%d statement(s) are provisional and may still change", provisional)
    if due:
        log.warning("%d day(s), from %s, wait for the coordinator to settle them", len(due), due[0])
