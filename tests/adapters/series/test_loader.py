import os
import subprocess
import sys
import threading
from datetime import date, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from adapters.series import SeriesLoader, SeriesMissing, feeds, library
from tieline_core.errors import InputError
from tieline_core.sources import SeriesSource
from tieline_core.timegrid import Calendar, TimeGrid

CALENDAR = Calendar(timezone="Europe/Berlin")
DAY = TimeGrid.of_day(date(2025, 1, 14), "Europe/Berlin", 60)
NEXT_DAY = CALENDAR.day_after(DAY)
SECRET = "s3cr3t-t0ken-value"


def csv(value, header="kW", start=DAY.start, minutes=60, count=24):
    rows = (f"{start + timedelta(minutes=minutes * n)},{value}" for n in range(count))
    return "\n".join([f"time,{header}", *rows])


def values(loader=None, grid=DAY, quantity="power", **source):
    return set((loader or SeriesLoader(CALENDAR)).values(SeriesSource(**source), grid, quantity))


@pytest.fixture
def file(tmp_path):
    def write(text, name="series.csv", age_s=0):
        path = tmp_path / name
        path.write_text(text)
        os.utime(path, (1e9 - age_s, 1e9 - age_s))
        return path

    return write


@pytest.mark.parametrize(
    ("header", "quantity", "expected"),
    [
        ("W", "power", 0.008),
        ("MW", "power", 8000),
        ("kWh", "power", 32),
        ("power", "power", 8),
        ("EUR/kWh", "price", 8000),
        ("ct/kWh", "price", 80),
        ("$/MWh", "price", 8),
    ],
)
def test_units_are_converted(file, header, quantity, expected):
    (value,) = values(file=file(csv(8, header, minutes=15, count=96)), quantity=quantity)
    assert value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "quantity", "message"),
    [
        (csv(8, "EUR/MWh"), "power", "not power or energy"),
        (csv(8, "Price (EUR)"), "price", "not a price per energy; set unit"),
        (csv(0.21, "price"), "price", "too small to be per MWh"),
        (csv(1, "kWh", count=48)[:-1] + "2", "power", "set cumulative"),
        (csv(8).replace("05:00:00+00:00,8", "05:00:00+00:00,"), "power", "06:00 CET.*set gaps"),
    ],
    ids=range(5),
)
def test_a_doubtful_file_is_refused_by_name(file, text, quantity, message):
    with pytest.raises(InputError, match=rf"series\.csv: .*{message}"):
        values(file=file(text), quantity=quantity)


def test_unit_and_scale_outrank_the_file(file):
    assert values(file=file(csv(0.5, "W/m2")), unit="kW", scale=-4) == {-2}


def test_a_list_serves_the_rest_of_a_day():
    rest = SeriesLoader(CALENDAR).values([*map(float, range(24))], DAY.from_step(21), "power")
    assert rest.tolist() == [21, 22, 23]


def test_a_file_is_parsed_again_only_when_it_changes(file, monkeypatch):
    reads, read_file = [], library.read_file
    monkeypatch.setattr(library, "read_file", lambda *a: reads.append(a) or read_file(*a))
    loader, path = SeriesLoader(CALENDAR), file(csv(1, count=48))
    assert values(loader, file=path) == values(loader, NEXT_DAY, file=path) == {1}
    assert len(reads) == 1
    assert values(loader, file=file(csv(22))) == {22}


def test_in_a_drop_folder_the_newest_file_wins_and_junk_is_passed_over(file, tmp_path):
    file(csv(1), "z-old.csv", age_s=60)
    file(csv(2, count=12), "a-new.csv", age_s=30)
    file(csv(3), "newest.csv.part")
    file("Drop prices here", "readme.txt")
    assert values(file=tmp_path) == {1, 2}
    assert values(file=tmp_path / "z-*.csv") == {1}
    with pytest.raises(SeriesMissing, match=r"no values from 2025-01-15 00:00 CET.*readme\.txt"):
        values(grid=NEXT_DAY, file=tmp_path)


def test_a_day_is_pieced_together_from_a_publisher_with_other_days(file, tmp_path):
    for value, day in ((1, 13), (2, 14)):
        start = DAY.start + timedelta(days=day - 14, hours=1)
        file(csv(value, start=start), f"202501{day}.csv")
    pattern = tmp_path / "{date:%Y%m%d}.csv"
    assert values(file=pattern) == {1, 2}
    assert len(SeriesLoader(CALENDAR).whole(SeriesSource(file=pattern), "power")) == 48
    with pytest.raises(SeriesMissing, match=r"20250115\.csv: does not exist"):
        values(grid=NEXT_DAY, file=pattern)


def test_zero_gaps_cover_the_night_but_not_a_missing_day(file):
    path = file(csv(5, start=DAY.start_of(8), count=8))
    assert values(file=path, gaps="zero") == {0, 5}
    with pytest.raises(SeriesMissing):
        values(grid=NEXT_DAY, file=path, gaps="zero")


def test_plain_numbers_load_no_reader():
    heavy = "{'openpyxl', 'defusedxml', 'urllib.request', 'adapters.series.reader'}"
    code = f"import sys, edge_mgo.forecast.outlook; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


class Publisher(BaseHTTPRequestHandler):
    """Gives the server's `replies` in turn, and then the last again."""

    def do_GET(self):
        replies, requests = self.server.replies, self.server.requests
        requests.append(self)
        reply = replies.pop(0) if len(replies) > 1 else replies[0]
        if reply is None:
            self.server.closing.wait()
            return
        status, body, *headers = (200, reply) if isinstance(reply, str) else reply
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | dict(headers)).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def serve(monkeypatch):
    monkeypatch.setattr(feeds, "FIRST_PAUSE_S", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    servers = []

    def start(*replies):
        server = ThreadingHTTPServer(("127.0.0.1", 0), Publisher)
        server.replies, server.requests, server.closing = list(replies), [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        servers.append(server)
        return server

    yield start
    for server in servers:
        server.closing.set()
        server.shutdown()
        server.server_close()


def test_dates_and_the_token_are_filled_in_and_one_download_serves_twice(serve, file):
    server, loader = serve(csv(4)), SeriesLoader(CALENDAR)
    source = {
        "url": server.url + "/{date:%Y/%m-%d}?a={start:%Y%m%d%H%M}&b={end:unix}&key={token}",
        "token_file": file(SECRET + "\n", "token"),
        "headers": {"Authorization": "Bearer {token}"},
    }
    assert values(loader, **source) == {4}
    assert values(loader, **source, scale=2) == {8}
    (request,) = server.requests
    assert request.path == f"/2025/01-14?a=202501132300&b=1736895600&key={SECRET}"
    assert request.headers["Authorization"] == f"Bearer {SECRET}"


def test_passing_faults_are_retried(serve):
    broken_off = 200, csv(9)[:200], ("Content-Length", 5000)
    assert values(url=serve((503, ""), broken_off, csv(4)).url) == {4}


def test_a_late_day_is_asked_for_again(serve):
    server, loader = serve(csv(4), csv(5, count=48)), SeriesLoader(CALENDAR)
    with pytest.raises(SeriesMissing, match="no values from 2025-01-15"):
        values(loader, NEXT_DAY, url=server.url)
    assert values(loader, NEXT_DAY, url=server.url) == {5}


@pytest.mark.parametrize("fault", [(500, ""), "<html>Sorry</html>", csv(9, count=3)], ids=range(3))
def test_the_last_good_copy_outlives_a_fault_and_a_restart(serve, tmp_path, caplog, fault):
    url = f"{serve(csv(4), fault).url}/?key={SECRET}"
    for _ in range(3):
        assert values(SeriesLoader(CALENDAR, tmp_path), url=url) == {4}
    assert "last good copy" in caplog.text
    assert SECRET not in caplog.text + str(list(tmp_path.iterdir()))
    with pytest.raises(SeriesMissing):
        values(SeriesLoader(CALENDAR, tmp_path), NEXT_DAY, url=url)


def test_a_recent_copy_spares_the_feed_only_where_that_is_asked_for(serve, tmp_path):
    url = serve(csv(4), csv(5), csv(6)).url
    assert values(SeriesLoader(CALENDAR, tmp_path, 3600), url=url) == {4}
    assert values(SeriesLoader(CALENDAR, tmp_path, 3600), url=url) == {4}
    assert values(SeriesLoader(CALENDAR, tmp_path), url=url) == {5}
    (copy,) = tmp_path.iterdir()
    os.utime(copy, (0, copy.stat().st_mtime - 4000))
    assert values(SeriesLoader(CALENDAR, tmp_path, 3600), url=url) == {6}


def test_a_cache_that_cannot_be_written_costs_only_the_copy(serve, file):
    assert values(SeriesLoader(CALENDAR, file("") / "cache"), url=serve(csv(4)).url) == {4}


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
def test_a_failure_is_named_without_the_secret(serve, reply, limits, message):
    server = serve(reply)
    source = {"url": f"{server.url}/{SECRET}/prices".replace("//", f"//me:{SECRET}@"), **limits}
    with pytest.raises(InputError, match=f"^{server.url}: .*{message}") as failure:
        values(**source)
    assert SECRET not in str(failure.value) + repr(SeriesSource(**source))
    assert len(server.requests) <= 1


def test_credentials_follow_a_redirect_only_within_the_host(serve):
    other = serve(csv(4))
    first = serve((302, "", ("Location", "/moved")), (302, "", ("Location", other.url)))
    assert values(url=first.url, headers={"X-Key": SECRET}) == {4}
    assert [r.headers["X-Key"] for r in first.requests + other.requests] == [SECRET, SECRET, None]
