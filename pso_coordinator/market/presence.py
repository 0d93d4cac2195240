"""Which sites are up: each site's last heartbeat, and the faults in its messages."""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from pso_coordinator.market.budget import Budget
from tieline_core.messages import Presence
from tieline_core.timekeeping import Now

SILENT_AFTER_S = 30.0
TROUBLE_REMEMBERED_S = 60.0
MOST_OVERLOAD = 1.5
"""A heartbeat is believed up to this multiple of the tie limit on the roster."""


def within_tie(presence: Presence, limit_kw: float, step_hours: float) -> Presence:
    """The heartbeat with no more power or energy than the site's tie can carry."""
    most_kw, curve = MOST_OVERLOAD * limit_kw, presence.curve
    bounded = {
        "tie_kw": _within(presence.tie_kw, most_kw),
        "step_kwh": _within(presence.step_kwh, most_kw * step_hours),
        "curve": curve and curve.within(most_kw),
    }
    return presence.model_copy(update=bounded)


def _within(value: float | None, most: float) -> float | None:
    return None if value is None else min(max(value, -most), most)


@dataclass
class Member:
    presence: Presence | None = None
    heard_s: float = -float("inf")
    heard_at: datetime | None = None
    refused: int = 0
    last_refusal: str | None = None
    refused_s: float = -float("inf")
    twin_s: float = -float("inf")
    budgets: defaultdict[str, Budget] = field(default_factory=lambda: defaultdict(Budget))
    """By the kind of message."""
    statements_sent: set[tuple[str, int]] = field(default_factory=set)
    """Their days and revisions. Only an acknowledgement of one of these is worth a write."""
    _bought: tuple[datetime, float] | None = None
    """The start of a step, and the energy that the heartbeats' power adds up to in it."""
    _returns: int = 0
    _earlier_instances: deque[str] = field(default_factory=lambda: deque(maxlen=4))

    def hear(self, presence: Presence, now: Now, step_start: datetime) -> None:
        """Note a heartbeat, and look for a twin: a second controller with the same site name.

        After a restart, the old `instance` is never heard again. Twins are heard in turn.
        """
        if self.presence and presence.instance != self.presence.instance:
            self._returns = self._returns + 1 if presence.instance in self._earlier_instances else 0
            self._earlier_instances.append(self.presence.instance)
            # One late message from before a restart counts as two returns, so two are allowed.
            if self._returns > 2:
                self.twin_s = now.monotonic_s
        if presence.step_kwh is None:
            self._bought = step_start, self._added_up_kwh(step_start, now)
        self.presence, self.heard_s, self.heard_at = presence, now.monotonic_s, now.wall

    def step_kwh(self, step_start: datetime) -> float:
        """The net energy bought in the step, up to the last heartbeat.

        A site of the first release does not say, so its power is added up. That sum stops at the
        heartbeat too, or it would run ahead of the energy of the sites that supply it.
        """
        if self.presence is None or self.presence.step_kwh is None:
            return self._bought[1] if self._bought and self._bought[0] == step_start else 0.0
        return self.presence.step_kwh if self.presence.sent >= step_start else 0.0

    def _added_up_kwh(self, step_start: datetime, now: Now) -> float:
        kwh = self._bought[1] if self._bought and self._bought[0] == step_start else 0.0
        if self.presence is None or self.heard_at is None:
            return kwh
        hours = max(now.wall - max(self.heard_at, step_start), timedelta()) / timedelta(hours=1)
        return kwh + (self.presence.tie_kw or 0.0) * hours

    def refuse(self, reason: str, now: Now) -> bool:
        """Note a refused message. Returns true if it is to be logged, at most once a second."""
        is_new = reason != self.last_refusal and now.monotonic_s - self.refused_s >= 1
        self.refused, self.last_refusal, self.refused_s = self.refused + 1, reason, now.monotonic_s
        return is_new

    def is_up(self, now: Now) -> bool:
        return now.monotonic_s - self.heard_s < SILENT_AFTER_S

    def has_twin(self, now: Now) -> bool:
        return now.monotonic_s - self.twin_s < TROUBLE_REMEMBERED_S

    def recent_refusal(self, now: Now) -> str | None:
        recent = now.monotonic_s - self.refused_s < TROUBLE_REMEMBERED_S
        return self.last_refusal if recent else None
