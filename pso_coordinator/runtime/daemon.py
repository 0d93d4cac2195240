"""The coordinator daemon: loops that connect a `Coordinator` to the broker and the prices."""

import asyncio
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractAsyncContextManager, closing, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from apscheduler.schedulers.asyncio import AsyncIOScheduler

from adapters.daemon import Daemon
from adapters.host.loops import Loop, forever
from adapters.host.monitor import Metric
from adapters.host.status_socket import refuse_second_daemon
from adapters.mqtt import BrokerLink
from pso_coordinator.config import CoordinatorConfig
from pso_coordinator.coordinator import Coordinator
from pso_coordinator.market.presence import SILENT_AFTER_S
from pso_coordinator.openings import Openings
from pso_coordinator.runtime.meter import MeterPoll, open_meter
from pso_coordinator.runtime.prices import Prices
from pso_coordinator.runtime.store import Store
from pso_coordinator.status import CoordinatorStatus, conditions, metrics_of, status_of
from tieline_core import alarm_kinds
from tieline_core.errors import InputError
from tieline_core.messages import MAX_BYTES, Letter
from tieline_core.timegrid import TimeGrid
from tieline_core.timekeeping import Now
from tieline_core.topics import Topics

MONITOR_PORT = 9460
CYCLE_S = 1.0
MISSED_DAYS_EVERY_S = 5.0
ACTUAL_PRICE_EVERY = timedelta(minutes=5)


async def run(config: CoordinatorConfig, folder: Path) -> None:
    """Run until SIGTERM or SIGINT."""
    refuse_second_daemon(folder)
    # Simulated time stands still during a cycle, so a long wait for the meter does no harm.
    async with open_meter(config.meter, 30.0 if config.simulation else 0.4 * CYCLE_S) as meter:
        with closing(Store(folder)) as store:
            await CoordinatorDaemon(config, folder, store, meter).run()


class CoordinatorDaemon(Daemon[CoordinatorStatus]):
    alarm_kinds = alarm_kinds.CONTROL_ROOM

    def __init__(
        self, config: CoordinatorConfig, folder: Path, store: Store, meter: MeterPoll | None = None
    ) -> None:
        super().__init__(
            config, folder, title="the coordinator", cycle_s=CYCLE_S, monitor_port=MONITOR_PORT
        )
        self.config, self.store, self._meter = config, store, meter
        self.coordinator = Coordinator(config, store)
        self._openings = Openings(self.coordinator)
        self._prices = Prices(config, folder / "feeds")
        self._topics = Topics(config.broker.topic_prefix)
        subscriptions = self._topics.heard_by_coordinator(config.sites)
        self._link = BrokerLink(config.broker, "coordinator", subscriptions, max_bytes=MAX_BYTES)
        self._scheduler = AsyncIOScheduler(timezone=UTC)
        self._scheduled: tuple[str, float] | None = None
        """The market that the job will open, and when on the monotonic clock."""
        self._opening = False
        self._reading_prices = asyncio.Lock()
        self._actual: dict[datetime, float | None] = {}
        self._cycled = asyncio.Event()
        self._connected_since_s = time.monotonic()
        self._cycle_now: Now

    @property
    def now(self) -> Now:
        """Deadlines on the network run in real seconds, even in a simulation."""
        return replace(self._cycle_now, monotonic_s=time.monotonic())

    def start(self, now: Now) -> None:
        self._cycle_now = now
        self._scheduler.start()

    def loops(self) -> list[Loop]:
        steps = [self._receive, self._settle, self._price_missed_days, self._follow_actual_price]
        return [self._cycles(), self._link.run(), *map(forever, steps)]

    async def stop(self) -> None:
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)

    def status(self) -> CoordinatorStatus:
        broker = self._link.problem or "connected"
        return status_of(self.coordinator, self.now, broker, self.alarms, self.addresses)

    def metrics(self, status: CoordinatorStatus) -> Iterator[Metric]:
        return metrics_of(status)

    def page(self) -> AbstractAsyncContextManager[str | None] | None:
        if not self.config.page.enabled:
            return None
        from pso_coordinator.web import serve_page

        latest = self.alarm_watch.store.latest
        return serve_page(self.config.page, self.coordinator, self.status, self.clear_again, latest)

    async def clear_again(self, market: str) -> None:
        """Reopen a market at an operator's request. Raises `InputError` if that cannot be done."""
        grid = self.coordinator.check_may_clear_again(market, self.now)
        await self._open_market(grid)
        if problem := self._openings.problem(market):
            raise InputError(problem)

    async def _cycles(self) -> None:
        while True:
            await self._read_meter()
            busy = self._cycle(self.now)
            self._cycled.set()
            self._cycled.clear()
            self._cycle_now = await self.next_cycle(busy=busy)

    async def _read_meter(self) -> None:
        answer = await self._meter.poll() if self._meter else None
        if isinstance(answer, str):
            self.coordinator.keeper.gauge.error = answer
        elif answer and not self.now.doubt:
            self.coordinator.measure_connection(answer, self.now)

    def _cycle(self, now: Now) -> bool:
        """Run one cycle, and return true while a market is due or under way."""
        coordinator = self.coordinator
        due = self._schedule_opening(now)
        if not self._link.connected:
            self._connected_since_s = now.monotonic_s
        listened = now.monotonic_s - self._connected_since_s > SILENT_AFTER_S
        # Just after a start, a clearing would hold only the site whose heartbeat came first.
        knows_who_is_up = listened or all(m.is_up(now) for m in coordinator.members.values())
        if self._link.connected and knows_who_is_up and not (due or self._opening):
            coordinator.clear_again_if_due(now)
        self._send(coordinator.advance(now, connected=self._link.connected))
        if self._link.connected and knows_who_is_up:
            self._send(coordinator.allot(now))
        self._send(coordinator.signal(now, self._actual.get(self._step_at(now.wall).start)))
        if self.store.database.problem:
            self.store.database.write([])
        found = conditions(coordinator, now, listened_long_enough=listened)
        found |= {"broker": self._link.failure, "disk": self.store.database.problem}
        found |= self._openings.conditions(now)
        self.alarm_watch.update(found, now)
        self.watchdog.feed(f"{len(self.alarms)} alarm(s)")
        return due or self._opening or bool(coordinator.rounds or coordinator.reclearing.rounds)

    def _schedule_opening(self, now: Now) -> bool:
        """Schedule the next opening, or reschedule it after a clock jump. Returns true when due.

        The job has a fixed instant and may run late, so it is never skipped or repeated.
        """
        opening = None if self._opening else self._openings.next_market(now)
        if opening is None:
            if self._scheduled:
                self._scheduler.remove_all_jobs()
            self._scheduled = None
            return False
        grid = opening.horizon
        wait_s = max((opening.at - now.wall).total_seconds(), 0.0)
        due_s = now.monotonic_s + wait_s
        scheduled = self._scheduled
        if not (
            scheduled and scheduled[0] == grid.label and abs(scheduled[1] - due_s) < 2 * CYCLE_S
        ):
            self._scheduled = grid.label, due_s
            self._scheduler.add_job(
                self._open_market,
                args=[grid],
                id="market",
                run_date=datetime.now(UTC) + timedelta(seconds=wait_s),
                misfire_grace_time=None,
                replace_existing=True,
            )
        return wait_s == 0

    async def _open_market(self, grid: TimeGrid) -> None:
        if self._opening or self.coordinator.rounds:
            return
        self._opening, self._scheduled = True, None
        try:
            await self._open(grid)
            self._send(self.coordinator.advance(self.now, connected=self._link.connected))
        finally:
            self._opening = False

    async def _open(self, grid: TimeGrid) -> None:
        request = self._openings.request(grid, self.now)
        try:
            async with self._reading_prices:
                terms, fallback = await asyncio.to_thread(self._prices.terms, request)
        except InputError as error:
            self._openings.failed(request, str(error))
        else:
            self._openings.priced(terms, fallback, self.now)

    async def _settle(self) -> None:
        """This has its own loop and thread, so that no bill can stop or delay a market."""
        await self._cycled.wait()
        if self.store.unsettled(self.now.wall):
            await asyncio.to_thread(self.coordinator.settle, self.now)

    async def _price_missed_days(self) -> None:
        if day := self._openings.missed_day(self.now):
            await self._open(day)
        await asyncio.sleep(MISSED_DAYS_EVERY_S)

    async def _follow_actual_price(self) -> None:
        """The next step's price is read ahead, so that the signal has it from the first second."""
        step = self._step_at(self.now.wall)
        actual = {}
        for each in (step, self._step_at(step.end)):
            async with self._reading_prices:
                actual[each.start] = await asyncio.to_thread(self._prices.actual_buy_per_mwh, each)
        self._actual = actual
        again = min(step.end, self.now.wall + ACTUAL_PRICE_EVERY)
        while step.start <= self.now.wall < again:
            await self._cycled.wait()

    def _step_at(self, at: datetime) -> TimeGrid:
        day = self.config.horizon.day_at(at)
        return day.from_step(day.index_at(at)).model_copy(update={"steps": 1})

    async def _receive(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(CYCLE_S / 4):
                incoming = await self._link.receive()
            if site := self._topics.sender(incoming.topic):
                kind = self._topics.kind(incoming.topic)
                self._send(self.coordinator.receive(site, kind, incoming.payload, self.now))
        self._send(self.coordinator.advance(self.now, connected=self._link.connected))
        await asyncio.sleep(0)  # A full inbox must not starve the other loops.

    def _send(self, letters: Iterable[Letter]) -> None:
        for site, message in letters:
            kind, topics = message.kind, self._topics
            topic = topics.broadcast(kind) if site is None else topics.down(site, kind)
            self._link.publish(topic, message.encode())
