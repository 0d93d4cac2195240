"""The `edge-mgo` command."""

from collections.abc import Sequence

from adapters.cli.console import run_subcommands
from edge_mgo.commands import (
    alarms,
    check,
    commission,
    init,
    install,
    override,
    probe,
    run,
    statements,
    status,
)


def main(argv: Sequence[str] | None = None) -> int:
    purpose = "A microgrid's controller: it plans, bids and drives the plant."
    modules = [init, check, install, commission, run, status, alarms, override, statements, probe]
    return run_subcommands("edge-mgo", purpose, modules, argv)
