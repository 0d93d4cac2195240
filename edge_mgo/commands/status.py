"""`edge-mgo status`: devices, plan, market and alarms, from the running daemon."""

import argparse
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

from adapters.cli.console import Commands, aligned
from adapters.cli.daemon_commands import add_status_command, print_status

if TYPE_CHECKING:
    from edge_mgo.status import DayStatus, SiteStatus


def add_to(commands: Commands) -> None:
    add_status_command(commands, "show devices, plan, market and alarms", _run)


def _run(arguments: argparse.Namespace) -> None:
    from edge_mgo.config import load_site
    from edge_mgo.status import SiteStatus

    config, folder = load_site(arguments.config)
    daemon = f"the daemon of {config.name}"
    print_status(daemon, folder, SiteStatus, _in_words, as_json=arguments.json)


def _in_words(status: "SiteStatus") -> str:
    from tieline_core.alarms import in_words

    def number(value: float | None, scale: float = 1.0) -> str:
        return "" if value is None else f"{scale * value:z.1f}"

    zone = ZoneInfo(status.timezone)
    rows = [("device", "state", "kW", "setpoint kW", "charge %", "age s")]
    rows += [
        (
            name,
            f"{d.state}, {d.engine}" if d.engine not in (None, "off") else d.state,
            number(d.power_kw),
            number(d.setpoint_kw),
            number(d.soc, 100),
            number(d.age_s),
        )
        for name, d in status.devices.items()
    ]
    heading = (
        f"{status.name} at {status.at.astimezone(zone):%Y-%m-%d %H:%M:%S %Z}\n"
        f"Control: {status.mode}{' (observing only)' * status.observe_only}\n"
        f"Broker: {status.broker}"
    )
    if rolling := status.rolling:
        how = "in a clearing" if rolling.cleared else "alone"
        heading += f"\nRolling plan: made {how} at {rolling.made.astimezone(zone):%H:%M}"
        if rolling.price_per_mwh is not None:
            heading += f"; balancing price {rolling.price_per_mwh:z,.2f} per MWh"
    if price := status.price:
        both = f"buys at {price.buy_per_mwh:z,.2f} and sells at {price.sell_per_mwh:z,.2f}"
        heading += f"\nPrice: {both} per MWh"
    if status.learning:
        heading += f"\nLearning {', '.join(status.learning)}: no bids until a day is measured"
    if status.last_refusal:
        heading += f"\nDropped {status.refused_messages} message(s); last: {status.last_refusal}"
    days = "\n".join(_day(day, zone) for day in status.days)
    whys = [f"{name}: {device.why}" for name, device in status.devices.items() if device.why]
    whys += [f"Override {o.number}: {o.words(status.timezone)}" for o in status.overrides]
    parts = heading, aligned(rows), "\n".join(whys), days, in_words(status.alarms, status.timezone)
    return "\n\n".join(filter(None, parts))


def _day(day: "DayStatus", zone: ZoneInfo) -> str:
    plan = "no plan"
    if day.planned_at and day.cost:
        cost = f"expected cost {day.cost.expected:,.2f} {day.currency}"
        if day.learning:
            cost = f"before it could forecast {', '.join(day.learning)}"
        plan = f"planned {day.planned_at.astimezone(zone):%m-%d %H:%M}, {cost}"
    return f"{day.market}  award: {day.award}; {plan}".rstrip()
