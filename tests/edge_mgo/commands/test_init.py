"""`edge-mgo init`, with devices behind real sockets and bundles from the real control room."""

import asyncio
import gzip
import io
import shlex
import tarfile
from contextlib import AsyncExitStack

import pytest

from adapters.host.service import Addresses
from adapters.host.status_socket import serve_status
from adapters.modbus import hints, identify
from adapters.tomlfile import read_toml
from edge_mgo import cli
from edge_mgo.config import load_site
from tests.adapters.modbus.bench import sunspec
from tests.brokers import free_port
from tests.setting_up import deep_sea, enrolled, files_in, gateway, holding, inputs, run, sdm630

SCALE = dict.fromkeys(["W_SF", "WH_SF", "Pct_SF"], 0)
BATTERY = holding(
    sunspec(
        (701, {"W": 2000} | SCALE),
        (702, {"WDisChaRteMaxRtg": 30_000, "WChaRteMaxRtg": 25_000} | SCALE),
        (713, {"SoC": 60, "WHRtg": 64_000} | SCALE),
        maker="Acme\n[control]",
    )
)
SUNGROW = inputs(
    {13022: 500, 5213: 900, 5214: 0, 13009: 50, 13010: 0, 5016: 800, 5017: 0}
    | {5627: 100, 5638: 1280}
)
LIMIT = "--set=tie_limit_kw=100"


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    settings = "--set=step_minutes=15", "--set=topic_prefix=valley/one", "--set=currency=EUR"
    return enrolled(tmp_path_factory.mktemp("room"), 'Süd "1"', *settings)


@pytest.fixture
def config(tmp_path):
    return tmp_path / "root/etc/tieline/site.toml"


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.setattr(identify, "RECONNECT_PAUSE_S", 0)
    monkeypatch.setattr(hints, "LONGEST_TIMEOUT_S", 30)
    options = "init", "--root", tmp_path / "root", "--timeout", 30
    return lambda *words, typed="": asyncio.to_thread(run, cli, *options, *words, typed=typed)


@pytest.fixture
async def at():
    """The address of a new gateway to these units."""
    async with AsyncExitStack() as stack:
        yield lambda units, **options: stack.enter_async_context(gateway(units, **options))


@pytest.fixture
async def tie(at):
    return f"tie={await at({1: sdm630(9000)})}"


def repacked(bundle, path, changes):
    """`changes` holds each member's new content, or `None` to leave it out."""
    with tarfile.open(bundle) as old, tarfile.open(path, "w") as new:
        for member in filter(tarfile.TarInfo.isfile, old):
            content = changes.get(member.name, old.extractfile(member).read())
            if content is not None:
                member.name, member.size = f"./{member.name}", len(content)
                new.addfile(member, io.BytesIO(content))
    return path


async def test_bare_addresses_and_one_answer_make_a_whole_site(init, at, bundle, config):
    meter, battery = await at({2: sdm630(9000)}), await at({126: BATTERY})
    done = await init(bundle, meter, battery, LIMIT, "--no-questions")
    assert done.code == 0, done
    site, _ = load_site(config)
    found = {name: (each.address, each.unit, each.profile) for name, each in site.devices.items()}
    assert found == {"tie": (meter, 2, "eastron-sdm630"), "battery": (battery, 126, "sunspec")}
    (unit,) = site.batteries
    assert (unit.capacity_kwh, unit.charge_kw, unit.discharge_kw) == (64, 25, 30)
    assert site.control.observe_only
    assert (site.name, site.broker.topic_prefix) == ('Süd "1"', "valley/one")
    assert (site.horizon.timezone, site.horizon.step_minutes) == ("Europe/Berlin", 15)
    assert (site.market.currency, site.market.buy_per_mwh) == ("EUR", 240)
    for secret in (site.broker.password_file, site.page.token_file):
        assert secret.stat().st_mode & 0o777 == 0o600
        assert secret.read_text().strip() not in done.out + config.read_text()
    assert "Assumed device1.profile=eastron-sdm630" in done.out
    assert config.read_text().count("judged by its registers alone") == 1


async def test_the_rosters_tie_limit_is_taken_and_a_higher_one_refused(init, tie, config, tmp_path):
    (room := tmp_path / "room").mkdir()
    bundle = await asyncio.to_thread(enrolled, room, "mill", options=["--tie-limit-kw=80"])
    refused = await init(bundle, f"{tie}#1", LIMIT, "--no-questions")
    assert (refused.code, "enrolled it with 80 kW" in refused.err) == (2, True)
    assert (await init(bundle, f"{tie}#1", "--no-questions")).code == 0
    assert read_toml(config)["tie_limit_kw"] == 80


async def test_it_asks_for_what_the_devices_do_not_tell(init, at, config):
    bus = await at({1: sdm630(9000), 2: sdm630(4000), 10: deep_sea(80_000)})
    answers = [
        *("7", "2", ""),  # The tie's unit, first a wrong one, and its profile as offered.
        "",  # The generator's profile.
        *("farm", "Berlin", "Europe/Berlin", "", "1,5", "", "150"),
        *("200", "60", "310", "perhaps", "yes"),
        *("240", "70", "EUR"),
    ]
    done = await init(f"tie={bus}", f"set={bus}#10", typed="\n".join(answers) + "\n")
    assert (done.code, done.out.count("Try again")) == (0, 5), done
    site, _ = load_site(config)
    assert (site.name, site.tie_limit_kw, site.broker) == ("farm", 150, None)
    assert (site.devices["tie"].unit, site.devices["set"].profile) == (2, "deep-sea")
    (unit,) = site.generators
    assert (unit.max_kw, unit.min_kw, unit.cost_per_mwh, unit.can_stop) == (200, 60, 310, True)


async def test_all_open_questions_are_listed_and_nothing_is_guessed(init, at, bundle, config):
    unsure, two = await at({1: sdm630(900)}, lacking=0), await at({1: sdm630(1), 2: sdm630(2)})
    words = f"tie={unsure}", f"load={two}", await at({10: deep_sea(0)}), await at({1: sdm630(5)})
    done = await init(bundle, *words, "--no-questions", typed="yes\n" * 9)
    keys = [line.split()[1].removesuffix("=...") for line in done.err.splitlines()[1:]]
    assert done.code == 2
    assert keys == [
        *("tie.profile", "load.unit", "device4.role"),
        *("tie_limit_kw", "device3.max_kw", "device3.cost_per_mwh"),
    ]
    assert not config.parent.exists()


async def test_typed_answers_survive_a_failure(init, at, tie, bundle, config):
    words = bundle, tie, f"diesel={await at({1: deep_sea(0)})}"
    failed = await init(*words, typed="\n\n100\n50\n60\n310\n\n")
    assert "min_kw (60) is above max_kw (50)" in failed.err
    kept = failed.err.partition("add: ")[2].splitlines()[0].replace("max_kw=50", "max_kw=500")
    assert (await init(*words, *shlex.split(kept), "--no-questions")).code == 0
    assert load_site(config)[0].generators[0].min_kw == 60


async def test_a_hybrid_inverter_serves_in_each_role_that_it_is_named_for(init, at, bundle, config):
    hybrid = await at({1: SUNGROW})
    settings = (
        LIMIT,
        "--set=battery.charge_kw=8",
        "--set=battery.soc_min=0.2",
        "--set=tie.invert=yes",
    )
    done = await init(bundle, f"tie={hybrid}", f"battery={hybrid}", *settings)
    assert "can also serve as renewable" in done.out
    site, _ = load_site(config)
    assert {device.profile for device in site.devices.values()} == {"sungrow-sh"}
    (unit,) = site.batteries
    assert (unit.capacity_kwh, unit.discharge_kw, unit.charge_kw, unit.soc_min) == (
        12.8,
        10,
        8,
        0.2,
    )
    assert site.devices["tie"].invert


async def test_a_device_out_of_reach_needs_its_profile(init, bundle, config):
    words = bundle, f"tie=tcp://127.0.0.1:{free_port()}#4", LIMIT
    lost = await init(*words)
    assert (lost.code, config.exists()) == (1, False)
    assert "tie: cannot connect" in lost.err
    done = await init(*words, "--set=tie.profile=sdm630")
    assert "warning: cannot connect" in done.out
    assert read_toml(config)["devices"]["tie"]["unit"] == 4


async def test_a_given_profile_that_does_not_fit_is_kept_with_a_hint(init, tie, bundle, config):
    done = await init(bundle, tie, LIMIT, "--set=tie.profile=victron-gx")
    assert "try unit 1 with the profile eastron-sdm630" in done.out
    assert load_site(config)[0].devices["tie"].profile == "victron-gx"


async def test_a_config_is_replaced_only_when_asked_and_stays_enrolled(init, tie, bundle, config):
    await init(bundle, tie, LIMIT)
    first, before = read_toml(config), files_in(config.parent)
    for typed in ("", "\n", "no\n"):
        refused = await init(bundle, tie, LIMIT, typed=typed)
        assert (refused.code, files_in(config.parent)) == (2, before)
    assert (await init(tie, "--set=tie_limit_kw=7", typed="yes\n")).code == 0
    assert read_toml(config) == first | {"tie_limit_kw": 7}
    assert (await init(tie, LIMIT, "--force")).code == 0
    copies = [read_toml(config.with_name(f"site.toml.{n}.bak"))["tie_limit_kw"] for n in (1, 2)]
    assert copies == [100, 7]
    assert files_in(config.parent) | before == files_in(config.parent)


async def test_no_device_is_read_while_the_daemon_runs(init, tie, bundle, config):
    await init(bundle, tie, LIMIT)
    async with serve_status(load_site(config)[1], Addresses):
        refused = await init(tie, LIMIT, "--force")
    assert (refused.code, refused.out) == (1, "")
    assert "systemctl stop edge-mgo" in refused.err


async def test_a_bundle_of_the_first_release_still_works(init, tie, bundle, config, tmp_path):
    table = b"""[broker]
host = "localhost"
port = 8883
password_file = "site-credentials/broker.password"
ca_file = "site-credentials/ca.crt"
"""
    changes = {"enrolment.toml": None, "broker.toml": table}
    old = repacked(bundle, tmp_path / "old%20mill.tar", changes)
    assert "--set timezone=" in (await init(old, tie, LIMIT)).err
    assert (await init(old, tie, LIMIT, "--set=timezone=Asia/Tokyo")).code == 0
    site, _ = load_site(config)
    assert (site.name, site.horizon.timezone, site.market) == ("old mill", "Asia/Tokyo", None)
    assert (site.broker.topic_prefix, site.broker.tls) == ("tieline", True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"broker.toml": None}, "has no broker.toml"),
        ({"broker.toml": b"[broker"}, "broker.toml: is not valid TOML"),
        ({"broker.toml": b"broker.port = 0"}, "broker.port: must be"),
        ({"enrolment.toml": b"horizon.timezone = 'Mars'"}, "horizon.timezone: 'Mars' is not"),
        ({"site-credentials/ca.crt": b""}, "ca.crt: is not a certificate"),
        ({"site-credentials/ca.crt": b"text"}, "ca.crt: is not a certificate"),
        ({"site-credentials/broker.password": b"two\nlines"}, "the password alone"),
    ],
)
async def test_a_faulty_bundle_is_refused(init, tie, bundle, config, tmp_path, changes, cause):
    done = await init(repacked(bundle, tmp_path / "mg1.tar", changes), tie, LIMIT)
    assert (done.code, config.parent.exists()) == (2, False)
    assert "mg1.tar: " in done.err
    assert cause in done.err


async def test_a_bundle_that_was_cut_short_is_never_taken_for_an_old_one(init, bundle, tmp_path):
    whole, cut = bundle.read_bytes(), tmp_path / "cut.tar"
    with tarfile.open(bundle) as archive:
        last = archive.getmember("enrolment.toml")
    ends = 0, 700, last.offset, last.offset + 100, last.offset_data + 10
    for content in [*(whole[:end] for end in ends), gzip.compress(whole)[:600]]:
        cut.write_bytes(content)
        assert "damaged on its way" in (await init(cut, "tie=/dev/none")).err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "give each device's address"),
        (["tie=127.0.0.1"], "is not a device address"),
        (["tie={meter}#300"], "the unit must be a number from 0 to 255"),
        (["tie={meter}", "tie={meter}#2"], "another device has this name"),
        (["tie={meter}", "load={meter}"], "load: is the same device as tie"),
        (["load={meter}"], "needs a meter at its tie"),
        (["tie={meter}", "--set=tie.profile=acme"], "--set tie.profile: 'acme' is not a profile"),
        (["tie={meter}", "--set=tie.profile=dse"], "cannot serve as tie"),
        (["tie={meter}", "--set=tie.invrt=yes"], "did you mean tie.invert?"),
        (["tie={meter}", "--set=tie.revert_s=soon"], "tie.revert_s: must be"),
        (["tie={meter}", "--set=timezone=UTC"], "enrolled it with Europe/Berlin"),
        (["tie={meter}", "--set=export_limit_kw=500"], "is above tie_limit_kw"),
        (["tie={meter}", "--set=tie_limit_kw=5"], "is given twice"),
        (["tie={meter}", "--set=name"], "must be KEY=VALUE"),
    ],
)
async def test_a_mistake_is_named_and_nothing_is_written(init, at, bundle, config, words, cause):
    meter = await at({1: sdm630(9000)})
    done = await init(bundle, *(word.format(meter=meter) for word in words), LIMIT)
    assert (done.code, config.parent.exists()) == (2, False)
    assert cause in done.err
