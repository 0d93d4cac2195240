"""Sets up the broker, enrols a site and removes one. A step that fails can be run again."""

import secrets
from pathlib import Path

import tomlkit
from pydantic import TypeAdapter, ValidationError

from adapters.host.files import PRIVATE_FOLDER, PUBLIC, make_folder, replace_file
from adapters.host.install import COORDINATOR
from adapters.host.secrets import read_secret
from adapters.mqtt.bundle import CREDENTIAL_KEYS, Bundle, Enrolment
from adapters.mqtt.settings import TLS_PORT, BrokerSettings
from pso_coordinator.enrolment.mosquitto import BrokerFolder
from pso_coordinator.enrolment.roster import Roster
from tieline_core.errors import InputError
from tieline_core.settings import Name
from tieline_core.topics import login_of

COORDINATOR_LOGIN = "@coordinator"


def set_up(
    config: Path, broker: BrokerFolder, hosts: list[str], port: int | None, *, new_key: bool
) -> int:
    """Returns the broker's port. When it is run again, every enrolled site keeps working.

    The broker gets a new key and certificate with `new_key`, or if its names have changed.
    """
    for host in hosts:
        try:
            BrokerSettings(host=host, port=TLS_PORT if port is None else port, tls=True)
        except ValidationError as error:
            field = error.errors()[0]["loc"][0]
            raise InputError(_first_cause(error), field=f"--{field}") from None
    make_folder(broker.path)
    with broker.locked():
        roster = Roster(config)
        broker.write_acl(roster.topic_prefix())
        names = list(dict.fromkeys([*hosts, "localhost", "127.0.0.1"]))
        if new_key or not broker.is_certified_for(names):
            broker.certify(names)
        credentials = config.parent / COORDINATOR.credentials
        make_folder(credentials, PRIVATE_FOLDER)
        authority, password = credentials / "ca.crt", credentials / "broker.password"
        replace_file(authority, broker.authority(), PUBLIC)
        if not password.exists():
            replace_file(password, f"{_new_password()}\n".encode())
        broker.set_password(COORDINATOR_LOGIN, read_secret(password))
        if port is None:
            port = roster.broker.get("port", TLS_PORT) if "ca_file" in roster.broker else TLS_PORT
        files = {"password_file": password, "ca_file": authority}
        login = {"host": "127.0.0.1", "port": port, "login": COORDINATOR_LOGIN}
        beside = {key: str(path.relative_to(config.parent)) for key, path in files.items()}
        roster.update("broker", login | beside)
        roster.save()
    return port


def enrol(
    config: Path,
    broker: BrokerFolder,
    site: str,
    out: Path,
    *,
    renew: bool,
    tie_limit_kw: float | None = None,
) -> str:
    """Writes the installer's bundle to `out`. Returns the site's `[broker]` table."""
    try:
        TypeAdapter(Name).validate_python(site)
    except ValidationError as error:
        raise InputError(_first_cause(error), field="the site's name") from None
    with broker.locked():
        roster = Roster(config)
        if broker.has_login(login_of(site)) and not renew:
            raise InputError(f"{site!r} is enrolled already; --renew replaces its password")
        address = {"host": broker.host(), "port": roster.broker.get("port", TLS_PORT)}
        table = address | {"topic_prefix": roster.topic_prefix()} | CREDENTIAL_KEYS
        horizon, market = roster.horizon_for_sites(), roster.market_for_sites()
        limit_kw = roster.tie_limit_kw(site) if tie_limit_kw is None else tie_limit_kw
        enrolment = Enrolment(table, site, horizon, market, limit_kw)
        bundle = Bundle(enrolment, broker.authority(), _new_password())
        try:
            bundle.write(out)
        except OSError as error:
            raise InputError(f"{error.strerror}; choose another with --out", out) from None
        try:
            roster.add(site, tie_limit_kw)
            roster.save()
            broker.set_password(login_of(site), bundle.password)
        except BaseException:
            out.unlink()
            raise
    return tomlkit.dumps({"broker": table})


def remove(config: Path, broker: BrokerFolder, site: str) -> list[str]:
    """Returns the sites that move up a place in the roster."""
    with broker.locked():
        roster = Roster(config)
        if site not in roster.sites and not broker.has_login(login_of(site)):
            enrolled = ", ".join(roster.sites) or "none"
            raise InputError(f"{site!r} is not enrolled (enrolled: {enrolled})", config, "sites")
        broker.remove_login(login_of(site))
        later = roster.sites[roster.sites.index(site) + 1 :] if site in roster.sites else []
        roster.drop(site)
        roster.save()
    return later


def _new_password() -> str:
    return secrets.token_hex(32)


def _first_cause(error: ValidationError) -> str:
    return error.errors()[0]["msg"].removeprefix("Value error, ")
