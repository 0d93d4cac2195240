"""The part of `check` that reads the devices, or that asks a running daemon for its readings."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping

from adapters.cli.checklist import Checklist, Note
from adapters.modbus.device import Device, DeviceError
from adapters.modbus.hints import hint_for
from adapters.modbus.identify import is_believable
from edge_mgo.assets.plant import BREAKER, TIE
from edge_mgo.config import SiteConfig
from edge_mgo.control.settings import Control
from edge_mgo.control.timing import Timing
from edge_mgo.runtime.commissioning.readings import MeterSurvey, rating_notes
from edge_mgo.runtime.commissioning.remedies import Wiring
from edge_mgo.runtime.commissioning.running import RunningDaemon
from tieline_core.reading import Reading

LONGEST_POLL_S = 1.0
SURVEY_TIMES_SKEW = 3

Readings = dict[str, Reading]


def timing_of(control: Control) -> Timing:
    """The controller's allowances for meters and devices, at a pace of a poll a second or more."""
    return Timing.of(min(control.cycle_s, LONGEST_POLL_S), control.lag_s, control.response_s)


def wirings_of(devices: Mapping[str, Device]) -> dict[str, Wiring]:
    return {n: Wiring(each.spec.settings.scale, each.reversing_keys) for n, each in devices.items()}


async def check_devices(
    config: SiteConfig,
    devices: Mapping[str, Device],
    names: list[str],
    checks: Checklist,
    *,
    is_alone: bool,
) -> float | None:
    """Read those in `names`. Returns the tie flow, unless it is in doubt.

    Other units and profiles are tried for a device that fails only if no daemon may be using it.
    """
    readings: Readings = {}
    for name, answer in (await _read(devices, names)).items():
        if isinstance(answer, DeviceError):
            hint = await _hint(devices[name], devices) if is_alone else None
            checks.fail(f"{name}: {answer}" + f". Hint: {hint}" * bool(hint))
            continue
        role = devices[name].spec.role
        looks_wrong = is_alone and role and not is_believable(answer, role)
        if looks_wrong and (hint := await _hint(devices[name], devices)):
            checks.warn(f"{name}: its reading looks wrong: {hint}")
        if _check_reading(config, name, answer, checks):
            readings[name] = answer
            _check_states(config, name, answer, checks)
            _check_control(config, name, devices[name], checks)
    checks.add(rating_notes(config.plant, readings))

    async def read_again() -> Readings:
        answers = await _read(devices, list(readings))
        return {name: each for name, each in answers.items() if isinstance(each, Reading)}

    notes = await _survey(config, devices, readings, read_again)
    checks.add(notes)
    return readings[TIE].power_kw if TIE in readings and not _any_failed(notes) else None


async def check_through_daemon(
    config: SiteConfig, devices: Mapping[str, Device], daemon: RunningDaemon, checks: Checklist
) -> None:
    """No device is contacted: many take only one client, and would drop the daemon's."""
    checks.passed("the daemon is running, so these readings are its own")
    readings, troubles = daemon.readings, daemon.alarms("device")
    for name, device in devices.items():
        if name not in readings:
            checks.fail(troubles.get(name, f"{name}: has not answered the daemon yet"))
        elif name != BREAKER and _check_reading(config, name, readings[name], checks):
            _check_control(config, name, device, checks)
            if name in troubles:
                (checks.fail if name in daemon.misreading else checks.warn)(troubles[name])
    checks.add(Note("failed", words) for words in daemon.alarms("config").values())

    async def ask_again() -> Readings:
        again = await asyncio.to_thread(RunningDaemon.on, daemon.folder)
        return again.readings if again else {}

    checks.add(await _survey(config, devices, readings, ask_again))


async def _read(
    devices: Mapping[str, Device], names: list[str]
) -> dict[str, Reading | DeviceError]:
    async def read(device: Device) -> Reading | DeviceError:
        try:
            return await device.read()
        except DeviceError as error:
            return error

    answers = await asyncio.gather(*(read(devices[name]) for name in names))
    return dict(zip(names, answers, strict=True))


async def _hint(device: Device, devices: Mapping[str, Device]) -> str | None:
    connection = device.unit.connection
    taken = [each.unit.id for each in devices.values() if each.unit.connection is connection]
    return await hint_for(device, taken)


async def _survey(
    config: SiteConfig,
    devices: Mapping[str, Device],
    first: Readings,
    poll: Callable[[], Awaitable[Readings]],
) -> list[Note]:
    """Meters that add up pass at once. Any others are given the time that a late one needs."""
    timing = timing_of(config.control)
    survey, began_s = MeterSurvey(config.plant, timing, wirings_of(devices)), time.monotonic()
    readings, age_s = first, 0.0
    survey.observe(readings, age_s)
    while not survey.is_settled and age_s < SURVEY_TIMES_SKEW * timing.skew_s:
        await asyncio.sleep(timing.cycle_s)
        readings, age_s = readings | await poll(), time.monotonic() - began_s
        survey.observe(readings, age_s)
    return list(survey.notes())


def _any_failed(notes: list[Note]) -> bool:
    return any(note.level == "failed" for note in notes)


def _check_reading(config: SiteConfig, name: str, reading: Reading, checks: Checklist) -> bool:
    """Whether it has the values that its role needs."""
    if name == BREAKER:
        state = {True: "closed", False: "open", None: None}[reading.breaker_closed]
        checks.outcome(f"{name}: {state}", None if state else f"{name}: reports no state")
        return state is not None
    is_battery = any(unit.name == name for unit in config.batteries)
    if reading.power_kw is None or (is_battery and reading.soc is None):
        checks.fail(f"{name}: reports no {'power' if reading.power_kw is None else 'charge'}")
        return False
    charge = (
        f", {100 * reading.soc:.0f} % charged" if is_battery and reading.soc is not None else ""
    )
    checks.passed(f"{name}: {reading.power_kw:z.1f} kW{charge}")
    return True


def _check_states(config: SiteConfig, name: str, reading: Reading, checks: Checklist) -> None:
    if name == TIE and reading.import_kwh is None:
        checks.warn(f"{name}: has no energy counters, so an outage leaves a gap in the bills")
    if name == TIE and reading.breaker_closed is None and BREAKER not in config.devices:
        checks.warn(f"{name}: reports no breaker state, so islanding will go unnoticed")
    if any(unit.name == name for unit in config.stoppable):
        if reading.engine is None:
            checks.fail(f"{name}: reports no engine state, so it cannot be started or stopped")
        elif reading.in_auto is False:
            checks.warn(f"{name}: is not in auto, so it will ignore requests to start or stop")


def _check_control(config: SiteConfig, name: str, device: Device, checks: Checklist) -> None:
    """Nothing is known of a SunSpec device's controls until it has been read."""
    unit = next((unit for unit in config.stoppable if unit.name == name), None)
    if unit and device.steerable is False:
        kw = unit.running_kw[1]
        checks.passed(f"{name}: takes no setpoint, so it is planned as off or on at {kw:g} kW")
    elif name in config.steered and device.steerable is False:
        checks.warn(f"{name}: takes no setpoint; it is monitored, and plans will not count on it")
    elif name in config.steered and device.reverts is False:
        checks.warn(f"{name}: has no revert timer; if the daemon dies, its last setpoint stays")
