"""Turns a clock that may be unset, or may jump, into time that logic can rely on.

- A clock that reads before 2000 is unset. If it was sound earlier, time runs on from then.
- A small step back holds time still until the clock has caught up, so nothing happens twice.
- After any jump, time is not trusted until the clock has run steadily for a minute.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

EARLIEST = datetime(2000, 1, 1, tzinfo=UTC)
JUMP = timedelta(seconds=10)
LONGEST_HOLD = timedelta(minutes=15)
SETTLING_S = 60.0


@dataclass(frozen=True)
class Now:
    wall: datetime
    monotonic_s: float
    """For ages and deadlines. It never jumps."""
    doubt: str | None = None
    """Why `wall` is not to be trusted."""

    @property
    def is_set(self) -> bool:
        return self.wall >= EARLIEST


class Timekeeper:
    def __init__(self) -> None:
        self._last: Now | None = None
        self._clock = EARLIEST
        self._steady_from_s = -float("inf")

    def observe(self, clock: datetime, monotonic_s: float) -> Now:
        wall, doubt = clock, None
        if last := self._last:
            elapsed = timedelta(seconds=monotonic_s - last.monotonic_s)
            if abs(clock - self._clock - elapsed) > JUMP:
                self._steady_from_s = monotonic_s + SETTLING_S
            if clock < EARLIEST and last.is_set:
                wall = last.wall + elapsed
            elif timedelta() < last.wall - clock <= LONGEST_HOLD:
                wall = last.wall
        if clock < EARLIEST:
            doubt = f"the clock is not set: it reads {clock:%Y-%m-%d}"
        elif monotonic_s < self._steady_from_s or wall - clock > JUMP:
            doubt = "the clock has jumped"
        self._clock, self._last = clock, Now(wall, monotonic_s, doubt)
        return self._last
