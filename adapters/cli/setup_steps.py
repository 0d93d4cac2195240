"""The steps that both daemons' `init` and `install` take."""

import os
import tomllib
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from adapters.cli.config_text import ConfigText
from adapters.cli.questions import Questions, number_of, one_of, text_of
from adapters.host.files import back_up, make_folder, replace_file
from adapters.host.install import CONFIG_MODE, Machine, Service, program_of
from adapters.tomlfile import validate
from adapters.web.protection import protect_page
from tieline_core.errors import InputError
from tieline_core.rules import MarketRules
from tieline_core.settings import ZoneName

STEP_MINUTES = 5, 6, 10, 12, 15, 20, 30, 60


def claim_config(config: Path, questions: Questions, *, force: bool) -> None:
    """Before any other question, make sure that the config may be written."""
    _require_writable(config.parent)
    if config.exists() and not (force or questions.confirms(f"{config} exists. Replace it?")):
        raise InputError("exists already; --force replaces it, and keeps a copy", config)


def ask_horizon(questions: Questions, whose: str) -> dict[str, Any]:
    """The machine's time zone is only suggested, since many machines are left on UTC."""
    zone = str(Path("/etc/localtime").resolve()).partition("zoneinfo/")[2]
    return {
        "timezone": questions.ask(
            "timezone",
            f"{whose} time zone, such as Europe/Berlin",
            text_of(ZoneName),
            suggested=None if "UTC" in zone else zone or None,
        ),
        "step_minutes": questions.ask(
            "step_minutes", f"{whose} step in minutes", one_of(STEP_MINUTES), "60"
        ),
    }


def ask_prices(questions: Questions, *, optional: bool = False) -> dict[str, Any]:
    """With `optional`, the table is empty if the first price is left out."""
    question = "The grid's price for {}, per MWh (0.25 per kWh is 250)"
    price = number_of(float)
    buy = questions.ask("buy_per_mwh", question.format("import"), price, "" if optional else None)
    if buy is None and optional:
        return {}
    sell = questions.ask("sell_per_mwh", question.format("export"), price)
    return {"buy_per_mwh": buy, "sell_per_mwh": sell}


def ask_currency(questions: Questions) -> str | None:
    label = MarketRules.model_fields["currency"].rebuild_annotation()
    return questions.ask("currency", "The currency, such as EUR", text_of(label), "")


def describe_page(text: ConfigText, comment: str) -> None:
    """`write_config` adds the token's key."""
    text.table("page")
    text.comment(comment)  # Above the heading, it would be cut off by a key added to `[broker]`.
    text.keys({"host": "127.0.0.1"}, {"host": '"0.0.0.0" serves the network too, in plain HTTP'})


def write_config(
    machine: Machine, service: Service, text: ConfigText, model: type[BaseModel]
) -> None:
    """Only a valid config is written, and its page gets a token."""
    config = machine.config(service)
    try:
        validate(tomllib.loads(str(text)), model, config)
    except InputError as error:
        cause = str(error).replace(f"{config}: ", "")
        raise InputError(f"nothing was written: {cause}") from None
    make_folder(config.parent)
    if config.exists():
        print(f"The old config is kept as {back_up(config)}.")
    replace_file(config, str(text).encode(), CONFIG_MODE)
    protect_page(config, machine.credentials(service))


def config_to_install(machine: Machine, service: Service) -> Path:
    """Raises `InputError` if the service could not be installed."""
    config = machine.config(service)
    _require_writable(config.parent)
    if not config.exists():
        raise InputError(f"does not exist; `{service.name} init` writes it", config)
    machine.require_visible(program_of(service))
    return config


def install_and_start(machine: Machine, service: Service, *needs: str) -> None:
    """`needs` are other units, which are restarted first."""
    token = protect_page(machine.config(service), machine.credentials(service))
    machine.install(service)
    if machine.tell_systemd("daemon-reload"):
        for unit in (*needs, service.name):
            machine.tell_systemd("restart", unit)
        print(f"{service.name} is running, and starts at every boot.")
    else:
        print(f"{service.name} is installed in {machine.root}. Nothing was started.")
    if token:
        print(f"To log in to its page, use the token in {token}.")


def _require_writable(folder: Path) -> None:
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise InputError("is not a folder", nearest)
    if not os.access(nearest, os.W_OK):
        raise InputError("cannot be written; run this with sudo, or try it with --root", nearest)
