"""The route of the alarms' history, which both pages have."""

import asyncio
from collections.abc import Callable
from typing import TypeAlias

from aiohttp import web

from adapters.web.server import API, as_json
from tieline_core.alarm_history import Episode

EPISODES_SHOWN = 200

LatestAlarms: TypeAlias = Callable[[int], list[Episode]]


def alarms_route(latest: LatestAlarms) -> web.RouteDef:
    async def history(_: web.Request) -> web.Response:
        return as_json({"alarms": await asyncio.to_thread(latest, EPISODES_SHOWN)})

    return web.get(f"{API}/alarms", history)
