"""The shipped Mosquitto configuration and the enrolment commands, against real Mosquitto."""

import asyncio
import logging
import os
import socket
import ssl
import subprocess
from contextlib import AsyncExitStack

import pytest

from adapters.mqtt import BrokerLink, check, connection
from adapters.tomlfile import read_toml
from tests.brokers import SecuredMosquitto, running, until
from tieline_core.topics import Topics

pytestmark = pytest.mark.timeout(90)

TOPICS = Topics()
CONFIG = """# Our valley
sites = [
    "old",  # joined first
]

[broker]
port = 1883  # until it is secured

[market]
step_minutes = 15  # as the grid operator's
"""


@pytest.fixture
def broker(tool, tmp_path):
    """Set up, but not started."""
    (tmp_path / "coordinator.toml").write_text(CONFIG)
    broker = SecuredMosquitto(tool("mosquitto"), tmp_path)
    yield broker
    broker.stop()


def files_of(broker):
    return {path: path.read_bytes() for path in broker.folder.rglob("*") if path.is_file()}


def listener(settings, name):
    return BrokerLink(settings, name, ["#", "$SYS/#"], max_bytes=2**23)


async def heard_until(link, end, count=1):
    heard = set()
    while count:
        message = await link.receive()
        if message.payload == end:
            count -= 1
        else:
            heard.add((message.payload.decode(), message.topic))
    return heard


@pytest.mark.parametrize("other", ["mg2", "+", "#", "mg1/bid", "@coordinator", "Süd: %u"])
async def test_each_login_reads_and_writes_only_its_own_topics(broker, other):
    """Everyone subscribes to everything, and publishes on every topic."""
    sites = ["mg1", other]
    links = {site: listener(broker.enrol(site), site) for site in sites}
    hub = links["hub"] = listener(broker.coordinator(), "hub")
    up = {site: [TOPICS.up(site, kind) for kind in ("bid", "presence")] for site in sites}
    down = {site: [TOPICS.down(site, kind) for kind in ("award", "bill")] for site in sites}
    prices = TOPICS.broadcast("prices")
    broker.start()
    async with AsyncExitStack() as stack:
        for link in links.values():
            await stack.enter_async_context(running(link))
        for name, link in links.items():
            for topic in [*up["mg1"], *up[other], *down["mg1"], *down[other], prices, "elsewhere"]:
                link.publish(topic, name.encode())
        for site in sites:
            links[site].publish(TOPICS.up(site, "bid"), b"end")
        heard = await heard_until(hub, b"end", count=2)
        assert heard - {("hub", prices)} == {(site, topic) for site in sites for topic in up[site]}
        hub.publish(prices, b"end")
        for site in sites:
            assert await heard_until(links[site], b"end") == {
                (site, TOPICS.up(site, "presence")),
                *(("hub", topic) for topic in [*down[site], prices]),
            }


async def test_a_wrong_login_or_certificate_is_refused_in_plain_words(
    broker, tmp_path, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG)
    site = broker.enrol("mg1")
    broker.enrol("mg2")
    stranger = SecuredMosquitto(broker.executable, tmp_path / "stranger").coordinator()
    broker.start()

    async def problem(name="mg1", **changes):
        return await check(site.model_copy(update=changes), name)

    assert await problem() is None
    assert "refused the login 'mg2'" in await problem("mg2")
    assert "refused the login '@coordinator'" in await problem(login="@coordinator")
    assert "wants a login" in await problem(password_file=None)
    assert "not trusted" in await problem(ca_file=stranger.ca_file)
    monkeypatch.setattr(connection, "REPLY_TIMEOUT_S", 0.2)
    assert "TLS (ca_file)" in await problem(tls=False)
    assert site.password_file.read_text().strip() not in caplog.text + broker.log.read_text()


@pytest.mark.parametrize("ending", ["remove", "renew"])
async def test_an_old_password_stops_working_even_on_a_live_connection(broker, tmp_path, ending):
    leaver, stayer = (listener(broker.enrol(site), site) for site in ("mg1", "mg2"))
    broker.start()
    async with running(leaver), running(stayer):
        if ending == "remove":
            assert broker.run("remove", "mg1") == 0
        else:
            renewed = broker.enrol("mg1", "--renew", folder=tmp_path / "renewed")
        await until(lambda: "refused the login" in (leaver.problem or ""))
        stayer.publish(TOPICS.up("mg2", "presence"), b"still here")
        assert (await stayer.receive()).payload == b"still here"
        assert broker.log.read_text().count("u'mg2'") == 1
    if ending == "renew":
        assert await check(renewed, "mg1") is None


async def test_a_site_enrolled_while_the_broker_runs_can_connect(broker):
    broker.start()
    async with running(listener(broker.enrol("late"), "late")) as link:
        link.publish(TOPICS.up("late", "presence"), bytes(4 * 2**20))
        await until(lambda: not link.connected)  # The broker refuses so large a packet.


async def test_a_client_certificate_serves_as_the_login(broker, tool, tmp_path, monkeypatch):
    cert, key = tmp_path / "mg1.crt", tmp_path / "mg1.key"
    request = ["req", "-x509", "-nodes", "-newkey", "ed25519", "-subj", "/CN=mg1"]
    subprocess.run([tool("openssl"), *request, "-out", cert, "-keyout", key], check=True)
    site = broker.enrol("mg1").model_copy(update={"password_file": None})
    text = broker.configuration()
    text += f"cafile {cert}\nrequire_certificate true\nuse_identity_as_username true\n"
    monkeypatch.setattr(broker, "configuration", lambda: text)
    broker.start()
    certified = site.model_copy(update={"cert_file": cert, "key_file": key})
    async with running(listener(certified, "mg1")) as link:
        link.publish(TOPICS.up("mg1", "presence"), b"here")
        assert (await asyncio.wait_for(link.receive(), 30)).payload == b"here"
    monkeypatch.setattr(connection, "REPLY_TIMEOUT_S", 0.5)
    assert "cert_file" in await check(site, "mg1")


def test_setting_up_again_renames_the_broker_and_keeps_every_login(broker, tool):
    site = broker.enrol("mg1")
    password = broker.coordinator().password_file.read_text()
    assert broker.run("setup-broker", "--host", "broker.example") == 0
    assert broker.coordinator().password_file.read_text() == password
    assert broker.coordinator().port == broker.port
    assert broker.enrol("mg2").host == "broker.example"
    broker.start()
    assert asyncio.run(check(site, "mg1")) is None

    context = ssl.create_default_context(cafile=site.ca_file)
    context.verify_flags |= ssl.VERIFY_X509_STRICT  # The default from Python 3.13.
    with socket.create_connection(("127.0.0.1", broker.port)) as plain:
        context.wrap_socket(plain, server_hostname="broker.example").close()
    in_1970 = ["verify", "-attime", "1", "-CAfile", site.ca_file, broker.keys / "broker.crt"]
    assert subprocess.run([tool("openssl"), *in_1970]).returncode == 0


def test_the_roster_keeps_its_order_and_comments(broker, capsys):
    broker.config.chmod(0o640)
    for site in ("mg1", 'a "b"', "mg3"):
        broker.enrol(site)
    broker.start()
    assert broker.run("remove", "mg1") == 0
    assert 'other scenario columns: a "b", mg3' in capsys.readouterr().out
    assert read_toml(broker.config)["sites"] == ["old", 'a "b"', "mg3"]
    assert broker.config.read_text().count("#") == CONFIG.count("#")
    assert broker.config.stat().st_mode & 0o777 == 0o640


def test_a_tie_limit_comes_and_goes_with_its_site(broker):
    for site, kw in (("mg1", 400), ("mg2", 50)):
        broker.enrol(site, "--tie-limit-kw", kw)
    broker.start()
    assert broker.run("remove", "mg1") == 0
    assert broker.run("enrol", "mg3", "--tie-limit-kw", "nan") == 2
    assert read_toml(broker.config)["tie_limits_kw"] == {"mg2": 50}


def test_secrets_are_private_and_never_printed(broker, capsys):
    site = broker.enrol("mg1")
    private = [broker.keys / name for name in ("ca.key", "broker.key", "passwords")]
    private += [site.password_file, broker.coordinator().password_file]
    private += broker.folder.rglob("*.tar")
    assert [path.stat().st_mode & 0o777 for path in private] == [0o600] * 6
    shown = capsys.readouterr().out + (broker.keys / "passwords").read_text()
    assert site.password_file.read_text().strip() not in shown


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["enrol", "mg1"], "enrolled already"),
        (["enrol", "two\nlines"], "printable"),
        (["enrol", "mg2", "--out", "coordinator.toml"], "File exists"),
        (["enrol", "mg2", "--broker-dir", "sites"], "run setup-broker first"),
        (["remove", "mg9"], "enrolled: old, mg1"),
        (["setup-broker", "--host", "mqtts://broker.example"], "--host: must be a host name"),
        (["setup-broker", "--host", "broker.example", "--port", "0"], "--port"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(broker, capsys, monkeypatch, words, cause):
    monkeypatch.chdir(broker.folder)
    broker.enrol("mg1")
    before = files_of(broker)
    assert broker.run(*words) == 2
    assert cause in capsys.readouterr().err
    assert files_of(broker) == before


def test_removal_fails_loudly_if_the_broker_was_not_told(broker, capsys):
    broker.enrol("mg1")
    broker.pid_file.write_text(str(os.getpid()))  # Stale, and now another program's.
    assert broker.run("remove", "mg1") == 1
    assert "keeps its access" in capsys.readouterr().err
