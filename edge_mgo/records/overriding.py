"""Sets and ends overrides for the command line and the page. Each answer waits for the disk."""

import asyncio
import json
from collections.abc import Callable
from dataclasses import dataclass

from edge_mgo.assets.override import Override
from edge_mgo.control.override_request import OverrideRequest
from edge_mgo.control.overrides import Overrides
from edge_mgo.records.store import Store
from tieline_core.errors import InputError
from tieline_core.settings import Table
from tieline_core.timekeeping import Now


class Outcome(Table):
    changed: list[Override]
    """Those that have ended, and then any new one."""
    stored: bool
    """False while the disk fails. The change is in force, but a restart would undo it."""
    overrides: list[Override]
    """All that stand now."""


@dataclass(frozen=True)
class Overriding:
    """Each method raises `InputError` for a request that is refused."""

    overrides: Overrides
    store: Store
    now: Callable[[], Now]

    async def add(self, request: str | bytes, by: str) -> Outcome:
        return await self._kept(self.overrides.add(OverrideRequest.read(request), self.now(), by))

    async def end(self, number: int, by: str) -> Outcome:
        return await self._kept(self.overrides.end(number, self.now(), by))

    async def from_command(self, line: bytes) -> Outcome:
        match json.loads(line):
            case {"add": request, "user": str(user)} if user.isprintable():
                return await self.add(json.dumps(request), f"{user:.64} on the command line")
            case {"end": int(number), "user": str(user)} if user.isprintable():
                return await self.end(number, f"{user:.64} on the command line")
        raise InputError("the daemon does not know this request; restart it after an upgrade")

    async def _kept(self, changed: list[Override]) -> Outcome:
        stored = await asyncio.shield(asyncio.to_thread(self.store.keep, changed))
        return Outcome(changed=changed, stored=stored, overrides=self.overrides.standing)
