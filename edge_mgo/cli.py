"""The `edge-mgo` command."""

from collections.abc import Sequence

from adapters.cli.console import run_subcommands
from edge_mgo.commands import check, override, probe, run, statements, status


def main(argv: Sequence[str] | None = None) -> int:
    purpose = "A microgrid's controller: it plans, bids and drives the plant."
    return run_subcommands(
        "edge-mgo", purpose, [run, check, status, override, statements, probe], argv
    )
