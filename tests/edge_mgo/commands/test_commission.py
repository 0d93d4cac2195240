"""`check` and `commission` as commands, on simulated plant behind real Modbus servers."""

import asyncio
import io
import json
import os
import signal
import sys
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest
import tomlkit
from pydantic import RootModel

from adapters.host.status_socket import serve_status
from edge_mgo.cli import main
from edge_mgo.config import load_site
from edge_mgo.runtime.commissioning import session
from tests import small
from tieline_lab.faults.device import Fault
from tieline_lab.faults.schedule import ScheduledFault
from tieline_lab.simulator import configs
from tieline_lab.simulator.lockstep import serve_clock
from tieline_lab.simulator.weather import Weather
from tieline_lab.simulator.world import World

pytestmark = pytest.mark.slow


@dataclass
class Mill:
    world: World
    document: dict
    path: Path

    @property
    def machines(self):
        return self.world.sites["mill"].machines

    @property
    def writes(self):
        return sum(served.writes.total() for served in self.world.served["mill"].values())

    def save(self):
        self.path.write_text(tomlkit.dumps(self.document))

    async def until_moved(self):
        async with asyncio.timeout(120):
            while not self.machines["battery"].setpoint_kw:
                await asyncio.sleep(0.001)

    def daemon(self, **fields):
        """A stand-in that answers on the status socket."""
        devices = {
            name: {"state": "ok", "power_kw": each.reading().power_kw, "soc": each.reading().soc}
            for name, each in self.machines.items()
        }
        status = {"observe_only": False, "broker": "", "devices": devices, "alarms": []} | fields
        return serve_status(load_site(self.path)[1], lambda: RootModel(status))


@asynccontextmanager
async def mill(folder):
    """Its time runs, a second a cycle, while a command follows its clock."""
    world = World(small.case(small.document("mill")), Weather("forecast", 0), cycle_s=1.0)
    async with world.serving(), serve_clock() as clock:
        document = configs.documents(world, {}, clock.port)["mill"]
        del document["broker"]
        document["control"] |= {"meter_lag_s": 0.0, "response_s": 2.0}
        document["devices"]["battery"]["revert_s"] = 5.0

        async def run():
            while True:
                if clock.followers:
                    await clock.tick(world.now, world.now.timestamp())
                    world.advance(1.0)
                await asyncio.sleep(0.002)

        site, task = Mill(world, document, folder / "site.toml"), asyncio.create_task(run())
        site.save()
        try:
            yield site
        finally:
            task.cancel()


def start(*words):
    pipe = asyncio.subprocess.PIPE
    words = sys.executable, "-m", "edge_mgo", *map(str, words)
    return asyncio.create_subprocess_exec(*words, stdin=pipe, stdout=pipe, stderr=pipe)


def in_thread(*words):
    return asyncio.to_thread(main, [str(word) for word in words])


async def test_commission_reports_a_reversed_tie_and_never_starts_the_diesel(tmp_path):
    async with mill(tmp_path) as site:
        site.machines["tie"].fault = Fault(reversed=True)
        process = await start("commission", site.path, "--json")
        output, errors = await process.communicate(b"yes\n")
    report = json.loads(output)
    battery = report["assets"]["battery"]
    assert (process.returncode, report["ok"], b"Go on?" in errors) == (1, False, True)
    assert (battery["sign"], battery["revert_timer"]) == ("right", "works")
    assert (battery["scale"], battery["tie_gain"]) == pytest.approx((1, -1), abs=0.01)
    assert "devices.tie.ct_reversed = true" in battery["notes"][0]["text"]
    assert not site.world.served["mill"]["diesel"].writes
    assert (site.machines["battery"].commanded, site.world.violations) == (False, [])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
async def test_a_signal_hands_the_battery_back(tmp_path, number):
    async with mill(tmp_path) as site:
        test = asyncio.create_task(session.commission(*load_site(site.path), ["battery"], print))
        await site.until_moved()
        os.kill(os.getpid(), number)
        outcome = await test
        assert (outcome.interrupted_by, site.machines["battery"].commanded) == (number, False)
        assert outcome.assets["battery"].stopped == f"interrupted by {number.name}"


async def test_an_unexpected_error_hands_the_battery_back(tmp_path, monkeypatch):
    async with mill(tmp_path) as site:
        test = asyncio.create_task(session.commission(*load_site(site.path), ["battery"], print))
        await site.until_moved()
        monkeypatch.setattr(session.Procedure, "step", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            await test
        assert not site.machines["battery"].commanded


async def test_a_device_that_cannot_be_handed_back_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(session, "RELEASE_PAUSE_S", 0.0)
    async with mill(tmp_path) as site:
        names = ["battery", "diesel"]
        test = asyncio.create_task(session.commission(*load_site(site.path), names, print))
        await site.until_moved()
        site.world.add_fault(ScheduledFault(device="battery", stopped=True))
        outcome = await test
    assert (list(outcome.not_handed_back), list(outcome.assets)) == (["battery"], ["battery"])


async def test_a_daemon_that_starts_meanwhile_ends_the_test(tmp_path):
    async with mill(tmp_path) as site:
        test = asyncio.create_task(session.commission(*load_site(site.path), ["battery"], print))
        await site.until_moved()
        async with site.daemon():
            assert "is steering the plant" in (await test).problem
        assert not site.machines["battery"].commanded


async def test_commission_writes_nothing_without_consent_or_beside_another(
    tmp_path, monkeypatch, capsys
):
    async with mill(tmp_path) as site:
        for answer, code in (("", 2), ("\n", 1), ("no\n", 1)):
            monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
            assert await in_thread("commission", site.path) == code
        assert await in_thread("commission", site.path, "--yes", "--asset", "tie") == 2
        with session.alone_on(site.path):
            assert await in_thread("commission", site.path, "--yes") == 1
        async with site.daemon():
            assert await in_thread("commission", site.path, "--yes") == 1
        assert site.writes == 0
    errors = capsys.readouterr().err
    for words in ("give --yes", "none of diesel, battery", "another `commission`", "stop it first"):
        assert words in errors


async def test_check_fails_until_the_config_has_the_keys_that_it_names(tmp_path, capsys):
    async with mill(tmp_path) as site:
        site.machines["tie"].fault = Fault(reversed=True, reading_scale=1000.0)
        site.document["batteries"][0]["charge_kw"] *= 1000
        site.save()
        assert await in_thread("check", site.path) == 1
        said = capsys.readouterr().out
        assert "set devices.tie.ct_reversed = true" in said
        assert "set devices.tie.scale to about 0.001" in said
        assert "batteries[battery].charge_kw is 200,000" in said

        site.document["devices"]["tie"] |= {"ct_reversed": True, "scale": 0.001}
        site.document["batteries"][0]["charge_kw"] /= 1000
        site.save()
        assert await in_thread("check", site.path) == 0
        assert "add up to the load" in capsys.readouterr().out
        assert site.writes == 0


@pytest.mark.slow
async def test_check_names_the_unit_and_profile_that_do_answer(tmp_path, capsys):
    async with mill(tmp_path) as site:
        tie = site.document["devices"]["tie"]
        right = f"try unit {tie['unit']} with the profile {tie['profile']}"
        tie["unit"] = 77
        site.save()
        assert await in_thread("check", site.path) == 1
    assert right in capsys.readouterr().out


async def test_check_beside_the_daemon_contacts_no_device(tmp_path, capsys):
    async with mill(tmp_path) as site:
        for device in site.document["devices"]:
            site.world.add_fault(ScheduledFault(device=device, stopped=True))
        async with site.daemon():
            assert await in_thread("check", site.path) == 0
        alarm = {"key": "config:batteries[battery].charge_kw", "text": "charge_kw is wrong"}
        async with site.daemon(alarms=[alarm]):
            assert await in_thread("check", site.path) == 1
    assert "FAILED   charge_kw is wrong" in capsys.readouterr().out
