"""Conditions that need an operator. They are derived afresh from state, never latched."""

import logging
from collections.abc import Mapping
from datetime import datetime
from zoneinfo import ZoneInfo

from tieline_core.settings import Table

log = logging.getLogger(__name__)


class Alarm(Table):
    key: str
    """Stable while the condition lasts, such as `broker` or `device:diesel`."""
    text: str
    since: datetime


def revised(alarms: list[Alarm], conditions: Mapping[str, str | None], at: datetime) -> list[Alarm]:
    """The alarms for the `conditions` that have a text. Logs each one that comes or goes."""
    since = {alarm.key: alarm.since for alarm in alarms}
    active = [
        Alarm(key=key, text=text, since=since.get(key, at))
        for key, text in conditions.items()
        if text
    ]
    for alarm in active:
        if alarm.key not in since:
            log.warning("alarm %s: %s", alarm.key, alarm.text)
    for key in since:
        if not conditions.get(key):
            log.info("alarm %s has cleared", key)
    return active


def in_words(alarms: list[Alarm], timezone: str) -> str:
    zone = ZoneInfo(timezone)
    lines = [f"  since {each.since.astimezone(zone):%m-%d %H:%M}  {each.text}" for each in alarms]
    return "\n".join(["Alarms:", *lines]) if alarms else "No alarms."
