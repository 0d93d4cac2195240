"""When a feed may be asked again. Times are seconds since 1970, on the machine's own clock.

A free tier may allow ten requests a day for all of an account's addresses. So plans ask one address
six times a day, or eight times while it lacks data, and half as often where there are several.
"""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, Field

HOUR_S = 3600.0
DAY_S = 24 * HOUR_S

SHARED_S = 60.0
"""Series that are read within this time of each other take one request between them."""
SERVES_S = 4 * HOUR_S
LACKING_S = 3 * HOUR_S
UNREACHED_S = 5 * 60.0
FIRST_BACK_OFF_S = 45 * 60.0


@dataclass(frozen=True)
class Pace:
    """How long a reader does without a new download. With no `serves_s` it spares no quota."""

    serves_s: float | None = None
    renews_each_day: bool = False
    """The first reading for each day takes a new download, however young the last one is."""
    shared_s: float = SHARED_S
    stated: bool = False
    """The config gives `serves_s`, so it holds whatever the feed lacks or shares."""


@dataclass(frozen=True)
class Failure:
    words: str
    kind: Literal["passing", "unreached", "lasting", "config"] = "passing"
    """A request that left the provider `unreached` has cost nothing of a quota."""


class Asked(BaseModel):
    """The latest request to one address."""

    at_s: float = 0.0
    failure: Failure | None = None
    failures: int = 0
    """How many downloads in a row have met a fault that may pass, for the back-off."""
    renewed_for: str = ""
    """The label of the latest day for which it was renewed."""


class Account(BaseModel):
    """What is known of one provider, under one token."""

    addresses: dict[str, Asked] = Field(default_factory=dict)
    told_at_s: float = 0.0
    told_to_wait_s: float = 0.0

    def closed_until_s(self, now_s: float) -> float | None:
        """A clock that was set back far does not prolong the wait."""
        waits = abs(now_s - self.told_at_s) < self.told_to_wait_s
        return self.told_at_s + self.told_to_wait_s if waits else None

    def is_due(self, address: str, pace: Pace, now_s: float, *, lacking: bool) -> bool:
        asked = self.addresses.get(address)
        if asked is None or pace.serves_s is None:
            return True
        sharing = 2 if len(self.addresses) > 1 else 1
        if asked.failure and asked.failure.kind == "unreached":
            pause_s = UNREACHED_S
        elif pace.stated:
            pause_s = pace.serves_s
        elif asked.failures:
            back_off_s = FIRST_BACK_OFF_S * 4 ** min(asked.failures - 1, 8)
            pause_s = min(back_off_s, sharing * pace.serves_s)
        else:
            pause_s = sharing * (min(pace.serves_s, LACKING_S) if lacking else pace.serves_s)
        return abs(now_s - asked.at_s) >= pause_s

    def note(self, address: str, asked: Asked) -> None:
        """Addresses that have not been asked for a day are no longer in use."""
        known = self.addresses.items()
        in_use = {name: each for name, each in known if abs(asked.at_s - each.at_s) < DAY_S}
        self.addresses = in_use | {address: asked}
