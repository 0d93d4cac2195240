from urllib.parse import urlsplit

import pytest
from aiohttp import web
from pydantic import ValidationError

from adapters.web.server import as_json, serve
from adapters.web.settings import PageSettings
from tests.browsing import answer, client_of

TOKEN = "a-token-that-is-long-enough"


@pytest.fixture
def acted():
    return []


@pytest.fixture
def page(tmp_path, acted):
    (tmp_path / "index.html").write_text("the page")

    async def act(request):
        acted.append(request.method)
        return as_json({})

    async def fail(_):
        raise RuntimeError("a private detail")

    def serving(token=None, **settings):
        if token is not None:
            settings["token_file"] = tmp_path / "token"
            settings["token_file"].write_text(token + "\n")
        routes = [web.get("/act", act), web.post("/act", act), web.get("/fail", fail)]
        return serve(PageSettings(**settings), 0, tmp_path, routes)

    return serving


def test_a_page_beyond_loopback_needs_a_token():
    with pytest.raises(ValidationError, match="needs a token_file"):
        PageSettings(host="0.0.0.0")


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:9000"}, 200),
        ({"Host": "[::1]:9000"}, 200),
        ({"Host": "rebound.example"}, 403),
        ({"Host": "127.0.0.1.example"}, 403),
        ({"X-Forwarded-For": "192.0.2.1"}, 403),
    ],
)
async def test_with_no_token_only_loopback_names_are_served(page, acted, headers, status):
    async with client_of(page()) as client:
        assert (await answer(client, "/act", headers=headers))[0] == status
    assert bool(acted) == (status == 200)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Sec-Fetch-Site": "same-origin"}, 200),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Host": "localhost:1", "Origin": "http://localhost:2"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
async def test_no_other_site_may_act(page, acted, headers, status):
    async with client_of(page()) as client:
        assert (await answer(client, "/act", "POST", headers=headers))[0] == status
    assert bool(acted) == (status == 200)


async def test_a_token_guards_everything_but_the_login(page, acted):
    async with client_of(page(TOKEN)) as client:
        for header in ("", "Bearer", "Bearer wröng", f"Basic {TOKEN}"):
            assert (await answer(client, "/act", headers={"Authorization": header}))[0] == 401
        assert not acted
        assert "Log in" in await (await client.get("/")).text()
        headers = {"Authorization": f"Bearer {TOKEN}", "Host": "room.example"}
        assert await (await client.get("/", headers=headers)).text() == "the page"


async def test_a_session_lasts_until_it_is_ended(page):
    async with client_of(page(TOKEN)) as client:
        assert (await answer(client, "/session", "POST", data="wrong"))[0] == 401
        (cookie,) = (await client.post("/session", data=TOKEN)).cookies.values()
        assert (cookie["httponly"], cookie["samesite"]) == (True, "Strict")
        assert TOKEN not in cookie.value
        headers = {"Cookie": f"{cookie.key}={cookie.value}"}
        assert (await answer(client, "/act", headers=headers))[0] == 200
        await client.delete("/session", headers=headers)
        assert (await answer(client, "/act", headers=headers))[0] == 401


async def test_failures_are_json_with_the_same_policy_and_no_detail(page, caplog):
    async with client_of(page()) as client:
        for path, status in (("/fail", 500), ("/nothing", 404), ("/static/..%2Fserver.py", 404)):
            response = await client.get(path)
            assert response.status == status
            assert "private" not in (await response.json())["error"]
            assert "default-src 'none'" in response.headers["Content-Security-Policy"]
    assert "a private detail" in caplog.text


async def test_a_page_that_cannot_start_says_why_and_stops_nothing(page, tmp_path, caplog):
    async with page() as url, page(port=urlsplit(url).port) as second:
        assert second is None
    async with page(token_file=tmp_path / "absent") as unread, page("short") as weak:
        assert unread is weak is None
    for reason in ("address already in use", "absent: cannot be read", "16 characters"):
        assert reason in caplog.text
