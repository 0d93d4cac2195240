"""Both daemons' `install`, in a folder that stands for the root, with a stand-in for systemctl."""

import os
import shutil
import subprocess
import tarfile
import tomllib
from pathlib import Path

import pytest

from adapters.host import install
from adapters.host.config_edit import ConfigEdit
from adapters.tomlfile import read_toml
from edge_mgo import cli as site
from edge_mgo.config import load_site
from pso_coordinator import cli as coordinator
from pso_coordinator.config import load_coordinator
from tests.setting_up import MARKET, calls_to, files_in, run, stand_in, succeed
from tieline_core.errors import InputError

CHECKOUT = Path(__file__).resolve().parents[3]
INSTALLS = {
    "edge-mgo": (site, "install"),
    "pso-coordinator": (coordinator, "install", "--host", "Broker.example"),
}
BY_HAND = {
    "etc/systemd/system/pso-coordinator.service": "systemd/pso-coordinator.service",
    "etc/mosquitto/conf.d/tieline.conf": "config/mosquitto/tieline.conf",
    "etc/mosquitto/tieline/acl": "config/mosquitto/acl",
}


@pytest.fixture
def root(tool, tmp_path):
    """It holds the example configs, whose pages have no token."""
    tool("systemd-sysusers")
    folder = tmp_path / "root dir/etc/tieline"
    shutil.copytree(CHECKOUT / "config", folder, ignore=shutil.ignore_patterns("mosquitto"))
    return folder.parents[1]


@pytest.fixture
def config(root):
    return root / "etc/tieline/coordinator.toml"


@pytest.fixture(autouse=True)
def systemctl(tmp_path, monkeypatch):
    """It is first on the path too, so that no test can reach the machine's own."""
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    return stand_in(tmp_path / "bin/systemctl")


@pytest.mark.parametrize("daemon", INSTALLS)
def test_installing_again_changes_no_file_and_restarts(root, systemctl, daemon):
    succeed(*INSTALLS[daemon], "--root", root)
    assert calls_to(systemctl) == []
    before = files_in(root)
    succeed(*INSTALLS[daemon], "--root", root, "--systemctl", systemctl)
    assert files_in(root) == before
    broker = ["restart mosquitto"] * (daemon == "pso-coordinator")
    assert calls_to(systemctl) == ["daemon-reload", *broker, f"restart {daemon}"]


@pytest.mark.parametrize("daemon", INSTALLS)
def test_the_unit_is_valid_enabled_and_has_its_user(root, tool, tmp_path, monkeypatch, daemon):
    program = stand_in(tmp_path / "my 100% venv" / daemon)
    monkeypatch.setattr(install, "program_of", lambda service: program)
    succeed(*INSTALLS[daemon], "--root", root)
    unit = Path("etc/systemd/system", f"{daemon}.service")
    verify = [tool("systemd-analyze"), "verify", "--recursive-errors=no", root / unit]
    assert subprocess.run(verify).returncode == 0
    assert (root / unit.parent / "multi-user.target.wants" / unit.name).readlink() == "/" / unit
    assert f"\n{daemon}:" in "\n" + (root / "etc/passwd").read_text()


def test_both_pages_get_a_private_token_whatever_the_umask(root, config):
    umask = os.umask(0o077)
    try:
        shown = "".join(succeed(*words, "--root", root).out for words in INSTALLS.values())
    finally:
        os.umask(umask)
    for daemon, _ in (load_coordinator(config), load_site(config.with_name("site.toml"))):
        assert daemon.page.token() not in shown
        assert daemon.page.token_file.stat().st_mode & 0o777 == 0o600
        assert daemon.page.token_file.parent.stat().st_mode & 0o777 == 0o700
    assert config.stat().st_mode & 0o777 == 0o640
    assert (root / "etc/mosquitto/tieline").stat().st_mode & 0o777 == 0o755


def test_a_page_that_is_switched_off_stays_so(root):
    path = root / "etc/tieline/site.toml"
    path.write_text(path.read_text() + "[page]\nenabled = false\n")
    succeed(site, "install", "--root", root)
    assert read_toml(path)["page"] == {"enabled": False}


def test_a_page_that_allows_overrides_is_installed_again(root):
    path = root / "etc/tieline/site.toml"
    succeed(site, "install", "--root", root)
    path.write_text(path.read_text().replace("\n[page]\n", "\n[page]\nallow_overrides = true\n"))
    succeed(site, "install", "--root", root)
    assert load_site(path)[0].page.allow_overrides


def test_an_installation_by_hand_is_taken_over_with_its_secrets(root, config):
    succeed(coordinator, "setup-broker", config, "--root", root, "--host", "broker.example")
    for target, source in BY_HAND.items():
        (root / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(CHECKOUT / source, root / target)
    (config.parent / "coordinator-credentials/web.token").write_text("made by hand, never named\n")
    keys = {path: held for path, held in files_in(root).items() if path.suffix in (".key", ".crt")}
    edit = ConfigEdit(config)
    edit.update("broker", {"topic_prefix": "valley"})
    edit.save()
    assert "warning" not in succeed(coordinator, "install", "--root", root, "--port", 8884).out
    assert load_coordinator(config)[0].page.token() == "made by hand, never named"
    assert files_in(root) | keys == files_in(root)
    assert "\nlistener 8884\n" in (root / "etc/mosquitto/conf.d/tieline.conf").read_text()
    assert (root / "etc/mosquitto/tieline/acl").read_text().count(" valley/") == 7


@pytest.mark.parametrize("name", BY_HAND)
def test_an_edited_file_is_kept(root, name):
    succeed(*INSTALLS["pso-coordinator"], "--root", root)
    path = root / name
    ours = path.read_text()
    path.write_text(edited := f"{ours}require_certificate true\n")
    assert "is kept" in succeed(coordinator, "install", "--root", root).out
    assert (path.read_text(), Path(f"{path}.new").read_text()) == (edited, ours)


def test_a_unit_that_is_a_link_is_not_written_through(root, tmp_path):
    unit, target = root / "etc/systemd/system/edge-mgo.service", tmp_path / "elsewhere"
    unit.parent.mkdir(parents=True)
    unit.symlink_to(target)
    succeed(site, "install", "--root", root)
    assert not target.exists()


def test_a_broker_of_the_operators_own_is_left_alone(root, config, systemctl):
    config.write_text(config.read_text() + '[broker]\nhost = "mqtt.example"\ntls = true\n')
    succeed(coordinator, "install", "--root", root, "--systemctl", systemctl)
    assert calls_to(systemctl) == ["daemon-reload", "restart pso-coordinator"]
    assert load_coordinator(config)[0].broker.host == "mqtt.example"


def test_a_service_that_does_not_start_is_reported(root, tmp_path):
    failing = stand_in(
        tmp_path / "failing", '[ "$1" != restart ] || { echo Job failed >&2; exit 1; }'
    )
    done = run(site, "install", "--root", root, "--systemctl", failing)
    assert done.code == 1
    assert "see journalctl -u edge-mgo\nJob failed" in done.err
    assert "is running" not in done.out


@pytest.mark.parametrize(
    ("cli", "name", "added", "cause"),
    [
        (site, "site.toml", None, "`edge-mgo init` writes it"),
        (site, "site.toml", "typo = 1", "typo: unknown key"),
        (site, "site.toml", "[broker]\npassword_file = 'lost'", "broker.password_file"),
        (site, "site.toml", "[page]\ntoken_file = 'lost'", "page.token_file"),
        (coordinator, "coordinator.toml", "", "--host: give the name"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(root, systemctl, cli, name, added, cause):
    path = root / "etc/tieline" / name
    if added is None:
        path.unlink()
    else:
        path.write_text(path.read_text() + added)
    before = files_in(root)
    done = run(cli, "install", "--root", root, "--systemctl", systemctl)
    assert (done.code, files_in(root), calls_to(systemctl)) == (2, before, [])
    assert cause in done.err


def test_a_file_that_the_sandbox_hides_is_refused():
    install.Machine().require_visible(Path("/srv/tieline/meter.toml"))
    with pytest.raises(InputError, match="cannot read /home"):
        install.Machine().require_visible(Path("/home/pi/meter.toml"))


def test_a_new_roster_restarts_only_an_installed_and_sound_coordinator(root, config, systemctl):
    def restarts_on(name, *options):
        words = "--root", root, "--systemctl", systemctl, "--out", root / f"{name}.tar"
        succeed(coordinator, "enrol", config, name, *words, *options)
        return calls_to(systemctl)

    succeed(coordinator, "setup-broker", config, "--root", root, "--host", "broker.example")
    assert restarts_on("early") == []
    succeed(coordinator, "install", "--root", root)
    assert restarts_on("mg1") == ["try-restart pso-coordinator"]
    assert restarts_on("mg2", "--no-restart") == []
    config.write_text(config.read_text() + "typo = 1\n")
    assert restarts_on("mg3") == []


def test_the_control_room_keeps_its_sites_when_its_config_is_written_afresh(root, config):
    succeed(*INSTALLS["pso-coordinator"], "--root", root)
    succeed(coordinator, "enrol", config, "mg1", "--root", root, "--out", root / "mg1.tar")
    old = load_coordinator(config)[0]
    token = old.page.token()
    assert run(coordinator, "init", "--root", root, *MARKET).code == 2
    succeed(coordinator, "init", "--root", root, *MARKET, "--force", "--set=peak_per_kw=9")
    new = load_coordinator(config)[0]
    assert (new.sites, new.broker, new.page.token()) == (["mg1"], old.broker, token)
    assert (new.market.buy_per_mwh, new.market.peak_per_kw) == (240, 9)


@pytest.mark.parametrize(
    ("prices", "carried"),
    [
        ({"sell_per_mwh": 0}, {"buy_per_mwh": {"periods": [{"per_mwh": 9}]}, "sell_per_mwh": 0}),
        ({"sell_per_mwh": "prices"}, {}),
        (
            {"buy_per_mwh": {"spot": "prices"}, "fallback_buy_per_mwh": 200},
            {"buy_per_mwh": 200, "sell_per_mwh": 70},
        ),
    ],
)
def test_a_bundle_carries_only_prices_that_need_no_file(root, config, prices, carried):
    succeed(*INSTALLS["pso-coordinator"], "--root", root)
    lines = config.read_text().splitlines()
    fixed = "buy_per_mwh = { periods = [{ per_mwh = 9 }] }"
    config.write_text("\n".join(fixed if line.startswith("buy_") else line for line in lines))
    edit = ConfigEdit(config)
    edit.update("market", prices)
    edit.save()
    succeed(coordinator, "enrol", config, "mg1", "--root", root, "--out", root / "mg1.tar")
    with tarfile.open(root / "mg1.tar") as archive:
        market = tomllib.load(archive.extractfile("enrolment.toml"))["market"]
    assert market == {"currency": "EUR"} | carried
