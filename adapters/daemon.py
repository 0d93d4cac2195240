"""The start-up and shutdown that the site's daemon and the coordinator's daemon share."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from pathlib import Path
from typing import ClassVar, Generic, Protocol

from adapters.alarms.settings import NotifySettings
from adapters.alarms.watch import AlarmWatch
from adapters.host.clock import SimulationSettings, open_clock
from adapters.host.loops import Loop, until_stopped
from adapters.host.monitor import Metric, MonitorSettings, serve_monitor
from adapters.host.service import Addresses
from adapters.host.status_socket import Status, serve_status
from adapters.host.watchdog import Watchdog
from tieline_core.alarms import Alarm, Kind
from tieline_core.timegrid import Calendar
from tieline_core.timekeeping import Now, Timekeeper

log = logging.getLogger(__name__)

METRICS_TIMEOUT_S = 5.0


class DaemonConfig(Protocol):
    @property
    def monitor(self) -> MonitorSettings: ...

    @property
    def simulation(self) -> SimulationSettings | None: ...

    @property
    def notify(self) -> NotifySettings | None: ...

    @property
    def horizon(self) -> Calendar: ...


class Daemon(ABC, Generic[Status]):
    """Owns the clock, the alarms, the watchdog, the status socket, the monitor and the web page.

    A subclass supplies the loops that do the work, and the status that is reported.
    """

    alarm_kinds: ClassVar[Mapping[str, Kind]]

    def __init__(
        self, config: DaemonConfig, folder: Path, *, title: str, cycle_s: float, monitor_port: int
    ) -> None:
        """`title` names the daemon in logs and messages. The config may override `monitor_port`."""
        self._folder, self._title = folder, title
        self._monitor, self._monitor_port = config.monitor, monitor_port
        self._clock, self._timekeeper = open_clock(config.simulation, cycle_s), Timekeeper()
        self._event_loop = asyncio.get_running_loop()
        self.watchdog = Watchdog(cycle_s)
        self.addresses = Addresses()
        self._notify, self._timezone = config.notify, config.horizon.timezone
        self.alarm_watch: AlarmWatch

    @property
    def alarms(self) -> list[Alarm]:
        return self.alarm_watch.alarms

    async def run(self) -> None:
        """Run until SIGTERM or SIGINT arrives, or until one of the loops ends."""
        now = await self.next_cycle(busy=False)
        self.start(now)
        self.alarm_watch = AlarmWatch(
            self._folder,
            self.alarm_kinds,
            self._notify,
            sender=self._title,
            timezone=self._timezone,
            now=now,
        )
        async with AsyncExitStack() as stack:
            stack.callback(self.alarm_watch.close)
            stack.push_async_callback(self.stop)
            stack.callback(self.watchdog.stopping)
            await stack.enter_async_context(serve_status(self._folder, self.status))
            self.addresses.monitor_port = stack.enter_context(
                serve_monitor(
                    self._monitor, self._monitor_port, self._read_metrics, self.watchdog.problem
                )
            )
            if page := self.page():
                self.addresses.page = await stack.enter_async_context(page)
            log.info("%s is running; its state is in %s", self._title, self._folder)
            await until_stopped([*self.loops(), *self.alarm_watch.loops()])

    async def next_cycle(self, *, busy: bool) -> Now:
        """Wait for the next cycle. While a daemon is `busy`, simulated time does not advance."""
        return self._timekeeper.observe(*await self._clock.next_cycle(busy=busy))

    @abstractmethod
    def start(self, now: Now) -> None:
        """Called with the time of the first cycle, before any other method below."""

    @abstractmethod
    def loops(self) -> Iterable[Loop]: ...

    @abstractmethod
    async def stop(self) -> None:
        """Called after the loops have ended, also when an error ended them."""

    @abstractmethod
    def status(self) -> Status: ...

    @abstractmethod
    def metrics(self, status: Status) -> Iterable[Metric]:
        """Called on the monitor's thread, so it must use only `status`."""

    @abstractmethod
    def page(self) -> AbstractAsyncContextManager[str | None] | None:
        """The page's server, which yields its URL, or `None` if the page is switched off.

        Import the server inside this method, so that a daemon with no page never loads aiohttp.
        """

    def _read_metrics(self) -> Iterable[Metric]:
        """The monitor has its own thread, but the status is only consistent on the event loop."""

        async def read_status() -> Status:
            return self.status()

        answer = asyncio.run_coroutine_threadsafe(read_status(), self._event_loop)
        return self.metrics(answer.result(METRICS_TIMEOUT_S))
