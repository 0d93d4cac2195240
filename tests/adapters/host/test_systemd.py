"""The notifier against a real socket, and the units against systemd's own offline checks."""

import re
import socket
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

from adapters.host.install import COORDINATOR, SITE
from adapters.host.systemd import Notifier

UNITS = Path(__file__).resolve().parents[3] / "systemd"
DAEMONS = {service.name: service.credentials for service in (SITE, COORDINATOR)}


@pytest.fixture(params=["path", "abstract"])
def manager(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "notify" if request.param == "path" else f"@{uuid.uuid4()}"
    monkeypatch.setenv("NOTIFY_SOCKET", name)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(name.replace("@", "\0"))
        channel.settimeout(20)
        yield channel


def test_systemd_hears_each_state_and_no_forged_one(manager):
    notifier = Notifier()
    notifier.ready()
    notifier.status("3 devices\nSTOPPING=1")
    notifier.status("3 devices\nSTOPPING=1")
    notifier.watchdog()
    notifier.stopping()
    heard = [manager.recv(999) for _ in range(4)]
    assert heard == [b"READY=1", b"STATUS=3 devices STOPPING=1", b"WATCHDOG=1", b"STOPPING=1"]


@pytest.mark.timeout(30)
def test_a_manager_that_does_not_read_never_blocks_the_cycle(manager):
    notifier = Notifier()
    for _ in range(2000):
        notifier.watchdog()
    assert manager.recv(999) == b"WATCHDOG=1"


@pytest.mark.parametrize("daemon", DAEMONS)
def test_the_unit_passes_verify(tool, tmp_path, daemon):
    def verify(text):
        unit = tmp_path / f"{daemon}.service"
        unit.write_text(text.replace("/opt/tieline/bin", str(Path(sys.executable).parent)))
        command = [tool("systemd-analyze"), "verify", "--recursive-errors=no", unit]
        return subprocess.run(command, capture_output=True, text=True)

    text = (UNITS / f"{daemon}.service").read_text()
    result = verify(text)
    assert result.returncode == 0, result.stderr
    assert verify(text.replace("WatchdogSec", "WatchdogSecs")).returncode != 0


@pytest.mark.parametrize("daemon", DAEMONS)
def test_the_sandbox_scores_2_5_or_better(tool, daemon):
    command = [tool("systemd-analyze"), "security", "--offline=true", UNITS / f"{daemon}.service"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(re.search(r"Overall exposure level for \S+: ([\d.]+)", report)[1]) <= 2.5


@pytest.mark.parametrize(("daemon", "credentials"), DAEMONS.items())
def test_the_unit_has_its_user_and_loads_what_enrolment_writes(tool, tmp_path, daemon, credentials):
    (tmp_path / "etc").mkdir()
    command = [tool("systemd-sysusers"), "--root", tmp_path, UNITS / "sysusers.conf"]
    subprocess.run(command, check=True, capture_output=True)
    users = [line.split(":")[0] for line in (tmp_path / "etc/passwd").read_text().splitlines()]
    lines = (UNITS / f"{daemon}.service").read_text().splitlines()
    assert any(f"User={user}" in lines for user in users)
    assert f"LoadCredential=tieline:/etc/tieline/{credentials}" in lines
