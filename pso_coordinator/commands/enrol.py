"""`pso-coordinator setup-broker`, `enrol` and `remove`."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

from tieline_core.errors import DeliveryError, InputError
from tieline_core.topics import login_of

_RESTART = "For the new roster to count, run: systemctl restart pso-coordinator"
_NOT_RELOADED = "Mosquitto could not be told; run: systemctl reload mosquitto"


def add_to(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    def add(
        name: str, summary: str, handler: Callable[[argparse.Namespace], None]
    ) -> argparse.ArgumentParser:
        parser = commands.add_parser(name, help=summary, description=summary)
        parser.add_argument("config", type=Path, help="the coordinator's config, which is updated")
        parser.add_argument(
            "--broker-dir",
            type=Path,
            default="/etc/mosquitto/tieline",
            help="the broker's keys and passwords (default: %(default)s)",
        )
        parser.set_defaults(handler=lambda arguments: _with_file_errors(handler, arguments))
        return parser

    setup = add("setup-broker", "make the broker's certificate and the coordinator's login", _setup)
    setup.add_argument(
        "--host",
        action="append",
        required=True,
        help="the name or address by which sites reach the broker; repeat for others",
    )
    setup.add_argument("--port", type=int, help="the port in Mosquitto's config (default: 8883)")

    enrol = add("enrol", "give a site a login, and write the bundle for its installer", _enrol)
    enrol.add_argument("--out", type=Path, help="the bundle (default: SITE.tar)")
    enrol.add_argument("--renew", action="store_true", help="replace the site's password")

    remove = add("remove", "end a site's access and take it off the roster", _remove)
    for parser in (enrol, remove):
        parser.add_argument("site", help="the name in the site's config")
        parser.add_argument(
            "--pid-file",
            type=Path,
            default="/run/mosquitto/mosquitto.pid",
            help="finds the Mosquitto to reload (default: %(default)s)",
        )


def _with_file_errors(
    handler: Callable[[argparse.Namespace], None], arguments: argparse.Namespace
) -> None:
    try:
        handler(arguments)
    except OSError as error:
        hint = "; run this with sudo" if isinstance(error, PermissionError) else ""
        raise InputError(f"{error.strerror}{hint}", error.filename) from None


def _setup(arguments: argparse.Namespace) -> None:
    from pso_coordinator.enrolment import mosquitto, steps

    broker = mosquitto.BrokerFolder(arguments.broker_dir)
    steps.set_up(arguments.config, broker, arguments.host, arguments.port)
    print(f"The broker's keys are in {broker.path}, and {arguments.config} has its login.")
    print("Next, run: systemctl restart mosquitto")


def _enrol(arguments: argparse.Namespace) -> None:
    from pso_coordinator.enrolment import mosquitto, steps

    site = arguments.site
    bundle = arguments.out or Path(f"{login_of(site)}.tar")
    broker = mosquitto.BrokerFolder(arguments.broker_dir)
    table = steps.enrol(arguments.config, broker, site, bundle, renew=arguments.renew)
    print(f"Enrolled {site}. {bundle} holds its password: hand it over privately, then delete it.")
    print(f"The installer unpacks it in /etc/tieline, and puts this in site.toml:\n\n{table}")
    print(_RESTART)
    if not mosquitto.reload_broker(arguments.pid_file):
        if arguments.renew:
            raise DeliveryError(f"the old password works until a reload. {_NOT_RELOADED}")
        print(_NOT_RELOADED)


def _remove(arguments: argparse.Namespace) -> None:
    from pso_coordinator.enrolment import mosquitto, steps

    broker = mosquitto.BrokerFolder(arguments.broker_dir)
    try:
        moved = steps.remove(arguments.config, broker, arguments.site)
    finally:  # Access ends even if the roster could not be saved.
        reloaded = mosquitto.reload_broker(arguments.pid_file)
    print(f"Removed {arguments.site}.")
    if moved:
        print(f"From the next market, these sites use other scenario columns: {', '.join(moved)}")
    print(_RESTART)
    if not reloaded:
        raise DeliveryError(f"the site keeps its access until a reload. {_NOT_RELOADED}")
