"""One attempt to connect to the broker, and plain words for why it failed."""

import asyncio
import logging
import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from adapters.host.secrets import find_credential, read_secret
from adapters.mqtt.leftovers import pass_over_leftovers
from adapters.mqtt.settings import BrokerSettings
from tieline_core.errors import InputError
from tieline_core.topics import login_of

REPLY_TIMEOUT_S = 5.0
GOODBYE_TIMEOUT_S = 0.5
KEEPALIVE_S = 15

_UNHEARD = logging.Logger("mqtt", logging.CRITICAL)
"""The link reports each failure once, so aiomqtt and paho need not."""
_BAD_LOGIN_CODES = (134, 135)  # paho gives 3.1.1's refusals their MQTT 5 numbers.


async def check(settings: BrokerSettings, name: str) -> str | None:
    """Connect once. Returns what is wrong, or None."""
    try:
        async with connect(settings, name, lambda _: None):
            return None
    except (aiomqtt.MqttError, InputError, OSError) as error:
        return explain(error, settings, name)


@asynccontextmanager
async def connect(
    settings: BrokerSettings, name: str, deliver: Callable[[aiomqtt.Message], None]
) -> AsyncIterator[aiomqtt.Client]:
    """Messages go straight to `deliver`; `client.messages` only raises when the link is lost."""

    class Bypass(asyncio.Queue[aiomqtt.Message]):
        def put_nowait(self, item: aiomqtt.Message) -> None:
            deliver(item)

    client = aiomqtt.Client(
        settings.host,
        settings.port,
        username=_login(settings, name),
        password=read_secret(settings.password_file) if settings.password_file else None,
        # A broker evicts the older of two clients with one id. A random id keeps twins online to be
        # noticed, and leaves nobody an id to guess.
        identifier=f"tieline{secrets.token_hex(8)}",
        protocol=aiomqtt.ProtocolVersion.V311,
        clean_session=True,
        keepalive=KEEPALIVE_S,
        timeout=REPLY_TIMEOUT_S,
        queue_type=Bypass,
        logger=_UNHEARD,
        tls_context=_tls_context(settings) if settings.tls else None,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = 1000
    pass_over_leftovers()
    try:
        await client.__aenter__()
        yield client
    finally:
        # `async with` would leave the socket open if the broker never answered the request.
        client.timeout = GOODBYE_TIMEOUT_S
        with suppress(aiomqtt.MqttError):
            await client.__aexit__(None, None, None)


def explain(error: Exception, settings: BrokerSettings, name: str) -> str:
    """Why a connection could not be made. aiomqtt hides the socket's error as the context."""
    broker = f"the broker at {settings.address}"
    cause = error.__context__ if type(error) is aiomqtt.MqttError else error
    match cause:
        case InputError():
            return f"cannot connect to {broker}: {cause}"
        case MqttConnectError() if cause.rc in _BAD_LOGIN_CODES:
            if login := _login(settings, name):
                return (
                    f"{broker} refused the login {login!r}; check password_file, "
                    "and that this name is enrolled"
                )
            return f"{broker} wants a login; set password_file"
        case ssl.SSLCertVerificationError():
            return (
                f"{broker} has a certificate that is not trusted ({cause.verify_message}); "
                "check ca_file, host and this machine's clock"
            )
        case ssl.SSLError() | ConnectionResetError() if settings.tls:
            return f"{broker} broke off TLS; check the port, and whether it needs cert_file"
        case TimeoutError():
            hint = "a client certificate (cert_file)" if settings.tls else "TLS (ca_file)"
            return f"{broker} did not answer; it may be down or busy, or need {hint}"
        case OSError():
            return f"cannot reach {broker}: {cause.strerror or cause}"
    return f"cannot connect to {broker}: {error}"


def _login(settings: BrokerSettings, name: str) -> str | None:
    return settings.login or (login_of(name) if settings.password_file else None)


def _tls_context(settings: BrokerSettings) -> ssl.SSLContext:
    file = settings.ca_file
    try:
        context = ssl.create_default_context(cafile=find_credential(file) if file else None)
        if file := settings.cert_file:
            key = find_credential(settings.key_file) if settings.key_file else None
            # With no password given, OpenSSL would prompt for that of an encrypted key.
            context.load_cert_chain(find_credential(file), key, password="")
    except OSError as error:
        which = "it or its key " if file == settings.cert_file else ""
        cause = "not unencrypted PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"{which}cannot be loaded: {cause}", file) from None
    return context
