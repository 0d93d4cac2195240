"""Conditions that need an operator. They are derived afresh from state, never latched."""

import logging
from collections.abc import Mapping
from datetime import datetime

from tieline_core.settings import Table

log = logging.getLogger(__name__)


class Alarm(Table):
    key: str
    """Stable while the condition lasts, such as `broker` or `device:diesel`."""
    text: str
    since: datetime


def revised(alarms: list[Alarm], conditions: Mapping[str, str | None], at: datetime) -> list[Alarm]:
    """The alarms for today's `conditions`. Logs each one that comes or goes."""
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
