"""`pso-coordinator init`: asks for the market's terms, and writes the control room's config."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from adapters.cli.console import Commands
from adapters.cli.setup_commands import add_init_command, machine_of
from adapters.host.install import COORDINATOR
from tieline_core.errors import InputError
from tieline_core.topics import DEFAULT_PREFIX

if TYPE_CHECKING:
    from adapters.cli.config_text import ConfigText
    from adapters.cli.questions import Questions

_MARKET_NOTES = {
    "settlement": "a contract between the members (docs/bills.md)",
    "fee_per_mwh": "the operator's fee on shared energy",
}


def add_to(commands: Commands) -> None:
    add_init_command(commands, "write /etc/tieline/coordinator.toml", _run)


def _run(arguments: argparse.Namespace) -> None:
    from adapters.cli.questions import Questions
    from adapters.cli.setup_steps import claim_config, write_config
    from pso_coordinator.config import CoordinatorConfig

    machine = machine_of(arguments)
    config = machine.config(COORDINATOR)
    with Questions(arguments.set, interactive=not arguments.no_questions) as questions:
        claim_config(config, questions, force=arguments.force)
        text = _compose(questions, *_enrolment_in(config))
        questions.finish()
        write_config(machine, COORDINATOR, text, CoordinatorConfig)
    print(f"Wrote {config}. Its comments show how to follow a tariff or the spot market.")
    print("Next, run: pso-coordinator install --host NAME")


def _enrolment_in(config: Path) -> tuple[list[str], dict[str, Any]]:
    """The roster and `[broker]` of a config that is being replaced. Enrolled sites rely on them."""
    from pso_coordinator.enrolment.roster import Roster

    if config.exists():
        try:
            old = Roster(config)
        except InputError as error:
            print(f"warning: the roster is not carried over from {error}")
        else:
            return old.sites, old.broker
    return [], {}


def _compose(questions: "Questions", sites: list[str], broker: dict[str, Any]) -> "ConfigText":
    from adapters.cli.config_text import ConfigText
    from adapters.cli.questions import number_of, one_of
    from adapters.cli.setup_steps import ask_currency, ask_horizon, ask_prices, describe_page
    from tieline_core.market import SettlementName
    from tieline_core.rules import MarketRules
    from tieline_core.settings import NonNegative

    text = ConfigText(
        "The control room. docs/configuration.md lists every key.",
        "After a change, run `pso-coordinator install` again.",
    )
    text.table(comment="The roster, which `pso-coordinator enrol` and `remove` keep up to date.")
    text.keys({"sites": sites})
    text.table("horizon", comment="Each site gets this table in its bundle, and must keep to it.")
    text.keys(ask_horizon(questions, "The market's"))

    market = {"currency": ask_currency(questions), **ask_prices(questions)}
    market["fee_per_mwh"] = questions.ask(
        "fee_per_mwh", "The operator's fee per MWh shared", number_of(NonNegative), "0"
    )
    market["settlement"] = questions.ask(
        "settlement",
        "Bill the members on their meters (metered), or on the day-ahead award (awarded)",
        one_of(get_args(SettlementName)),
        "metered",
    )
    text.table("market")
    others = [key for key in MarketRules.model_fields if key not in market]
    text.keys(market | questions.given_among(others), _MARKET_NOTES)
    text.comment(
        "A price may also follow the clock, or spot prices in a folder or feed (docs/series.md):",
        'buy_per_mwh = { periods = [{ hours = "07:00-22:00", per_mwh = 260 }, { per_mwh = 190 }] }',
        'buy_per_mwh = { spot = "/srv/tieline/prices", surcharge_per_mwh = 120 }',
        "The shared connection may have limits and a peak charge (docs/shared-connection.md):",
        "import_limit_kw = 900",
        "peak_per_kw = 9",
    )
    text.table("broker", comment="`pso-coordinator install` fills in the login.")
    prefix = {"topic_prefix": DEFAULT_PREFIX}
    text.keys(prefix | broker | questions.given_among(prefix))
    describe_page(text, "The control room's page, on port 8460.")
    return text
