"""Composes a site's config from its bundle, its devices and the installer's answers."""

from collections.abc import Sequence
from typing import Any

from adapters.cli.config_text import ConfigText
from adapters.cli.questions import Questions, number_of, text_of
from adapters.cli.setup_steps import ask_currency, ask_horizon, ask_prices, describe_page
from adapters.mqtt.bundle import Enrolment
from edge_mgo.commands.setup.members import INFERRED, Member
from edge_mgo.commands.setup.plant import KINDS, describe_asset
from edge_mgo.planning.inputs import LIMIT_KEYS
from tieline_core.errors import InputError
from tieline_core.settings import Name, NonNegative

_NOTES = {
    "tie_limit_kw": "the most that may flow through the tie, either way",
    "observe_only": "it plans and logs, but neither writes nor trades",
}


def compose(
    enrolment: Enrolment | None,
    likely_name: str | None,
    members: Sequence[Member],
    questions: Questions,
) -> ConfigText:
    """`likely_name` is for a bundle that does not hold the site's name."""
    text = ConfigText(
        "A site. docs/configuration.md lists every key.",
        "After a change, run `edge-mgo check` on this file, and then `edge-mgo install`.",
    )
    question = "The site's name" + (", exactly as it was enrolled" if enrolment else "")
    if enrolment and enrolment.name:
        name = _agreed({"name": enrolment.name}, questions)
    else:
        name = {"name": questions.ask("name", question, text_of(Name), likely_name)}
    if enrolment and enrolment.horizon:
        horizon = _agreed(enrolment.horizon, questions)
    else:
        horizon = ask_horizon(questions, "The control room's" if enrolment else "The site's")
    tie_kw = _tie_limit_kw(enrolment.roster_limit_kw if enrolment else None, questions)
    text.table()
    text.keys(name | {"tie_limit_kw": tie_kw} | questions.given_among(LIMIT_KEYS), _NOTES)
    text.table("control", comment="Run `edge-mgo commission` before you set this to false.")
    text.keys({"observe_only": True}, _NOTES)
    text.table("horizon", comment="The same as the control room's." if enrolment else "")
    text.keys(horizon)

    text.table("load", comment="The site learns to forecast its load and renewables by itself.")
    for member in members:
        if member.role in KINDS:
            describe_asset(text, member, questions)
    for member in members:
        text.table("devices", member.name, comment=member.product)
        text.keys(member.table, {"profile": INFERRED} if member.found.is_inferred else {})

    if market := _market(enrolment, questions):
        unless = ", when the control room has sent none" if enrolment else " (docs/series.md)"
        text.table("market", comment=f"The prices to plan with{unless}.")
        text.keys(market)
    if enrolment:
        text.table("broker", comment="From the enrolment bundle.")
        text.keys(enrolment.broker)
    describe_page(text, "The owner's page, on port 8461.")
    return text


def _tie_limit_kw(roster_kw: float | None, questions: Questions) -> float | None:
    def parse(text: str) -> float:
        limit_kw = number_of(NonNegative)(text)
        if roster_kw is not None and limit_kw > roster_kw:
            raise ValueError(
                f"the control room enrolled it with {offered} kW, and refuses bids beyond that"
            )
        return limit_kw

    offered = None if roster_kw is None else f"{roster_kw:.15g}"
    return questions.ask("tie_limit_kw", "The tie's limit in kW", parse, offered)


def _agreed(enrolled: dict[str, Any], questions: Questions) -> dict[str, Any]:
    """The bundle's values. An answer may repeat one, but not contradict it."""
    for key, value in enrolled.items():
        if questions.given(key, str) not in (None, str(value)):
            raise InputError(f"the control room enrolled it with {value}", field=f"--set {key}")
    return enrolled


def _market(enrolment: Enrolment | None, questions: Questions) -> dict[str, Any]:
    enrolled = (enrolment and enrolment.market) or {}
    if "buy_per_mwh" in enrolled:
        return enrolled | questions.given_among(["currency", "buy_per_mwh", "sell_per_mwh"])
    if not (prices := ask_prices(questions, optional=enrolment is not None)):
        questions.given("currency", str)
        return {}
    known = questions.given("currency", str) or enrolled.get("currency")
    return {"currency": known or ask_currency(questions)} | prices
