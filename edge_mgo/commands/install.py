"""`edge-mgo install`: installs the site's service, and starts it."""

import argparse
from pathlib import Path

from adapters.cli.console import Commands
from adapters.cli.setup_commands import add_service_command, machine_of
from adapters.host.install import SITE
from tieline_core.errors import located


def add_to(commands: Commands) -> None:
    purpose = "install the service for /etc/tieline/site.toml and start it; it can be repeated"
    add_service_command(commands, "install", purpose, _run)


def _run(arguments: argparse.Namespace) -> None:
    from adapters.cli.setup_steps import config_to_install, install_and_start
    from adapters.host.secrets import read_secret
    from edge_mgo.config import load_site
    from edge_mgo.runtime.commissioning import check_lists

    machine = machine_of(arguments)
    path = config_to_install(machine, SITE)
    config, _ = load_site(path)
    with located(path):
        check_lists(config)
    for name, device in config.devices.items():
        if "/" in device.profile:
            with located(path, f"devices.{name}.profile"):
                machine.require_visible(Path(device.profile))
    if config.broker and config.broker.password_file:
        with located(path, "broker.password_file"):
            read_secret(config.broker.password_file)
    install_and_start(machine, SITE)
    if config.control.observe_only:
        print(f"It only observes. Before it steers the plant, run: edge-mgo commission {path}")
