"""Finding a device's unit and profile, and the hint for a wrong one."""

import json

import pytest

from adapters.modbus import hints, identify
from adapters.modbus.address import parse_address
from adapters.modbus.hints import hint_for
from adapters.modbus.identify import Trust, survey, usual_units
from adapters.modbus.profile import load_profile, shipped_names
from tests.adapters.modbus.bench import Dummy, connected, dump, pty_pair, sunspec
from tests.brokers import free_port
from tests.setting_up import deep_sea, gateway, holding, inputs, sdm630
from tieline_core.reading import Reading
from tieline_lab.simulator.servers import Served, serve

INVERTER = holding(sunspec((103, {"W": 5000, "W_SF": 0}), maker="SMA\x1b[2J"))
METER = holding(sunspec((203, {"W": 700, "W_SF": 0})))
OWN_MAPS = [name for name in shipped_names() if name not in ("sunspec", "sungrow-sh-heartbeat")]


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    """The gateway reports an absent unit at once, so only a busy machine can cause a time-out."""
    monkeypatch.setattr(hints, "LONGEST_TIMEOUT_S", 30)
    monkeypatch.setattr(identify, "RECONNECT_PAUSE_S", 0)


async def fits_at(address, units=None, timeout_s=30, **options):
    found = await survey(parse_address(address), units or usual_units(), timeout_s, **options)
    return found.fits


def trusted(fits):
    return [(fit.unit, fit.profile) for fit in fits if fit.trust >= Trust.LIKELY]


@pytest.mark.parametrize("profile", OWN_MAPS)
async def test_each_shipped_profile_is_recognised_and_never_written_to(profile):
    plant = Dummy(Reading(power_kw=3.0, soc=0.5, breaker_closed=True, tripped=False))
    served = Served(1, profile, load_profile(profile).roles[0], 50.0, plant, tie=Dummy())
    async with serve([served]) as server:
        best, *others = await fits_at(server.address, [1])
    assert best.profile == profile
    assert all(other.trust == Trust.PARTIAL for other in others)
    assert not served.writes


@pytest.mark.parametrize(
    ("name", "product", "natures"),
    [
        ("sunspec-sma-103", "SMA Solar Inverter", ["renewable"]),
        ("sunspec-sma-sunnyboy36-101-night", "SMA", ["renewable"]),
        ("sunspec-fronius-symo-113-float", "Fronius", ["renewable"]),
        ("sunspec-outback-der-7xx", "OUTBACK", ["battery", "tie"]),
        ("sunspec-accuenergy-acuvim2-meter-204", "Accuenergy", []),
    ],
)
async def test_real_sunspec_devices_say_what_they_are(shared, name, product, natures):
    async with gateway({126: holding(dump(shared, name)[1])}) as address:
        (fit,) = await fits_at(address)
    assert (fit.unit, fit.trust, fit.natures) == (126, Trust.DECLARED, natures)
    assert product.lower() in fit.product.lower()


async def test_a_real_sdm630_is_recognised(shared):
    listed = json.loads((shared / "devices/eastron-sdm630.json").read_text())
    words = [int(word, 16) for word in " ".join(listed["registers_hex"]).split()]
    async with gateway({2: inputs(dict(enumerate(words)))}) as address:
        assert trusted(await fits_at(address)) == [(2, "eastron-sdm630")]


async def test_every_device_behind_a_gateway_is_found():
    async with gateway({1: sdm630(900), 10: deep_sea(80_000), 126: INVERTER}) as address:
        found = trusted(await fits_at(address))
    assert sorted(found) == [(1, "eastron-sdm630"), (10, "deep-sea"), (126, "sunspec")]


async def test_a_device_that_answers_as_any_unit_is_found_once():
    async with gateway(dict.fromkeys(range(256), INVERTER)) as address:
        assert trusted(await fits_at(address)) == [(1, "sunspec")]


async def test_no_profile_is_trusted_on_a_device_that_answers_every_address():
    async with gateway({1: sdm630(900)}, lacking=0) as address:
        fits = await fits_at(address, [1])
    assert (fits[0].profile, fits[0].trust) == ("eastron-sdm630", Trust.POSSIBLE)


async def test_the_registers_of_an_unknown_meter_are_not_taken_for_a_generic_map():
    volts_and_amperes = holding(dict(enumerate([2301, 2298, 2305, 41, 39, 44, 5001] * 3)))
    async with gateway({1: volts_and_amperes}) as address:
        assert trusted(await fits_at(address, [1])) == []


@pytest.mark.slow
@pytest.mark.usefixtures("patient_connecting")
async def test_patience_finds_a_device_that_ignores_the_addresses_it_lacks():
    at_zero = {(3, address - 40000): word for (_, address), word in INVERTER.items()}
    async with gateway({1: at_zero}, lacking=None) as address:
        assert await fits_at(address, [1], 0.1) == []
        assert trusted(await fits_at(address, [1], 0.7, patient=True)) == [(1, "sunspec")]


@pytest.mark.parametrize(
    ("units", "profile", "role", "hint"),
    [
        (
            {126: INVERTER},
            "sunspec",
            "renewable",
            '"SMA[2J", so try unit 126 with the profile sunspec',
        ),
        ({1: sdm630(900)}, "sunspec", "tie", "try unit 1 with the profile eastron-sdm630"),
        ({10: deep_sea(0)}, "comap", "generator", "try unit 10 with the profile deep-sea"),
        ({1: INVERTER, 240: METER}, "sunspec", "tie", "try unit 240 with the profile sunspec"),
        ({1: INVERTER}, "sunspec", "battery", "can serve only as renewable, generator"),
        ({1: holding({7: 7})}, "sdm630", "tie", "unit 1 answers, but fits no shipped profile"),
        ({}, "sdm630", "tie", "are silent too; check the device's unit"),
    ],
)
async def test_a_wrong_unit_or_profile_gets_a_hint(units, profile, role, hint):
    async with gateway(units) as address, connected(address, profile, role) as device:
        assert hint in await hint_for(device)


async def test_there_is_no_hint_for_a_right_profile_or_a_dead_address():
    async with gateway({1: sdm630(900)}) as address, connected(address, "sdm630", "tie") as device:
        assert await hint_for(device) is None
        assert (await device.read()).power_kw == 0.9
    async with connected(f"tcp://127.0.0.1:{free_port()}", "sdm630", "tie") as device:
        assert await hint_for(device) is None


async def test_the_unit_of_another_device_is_not_suggested():
    async with (
        gateway({2: sdm630(900), 3: sdm630(400)}) as address,
        connected(address, "sdm630", "tie") as device,
    ):
        hint = await hint_for(device, taken_units=[2])
    assert "try unit 3" in hint
    assert "unit 2" not in hint


async def test_a_hint_works_on_a_serial_port_that_the_device_holds_open(tool, tmp_path):
    async with (
        pty_pair(tool("socat"), tmp_path) as (device_end, host_end),
        serve([Served(1, "eastron-sdm630", "tie", 5.0, Dummy())], serial_port=device_end),
        connected(f"rtu://{host_end}", "generic-meter", "tie") as device,
    ):
        with pytest.raises(identify.DeviceError, match="refused"):
            await device.read()
        assert "with the profile eastron-sdm630" in await hint_for(device)
