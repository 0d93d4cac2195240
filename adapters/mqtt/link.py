"""A connection to the broker that mends itself, and holds a bounded amount in either direction."""

import asyncio
import logging
import random
from collections import Counter
from collections.abc import Coroutine, Iterable
from typing import Any

import aiomqtt

from adapters.mqtt.connection import connect, explain
from adapters.mqtt.inbox import MIB, Inbox, Incoming
from adapters.mqtt.settings import BrokerSettings
from tieline_core.topics import Topics

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 3.0
OUTBOX_MESSAGES = 4096
OUTBOX_BYTES = 64 * MIB
IN_FLIGHT = 16
ACKNOWLEDGE_TIMEOUT_S = 60.0
FLOOD_WINDOW_S = 2.0
FLOOD_MESSAGES = 1000
FLOOD_BYTES = 64 * MIB
MUTE_S = 30.0


class BrokerLink:
    """Delivery is not promised: the protocol above resends. Use from one event loop.

    A flood also fills the broker's queue for this client, where it would push out other senders'
    messages. So a site that floods is unsubscribed for a while, if it has a subscription of its own
    (`PREFIX/up/SITE/+`) rather than a share in a wildcard.
    """

    def __init__(
        self, settings: BrokerSettings, name: str, subscriptions: list[str], *, max_bytes: int
    ) -> None:
        self.connected = False
        self.failure: str | None = None
        """Why the latest attempt to connect has failed, or the connection was lost."""
        self.dropped = 0
        """Messages dropped so far, in either direction."""
        self._settings = settings
        self._name = name
        self._subscriptions = subscriptions
        self._max_bytes = max_bytes
        self._inbox = Inbox()
        self._outbox: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue(OUTBOX_MESSAGES)
        self._outbox_bytes = 0
        topics = Topics(settings.topic_prefix)
        self._mutable = {
            topic.removesuffix("/+"): site
            for topic in subscriptions
            if topic.endswith("/+") and (site := topics.sender(topic))
        }
        self._recent_messages: Counter[str] = Counter()
        self._recent_bytes: Counter[str] = Counter()
        self._flooded = asyncio.Event()

    @property
    def problem(self) -> str | None:
        """As `failure`, but also while the first attempt is under way."""
        waiting = f"not yet connected to the broker at {self._settings.address}"
        return None if self.connected else self.failure or waiting

    async def run(self) -> None:
        """Stay connected until cancelled."""
        retry_s = FIRST_RETRY_S
        while True:
            try:
                async with connect(self._settings, self._name, self._deliver) as client:
                    await self._serve(client)
            except Exception as error:
                _honour_cancellation()
                if self.connected:
                    retry_s = FIRST_RETRY_S
                    self._report(f"lost the broker at {self._settings.address}")
                else:
                    self._report(explain(error, self._settings, self._name))
            finally:
                self.connected = False
                self.dropped += self._outbox.qsize()
                self._outbox = asyncio.Queue(OUTBOX_MESSAGES)
                self._outbox_bytes = 0
            await asyncio.sleep(retry_s * random.uniform(0.5, 1))
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    def publish(self, topic: str, payload: bytes) -> None:
        """Queue a message, or drop it when disconnected or when the outbox is full."""
        full = self._outbox.full() or self._outbox_bytes + len(payload) > OUTBOX_BYTES
        if full or not self.connected:
            self.dropped += 1
            return
        self._outbox.put_nowait((topic, payload))
        self._outbox_bytes += len(payload)

    async def receive(self) -> Incoming:
        """The next message. Cancelling the wait loses none."""
        return await self._inbox.get()

    async def _serve(self, client: aiomqtt.Client) -> None:
        if self._subscriptions:
            granted = await client.subscribe([(topic, 1) for topic in self._subscriptions])
            if any(getattr(code, "is_failure", False) for code in granted):
                raise aiomqtt.MqttError("it refused a subscription; check topic_prefix and its ACL")
        _honour_cancellation()
        self.connected = True
        self._report(None)
        senders = [self._send(client) for _ in range(IN_FLIGHT)]
        await _until_one_fails([_watch(client), self._mute_floods(client), *senders])

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            topic, payload = await self._outbox.get()
            self._outbox_bytes -= len(payload)
            try:
                await client.publish(topic, payload, qos=1, timeout=ACKNOWLEDGE_TIMEOUT_S)
            except ValueError as error:
                self.dropped += 1
                log.error("cannot publish on %r: %s", topic, error)
            _honour_cancellation()

    def _deliver(self, received: aiomqtt.Message) -> None:
        message = Incoming(received.topic.value, received.payload)
        if (source := message.source) in self._mutable:
            self._recent_messages[source] += 1
            self._recent_bytes[source] += message.size_bytes
            if self._floods(source):
                self._flooded.set()
        if received.retain or len(message.payload) > self._max_bytes:
            self.dropped += 1
        else:
            self.dropped += self._inbox.put(message)

    def _floods(self, source: str) -> bool:
        return (
            self._recent_messages[source] > FLOOD_MESSAGES
            or self._recent_bytes[source] > FLOOD_BYTES
        )

    async def _mute_floods(self, client: aiomqtt.Client) -> None:
        clock = asyncio.get_running_loop().time
        muted_until: dict[str, float] = {}
        while True:
            self._recent_messages.clear()
            self._recent_bytes.clear()
            self._flooded.clear()
            timer = asyncio.get_running_loop().call_later(FLOOD_WINDOW_S, self._flooded.set)
            await self._flooded.wait()
            timer.cancel()
            for source, site in self._mutable.items():
                if source not in muted_until and self._floods(source):
                    log.warning("site %r floods the broker; ignoring it for %g s", site, MUTE_S)
                    await client.unsubscribe(f"{source}/+", timeout=ACKNOWLEDGE_TIMEOUT_S)
                    muted_until[source] = clock() + MUTE_S
                elif source in muted_until and clock() >= muted_until[source]:
                    await client.subscribe(f"{source}/+", qos=1, timeout=ACKNOWLEDGE_TIMEOUT_S)
                    del muted_until[source]
                _honour_cancellation()

    def _report(self, problem: str | None) -> None:
        if problem is None:
            log.info("connected to the broker at %s", self._settings.address)
        elif problem != self.failure:
            log.warning("%s", problem)
        self.failure = problem


async def _watch(client: aiomqtt.Client) -> None:
    """Raises when the connection is lost."""
    await anext(client.messages)


async def _until_one_fails(jobs: Iterable[Coroutine[Any, Any, None]]) -> None:
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _honour_cancellation() -> None:
    """aiomqtt can swallow a cancellation: by `wait_for` on Python 3.11, or by failing to close."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
