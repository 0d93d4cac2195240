"""Who may use a page.

With no token, a request must be addressed to loopback, which defeats DNS rebinding. With one, it
needs the token or a session, whatever its address. Either way, no other site's page may act.
"""

import hashlib
import hmac
import secrets
from collections import deque
from urllib.parse import urlsplit

from aiohttp import web

from adapters.mqtt.settings import is_loopback

MOST_SESSIONS = 100
SESSION_S = 30 * 24 * 3600


class Access:
    def __init__(self, token: str | None) -> None:
        self._token = _digest(token) if token else None
        self._sessions: deque[bytes] = deque(maxlen=MOST_SESSIONS)

    @property
    def needs_login(self) -> bool:
        return self._token is not None

    def refusal(self, request: web.Request) -> str | None:
        """Why the request is not served, whoever sends it."""
        proxied = "Forwarded" in request.headers or "X-Forwarded-For" in request.headers
        if not self.needs_login and (proxied or not _names_loopback(request.host)):
            return "open this page as localhost, or set page.token_file to reach it from elsewhere"
        if request.method not in ("GET", "HEAD") and _is_cross_site(request):
            return "another site's page may not act here"
        return None

    def admits(self, request: web.Request) -> bool:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if not self.needs_login or (scheme.lower() == "bearer" and self._is_token(token)):
            return True
        return _digest(request.cookies.get(_cookie(request), "")) in self._sessions

    async def log_in(self, request: web.Request) -> web.Response:
        if not self._is_token((await request.read()).decode(errors="replace")):
            raise web.HTTPUnauthorized(text="that is not this page's token")
        session, response = secrets.token_urlsafe(32), web.Response(status=204)
        self._sessions.append(_digest(session))
        response.set_cookie(
            _cookie(request),
            session,
            max_age=SESSION_S,
            httponly=True,
            samesite="Strict",
            secure=request.headers.get("Origin", "").startswith("https:"),
        )
        return response

    async def log_out(self, request: web.Request) -> web.Response:
        session, response = request.cookies.get(_cookie(request), ""), web.Response(status=204)
        if _digest(session) in self._sessions:
            self._sessions.remove(_digest(session))
        response.del_cookie(_cookie(request))
        return response

    def _is_token(self, text: str) -> bool:
        return hmac.compare_digest(_digest(text.strip()), self._token or b"")


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="surrogatepass")).digest()


def _cookie(request: web.Request) -> str:
    """Browsers share cookies between a host's ports, and one host may serve several pages."""
    return f"tieline-{request.get_extra_info('sockname', ('', 0))[1]}"


def _names_loopback(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False


def _is_cross_site(request: web.Request) -> bool:
    """A browser sends one of these headers with every action. A script sends neither."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site != "same-origin"
    origin = request.headers.get("Origin")
    return origin is not None and origin.partition("://")[2].lower() != request.host.lower()
