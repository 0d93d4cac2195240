"""An override as the owner types it, on the command line or the page, and its checks."""

import re
from datetime import UTC, datetime, time, timedelta
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import Field, ValidationError

from edge_mgo.assets.battery import Battery
from edge_mgo.assets.generator import Generator
from edge_mgo.assets.override import Kind, Override
from edge_mgo.assets.plant import Plant
from tieline_core.errors import InputError
from tieline_core.settings import Table

SHORTEST, LONGEST = timedelta(minutes=1), timedelta(days=366)

_PART = r"(\d{1,6}(?:\.\d{1,6})?)\s*(d|days?|h|hours?|m|min|minutes?)(?![a-z])\s*"
_MINUTES = {"d": 24 * 60, "h": 60, "m": 1}
_TIME = re.compile(r"(\d{4}-\d\d-\d\d[T ])?\d\d:\d\d.*")


class OverrideRequest(Table):
    """Times are text, since only the daemon knows the site's clock."""

    asset: str
    kind: Kind
    kw: float | None = None
    soc: float | None = None
    start: str | None = Field(default=None, alias="from")
    until: str | None = None
    duration: str | None = Field(default=None, alias="for")
    note: Annotated[str, Field(max_length=200)] = ""

    @classmethod
    def read(cls, text: str | bytes) -> Self:
        """From JSON. Raises `InputError`."""
        try:
            return cls.model_validate_json(text)
        except ValidationError as failure:
            error = failure.errors()[0]
            raise InputError(error["msg"], field=".".join(map(str, error["loc"]))[:40]) from None

    def granted(self, plant: Plant, timezone: str, at: datetime, number: int, by: str) -> Override:
        """Raises `InputError`."""
        if not self.note.isprintable():
            raise InputError("must be one line of printable text", field="note")
        start, end = self._times(at.replace(microsecond=0), ZoneInfo(timezone))
        asked = self.model_dump(include={"asset", "kind", "kw", "soc", "note"})
        override = Override(number=number, start=start, end=end, by=by, **asked)
        check_fit(override, plant)
        return override

    def _times(self, at: datetime, zone: ZoneInfo) -> tuple[datetime | None, datetime]:
        start = _instant(self.start, at, zone, "from") if self.start else at
        if start < at - SHORTEST:
            raise InputError("has passed; leave it out to begin at once", field="from")
        if self.duration and not self.until:
            field, lasts = "for", _duration(self.duration)
        elif self.until and not self.duration:
            field, lasts = "until", _instant(self.until, start, zone, "until") - start
        else:
            raise InputError("say how long it lasts, with either `for` or `until`")
        if lasts < SHORTEST:
            raise InputError("must end at least a minute after it begins", field=field)
        if start - at + lasts > LONGEST:
            raise InputError(f"must end within {LONGEST.days} days", field=field)
        return start if start > at else None, start + lasts


def check_fit(override: Override, plant: Plant) -> None:
    """Raises `InputError` if the plant cannot do what is asked."""
    assets, name = {asset.name: asset for asset in plant.assets}, override.asset
    if (asset := assets.get(name)) is None:
        raise InputError(f"{name!r:.70} is none of the site's assets: {', '.join(assets)}")
    for key, kind in (("kw", "hold"), ("soc", "backup")):
        if (getattr(override, key) is None) == (override.kind == kind):
            raise InputError(f"is required for {kind}, and for nothing else", field=key)
    if (kw := override.kw) is not None:
        if not asset.is_steered:
            raise InputError(f"{name} is not curtailable, so it takes no setpoint")
        stops = isinstance(asset, Generator) and asset.can_stop
        least_kw, most_kw = asset.running_kw if isinstance(asset, Generator) else asset.range_kw
        if not (least_kw <= kw <= most_kw or (stops and kw == 0)):
            allowed = f"{least_kw:zg} to {most_kw:g} kW{', or 0' * stops}"
            raise InputError(f"{name} can be held at {allowed}, not at {kw:g} kW")
    if (soc := override.soc) is not None:
        if not isinstance(asset, Battery):
            raise InputError(f"{name} is not a battery, so it keeps no backup charge")
        if not asset.floor_soc < soc <= asset.soc_max:
            raise InputError(
                f"the backup charge of {name} can be raised above {100 * asset.floor_soc:g} % and "
                f"up to {100 * asset.soc_max:g} %, not to {100 * soc:g} %"
            )


def _duration(text: str) -> timedelta:
    text = text.strip().lower()
    if not re.fullmatch(f"(?:{_PART}){{1,3}}", text):
        raise InputError(f"must be like 30m, 4h, 1h30m or 2d, not {text!r:.40}", field="for")
    minutes = sum(float(n) * _MINUTES[unit[0]] for n, unit in re.findall(_PART, text))
    return timedelta(seconds=round(60 * minutes))


def _instant(text: str, after: datetime, zone: ZoneInfo, field: str) -> datetime:
    """In the site's zone, unless it has an offset. A time of day alone is the next such time."""
    try:
        if not (found := _TIME.fullmatch(text := text.strip())):
            raise ValueError
        if found[1]:
            local = datetime.fromisoformat(text)
        else:
            clock = time.fromisoformat(text)
            today = after.astimezone(clock.tzinfo or zone)
            local = datetime.combine(today, clock)
            if local.replace(tzinfo=today.tzinfo) <= today - SHORTEST:
                local += timedelta(days=1)
        if local.tzinfo:
            return local.astimezone(UTC)
        first, second = (local.replace(tzinfo=zone, fold=n).astimezone(UTC) for n in (0, 1))
    except (ValueError, OverflowError):
        cause = f"must be like 18:00 or 2026-06-17T18:00, not {text!r:.40}"
        raise InputError(cause, field=field) from None
    if first != second:
        cause = f"the clocks change at {local:%Y-%m-%d %H:%M}; add an offset, such as +01:00"
        raise InputError(cause, field=field)
    return first
