"""The edge daemon: four loops that connect a `Site` to devices, broker, planner and disk.

The loops control the plant, plan, store records and receive messages. The control loop never waits
for any of the other three.
"""

import asyncio
import secrets
import time
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, closing, suppress
from pathlib import Path

from adapters.daemon import Daemon
from adapters.host.loops import Loop, forever
from adapters.host.monitor import Metric
from adapters.host.status_socket import refuse_second_daemon, serve_requests
from adapters.modbus.device import open_devices
from adapters.mqtt import BrokerLink
from edge_mgo.config import SiteConfig
from edge_mgo.market.layers import Job
from edge_mgo.records.overriding import Overriding
from edge_mgo.records.store import Store
from edge_mgo.runtime.devices import Devices, check_starters
from edge_mgo.runtime.planner_process import PlannerProcess
from edge_mgo.site import Outputs, Site
from edge_mgo.status import SiteStatus, conditions, metrics_of, status_of
from tieline_core import alarm_kinds
from tieline_core.errors import DeliveryError
from tieline_core.messages import MAX_BYTES, Message
from tieline_core.timekeeping import Now
from tieline_core.topics import Topics

MONITOR_PORT = 9461
FORWARD_S = 5.0
PLANNING_RETRY_S = (1.0, 1.0, 1.0, 60.0)
"""The pause after each consecutive failure. It is short until every solver has been tried."""
PLANNER_IDLE_S = 150.0
"""How long the planner's process waits for a day-ahead market's next round."""
PLANNER_IDLE_AFTER_ROLLING_S = 20.0
"""No message ends a clearing, so this is how long the process outlives one."""


async def run(config: SiteConfig, folder: Path) -> None:
    """Run until SIGTERM or SIGINT. The devices are released however the daemon ends."""
    async with open_devices(config.device_specs()) as devices:
        # Simulated time stands still during a cycle, so a long wait for a device does no harm.
        wait_s = 30.0 if config.simulation else 0.4 * config.control.cycle_s
        check_starters(config, devices)
        refuse_second_daemon(folder)
        with closing(Store(folder)) as store:
            await SiteDaemon(config, folder, store, Devices(devices, wait_s)).run()


class SiteDaemon(Daemon[SiteStatus]):
    alarm_kinds = alarm_kinds.SITE

    def __init__(self, config: SiteConfig, folder: Path, store: Store, devices: Devices) -> None:
        title, cycle_s = f"site {config.name}", config.control.cycle_s
        super().__init__(config, folder, title=title, cycle_s=cycle_s, monitor_port=MONITOR_PORT)
        self.config, self.store, self._devices = config, store, devices
        self.site = Site(config, secrets.token_hex(8), store.saved())
        self._planner = PlannerProcess(
            folder, config.control.solver, config.control.planning_timeout_s
        )
        self._topics, self._link = Topics(), None
        if config.broker:
            self._topics = Topics(config.broker.topic_prefix)
            subscriptions = self._topics.heard_by_site(config.name)
            self._link = BrokerLink(config.broker, config.name, subscriptions, max_bytes=MAX_BYTES)
        self._to_store: asyncio.Queue[Outputs] = asyncio.Queue()
        self._job_ready = asyncio.Event()
        self._failures = 0
        self._planning = False
        self._planned_s = 0.0
        self._now: Now
        self._overriding = Overriding(self.site.controller.overrides, store, lambda: self._now)

    def start(self, now: Now) -> None:
        self._now = now

    def loops(self) -> list[Loop]:
        loops = [self._control(), forever(self._plan), forever(self._store_and_forward)]
        loops.append(serve_requests(self._folder, self._overriding.from_command))
        return loops + ([self._link.run(), forever(self._receive)] if self._link else [])

    async def stop(self) -> None:
        await self._devices.release()
        await self._planner.stop()
        self.site.stop()
        self._dispatch()
        while not self._to_store.empty():
            self.store.keep(self._to_store.get_nowait().records)

    def status(self) -> SiteStatus:
        broker = (self._link.problem or "connected") if self._link else "none is configured"
        return status_of(self.site, self._now, broker, self.alarms, self.addresses)

    def metrics(self, status: SiteStatus) -> Iterator[Metric]:
        return metrics_of(status)

    def page(self) -> AbstractAsyncContextManager[str | None] | None:
        if not (self.config.page and self.config.page.enabled):
            return None
        from edge_mgo.web import serve_page

        latest = self.alarm_watch.store.latest
        return serve_page(
            self.config.page, self.site, self.store, self.status, self._overriding, latest
        )

    async def _control(self) -> None:
        """An error here ends the daemon: devices are released, and systemd starts it again."""
        now = self._now
        while True:
            await self._cycle(now)
            busy = self._planning and not self.site.layers.problem
            now = await self.next_cycle(busy=busy)

    async def _cycle(self, now: Now) -> None:
        """Read the devices, decide the setpoints, write them, and report the result."""
        site = self.site
        setpoints = site.cycle(now, await self._devices.poll(now.monotonic_s))
        # Set this after the cycle, so that no other loop sees a new day with the old day's state.
        self._now = now
        decision = site.controller.decision
        tie_kw = decision.tie_kw if decision else None
        await self._devices.command(setpoints, tie_kw, site.controller.run_requests)

        connections = {
            "broker": self._link.failure if self._link else None,
            "disk": self.store.database.problem,
        }
        found = conditions(site, now, self._devices.write_errors) | connections
        self.alarm_watch.update(found, now)
        self.watchdog.feed(
            f"{decision.mode if decision else 'waiting'}, {len(self.alarms)} alarm(s)"
        )
        site.announce(now, len(self.alarms), time.monotonic())
        self._dispatch()

    async def _receive(self) -> None:
        assert self._link
        incoming = await self._link.receive()
        self.site.receive(self._topics.kind(incoming.topic), incoming.payload, self._now)
        self._dispatch()
        await asyncio.sleep(0)  # A full inbox must not starve the control loop.

    def _dispatch(self) -> None:
        """Pass the site's messages, records and planning jobs to the loops that handle them."""
        outputs = self.site.drain()
        for message in outputs.messages:
            self._send(message)
        if outputs.records or outputs.once_stored:
            self._to_store.put_nowait(outputs)
        if not self._planning and self.site.next_job(self._now):
            self._planning = True
            self._job_ready.set()

    def _send(self, message: Message) -> None:
        if self._link:
            self._link.publish(self._topics.up(self.config.name, message.kind), message.encode())

    async def _plan(self) -> None:
        self._job_ready.clear()
        if job := self.site.next_job(self._now):
            self._planning = True
            await self._run_job(job)
            return
        self._planning, self._failures = False, 0
        if time.monotonic() - self._planned_s >= self._planner_idle_s():
            await self._planner.stop()
        with suppress(TimeoutError):
            async with asyncio.timeout(1.0 if self._planner.compiled else None):
                await self._job_ready.wait()

    def _planner_idle_s(self) -> float:
        """In a simulation, the next rolling plan is due within seconds."""
        layers = self.site.layers
        if layers.day_ahead.bidder.session:
            return PLANNER_IDLE_S
        soon = self.config.simulation and layers.rolls(self._now.wall)
        return PLANNER_IDLE_AFTER_ROLLING_S if layers.rolling.bidder.session or soon else 0.0

    async def _run_job(self, job: Job) -> None:
        site = self.site
        try:
            plan, warnings = await self._planner.plan(job.inputs, job.offer)
            site.planned(job, plan, warnings, self._now)
        except DeliveryError as error:
            site.planning_failed(job, str(error), self._now)
        self._planned_s = time.monotonic()
        self._dispatch()
        self._failures = self._failures + 1 if site.layers.problem else 0
        if self._failures:
            await asyncio.sleep(PLANNING_RETRY_S[min(self._failures, len(PLANNING_RETRY_S)) - 1])

    async def _store_and_forward(self) -> None:
        """Store new records, then send the meter readings that the coordinator still lacks."""
        outputs = Outputs()
        with suppress(TimeoutError):
            async with asyncio.timeout(FORWARD_S):
                outputs = await self._to_store.get()
        if outputs.records or self.store.database.problem:
            await asyncio.to_thread(self.store.keep, outputs.records)
        for message in outputs.once_stored:
            self._send(message)
        if self._link and self._link.connected and self._to_store.empty():
            self.site.forward(await asyncio.to_thread(self.store.undelivered), self._now)
            self._dispatch()
