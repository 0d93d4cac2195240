"""The `edge-mgo` command."""

from collections.abc import Sequence

from adapters.cli.console import run_subcommands
from edge_mgo.commands import check, commission, init, install, probe, run, status


def main(argv: Sequence[str] | None = None) -> int:
    purpose = "A microgrid's controller: it plans, bids and drives the plant."
    modules = [init, install, run, check, commission, status, probe]
    return run_subcommands("edge-mgo", purpose, modules, argv)
