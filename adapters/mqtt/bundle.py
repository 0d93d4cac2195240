"""The enrolment bundle: a tar file that takes a site's login from the control room to the site.

    broker.toml                       the site's [broker] table
    enrolment.toml                    its name, tie limit, [horizon] and [market], unless it is old
    site-credentials/ca.crt           the authority that vouches for the broker
    site-credentials/broker.password

Unpacked in /etc/tieline, it gives the files that the [broker] table names.
"""

import io
import os
import posixpath
import ssl
import tarfile
import time
import tomllib
import zlib
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import tomlkit
from pydantic import ConfigDict

from adapters.host.files import PRIVATE, PRIVATE_FOLDER, make_folder, replace_file
from adapters.host.install import SITE
from adapters.mqtt.settings import BrokerSettings
from adapters.tomlfile import validate
from tieline_core.errors import InputError, located
from tieline_core.settings import Name, NonNegative, Table
from tieline_core.timegrid import Calendar

BROKER, ENROLMENT = "broker.toml", "enrolment.toml"
AUTHORITY, PASSWORD = f"{SITE.credentials}/ca.crt", f"{SITE.credentials}/broker.password"
CREDENTIAL_KEYS = {"password_file": PASSWORD, "ca_file": AUTHORITY}
LARGEST_MEMBER_BYTES = 2**20


class _Checked(Table):
    """A later release may add keys."""

    model_config = ConfigDict(extra="ignore")
    broker: BrokerSettings
    name: Name | None = None
    horizon: Calendar | None = None
    market: dict[str, Any] | None = None
    roster_limit_kw: NonNegative | None = None


@dataclass(frozen=True)
class Enrolment:
    """The parts of a site's config that the control room decides, as they are written there."""

    broker: dict[str, Any]
    name: str | None = None
    horizon: dict[str, Any] | None = None
    market: dict[str, Any] | None = None
    roster_limit_kw: float | None = None
    """The tie limit on the roster. The control room refuses a bid beyond it."""

    @classmethod
    def in_tables(cls, tables: dict[str, Any], source: Path) -> Self:
        """Raises `InputError`."""
        validate(tables, _Checked, source)
        return cls(**{key: tables[key] for key in _Checked.model_fields if key in tables})


@dataclass(frozen=True)
class Bundle:
    enrolment: Enrolment
    authority: bytes
    password: str = field(repr=False)

    @property
    def credentials(self) -> dict[str, bytes]:
        return {AUTHORITY: self.authority, PASSWORD: f"{self.password}\n".encode()}

    def write(self, path: Path) -> None:
        """Raises `OSError`, also if the file exists."""
        tables = {key: value for key, value in asdict(self.enrolment).items() if value}
        members = {
            SITE.credentials: b"",
            **self.credentials,
            BROKER: tomlkit.dumps({"broker": tables.pop("broker")}).encode(),
            ENROLMENT: tomlkit.dumps(tables).encode(),
        }
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, PRIVATE)
        with os.fdopen(descriptor, "wb") as file, tarfile.open(fileobj=file, mode="w") as archive:
            for name, content in members.items():
                member = tarfile.TarInfo(name)
                member.type = tarfile.REGTYPE if content else tarfile.DIRTYPE
                member.mode = PRIVATE if content else PRIVATE_FOLDER
                member.size = len(content)
                member.mtime = int(time.time())
                archive.addfile(member, io.BytesIO(content))

    def unpack_credentials(self, folder: Path) -> None:
        """`folder` is that of the site's config."""
        make_folder(folder / SITE.credentials, PRIVATE_FOLDER)
        for name, content in self.credentials.items():
            replace_file(folder / name, content)


def read_bundle(path: Path) -> Bundle:
    """Only the known members are read, and none is extracted. Raises `InputError`."""
    members = _members(path)
    with located(path):
        for name in (BROKER, AUTHORITY, PASSWORD):
            if name not in members:
                raise InputError(f"has no {name}, so it is not a whole enrolment bundle")
        tables = _parsed(members, ENROLMENT) | _parsed(members, BROKER)
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=members[AUTHORITY])
        except (ssl.SSLError, ValueError, TypeError):
            raise InputError("is not a certificate", field=AUTHORITY) from None
        password = members[PASSWORD].strip()
        if not password or not password.isprintable():
            raise InputError("must hold the password alone, on one line", field=PASSWORD)
    enrolment = Enrolment.in_tables(tables, path)
    enrolment = replace(enrolment, broker=enrolment.broker | CREDENTIAL_KEYS)
    return Bundle(enrolment, members[AUTHORITY].encode(), password)


def _members(path: Path) -> dict[str, str]:
    texts = {}
    try:
        with path.open("rb") as file, tarfile.open(fileobj=file) as archive:
            for member in archive:
                name = posixpath.normpath(member.name)
                is_known = name in (BROKER, ENROLMENT, AUTHORITY, PASSWORD) and member.isfile()
                if is_known and (content := archive.extractfile(member)):
                    if member.size > LARGEST_MEMBER_BYTES:
                        raise InputError("is far too large", path, name)
                    texts[name] = content.read().decode("utf-8-sig")
            # A file that was cut between two members reads as a shorter archive, with no error.
            assert archive.fileobj
            archive.fileobj.seek(archive.offset)
            if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise EOFError
    except (tarfile.TarError, EOFError, zlib.error, UnicodeDecodeError):
        cause = "is not a bundle from `pso-coordinator enrol`, or was damaged on its way"
        raise InputError(cause, path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}", path) from None
    return texts


def _parsed(members: dict[str, str], name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(members.get(name, ""))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"is not valid TOML: {error}", field=name) from None
