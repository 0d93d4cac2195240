"""`edge-mgo init`: writes a site's config from its enrolment bundle and its devices."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

from adapters.cli.console import Commands, positive
from adapters.cli.setup_commands import add_init_command, machine_of
from adapters.host.install import SITE
from tieline_core.errors import DeliveryError, InputError

if TYPE_CHECKING:
    from adapters.mqtt.bundle import Enrolment


def add_to(commands: Commands) -> None:
    purpose = "read the devices, and write /etc/tieline/site.toml in observe_only"
    parser = add_init_command(commands, purpose, _run)
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="[BUNDLE] DEVICE",
        help="the enrolment bundle, unless the site runs alone; then each device as "
        "[NAME=]ADDRESS[#UNIT], such as tie=tcp://192.0.2.10 or 'pv=rtu:///dev/ttyUSB0?baud=9600#2'",
    )
    parser.add_argument(
        "--timeout",
        type=positive(float),
        default=1.0,
        metavar="SECONDS",
        help="how long to wait for a device's answer (default: 1)",
    )


def _run(arguments: argparse.Namespace) -> None:
    from adapters.cli.questions import Questions
    from adapters.cli.setup_steps import claim_config, write_config
    from adapters.mqtt.bundle import read_bundle
    from edge_mgo.commands.setup.entries import is_device, read_entries
    from edge_mgo.commands.setup.finding import find_devices
    from edge_mgo.commands.setup.members import read_members
    from edge_mgo.commands.setup.site import compose
    from edge_mgo.config import SiteConfig

    machine, (first, *others) = machine_of(arguments), arguments.sources
    config = machine.config(SITE)
    source = Path(first) if not is_device(first) or Path(first).is_file() else None
    bundle = read_bundle(source) if source else None
    with Questions(arguments.set, interactive=not arguments.no_questions) as questions:
        entries = read_entries(others if source else [first, *others], questions)
        claim_config(config, questions, force=arguments.force)
        _refuse_beside_daemon(config)
        enrolment = bundle.enrolment if bundle else _enrolment_in(config)
        devices = find_devices(entries, questions, arguments.timeout)
        members = read_members(devices, arguments.timeout)
        if len(members) == len(entries) and all(member.role != "tie" for member in members):
            raise InputError("every site needs a meter at its tie; add it as tie=ADDRESS")
        text = compose(enrolment, unquote(source.stem) if source else None, members, questions)
        questions.finish()
        write_config(machine, SITE, text, SiteConfig)
    print(f"Wrote {config}, in observe_only.")
    if bundle:
        bundle.unpack_credentials(config.parent)
        print(f"The site's login is in {machine.credentials(SITE)}. Now delete {source}.")
    print(f"Next, run: edge-mgo check {config}\nand then: edge-mgo install")


def _refuse_beside_daemon(config: Path) -> None:
    """Many devices take only one client, and would drop a daemon that is steering them."""
    from adapters.host.service import state_folder
    from adapters.host.status_socket import ask_status
    from edge_mgo.config import load_site

    try:
        _, folder = load_site(config)
    except InputError:
        folder = state_folder(None, config, SITE.name)
    if ask_status(folder) is not None:
        raise DeliveryError(
            f"the daemon is using the devices; first run: systemctl stop {SITE.name}"
        )


def _enrolment_in(config: Path) -> "Enrolment | None":
    """A site whose config is being replaced stays enrolled, although its bundle is long deleted."""
    from adapters.mqtt.bundle import Enrolment
    from adapters.tomlfile import read_toml

    try:
        if config.exists() and "broker" in (tables := read_toml(config)):
            enrolment = Enrolment.in_tables(tables, config)
            print("The name, [horizon], [market] and [broker] are kept from the old config.")
            return enrolment
    except InputError as error:
        print(f"warning: nothing is kept from {error}")
    print("There is no enrolment bundle, so the site will run alone.")
    return None
