"""`edge-mgo check`: the config, its inputs, the devices, and then the control room."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from adapters import mqtt
from adapters.cli.alarm_command import check_notify
from adapters.cli.checklist import Checklist, check_page_token
from adapters.modbus.device import Device, open_devices
from edge_mgo.assets.plant import TIE
from edge_mgo.config import SiteConfig
from edge_mgo.runtime.commissioning import control_room
from edge_mgo.runtime.commissioning.asking import Listener, listening
from edge_mgo.runtime.commissioning.devices import check_devices, check_through_daemon
from edge_mgo.runtime.commissioning.inputs import check_inputs, check_lists
from edge_mgo.runtime.commissioning.running import RunningDaemon, can_share
from edge_mgo.runtime.devices import check_starters
from tieline_core.errors import DeliveryError
from tieline_core.messages import Invite


async def check_site(config: SiteConfig, file: Path, folder: Path, *, offline: bool) -> None:
    """Raises `InputError` for a wrong config, and `DeliveryError` if any check fails."""
    checks, invite = Checklist(), None
    check_lists(config)
    check_page_token(config.page)
    specs = config.device_specs()
    # With no rating, the tie's reading is judged beside the others, however large it is.
    specs[TIE] = replace(specs[TIE], rated_kw=None)
    async with open_devices(specs) as devices:
        check_starters(config, devices)
        checks.passed(f"the config of {config.name} is valid")
        for remark in filter(None, (unit.remark for unit in config.generators)):
            checks.warn(remark)
        terms = check_inputs(config, checks)
        tie_kw = None if offline else await _check_plant(config, file, folder, devices, checks)
    await check_notify(config.notify, checks)
    if not offline:
        invite = await _check_broker(config, folder, tie_kw, checks)
    if invite is None:
        checks.add(control_room.zone_notes(config.horizon, datetime.now(UTC).astimezone()))
    else:
        checks.add(control_room.grid_notes(config.horizon, invite))
        checks.add(control_room.price_notes(terms, invite.terms) if terms else [])
    checks.finish()


async def _check_plant(
    config: SiteConfig, file: Path, folder: Path, devices: Mapping[str, Device], checks: Checklist
) -> float | None:
    try:
        daemon = RunningDaemon.on(folder)
    except DeliveryError as error:
        checks.warn(f"cannot tell whether the daemon is running: {error}")
    else:
        if daemon is None:
            return await check_devices(config, devices, list(devices), checks, is_alone=True)
        if daemon.started_after_last_edit_of(file):
            await check_through_daemon(config, devices, daemon, checks)
            return None
        checks.warn("the daemon is running with an earlier config; restart it to use this one")
    shared = [name for name, settings in config.devices.items() if can_share(settings)]
    for name in sorted(devices.keys() - shared):
        checks.warn(f"{name}: is not read, since a daemon may be using its RTU bus")
    return await check_devices(config, devices, shared, checks, is_alone=False)


async def _check_broker(
    config: SiteConfig, folder: Path, tie_kw: float | None, checks: Checklist
) -> Invite | None:
    """Returns an invitation or award from the control room, if one can be had."""
    if (broker := config.broker) is None:
        checks.warn("there is no [broker], so the site will always plan alone")
        return None
    problem = await mqtt.check(broker, config.name)
    checks.outcome(f"the broker at {broker.address} accepts us", problem)
    # A simulation has a clock of its own, which a heartbeat from here would contradict.
    if problem or config.simulation:
        return None
    try:
        async with listening(broker, config.name) as listener:
            expected = await _hear_control_room(config, folder, listener, tie_kw, checks)
    except DeliveryError as error:
        checks.fail(str(error))
        return None
    traffic = listener.traffic
    checks.add([control_room.prefix_note(traffic, expects_heartbeat=expected)])
    checks.add(control_room.clock_notes(traffic.clock_ahead))
    return traffic.invite


async def _hear_control_room(
    config: SiteConfig, folder: Path, listener: Listener, tie_kw: float | None, checks: Checklist
) -> bool:
    """Returns whether a heartbeat of this site, the daemon's or our own, must have been heard."""
    waited_enough = await listener.await_heartbeat(config.control.cycle_s)
    traffic, now = listener.traffic, datetime.now(UTC)
    try:
        daemon = RunningDaemon.on(folder)
    except DeliveryError:
        return False
    if daemon:
        traffic.add_held(daemon.latest_award(), now)
        return waited_enough and daemon.is_connected and not traffic.heartbeats
    if traffic.prefix in traffic.heartbeats:
        checks.warn(
            f"another controller calls itself {config.name!r}; if it is another site's, change name"
        )
    await listener.ask(config.horizon.day_at(now).label, tie_kw)
    return True
