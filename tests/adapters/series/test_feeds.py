import hashlib
import json
from datetime import date, timedelta
from email.message import Message
from email.utils import format_datetime

import pytest

from adapters.series import SeriesLoader, SeriesMissing, download, replies
from tests.adapters.series.providers import internet
from tests.brokers import free_port
from tieline_core.errors import InputError
from tieline_core.sources import SeriesSource
from tieline_core.timegrid import Calendar, TimeGrid

CALENDAR = Calendar(timezone="Europe/Berlin")
DAY = TimeGrid.of_day(date(2025, 1, 14), "Europe/Berlin", 60)
NEXT_DAY = CALENDAR.day_after(DAY)
SECRET = "s3cr3t-t0ken-value"
MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)


def csv(value, first=0, count=24):
    return "\n".join(["time,kW", *(f"{DAY.start_of(first + n)},{value}" for n in range(count))])


def page(value, first, count, **more):
    rows = [{"time": str(DAY.start_of(first + n)), "kW": value} for n in range(count)]
    return json.dumps({"results": rows} | more)


def values(loader=None, grid=DAY, **source):
    return set((loader or SeriesLoader(CALENDAR)).values(SeriesSource(**source), grid, "power"))


@pytest.fixture
def net(monkeypatch):
    with internet(monkeypatch, DAY.start) as net:
        yield net


@pytest.fixture
def token(tmp_path):
    path = tmp_path / "feed.token"
    path.write_text(SECRET + "\n")
    return path


@pytest.fixture
def planner(tmp_path):
    """Each call gives a new loader on the same folder, as each plan has a new process."""
    return lambda **pace: SeriesLoader(CALENDAR, tmp_path / "feeds", **pace)


def test_dates_and_the_token_are_filled_in_and_one_download_serves_twice(net, token):
    server, loader = net.serve(csv(4)), SeriesLoader(CALENDAR)
    source = {
        "url": server.url + "/{date:%Y/%m-%d}?a={start:%Y%m%d%H%M}&b={end:unix}&key={token}",
        "token_file": token,
        "headers": {"Authorization": "Bearer {token}"},
    }
    assert values(loader, **source) == {4}
    assert values(loader, **source, scale=2) == {8}
    (request,) = server.requests
    assert request.path == f"/2025/01-14?a=202501132300&b=1736895600&key={SECRET}"
    assert request.headers["Authorization"] == f"Bearer {SECRET}"


def test_the_token_comes_from_systemds_credentials(net, tmp_path, monkeypatch):
    server = net.serve(csv(4))
    source = {"url": server.url + "/{token}", "token_file": tmp_path / "roots" / "solar.token"}
    with pytest.raises(InputError, match=r"token_file .*solar\.token: cannot be read"):
        values(**source)
    (tmp_path / "tieline_solar.token").write_text(SECRET)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert values(**source) == {4}
    assert [request.path for request in server.requests] == [f"/{SECRET}"]


def test_passing_faults_are_retried(net):
    broken_off = 200, csv(9)[:200], ("Content-Length", 5000)
    assert values(url=net.serve((503, ""), broken_off, csv(4)).url) == {4}


@pytest.mark.parametrize("fault", [(500, ""), "<html>Sorry</html>"], ids=range(2))
def test_the_last_good_copy_outlives_a_fault_and_a_restart(net, planner, tmp_path, caplog, fault):
    server = net.serve(csv(4), fault)
    url = f"{server.url}/?key={SECRET}"
    for _ in range(3):
        assert values(planner(), url=url) == {4}
        net.now += 4 * HOUR
    assert "last good copy" in caplog.text
    kept = list((tmp_path / "feeds").iterdir())
    assert SECRET not in caplog.text + str([(path, path.read_bytes()) for path in kept])
    assert {path.stat().st_mode & 0o777 for path in kept} == {0o600}
    with pytest.raises(SeriesMissing):
        values(planner(), NEXT_DAY, url=url)


def test_each_download_is_laid_over_the_earlier_ones(net, planner):
    url = net.serve(csv(1), csv(2, first=4), csv(3, first=8, count=2)).url
    for _ in range(3):
        kw = planner().values(SeriesSource(url=url), DAY, "power").tolist()
        net.now += 4 * HOUR
    assert kw == [1] * 4 + [2] * 4 + [3] * 2 + [2] * 14


def test_a_download_serves_four_hours_but_each_new_day_is_planned_on_a_new_one(net, planner):
    url = net.serve(*(csv(n, count=48) for n in (4, 5, 6))).url
    rolling = {"copy_serves_s": 4 * 3600}
    assert values(planner(), url=url) == {4}
    net.now += 3.9 * HOUR
    assert values(planner(), url=url) == values(planner(**rolling), NEXT_DAY, url=url) == {4}
    assert values(planner(), NEXT_DAY, url=url) == values(planner(), NEXT_DAY, url=url) == {5}
    net.now += 4 * HOUR
    assert values(planner(**rolling), url=url) == {6}


@pytest.mark.parametrize("pace", [{}, {"retry_s": 300}], ids=["site", "control room"])
def test_a_stated_time_between_downloads_replaces_the_usual_one(net, planner, pace):
    url = net.serve(csv(4), csv(5)).url
    for minutes, kw in ((0, 4), (29, 4), (30, 5)):
        net.now = DAY.start + minutes * MINUTE
        assert values(planner(**pace), url=url, refresh_minutes=30) == {kw}


def test_a_limit_is_read_with_each_plan(net, planner):
    source = SeriesSource(url=net.serve(csv(100), csv(30)).url)
    assert [planner().limit(source, DAY).max() for _ in range(2)] == [100, 30]


def test_a_copy_that_a_release_kept_is_used(net, planner, tmp_path):
    source = SeriesSource(url=f"http://127.0.0.1:{free_port()}/prices", retries=0)
    request = repr((source.url, {}, "None")).encode()
    (tmp_path / "feeds").mkdir()
    (tmp_path / "feeds" / f"{hashlib.sha256(request).hexdigest()[:32]}.feed").write_text(csv(4))
    assert set(planner().values(source, DAY, "power")) == {4}


@pytest.mark.parametrize("kind", ["account", "feed", "series"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_file_costs_no_data(net, planner, tmp_path, kind, kept):
    url = net.serve(csv(4.25)).url
    values(planner(), url=url)
    (path,) = (tmp_path / "feeds").glob(f"*.{kind}")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)] + bytes(8))
    assert values(planner(), url=url) == {4.25}


def test_a_cache_that_cannot_be_written_costs_only_the_copy(net, token):
    server, loader = net.serve(csv(4)), SeriesLoader(CALENDAR, token / "cache")
    assert values(loader, url=server.url) == values(loader, url=server.url, scale=1.0) == {4}
    assert len(server.requests) == 1


def test_a_mended_column_needs_no_request_and_a_mended_token_no_wait(net, planner, token):
    server = net.serve((401, ""), csv(4))
    source = {"url": server.url + "/?key={token}", "token_file": token}
    for _ in range(2):
        with pytest.raises(SeriesMissing, match="check the token"):
            values(planner(), **source)
    token.write_text("another-token")
    with pytest.raises(InputError, match="column"):
        values(planner(), **source, column="MW")
    assert values(planner(), **source) == {4}
    assert len(server.requests) == 2


@pytest.mark.parametrize(
    ("reply", "limits", "message"),
    [
        ((401, ""), {}, "HTTP 401; check the token"),
        (None, {"timeout_s": 0.1, "retries": 0}, "did not answer within 0.1 s"),
        ("0" * 20_000, {"max_mb": 0.01}, "larger than 0.01 MB"),
        (csv(1)[:-1] + SECRET, {}, "is not a number"),
    ],
    ids=range(4),
)
def test_a_failure_is_named_without_the_secret(net, reply, limits, message):
    server = net.serve(reply)
    source = {"url": f"{server.url}/{SECRET}/prices".replace("//", f"//me:{SECRET}@"), **limits}
    with pytest.raises(InputError, match=f"^{server.url}: .*{message}") as failure:
        values(**source)
    assert SECRET not in str(failure.value) + repr(SeriesSource(**source))
    assert len(server.requests) <= 1


def test_credentials_follow_a_redirect_only_within_the_host(net):
    other = net.serve(csv(4))
    first = net.serve((302, "", ("Location", "/moved")), (302, "", ("Location", other.url)))
    assert values(url=first.url, headers={"X-Key": SECRET}) == {4}
    assert [r.headers["X-Key"] for r in first.requests + other.requests] == [SECRET, SECRET, None]


IN_FIVE_HOURS = DAY.start + 5 * HOUR


@pytest.mark.parametrize("pace", [{}, {"retry_s": 300}], ids=["site", "control room"])
@pytest.mark.parametrize(
    "refusal",
    [
        (429, "", ("Retry-After", 18000)),
        (503, "", ("Retry-After", format_datetime(IN_FIVE_HOURS, usegmt=True))),
        (429, "", ("X-Ratelimit-Retry-At", "2025-01-14T05:00:00+01:00")),
        (
            429,
            "",
            ("Date", "Mon, 01 Jan 2024 00:00:00 GMT"),
            ("Retry-After", "Mon, 01 Jan 2024 05:00:00 GMT"),
        ),
    ],
    ids=["seconds", "date", "Forecast.Solar", "another clock"],
)
def test_a_provider_that_names_a_wait_is_left_alone_at_all_its_addresses(
    net, planner, refusal, pace
):
    server = net.serve(refusal, csv(4))
    for path, after in (("/east", 0), ("/west", 0), ("/east", 299)):
        net.now += after * MINUTE
        with pytest.raises(SeriesMissing, match="not be asked before 2025-01-14 05:00 CET"):
            values(planner(**pace), url=server.url + path)
    assert len(server.requests) == 1
    net.now = IN_FIVE_HOURS
    assert values(planner(**pace), url=server.url + "/east") == {4}


def test_a_short_wait_is_sat_out(net):
    server = net.serve((429, "", ("Retry-After", 5)), csv(4))
    assert values(url=server.url) == {4}
    assert (server.requests[1].at - server.requests[0].at).total_seconds() == 5


@pytest.mark.parametrize("reset", [18000, int(IN_FIVE_HOURS.timestamp())])
def test_a_quota_that_is_said_to_be_used_up_is_not_tried(net, planner, reset):
    last = 200, csv(4), ("X-Rate-Limit-Remaining", 0), ("X-Rate-Limit-Reset", reset)
    url = net.serve(last, csv(5)).url
    for hours, kw in ((0, 4), (4.9, 4), (5, 5)):
        net.now = DAY.start + hours * HOUR
        assert values(planner(retry_s=300), url=url) == {kw}


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("9" * 400, 86400), ("Mon, 01 Jan 2001 00:00:00 GMT", 0), ("soon", None), ("-5", None)],
    ids=range(4),
)
def test_an_odd_wait_is_bounded_or_ignored(text, seconds):
    headers = Message()
    headers["Retry-After"] = text
    assert replies.wait_s(headers, refused=True) == seconds


@pytest.mark.parametrize(
    "reply",
    [(429, ""), (500, ""), (404, ""), "<html>Sorry</html>", csv(4, count=3)],
    ids=range(5),
)
def test_hourly_plans_do_not_press_a_feed_that_fails(net, planner, reply):
    server = net.serve(reply)
    for hour in range(24):
        net.now = DAY.start_of(hour)
        loader = planner()
        for _ in range(3):
            with pytest.raises(InputError):
                values(loader, url=server.url)
    assert 6 <= len(server.requests) <= 10


def test_a_request_that_never_arrived_is_made_again_with_the_next_plan(net, planner, monkeypatch):
    url = net.serve(csv(4)).url
    with monkeypatch.context() as offline:
        offline.setenv("no_proxy", "")
        offline.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
        with pytest.raises(SeriesMissing, match="cannot be reached"):
            values(planner(), url=url)
    net.now += 5 * MINUTE
    assert values(planner(), url=url) == {4}


def test_a_clock_that_was_set_back_does_not_silence_a_feed(net, planner):
    url = net.serve((429, "", ("Retry-After", 3600)), csv(4)).url
    with pytest.raises(SeriesMissing):
        values(planner(), url=url)
    net.now -= 72 * HOUR
    assert values(planner(), url=url) == {4}


@pytest.mark.parametrize(
    "first",
    [
        page(1, 0, 12, next="?page=2"),
        page(1, 0, 12, links={"next": "/rates?page=2"}),
        (200, csv(1, count=12), ("Link", '</rates>; rel="prev", </rates?page=2>; rel="next"')),
    ],
    ids=range(3),
)
def test_pages_are_followed_with_the_credentials_and_kept(net, planner, token, first):
    server = net.serve(first, page(2, 12, 12, next=None))
    source = {
        "url": server.url.replace("//", "//me:pass@") + "/rates?key={token}",
        "token_file": token,
        "headers": {"X-Key": "{token}"},
    }
    assert values(planner(), **source) == {1, 2}
    assert values(planner(), **source, scale=3) == {3, 6}
    _, second = server.requests
    assert second.path == f"/rates?page=2&key={SECRET}"
    assert (second.headers["X-Key"], second.headers["Authorization"]) == (
        SECRET,
        "Basic bWU6cGFzcw==",
    )


def test_a_page_at_another_origin_is_not_asked_for(net):
    other = net.serve(page(2, 12, 12))
    first = net.serve(page(1, 0, 12, next=f"{other.url}/?key={SECRET}"))
    source = SeriesSource(url=first.url, headers={"X-Key": SECRET})
    cover = SeriesLoader(CALENDAR).cover(source, DAY, "power")
    assert (cover.shares.tolist(), other.requests) == ([1] * 12 + [0] * 12, [])
    assert f"next page at {other.url}, which is not followed" in str(cover.lack)
    assert SECRET not in str(cover.lack)


@pytest.mark.parametrize(
    ("then", "requests", "message"),
    [
        (page(1, 0, 12, next="/2"), 2, "no last page"),
        (lambda request: page(1, 0, 12, next=request.path + "2"), 5, "no last page"),
        ((404, ""), 2, "HTTP 404"),
        (page(1, 0, 12, next="http://127.0.0.1:port/"), 2, "link to a page is malformed"),
    ],
    ids=["a circle", "no end", "gone", "malformed"],
)
def test_paging_that_goes_wrong_ends_and_keeps_what_came(net, monkeypatch, then, requests, message):
    monkeypatch.setattr(download, "MOST_PAGES", 5)
    server = net.serve(page(1, 0, 12, next="/2"), then)
    cover = SeriesLoader(CALENDAR).cover(SeriesSource(url=server.url), DAY, "power")
    assert (cover.shares.sum(), len(server.requests)) == (12, requests)
    assert message in str(cover.lack)


def test_a_history_is_read_to_its_last_page(net):
    pages = [page(n, -96 * n, 96, next=f"/{n + 1}" if n < 4 else None) for n in range(5)]
    history = SeriesLoader(CALENDAR).whole(SeriesSource(url=net.serve(*pages).url), "power")
    assert len(history) == 5 * 96
