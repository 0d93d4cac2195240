"""The demo clears a market over MQTT, runs that day on simulated plant, and shows the bills."""

import asyncio
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from adapters import mqtt
from edge_mgo.planning.plan import Plan
from edge_mgo.records.store import Store as SiteStore
from pso_coordinator.runtime.store import Store as CoordinatorStore
from tieline_core.errors import DeliveryError
from tieline_core.messages import Statement
from tieline_lab.dayahead import solving
from tieline_lab.dayahead.outcome import Outcome
from tieline_lab.demo.community import Community, open_community
from tieline_lab.demo.report import Report
from tieline_lab.simulator.configs import COORDINATOR
from tieline_lab.simulator.world import World

BILLS_TIMEOUT_S = 60.0
KEEP_DAY_S = 180.0
"""With `--keep`, a simulated day takes this long, which is slow enough to watch."""


class Demo:
    def __init__(self, world: World, console: Console) -> None:
        self._case, self._world, self._console = world.case, world, console
        self._market = world.case.terms.grid.label

    async def run(
        self,
        folder: Path,
        broker: tuple[str, int] | None,
        publish: Callable[[Report], None],
        *,
        keep: bool,
    ) -> None:
        say = self._console.print
        if broker:
            settings = mqtt.BrokerSettings(host=broker[0], port=broker[1], allow_plain_text=True)
            if problem := await mqtt.check(settings, "demo"):
                raise DeliveryError(problem)
        async with open_community(self._world, folder, broker) as community:
            devices = sum(map(len, self._world.served.values()))
            address = "{host}:{port}".format(**community.documents[COORDINATOR]["broker"])
            say(
                f"Starting the coordinator and {len(self._world.sites)} edge daemon(s), with "
                f"{devices} simulated Modbus devices and the broker at {address}."
            )
            await community.start()
            self._show_pages(community)
            plan = await self._clear(community)
            # A message that still waits at a site would expire when the lead time is skipped.
            await community.run_until_idle()
            alone = await asyncio.to_thread(solving.in_isolation, self._case.problems)
            await self._operate(community, KEEP_DAY_S / 4 if keep else 0.0)
            publish(Report(plan, alone, self._world, *await self._bills(community)))
            if keep:
                say("\nRunning on, day after day. Ctrl-C stops it.")
                self._show_pages(community)
            while keep:
                await self._operate(community, KEEP_DAY_S)

    def _show_pages(self, community: Community) -> None:
        pages = {"control room": community.coordinator_status().addresses.page}
        pages |= {name: community.site(name).addresses.page for name in self._world.sites}
        for name, address in pages.items():
            self._console.print(f"  {name}: {address}")

    async def _clear(self, community: Community) -> Outcome:
        say, shown = self._console.print, 0
        say(f"\nClearing the market for {self._market}:")
        while True:
            await community.cycle()
            market = (await asyncio.to_thread(community.coordinator_status)).markets[0]
            for number, progress in enumerate(market.rounds[shown:], shown + 1):
                say(f"  round {number:3}   largest mismatch {progress.mismatch_kw:9.1f} kW")
            shown = len(market.rounds)
            if market.state == "no trade" or len(market.acknowledged) == len(self._world.sites):
                break
            await asyncio.sleep(0.1)
        plans = [await self._awarded_plan(community, name) for name in self._world.sites]
        plants = [problem.plant for problem in self._case.problems]
        outcome = Outcome(self._case.terms, plants, plans, market.state == "cleared", market.rounds)
        say(f"The market {market.state}, at an expected total cost of {outcome.total_cost:,.2f}.\n")
        for shortfall in outcome.shortfalls():
            say(f"Shortfall at {shortfall}")
        return outcome

    async def _awarded_plan(self, community: Community, name: str) -> Plan:
        """Read the plan from the site's database, because a site never sends its plan to anyone."""
        status = await asyncio.to_thread(community.site, name)
        if status.days[-1].planned_at is None:
            alarms = [
                *status.alarms,
                *(await asyncio.to_thread(community.coordinator_status)).alarms,
            ]
            reasons = "; ".join(alarm.text for alarm in alarms)
            raise DeliveryError(f"{name} got no award from the market: {reasons}")
        for _ in range(100):
            with closing(SiteStore(community.state_folder(name), read_only=True)) as store:
                if schedule := store.schedule(self._market):
                    return schedule.plan
            await asyncio.sleep(0.1)
        raise DeliveryError(f"{name} could not store its plan; is the disk full?")

    async def _operate(self, community: Community, min_duration_s: float) -> None:
        """Run to the end of the day, in no less than `min_duration_s` of real time."""
        world, console = self._world, self._console
        day = self._case.file.horizon.day_at(world.now)
        began_s, printed = time.monotonic(), -1
        columns = TextColumn("{task.description}", markup=False), BarColumn()
        with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
            task = bar.add_task("", total=1.0)
            while world.now < day.end:
                await community.tick()
                done = (world.now - day.start) / (day.end - day.start)
                local = world.now.astimezone(day.local(0).tzinfo)
                line = f"Operating {local:%Y-%m-%d %H:%M}"
                if world.main_grid_kw is not None:
                    line += f"   main grid {world.main_grid_kw:+z8.0f} kW in the last step"
                if self._case.file.market.settlement == "metered":
                    line += await self._balancing(community)
                bar.update(task, completed=done, description=line)
                if not console.is_terminal and printed < (printed := int(done * 8)):
                    console.print(line)
                await asyncio.sleep(began_s + done * min_duration_s - time.monotonic())

    async def _balancing(self, community: Community) -> str:
        balancing = (await asyncio.to_thread(community.coordinator_status)).balancing
        if balancing is None or balancing.price_per_mwh is None:
            return ""
        price, rounds = balancing.price_per_mwh, balancing.rounds
        return f"   price {price:z6.1f}   cleared again in {rounds} round(s)"

    async def _bills(self, community: Community) -> tuple[dict[str, Statement], int]:
        """Wait for the settlement, since the last meter readings arrive after the day has ended."""
        try:
            async with asyncio.timeout(BILLS_TIMEOUT_S):
                while True:
                    await community.cycle()
                    with closing(
                        CoordinatorStore(community.state_folder(COORDINATOR), read_only=True)
                    ) as store:
                        for line in store.ledger(self._market, self._market):
                            statements = store.statements(self._market, self._market)
                            return dict(statements), line.income_cents
                    await asyncio.sleep(0.1)
        except TimeoutError:
            raise DeliveryError("the day was not settled: meter readings are missing") from None
