"""`edge-mgo override`: the owner's word on an asset, given to the running daemon."""

import argparse
import getpass
import logging
import math
import os
from typing import TYPE_CHECKING, Any

from adapters.cli.console import Commands, print_json
from adapters.cli.daemon_commands import add_config_command
from tieline_core.errors import InputError

if TYPE_CHECKING:
    from edge_mgo.assets.override import Override

log = logging.getLogger(__name__)


def add_to(commands: Commands) -> None:
    purpose = "take an asset out, hold a setpoint or raise the backup charge, for a time"
    parser = add_config_command(commands, "override", purpose, _run)
    parser.add_argument("--json", action="store_true")
    actions = parser.add_subparsers(dest="action", metavar="ACTION")

    def action(name: str, purpose: str) -> argparse.ArgumentParser:
        added = actions.add_parser(name, help=purpose, description=purpose)
        added.add_argument("--json", action="store_true", default=argparse.SUPPRESS)
        return added

    def timed(name: str, purpose: str) -> argparse.ArgumentParser:
        added = action(name, purpose)
        added.add_argument("asset", metavar="ASSET")
        length = added.add_mutually_exclusive_group(required=True)
        length.add_argument("--for", metavar="DURATION", help="as 30m, 4h or 2d")
        length.add_argument("--until", metavar="TIME", help="as 18:00 or 2026-06-17T18:00")
        added.add_argument("--from", metavar="TIME", help="begin later; times are the site's")
        added.add_argument("--note", default="", help="why, for the log and the page")
        return added

    action("list", "show the overrides that stand (the default)")
    timed("out", "take an asset out of service")
    timed("hold", "hold a setpoint, or cap a renewable").add_argument(
        "kw", type=_number, metavar="KW", help="positive supplies the site; negative charges"
    )
    timed("backup", "raise a battery's backup charge").add_argument(
        "soc", type=_percent, metavar="PERCENT", help="of its capacity, as 80"
    )
    action("end", "end an override now").add_argument(
        "which", metavar="NUMBER|ASSET", help="an override's number, or all those of an asset"
    )


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number like 40 or 12.5, not {text!r:.40}")


def _percent(text: str) -> float:
    if 0 < (percent := _number(text.removesuffix("%"))) <= 1 and not text.endswith("%"):
        raise argparse.ArgumentTypeError(f"is in percent: write {100 * percent:g}, or {text}%")
    return percent / 100


def _run(arguments: argparse.Namespace) -> None:
    from adapters.host.status_socket import parse_status, require_status, send_request
    from edge_mgo.config import load_site
    from edge_mgo.records.overriding import Outcome
    from edge_mgo.status import SiteStatus

    config, folder = load_site(arguments.config)
    absent = f"the daemon of {config.name} is not running (looked in {folder}), so nothing changed"
    status = parse_status(require_status(folder, absent), SiteStatus)
    outcome = Outcome(changed=[], stored=True, overrides=status.overrides)
    for request in _requests(arguments, status.overrides):
        answer = parse_status(send_request(folder, request | {"user": _user()}, absent), Outcome)
        outcome = answer.model_copy(update={"changed": outcome.changed + answer.changed})
    if not outcome.stored:
        log.warning("the disk fails, so a restart would undo this change")
    if status.observe_only and outcome.changed:
        log.warning("the site only observes, so no device is steered")
    if arguments.json:
        return print_json(outcome.model_dump(mode="json"))
    for each in outcome.changed:
        done = "Ended" if each.ended else "Set"
        print(f"{done} override {each.number}: {each.words(status.timezone)}")
    if not outcome.changed:
        lines = [f"{o.number}  {o.words(status.timezone)}; set by {o.by}" for o in status.overrides]
        print("\n".join(lines) or "No overrides.")
    return None


def _requests(arguments: argparse.Namespace, standing: "list[Override]") -> list[dict[str, Any]]:
    if arguments.action in (None, "list"):
        return []
    if arguments.action != "end":
        keys = vars(arguments).keys() & {"asset", "kw", "soc", "from", "for", "until", "note"}
        return [{"add": {"kind": arguments.action} | {key: vars(arguments)[key] for key in keys}}]
    which = arguments.which
    found = [o for o in standing if str(o.number) == which] or [
        o for o in standing if o.asset == which
    ]
    if not found:
        raise InputError(f"no override that stands has the number or the asset {which!r:.70}")
    return [{"end": each.number} for each in found]


def _user() -> str:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        return f"user {os.getuid()}"
