"""Serves a page, its assets and its JSON API on the daemon's event loop."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from string import Template

import numpy as np
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from pydantic_core import to_json

from adapters.host.secrets import mask
from adapters.web.access import Access
from adapters.web.settings import PageSettings
from tieline_core.errors import InputError

log = logging.getLogger(__name__)

API = "/api/v1"
LARGEST_REQUEST_BYTES = 4096

_SHARED = Path(__file__).with_name("static")
_HEADER = Path(__file__).with_name("header.html")
_HEADER_MARK = re.compile(r'<!-- header\.html title="(?P<title>.+)" script="(?P<script>.+)" -->\n')
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_RESPONSE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "Tieline",
    "X-Content-Type-Options": "nosniff",
}


@asynccontextmanager
async def serve(
    settings: PageSettings, default_port: int, static: Path, routes: Iterable[web.RouteDef]
) -> AsyncIterator[str | None]:
    """Yields the page's URL, or logs why there is none: a page never stops a daemon.

    `static` holds index.html and the page's own scripts.
    """
    host, port = settings.host, default_port if settings.port is None else settings.port
    async with AsyncExitStack() as stack:
        url = None
        try:
            access = Access(await asyncio.to_thread(settings.token))
            assets = await asyncio.to_thread(_read_assets, static)
            app = _application(access, assets, routes)
            runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
            await runner.setup()
            stack.push_async_callback(runner.cleanup)
            await web.TCPSite(runner, host, port).start()
        except (InputError, OSError, ValueError) as error:
            log.warning("no web page on %s:%d: %s", host, port, error)
        else:
            host = "localhost" if host in ("0.0.0.0", "::") else host
            url = f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
            log.info("the web page is at %s", url)
        yield url


def as_json(document: object, status: int = 200) -> web.Response:
    """Models, dataclasses and instants as pydantic writes them. In arrays, NaN becomes null."""
    body = to_json(document, inf_nan_mode="null", fallback=lambda a: (np.round(a, 4) + 0).tolist())
    return web.Response(body=body, status=status, content_type="application/json")


def as_csv(text: str, name: str) -> web.Response:
    """A download. Without the byte-order mark, Excel misreads accented letters."""
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    body = text.encode("utf-8-sig")
    return web.Response(body=body, headers=headers, content_type="text/csv", charset="utf-8")


def _read_assets(static: Path) -> dict[str, bytes]:
    """Once, so that a request can name no other file and an upgrade cannot mix two versions."""
    assets = {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for folder in (_SHARED, static)
        for path in folder.rglob("*")
        if path.suffix in _TYPES
    }
    return assets | {"index.html": _with_header(static / "index.html")}


def _with_header(page: Path) -> bytes:
    """Replace the page's `<!-- header.html ... -->` line with the header that both pages share."""
    header = Template(_HEADER.read_text("utf-8"))
    text = page.read_text("utf-8")
    return _HEADER_MARK.sub(lambda mark: header.substitute(mark.groupdict()), text).encode()


def _application(
    access: Access, assets: Mapping[str, bytes], routes: Iterable[web.RouteDef]
) -> web.Application:
    async def asset(request: web.Request) -> web.Response:
        page = "index.html" if access.admits(request) else "login.html"
        if (name := request.match_info.get("name", page)) not in assets:
            raise web.HTTPNotFound
        kind = _TYPES[Path(name).suffix]
        return web.Response(body=assets[name], content_type=kind, charset="utf-8")

    async def session(_: web.Request) -> web.Response:
        return as_json({"login": access.needs_login})

    app = web.Application(
        middlewares=[_guard(access, public={asset, access.log_in})],
        client_max_size=LARGEST_REQUEST_BYTES,
    )
    app.add_routes(
        [
            web.get("/", asset),
            web.get("/static/{name:.+}", asset),
            web.get("/session", session),
            web.post("/session", access.log_in),
            web.delete("/session", access.log_out),
            *routes,
        ]
    )
    return app


def _guard(access: Access, public: set[Handler]) -> Middleware:
    """Every request passes here, and every failure leaves as `{"error": words}`."""

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if refusal := access.refusal(request):
                raise web.HTTPForbidden(text=refusal)
            if request.match_info.handler not in public and not access.admits(request):
                raise web.HTTPUnauthorized(text="log in, or send Authorization: Bearer TOKEN")
            response = await handler(request)
        except web.HTTPError as error:
            response = as_json({"error": mask(error.text or error.reason)}, error.status)
        except InputError as error:
            response = as_json({"error": mask(str(error))}, 400)
        except Exception:
            log.exception("the web page cannot answer %.200r", request.path)
            response = as_json({"error": "the daemon could not answer; see its log"}, 500)
        if response.status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        response.headers.update(_RESPONSE_HEADERS)
        return response

    return guard
