"""A site's page for its owner, and its JSON API. docs/owner.md describes both."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from pathlib import Path

from adapters.web.alarms import LatestAlarms, alarms_route
from adapters.web.server import serve
from edge_mgo.config import OwnerPageSettings
from edge_mgo.records.overriding import Overriding
from edge_mgo.records.store import Store
from edge_mgo.site import Site
from edge_mgo.status import SiteStatus
from edge_mgo.web.api import Api

PAGE_PORT = 8461


def serve_page(
    settings: OwnerPageSettings,
    site: Site,
    store: Store,
    status: Callable[[], SiteStatus],
    overriding: Overriding,
    latest_alarms: LatestAlarms,
) -> AbstractAsyncContextManager[str | None]:
    """Yields the page's URL, or `None` with the reason in the log."""
    api = Api(site, store, status, overriding if settings.allow_overrides else None)
    routes = [*api.routes(), alarms_route(latest_alarms)]
    return serve(settings, PAGE_PORT, Path(__file__).with_name("static"), routes)
