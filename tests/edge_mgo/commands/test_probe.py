import argparse
import asyncio
import json

import pytest

from adapters.cli.console import run_command
from adapters.modbus import hints
from edge_mgo.commands import probe
from tests.adapters.modbus.bench import Dummy, bare, dump, pty_pair, sunspec
from tests.brokers import free_port
from tests.setting_up import gateway, holding
from tieline_lab.simulator.servers import Served, serve


@pytest.fixture
def run(capsys):
    async def run(*arguments):
        parser = argparse.ArgumentParser(prog="edge-mgo")
        probe.add_to(parser.add_subparsers())
        code = await asyncio.to_thread(run_command, parser, ["probe", *arguments])
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("name", "options", "role", "power_kw", "soc"),
    [
        ("sunspec-sma-103", [], "renewable", 14.47, None),
        ("sunspec-sma-103", ["--invert"], "renewable", -14.47, None),
        ("sunspec-outback-der-7xx", [], "battery", 0.0, 1.0),
        ("sunspec-accuenergy-acuvim2-meter-204", [], "tie", 0.0, None),
        ("sunspec-sma-sunnyboy36-101-night", [], "renewable", None, None),
        ("sunspec-sma-sunnyboy36-101-night", ["--role", "renewable"], "renewable", 0.0, None),
    ],
)
async def test_real_dumps_as_json(run, shared, name, options, role, power_kw, soc):
    log = []
    async with bare(dump(shared, name)[1], log) as address:
        code, out, _ = await run(address, "--profile", "sunspec", "--json", *options)
    report = json.loads(out)
    assert (code, report["role"], report["power_kw"], report["soc"]) == (0, role, power_kw, soc)
    assert {function for function, _, _ in log} == {3}


async def test_text_names_the_device_and_warns_of_no_timer(run, shared):
    async with bare(dump(shared, "sunspec-sma-103")[1]) as address:
        _, out, _ = await run(address)
    assert "SMA Solar Inverter" in out
    assert "14.470 kW" in out
    assert "NO revert timer" in out


async def test_limits_and_ratings_are_shown(run):
    plant = Dummy()
    plant.show(charge_limit_kw=0.0, discharge_limit_kw=35.0, rated_kw=40.0, capacity_kwh=120.0)
    async with serve([Served(1, "sunspec", "battery", 50.0, plant)]) as server:
        _, out, _ = await run(server.address)
        report = json.loads((await run(server.address, "--json"))[1])
    assert "Limits    35 kW discharge, 0 kW charge\n" in out
    assert "Rating    40 kW output, 50 kW charge, 120 kWh\n" in out
    assert (report["charge_limit_kw"], report["capacity_kwh"]) == (0.0, 120.0)


async def test_a_generators_state_is_shown(run):
    async with bare({1020: 0, 1298: 10, 1382: 1}) as address:
        _, out, _ = await run(address, "--profile", "comap")
        report = json.loads((await run(address, "--profile", "comap", "--json"))[1])
    assert "Engine    cooling\nMode      NOT in auto" in out
    assert "Control   can be started and stopped\n" in out
    shown = [report[key] for key in ("engine", "in_auto", "startable", "steerable")]
    assert shown == ["cooling", False, True, False]


async def test_a_meter_with_reversed_current_transformers(run):
    async with serve([Served(1, "sunspec", "tie", 50.0, Dummy())]) as server:
        _, out, _ = await run(server.address, "--ct-reversed", "--json")
    assert json.loads(out)["power_kw"] == -1.0


async def test_a_serial_device_at_its_profiles_usual_unit(run, tool, tmp_path):
    async with (
        pty_pair(tool("socat"), tmp_path) as (device_end, host_end),
        serve([Served(3, "sma-sunny-island", "battery", 5.0, Dummy())], serial_port=device_end),
    ):
        code, out, _ = await run(f"rtu://{host_end}", "--profile", "sunny-island", "--json")
    assert (code, json.loads(out)["soc"]) == (0, 0.5)


@pytest.mark.usefixtures("patient_connecting")
async def test_a_device_that_cannot_be_read_exits_1(run):
    async with serve([Served(1, "generic-meter", "tie", 5.0, Dummy())], free_port()) as server:
        silent = await run(server.address, "--unit", "9", "--timeout", "0.1", "--json")
        other = await run(server.address, "--json")
    absent = await run(server.address, "--json")
    causes = ["did not answer", "no SunSpec marker", "connection refused"]
    for (code, out, err), cause in zip([silent, other, absent], causes, strict=True):
        assert (code, out) == (1, "")
        assert cause in err


async def test_a_wrong_unit_or_an_absurd_reading_gets_a_hint(run, monkeypatch, caplog):
    monkeypatch.setattr(hints, "LONGEST_TIMEOUT_S", 30)
    inverter = sunspec((103, {"W": 5000, "W_SF": 0}))
    at_zero = holding({address - 40000: word for address, word in inverter.items()})
    async with gateway({126: at_zero}) as address:
        code, _, err = await run(address, "--timeout", "30")
        misread = await run(address, "--unit", "126", "--profile", "meter", "--timeout", "30")
    assert (code, misread[0]) == (1, 0)
    assert "try unit 126 with the profile sunspec" in err
    assert "the reading looks wrong: unit 126 says that it is" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["127.0.0.1"], "address: '127.0.0.1' is not a device address"),
        (["/dev/none", "--profile", "acme"], "use one of comap-intelilite4, deep-sea,"),
        (["/dev/none", "--unit", "300"], "unit: must be less than or equal to 255"),
        (["/dev/none", "--profile", "dse", "--role", "tie"], "deep-sea: cannot serve as tie"),
    ],
)
async def test_bad_input_exits_2(run, arguments, message):
    code, out, err = await run(*arguments)
    assert (code, out) == (2, "")
    assert message in err
