import asyncio
import threading

from pso_coordinator.runtime.daemon import CoordinatorDaemon
from tests.pso_coordinator.room import Room


def test_the_event_loop_goes_on_while_days_are_settled(tmp_path):
    room = Room(folder=tmp_path).live_through()
    room.store.database.write([("UPDATE days SET news = 1", ())])
    has_begun, loop_went_on, waits = threading.Event(), threading.Event(), []

    def settle_slowly(now):
        has_begun.set()
        waits.append(loop_went_on.wait(20))

    async def run():
        daemon = CoordinatorDaemon(room.config, tmp_path, room.store)
        daemon.coordinator.settle, daemon._cycle_now = settle_slowly, room.now
        daemon._cycled.set()
        settling = asyncio.create_task(daemon._settle())
        await asyncio.to_thread(has_begun.wait, 20)
        loop_went_on.set()
        await settling

    asyncio.run(run())
    room.store.close()
    assert waits == [True]
