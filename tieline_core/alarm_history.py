"""The history of a daemon's alarms, and which of them somebody is to be told of.

- An alarm that returns within a minute continues its episode. So does one that outlasts a restart.
- An episode is told once it has lasted for a while, and again when it has ended.
- All news goes in one message. After a few messages in a row, there is one each half hour.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from tieline_core.alarms import Alarm, Severity
from tieline_core.timekeeping import Now

ENDS_AFTER_S = 60.0
STORED_RETURNS = 3
"""An alarm that comes and goes more often is stored again only when it ends, to spare the disk."""
MESSAGES_IN_A_ROW, THEN_ONE_PER_S = 5, 1800.0
FIRST_RETRY_S = 60.0


class Episode(Alarm):
    cleared: datetime | None = None
    returns: int = 0
    """How often it cleared and came back."""
    told: Literal["raised", "cleared"] | None = None


@dataclass
class _Open:
    episode: Episode
    raised_s: float
    seen_s: float
    is_news: bool
    """It has lasted long enough to be told, so its end is to be told too."""


class History:
    def __init__(
        self, stored: Iterable[Episode], now: Now, tells: Severity | None, after_s: float
    ) -> None:
        """`stored` are the unfinished episodes. `tells` is the least severity that is told."""
        self._tells, self._after_s, start_s = tells, after_s, now.monotonic_s
        self._open = {e.key: _Open(e, start_s, start_s, e.told is not None) for e in stored}
        self._changed: dict[tuple[str, datetime], Episode] = {}
        self._news: dict[str, Episode] = {}
        self._free_s = self._retry_s = -float("inf")
        """When the allowance of messages is whole again, and when a failed one may be repeated."""
        self._pause_s = FIRST_RETRY_S

    def observe(self, alarms: Iterable[Alarm], now: Now) -> None:
        active = {alarm.key: alarm for alarm in alarms}
        for key, alarm in active.items():
            if key not in self._open:
                self._open[key] = _Open(Episode(**dict(alarm)), now.monotonic_s, 0.0, False)
                self._store(self._open[key].episode)
            self._continue(self._open[key], alarm, now)
        for key in self._open.keys() - active.keys():
            self._wind_down(self._open[key], now)

    @property
    def has_changes(self) -> bool:
        return bool(self._changed)

    def drain(self) -> list[Episode]:
        """The episodes that are to be stored."""
        changed, self._changed = self._changed, {}
        return list(changed.values())

    def news(self, now: Now) -> list[Episode]:
        """What to send now. Report the outcome with `sent` or `not_sent`."""
        allowed_s = self._free_s - (MESSAGES_IN_A_ROW - 1) * THEN_ONE_PER_S
        return list(self._news.values()) if now.monotonic_s >= max(allowed_s, self._retry_s) else []

    def sent(self, news: Iterable[Episode], now: Now) -> None:
        self._free_s = max(self._free_s, now.monotonic_s) + THEN_ONE_PER_S
        self._pause_s = FIRST_RETRY_S
        for episode in news:
            told = "cleared" if episode.cleared else "raised"
            if self._news.get(episode.key) is episode:
                del self._news[episode.key]
            if (each := self._open.get(episode.key)) and each.episode.since == episode.since:
                episode = each.episode = each.episode.model_copy(update={"told": told})
                self._store(episode)
            elif episode.cleared:
                self._store(episode.model_copy(update={"told": told}))

    def not_sent(self, now: Now) -> None:
        self._retry_s = now.monotonic_s + self._pause_s
        self._pause_s = min(2 * self._pause_s, THEN_ONE_PER_S)

    def _continue(self, each: _Open, alarm: Alarm, now: Now) -> None:
        episode, each.seen_s = each.episode, now.monotonic_s
        if episode.cleared:
            update = {"cleared": None, "returns": episode.returns + 1}
            episode = each.episode = episode.model_copy(update=update)
            if episode.returns <= STORED_RETURNS:
                self._store(episode)
        is_wanted = self._tells in ("warning", episode.severity)
        if is_wanted and not each.is_news and now.monotonic_s - each.raised_s >= self._after_s:
            each.is_news = True
            # Its end must be told in the same words.
            self._news[alarm.key] = each.episode = episode.model_copy(update={"text": alarm.text})

    def _wind_down(self, each: _Open, now: Now) -> None:
        if each.episode.cleared is None:
            each.episode = each.episode.model_copy(update={"cleared": now.wall})
            if each.episode.returns < STORED_RETURNS:
                self._store(each.episode)
        if now.monotonic_s - each.seen_s > ENDS_AFTER_S:
            del self._open[each.episode.key]
            self._store(each.episode)
            if each.is_news and self._tells:
                self._news[each.episode.key] = each.episode

    def _store(self, episode: Episode) -> None:
        self._changed[episode.key, episode.since] = episode
