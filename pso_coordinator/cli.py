"""The `pso-coordinator` command."""

from collections.abc import Sequence

from adapters.cli.console import run_subcommands
from pso_coordinator.commands import (
    alarms,
    bills,
    check,
    enrol,
    init,
    install,
    readings,
    run,
    status,
)


def main(argv: Sequence[str] | None = None) -> int:
    purpose = "The control room: it clears each day's market and bills the members."
    modules = [init, install, run, check, status, alarms, enrol, bills, readings]
    return run_subcommands("pso-coordinator", purpose, modules, argv)
