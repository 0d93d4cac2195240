"""How a site is doing: its alarms, and the status that the command, page and metrics show."""

from collections.abc import Iterator, Mapping
from datetime import datetime

from pydantic import Field

from adapters.host.monitor import Metric
from adapters.host.service import Addresses
from edge_mgo.assets.override import Override
from edge_mgo.assets.plant import LOAD
from edge_mgo.control.controller import Controller
from edge_mgo.control.reasons import Reasons
from edge_mgo.market.price import Price, price_now
from edge_mgo.planning.inputs import NO_PRICES
from edge_mgo.site import Site
from tieline_core.alarms import Alarm
from tieline_core.market import Cost
from tieline_core.messages import INTENDED_REASONS
from tieline_core.metering import DOUBTS
from tieline_core.settings import Table
from tieline_core.timekeeping import Now

UNBALANCED = 0.01
"""Of the tie limit, or of 100 kW if that is more."""

_DOUBTS_WITH_NO_OTHER_ALARM = ("counters", "reset", "still", "limit")
_UNFIT = {
    "tripped": "has tripped; running without it",
    "ignoring": "does not follow its setpoint; running without it",
}


class DeviceStatus(Table):
    state: str
    power_kw: float | None
    soc: float | None
    setpoint_kw: float | None
    age_s: float | None
    engine: str | None = None
    """Where a generator that can stop is in its sequence."""
    role: str = ""
    why: str | None = None
    """For an asset, why it does what it does."""


class DayStatus(Table):
    market: str
    award: str
    """In words: what the site has from the market for this day."""
    run: int
    planned_at: datetime | None
    cost: Cost | None
    """Of the plan in force, from where it starts."""
    currency: str
    shortfalls: list[str]
    learning: list[str] = Field(default_factory=list)
    """What that plan had no forecast of. Its cost is then only a guess."""


class RollingStatus(Table):
    made: datetime
    cleared: bool
    """Whether the plan comes from a clearing, or was made alone at the grid's prices."""
    price_per_mwh: float | None
    """The balancing price that the site is answering."""


class SiteStatus(Table):
    name: str
    at: datetime
    timezone: str
    mode: str
    observe_only: bool
    broker: str
    level: float | None
    devices: dict[str, DeviceStatus]
    days: list[DayStatus]
    alarms: list[Alarm]
    addresses: Addresses
    refused_messages: int
    last_refusal: str | None
    rolling: RollingStatus | None = None
    """`None` unless the site follows a rolling plan."""
    price: Price | None = None
    overrides: list[Override] = Field(default_factory=list)
    learning: list[str] = Field(default_factory=list)
    """What the site cannot forecast yet. Until it can, it does not bid."""


def conditions(site: Site, now: Now, write_errors: Mapping[str, str]) -> dict[str, str | None]:
    """Each alarm's key, with its text if it is raised.

    An alarm is something that a person must mend. A forecast that turns out wrong is not.
    """
    controller, decision = site.controller, site.controller.decision
    found = {"clock": now.doubt, "planner": site.layers.problem}
    if site.has_twin(now):
        found["twin"] = (
            f"another controller calls itself {site.config.name!r} (a cloned SD card?); "
            "neither will trade until one is renamed or switched off"
        )
    for name in controller.polls:
        trouble = _device_trouble(controller, name, write_errors.get(name))
        if name in controller.readings:
            trouble = controller.gensets.trouble(name, now.wall) or trouble
        is_out = name in controller.supervisor.out
        found[f"device:{name}"] = f"{name} {trouble}" if trouble and not is_out else None
    found |= {
        f"config:{key}": words for key, words in controller.supervisor.ratings.mistakes.items()
    }
    if site.meter_doubt in _DOUBTS_WITH_NO_OTHER_ALARM:
        found["meter"] = f"the day's bill is provisional, because {DOUBTS[site.meter_doubt]}"
    if kw := controller.measurement.uncorrected.kw:
        found["overload"] = (
            f"{controller.supervisor.slack}, which forms the grid, is {abs(kw):.0f} kW "
            f"{'above' if kw > 0 else 'below'} its range"
            if controller.supervisor.slack
            else f"the tie {'imports' if kw > 0 else 'exports'} {abs(kw):.0f} kW beyond its limit"
        )
    if controller.state.islanded and not site.config.is_always_an_island:
        found["island"] = "the tie breaker is open; balancing locally with no trade"
    if decision and abs(kw := decision.unbalanced_kw) > UNBALANCED * max(
        site.config.tie_limit_kw, 100
    ):
        found["balance"] = f"{abs(kw):.0f} kW of {'demand' if kw > 0 else 'surplus'} has no cover"
    return found | _market_conditions(site, now)


def _device_trouble(controller: Controller, name: str, write_error: str | None) -> str | None:
    polled, asset = controller.polls[name], controller.supervisor.assets.get(name)
    measurement = controller.measurement
    at_rest = "; the plant is at safe setpoints" * (name == measurement.closing)
    if name not in controller.readings:
        cause = polled.error or controller.screen.rejections.get(name)
        heard_of = polled.reading or polled.error
        return f"gives no reading: {cause or 'it is late'}{at_rest}" if heard_of else None
    if finding := controller.findings.get(name):
        if at_rest and controller.load_meter_may_be_at_fault:
            at_rest = f". Or the load meter is wrong, or sees only part of the load{at_rest}"
        elif name == LOAD:
            at_rest = ". Or it sees only part of the load, or an asset's meter is wrong"
        left_out = "; running without it" * (name in controller.supervisor.idle and not at_rest)
        return finding.words() + at_rest + left_out
    if write_error:
        return f"refuses its setpoint: {write_error}"
    if asset and asset.health.state == "ok" and (limits := asset.derating.words()):
        return (
            f"{limits}, less than it is asked for; check the device, and its ratings in the config"
        )
    return _UNFIT.get(_state(controller, name))


def _state(controller: Controller, name: str) -> str:
    if name in controller.supervisor.out:
        return "out"
    if name in controller.readings and name in controller.findings:
        return "misreading"
    if name in controller.supervisor.assets:
        return controller.supervisor.assets[name].health.state
    return "ok" if name in controller.readings else "silent"


def _market_conditions(site: Site, now: Now) -> dict[str, str | None]:
    found: dict[str, str | None] = {}
    today, declined = (
        site.config.horizon.day_at(now.wall).label,
        site.layers.day_ahead.bidder.declined,
    )
    followed = site.layers.followed(now.wall)
    usual = site.config.broker and NO_PRICES  # A new member learns them from its first market.
    for market, schedule in (
        site.schedules.by_day | ({today: followed} if followed else {})
    ).items():
        if market >= today:
            ahead = [s for s in schedule.plan.shortfalls if s.is_overload and s.end > now.wall]
            found[f"shortfall:{market}"] = "; ".join(s.words(schedule.plan.grid) for s in ahead[:3])
            found[f"data:{market}"] = "; ".join(w for w in schedule.warnings if w != usual)
    for market, held in site.schedules.held.items():
        if market >= today and held.refusal:
            found[f"award:{market}"] = f"refused the award for {market}: {held.refusal}"
    if declined and declined[0] >= today and declined[1] not in INTENDED_REASONS:
        found["market"] = f"stayed out of the market for {declined[0]}: {declined[1]}"
    return found


def status_of(
    site: Site, now: Now, broker: str, alarms: list[Alarm], addresses: Addresses
) -> SiteStatus:
    controller, decision, calendar = site.controller, site.controller.decision, site.config.horizon
    setpoints = controller.state.setpoints or (decision.setpoints if decision else {})
    followed, price = site.layers.followed(now.wall), price_now(site.layers, now)
    plan, prices = (
        followed.plan if followed else None,
        (price.buy_per_mwh, price.sell_per_mwh) if price else None,
    )
    reasons = Reasons(controller, plan, now.wall, prices, site.config.control.observe_only)
    devices, roles = {}, site.config.roles()
    assets = {asset.name: asset for asset in site.config.assets}
    for name, polled in controller.polls.items():
        reading = controller.readings.get(name)
        devices[name] = DeviceStatus(
            state=_state(controller, name),
            power_kw=reading.power_kw if reading else None,
            soc=reading.soc if reading else None,
            setpoint_kw=setpoints.get(name),
            age_s=now.monotonic_s - polled.asked_s if polled.reading else None,
            engine=genset.state.phase if (genset := controller.gensets.sets.get(name)) else None,
            role=roles[name][0],
            why=reasons.of(assets[name]) if name in assets else None,
        )
    today = calendar.day_at(now.wall)
    return SiteStatus(
        name=site.config.name,
        at=now.wall,
        timezone=calendar.timezone,
        mode=decision.mode if decision else "waiting to start",
        observe_only=site.config.control.observe_only,
        broker=broker,
        level=decision.level if decision else None,
        devices=devices,
        days=[_day(site, day.label) for day in (today, calendar.day_after(today))],
        alarms=alarms,
        addresses=addresses,
        refused_messages=site.refused,
        last_refusal=site.last_refusal,
        rolling=_rolling(site, now),
        price=price,
        overrides=controller.overrides.standing,
        learning=plan.unknown if plan else [],
    )


def _rolling(site: Site, now: Now) -> RollingStatus | None:
    if (schedule := site.layers.followed_rolling(now.wall)) is None:
        return None
    pricing = site.layers.pricing(now)
    return RollingStatus(
        made=schedule.made,
        cleared=site.layers.rolling.cleared,
        price_per_mwh=pricing.price_per_mwh if pricing else None,
    )


def _day(site: Site, market: str) -> DayStatus:
    held, schedule = site.schedules.held.get(market), site.schedules.by_day.get(market)
    session = site.layers.day_ahead.bidder.session
    if session and session.invite.market == market:
        award = f"bidding, round {max(session.answered, default=0)}"
    elif held is None or held.award.trade_kw is None:
        award = f"refused: {held.refusal}" if held and held.refusal else "none"
    else:
        award = "cleared" if held.award.converged else "cleared early"
    plan = schedule.plan if schedule else None
    return DayStatus(
        market=market,
        award=award,
        run=held.award.run if held else 0,
        planned_at=schedule.made if schedule else None,
        cost=plan.cost(site.config.plant) if plan else None,
        currency=plan.terms.currency if plan else "",
        shortfalls=[each.words(plan.grid) for each in plan.shortfalls] if plan else [],
        learning=plan.unknown if plan else [],
    )


def metrics_of(status: SiteStatus) -> Iterator[Metric]:
    yield Metric("tieline_alarms", "Active alarms.", len(status.alarms))
    yield Metric("tieline_broker_connected", "1 if connected.", status.broker == "connected")
    yield Metric("tieline_mode", "The controller's mode.", 1, {"mode": status.mode})
    yield Metric(
        "tieline_refused_messages", "Messages dropped.", status.refused_messages, counter=True
    )
    for name, device in status.devices.items():
        labels, usable = {"device": name}, device.state in ("ok", "monitored", "stopped")
        yield Metric("tieline_device_up", "1 if the device is usable.", usable, labels)
        for quantity in ("power_kw", "soc", "setpoint_kw"):
            if (value := getattr(device, quantity)) is not None:
                yield Metric(
                    f"tieline_device_{quantity}", f"The device's {quantity}.", value, labels
                )
