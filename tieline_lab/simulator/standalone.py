"""The simulated plant by itself, on the machine's clock or on a faster one of its own."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

from adapters.console import aligned
from adapters.modbus.profile import resolve_profile
from adapters.service import until_stopped
from tieline_core.errors import InputError, located
from tieline_core.reading import Role
from tieline_lab import configs
from tieline_lab.case import Case
from tieline_lab.simulator.lockstep import Lockstep, serve_clock
from tieline_lab.simulator.weather import Weather
from tieline_lab.simulator.world import PROFILES, World

REAL_TICK_S = 0.2


def chosen_profiles(choices: Sequence[str]) -> dict[Role, str]:
    profiles = dict(PROFILES)
    for choice in choices:
        role, _, name = choice.partition("=")
        with located(field="--profile"):
            if role not in profiles or not name:
                raise InputError(f"must be ROLE=NAME, with a role from {', '.join(profiles)}")
            profiles[role] = resolve_profile(name, Path.cwd())
    return profiles


async def simulate(
    case: Case,
    weather: Weather,
    profiles: Mapping[Role, str],
    *,
    folder: Path | None,
    broker: tuple[str, int],
    speed: float | None,
    seconds: float | None,
) -> None:
    world = World(case, weather, None if speed else datetime.now(UTC))
    async with world.serving(profiles), serve_clock() as clock:
        rows = [("site", "device", "address", "profile")]
        rows += [
            (site, name, world.addresses[site][name], served.profile)
            for site, devices in world.served.items()
            for name, served in devices.items()
        ]
        print(aligned(rows), flush=True)
        if folder:
            table = {"host": broker[0], "port": broker[1], "allow_plain_text": True}
            _write(configs.documents(world, table, clock.port if speed else None), folder)
        motion = _run_fast(world, clock, speed) if speed else _run_live(world)
        await until_stopped([motion, *([asyncio.sleep(seconds)] if seconds else [])])
    print(f"The plant counted {len(world.violations)} limit violation(s).")
    for site, (at, limit, by) in world.violations:
        print(f"{site}: {limit} by {by:.3g} at {at:%Y-%m-%d %H:%M} UTC")


def _write(documents: Mapping[str, configs.Document], folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        paths = configs.write(documents, folder)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", folder) from None
    print("\nStart the daemons with:")
    for name, path in paths.items():
        print(f"  {'pso-coordinator' if name == configs.COORDINATOR else 'edge-mgo'} run {path}")
    print(flush=True)


async def _run_live(world: World) -> None:
    while True:
        await asyncio.sleep(REAL_TICK_S)
        world.advance((datetime.now(UTC) - world.now).total_seconds())


async def _run_fast(world: World, clock: Lockstep, speed: float) -> None:
    """Time stands still while a daemon plans."""
    while True:
        began_s = time.monotonic()
        if await clock.tick(world.now, world.now.timestamp()):
            await asyncio.sleep(REAL_TICK_S)
            continue
        # The pause is cut up so that daemons' watchdogs and heartbeats keep being fed.
        while (left_s := began_s + world.tick_s / speed - time.monotonic()) > 0:
            await asyncio.sleep(min(left_s, 1.0))
            if left_s > 1:
                await clock.tick(world.now, world.now.timestamp())
        world.advance(world.tick_s)
