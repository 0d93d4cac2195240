"""Mosquitto's config, and the folder of keys, passwords and ACL that it points to."""

import base64
import fcntl
import hashlib
import os
import pwd
import secrets
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from adapters.host.files import PRIVATE, PUBLIC, install_file, replace_file
from adapters.mqtt.settings import TLS_PORT
from pso_coordinator.enrolment import certificates
from tieline_core.errors import InputError
from tieline_core.topics import DEFAULT_PREFIX

TEMPLATES = Path(__file__).with_name("templates")

# Mosquitto's own default. The passwords are 256 random bits, so more would add nothing.
_HASH_ITERATIONS = 101


@dataclass(frozen=True)
class BrokerFolder:
    path: Path

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Two commands at once would each undo the other's change."""
        if not self.path.is_dir():
            raise self._not_set_up()
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    def certify(self, hosts: list[str]) -> None:
        """Give the broker a new certificate. The authority is kept, since sites trust it."""
        authority, key = self.path / "ca.crt", self.path / "ca.key"
        if not authority.exists():
            authority_pem, key_pem = certificates.new_authority()
            replace_file(key, key_pem)
            replace_file(authority, authority_pem, PUBLIC)
        try:
            broker_pem, key_pem = certificates.issue(self.authority(), key.read_bytes(), hosts)
        except (ValueError, TypeError):
            cause = "is not the unencrypted key of ca.crt; restore both from a backup"
            raise InputError(cause, key) from None
        replace_file(self.path / "broker.key", key_pem, owner=_broker_user())
        replace_file(self.path / "broker.crt", broker_pem, PUBLIC)

    def authority(self) -> bytes:
        return (self.path / "ca.crt").read_bytes()

    def hosts(self) -> list[str]:
        """The names in the broker's certificate, if it has one."""
        try:
            return certificates.hosts_of((self.path / "broker.crt").read_bytes())
        except (FileNotFoundError, ValueError):
            return []

    def host(self) -> str:
        """The name by which sites reach the broker."""
        if not (hosts := self.hosts()):
            raise self._not_set_up()
        return hosts[0]

    def is_certified_for(self, hosts: list[str]) -> bool:
        is_whole = all((self.path / name).exists() for name in ("ca.crt", "broker.key"))
        return is_whole and self.hosts() == list(map(certificates.as_certified, hosts))

    def write_acl(self, topic_prefix: str) -> None:
        template = (TEMPLATES / "acl").read_text()
        text = template.replace(f" {DEFAULT_PREFIX}/", f" {topic_prefix}/")
        install_file(self.path / "acl", text, template, PRIVATE, _broker_user())

    def has_login(self, login: str) -> bool:
        return self._other_lines(login) != self._lines()

    def set_password(self, login: str, password: str) -> None:
        if not any(_admits(line, login, password) for line in self._lines()):
            entry = _entry(login, password, secrets.token_bytes(12))
            self._save([*self._other_lines(login), entry])

    def remove_login(self, login: str) -> None:
        self._save(self._other_lines(login))

    def _lines(self) -> list[bytes]:
        path = self.path / "passwords"
        return path.read_bytes().splitlines() if path.exists() else []

    def _other_lines(self, login: str) -> list[bytes]:
        return [line for line in self._lines() if line.partition(b":")[0].strip() != login.encode()]

    def _save(self, lines: list[bytes]) -> None:
        content = b"".join(line + b"\n" for line in lines)
        replace_file(self.path / "passwords", content, owner=_broker_user())

    def _not_set_up(self) -> InputError:
        return InputError(
            "has no broker certificate; run setup-broker first, or install", self.path
        )


def write_listener(path: Path, port: int) -> None:
    """`path` is in the folder of configs that Mosquitto includes."""
    template = (TEMPLATES / "tieline.conf").read_text()
    install_file(path, template.replace(f"listener {TLS_PORT}", f"listener {port}"), template)


def reload_broker(pid_file: Path) -> bool:
    """Mosquitto reads its passwords again, and disconnects every client that they no longer fit."""
    try:
        pid = int(pid_file.read_text())
        if Path(f"/proc/{pid}/comm").read_text().strip() != "mosquitto":
            return False
        os.kill(pid, signal.SIGHUP)
    except (OSError, ValueError):
        return False
    return True


def _entry(login: str, password: str, salt: bytes) -> bytes:
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ITERATIONS)
    fields = [str(_HASH_ITERATIONS).encode(), base64.b64encode(salt), base64.b64encode(digest)]
    return b"$".join([f"{login}:$7".encode(), *fields])


def _admits(line: bytes, login: str, password: str) -> bool:
    try:
        return line == _entry(login, password, base64.b64decode(line.split(b"$")[-2]))
    except (IndexError, ValueError):
        return False


def _broker_user() -> tuple[int, int] | None:
    """Mosquitto gives up root before it reads its key and passwords."""
    try:
        user = pwd.getpwnam("mosquitto")
    except KeyError:
        return None
    return user.pw_uid, user.pw_gid
