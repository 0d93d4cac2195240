"""Follows the commands of both install pages, and runs what they installed, on loopback.

Each machine is a folder. Stand-ins take the place of apt-get, pip and systemctl, and the test
starts each service from its unit as systemd would.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import time
import urllib.error
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import pytest

from adapters.host.config_edit import ConfigEdit
from adapters.host.status_socket import ask_status
from tests import small
from tests.brokers import Mosquitto
from tests.setting_up import calls_to, stand_in

CHECKOUT = Path(__file__).resolve().parents[2]
SCRIPTS = Path(sysconfig.get_path("scripts"))
ENVIRONMENT = os.environ | {"PYTHONPATH": str(CHECKOUT)}
FAKE_VENV = f"""[ "$2" = venv ] || exit 0
mkdir -p "$3/bin" && cd "$3/bin"
ln -sf {shutil.which("true")} pip && ln -sf "{SCRIPTS}/edge-mgo" "{SCRIPTS}/pso-coordinator" .
"""


def blocks_of(page):
    """The page's shell blocks, each as a list of commands."""
    text = (CHECKOUT / "docs" / page).read_text().replace("\\\n", "")
    return [block.splitlines() for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL)]


class Computer:
    def __init__(self, root, stack):
        self.root, self.home, self._stack = root, root / "home", stack
        self.home.mkdir(parents=True)
        (self.home / "tieline").symlink_to(CHECKOUT)
        self.systemctl = stand_in(root / "stand-ins/systemctl")
        self.apt_get = stand_in(root / "stand-ins/apt-get")
        stand_in(root / "stand-ins/python3", FAKE_VENV)
        self.replaced = {"/etc/": f"{root}/etc/"}
        """What the page says, and what this computer has in its place."""

    def type(self, line, *more, answers=()):
        for said, meant in self.replaced.items():
            line = line.replace(said, meant)
        sudo, *words = shlex.split(line)
        assert sudo == "sudo"
        words += [] if words[1] == "check" else ["--root", self.root]
        if words[1] in ("install", "enrol", "remove"):
            words += ["--systemctl", self.systemctl]
        path = f"{self.root}/stand-ins:{self.root}/usr/local/bin:{os.environ['PATH']}"
        done = subprocess.run(
            [*words, *map(str, more)],
            input="".join(f"{answer}\n" for answer in answers),
            env=ENVIRONMENT | {"PATH": path, "APT_GET": str(self.apt_get)},
            cwd=self.home,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"

    def start(self, words, environment=None):
        log = self._stack.enter_context((self.root / f"{Path(words[0]).name}.log").open("w+"))
        environment = ENVIRONMENT | (environment or {})
        process = subprocess.Popen(words, env=environment, stdout=log, stderr=log)
        self._stack.callback(process.wait)
        self._stack.callback(process.terminate)
        return Path(log.name)

    def start_service(self, name):
        """Returns its state folder. Its secrets are moved, since its user could not read them."""
        unit = (self.root / f"etc/systemd/system/{name}.service").read_text()
        keys = dict(re.findall(r"^(\w+)=(.*)$", unit.replace("/etc/", f"{self.root}/etc/"), re.M))
        prefix, _, folder = keys["LoadCredential"].partition(":")
        credentials, state = self.root / "credentials", self.root / keys["StateDirectory"]
        credentials.mkdir()
        for secret in Path(folder).iterdir():
            secret.rename(credentials / f"{prefix}_{secret.name}")
        words = shlex.split(keys["ExecStart"])
        config = ConfigEdit(Path(words[-1]))
        for table in ("page", "monitor"):
            config.update(table, {"port": 0})
        config.save()
        self.start(
            words, {"CREDENTIALS_DIRECTORY": str(credentials), "STATE_DIRECTORY": str(state)}
        )
        return state

    def token(self):
        return (self.root / "credentials/tieline_web.token").read_text().strip()


class InstalledMosquitto(Mosquitto):
    def configuration(self):
        text = (self.folder / "etc/mosquitto/conf.d/tieline.conf").read_text()
        local = text.replace(f"listener {self.port}\n", f"listener {self.port} 127.0.0.1\n")
        assert local != text
        pid_file = self.folder / "run/mosquitto/mosquitto.pid"
        pid_file.parent.mkdir(parents=True)
        return f"pid_file {pid_file}\n" + local.replace("/etc/", f"{self.folder}/etc/")


def eventually(condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return result


def status_when(state, condition):
    return eventually(lambda: (status := ask_status(state)) and condition(status) and status)


def page_status(url, token=None):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(f"{url}api/v1/status", headers=headers)) as answer:
        return json.load(answer)


def simulate(computer):
    """The addresses of a site's devices, by name."""
    case = small.written(small.document("mill"), computer.root)
    log = computer.start([sys.executable, "-m", "tieline_lab", "simulate", case])
    eventually(lambda: "Set a fault" in log.read_text())
    return dict(re.findall(r"(\w+) +(tcp://\S+)", log.read_text()))


@pytest.fixture
def computers(tool, tmp_path):
    tool("systemd-sysusers")
    with ExitStack() as stack:
        yield Computer(tmp_path / "room", stack), Computer(tmp_path / "site", stack), stack


@pytest.mark.parametrize("page", ["install-control-room.md", "install-site.md"])
def test_a_page_needs_at_most_five_commands_with_the_copying(page):
    copying, commands, *_ = blocks_of(page)
    assert len(copying + commands) <= 5
    assert not re.search("[;&|]", "".join(copying + commands))


def test_the_pages_lead_to_a_site_that_the_control_room_hears_over_tls(computers, tool):
    room, site, stack = computers
    _, (bootstrap, init, install, enrol), [add], _, [remove], [unasked] = blocks_of(
        "install-control-room.md"
    )
    broker = InstalledMosquitto(tool("mosquitto"), room.root)
    room.replaced["broker.example.org"] = "localhost"
    room.type(bootstrap)
    assert calls_to(room.apt_get) == ["update", "install --yes python3-venv mosquitto"]
    room.type(unasked)
    answers = "yes", "Asia/Tokyo", "30", "JPY", "30000", "9000", "", ""
    room.type(init, "--set=topic_prefix=valley/one", answers=answers)
    room.type(install, "--port", broker.port)
    stack.enter_context(broker)
    for line in (enrol, add, remove):
        room.type(line)
    assert calls_to(room.systemctl) == [
        *("daemon-reload", "restart mosquitto", "restart pso-coordinator"),
        *["try-restart pso-coordinator"] * 3,
    ]
    room_state = room.start_service("pso-coordinator")

    _, (bootstrap, init, check, install), [unasked] = blocks_of("install-site.md")
    (room.home / "mg1.tar").rename(site.home / "mg1.tar")
    addresses = simulate(site)
    for name, said in re.findall(r"(\w+)=(tcp://\S+)", init):
        site.replaced[said] = f"{addresses[name]}#1"
    site.type(bootstrap)
    site.type(unasked, "--timeout", 30)
    patient = [f"--set={name}.timeout_s=30" for name in ("tie", "battery", "diesel")]
    answers = "yes", "", "", "600", "400", "", "83", ""
    site.type(init, "--timeout", 30, *patient, answers=answers)
    status_when(room_state, lambda status: status["broker"] == "connected")
    site.type(check)
    site.type(install)
    assert calls_to(site.systemctl) == ["daemon-reload", "restart edge-mgo"]
    site_state = site.start_service("edge-mgo")

    heard = status_when(room_state, lambda status: status["sites"]["mg1"]["up"])
    own = status_when(site_state, lambda status: status["devices"]["battery"]["soc"])
    assert (own["observe_only"], own["timezone"]) == (True, "Asia/Tokyo")
    for computer, status in ((room, heard), (site, own)):
        with pytest.raises(urllib.error.HTTPError, match="401"):
            page_status(status["addresses"]["page"])
        assert page_status(status["addresses"]["page"], computer.token())["broker"] == "connected"
