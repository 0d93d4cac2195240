"""`pso-coordinator install`: secures the broker, installs the service, and starts both."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from adapters.cli.console import Commands
from adapters.cli.setup_commands import add_service_command, machine_of
from adapters.host.install import COORDINATOR, Machine
from pso_coordinator.commands.enrol import BROKER_CONFIG, BROKER_FOLDER, add_broker_options
from tieline_core.errors import InputError, located

if TYPE_CHECKING:
    from adapters.mqtt import BrokerSettings


def add_to(commands: Commands) -> None:
    purpose = "secure the broker, install the service and start both; it can be repeated"
    add_broker_options(add_service_command(commands, "install", purpose, _run), required=False)


def _run(arguments: argparse.Namespace) -> None:
    from adapters.cli.setup_steps import config_to_install, install_and_start
    from pso_coordinator.config import load_coordinator
    from pso_coordinator.runtime.prices import Prices

    machine = machine_of(arguments)
    path = config_to_install(machine, COORDINATOR)
    config, _ = load_coordinator(path)
    with located(path):
        Prices(config, None).check()
        if config.meter and "/" in config.meter.profile:
            machine.require_visible(Path(config.meter.profile))
    if _secure_broker(machine, config.broker, arguments.host, arguments.port):
        install_and_start(machine, COORDINATOR, "mosquitto")
    else:
        print(f"The broker at {config.broker.address} is your own, and is left as it is.")
        install_and_start(machine, COORDINATOR)
    if not config.sites:
        print(f"Next, for each site, run: pso-coordinator enrol {path} SITE")


def _secure_broker(
    machine: Machine, settings: "BrokerSettings", hosts: list[str] | None, port: int | None
) -> bool:
    """False if the config names a broker that Tieline did not set up, and no host is given."""
    from adapters.mqtt.settings import is_loopback
    from pso_coordinator.enrolment import mosquitto, steps

    broker = mosquitto.BrokerFolder(machine.path(BROKER_FOLDER))
    has_own_login = (
        settings.tls and not broker.hosts() and settings.login != steps.COORDINATOR_LOGIN
    )
    if not hosts and (has_own_login or not is_loopback(settings.host)):
        return False
    if not (hosts := hosts or broker.hosts()):
        raise InputError("give the name or address by which sites reach the broker", field="--host")
    if machine.is_real and not machine.path(BROKER_CONFIG).parent.is_dir():
        raise InputError("Mosquitto is not installed; run: apt install mosquitto")
    port = steps.set_up(machine.config(COORDINATOR), broker, hosts, port, new_key=False)
    mosquitto.write_listener(machine.path(BROKER_CONFIG), port)
    print(f"Sites reach the broker over TLS at {broker.host()}, port {port}.")
    return True
