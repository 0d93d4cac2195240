"""Installs a daemon as a systemd service, on this machine or in a folder that stands for one."""

import os
import shutil
import subprocess
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from adapters.host.files import PRIVATE_FOLDER, install_file, make_folder
from tieline_core.errors import DeliveryError, InputError

UNITS = Path(__file__).with_name("units")
SHIPPED_PROGRAMS = "/opt/tieline/bin"
CONFIG_MODE = 0o640
HIDDEN_FOLDERS = "/home", "/root", "/run/user", "/tmp", "/var/tmp"
"""`ProtectHome=` and `PrivateTmp=` hide these from the services."""


@dataclass(frozen=True)
class Service:
    """`name` is that of the command, the unit and the user. The others lie in /etc/tieline."""

    name: str
    config: str
    credentials: str


SITE = Service("edge-mgo", "site.toml", "site-credentials")
COORDINATOR = Service("pso-coordinator", "coordinator.toml", "coordinator-credentials")


@dataclass(frozen=True)
class Machine:
    """With another `root`, no service is started or stopped unless `systemctl` names a program."""

    root: Path = Path("/")
    systemctl: str | None = None

    @property
    def is_real(self) -> bool:
        return self.root.resolve() == Path("/")

    def path(self, absolute: str) -> Path:
        return self.root / absolute.removeprefix("/")

    def config(self, service: Service) -> Path:
        return self.path("/etc/tieline") / service.config

    def credentials(self, service: Service) -> Path:
        return self.path("/etc/tieline") / service.credentials

    def runs(self, service: Service, config: Path) -> bool:
        """Whether the service is installed, and this is the config that it reads."""
        return self._unit(service).exists() and config.resolve() == self.config(service).resolve()

    def require_visible(self, path: Path) -> None:
        """Raises `InputError` for a file that the service needs and would not see."""
        hidden = next(filter(path.resolve().is_relative_to, HIDDEN_FOLDERS), None)
        if hidden and self.is_real:
            raise InputError(f"the service cannot read {hidden}; move this to /opt or /srv", path)

    def install(self, service: Service) -> None:
        """The user, its access to the config, and the unit, enabled for the next boot."""
        self._add_user(service)
        make_folder(self.credentials(service), PRIVATE_FOLDER)
        template = (UNITS / f"{service.name}.service").read_text()
        shipped, unit = f"{SHIPPED_PROGRAMS}/{service.name}", self._unit(service)
        install_file(unit, template.replace(shipped, _as_word(program_of(service))), template)
        link = unit.parent / "multi-user.target.wants" / unit.name
        if not link.is_symlink():
            make_folder(link.parent)
            link.symlink_to(Path("/", unit.relative_to(self.root)))

    def tell_systemd(self, *words: str) -> bool:
        """False if there is no systemd to tell. Raises `DeliveryError` if it refuses."""
        program = self.systemctl or ("systemctl" if self.is_real else None)
        if program:
            logs = f"; see journalctl -u {words[-1]}" if len(words) > 1 else ""
            _run(program, *words, advice=logs)
        return bool(program)

    def _unit(self, service: Service) -> Path:
        return self.path(f"/etc/systemd/system/{service.name}.service")

    def _add_user(self, service: Service) -> None:
        users, text = self.path("/etc/sysusers.d/tieline.conf"), UNITS / "sysusers.conf"
        install_file(users, text.read_text(), text.read_text())
        if not self.is_real and not shutil.which("systemd-sysusers"):
            print(f"warning: there is no systemd-sysusers, so the user {service.name} is not made.")
            return
        root = [] if self.is_real else [f"--root={self.root.absolute()}"]
        _run("systemd-sysusers", *root, users.name)
        self.config(service).chmod(CONFIG_MODE)
        if os.geteuid() == 0:
            os.chown(self.config(service), 0, self._group_id(service.name))

    def _group_id(self, name: str) -> int:
        groups = self.path("/etc/group")
        for line in groups.read_text(errors="replace").splitlines():
            if line.startswith(f"{name}:"):
                return int(line.split(":")[2])
        raise DeliveryError(f"systemd-sysusers did not add the group {name} to {groups}")


def program_of(service: Service) -> Path:
    """The command in the installation that is running now."""
    return Path(sysconfig.get_path("scripts"), service.name)


def _as_word(path: Path) -> str:
    """As the first word of `ExecStart=`."""
    word = str(path).replace("%", "%%")
    return f'"{word}"' if " " in word else word


def _run(*words: str, advice: str = "") -> None:
    try:
        done = subprocess.run(words, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    except OSError as error:
        raise DeliveryError(f"cannot run {words[0]}: {error.strerror}") from None
    if done.returncode:
        raise DeliveryError(f"`{' '.join(words)}` failed{advice}\n{done.stderr}".strip())
