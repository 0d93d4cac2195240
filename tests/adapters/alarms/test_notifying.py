"""Alarms on their way to a person, through the real Apprise and a local webhook."""

import asyncio
import json
import sys
from contextlib import asynccontextmanager

import pytest
from aiohttp import web

from adapters.alarms import store
from adapters.alarms.notifier import note_of
from adapters.alarms.store import AlarmStore
from edge_mgo.cli import main
from tests.brokers import free_port, until
from tests.small import START
from tieline_core.alarm_history import Episode


@asynccontextmanager
async def webhook():
    """Yields an address with a secret in it, and the messages that have come."""
    messages = []

    async def take(request):
        messages.append(await request.json())
        return web.Response()

    app = web.Application()
    app.add_routes([web.post("/s3cret", take)])
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    try:
        yield f"json://127.0.0.1:{runner.addresses[0][1]}/s3cret", messages
    finally:
        await runner.cleanup()


def hut(tmp_path, *urls):
    """A site whose tie meter does not answer."""
    (tmp_path / "notify.urls").write_text("\r\n".join(["# The owner", *urls]))
    (path := tmp_path / "hut.toml").write_text(
        'name = "<b>hut"\ntie_limit_kw = 10\nmonitor.enabled = false\n'
        'notify = { urls_file = "notify.urls", after_s = 0 }\n'
        f'[devices.tie]\naddress = "tcp://127.0.0.1:{free_port()}"\nprofile = "sdm630"\n'
    )
    return str(path)


@pytest.mark.slow
async def test_a_daemon_sends_a_serious_alarm_and_keeps_it_without_loading_apprise(
    tmp_path, capsys
):
    script = "import sys; from edge_mgo.cli import main; main(); print('apprise' in sys.modules)"
    async with webhook() as (url, messages):
        config = hut(tmp_path, url)
        daemon = await asyncio.create_subprocess_exec(
            sys.executable, "-c", script, "run", config, stdout=-1, stderr=-1
        )
        try:
            await until(lambda: messages)
        finally:
            daemon.terminate()
            loaded, log = await daemon.communicate()
    assert (loaded.strip(), b"s3cret" in log, b"Traceback" in log) == (b"False", False, False)
    assert (messages[0]["title"], messages[0]["type"]) == (
        "Tieline, site <b>hut: 1 alarm raised",
        "failure",
    )
    assert "tie gives no reading" in messages[0]["message"]
    assert "Check the device and its link" in messages[0]["message"]

    assert main(["alarms", config, "--json"]) == 0
    kept = {each["key"]: each for each in json.loads(capsys.readouterr().out)["alarms"]}
    assert (kept["device:tie"]["severity"], kept["device:tie"]["cleared"]) == ("serious", None)


@pytest.mark.slow
async def test_a_test_message_names_each_address_that_fails_by_its_number(tmp_path, capsys):
    async with webhook() as (url, messages):
        config = hut(tmp_path, url, "s3cret", url + "-wrong")
        assert await asyncio.to_thread(main, ["alarms", config, "--test"]) == 1
        assert await asyncio.to_thread(main, ["check", config, "--offline"]) == 1
    out, errors = capsys.readouterr()
    assert "address 2 of [notify] is not an address" in out
    assert "address 3 of [notify] did not take the message" in errors
    assert ("s3cret" in out + errors, len(messages)) == (False, 1)


def episode(number, **fields):
    return Episode(key=f"device:{number}", text=f"{number} is broken", since=START, **fields)


def test_a_message_leads_with_what_is_serious_and_stays_short():
    news = [episode(n, cleared=START) for n in range(30)] + [episode(99, severity="serious")]
    title, body, tone = note_of(news, "the coordinator", "Europe/Berlin")
    assert (title, tone) == (
        "Tieline, the coordinator: 1 alarm raised, 30 alarms cleared",
        "failure",
    )
    assert body.startswith("Serious, since 2025-03-03 09:00: 99 is broken")
    assert body.endswith("And 21 more.")


def test_the_history_is_bounded_but_keeps_what_is_unfinished(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "EPISODES_KEPT", 3)
    kept = AlarmStore(tmp_path)
    kept.keep([episode(0), episode(1, cleared=START, told="raised")])
    kept.keep(episode(n, cleared=START) for n in range(2, 9))
    assert [each.key[-1] for each in kept.latest(99)] == list("87610")
    assert [each.key[-1] for each in kept.unfinished()] == list("01")
    kept.close()
