"""How the control room is doing: alarms, and the status that the command, page and metrics show."""

from collections.abc import Iterator
from datetime import datetime
from typing import Literal

from adapters.host.monitor import Metric
from adapters.host.service import Addresses
from pso_coordinator.connection_status import (
    ConnectionStatus,
    connection_conditions,
    connection_status,
)
from pso_coordinator.coordinator import Coordinator
from pso_coordinator.market.clearing import Progress
from pso_coordinator.market.result import MarketResult
from tieline_core.alarms import Alarm
from tieline_core.messages import CLOCK_TOLERANCE
from tieline_core.settings import Table
from tieline_core.timegrid import TimeGrid
from tieline_core.timekeeping import Now

MarketState = Literal["not open", "joining", "bidding", "cleared", "stopped early", "no trade"]


class MemberStatus(Table):
    up: bool
    heard_at: datetime | None
    tie_kw: float | None
    level: float | None
    alarms: int
    """The number of the site's alarms. Their texts do not leave the site."""
    refused_messages: int


class MarketStatus(Table):
    market: str
    state: MarketState
    opens_at: datetime
    rounds: list[Progress]
    waiting_for: list[str]
    acknowledged: list[str]


class BalancingStatus(Table):
    price_per_mwh: float | None
    """`None` while no site answers prices."""
    cleared_at: datetime | None
    rounds: int
    sites: list[str]
    """These three are of the latest clearing."""


class CoordinatorStatus(Table):
    at: datetime
    timezone: str
    broker: str
    sites: dict[str, MemberStatus]
    markets: list[MarketStatus]
    alarms: list[Alarm]
    addresses: Addresses
    balancing: BalancingStatus | None = None
    """`None` unless today is billed on the meter."""
    connection: ConnectionStatus | None = None
    """`None` unless the shared connection has a limit or a peak charge."""


def state_of(result: MarketResult | None) -> MarketState:
    if result is None:
        return "not open"
    return "cleared" if result.converged else "stopped early" if result.traded else "no trade"


def conditions(
    coordinator: Coordinator, now: Now, *, listened_long_enough: bool
) -> dict[str, str | None]:
    """The key of each alarm, with its text if it is raised and `None` if it is not."""
    found = {"clock": now.doubt}
    for site, member in coordinator.members.items():
        if listened_long_enough and not member.is_up(now):
            found[f"site:{site}"] = f"{site} is silent"
        if member.has_twin(now):
            found[f"twin:{site}"] = f"two controllers call themselves {site!r} (a cloned SD card?)"
        if refusal := member.recent_refusal(now):
            found[f"messages:{site}"] = f"dropped a message from {site}: {refusal}"
        heard = member.presence and member.heard_at
        if heard and member.presence and abs(member.presence.sent - heard) > CLOCK_TOLERANCE:
            found[f"clock:{site}"] = f"{site}'s clock differs from the control room's"
    for site, reason in coordinator.reclearing.barred(now).items():
        found[f"clearing:{site}"] = f"{site} is left out of the clearings for a while: {reason}"
    for horizon in coordinator.current_horizons(now.wall):
        if result := coordinator.result(horizon):
            found |= _result_conditions(coordinator, result, now)
        if coordinator.failure and coordinator.failure[0] == horizon.label:
            found[f"market:{horizon.label}"] = (
                f"the last run for {horizon.label} ended with no trade: {coordinator.failure[1]}"
            )
    return found | _billing_conditions(coordinator, now) | connection_conditions(coordinator, now)


def _billing_conditions(coordinator: Coordinator, now: Now) -> dict[str, str | None]:
    found: dict[str, str | None] = {
        f"readings:{site}": f"{site}'s meter readings {words}"
        for site, words in coordinator.intake.troubles(now).items()
    }
    if held := coordinator.store.held_days():
        (first, reason), later = held[0], len(held) - 1
        days = f"{first} and {later} later day(s)" if later else first
        found["bills"] = f"the bills for {days} are provisional ({reason})"
    return found


def _result_conditions(
    coordinator: Coordinator, result: MarketResult, now: Now
) -> dict[str, str | None]:
    market, found = result.market, dict[str, str | None]()
    if result.fallback:
        found[f"fallback:{market}"] = f"prices for {market} were late; it uses {result.fallback}"
    if result.traded and not result.converged:
        found[f"early:{market}"] = (
            f"the market for {market} stopped early, after {len(result.rounds)} rounds; "
            f"the grid takes a mismatch of up to {result.rounds[-1].mismatch_kw:.0f} kW"
        )
    for site, part in result.sites.items():
        member = coordinator.members.get(site)
        held = member.presence.holds.get(market, 0) if member and member.presence else None
        trouble = None
        if part.lapsed:
            trouble = "did not answer its award in time, so its trade has lapsed"
        elif part.refusal:
            trouble = f"refused its award ({part.refusal})"
        elif held and held > result.run:
            trouble = "holds an award that the control room has no record of"
        elif not part.acknowledged and (result.traded or held) and coordinator.overdue(result, now):
            trouble = "has not acknowledged its award"
        elif result.traded and part.left_out and not part.is_commissioning:
            trouble = f"plans alone ({part.left_out})"
        found[f"award:{market}:{site}"] = trouble and f"{market}: {site} {trouble}"
    return found


def status_of(
    coordinator: Coordinator, now: Now, broker: str, alarms: list[Alarm], addresses: Addresses
) -> CoordinatorStatus:
    sites = {}
    for site, member in coordinator.members.items():
        live = member.presence if member.is_up(now) else None
        sites[site] = MemberStatus(
            up=live is not None,
            heard_at=member.heard_at,
            tie_kw=live.tie_kw if live else None,
            level=live.level if live else None,
            alarms=live.alarms if live else 0,
            refused_messages=member.refused,
        )
    return CoordinatorStatus(
        at=now.wall,
        timezone=coordinator.config.horizon.timezone,
        broker=broker,
        sites=sites,
        markets=[
            _market(coordinator, horizon) for horizon in coordinator.current_horizons(now.wall)
        ],
        alarms=alarms,
        addresses=addresses,
        balancing=_balancing(coordinator, now),
        connection=connection_status(coordinator, now),
    )


def _balancing(coordinator: Coordinator, now: Now) -> BalancingStatus | None:
    today = coordinator.result(coordinator.config.horizon.day_at(now.wall))
    if today is None or today.settlement != "metered":
        return None
    latest = coordinator.reclearing.latest
    return BalancingStatus(
        price_per_mwh=coordinator.signals.price_per_mwh,
        cleared_at=latest.at if latest else None,
        rounds=latest.rounds if latest else 0,
        sites=latest.sites if latest else [],
    )


def _market(coordinator: Coordinator, horizon: TimeGrid) -> MarketStatus:
    result, rounds = coordinator.result(horizon), coordinator.rounds
    state, progress, waiting = state_of(result), result.rounds if result else [], set[str]()
    if rounds and rounds.terms.grid.label == horizon.label:
        state = "bidding" if rounds.round else "joining"
        progress, waiting = rounds.progress, rounds.waiting_for
    return MarketStatus(
        market=horizon.label,
        state=state,
        opens_at=coordinator.config.opening_of(horizon),
        rounds=list(progress),
        waiting_for=sorted(waiting),
        acknowledged=[site for site, part in result.sites.items() if part.acknowledged]
        if result
        else [],
    )


def metrics_of(status: CoordinatorStatus) -> Iterator[Metric]:
    yield Metric("tieline_alarms", "Active alarms.", len(status.alarms))
    yield Metric("tieline_broker_connected", "1 if connected.", status.broker == "connected")
    if status.balancing and (price := status.balancing.price_per_mwh) is not None:
        yield Metric("tieline_balancing_price_per_mwh", "The price of the running step.", price)
    if connection := status.connection:
        yield Metric(
            "tieline_connection_peak_kw", "The month's highest import.", connection.peak_kw
        )
        if connection.flow_kw is not None:
            yield Metric("tieline_connection_kw", "The members' net import.", connection.flow_kw)
    for name, site in status.sites.items():
        labels, refused = {"site": name}, site.refused_messages
        yield Metric("tieline_site_up", "1 if the site has been heard lately.", site.up, labels)
        yield Metric("tieline_refused_messages", "Messages dropped.", refused, labels, counter=True)
        if site.tie_kw is not None:
            yield Metric("tieline_site_tie_kw", "The site's import.", site.tie_kw, labels)
    for day, market in zip(("tomorrow", "today"), reversed(status.markets), strict=False):
        labels, cleared = {"day": day}, market.state == "cleared"
        yield Metric("tieline_market_cleared", "1 once the market has cleared.", cleared, labels)
        yield Metric("tieline_market_rounds", "Rounds so far.", len(market.rounds), labels)
