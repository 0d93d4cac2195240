"""`pso-coordinator alarms`."""

import argparse

from adapters.cli.alarm_command import add_alarms_command, run_alarms_command
from adapters.cli.console import Commands


def add_to(commands: Commands) -> None:
    add_alarms_command(commands, _run)


def _run(arguments: argparse.Namespace) -> None:
    from pso_coordinator.config import load_coordinator

    config, folder = load_coordinator(arguments.config)
    sender, zone = "the coordinator", config.horizon.timezone
    run_alarms_command(arguments, folder, config.notify, sender=sender, timezone=zone)
