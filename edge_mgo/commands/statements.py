"""`edge-mgo statements`: the site's bills as CSV. It works with or without the daemon."""

import argparse
import logging
from contextlib import closing
from pathlib import Path

from adapters.cli.console import Commands
from adapters.cli.daemon_commands import add_config_command
from tieline_core.errors import DeliveryError, InputError

log = logging.getLogger(__name__)


def add_to(commands: Commands) -> None:
    purpose = "export the site's statements as CSV"
    add = add_config_command(commands, "statements", purpose, _run).add_argument
    add("--from", dest="since", metavar="DATE", help="leave out the days before, as 2026-06-01")
    add("--to", dest="until", metavar="DATE", help="leave out the days after")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a comma also makes ; the separator")
    add("--out", type=Path, metavar="FILE", help="write a file that a spreadsheet opens")


def _run(arguments: argparse.Namespace) -> None:
    from adapters.spreadsheet import csv_text
    from edge_mgo.config import load_site
    from edge_mgo.records.export import sheet, statements_between
    from edge_mgo.records.store import Store

    _, folder = load_site(arguments.config)
    with closing(Store(folder, read_only=True)) as store:
        found = statements_between(store, arguments.since, arguments.until)
        if problem := store.database.problem:
            raise DeliveryError(problem)
    if not found:
        log.warning("there are no statements for these days; a site that runs alone gets none")
    elif provisional := sum(each.provisional for each in found):
        log.warning("%d of the %d statements may still change", provisional, len(found))
    text = csv_text(sheet(found), decimal_comma=arguments.decimal == ",")
    if arguments.out is None:
        return print(text.replace("\r\n", "\n"), end="")
    try:
        arguments.out.write_text(text, encoding="utf-8-sig", newline="")
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", arguments.out) from None
    return None
