"""The control room's page and its JSON API. docs/control-room.md describes both."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from pathlib import Path

from adapters.web.alarms import LatestAlarms, alarms_route
from adapters.web.server import serve
from adapters.web.settings import PageSettings
from pso_coordinator.coordinator import Coordinator
from pso_coordinator.status import CoordinatorStatus
from pso_coordinator.web.api import Api

PAGE_PORT = 8460


def serve_page(
    settings: PageSettings,
    coordinator: Coordinator,
    status: Callable[[], CoordinatorStatus],
    clear_again: Callable[[str], Awaitable[None]],
    latest_alarms: LatestAlarms,
) -> AbstractAsyncContextManager[str | None]:
    """Yields the page's URL, or `None` with the reason in the log."""
    routes = [*Api(coordinator, status, clear_again).routes(), alarms_route(latest_alarms)]
    return serve(settings, PAGE_PORT, Path(__file__).with_name("static"), routes)
