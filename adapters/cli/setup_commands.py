"""The `init` and `install` subcommands, as far as they are the same for both daemons."""

import argparse
from pathlib import Path

from adapters.cli.console import Commands
from adapters.cli.daemon_commands import Handler
from adapters.host.files import file_errors
from adapters.host.install import Machine


def add_setup_command(
    commands: Commands, name: str, purpose: str, handler: Handler
) -> argparse.ArgumentParser:
    """A subcommand that writes the machine's files."""

    def with_file_errors(arguments: argparse.Namespace) -> None:
        with file_errors():
            handler(arguments)

    parser = commands.add_parser(name, help=purpose, description=purpose)
    parser.add_argument(
        "--root",
        type=Path,
        default="/",
        metavar="DIR",
        help="work in a folder that stands for /, and leave this machine's services alone",
    )
    parser.set_defaults(handler=with_file_errors, systemctl=None)
    return parser


def add_init_command(commands: Commands, purpose: str, handler: Handler) -> argparse.ArgumentParser:
    parser = add_setup_command(commands, "init", purpose, handler)
    add = parser.add_argument
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="answer a question")
    add("--no-questions", action="store_true", help="ask nothing, and list what is lacking")
    add("--force", action="store_true", help="replace a config that exists, and keep a copy")
    return parser


def add_service_command(
    commands: Commands, name: str, purpose: str, handler: Handler
) -> argparse.ArgumentParser:
    """A subcommand that also starts or restarts services."""
    parser = add_setup_command(commands, name, purpose, handler)
    parser.add_argument(
        "--systemctl", metavar="PROGRAM", help="run this in place of systemctl, also with --root"
    )
    return parser


def machine_of(arguments: argparse.Namespace) -> Machine:
    return Machine(arguments.root, arguments.systemctl)
