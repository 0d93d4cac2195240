"""`edge-mgo alarms`."""

import argparse

from adapters.cli.alarm_command import add_alarms_command, run_alarms_command
from adapters.cli.console import Commands


def add_to(commands: Commands) -> None:
    add_alarms_command(commands, _run)


def _run(arguments: argparse.Namespace) -> None:
    from edge_mgo.config import load_site

    config, folder = load_site(arguments.config)
    sender, zone = f"site {config.name}", config.horizon.timezone
    run_alarms_command(arguments, folder, config.notify, sender=sender, timezone=zone)
