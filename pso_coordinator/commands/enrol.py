"""`pso-coordinator setup-broker`, `enrol` and `remove`."""

import argparse
from pathlib import Path

from adapters.cli.console import Commands
from adapters.cli.setup_commands import add_service_command, add_setup_command, machine_of
from adapters.host.files import hand_to_caller
from adapters.host.install import COORDINATOR
from tieline_core.errors import DeliveryError, InputError
from tieline_core.topics import login_of

BROKER_FOLDER = "/etc/mosquitto/tieline"
BROKER_CONFIG = "/etc/mosquitto/conf.d/tieline.conf"
PID_FILE = "/run/mosquitto/mosquitto.pid"

_NOT_RELOADED = "Mosquitto could not be told; run: systemctl reload mosquitto"


def add_to(commands: Commands) -> None:
    purpose = "make the broker's certificate and ACL, and the coordinator's login"
    setup = add_setup_command(commands, "setup-broker", purpose, _setup)
    add_broker_options(setup, required=True)

    purpose = "give a site a login, and write the bundle for its installer"
    enrol = add_service_command(commands, "enrol", purpose, _enrol)
    enrol.add_argument("--out", type=Path, help="the bundle (default: SITE.tar)")
    enrol.add_argument("--renew", action="store_true", help="replace the site's password")
    enrol.add_argument("--tie-limit-kw", type=float, metavar="KW", help="the most that it may bid")

    purpose = "end a site's access and take it off the roster"
    remove = add_service_command(commands, "remove", purpose, _remove)

    for add in (setup.add_argument, enrol.add_argument, remove.add_argument):
        add("config", type=Path, help="the coordinator's config, which is updated")
        add("--broker-dir", type=Path, help=f"the broker's keys (default: {BROKER_FOLDER})")
    for add in (enrol.add_argument, remove.add_argument):
        add("site", help="the name in the site's config")
        add("--pid-file", type=Path, help=f"finds the Mosquitto to reload (default: {PID_FILE})")
        add("--no-restart", action="store_true", help="leave the coordinator on its old roster")


def add_broker_options(parser: argparse.ArgumentParser, *, required: bool) -> None:
    parser.add_argument(
        "--host",
        action="append",
        required=required,
        help="the name or address by which sites reach the broker; repeat for others",
    )
    parser.add_argument("--port", type=int, help="the broker's port (default: 8883)")


def _setup(arguments: argparse.Namespace) -> None:
    from pso_coordinator.enrolment import mosquitto, steps

    broker = mosquitto.BrokerFolder(_broker_folder(arguments))
    steps.set_up(arguments.config, broker, arguments.host, arguments.port, new_key=True)
    print(f"The broker's keys and ACL are in {broker.path}, and {arguments.config} has its login.")
    print("Next, run: pso-coordinator install")
    print(f"Or by hand, copy config/mosquitto/tieline.conf to {BROKER_CONFIG}. It names that ACL.")
    print("Then run: systemctl restart mosquitto")


def _enrol(arguments: argparse.Namespace) -> None:
    from pso_coordinator.enrolment import mosquitto, roster, steps

    site, limit_kw = arguments.site, arguments.tie_limit_kw
    if limit_kw is not None and not 0 <= limit_kw <= 1e9:
        raise InputError("must be a power from 0 to 1e9 kW", field="--tie-limit-kw")
    out = arguments.out or Path(f"{login_of(site)}.tar")
    broker = mosquitto.BrokerFolder(_broker_folder(arguments))
    is_new = site not in roster.Roster(arguments.config).sites
    table = steps.enrol(
        arguments.config, broker, site, out, renew=arguments.renew, tie_limit_kw=limit_kw
    )
    hand_to_caller(out)
    print(f"Enrolled {site}. {out} holds its password: hand it over privately, then delete it.")
    print("The site's installer gives it to `edge-mgo init`.")
    print(f"Or by hand, unpack it in /etc/tieline, and put this in site.toml:\n\n{table}")
    reloaded = _reload_broker(arguments)
    if not (reloaded or arguments.renew):
        print(_NOT_RELOADED)
    if is_new or limit_kw is not None:
        _apply_roster(arguments)
    if arguments.renew and not reloaded:
        raise DeliveryError(f"the old password works until a reload. {_NOT_RELOADED}")


def _remove(arguments: argparse.Namespace) -> None:
    from pso_coordinator.enrolment import mosquitto, steps

    broker = mosquitto.BrokerFolder(_broker_folder(arguments))
    try:
        moved = steps.remove(arguments.config, broker, arguments.site)
    finally:  # Access ends even if the roster could not be saved.
        reloaded = _reload_broker(arguments)
    print(f"Removed {arguments.site}.")
    if moved:
        print(f"From the next market, these sites use other scenario columns: {', '.join(moved)}")
    try:
        _apply_roster(arguments)
    finally:
        if not reloaded:
            raise DeliveryError(f"the site keeps its access until a reload. {_NOT_RELOADED}")


def _broker_folder(arguments: argparse.Namespace) -> Path:
    return arguments.broker_dir or machine_of(arguments).path(BROKER_FOLDER)


def _reload_broker(arguments: argparse.Namespace) -> bool:
    from pso_coordinator.enrolment.mosquitto import reload_broker

    return reload_broker(arguments.pid_file or machine_of(arguments).path(PID_FILE))


def _apply_roster(arguments: argparse.Namespace) -> None:
    """A coordinator that is stopped stays so. One that could not start again is left running."""
    from pso_coordinator.config import load_coordinator

    machine = machine_of(arguments)
    if machine.runs(COORDINATOR, arguments.config) and not arguments.no_restart:
        try:
            load_coordinator(arguments.config)
        except InputError as error:
            print(f"warning: the coordinator was not restarted. First mend {error}")
        else:
            if machine.tell_systemd("try-restart", COORDINATOR.name):
                print("The coordinator has the new roster.")
                return
    print(f"For the new roster to count, run: systemctl restart {COORDINATOR.name}")
