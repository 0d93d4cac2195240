"""Bounds the work that one site's messages make for the coordinator.

Work is counted in bytes to parse. Each kind of message has a budget of its own, so that a site
which catches up on its readings still has its heartbeats and bids heard.
"""

from dataclasses import dataclass

from tieline_core.messages import Readings
from tieline_core.timekeeping import Now

KIB = 2**10
AT_ONCE = 8192 * KIB
PER_SECOND = 256 * KIB
PER_WRITE = 128 * KIB
PER_READING = KIB


@dataclass
class Budget:
    left: float = AT_ONCE
    _filled: Now | None = None

    def is_spent(self, now: Now) -> bool:
        """It refills by the faster of the two clocks, since a simulation's days pass quickly."""
        if last := self._filled:
            wall_s = (now.wall - last.wall).total_seconds()
            seconds = max(now.monotonic_s - last.monotonic_s, wall_s, 0.0)
            self.left = min(self.left + PER_SECOND * seconds, AT_ONCE)
        self._filled = now
        return self.left <= 0


def cost_of_storing(message: Readings) -> int:
    return PER_WRITE + PER_READING * len(message.readings)
