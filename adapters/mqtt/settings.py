"""The `[broker]` table of both daemons."""

import ipaddress
import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from tieline_core.settings import LocalPath, Table
from tieline_core.topics import DEFAULT_PREFIX

PLAIN_PORT = 1883
TLS_PORT = 8883


def _host(host: str) -> str:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        if not re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", host):
            raise ValueError("must be a host name or address, with no scheme or port") from None
    return host


def _prefix(prefix: str) -> str:
    if not re.fullmatch(r"[\w.-]+(/[\w.-]+)*", prefix):
        raise ValueError("must be levels of letters, digits, '.', '-' and '_', joined by '/'")
    return prefix


class BrokerSettings(Table):
    """Files are read at each connection: a lost one is an alarm, and a new one needs no restart."""

    host: Annotated[str, AfterValidator(_host)] = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = PLAIN_PORT
    """8883 by default with TLS."""
    topic_prefix: Annotated[str, AfterValidator(_prefix)] = DEFAULT_PREFIX
    login: Annotated[str, Field(min_length=1)] | None = None
    """With a password, a site's login is by default its name as it stands in topics."""
    password_file: LocalPath | None = None
    tls: bool = False
    """True by default with `ca_file` or `cert_file`. With no `ca_file`, the system's CAs count."""
    ca_file: LocalPath | None = None
    cert_file: LocalPath | None = None
    key_file: LocalPath | None = None
    allow_plain_text: bool = False

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        tls = table.get("tls", bool(table.get("ca_file") or table.get("cert_file")))
        return {"tls": tls, "port": TLS_PORT if tls else PLAIN_PORT} | table

    @model_validator(mode="after")
    def _secured(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if not self.tls and (self.ca_file or self.cert_file):
            raise ValueError("tls = false contradicts ca_file and cert_file")
        if not (self.tls or self.allow_plain_text or is_loopback(self.host)):
            raise ValueError(
                f"bids and passwords would travel to {self.host} as plain text; set ca_file "
                "(or tls = true), or allow_plain_text = true on a network that you trust"
            )
        return self

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
