"""A bounded queue in which senders take turns, so that a flood costs only its sender."""

import asyncio
from collections import deque
from dataclasses import dataclass, field

MIB = 2**20
SENDER_MESSAGES = 256
SENDER_BYTES = 4 * MIB
TOTAL_MESSAGES = 8192
TOTAL_BYTES = 64 * MIB


@dataclass(frozen=True, slots=True)
class Incoming:
    topic: str
    payload: bytes

    @property
    def size_bytes(self) -> int:
        return len(self.topic) + len(self.payload)

    @property
    def source(self) -> str:
        """The topic less its last level, which is the part that the ACL ties to a login."""
        return self.topic.rpartition("/")[0]


@dataclass(slots=True)
class _Lane:
    messages: deque[Incoming] = field(default_factory=deque)
    size_bytes: int = 0


class Inbox:
    """Keeps each sender's order. When full, it drops the oldest from whoever holds the most."""

    def __init__(self) -> None:
        self._lanes: dict[str, _Lane] = {}  # In order of turn; none is empty.
        self._count = 0
        self._size_bytes = 0
        self._filled = asyncio.Event()

    def put(self, message: Incoming) -> int:
        """Returns how many messages were dropped to make room."""
        lane = self._lanes.setdefault(message.source, _Lane())
        lane.messages.append(message)
        lane.size_bytes += message.size_bytes
        self._count += 1
        self._size_bytes += message.size_bytes
        self._filled.set()

        before = self._count
        while len(lane.messages) > (1 if lane.size_bytes > SENDER_BYTES else SENDER_MESSAGES):
            self._take(message.source)
        while self._size_bytes > TOTAL_BYTES:
            self._take(max(self._lanes, key=lambda source: self._lanes[source].size_bytes))
        while self._count > TOTAL_MESSAGES:
            self._take(max(self._lanes, key=lambda source: len(self._lanes[source].messages)))
        return before - self._count

    async def get(self) -> Incoming:
        """Always yields to the event loop, so that a backlog cannot starve the control cycle."""
        await asyncio.sleep(0)
        while not self._lanes:
            self._filled.clear()
            await self._filled.wait()
        source = next(iter(self._lanes))
        self._lanes[source] = self._lanes.pop(source)
        return self._take(source)

    def _take(self, source: str) -> Incoming:
        lane = self._lanes[source]
        message = lane.messages.popleft()
        lane.size_bytes -= message.size_bytes
        self._count -= 1
        self._size_bytes -= message.size_bytes
        if not lane.messages:
            del self._lanes[source]
        return message
